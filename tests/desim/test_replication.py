import json
import random
import subprocess
import sys

import numpy as np
import pytest
import simpy
from matplotlib import pyplot
from support import assert_near

import desim
import models


def normal(streams, centre=10.0, sd=2.0):
    draw = streams["x"].standard_normal()
    return {"y": centre + sd * draw, "pair": [draw, 2 * draw]}


def test_replications_are_the_sample():
    run = desim.replicate(normal, {"centre": 3}, n=50, seed=7)
    by_hand = [normal(desim.Streams(7, i), centre=3)["y"] for i in range(50)]
    assert run["y"] == desim.Estimate.from_sample(by_hand)
    assert run["pair"].se.shape == (2,)
    assert desim.replicate(lambda streams: 4, n=2)["value"].mean == 4


def test_a_drawn_seed_is_reported_and_reproduces_the_run():
    run = desim.replicate(normal, n=3)
    assert desim.replicate(normal, n=3, seed=run.seed)["y"] == run["y"]


def test_precision_is_reached_without_much_excess():
    run = desim.replicate(normal, precision={"y": 0.01}, seed=1)
    assert run["y"].half_width <= 0.01 * run["y"].mean
    assert run.n < 1.5 * (1.96 * 2 / 0.1) ** 2


def test_the_cap_on_precision_warns():
    with pytest.warns(desim.SimulationWarning, match='not reached.*"pair"'):
        assert desim.replicate(normal, precision=0.01, max_n=100, seed=1).n == 100


def test_compare_pairs_replications_and_measures_the_gain():
    scenarios = {"now": {}, "plan": {"centre": 11, "sd": 2.2}}
    difference = desim.compare(normal, scenarios, n=400, seed=1).difference("plan", "now")
    assert_near(difference["y"], 1)
    assert difference.variance_reduction["y"] == pytest.approx((2**2 + 2.2**2) / 0.2**2)
    independent = desim.compare(normal, scenarios, n=400, seed=1, common=False)
    assert independent.difference("plan", "now").variance_reduction["y"] == pytest.approx(
        1, abs=0.2
    )


def test_compare_with_cycles():
    network = models.seven_node_network()
    scenarios = {"even": {"rates": [5] * 7}, "faster": {"rates": [5.1] * 7}}
    difference = desim.compare(network, scenarios, n=40, seed=1).difference("faster", "even")
    even, faster = (network.exact(**each) for each in scenarios.values())
    for name in ("in_system", "wait"):
        assert_near(difference[name], faster[name] - even[name])


def test_sweep_covers_the_grid():
    swept = desim.sweep(normal, {"centre": [1, 2, 3], "sd": [0, 1]}, n=5, seed=1)
    frame = swept.to_pandas().query("sd == 0 and output == 'y'")
    assert (len(swept), frame["mean"].tolist()) == (6, [1, 2, 3])


class TestGlobalGenerators:
    @staticmethod
    def old_model(shift=0):
        return shift + random.random() + np.random.rand()  # noqa: NPY002

    def test_the_adapter_repeats_runs_and_restores_the_generators(self, recwarn):
        before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
        both = desim.compare(
            desim.seed_globals(self.old_model), {"a": {}, "b": {"shift": 1}}, seed=1
        )
        assert (random.getstate(), np.random.get_state()[1].tolist()) == before  # noqa: NPY002
        assert both.difference("b", "a")["value"].half_width < 1e-12 < both["a"]["value"].se
        assert not both.warnings

    @pytest.mark.parametrize(
        "model",
        [
            lambda streams: random.random() + streams["a"].random(),
            lambda streams: np.random.default_rng().random(),
        ],
    )
    def test_unseeded_draws_are_noticed(self, model):
        with pytest.warns(desim.SimulationWarning, match="different results for equal streams"):
            desim.replicate(model, n=3, seed=1)
        with pytest.warns(desim.SimulationWarning, match="different results for equal streams"):
            desim.compare(model, {"a": {}}, n=3, seed=1)


class TestBadModels:
    def test_an_exception_keeps_its_traceback_and_says_how_to_reproduce_it(self):
        def fragile(streams, size):
            return 1 / (streams.replication - size)

        with pytest.raises(desim.ModelError, match=r"seed=5, replication=2\), size=2") as caught:
            desim.replicate(fragile, {"size": 2}, seed=5)
        assert isinstance(caught.value.__cause__, ZeroDivisionError)

    @pytest.mark.parametrize(
        ("model", "message"),
        [
            (lambda streams: None, "returned None"),
            (lambda streams: np.nan, "finite number"),
            (lambda streams: {"y": "3"}, '"y" must be a finite number'),
            (lambda streams: {f"y{streams.replication}": 1}, "changed its output names"),
            (lambda streams: [1] * (streams.replication + 1), "changes its length"),
        ],
    )
    def test_bad_returns(self, model, message):
        with pytest.raises(desim.ModelError, match=message):
            desim.replicate(model, seed=1)

    def test_a_model_cannot_change_its_settings_for_later_calls(self):
        assert desim.replicate(lambda streams, x: x.pop(), {"x": [1, 2]}, n=2)["value"].mean == 2


class TestPresentation:
    @pytest.fixture(autouse=True)
    def close_figures(self):
        yield
        pyplot.close("all")

    def test_names_stay_text(self):
        run = desim.replicate(lambda streams: {"<b>[bold]\x1b": 1}, n=2, seed=1)
        assert "<b>[bold]\\x1b" in str(run)
        assert "&lt;b&gt;[bold]" in run._repr_html_()

    def test_json_is_strict(self, tmp_path):
        desim.replicate(normal, n=1, seed=1).to_json(tmp_path / "run.json")
        stored = json.loads((tmp_path / "run.json").read_text(), parse_constant=pytest.fail)
        assert (stored["format"], stored["outputs"]["y"]["high"]) == (1, None)

    def test_plots_show_the_numbers(self):
        run = desim.replicate(models.seven_node_network(), n=5, seed=1)
        assert run.plot("in_system", exact=12.36).lines[0].get_ydata()[-1] == pytest.approx(
            run["in_system"].mean
        )
        states = run.cycles.distribution("in_system")
        assert states.plot(exact=states.mean).patches[3].get_height() == states.mean[3]
        swept = desim.sweep(normal, {"centre": [1, 2]}, settings={"sd": 0}, n=2, seed=1)
        assert list(swept.plot("y").lines[0].get_ydata()) == [1, 2]
        with pytest.raises(desim.InputError, match="index="):
            swept.plot("pair")

        rec = desim.Recorder(simpy.Environment(), trace=True)
        rec.level("n", 3)
        rec.env.run(until=2)
        rec.regenerate()
        assert [list(line.get_xdata()) for line in rec.plot("n").lines] == [[0, 2], [2]]


def test_importing_loads_nothing_heavy():
    code = "import sys, desim, models, optimizers; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert not loaded & {"numba", "matplotlib", "scipy", "pandas", "rich", "desim.app"}
