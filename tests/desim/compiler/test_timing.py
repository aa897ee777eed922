"""What rests on timing: leaving a slower model to SimPy, a call's profile, and advice to compile.

The clock is synthetic. It moves only by what each test says that a piece of work costs.
"""

import math
import subprocess
import sys
import warnings
from types import SimpleNamespace

import pytest
import simpy

import desim
import models
import optimizers
from desim.compiler import pace
from desim.compiler.host import allow_list, runner
from desim.compiler_hints import compiled_as
from desim.execution import advice, run_hook

CLOCK = SimpleNamespace(now=0.0, takeover=0.0, takeovers=0)


def spend(seconds):
    CLOCK.now += seconds


interpret = compiled_as(lambda seconds: None, lambda seconds: spend(seconds))


@pytest.fixture(autouse=True)
def clock(monkeypatch):
    def taking_over(*given):
        CLOCK.takeovers += 1
        spend(CLOCK.takeover)
        return try_compiled(*given)

    try_compiled, stored = runner.try_compiled, {}
    vars(CLOCK).update(now=0.0, takeover=1e-3, takeovers=0)
    monkeypatch.setattr(run_hook, "cpu_time", lambda: CLOCK.now)
    monkeypatch.setattr(runner, "try_compiled", taking_over)
    monkeypatch.setattr(
        pace, "_cache", lambda: SimpleNamespace(read=stored.get, write=stored.__setitem__)
    )
    monkeypatch.setattr(advice, "_suggested", set())


def ticking(streams, ticks=10, runs=1, each=1e-5, outside=0.0):
    """SimPy spends `each` on a tick, and machine code nothing."""

    def process():
        for _ in range(int(count) * runs):
            interpret(each)
            yield env.timeout(1)

    env, count = simpy.Environment(), ticks[0] if isinstance(ticks, list) else ticks
    env.process(process())
    spend(outside / 4)
    for run in range(runs):
        env.run(count * (run + 1) + 0.5)
    spend(3 * outside / 4)
    return env.now + streams["a"].random()


def calls(fast, count, **settings):
    """How many of the runs were taken over, and the warnings."""
    before = CLOCK.takeovers
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = [fast(desim.Streams(k), **settings) for k in range(count)]
    assert results == [ticking(desim.Streams(k), **settings) for k in range(count)]
    return CLOCK.takeovers - before, [str(each.message) for each in caught]


def test_a_slower_model_is_left_to_simpy_and_says_so_once():
    fast = desim.compiled(ticking)
    taken, [message] = calls(fast, 30)
    assert taken <= 10
    assert "take 10.0 times as long as in SimPy, so it runs in SimPy" in message
    assert calls(fast, 5) == (0, [])


def test_a_setting_that_may_make_it_long_is_compiled_at_once():
    fast = desim.compiled(ticking)
    calls(fast, 15, ticks=10)
    assert calls(fast, 1, ticks=12) == (0, [])
    assert calls(fast, 12, ticks=1000) == (12, [])
    assert calls(fast, 15, ticks=10) == (pytest.approx(7, abs=3), [])


def test_a_model_that_grows_for_another_reason_is_compiled_after_one_long_call():
    fast = desim.compiled(ticking)
    calls(fast, 15, ticks=[10])
    assert calls(fast, 12, ticks=[1000]) == (11, [])


def test_a_model_that_gains_stays_compiled_despite_a_slow_first_call_and_a_hiccup():
    fast = desim.compiled(ticking)
    for takeover in (10, 1e-3, 1e-3, 1, *[1e-3] * 12):
        CLOCK.takeover = takeover
        assert calls(fast, 1, ticks=150) == (1, [])


def test_a_rate_from_an_earlier_check_spares_a_model_that_gains_from_more_checks():
    calls(desim.compiled(ticking), 12, ticks=150)
    fast, before = desim.compiled(ticking), CLOCK.now
    for seed in range(12):
        fast(desim.Streams(seed), ticks=300)
    assert CLOCK.now - before == pytest.approx(12 * CLOCK.takeover)


def test_many_short_runs_are_judged_in_few_calls():
    fast = desim.compiled(ticking)
    assert len(calls(fast, 4, runs=100)[1]) == 1
    assert calls(fast, 1, runs=100) == (0, [])


def test_strict_stays_compiled_and_says_so_only_after_many_runs():
    fast = desim.compiled(ticking, strict=True)
    assert calls(fast, 100) == (100, [])
    taken, [message] = calls(fast, 30)
    assert taken == 30
    assert "strict=True keeps it compiled" in message


