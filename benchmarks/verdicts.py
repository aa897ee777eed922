"""Error rates of verdicts and confidence intervals, on outputs whose true means are known.

A trial confirms one fixed setting against two constraints, one slightly violated and one with ample
slack, and also takes the confidence interval of a plain run.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.stats
import simpy
from common import for_each, run_sections
from reporting import show

import desim
import models
from optimizers import Integer, Problem, solve

TRIALS, SLOW_TRIALS = 400, 100
CONFIRMING_RUNS, PLAIN_RUNS = 50, 30  # the defaults of solve and of replicate
VIOLATED_BY = 0.02  # the bound lies this share below the truth

Draw = Callable[[np.random.Generator], float]


class Case(NamedTuple):
    """`loose` is a bound with ample slack. A case with none is unhealthy, and may draw warnings."""

    model: Callable[..., Any]
    expression: str
    truth: float
    loose: float | None
    trials: int = TRIALS


def drawn(draw: Draw) -> Callable[..., float]:
    return lambda streams: float(draw(streams["x"]))


def iid(draw: Draw, truth: float, loose: float | None) -> Case:
    """An output that is one draw per replication."""
    return Case(drawn(draw), "value", truth, loose)


def yes_or_no(chance: float) -> Case:
    return iid(lambda rng: rng.random() < chance, chance, 3 * chance + 0.15)


def queue(load: float, horizon: float, stations: int = 1) -> models.QueueNetwork:
    arrivals, service = desim.Exponential(rate=load), desim.Exponential(mean=1)
    each = [models.Station(str(i), service, arrivals=arrivals) for i in range(stations)]
    return models.QueueNetwork(each, horizon=horizon)


def recorded(streams: desim.Streams, load: float, horizon: float, warmup: float) -> Any:
    """An M/M/1 queue in SimPy."""
    env = simpy.Environment()
    rec = desim.Recorder(env, warmup)
    desk = rec.watch("desk", simpy.Resource(env))
    gap = desim.Exponential(rate=load).sampler(streams["gaps"])
    work = desim.Exponential(mean=1).sampler(streams["work"])

    def customer() -> simpy.events.ProcessGenerator:
        with desk.request() as turn:
            yield turn
            yield env.timeout(work())

    def source() -> simpy.events.ProcessGenerator:
        while True:
            yield env.timeout(gap())
            env.process(customer())

    env.process(source())
    env.run(until=warmup + horizon)
    return rec.outputs()


def cases() -> dict[str, Case]:
    lognormal, harmonic = math.exp(0.5), sum(1 / k for k in range(1, 21))
    pareto = models.Station(
        "a", scipy.stats.pareto(2.5, scale=0.6), arrivals=desim.Exponential(rate=0.5)
    )
    room = models.Station(
        "a", desim.Exponential(mean=1), arrivals=desim.Exponential(rate=0.5), capacity=13
    )
    lossy = models.QueueNetwork([room], horizon=500)
    return {
        "Normal": iid(lambda rng: rng.normal(5), 5, 6),
        "Yes or no, 0.001": yes_or_no(0.001),
        "Yes or no, 0.01": yes_or_no(0.01),
        "Yes or no, 0.03": yes_or_no(0.03),
        "Yes or no, 0.1": yes_or_no(0.1),
        "Counts, mean 0.1": iid(lambda rng: rng.poisson(0.1), 0.1, 1),
        "Counts, mean 3": iid(lambda rng: rng.poisson(3), 3, 5),
        "A loss in 1 run of 10": iid(lambda rng: rng.exponential(10) * (rng.random() < 0.1), 1, 20),
        "Exponential": iid(lambda rng: rng.exponential(), 1, 2.5),
        "Lognormal, σ = 1": iid(lambda rng: rng.lognormal(), lognormal, 5 * lognormal),
        "Lognormal, σ = 1.5": iid(lambda rng: rng.lognormal(0, 1.5), math.exp(1.125), None),
        "Pareto, index 2.5": iid(lambda rng: rng.pareto(2.5) + 1, 5 / 3, 5),
        "Pareto, index 1.5": iid(lambda rng: rng.pareto(1.5) + 1, 3, None),
        "Longest of 20 times": iid(lambda rng: rng.exponential(size=20).max(), harmonic, 5),
        "M/M/1 wait, load 0.7": Case(queue(0.7, 1000), "wait[0]", 0.7 / 0.3, 3.5),
        "M/M/1 wait, load 0.9": Case(queue(0.9, 5000), "wait[0]", 9, 15),
        "M/M/1 wait, load 0.97": Case(queue(0.97, 1000), "wait[0]", 0.97 / 0.03, None),
        "M/M/1 wait, load 0.9, short runs": Case(queue(0.9, 50), "wait[0]", 9, None),
        "M/M/1 wait, load 0.8, short runs": Case(queue(0.8, 100), "wait[0]", 4, None),
        "M/G/1 wait, Pareto service": Case(models.QueueNetwork([pareto]), "wait[0]", 0.9, None),
        "Rare losses from a full queue": Case(lossy, "lost", lossy.exact()["lost"], 0.01),
        "Longest mean wait of 3 queues": Case(queue(0.5, 1000, 3), "max(wait)", 1, 1.5),
        "Ratio of two means": Case(queue(0.5, 500), "in_queue / in_system", 0.5, 0.6),
        "Recorder, load 0.6": Case(
            partial(recorded, load=0.6, horizon=300, warmup=30), "desk_wait", 1.5, 2.5
        ),
        "Recorder, load 0.9, short runs": Case(
            partial(recorded, load=0.9, horizon=150, warmup=0), "desk_wait", 9, None
        ),
    }


class OwnPareto(desim.Distribution):
    mean, sd = 1.0, math.inf

    def sample(self, stream: np.random.Generator, size: int) -> Any:
        return 0.9 * stream.pareto(1.9, size)


def network_cases() -> dict[str, Case]:
    """Where the true mean is infinite, any bound is violated."""
    times, one = desim.Exponential, desim.Exponential(mean=1)
    half, quick, regular = times(rate=0.5), times(mean=0.1), desim.Gamma(mean=1, sd=0.5)

    def lone(service: desim.Distribution, **options: Any) -> models.QueueNetwork:
        return models.QueueNetwork([models.Station("a", service, arrivals=half, **options)])

    def failing(up: float, down: float, loose: float | None) -> Case:
        faults = models.Breakdowns(uptime=times(mean=up), repair=times(mean=down))
        share = up / (up + down)
        present = 0.5 * (1 + share * (1 - share) * down) / (share - 0.5)
        return Case(lone(one, breakdowns=faults), "in_system", present, loose)

    def blocked(rate: float) -> models.QueueNetwork:
        first = models.Station("a", one, arrivals=times(rate=rate))
        second = models.Station("b", one, capacity=1, when_full="block")
        return models.QueueNetwork([first, second], {"a": {"b": 1}})

    spiked = lone(desim.Empirical(values=[1, 300], weights=[30_000, 1]))
    sizes = desim.Empirical(values=[1, 300], weights=[30_000, 1])
    in_batches = 0.5 * (sizes.mean + sizes.mean**2 + sizes.sd**2) / (2 - sizes.mean)
    door = models.Station("door", quick, arrivals=regular, capacity=100)
    other, desk = models.Station("b", quick, arrivals=regular), models.Station("c", times(mean=1.2))
    behind = models.QueueNetwork([door, other, desk], {"door": {"c": 1}})
    arrivals, patience = {"h": times(rate=0.7), "l": times(rate=0.4)}, {"h": times(mean=20)}
    ranked = models.Station("a", one, arrivals=arrivals, patience=patience, discipline="priority")
    users = models.Station("think", times(mean=5), servers=math.inf, population={"user": 20})
    cpu = models.Station("cpu", times(mean=0.2), arrivals={"job": times(rate=1.5)})
    loop = {"user": {"think": {"cpu": 1}, "cpu": {"think": 1}}}
    mixed = models.QueueNetwork([users, cpu], loop, classes=["user", "job"], horizon=200)
    # Open work slows a closed network's server by its load (Reiser and Lavenberg, 1980).
    at_cpu = 0.0
    for size in range(1, 21):
        response = 0.2 / 0.7 * (1 + at_cpu)
        at_cpu = size * response / (5 + response)
    found = {
        "Frequent breakdowns": failing(45, 5, 3),
        "A rare, long breakdown": failing(50_000, 240, None),
        "A rare, long service": Case(spiked, "wait[0]", spiked.exact()["wait"][0], None),
        "A rare, large batch": Case(lone(one, batch=sizes), "in_system", in_batches, None),
        "A user's own Pareto service": Case(lone(OwnPareto()), "wait[0]", math.inf, None),
        "Overload by blocking": Case(blocked(0.7), "in_system", math.inf, None),
        "Overload behind finite room": Case(behind, "in_system", math.inf, None),
        "Overload below an impatient class": Case(
            models.QueueNetwork([ranked], classes=["h", "l"]), "in_system", math.inf, None
        ),
        "Open and closed classes": Case(mixed, "count[1]", at_cpu + 0.3 / 0.7 * (1 + at_cpu), 15),
    }
    return {name: case._replace(trials=SLOW_TRIALS) for name, case in found.items()}


def trial(case: Case, seed: int) -> list[bool]:
    def model(streams: desim.Streams, dial: int) -> Any:
        return case.model(streams)

    vars(model)["certain_outputs"] = getattr(case.model, "certain_outputs", {})
    bounds = min(case.truth * (1 - VIOLATED_BY), 1e6), case.loose or 1e9
    constraints = [f"{case.expression} <= {bound}" for bound in bounds]
    problem = Problem(model, {"dial": Integer(0, 0)}, minimize="dial", subject_to=constraints)
    result = solve(problem, budget=CONFIRMING_RUNS, confirm=CONFIRMING_RUNS, seed=seed)
    violated, loose = (result.constraints[text].status == "met" for text in constraints)

    run = desim.replicate(case.model, n=PLAIN_RUNS, seed=seed)
    found = run.estimate_statistic(problem.constraints[0].left)
    return [violated, not (found.covers(case.truth) or run.warnings), bool(run.warnings), loose]


def verdicts() -> None:
    rows = []
    for name, case in (cases() | network_cases()).items():
        met, missed, warned, held = for_each(partial(trial, case), range(case.trials)).mean(axis=0)
        warnings = f"{warned:.1%}" if case.loose else f"({warned:.0%})"
        rows.append(
            [name, f"{met:.1%}", f"{missed:.1%}", warnings, f"{held:.1%}" if case.loose else ""]
        )
    columns = [
        "output",
        '"met", though violated',
        "missed, with no warning",
        "warned",
        '"met", where plain',
    ]
    show(f"{TRIALS} trials of each, and {SLOW_TRIALS} from the breakdowns on", columns, rows)


def stopping_trial(task: tuple[int, int]) -> list[float]:
    seed, n = task
    options = {"n": n} if n else {"precision": 0.25}
    run = desim.replicate(drawn(lambda rng: rng.lognormal()), seed=seed, **options)
    return [run.n, run["value"].covers(math.exp(0.5))]


def stopping() -> None:
    n, stopped = for_each(stopping_trial, [(seed, 0) for seed in range(1000)]).mean(axis=0)
    fixed = for_each(stopping_trial, [(seed, round(n)) for seed in range(1000)])[:, 1].mean()
    columns = ["mean n", "covered with precision=0.25", "covered with that n fixed"]
    show("A lognormal output, 1,000 trials", columns, [[round(n), stopped, fixed]])


if __name__ == "__main__":
    run_sections(verdicts, stopping)
