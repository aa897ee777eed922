"""Scenario objects, dotted names, tables as results, and settings that do not reach the model."""

import math
import random
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import desim
from desim import Streams, adapt
from optimizers import Integer, Problem, Real, select_best, solve

pytestmark = pytest.mark.filterwarnings("ignore::desim.SimulationWarning")


def codes(result):
    return [each.code for each in result.diagnostics]


@dataclass
class Ward:
    beds: int = 4
    stay: dict = field(default_factory=lambda: {"medical": 5, "surgical": [2, 3]})
    warm: float = 10
    period: float = 100

    def __post_init__(self):
        self.run_length = self.warm + self.period


class Loose:
    def __init__(self, **changes):
        self.period, self.beds = 100, 4
        self.run_length = 10 + self.period
        vars(self).update(changes)


def describe(ward):
    return {"beds": ward.beds, "length": ward.run_length, "stay": ward.stay}


def test_a_scenario_is_built_afresh_so_a_derived_value_follows():
    model = adapt(describe, scenario=Ward)
    changed = model(Streams(1), **{"period": 200, "stay.medical": 7, "stay.surgical.1": 9})
    assert dict(changed) == {"beds": 4, "length": 210, "stay_medical": 7, "stay_surgical": [2, 9]}
    assert model(Streams(1))["stay_surgical"] == [2, 3]


@pytest.mark.parametrize(
    ("name", "known"), [("bed", "beds"), ("stay.medicl", "stay.medical"), ("beds.x", "no parts")]
)
def test_settings_are_checked_against_the_scenario(name, known):
    with pytest.raises(desim.InputError, match=known):
        desim.replicate(adapt(describe, scenario=Ward), {name: 1})


def test_a_derived_value_that_cannot_follow_is_refused():
    ward = Ward()
    on_object = adapt(lambda: ward.run_length + 0 * ward.period, settings_on=ward)
    too_late = adapt(lambda own: own.run_length + own.beds, scenario=Loose)
    for model in (on_object, too_late):
        with pytest.raises(desim.InputError, match='works out "run_length" from "period"'):
            model(Streams(1), period=200)
    assert on_object(Streams(1), period=200, run_length=210) == 210
    assert (too_late(Streams(1), beds=5), ward.period) == (115, 100)


def test_dotted_names_reach_into_a_script_and_an_expression(tmp_path):
    script = tmp_path / "ward.py"
    script.write_text("class g:\n    beds = 2\nSTAY = {'a': 1}\ncost = (g.beds - 5)**2 + STAY['a']")
    model = adapt(script, outputs=["cost"])
    assert model(Streams(1), **{"g.beds": 3, "STAY.a": 10})["cost"] == 14
    problem = Problem(model, {"g.beds": Integer(1, 9)}, minimize="cost + 2*g.beds")
    assert solve(problem, budget=60, seed=1).x == {"g.beds": 4}


def test_a_method_other_than_run_may_take_the_seed():
    model = adapt(Runner.once, scenario=Ward, seed_argument="rep")
    assert model(Streams(1), beds=7)["beds"] == 7
    assert model(Streams(1))["rep"] != model(Streams(1, 1))["rep"]


class Runner:
    def __init__(self, ward):
        self.ward = ward

    def once(self, rep):
        return {"beds": self.ward.beds, "rep": rep}


def loose(streams, **given):
    return {"wait": streams["x"].exponential(1 / given.get("beds", 4)) + given.get("rate", 0) ** 2}


def test_an_inert_setting_is_named_and_one_that_matters_is_not():
    found = desim.compare(loose, {"now": {}, "typo": {"bed": 9}, "more": {"beds": 9}}, seed=1)
    assert [text.split('"')[1] for text in found.warnings if "no output" in text] == ["bed"]
    assert "inert_setting" in codes(desim.sweep(loose, {"beds": [2, 3], "bed": [1, 2]}, seed=1))
    variables = {"beds": Real(2, 9), "rate": Real(-1, 1), "rat": Real(0, 1)}
    result = solve(Problem(loose, variables, minimize="wait + rat"), budget=400, seed=1)
    assert [text.split('"')[1] for text in result.warnings if "no output" in text] == ["rat"]
    assert result.calls <= 400


def test_a_setting_at_its_default_is_not_called_inert():
    def model(streams, beds=4):
        return streams["x"].random() / beds

    assert "inert_setting" not in codes(desim.compare(model, {"a": {}, "b": {"beds": 4.0}}, seed=1))


def with_a_gap(streams, nurses):
    unseen = math.nan if nurses > 2 else 1.0
    return {"cost": (nurses - 5) ** 2 + streams["x"].normal(), "unseen": unseen}


def test_an_undefined_output_that_is_not_named_steers_nothing():
    problem = Problem(with_a_gap, {"nurses": Integer(1, 9)}, minimize="cost")
    assert solve(problem, budget=200, seed=1).decide(50).x == {"nurses": 5}
    candidates = {n: {"nurses": n} for n in (2, 5)}
    assert select_best(with_a_gap, candidates, minimize="cost", budget=40, seed=1).best == 5


