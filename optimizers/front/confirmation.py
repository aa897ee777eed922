"""Rerun a front's points and the start on fresh common streams, and drop any that fail."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice, pairwise
from typing import NamedTuple, Self

import numpy as np

from desim.arrays import Array
from desim.diagnostics import Diagnostic
from desim.errors import UnstableError
from desim.estimate import Estimate
from desim.execution.jobs import Job
from desim.execution.runner import Runner
from optimizers.confirmation import MIN_CONFIRMATION_RUNS, ConfirmationRuns, difference
from optimizers.confirmation.fallback import SearchSummary
from optimizers.confirmation.verdicts import verdicts
from optimizers.evaluator import CONFIRMATION
from optimizers.front.display import grouped_diagnostics
from optimizers.front.objectives import SeveralObjectives
from optimizers.front.point import ByObjective, Point
from optimizers.front.selection import ParetoSet
from optimizers.geometry.points import distinct
from optimizers.problem.expressions import objective_at

_ENOUGH_RUNS = 10  # to show an output's skew
_CLEAR_GAIN = 2.0  # half widths, by which a gain shows a conflict that the search missed


class ConfirmedFront(NamedTuple):
    points: list[Point]
    start: Point | None
    notes: list[str]
    diagnostics: list[Diagnostic]
    left_out: bool = False  # whether a constraint or a failure cut it down


class _Trial(ConfirmationRuns):
    """The confirmation runs of one point, and their paired comparisons with another's."""

    problem: SeveralObjectives

    @cached_property
    def point(self) -> Point:
        problem, run = self.problem, self.run
        values = [
            Estimate.exactly(goal.sign * exact(self.x[np.newaxis])[0], self.level)
            if (exact := problem.formula(goal))
            else run.estimate_statistic(objective_at(goal.expression, run.settings))
            for goal in problem.goals
        ]
        return Point(
            problem.layout.decode(self.x),
            _named(problem, values),
            constraints=self.verdicts,
            outputs=run,
            diagnostics=self.diagnostics() + self.event_size_diagnostics,
            failures=len(self.failures),
        )

    def changes_from(self, old: Self) -> tuple[list[Estimate], Array]:
        """Each objective's change; and the least and the most by which it got worse, as rows."""
        changes = [
            Estimate.exactly(goal.sign * np.diff(exact(np.array([old.x, self.x])))[0], self.level)
            if (exact := self.problem.formula(goal))
            else difference(self, old, goal.expression)
            for goal in self.problem.goals
        ]
        bounds = np.transpose([(each.low, each.high) for each in changes])
        return changes, np.sort(bounds * [goal.sign for goal in self.problem.goals], axis=0)

    def point_after(self, previous: Self) -> Point:
        changes, (least, most) = self.changes_from(previous)
        is_a_trade = bool((least > 0).any() and (most < 0).any())
        return replace(self.point, step=_named(self.problem, changes), distinct=is_a_trade)

    def dominates(self, other: Self) -> bool:
        """Whether it is clearly better in some objective, and clearly no worse in any."""
        pairs = zip(self.problem.goals, self.point.values, other.point.values, strict=True)
        seems_worse = any(goal.sign * (own.mean - its.mean) > 0 for goal, own, its in pairs)
        if self is other or seems_worse or not self.seems_feasible:
            return False
        _, (_, most) = self.changes_from(other)
        return bool((most <= 0).all() and (most < 0).any())

    def belongs_on(self, front: Sequence[Self]) -> bool:
        """Whether the start, or a challenger, has shown that it belongs on the front."""
        if len(front) != 1:
            return not front or any(map(self.dominates, front))
        _, (least, most) = self.changes_from(front[0])
        with np.errstate(invalid="ignore"):  # an interval may be unbounded
            return bool(((least + most) / 2 + _CLEAR_GAIN * (most - least) / 2 < 0).any())


