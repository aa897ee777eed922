"""Calibration, against planted parameters and queueing formulas."""

import json

import numpy as np
import pytest
import simpy
from hypothesis import given, settings
from hypothesis import strategies as st

import desim
import models
from optimizers import Choice, Integer, Real, calibrate

CARE = {"care": Real(1, 20)}
SIDES = {"a": Real(1, 10), "b": Real(1, 10)}


def desk(streams, care, nurses=1):
    times = streams["care"].exponential(care, 40) / nurses
    return {"mean": times.mean(), "long": (times > 5).mean()}


def codes(fit):
    return {each.code for each in fit.diagnostics}


@pytest.fixture(scope="module")
def fit():
    return calibrate(desk, CARE, {"mean": (8, 0.4), "long": (0.54, 0.02)}, budget=400, seed=1)


def test_an_interval_has_the_width_that_both_errors_give():
    def model(streams, x):
        return 2 * x + streams["noise"].normal(0, 20)

    found = calibrate(model, {"x": Real(-50, 50)}, {"value": (10, 1)}, budget=1000, seed=1)
    # The 400 fresh runs have a standard error of 1 as well.
    assert found.intervals["x"].half_width == pytest.approx(1.96 * np.sqrt(2) / 2, rel=0.2)
    assert found.intervals["x"].covers(5)
    assert (found.identified, found.matches, found.degrees_of_freedom) == ({"x": True}, True, 0)
    assert found.calls == 1000


def test_a_networks_rates_follow_from_jacksons_formula():
    stations = [models.Station(name, desim.Exponential(rate=2)) for name in "bc"]
    first = models.Station("a", desim.Exponential(rate=2), arrivals=desim.Exponential(rate=1))
    line = models.QueueNetwork([first, *stations], {"a": {"b": 1}, "b": {"c": 1}})
    exact = line.exact(rates=[1.3, 2, 3])
    waits = np.r_[exact["wait"][:2], np.nan]
    observed = {"wait": (waits, 0.05 * waits), 'count["c"]': (exact["count"][2], 0.02)}
    found = calibrate(line, {"rates": Real(0.5, 5, size=3)}, observed, budget=500, seed=1)
    assert found.intervals["rates"].covers([1.3, 2, 3]).all()
    assert (found.intervals["rates"].half_width < [0.05, 0.1, 0.3]).all()
    assert found.identified["rates"].all()
    assert "rates[a]" in str(found)
    assert "wait[c]" not in str(found)


def test_a_product_of_two_unknowns_is_not_identified():
    def model(streams, a, b, spare):
        return desk(streams, a * b)

    variables = SIDES | {"spare": Real(0, 1)}
    observed = {"mean": (6, 0.2), "long": (np.exp(-5 / 6), 0.02)}
    found = calibrate(model, variables, observed, budget=600, seed=1)
    assert found.identified == {"a": False, "b": False, "spare": False}
    assert list(found.combinations) == ["a * b"]
    assert found.combinations["a * b"].covers(6)
    assert found.combinations["a * b"].half_width < 0.6
    assert found.intervals["a"].low == 1
    assert found.intervals["a"].high == pytest.approx(6.3, abs=0.3)
    assert [each["a"] * each["b"] for each in found.plausible] == pytest.approx([6] * 20, abs=0.6)
    assert "not_identified" in codes(found)


@pytest.mark.parametrize(
    ("function", "value", "text"),
    [
        (lambda a, b: a + 2 * b, 15, "a + 2*b"),
        (lambda a, b: a / b, 2, "a / b"),
        (lambda a, b: a * b, 2, "a * b"),  # a valley that the bounds cut very short
    ],
)
def test_other_combinations_are_named(function, value, text):
    found = calibrate(lambda s, a, b: function(a, b), SIDES, {"value": (value, 0.02)}, seed=1)
    assert list(found.combinations) == [text]
    assert found.combinations[text].covers(value)


