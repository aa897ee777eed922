"""Results keep their names, and any name can be optimized."""

from collections import namedtuple
from dataclasses import make_dataclass

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import desim
import models
from optimizers import Integer, Problem, select_best, solve
from optimizers.problem.expressions import Expression, Objective

ROW = {"delay": 1.5, "served": 3}


def means(returned):
    run = desim.replicate(lambda streams: returned, n=2, seed=1)
    return {name: run.samples[name][0].tolist() for name in run}


@pytest.mark.parametrize(
    "returned",
    [
        pd.Series(ROW),
        pd.Series(ROW, dtype=object),
        pd.DataFrame([ROW], index=["rep 1"]),
        namedtuple("Row", ROW)(**ROW),
        make_dataclass("Row", ROW, slots=True)(**ROW),
    ],
    ids=type,
)
def test_names_are_kept(returned):
    assert means(returned) == ROW


def test_what_has_no_names_is_still_one_array():
    assert means(pd.Series([1, 2])) == means((1, 2)) == {"value": [1, 2]}
    assert means(pd.DataFrame([ROW, ROW])) == {"value": [[1.5, 3], [1.5, 3]]}


def test_labels_in_two_levels_are_joined_and_twins_are_refused():
    summary = pd.DataFrame({"wait": [1, 3]}).agg(["mean", "max"]).unstack()
    assert means(summary) == {"wait_mean": 2, "wait_max": 3}
    with pytest.raises(desim.ModelError, match='two outputs called "a"'):
        means(pd.Series([1, 2], ["a", "a"]))
    with pytest.raises(desim.ModelError, match='"scenario" must be a finite number'):
        means(pd.DataFrame([ROW | {"scenario": "base"}]))


@given(st.text(min_size=1, max_size=12).filter(str.strip))
def test_any_name_works_alone_and_in_quotes(name):
    assert Objective(name)({name: 4.0}) == 4
    assert Expression(f"2 * {name!r}")({name: 4.0}) == 8


@pytest.mark.parametrize("name", ["01_mean wait (min)", "wait (min)", "n-wait", "90", "lambda"])
def test_an_odd_name_is_optimized(name):
    def model(streams, n):
        return {name: (n - 3) ** 2 + 0.01 * streams["x"].random(), "it's late": 1 / n}

    variables = {"n": Integer(1, 5)}
    assert solve(Problem(model, variables, minimize=name), budget=50, seed=1).x == {"n": 3}
    limits = ["""0 <= "it's late" <= 0.26"""]
    problem = Problem(model, variables, minimize=f"n + '{name}'", subject_to=limits)
    assert solve(problem, budget=80, seed=1).x == {"n": 4}
    assert select_best(model, {n: {"n": n} for n in (2, 3)}, minimize=name, budget=8).best == 3


def test_an_odd_name_among_cycles():
    def model(streams, n):
        return desim.Cycles.from_totals({"a b": (n - 3) ** 2 + streams["x"].random(40)}, [1] * 40)

    assert (
        solve(Problem(model, {"n": Integer(1, 5)}, minimize="a b"), budget=50, seed=1).x["n"] == 3
    )


def test_an_expression_that_can_be_computed_keeps_its_meaning():
    assert Objective("a-b")({"a": 5, "b": 3, "a-b": 9}) == 2


def test_a_quoted_variable_is_still_a_hard_linear_constraint():
    variables = {"day staff": Integer(0, 9)}
    problem = Problem(
        lambda streams, **x: 0, variables, minimize="value", subject_to=["2*'day staff' <= 7"]
    )
    assert problem.space.polytope.rows.tolist() == [[2]]


def test_a_slip_is_told_as_both_and_as_early_as_can_be():
    with pytest.raises(desim.InputError, match='not a valid expression.*Did you mean "mean wait"'):
        Objective("mean wiat")({"mean wait": 1})
    with pytest.raises(desim.InputError, match="in quotes"):
        Expression("2 * wait-time")({"wait-time": 1})
    with pytest.raises(desim.InputError, match="a\\*\\*b"):
        Problem(models.Quadratic(), {"x": Integer(1, 5)}, minimize="value ^ 2")


def test_a_list_of_records_is_refused_briefly():
    records = [{"customer": i, "wait": 0.5} for i in range(1000)]
    with pytest.raises(desim.ModelError, match="must be a finite number") as refusal:
        desim.replicate(lambda streams: records, n=2, seed=1)
    assert len(str(refusal.value)) < 600