def fresh_trials(
    problem: SeveralObjectives,
    runner: Runner,
    proposal: ParetoSet,
    calls: int,
    summary: SearchSummary,
    common: bool,
    level: float,
) -> list[_Trial]:
    """All in one batch, so that workers share it. A start that the user gave comes last."""
    start = [problem.space.start] * problem.has_start
    room = max(calls // MIN_CONFIRMATION_RUNS - len(proposal.points) - len(start), 0)
    others = [*proposal.points, *proposal.challengers[:room]]
    points = distinct([*(x for x in others if not np.array_equal([x], start)), *start])
    runs = calls // len(points)
    jobs = (
        Job(settings, CONFIRMATION + run + (0 if common else block * runs))
        for block, settings in enumerate(map(problem.settings_at, points))
        for run in range(runs)
    )
    outcomes = iter(list(runner.run(jobs)))
    return [
        _Trial(problem, x, list(islice(outcomes, runs)), runner.seed, level, level, summary)
        for x in points
    ]


def confirmed(proposal: ParetoSet, trials: list[_Trial]) -> ConfirmedFront:
    has_start = trials[0].problem.has_start
    found = {x.tobytes() for x in proposal.points}
    proposed = [each for each in trials if each.x.tobytes() in found]
    if not (usable := [each for each in proposed if each.is_usable]):
        raise UnstableError(f"No point had a result in most of its runs. {proposed[0].failures[0]}")
    feasible = [each for each in usable if not each.is_rejected]
    extra = [each for each in trials if each.x.tobytes() not in found and each.seems_feasible]
    contenders = feasible + [each for each in extra if each.belongs_on(feasible)]
    kept = [a for a in contenders if not any(b.dominates(a) for b in contenders)]
    kept = sorted(kept or usable[:1], key=lambda each: each.point.values[0].mean)
    points = [kept[0].point, *(b.point_after(a) for a, b in pairwise(kept))]
    start = trials[-1].point if has_start and trials[-1].is_usable else None

    dropped = {
        "had no result": len(proposed) - len(usable),
        "violated a constraint": len(usable) - len(feasible) if contenders else 0,
        "another dominated": max(len(contenders) - len(kept), 0),
    }
    notes = [
        f"Left out: {count} point{'s' * (count > 1)} that {why} on fresh runs."
        for why, count in dropped.items()
        if count
    ]
    if 2 * sum(not each.distinct for each in points) > len(points):
        notes.append("Most steps are unclear. Ask for fewer points, or raise the budget.")
    if (runs := len(trials[0].outcomes)) < _ENOUGH_RUNS:
        notes.append(f"With {runs} runs a point, intervals of a skewed output may be too narrow.")
    if has_start and start is None:
        notes.append("The model is unstable at the start.")
    diagnostics = grouped_diagnostics(points, start)
    if not contenders:
        violated = next(k for k, each in points[0].constraints.items() if each.status == "violated")
        text = f'No setting was confirmed to meet the constraints. This one violates "{violated}".'
        diagnostics.insert(0, Diagnostic("infeasible", text, severity="critical"))
    if len(proposed) == 1 < len(points):
        text = "Fresh runs showed a conflict that the search missed. Raise the budget."
        diagnostics.insert(0, Diagnostic("missed_conflict", text))
    return ConfirmedFront(points, start, notes, diagnostics, len(feasible) < len(proposed))


def unconfirmed(problem: SeveralObjectives, proposal: ParetoSet, level: float) -> ConfirmedFront:
    """Stand in for a confirmation that was not run: the search's figures, with no intervals."""
    points = []
    for x, signed in zip(proposal.points, proposal.values, strict=True):
        values = [
            Estimate.exactly(goal.sign * exact(x[np.newaxis])[0], level)
            if (exact := problem.formula(goal))
            else Estimate.unbounded(goal.sign * value, level)
            for goal, value in zip(problem.goals, signed, strict=True)
        ]
        found = verdicts(problem, problem.settings_at(x), None, level)
        points.append(Point(problem.layout.decode(x), _named(problem, values), constraints=found))
    points.sort(key=lambda each: each.values[0].mean)
    note = "The points were not confirmed, so they have no intervals."
    return ConfirmedFront(points, None, [note], [])


def _named(problem: SeveralObjectives, estimates: Sequence[Estimate]) -> ByObjective:
    return ByObjective.of([goal.text for goal in problem.goals], estimates)