@pytest.mark.parametrize("low", [0, 0.5])
def test_ranges_that_are_far_too_wide_or_start_at_zero(low):
    def model(streams, care, gap):
        work, gaps = (streams[k].standard_exponential(50) for k in ("care", "gap"))
        walk = np.r_[0, np.cumsum(work / (1 / care) - gaps / (1 / gap))]
        waits = walk - np.minimum.accumulate(walk)
        return {"wait": waits.mean(), "delayed": (waits > 0).mean()}

    records = desim.replicate(model, {"care": 4, "gap": 6}, n=100, seed=2)
    observed = {"wait": records["wait"], "delayed": records["delayed"]}
    variables = dict.fromkeys(["care", "gap"], Real(low, 500 if low else 50))
    found = calibrate(model, variables, observed, budget=800, seed=1)
    assert found.matches
    assert found.intervals["care"].covers(4)
    assert found.intervals["gap"].covers(6)


def test_two_solutions_are_both_reported():
    def model(streams, x):
        return (x - 5) ** 2 + streams["noise"].normal()

    found = calibrate(model, {"x": Real(1, 9)}, {"value": (4, 0.1)}, budget=400, seed=1)
    assert found.intervals["x"].covers([3, 7]).all()
    assert found.identified == {"x": False}
    assert "several_solutions" in codes(found)


def test_an_impossible_pair_is_a_mismatch():
    found = calibrate(desk, CARE, {"mean": (8, 0.2), "long": (0.2, 0.02)}, budget=400, seed=1)
    assert found.matches is False
    assert sorted(found.at_odds) == ["long", "mean"]
    assert str(found).startswith("No setting was found that matches")


def test_the_one_figure_at_odds_is_named():
    def model(streams, x):
        return {"by_hour": x * np.arange(1, 7) + streams["noise"].normal(size=6)}

    observed = {"by_hour": ([2, 4, 6, 11, 10, 12], 0.2)}
    found = calibrate(model, {"x": Real(0, 5)}, observed, budget=400, seed=1)
    assert found.at_odds == ["by_hour[3]"]


def test_a_figure_beyond_the_range_says_to_widen_it():
    found = calibrate(desk, CARE, {"mean": (30, 0.5)}, budget=200, seed=1)
    assert (found.matches, found.x) == (False, {"care": 20})
    assert "range of care" in found.warnings[0]


def test_integers_choices_and_log_scales():
    def model(streams, n, rule, size):
        noise = streams["noise"].normal(size=3)
        return {"all": np.array([n, {"x": 0, "y": 5, "z": 9}[rule], np.log(size)]) + noise}

    variables = {
        "n": Integer(1, 30),
        "rule": Choice(list("xyz")),
        "size": Real(1e-3, 1e4, log=True),
    }
    found = calibrate(model, variables, {"all": ([7, 5, np.log(40)], 0.1)}, budget=600, seed=1)
    assert (found.x["n"], found.x["rule"]) == (7, "y")
    assert found.intervals["size"].covers(40)
    assert found.intervals["size"].high < 65
    assert all(found.identified.values())


def test_a_recorders_pooled_outputs_are_matched_as_pooled():
    def model(streams, rate):
        env = simpy.Environment()
        recorder, till = desim.Recorder(env, terminating=True), simpy.Resource(env)
        recorder.watch("till", till, wait_limit=1)

        def customer(arrival, service):
            yield env.timeout(arrival)
            with till.request() as turn:
                yield turn
                yield env.timeout(service)

        for arrival in streams["door"].uniform(0, 8, streams["count"].poisson(5)):
            env.process(customer(arrival, streams["till"].exponential(1 / rate)))
        env.run(until=40)
        return recorder.outputs()

    truth = desim.replicate(model, {"rate": 1}, n=600, seed=2)["till_on_time"]
    found = calibrate(model, {"rate": Real(0.3, 3)}, {"till_on_time": truth}, budget=600, seed=1)
    assert found.intervals["rate"].covers(1)


def test_a_decision_is_tried_at_each_plausible_setting(fit):
    runs = fit.sweep({"nurses": 2}, n=5)
    assert [run.settings["care"] for run in runs] == [each["care"] for each in fit.plausible]
    cares = [each["care"] for each in fit.plausible]
    assert (min(cares), max(cares)) == (fit.intervals["care"].low, fit.intervals["care"].high)
    assert all(run.settings["nurses"] == 2 for run in runs)
    assert "fit_replaced" in codes(fit.sweep({"care": 2}, n=2))


