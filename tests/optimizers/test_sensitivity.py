"""Sensitivity analysis, against closed forms, Jackson's formula and SALib."""

import json

import numpy as np
import pytest
import simpy
from hypothesis import given, settings
from hypothesis import strategies as st

import desim
import models
from optimizers import Choice, Integer, Real, sensitivity

CIRCLE = {"x": Real(-np.pi, np.pi, size=3)}
MIXED = {"care": Real(6, 10), "n": Integer(1, 4), "rule": Choice(list("abc")), "idle": Real(0, 1)}
METHODS = "tornado", "morris", "sobol"


def ishigami(x):
    return np.sin(x[0]) + 7 * np.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * np.sin(x[0])


def desk(streams, care=8.0, n=2, rule="a", idle=0.5):
    if care > 9.5 and n == 4:
        raise desim.UnstableError("Overloaded.")
    mean = care + 2 * n + {"a": 0, "b": 3, "c": -3}[rule]
    return {"cost": mean + streams["noise"].normal(), "pair": [care, 3 * n]}


def codes(found):
    return {each.code for each in found.diagnostics}


def test_a_tornado_agrees_with_jacksons_formula():
    network = models.seven_node_network()
    found = sensitivity(network, {"rates": "±10%"}, outputs="in_system", budget=600, seed=1)
    for node, change in enumerate(0.5 * np.eye(7)):
        high, low = (network.exact(rates=5 + side * change)["in_system"] for side in (1, -1))
        effect = found.effects["in_system"][f"rates[node {node + 1}]"]
        assert abs(effect.mean - (high - low)) < 4 * effect.se
    assert found.ranking("in_system")[:3] == ["rates[node 6]", "rates[node 3]", "rates[node 5]"]
    assert found.effects["in_system"]["rates"][5] == found.effects["in_system"]["rates[5]"]


def test_a_tornado_takes_integers_choices_and_arrays():
    found = sensitivity(desk, MIXED, budget=100, seed=1)
    changes = {k: [each["cost"][k].mean for each in (found.low, found.high)] for k in MIXED}
    expected = {"care": [-2, 2], "n": [-2, 4], "rule": [-3, 3], "idle": [0, 0]}
    assert changes == {name: pytest.approx(each) for name, each in expected.items()}
    assert found.effects["pair"]["n"].mean.tolist() == [0, 9]
    assert found.important("cost")[2:] == ["care"]
    assert found.noise["cost"].covers(1)
    assert "c to b, from a" in str(found)


def test_a_tornado_names_an_unstable_end():
    found = sensitivity(desk, {"care": Real(6, 10)}, settings={"n": 4}, budget=30, seed=1)
    assert found.unstable == ["care = 10"]
    assert found.effects["cost"]["care"].mean == np.inf
    assert found.low["cost"]["care"].mean == pytest.approx(-2)
    assert "10: unstable" in [each.get_text() for each in found.plot("cost").texts]
    with pytest.raises(desim.UnstableError):
        sensitivity(desk, {"idle": "±10%"}, base={"n": 4, "care": 10}, budget=30, seed=1)


@pytest.mark.parametrize("method", ["morris", "sobol"])
def test_a_sampled_design_says_where_the_model_is_unstable(method):
    found = sensitivity(
        desk, {"care": Real(6, 10), "idle": Real(0, 1)}, method, settings={"n": 4}, seed=1
    )
    [condition] = found.unstable
    name, sense, bound = condition.split()
    assert (name, sense) == ("care", ">=")
    assert 9.5 <= float(bound) <= (10 if method == "morris" else 9.52)
    assert found.effects["cost"]["care"].high >= 1  # it claims no bound


def test_each_tells_counts_from_quantities():
    def clinic(nurses=2, care=8, gap=5.0, days=2, name="north", spare=0):
        simpy.Resource(simpy.Environment(), nurses)
        return {"load": sum(care / gap / nurses for _ in range(days))}

    found = sensitivity(desim.adapt(clinic), "each +-10%", budget=60, seed=1)
    ranges = {k: [v["low"], v["high"]] for k, v in json.loads(found.to_json())["inputs"].items()}
    assert ranges == {"nurses": [1, 3], "care": [7.2, 8.8], "gap": [4.5, 5.5], "days": [1, 3]}
    notes = {each.code: each.text for each in found.diagnostics}
    assert "name, spare" in notes["not_varied"]
    assert "nurses, days" in notes["integer_range"]


@pytest.mark.parametrize("common", [True, False])
def test_sobol_indices_of_ishigamis_function_leave_out_the_noise(common):
    def model(streams, x):
        return ishigami(x) + streams["noise"].normal(0, 2)

    found = sensitivity(model, CIRCLE, "sobol", budget=4000, seed=1, common=common)
    first, total = found.first_order["value"]["x"], found.total["value"]["x"]
    assert first.mean == pytest.approx([0.3139, 0.4424, 0], abs=0.03)
    assert total.mean == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.03)
    assert abs(found.noise["value"].mean - 2) < 4 * found.noise["value"].se
    assert abs(found.sd["value"].mean - 13.845**0.5) < 4 * found.sd["value"].se


