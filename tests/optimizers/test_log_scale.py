import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from desim import InputError
from optimizers import Problem, Real, solve

WIDE = Real(1e-6, 1e3, log=True)


def model(streams, rate):
    return np.sum(np.log10(np.divide(rate, 2e-5)) ** 2) + 0.01 * streams["a"].normal()


@pytest.mark.parametrize("method", ["auto", "nelder-mead"])
def test_an_optimum_near_the_bottom_of_nine_decades_is_found(method):
    problem = Problem(model, {"rate": WIDE}, start={"rate": 1}, minimize="value")
    assert solve(problem, method, budget=100, seed=1).x["rate"] == pytest.approx(2e-5, rel=0.1)


def test_the_start_is_by_default_the_geometric_middle():
    problem = Problem(model, {"rate": Real(0.01, 100, log=True)}, minimize="value")
    assert problem.start == {"rate": 1}


def test_constraints_are_on_the_value_itself():
    variables = {"rate": Real(1e-6, 1e3, size=2, log=True)}
    problem = Problem(model, variables, minimize="value", subject_to=["sum(rate) >= 0.02"])
    found = solve(problem, budget=100, seed=1).x["rate"]
    assert 0.02 <= found.sum() < 0.03


def test_a_models_own_limits_are_too():
    class Limited:
        def __call__(self, streams, rate):
            return model(streams, rate)

        def limits(self):
            return {"rate": (0.5, None)}

    box = Problem(Limited(), {"rate": WIDE}, minimize="value").space.box
    assert np.ravel(box).tolist() == pytest.approx([math.log(0.5), math.log(1e3)])


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.integers(1, 99_999), st.integers(-6, -2))
def test_a_typed_start_reaches_the_model_unchanged(digits, power):
    typed = float(f"{digits}e{power}")
    problem = Problem(model, {"rate": WIDE}, start={"rate": typed}, minimize="value")
    assert problem.start == {"rate": typed}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Real(0, 1, log=True), "low above 0"),
        (lambda: Real(log=True), "low above 0"),
        (lambda: Real(1, 2, log="yes"), "True or False"),
        (
            lambda: Problem(model, {"rate": WIDE}, start={"rate": 0}, minimize="value"),
            "is 0, outside its range of 1e-06 to 1000",
        ),
        (
            lambda: Problem(model, {"rate": WIDE}, minimize="value", subject_to=["rate == 1"]),
            "has log=True",
        ),
    ],
)
def test_what_has_no_logarithm_is_refused(build, message):
    with pytest.raises(InputError, match=message):
        build()
