"""What a search optimizes, its fallback from an infeasible answer, and its failed calls."""

import json
import pickle

import numpy as np
import pytest
import scipy.optimize
from fixed_answers import FixedAnswer, cheapest, delay
from support import assert_near

import desim
import models
from desim.execution.jobs import Job, run_job
from desim.execution.journal.encoding import decode, encode
from optimizers import Integer, Problem, Real, minimize, select_best, solve


def five_queues(horizon=300):
    arrivals = desim.Exponential(rate=1)
    stations = [
        models.Station(str(i), desim.Exponential(rate=2), arrivals=arrivals) for i in range(5)
    ]
    return models.QueueNetwork(stations, horizon=horizon)


class TestWhatIsEstimated:
    def test_a_constraint_on_the_longest_wait_is_one_on_each(self):
        def answer(constraint):
            variables, start = {"rates": Real(0, 4, size=5)}, {"rates": [2] * 5}
            options = {"start": start, "minimize": "sum(rates)", "subject_to": [constraint]}
            problem = Problem(five_queues(), variables, **options)
            return solve(problem, budget=400, seed=1, confirm=0).x["rates"].sum()

        best = 5 * scipy.optimize.brentq(lambda rate: 1 / (rate * (rate - 1)) - 2, 1.01, 5)
        assert answer("max(wait) <= 2") == answer("wait <= 2") < 1.05 * best

    @pytest.mark.parametrize("method", ["ocba", "equal", "kn"])
    def test_selection_goes_by_the_means(self, method):
        candidates = {"even": {"rates": [1.5] * 5}, "lopsided": {"rates": [1.44] + [3] * 4}}
        options = {"method": method, "indifference": 0.2, "budget": 600, "seed": 1}
        selection = select_best(five_queues(), candidates, minimize="max(wait)", **options)
        assert selection.best == "even"
        assert_near(selection.values["lopsided"], 1 / (1.44 * 0.44))

    @pytest.mark.parametrize("objective", ["wait[0]", "max(wait)", "in_queue / in_system"])
    def test_the_search_sees_what_pooling_its_runs_gives(self, objective):
        seen = []

        class Spy:
            def search(self, evaluator):
                seen.append(evaluator.means([evaluator.space.start], range(12))[0])
                yield evaluator.space.start

        network, settings = five_queues(20), {"rates": [2.0] * 5}
        problem = Problem(
            network, {"rates": Real(0, 4, size=5)}, start=settings, minimize=objective
        )
        solve(problem, Spy(), budget=12, confirm=0, seed=1)
        runs = [network(desim.Streams(1, 10**12 + i), **settings) for i in range(12)]
        assert seen[0] == pytest.approx(problem.objective(desim.Cycles.pool(runs).means()))

    def test_for_plain_numbers_it_is_still_the_mean_of_the_expression(self):
        def pair(streams, x):
            return {"both": streams["a"].random(2)}

        problem = Problem(pair, {"x": Integer(0, 1)}, minimize="max(both)")
        assert_near(solve(problem, budget=2000, confirm=0.5, seed=1).value, 2 / 3)
        selection = select_best(pair, {"a": {"x": 0}, "b": {"x": 1}}, minimize="max(both)", seed=1)
        assert_near(selection.values["a"], 2 / 3)


class TestFallback:
    def test_to_the_best_feasible_point(self):
        result = solve(
            cheapest(Integer(1, 9), 9), FixedAnswer(9, 7, 5, 3), budget=60, confirm=40, seed=1
        )
        assert (result.x, result.history[-1].x) == ({"x": 5}, {"x": 5})
        assert result.constraints["delay <= 1"].status == "met"
        assert (result.improvement.mean, result.warnings) == (4, [])
        assert "raises x by 2" in result.message

    def test_only_part_of_the_way_where_variables_are_real(self):
        result = solve(
            cheapest(Real(1, 9), 9), FixedAnswer(9, 8, 3.7), budget=100, confirm=80, seed=1
        )
        assert 4 <= result.x["x"] < 4.6

    def test_to_the_start_if_no_calls_are_left_to_find_another(self):
        result = solve(cheapest(Integer(1, 9), 9), FixedAnswer(2, 3), budget=14, confirm=4, seed=1)
        assert (result.x, result.improvement.mean) == ({"x": 9}, 0)

    def test_from_a_start_that_is_itself_the_rejected_answer(self):
        result = solve(cheapest(Integer(1, 9), 3), FixedAnswer(6, 3), budget=50, confirm=40, seed=1)
        assert (result.x, result.start_value.mean) == ({"x": 5}, 3)

    @pytest.mark.parametrize(("noise", "runs"), [(0, 2), (0.05, 12)])
    def test_without_confirmation_too(self, noise, runs):
        problem, method = cheapest(Integer(1, 9), 9, noise=noise), FixedAnswer(9, 5, 3, runs=runs)
        assert solve(problem, method, confirm=0, seed=1).x == {"x": 5}

    def test_no_setting_is_said_only_where_none_was_seen(self):
        result = solve(cheapest(Integer(1, 3), 3), budget=100, seed=1)
        assert "no setting that meets it was found" in result.warnings[-1]
        constraints = ["delay <= 1", "delay >= 2"]
        problem = Problem(delay, {"x": Integer(1, 9)}, minimize="x", subject_to=constraints)
        assert "all the constraints together" in solve(problem, budget=200, seed=1).warnings[-1]

    def test_a_constraint_is_not_confused_with_one_whose_text_it_begins(self):
        def level(streams, x):
            return {"level": x, "rare": 0.0}

        def warnings(*constraints):
            problem = Problem(level, {"x": Integer(1, 9)}, minimize="x", subject_to=constraints)
            return solve(problem, FixedAnswer(9, 1), budget=200, seed=1).warnings

        found = warnings("level >= 6", "level >= 60")
        [advice] = [each for each in found if 'violates "level >= 6"' in each]
        assert "all the constraints together" in advice
        [unknown_size] = [
            each for each in warnings("rare <= 1", "rare <= 10") if "in every run" in each
        ]
        assert '"rare <= 10"' in unknown_size


