"""Rerun a front's points and the start on fresh common streams, and drop any that fail.

Under constraints on outputs, each point goes through the sequential decision that `solve` uses.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from desim.arrays import Array
from desim.diagnostics import Diagnostic
from desim.errors import UnstableError
from desim.estimate import Estimate
from optimizers.confirmation.budget import too_small_to_decide
from optimizers.confirmation.decision import Decision
from optimizers.confirmation.fallback import SearchSummary
from optimizers.confirmation.runs import MIN_CONFIRMATION_RUNS, ConfirmationRuns, difference
from optimizers.confirmation.testing import Tester
from optimizers.confirmation.verdicts import verdicts
from optimizers.evaluator import Evaluator
from optimizers.front.display import grouped_diagnostics, signed
from optimizers.front.objectives import SeveralObjectives
from optimizers.front.point import ByObjective, Point
from optimizers.front.selection import ParetoSet
from optimizers.geometry.points import distinct
from optimizers.problem.expressions import objective_at

_PAIRED_SHARE = 0.4  # of the calls, under constraints
_NOT_WORTH_WIDENING = 0.25  # times the runs that the points have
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
            trial=self,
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
        if (
            self is other
            or seems_worse
            or not (self.is_met if other.is_met else self.seems_feasible)
        ):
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


class FrontConfirmation:
    """Confirms the search's `proposal`, in one or more instalments."""

    def __init__(
        self, problem: SeveralObjectives, evaluator: Evaluator, proposal: ParetoSet, level: float
    ) -> None:
        self._problem, self._proposal = problem, proposal
        self._tester = Tester(problem, evaluator, level, 0, _Trial)
        self._decisions = [Decision(self._tester, x, len(problem.goals)) for x in proposal.points]
        self._extra: list[_Trial] = []  # any challengers, and then a start that the user gave
        self._before = list(proposal.points)

    @property
    def unconfirmed_points(self) -> int:
        missing = sum(each.answer is None for each in self._decisions)
        return missing and missing + self._problem.has_start

    def confirm(self, calls: int, *, thoroughly: bool) -> None:
        """thoroughly: give all points any calls that feasibility does not need."""
        tester, end = self._tester, self._tester.calls + calls
        self._before = [each.x for each in self._decisions]
        if self.unconfirmed_points:
            self._begin(calls)
        # The safest come first, so that what they do not need is left to the others.
        pending = [each for each in self._decisions if not (each.answer and each.answer.is_met)]
        for count, decision in zip(
            range(len(pending), 0, -1), self._safest_first(pending), strict=True
        ):
            decision.settle((end - tester.calls) // count)
        for decision in self._decisions if thoroughly else ():
            for trial in (each for x in decision.tried if (each := tester.trial(x))):
                tester.pursue(trial, (end - tester.calls) // 2, patience=0)
        for decision in (each for each in pending if not (each.answer and each.answer.is_met)):
            decision.settle(end - tester.calls)
        trials = [each for each in self._candidates() if not each.is_rejected]
        left, runs = end - tester.calls, sum(len(each.outcomes) for each in trials)
        if thoroughly and trials and left > _NOT_WORTH_WIDENING * runs:
            tester.widen(trials, left)

    def summary(self) -> ConfirmedFront:
        proposed = self._candidates()
        start = self._extra[-1] if self._problem.has_start else None
        start = start and (self._tester.trial(start.x) or start)
        extra = [each for each in self._extra if not self._tester.trial(each.x)]
        front = _confirmed(proposed, extra, start)
        return front._replace(notes=[*self._moves(), *front.notes])

    def _begin(self, calls: int) -> None:
        """Paired runs, all in one batch so that workers share it."""
        problem, proposal, tester = self._problem, self._proposal, self._tester
        start = [problem.space.start] * problem.has_start
        room = max(calls // MIN_CONFIRMATION_RUNS - len(proposal.points) - len(start), 0)
        others = [*proposal.points, *proposal.challengers[:room]]
        points = distinct([*(x for x in others if not np.array_equal([x], start)), *start])
        tester.pairs = calls // len(points)
        if problem.output_constraints:
            tester.pairs = max(int(_PAIRED_SHARE * tester.pairs), MIN_CONFIRMATION_RUNS)
        else:
            tester.paired(list(points), tester.pairs)
            for decision in self._decisions:
                decision.settle(tester.pairs)
        challengers = [x for x in proposal.challengers[:room] if not np.array_equal([x], start)]
        self._extra = tester.paired([*challengers, *start], tester.pairs)

    def _safest_first(self, decisions: list[Decision[_Trial]]) -> list[Decision[_Trial]]:
        if not decisions:
            return []
        summary, first = SearchSummary(self._tester.evaluator.samples()), len(self._problem.goals)
        risks = (summary.means / summary.half_widths.clip(min=1e-100))[:, first:]
        return sorted(
            decisions,
            key=lambda each: risks[(summary.points == each.x).all(axis=1)].max(initial=-1e300),
        )

    def _candidates(self) -> list[_Trial]:
        """Each answer, and any point that it took over from and that has since passed."""
        trials = [each.answer for each in self._decisions]
        tried = [self._tester.trial(x) for each in self._decisions for x in each.tried]
        return list(dict.fromkeys(filter(None, [*trials, *(t for t in tried if t and t.is_met)])))

    def _moves(self) -> list[str]:
        pairs = [
            (each, x)
            for each, x in zip(self._decisions, self._before, strict=True)
            if not np.array_equal(each.x, x)
        ]
        if not pairs:
            return []
        count = f"{len(pairs)} point{'s' * (len(pairs) > 1)}"
        text = f"Moved: {count} that lay too near a constraint for a verdict."
        changes = [
            new.changes_from(old)[0]
            for decision, x in pairs
            if (new := decision.answer)
            and (old := self._tester.trial(x))
            and new.is_usable
            and old.is_usable
        ]
        costs = []
        for goal, own in zip(self._problem.goals, zip(*changes, strict=True), strict=False):
            worst = max(own, key=lambda each, sign=goal.sign: sign * each.mean)  # type: ignore[misc]
            costs += [f"{signed(worst)} in {goal.text}"] * bool(goal.sign * worst.mean > 0)
        return [text, f"At most, that cost {' and '.join(costs)}." * bool(costs)]


def _confirmed(
    proposed: list[_Trial], extra: list[_Trial], start_trial: _Trial | None
) -> ConfirmedFront:
    if not (usable := [each for each in proposed if each.is_usable]):
        raise UnstableError(f"No point had a result in most of its runs. {proposed[0].failures[0]}")
    feasible = [each for each in usable if not each.is_rejected]
    extra = [each for each in extra if each.seems_feasible]
    contenders = feasible + [each for each in extra if each.belongs_on(feasible)]
    kept = [a for a in contenders if not any(b.dominates(a) for b in contenders)]
    kept = sorted(kept or usable[:1], key=lambda each: each.point.values[0].mean)
    points = [kept[0].point, *(b.point_after(a) for a, b in pairwise(kept))]
    start = start_trial.point if start_trial and start_trial.is_usable else None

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
    if (runs := min(len(each.outcomes) for each in kept)) < _ENOUGH_RUNS:
        notes.append(f"With {runs} runs a point, intervals of a skewed output may be too narrow.")
    if start_trial and start is None:
        notes.append("The model is unstable at the start.")
    diagnostics = too_small_to_decide(kept) + grouped_diagnostics(points, start)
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
    for x, estimates in zip(proposal.points, proposal.values, strict=True):
        values = [
            Estimate.exactly(goal.sign * exact(x[np.newaxis])[0], level)
            if (exact := problem.formula(goal))
            else Estimate.unbounded(goal.sign * value, level)
            for goal, value in zip(problem.goals, estimates, strict=True)
        ]
        found = verdicts(problem, problem.settings_at(x), None, level)
        points.append(Point(problem.layout.decode(x), _named(problem, values), constraints=found))
    points.sort(key=lambda each: each.values[0].mean)
    note = "The points were not confirmed, so they have no intervals."
    return ConfirmedFront(points, None, [note], [])


def _named(problem: SeveralObjectives, estimates: Sequence[Estimate]) -> ByObjective:
    return ByObjective.of([goal.text for goal in problem.goals], estimates)
