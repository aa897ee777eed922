"""Runs that are not steady, and waits that are not over."""

import numpy as np
import pytest
import simpy
from support import clinic

import desim
import models
from desim.diagnostics import stationarity, statistics
from optimizers import Integer, Problem, select_best, solve


def desk(streams, agents, newest_first=True, horizon=300, returns="outputs", terminating=False):
    """2.5 erlangs. One or two agents never catch up; three give a wait of 1.40 and four of 0.21."""
    env = simpy.Environment()
    rec = desim.Recorder(env, terminating=terminating)
    staff = rec.watch("desk", simpy.PriorityResource(env, agents))
    gap = desim.Exponential(mean=0.4).sampler(streams["gaps"])
    work = desim.Exponential(mean=1).sampler(streams["work"])

    def job(duration):
        arrived = env.now
        with staff.request(priority=-env.now * newest_first) as turn:
            yield turn
            yield env.timeout(duration)
        rec.tally("stay", env.now - arrived)

    def source():
        while True:
            yield env.timeout(gap())
            env.process(job(work()))

    env.process(source())
    env.run(until=horizon)
    if returns == "cycles":
        return rec.cycles()
    return rec.outputs() if returns == "outputs" else {"delay": rec.outputs()["desk_wait"]}


def filling_station(streams, refill_below):
    """If a car needs more than is left, but too much is left to call a tanker, all stops."""
    env = simpy.Environment()
    rec = desim.Recorder(env)
    pumps, tank = rec.watch("pump", simpy.Resource(env, 2)), simpy.Container(env, 200, init=200)

    def car(litres):
        with pumps.request() as turn:
            yield turn
            yield tank.get(litres)
            yield env.timeout(1)

    def road():
        while True:
            yield env.timeout(streams["gaps"].uniform(1, 3))
            env.process(car(streams["litres"].uniform(30, 45)))
            if tank.level < refill_below:
                tank.put(200 - tank.level)

    env.process(road())
    env.run(until=300)
    return rec.outputs()


def said(run, words):
    return any(words in each for each in run.warnings)


class TestRecorder:
    @pytest.mark.parametrize("n", [1, 10])
    @pytest.mark.parametrize("returns", ["outputs", "cycles", "renamed"])
    def test_a_growing_queue(self, n, returns):
        run = desim.replicate(
            desk, {"agents": 2, "newest_first": False, "returns": returns}, n=n, seed=1
        )
        assert said(run, '"desk_queue" is not in a steady state')
        assert ("growing_queue", "critical") in {(d.code, d.severity) for d in run.diagnostics}

    def test_a_call_of_the_model_itself_warns_too(self):
        with pytest.warns(desim.SimulationWarning, match="steady state|still waiting"):
            desk(desim.Streams(1), 1)

    def test_a_level_of_the_models_own(self):
        def backlog(streams):
            env, level = simpy.Environment(), 0.0
            rec = desim.Recorder(env)
            for step in streams["a"].normal(0.3, 1, 300):
                rec.level("backlog", level := max(level + step, 0))
                env.run(env.now + 1)
            return rec.outputs()

        assert said(desim.replicate(backlog, n=10, seed=1), '"backlog" is not in a steady state')

    def test_a_run_that_is_short_for_its_services(self):
        run = desim.replicate(desk, {"agents": 30, "horizon": 5}, seed=1)
        assert said(run, "short for the model's own times")
        meant = desim.replicate(desk, {"agents": 30, "horizon": 5, "terminating": True}, seed=1)
        assert not meant.warnings

    def test_a_growing_queue_puts_the_models_own_figures_in_doubt(self):
        def model(streams):
            return {**desk(streams, 2, newest_first=False), "own": streams["x"].random(), "cost": 7}

        run = desim.replicate(model, n=10, seed=1)
        assert (run.bias_bound({"own"}), run.bias_bound({"cost"})) == (np.inf, 0)

    @pytest.mark.parametrize("regenerative", [False, True])
    @pytest.mark.slow
    def test_healthy_runs_seldom_draw_a_warning(self, regenerative):
        settings = {"servers": 3, "horizon": 40, "regenerative": regenerative}
        runs = [desim.replicate(clinic, settings, n=8, seed=seed) for seed in range(20)]
        assert sum(bool(run.warnings) for run in runs) <= 1

    def test_signs_reach_workers_and_journals(self, tmp_path):
        def run(**options):
            return desim.replicate(desk, {"agents": 1}, n=6, seed=1, **options).warnings

        journal = tmp_path / "run.db"
        assert run(workers=2, journal=journal) == run(journal=journal) == run() != []


