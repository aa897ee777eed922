"""Planners' targets as constraints, on days with closed and with very quiet intervals."""

import numpy as np
import pytest
import simpy

import desim
import models
import optimizers
from desim import Exponential, Schedule
from optimizers.confirmation.verdicts import verdicts

pytestmark = pytest.mark.filterwarnings("ignore::desim.SimulationWarning")

CLOSED, QUIET, OFTEN_EMPTY = [0.5, 0, 0.4, 0], [0.5, 0.002, 1e-9, 0.3], [0.01, 0.005, 0, 0.005]
AMPLE = {"staff": [8, 4, 8, 4]}
NETWORK_TARGETS = [
    *(f"on_time{split} >= 0.8" for split in ("", "_by_interval")),
    *(f"wait_served{split} <= 0.33" for split in ("", "_by_interval")),
    *(f"abandoned{split} <= 0.1" for split in ("", "_by_interval")),
    "utilization_by_interval <= 0.85",
    "utilization_by_pool_by_interval <= 0.85",
    "min(on_time) >= 0.8",
]
WATCHED_TARGETS = [
    *(f"x_on_time{split} >= 0.8" for split in ("", "_by_interval")),
    *(f"x_wait{split} <= 0.33" for split in ("", "_by_interval")),
    "x_abandoned_by_interval <= 0.1",
    "x_reneged <= 0.1 * (x_served + x_reneged)",
    "x_utilization_by_interval <= 0.85",
]


def network(rates, onward=0.01):
    """A pool serves two stations, of which the second is seldom visited, or never."""
    alike = {"patience": Exponential(mean=4), "wait_limit": 0.5, "pools": ["agents"]}
    stations = [
        models.Station("front", Exponential(mean=3), arrivals=Schedule(rates, 30, False), **alike),
        models.Station("back", Exponential(mean=3), **alike),
    ]
    return models.QueueNetwork(
        stations,
        {"front": {"back": onward}},
        pools=[models.Pool("agents", servers=Schedule([3] * 4, 30, False))],
        days=2,
        extra_outputs=["wait_served_by_interval", "utilization_by_pool_by_interval"],
    )


def watched(rates):
    def model(streams, staff):
        env, calls = simpy.Environment(), Schedule(rates, 30, repeat=False)
        rec, agents = desim.Recorder(env), desim.ScheduledResource(env, Schedule(staff, 30, False))
        rec.watch("x", agents, wait_limit=0.5, counts=True, profile=calls)

        def call(talk, patience):
            with agents.request() as turn:
                if turn in (yield turn | env.timeout(patience)):
                    yield env.timeout(talk)

        def callers():
            for arrival in desim.arrivals(env, calls, streams["calls"]):
                yield arrival
                env.process(call(*streams["times"].exponential([3, 4])))

        env.process(callers())
        env.run()
        return rec.outputs()

    return model


def problem(model, targets, start=AMPLE):
    staff = {"staff": optimizers.Integer(0, 9, size=4)}
    return optimizers.Problem(model, staff, minimize="sum(staff)", subject_to=targets, start=start)


def judged(model, targets, settings=AMPLE, n=100):
    run = desim.replicate(model, settings, n=n, seed=1)
    return verdicts(problem(model, targets), settings, run, 0.95), run


def excesses(model, targets, staff, runs=12):
    """As a search sees them, by [call, constraint]."""
    found = []

    class Probe:
        handles = ("integer", "outputs")

        def search(self, evaluator):
            evaluator.evaluate([evaluator.space.start], evaluator.fresh())
            found.append(evaluator.evaluate([staff], evaluator.fresh(runs)).excess[0])
            yield evaluator.space.start

    optimizers.solve(problem(model, targets), Probe(), budget=runs + 1, confirm=0, seed=1)
    return found[0]


@pytest.mark.parametrize("rates", [CLOSED, QUIET, OFTEN_EMPTY])
@pytest.mark.parametrize(
    ("make", "targets"), [(network, NETWORK_TARGETS), (watched, WATCHED_TARGETS)]
)
def test_ample_staff_spoils_no_call_and_meets_every_target_given_customers(make, targets, rates):
    assert (excesses(make(rates), targets, AMPLE["staff"]) <= 0).all()
    found, _ = judged(make(rates), targets)
    # Where only a few came, more runs are needed. At the front, they are many unless often empty.
    open_ones = {name: each for name, each in found.items() if each.status != "met"}
    assert all(each.status == "unclear" and each.more_runs for each in open_ones.values())
    if rates is CLOSED:
        assert all("back" in name for name in open_ones)
    if rates is not OFTEN_EMPTY:
        assert not any(name.endswith(("[front, 0]", "[0]")) for name in open_ones)