def test_an_output_that_is_nan_in_some_runs_is_estimated_from_the_others():
    def model(streams):
        return {"all": streams.replication, "odd": 3.0 if streams.replication % 2 else math.nan}

    run = desim.replicate(model, n=10, seed=1)
    assert (run["all"].mean, run["odd"].mean) == (4.5, 3)
    assert any('"odd"' in text and "5 of 10" in text for text in run.warnings)


def patients(streams):
    rng = streams["patients"]
    waits = rng.exponential(1 + streams.replication % 3, 50 * (1 + streams.replication % 3))
    return pd.DataFrame({"wait": waits, "kind": rng.choice(["a", "b"], len(waits))})


@pytest.mark.parametrize("form", [lambda table: table, lambda table: table.to_dict("records")])
def test_a_table_is_pooled_over_all_its_customers(form):
    def model(streams):
        return form(patients(streams))

    names = ["wait_mean", "wait_p95", "wait <= 2", "kind_a", "kind == 'b'", "rows", "wait_sum"]
    run = desim.replicate(adapt(model, outputs=names), n=12, seed=1)
    whole = pd.concat(patients(Streams(1, i)) for i in range(12))
    share = (whole.kind == "a").mean()
    expected = [whole.wait.mean(), whole.wait.quantile(0.95), (whole.wait <= 2).mean(), share]
    expected += [1 - share, 100, whole.wait.sum() / 12]
    assert [run[name].mean for name in names] == pytest.approx(expected, rel=0.012)
    for outputs in (None, ["wait"]):
        run = desim.replicate(adapt(model, outputs=outputs), n=12, seed=1)
        assert run["wait_mean"].mean == pytest.approx(whole.wait.mean(), rel=1e-12)
        assert "outputs_left_out" not in codes(run)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.lists(st.lists(st.integers(0, 6), min_size=1, max_size=9), min_size=2, max_size=5))
def test_frequency_tables_of_any_length_match_the_values_they_count(days):
    model = adapt(lambda streams: {"beds": Counter(days[streams.replication])})
    run, values = desim.replicate(model, n=len(days), seed=1), np.concatenate(days)
    assert run["beds_mean"].mean == pytest.approx(np.mean(values))
    for value, count in Counter(values).items():
        assert run[f"beds_{value}"].mean == pytest.approx(count / len(days))


def test_what_cannot_be_taken_is_named_with_the_way_out():
    def model():
        return {"mean": 1, "waits": [1.0] * random.randint(1, 9), "log": object()}

    run = desim.replicate(adapt(model), n=6, seed=1)
    assert list(run) == ["mean"]
    assert any("'log'" in text and "outputs=" in text for text in run.warnings)
    assert any('outputs=["waits_mean"' in text for text in run.warnings)
    assert desim.replicate(adapt(model, outputs=["waits_mean"]), n=6)["waits_mean"].mean == 1
    with pytest.raises(desim.InputError, match='"kind" is text'):
        adapt(patients, outputs=["kind_p90"])(Streams(1))


def test_a_class_with_fixed_arguments_is_still_run():
    class Model:
        def __init__(self, beds, data):
            self.seen, self.total = 0, beds * sum(data)

        def run(self):
            self.seen = self.total

    assert adapt(partial(Model, data=[1, 2]), outputs="seen")(Streams(1), beds=2)["seen"] == 6


@dataclass
class Priced:
    beds: int = 3
    cost: int = beds * 10


def priced():
    own = {"beds": 3}
    own["cost"] = own["beds"] * 10
    return own


@pytest.mark.parametrize(
    ("scenario", "model"), [(Priced, lambda own: own.cost), (priced, lambda own: own["cost"])]
)
def test_a_value_derived_from_a_default_is_refused(scenario, model):
    adapted = adapt(model, scenario=scenario)
    with pytest.raises(desim.InputError, match='works out "cost" from the default of "beds"'):
        adapted(Streams(1), beds=5)
    assert (adapted(Streams(1), beds=3), adapted(Streams(1), beds=5, cost=50)) == (30, 50)


def test_rows_that_are_not_customers_are_not_pooled_and_plain_rows_have_columns():
    summary = pd.DataFrame({"median": [200, 4]}, index=["in_bed", "waiting"])
    outputs = adapt(lambda: summary)(Streams(1))
    assert (outputs["in_bed_median"], outputs["waiting_median"]) == (200, 4)
    log = adapt(
        lambda: {"log": [(1, 10.0), (2, 30.0), (3, 50.0)]}, outputs=["log.1_mean", "log_count"]
    )
    assert dict(log(Streams(1))) == {"log.1_mean": 30, "log_count": 3}


def test_a_difference_of_percentiles_allows_for_their_bins():
    def full(streams, beds):
        return [{"in_bed": min(beds, each)} for each in streams["x"].poisson(180, 300)]

    scenarios = {beds: {"beds": beds} for beds in (180, 181, 183)}
    found = desim.compare(adapt(full, outputs="in_bed_p90"), scenarios, seed=1)
    assert all(found.difference(k, 180)["in_bed_p90"].covers(k - 180) for k in (181, 183))