def test_tables_json_and_plots(fit):
    frame = fit.to_pandas().set_index(["kind", "name"])
    assert frame.loc[("variable", "care"), "high"] == fit.intervals["care"].high
    assert frame.loc[("observed", "long"), "se"] == 0.02
    stored = json.loads(fit.to_json())
    assert (stored["kind"], stored["x"], stored["matches"]) == ("calibration", fit.x, True)
    assert [each.get_text() for each in fit.plot().get_yticklabels()] == ["mean", "long"]
    assert fit.plot("long").get_ylabel() == "long"


def test_a_journal_repeats_it_without_simulating(fit, tmp_path):
    calls = []

    def counted(streams, care):
        calls.append(care)
        return desk(streams, care)

    observed = {"mean": (8, 0.4), "long": (0.54, 0.02)}
    options = {"budget": 400, "seed": 1, "journal": tmp_path / "fit.db", "version": "1"}
    first = calibrate(counted, CARE, observed, **options)
    calls.clear()
    again = calibrate(counted, CARE, observed, **options)
    assert first.intervals == again.intervals == fit.intervals
    assert len(calls) < 5


@pytest.mark.parametrize("at", [1, 60, 350])
def test_ctrl_c_claims_nothing(at):
    def stop(calls):
        if calls == at:
            raise KeyboardInterrupt

    found = calibrate(desk, CARE, {"mean": (8, 0.4)}, budget=400, seed=1, progress=stop)
    assert (found.interrupted, found.matches, found.calls) == (True, None, at)
    assert found.intervals["care"].half_width == np.inf
    assert "Interrupted" in str(found)
    assert json.loads(found.to_json())["interrupted"]


@pytest.mark.parametrize(
    ("variables", "observed", "options", "message"),
    [
        (CARE, {"maen": (8, 1)}, {}, 'Did you mean "mean"'),
        (CARE, {"mean": (8, 0)}, {}, "Give it a standard error"),
        (CARE, {"mean": 8}, {}, "Give it a standard error"),
        (CARE, {"mean": (8, -1)}, {}, "not negative"),
        (CARE, {"mean": ([8, 9], [1, 1])}, {}, "give their mean and its"),
        (CARE, {"mean": ([8, 9], [1, 1, 1])}, {}, "2 observed values, but 3"),
        (CARE, {"care": (8, 1)}, {}, "is a setting"),
        (CARE, {}, {}, "observed must give"),
        (CARE, {"mean": (8, 1)}, {"budget": 30}, "at least 54 calls"),
        (CARE, {"mean": (8, 1)}, {"subject_to": ["long <= 1"]}, "Put an output in observed"),
        ({"care": Real(1)}, {"mean": (8, 1)}, {"start": {"care": 2}}, "finite range"),
        ({"care": Real(1)}, {"mean": (8, 1)}, {}, "finite range"),
    ],
)
def test_bad_input_is_refused_with_what_would_do(variables, observed, options, message):
    with pytest.raises(desim.InputError, match=message):
        calibrate(desk, variables, observed, seed=1, **options)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(54, 300), st.floats(-5, 30), st.floats(1e-3, 50), st.booleans())
def test_it_keeps_to_its_budget_and_its_ranges(budget, value, error, common):
    seen = []

    def model(streams, care):
        seen.append(care)
        if care > 15:
            raise desim.UnstableError("Overloaded.")
        return desk(streams, care)

    found = calibrate(model, CARE, {"mean": (value, error)}, budget=budget, seed=1, common=common)
    assert len(seen) == found.calls <= budget
    interval = found.intervals["care"]
    assert 1 <= min(seen) <= max(seen) <= 20
    assert 1 <= interval.low <= found.x["care"] <= interval.high <= 20


@pytest.mark.slow
def test_intervals_cover_and_a_right_model_is_seldom_a_mismatch():
    covered, mismatched, trials = 0, 0, 40
    for trial in range(trials):
        records = desim.replicate(desk, {"care": 8}, n=60, seed=1000 + trial)
        found = calibrate(desk, CARE, dict(records), budget=200, seed=trial)
        covered += found.intervals["care"].covers(8)
        mismatched += not found.matches
    assert covered / trials > 0.95 - 3 * np.sqrt(0.95 * 0.05 / trials)
    assert mismatched / trials < 0.025 + 3 * np.sqrt(0.025 / trials)