def test_a_station_that_nobody_visits_meets_its_targets_and_hides_no_other():
    model, short = network(CLOSED, onward=0), {"staff": [1, 1, 1, 1]}
    found, run = judged(model, ["on_time >= 0.8", "min(on_time) >= 0.8"], short, n=10)
    assert [each.status for each in found.values()] == ["violated", "met", "violated"]
    assert np.isnan(run["on_time"].mean[1])
    assert excesses(model, ["sum(abandoned) <= 0.1"], short["staff"]).mean() > 0.1


def test_a_closed_interval_of_a_watched_model_meets_however_tight_a_target():
    found, _ = judged(watched(CLOSED), ["x_abandoned_by_interval <= 0.001"], n=10)
    assert [each.status for each in found.values()] == ["unclear", "met", "unclear", "met"]


def test_empty_days_do_not_dilute_the_estimate():
    staff = {"staff": [0, 1, 1, 1]}
    found, run = judged(watched(OFTEN_EMPTY), ["x_wait <= 9", "x_on_time >= 0.8"], staff)
    wait, level = (each.value.mean for each in found.values())
    assert np.isnan(run.samples["x_wait"]).sum() > 20
    assert wait == pytest.approx(np.nanmean(run.samples["x_wait"]))
    assert level == pytest.approx(run["x_on_time"].mean)
    assert level < 0.7  # half of the callers find nobody there


def test_a_service_level_that_never_varied_has_a_margin_though_the_first_day_was_empty():
    empty, usual = watched([0] * 4), watched([0.05] * 4)

    def model(streams, staff):
        return (usual if streams.replication else empty)(streams, staff)

    found, run = judged(model, ["x_on_time >= 0.999"], n=10)
    assert run["x_on_time"].mean == 1
    assert found["x_on_time >= 0.999"].status == "unclear"


def test_answering_nobody_meets_no_asa_target():
    nobody = [0, 0, 0, 0]
    assert excesses(network(CLOSED), ["wait_served[0] <= 0.33"], nobody).mean() > 2
    assert np.isinf(excesses(watched(CLOSED), ["x_wait <= 0.33"], nobody)).all()
    found, _ = judged(network(CLOSED), ["wait_served[0] <= 0.33"], {"staff": nobody}, n=10)
    assert [each.status for each in found.values()] == ["violated"]


def test_a_station_that_one_run_alone_visited_gets_a_verdict():
    visited, unvisited = network(CLOSED, onward=0.5), network(CLOSED, onward=0)

    def model(streams, staff):
        return (unvisited if streams.replication else visited)(streams, staff=staff)

    found, _ = judged(model, ["on_time >= 0.8"], n=40)
    assert [each.status for each in found.values()] == ["met", "met"]


def test_an_entry_seen_in_one_row_alone_is_judged_with_a_warning():
    tiny = desim.arrays.NEGLIGIBLE
    level = desim.Cycles(
        {"x": np.array([0, tiny, tiny])}, np.ones(3), 3, {"x": np.array([1, tiny, tiny])}
    )
    assert level.pseudo_values(lambda means: means["x"]) == pytest.approx([-2, 0, 0])
    assert "undefined_entries" in [each.code for each in level.diagnose()]


def test_a_few_customers_who_were_all_on_time_do_not_show_a_service_level():
    target = "on_time_by_interval >= 0.8"
    found, run = judged(network([0.5, 0.001, 0.5, 0.3], onward=0), [target])
    customers = run["arrivals_by_interval"].mean[0, 1] * 2 * run.n
    quiet, busy = (found[name] for name in list(found)[1:3])
    assert 3 < customers < 14
    assert quiet.value.low == pytest.approx(1 - 3.69 / customers, abs=0.02)  # the rule of three
    assert (quiet.status, busy.status) == ("unclear", "met")


@pytest.mark.parametrize("table", [np.eye(4)[::-1], 3 * np.eye(4)])
def test_a_coverage_that_the_watched_staff_contradict_is_not_used(table):
    model = watched([0.5, 0.2, 0.4, 0.1])
    model.coverage = desim.Coverage({"staff": table}, repeat=False)
    own = problem(model, ["x_on_time_by_interval >= 0.8"], {"staff": [5, 4, 3, 2]})
    message = optimizers.solve(own, budget=40, seed=1).message
    assert "check its rows and columns" in message
    assert "iterative staffing" not in message


def test_a_coverage_with_other_intervals_than_the_watched_ones_is_refused():
    model = watched(QUIET)
    model.coverage = desim.Coverage({"staff": np.ones((3, 4))})
    with pytest.raises(desim.InputError, match='3 intervals, but "x_staff_by_interval" has 4'):
        optimizers.solve(problem(model, ["x_on_time >= 0.8"]), budget=40, seed=1)
