"""The final selection among earlier centres that ends a local search."""

import numpy as np
import pytest
from support import least_share

from optimizers import Problem, Real, solve
from optimizers.auto.final_selection import challengers_among, final_selection


class Challenge:
    """A method that only lets 1 challenge 0."""

    def search(self, evaluator):
        evaluator.evaluate([[0.5]], range(4))  # so that it knows of the noise
        yield final_selection(evaluator, np.zeros(1), [np.ones(1)], evaluator.remaining)


def replaced(model, seeds=40, budget=28, **options):
    problem = Problem(model, {"x": Real(0, 1)}, minimize="value", **options)
    runs = (solve(problem, Challenge(), budget=budget, confirm=0, seed=s) for s in range(seeds))
    return np.mean([result.x["x"] for result in runs])


def noise(streams, x):
    return streams[f"at {x}"].normal()


def test_a_clearly_better_centre_wins():
    assert replaced(lambda streams, x: noise(streams, x) - 3 * x) >= least_share(0.95, 40)


def test_an_equal_one_seldom_does():
    assert 1 - replaced(noise) >= least_share(0.95, 40)


def test_one_outlier_does_not_decide():
    def model(streams, x):
        windfall = 1000 * (streams[f"luck {x}"].random() < 0.05)
        return 0.1 * noise(streams, x) + x * (60 - windfall)  # its mean is 10 worse at 1

    assert replaced(model) <= 0.05


def test_a_risky_point_does_not_win_by_a_few_good_runs():
    def model(streams, x):
        shortage = 10 * (streams[f"luck {x}"].random() < 0.2)
        return 0.1 * noise(streams, x) + x * (shortage - 1)  # its mean is 1 worse at 1

    assert replaced(model, budget=100) <= 0.05


@pytest.mark.parametrize(("excess", "share"), [((-5, 5), 0), ((5, -5), 1)])
def test_a_constraint_comes_before_the_objective(excess, share):
    def model(streams, x):
        better = -x if share == 0 else x
        return {"value": better, "other": excess[round(x)] + noise(streams, x)}

    assert replaced(model, seeds=5, subject_to=["other <= 0"]) == share


def test_challengers_are_the_best_that_lie_apart():
    earlier = [(np.array([x]), value) for x, value in [(0.1, 0), (3, 1), (3.5, 2), (6, 5), (9, 3)]]
    assert np.ravel(challengers_among(np.zeros(1), np.ones(1), earlier)).tolist() == [3, 9, 6]
