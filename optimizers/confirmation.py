"""Rerun the answer and the start on fresh streams, so that what is reported is free of luck.

A search picks the point that looked best, so its own figures for that point flatter it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from desim import checks
from desim.arrays import Array, Value
from desim.cycles import Statistic
from desim.errors import InputError, UnstableError
from desim.estimate import Estimate
from desim.execution.jobs import Job, stable
from desim.execution.runner import Runner
from desim.outputs import Settings
from desim.run import Run, paired_difference
from optimizers.evaluator import CONFIRMATION
from optimizers.expressions import Comparison, Expression
from optimizers.problem import Problem, one_number

_TIGHT = 1e-9


@dataclass(frozen=True)
class Verdict:
    """How a constraint stands at the answer.

    status: "met" or "violated" if the slack's whole interval says so, and otherwise "unclear".
    value: its left side. slack: the room left before it breaks, negative if it is broken.
    """

    status: str
    value: Estimate
    slack: Estimate

    def __repr__(self) -> str:
        return f"{self.status} ({self.value})"


@dataclass(frozen=True)
class Confirmation:
    value: Estimate
    start_value: Estimate
    improvement: Estimate
    constraints: Mapping[str, Verdict]
    outputs: Mapping[str, Estimate] = field(default_factory=dict)
    start_outputs: Mapping[str, Estimate] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()


def confirmation_calls(confirm: float | None, budget: int) -> int:
    """How many calls to hold back: `confirm` is a share below 1, or a count from 2 up."""
    if confirm is None:
        return 0 if budget < 10 else max(4, budget // 20 * 2)
    amount = checks.non_negative("confirm", confirm)
    calls = round(amount * budget) if amount < 1 else checks.whole("confirm", confirm, minimum=2)
    if calls > budget:
        raise InputError(f"confirm={confirm} asks for more calls than the budget of {budget}.")
    return calls - calls % 2


def confirm_answer(
    problem: Problem, runner: Runner, x: Array, calls: int, *, common: bool, level: float
) -> Confirmation:
    answer, start = problem.settings_at(x), problem.settings_at(problem.space.start)
    moved = not np.array_equal(x, problem.space.start)
    n = calls // 2 if moved else calls
    jobs = [Job(answer, CONFIRMATION + i) for i in range(n)]
    jobs += [Job(start, CONFIRMATION + i + (0 if common else n)) for i in range(calls - n)]
    outcomes = list(runner.run(jobs))
    try:
        run = Run(problem.model, answer, stable(outcomes[:n]), runner.seed, level)
    except UnstableError as error:
        raise UnstableError(f"The search found no stable setting. At its last: {error}") from None

    objective = objective_at(problem.objective, answer)
    value = run.estimate_statistic(objective)
    doubts = [f"At the answer: {doubt}" for doubt in run.warnings]
    before: Mapping[str, Estimate] = run
    start_value, improvement = value, Estimate.exactly(0, level)
    if any(isinstance(outcome, UnstableError) for outcome in outcomes[n:]):
        before, improvement = {}, Estimate.unbounded(np.inf, level)
        start_value = Estimate.unbounded(problem.sign * np.inf, level)
        doubts.append("The model is unstable at the start, so the improvement has no finite size.")
    elif moved:
        before = Run(problem.model, start, stable(outcomes[n:]), runner.seed, level)
        start_objective = objective_at(problem.objective, start)
        start_value = before.estimate_statistic(start_objective)
        pair = [(before, start_objective), (run, objective)][:: problem.sign]
        improvement = paired_difference(*pair[0], *pair[1])
        doubts += [f"At the start: {doubt}" for doubt in before.warnings]

    verdicts = _verdicts(problem, answer, run, level)
    doubts += [
        f'The answer breaks "{text}": no setting that meets it was found.'
        for text, verdict in verdicts.items()
        if verdict.status == "violated"
    ]
    return Confirmation(value, start_value, improvement, verdicts, run, before, tuple(doubts))


def unconfirmed(problem: Problem, x: Array, value: float, level: float) -> Confirmation:
    """Stand in for a confirmation that was not run: the search's figure, with no interval."""
    unknown = Estimate.unbounded(np.nan, level)
    verdicts = _verdicts(problem, problem.settings_at(x), None, level)
    return Confirmation(Estimate.unbounded(value, level), unknown, unknown, verdicts)


def objective_at(objective: Expression, settings: Settings) -> Statistic:
    return lambda outputs: one_number(objective, {**outputs, **settings})


def _verdicts(
    problem: Problem, settings: Settings, run: Run | None, level: float
) -> dict[str, Verdict]:
    verdicts = {}
    for constraint in problem.constraints:
        if constraint not in problem.output_constraints:
            value, slack = _sides(constraint, settings)
            slack = np.where(np.abs(slack) <= _TIGHT * np.abs(value), 0, slack).clip(min=0)
            value, slack = Estimate.exactly(value, level), Estimate.exactly(slack, level)
        elif run is None:
            value = slack = Estimate.unbounded([np.nan], level)
        else:
            both = run.estimate_statistic(
                lambda outputs, own=constraint: _sides(own, {**outputs, **settings})  # type: ignore[misc]
            )
            value, slack = both[0], both[1]
        for name, left, room in zip(
            problem.entry_names(constraint, len(slack.mean)), value, slack, strict=True
        ):
            status = "met" if room.low >= 0 else "violated" if room.high < 0 else "unclear"
            verdicts[name] = Verdict(status, left, room)
    return verdicts


def _sides(constraint: Comparison, values: Mapping[str, Any]) -> Value:
    """The left side and the slack, as two rows."""
    sides = np.broadcast_arrays(constraint.left(values), -constraint.excess(values))
    return np.reshape(sides, (2, -1))