class TestFailedCalls:
    @pytest.mark.parametrize("far_out", [np.inf, np.nan, -np.inf])
    def test_a_search_steps_away_from_what_is_not_finite(self, far_out):
        def cost(x, streams):
            return far_out if abs(x).max() > 1 else np.linalg.norm(x)

        result = minimize(cost, [0.1, 0.1], bounds=[(-5, 5)] * 2, budget=300, seed=1)
        assert np.linalg.norm(result.x) < 1e-3
        assert "calls gave no finite result" in result.warnings[0]

    def test_or_an_expression_that_is_not(self):
        problem = Problem(
            lambda s, x: x + 0.01 * s["a"].random(),
            {"x": Real(-3, 3)},
            start={"x": 2},
            minimize="sqrt(value) + 1 / (0.1 + value)",
        )
        assert solve(problem, budget=200, seed=1).value.mean < 2

    @pytest.mark.parametrize("value", [np.nan, np.r_[np.zeros(99), np.nan]])
    def test_a_nan_at_the_start_is_an_error_in_a_journal_too(self, value, tmp_path):
        for _ in range(2):
            with pytest.raises(desim.ModelError, match="finite"):
                minimize(lambda x, streams: value, [0.0], seed=1, journal=tmp_path / "runs.db")

    @pytest.mark.parametrize("value", [np.nan, np.inf])
    def test_whether_it_was_nan_survives_a_worker_and_an_older_journal(self, value):
        outcome = run_job(lambda streams: value, 1, Job({}, 0), ()).outcome
        older = json.dumps({"unstable": str(outcome), "not_finite": True}).encode()
        copies = pickle.loads(pickle.dumps(outcome)), decode(encode(outcome)), decode(older)
        assert [each.is_nan for each in copies] == [np.isnan(value)] * 3

    def test_a_few_unstable_confirming_runs_lose_nothing(self):
        def model(streams, rate):
            if streams["a"].random() < 0.1 and streams.replication >= 2 * 10**12:
                raise desim.UnstableError("the queue overflowed")
            return {
                "value": (rate - 2) ** 2 + streams["b"].normal(0, 0.1),
                "load": 0.5 + streams["c"].normal(0, 0.01),
            }

        problem = Problem(model, {"rate": Real(1, 5)}, minimize="value", subject_to=["load <= 1"])
        result = solve(problem, budget=600, seed=1)
        assert result.x["rate"] == pytest.approx(2, abs=0.05)
        assert_near(result.improvement, 1, slack=0.01)
        assert "of 30 runs had no result" in result.warnings[0]
        assert result.constraints["load <= 1"].status == "unclear"

    def test_a_candidate_with_no_finite_result_is_dropped(self):
        def model(streams, x):
            return x + streams["a"].random() if x else np.inf

        selection = select_best(
            model, {str(x): {"x": x} for x in range(3)}, minimize="value", budget=60, seed=1
        )
        assert (selection.best, "0 gave no finite result" in selection.warnings[0]) == ("1", True)


class TestShadowedOutputs:
    def model(self, streams, staff, wait=5.0):
        return {"wait": 40 / staff + 0.1 * streams["a"].normal(), "staff": staff}

    def test_a_setting_that_hides_an_output_is_warned_of(self):
        options = {"settings": {"wait": 5.0}, "minimize": "staff", "subject_to": ["wait <= 5"]}
        problem = Problem(self.model, {"staff": Integer(1, 20)}, **options)
        [warning] = solve(problem, budget=200, seed=1).warnings
        assert warning.startswith('"wait" is both a setting and an output')
        candidates = {str(n): {"staff": n, "wait": 5.0} for n in (2, 9)}
        selection = select_best(self.model, candidates, minimize="wait + staff", budget=40, seed=1)
        assert warning in selection.warnings
