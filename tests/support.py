"""Reference values and problems that several test files share."""

import numpy as np
import simpy

import desim
import models
import optimizers

OPTIMUM = [3.6092, 4.5499, 5.8895, 4.6648, 5.6332, 6.1539, 4.4995]
START = [6, 3, 4, 5, 5, 4, 8]
MINIMUM = 10.261953


def assert_near(estimate, truth, standard_errors=4, slack=1e-9):
    """The estimate lies within so many of its own (finite) standard errors of the truth."""
    assert np.isfinite(estimate.se).all()
    error = np.abs(estimate.mean - np.asarray(truth))
    assert (error <= standard_errors * estimate.se + slack).all(), f"{estimate} is not {truth}"


def least_share(nominal, trials):
    """The lowest share of successes within three standard errors of `nominal`."""
    return nominal - 3 * np.sqrt(nominal * (1 - nominal) / trials)


def network_problem(model=None, objective="in_system"):
    return optimizers.Problem(
        model or models.seven_node_network(),
        {"rates": optimizers.Real(0, 35, size=7)},
        start={"rates": START},
        minimize=objective,
        subject_to=["sum(rates) <= 35"],
    )


def two_constraint_problem(noise=1.0, start=(2.4, -1.1)):
    return optimizers.Problem(
        models.TwoConstraints(noise),
        {"x": optimizers.Real([0, -2], [3, 1])},
        start={"x": start},
        minimize="value",
        subject_to=["first <= 4", "second <= 9"],
    )


def bowl(streams, x):
    """A noisy quadratic with its minimum 0 at x = 1, whose noise CRN only partly cancel."""
    centre = 1 + 0.1 * streams["centre"].standard_normal(np.size(x))
    return float(((x - centre) ** 2).sum() - 0.01 * np.size(x))


def mm1_cycles(rng, load, cycles):
    """The waits of an M/M/1 queue with service rate 1, by Lindley's recursion, cycle by cycle."""
    size = int(cycles / (1 - load) * 4) + 2000
    walk = np.r_[0, np.cumsum(rng.exponential(1, size) - rng.exponential(1 / load, size))]
    waits = walk - np.minimum.accumulate(walk)
    starts = np.flatnonzero(waits == 0)[: cycles + 1]
    return desim.Cycles.from_totals({"wait": np.add.reduceat(waits, starts)[:-1]}, np.diff(starts))


def clinic(streams, servers=2, horizon=1000, warmup=0, regenerative=False):
    """An M/M/c queue in plain SimPy, with arrivals at rate 9 and services at rate 5."""
    env = simpy.Environment()
    rec = desim.Recorder(env, warmup=warmup)
    desk = rec.watch("desk", simpy.Resource(env, servers))
    gap = desim.Exponential(rate=9).sampler(streams["arrivals"])
    care = desim.Exponential(rate=5).sampler(streams["care"])

    def patient(duration):
        with desk.request() as turn:
            yield turn
            yield env.timeout(duration)

    def source():
        while True:
            if desk.count == 0:
                rec.regenerate()
            env.process(patient(care()))
            yield env.timeout(gap())

    env.process(source())
    if regenerative:
        rec.run(horizon)
        return rec.cycles()
    env.run(until=horizon)
    return rec.outputs()