def test_a_result_does_not_keep_that_its_model_was_slower():
    with pytest.warns(desim.SimulationWarning, match="slower compiled") as caught:
        run = desim.replicate(desim.compiled(ticking), seed=1)
    assert len(caught) == 1
    assert run.warnings == []


def test_a_profile_splits_a_call_and_compares_it_with_simpy():
    streams, settings = desim.Streams(1), {"ticks": 1900, "outside": 1e-3}
    profile = desim.compiled(ticking).profile(streams, **settings)
    assert profile.result == ticking(streams, **settings)
    parts = {"set-up": 0.25e-3, "handover": 1e-3, "summing-up": 0.75e-3}
    assert profile.seconds == pytest.approx(parts | {"machine code": 0, "Python calls": 0})
    figures = profile.total, profile.simpy, profile.speedup, profile.ceiling
    assert figures == pytest.approx((2e-3, 20e-3, 10, 20))
    assert "a speed-up of 10.0" in str(profile)


def test_a_profile_names_the_costliest_python_calls(monkeypatch):
    def lookup(seconds, times=1):
        spend(seconds * times)
        return math.sqrt(seconds - 1)

    def model():
        def process():
            for tick in range(10):
                try:
                    lookup(tick, times=2)
                except ValueError:
                    yield env.timeout(math.erf(tick))

        env = simpy.Environment()
        env.run(env.process(process()))

    monkeypatch.setattr(allow_list, "_BY_ID", {*allow_list._BY_ID, id(lookup)})
    profile = desim.compiled(model, strict=True).profile()
    (first, *figures), *others = profile.python_calls
    assert first.endswith("lookup")
    assert figures == pytest.approx([10, 90])
    assert ("math.erf", 1, 0) in others
    assert profile.seconds["Python calls"] == pytest.approx(90)


def test_a_profile_of_a_model_that_falls_back_says_why():
    def model():
        env = simpy.Environment()
        spend(1)
        env.run(env.process(env.timeout(1, [id(env), spend(1)]) for _ in range(3)))

    profile = desim.compiled(model).profile()
    assert profile.seconds["SimPy"] == pytest.approx(3)
    assert "calls id" in str(profile)


def suggestions(job):
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = job()
    return result, [str(each.message) for each in caught if "desim.compiled" in str(each.message)]


def test_a_long_job_is_told_of_compiled_once_and_its_result_is_unchanged(tmp_path):
    def job(journal):
        return desim.replicate(ticking, {"each": 0.09, "outside": 0.1}, seed=1, journal=journal)

    first, [message] = suggestions(lambda: job(tmp_path / "first"))
    assert "30 calls of this model take about 30 s of CPU time, 90% of it in env.run()" in message
    second, again = suggestions(lambda: job(tmp_path / "second"))
    assert again == []
    assert first.to_json() == second.to_json()


def test_a_search_is_judged_by_its_budget():
    problem = optimizers.Problem(ticking, {"each": optimizers.Real(0.03, 0.04)}, minimize="value")
    assert len(suggestions(lambda: optimizers.solve(problem, budget=60, seed=1))[1]) == 1


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        (ticking, {"each": 0.01}),
        (ticking, {"each": 0.05, "outside": 0.5}),
        (ticking, {"each": 1e-3, "ticks": 1, "runs": 400}),
        (desim.compiled(ticking), {"each": 0.1}),
        (lambda streams: spend(1) or 1, {}),
    ],
    ids=["short", "mostly outside", "short runs", "compiled", "no SimPy"],
)
def test_a_job_that_would_not_gain_is_told_nothing(model, settings):
    assert suggestions(lambda: desim.replicate(model, settings, seed=1))[1] == []


def test_a_built_in_models_runs_are_not_counted():
    network = models.seven_node_network(20, engine="simpy")
    with advice.timing_runs() as timing:
        network(desim.Streams(1))
    assert timing.runs == 0


def test_workers_are_timed_too_and_the_compiler_is_not_loaded():
    program = """
import sys, simpy, desim
from desim.execution import advice
advice._LONG_SECONDS = advice._MIN_SHARE = advice._MIN_RUN_SECONDS = 0
def model(streams):
    env = simpy.Environment()
    env.run(env.process(env.timeout(streams["a"].random()) for _ in range(100)))
    return env.now
desim.replicate(model, n=8, timeout=60)
assert "llvmlite" not in sys.modules
"""
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, check=True
    )
    assert done.stderr.count("desim.compiled(model)") == 1
