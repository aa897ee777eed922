"""Feasibility checks: each constraint is judged by the confidence interval of its slack."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from desim.arrays import Value
from desim.estimate import Estimate
from desim.outputs import Settings
from desim.outputs.empty import with_empty_averages
from desim.run import Run
from optimizers.problem import Problem
from optimizers.problem.expressions import Constraint, statistic_at

_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Verdict:
    """Whether a constraint holds at the answer.

    Attributes:
        status: "met" or "violated" if the slack's whole confidence interval says so, and otherwise
            "unclear". If a diagnostic suggests bias, "met" needs more slack, or is never given.
        value, slack: Estimates of the left side, and of the slack, which is negative if violated.
        more_runs: If it is unclear for lack of replications, about how many more would decide it,
            in one test. `Result.decide` needs more, since it allows for repeated looks.

    Example:
        >>> from optimizers import minimize
        >>> result = minimize(lambda x, s: x[0], [2], constraints="x >= 1", method="rps", budget=20)
        >>> result.constraints["x >= 1"].status
        'met'
    """

    status: str
    value: Estimate
    slack: Estimate
    more_runs: int | None = None

    def __repr__(self) -> str:
        advice = f"; about {self.more_runs:,} more runs would decide" if self.more_runs else ""
        return f"{self.status} ({self.value}{advice})"


def verdicts(
    problem: Problem, settings: Settings, run: Run | None, level: float, partial: bool = False
) -> dict[str, Verdict]:
    """A verdict for each entry of each constraint. If `partial`, `run` omits failed runs."""
    found = {}
    for constraint in problem.constraints:
        bias_bound = 0.0
        if constraint not in problem.output_constraints:
            value, slack = _sides(constraint, settings)
            slack = np.where(np.abs(slack) <= _TOLERANCE * np.abs(value), 0, slack).clip(min=0)
            value, slack = Estimate.exactly(value, level), Estimate.exactly(slack, level)
        elif run is None:
            value = slack = Estimate.unbounded([np.nan], level)
        else:
            value, slack, bias_bound = _estimates(constraint, run, partial)
        names = problem.entry_names(constraint, len(slack.mean))
        for name, left, entry_slack in zip(names, value, slack, strict=True):
            found[name] = _verdict(left, entry_slack, run.n if run else 0, bias_bound)
    return found


def status(constraint: Constraint, run: Run, *, partial: bool) -> str:
    """The worst among the entries of a constraint that was not part of the problem."""
    value, slack, bias_bound = _estimates(constraint, run, partial)
    found = {_verdict(*sides, run.n, bias_bound).status for sides in zip(value, slack, strict=True)}
    return next((each for each in ("violated", "unclear") if each in found), "met")


def _estimates(constraint: Constraint, run: Run, partial: bool) -> tuple[Estimate, Estimate, float]:
    """The left side, the slack and the bound on relative bias."""
    # An average that enough runs observed is estimated from those, with nothing filled in.
    unseen = [name for name in constraint.excess.names if run.is_hardly_observed(name)]

    def sides(values: Mapping[str, Any]) -> Value:
        outputs = {name: values[name] for name in values if name not in run.settings}
        return _sides(constraint, with_empty_averages(outputs, unseen) | run.settings)

    statistic = statistic_at(sides, constraint.excess.expectations, run.settings)
    value, slack = run.estimate_statistic(statistic)
    return value, slack, math.inf if partial else run.bias_bound(constraint.excess.names)


def _verdict(value: Estimate, slack: Estimate, runs: int, bias_bound: float) -> Verdict:
    """`bias_bound` is the relative bias that the value may have, beyond its interval."""
    if slack.high < 0:
        return Verdict("violated", value, slack)
    if bias_bound == math.inf or 0 <= slack.low < bias_bound * abs(value.mean):
        return Verdict("unclear", value, slack)
    if slack.low >= 0:
        return Verdict("met", value, slack)
    half_width = slack.mean - slack.low if slack.mean > 0 else slack.high - slack.mean
    if not (slack.mean and math.isfinite(half_width)):
        return Verdict("unclear", value, slack)
    # An interval narrows as 1/√n, but the bound for an event never observed narrows as 1/n.
    never_varied = min(slack.mean - slack.low, slack.high - slack.mean) < _TOLERANCE * half_width
    more = runs * ((half_width / abs(slack.mean)) ** (1 if never_varied else 2) - 1)
    return Verdict("unclear", value, slack, max(int(float(f"{min(1.1 * more, 1e15):.2g}")), 1))


def _sides(constraint: Constraint, values: Mapping[str, Any]) -> Value:
    """The left side and the slack, as two rows."""
    left, slack = constraint.left(values), -constraint.excess(values)
    sides = np.empty((2, *np.shape(slack)))
    sides[0], sides[1] = left, slack
    return sides.reshape(2, -1)