def test_sobol_indices_of_integers_and_choices():
    variables = MIXED | {"care": Real(6, 9)}
    found = sensitivity(desk, variables, "sobol", budget=1500, seed=1)
    variances = np.array([9 / 12, 4 * 15 / 12, 6, 0])
    for indices in (found.first_order, found.total):
        means = [indices["cost"][name].mean for name in variables]
        assert means == pytest.approx(variances / variances.sum(), abs=0.02)
    assert found.total["cost"]["idle"].high == 0
    assert found.first_order["pair"]["n"].mean == pytest.approx([0, 1], abs=1e-6)


def test_sobol_intervals_cover_where_no_polynomial_fits():
    def model(streams, x):
        return 4.0 * (x[0] + x[1] > 1) + x[2] + streams[repr(x)].normal()

    exact, covered = np.array([[16, 16, 1], [32, 32, 1]]) / 49, []
    for seed in range(12):
        found = sensitivity(model, {"x": Real(0, 1, size=3)}, "sobol", budget=600, seed=seed)
        both = found.first_order, found.total
        covered += [each["value"]["x"].covers(own) for each, own in zip(both, exact, strict=True)]
    assert np.mean(covered) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 36)


def test_indices_and_elementary_effects_agree_with_salib():
    from SALib.analyze import morris, sobol
    from SALib.sample import morris as trajectories
    from SALib.sample import sobol as blocks

    def function(x):
        return np.exp(x[0] * x[1]) + np.abs(x[2] - 0.3) * (1 + x[0])

    problem = {"num_vars": 3, "names": list("abc"), "bounds": [[0, 1]] * 3}
    variables = {"x": Real(0, 1, size=3)}
    points = blocks.sample(problem, 4096, calc_second_order=False, seed=1)
    theirs = sobol.analyze(problem, function(points.T), calc_second_order=False, seed=1)
    ours = sensitivity(lambda streams, x: function(x), variables, "sobol", seed=1)
    assert ours.first_order["value"]["x"].mean == pytest.approx(theirs["S1"], abs=0.01)
    assert ours.total["value"]["x"].mean == pytest.approx(theirs["ST"], abs=0.01)

    points = trajectories.sample(problem, 2000, seed=1)
    theirs = morris.analyze(problem, points, function(points.T), seed=1)
    ours = sensitivity(lambda streams, x: function(x), variables, "morris", seed=1)
    for name, measure in {"mu_star": ours.effects, "mu": ours.mu, "sigma": ours.sigma}.items():
        own = measure["value"]["x"]
        assert (np.abs(own.mean - theirs[name]) < 4.5 * own.se).all()


def test_screening_finds_five_among_thirty():
    def model(streams, x):
        signal = 3 * x[2] + 8 * (x[9] - 0.5) ** 2 - 2 * (x[13] > 0.5) + 5 * x[20] * x[29]
        return signal + 0.3 * streams[x.tobytes().hex()].normal()

    found = sensitivity(model, {"x": Real(0, 1, size=30)}, "morris", budget=1000, seed=1)
    assert set(found.important()) == {f"x[{i}]" for i in (2, 9, 13, 20, 29)}
    # The plain mean size of an effect of this noise would be 0.51.
    assert np.mean([found.effects["value"][name].mean for name in found.ranking()[5:]]) < 0.2
    assert found.calls <= 1000


@pytest.mark.parametrize("method", METHODS)
def test_tables_json_plots_and_ctrl_c(method):
    def stop(calls):
        if calls == 400:
            raise KeyboardInterrupt

    variables = MIXED | {"care": Real(6, 9)}
    found = sensitivity(desk, variables, method, budget=900, seed=1, progress=stop)
    assert (found.interrupted, found.calls) == (True, 400)
    assert "Interrupted" in str(found)
    assert "pair[1]" in str(found.table("pair"))
    effect = found.effects["cost"]["n"]
    assert json.loads(found.to_json())["effects"]["cost"]["n"]["high"] == effect.high
    rows = found.to_pandas().query("output == 'cost' and input == 'n'")
    assert effect.mean in rows["mean"].tolist()
    labels = [each.get_text() for each in found.plot("cost").get_yticklabels()]
    assert labels == found.ranking("cost")


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        (MIXED, {"budget": 10}, "at least 18 calls"),
        (MIXED, {"method": "sobol", "budget": 100}, "at least 312 calls"),
        (MIXED, {"method": "moris"}, 'Did you mean "morris"'),
        (MIXED, {"outputs": ["cots"]}, 'Did you mean "cost"'),
        (MIXED, {"base": {"care": 20}}, "outside its range"),
        ({"care": Real(0)}, {}, "finite range"),
        ({"rule": "±10%"}, {}, "needs a number"),
        ({"cure": "±10%"}, {}, 'Did you mean "care"'),
        ("each 10", {}, "Write a range as"),
    ],
)
def test_bad_input_is_refused_with_what_would_do(variables, options, message):
    with pytest.raises(desim.InputError, match=message):
        sensitivity(desk, variables, seed=1, **options)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from(METHODS), st.integers(200, 400), st.floats(-9, 9), st.integers(1, 6))
def test_it_keeps_to_its_budget_and_its_ranges(method, budget, low, most):
    seen = []

    def model(streams, x, n):
        seen.append((x, n))
        return x * n + streams["noise"].normal()

    variables = {"x": Real(low, low + 0.7), "n": Integer(0, most)}
    found = sensitivity(model, variables, method, budget=budget, seed=1)
    assert len(seen) == found.calls <= budget
    assert all(low <= x <= low + 0.7 and n in range(most + 1) for x, n in seen)
    assert all(each.low <= each.mean <= each.high for each in found.effects["value"].values())