class TestUnserved:
    def test_the_wait_has_no_upper_bound(self):
        run = desim.replicate(desk, {"agents": 1}, n=10, seed=1)
        assert run["desk_wait"].mean < 1
        assert run["desk_wait"].high == np.inf
        assert said(run, "still waiting")

    @pytest.mark.parametrize(
        ("returns", "name"),
        [("outputs", "desk_wait"), ("cycles", "desk_wait"), ("renamed", "delay")],
    )
    @pytest.mark.slow
    def test_a_search_cannot_exploit_it(self, returns, name):
        problem = Problem(
            desk,
            {"agents": Integer(1, 6)},
            minimize="agents",
            subject_to=[f"{name} <= 0.7"],
            settings={"returns": returns},
        )
        assert solve(problem, budget=80, seed=1).x == {"agents": 4}

    def test_a_stay_of_the_models_own_is_not_called_met(self):
        problem = Problem(
            desk, {"agents": Integer(1, 1)}, minimize="agents", subject_to=["stay <= 9"]
        )
        found = solve(problem, budget=20, confirm=10, seed=1).constraints["stay <= 9"]
        assert (found.value.high < 9, found.status) == (True, "unclear")

    def test_a_deadlock_wins_no_comparison(self):
        rivals = {"never": {"refill_below": 0}, "early": {"refill_below": 100}}
        assert (
            select_best(filling_station, rivals, minimize="pump_wait", budget=30, seed=1).best
            == "early"
        )
        both = desim.compare(filling_station, rivals, n=5, seed=1)
        assert both.difference("never", "early")["pump_wait"].high == np.inf
        assert both.warnings[0].startswith("never: ")
        assert not both["early"].warnings


class TestNetworks:
    @pytest.mark.parametrize("arrivals", [desim.Gamma(mean=1, sd=0.5), desim.Exponential(mean=1)])
    @pytest.mark.parametrize("n", [1, 10])
    def test_an_overload_behind_finite_room_is_named(self, arrivals, n):
        doors = [
            models.Station(name, desim.Exponential(mean=0.1), arrivals=arrivals, capacity=1000)
            for name in "ab"
        ]
        stations = [*doors, models.Station("doctor", desim.Exponential(mean=1))]
        network = models.QueueNetwork(stations, {"a": {"doctor": 1}, "b": {"doctor": 1}})
        run = desim.replicate(network, n=n, seed=1)
        assert said(run, '"count[doctor]" is not in a steady state')
        assert run.bias_bound({"wait"}) == np.inf

    def test_short_runs_of_a_heavy_queue_meet_no_limit_that_is_broken(self):
        station = models.Station(
            "a", desim.Exponential(mean=1), arrivals=desim.Exponential(rate=0.9)
        )
        network = models.QueueNetwork([station], horizon=50)
        problem = Problem(
            network,
            {"servers": Integer(1, 1, size=1)},
            minimize="sum(servers)",
            subject_to=["wait <= 8"],
        )
        results = [solve(problem, budget=50, confirm=50, seed=seed) for seed in range(20)]
        assert all(result.constraints["wait <= 8"].status != "met" for result in results)


@pytest.mark.parametrize(
    ("kind", "values", "severity"),
    [
        (statistics.LEVEL, (50, 100, 0), "warning"),
        (statistics.UNSERVED, (10, 10, 90, 900), "critical"),
        (statistics.RELAXATION, (50, 0, 100), "warning"),
        (statistics.TAIL, (1,), "critical"),
        (statistics.TAIL, (3,), "warning"),
        (statistics.CAPACITY, (), "critical"),
    ],
)
def test_a_diagnostic_is_critical_if_the_estimate_itself_is_wrong(kind, values, severity):
    [found] = stationarity.diagnose([[statistics.RunStatistic(kind, "x", values)]])
    assert found.severity == severity
