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
from optimizers.confirmation.decision import SequentialDecision
from optimizers.confirmation.runs import MIN_CONFIRMATION_RUNS, ConfirmationRuns, difference
from optimizers.confirmation.testing import Tester
from optimizers.confirmation.verdicts import verdicts
from optimizers.front.display import grouped_diagnostics
from optimizers.front.neighbours import missing_points
from optimizers.front.objectives import SeveralObjectives
from optimizers.front.point import ByObjective, Point
from optimizers.front.selection import ParetoSet, best_subset
from optimizers.geometry.points import distinct
from optimizers.problem.expressions import objective_at

_PAIRED_SHARE = 0.4  # of the calls, under constraints
_CALLS_FOR_A_VERDICT, _FEWEST_POINTS = 70, 5
_MOST_POINTS = 20  # up to which `decide` fills the gaps that a small budget left
_RUNS_FOR_A_NEIGHBOUR = 200  # in its first look, at most
_NOT_WORTH_WIDENING = 0.25  # times the runs that the points have
_ENOUGH_RUNS = 10  # to show an output's skew
_CLEAR_GAIN = 2.0  # half widths, by which a gain shows a conflict that the search missed


class ConfirmedFront(NamedTuple):
    points: list[Point]
    start: Point | None
    notes: list[str]
    diagnostics: list[Diagnostic]
    left_out: bool = False  # whether a constraint or a failure cut it down


class FrontTrial(ConfirmationRuns):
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
    """Confirms the search's `proposal`, in one or more instalments.

    may_thin: whether to leave points out, so that the others get enough runs for a verdict.
    """

    def __init__(
        self,
        problem: SeveralObjectives,
        tester: Tester[FrontTrial],
        proposal: ParetoSet,
        may_thin: bool,
    ) -> None:
        self._problem, self._proposal, self._may_thin = problem, proposal, may_thin
        self._tester = tester
        # Those that matter most to the front's shape come first.
        count = len(proposal.points)
        order = dict.fromkeys(
            [
                *best_subset(np.nan_to_num(proposal.values[:, : len(problem.goals)]), count - 1),
                *range(count),
            ]
        )
        self._before = [proposal.points[row] for row in order]
        self._decisions = [
            SequentialDecision(self._tester, x, len(problem.goals)) for x in self._before
        ]
        self._neighbours: list[Array] = []
        self._unsettled = 0  # neighbours that no calls were left to test
        self._extra: list[FrontTrial] = []  # any challengers, and then a start that the user gave

    @property
    def has_begun(self) -> bool:
        return any(each.answer for each in self._decisions)

    def confirm(self, calls: int) -> None:
        """Calls that feasibility does not need go to all points alike."""
        tester, end = self._tester, self._tester.calls + calls
        self._before, self._unsettled = [each.x for each in self._decisions], 0
        may_grow = self.has_begun and self._may_thin
        if not self.has_begun:
            self._begin(calls)
        least, pending = (
            min(_CALLS_FOR_A_VERDICT, calls // _FEWEST_POINTS) * self._may_thin,
            self._pending,
        )
        for count, decision in zip(range(len(pending), 0, -1), pending, strict=True):
            left = end - tester.calls
            if decision.answer or 2 * left >= least:
                decision.settle(min(max(left // count, least), left))
        for decision in (each for each in self._pending if each.answer):
            decision.settle(end - tester.calls)
        while self._problem.output_constraints or (may_grow and len(self._tried) < _MOST_POINTS):
            if not self._add_neighbours(end - tester.calls):
                break
        for x in self._tried:
            if trial := tester.trial(x):
                tester.pursue(trial, (end - tester.calls) // 2, patience=0.25)
        trials = [each for each in self._candidates() if not each.is_rejected]
        left, runs = end - tester.calls, sum(len(each.outcomes) for each in trials)
        if trials and left > max(_NOT_WORTH_WIDENING * runs, len(trials)):
            tester.widen(trials, left)

    def summary(self) -> ConfirmedFront:
        start = self._extra[-1] if self._problem.has_start and self._extra else None
        start = start and (self._tester.trial(start.x) or start)
        extra = [each for each in self._extra if not self._tester.trial(each.x)]
        untested = sum(each.answer is None for each in self._decisions)
        front = _confirmed(self._candidates(), extra, start, untested)
        others = {x.tobytes() for x in self._tried} - {each.x.tobytes() for each in self._decisions}
        trials = [
            trial for x in self._tried if x.tobytes() in others and (trial := self._tester.trial(x))
        ]
        notes = [*self._moves(), *front.notes]
        if count := self._unsettled + len({each for each in trials if each.is_open}):
            notes.append(f"Undecided, and left out: {_points(count)} nearby; `decide` can go on.")
        return front._replace(notes=notes)

    @property
    def _pending(self) -> list[SequentialDecision[FrontTrial]]:
        """Those that are untested come last."""
        pending = [each for each in self._decisions if not (each.answer and each.answer.is_met)]
        return sorted(pending, key=lambda each: each.answer is None)

    @property
    def _tried(self) -> list[Array]:
        return [*(x for each in self._decisions for x in each.tried), *self._neighbours]

    def _add_neighbours(self, calls: int) -> bool:
        """Test any that may be missing from the front. Returns whether one of them passed."""
        tester, signs = self._tester, [goal.sign for goal in self._problem.goals]
        met = [each for each in self._candidates() if each.is_met]
        if not met or not self._problem.space.is_integer.any():
            return False
        end, pairs = tester.calls + calls, tester.pairs
        front = [(each.x, np.multiply(signs, [v.mean for v in each.point.values])) for each in met]
        new, self._unsettled = missing_points(
            self._problem, tester.evaluator, front, self._tried, calls // 3
        )
        passed = False
        for count, x in zip(range(len(new), 0, -1), new, strict=True):
            share = (end - tester.calls) // (count + 1)
            if share < 2 * pairs:
                self._unsettled += count
                break
            self._neighbours.append(x)
            runs = min(share - pairs, _RUNS_FOR_A_NEIGHBOUR)
            trial = tester.test(x, runs, 1, pairs, is_blind=False)
            passed |= tester.pursue(trial, share - pairs - runs, patience=0.25).is_met
        return passed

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

    def _candidates(self) -> list[FrontTrial]:
        """Each answer, and any other point that has passed."""
        trials = [each.answer for each in self._decisions]
        tried = map(self._tester.trial, self._tried)
        return list(dict.fromkeys(filter(None, [*trials, *(t for t in tried if t and t.is_met)])))

    def _moves(self) -> list[str]:
        """How many points have moved, and the most that any lost in each objective."""
        pairs = zip(self._decisions, self._before, strict=True)
        moves = [(each.answer, x) for each, x in pairs if each.answer and (each.x != x).any()]
        if not moves:
            return []
        costs = []
        for goal in self._problem.goals:
            if exact := self._problem.formula(goal):
                losses = [float(np.diff(exact(np.array([x, new.x])))[0]) for new, x in moves]
            else:
                olds = [(new, old) for new, x in moves if (old := self._tester.trial(x))]
                losses = [
                    goal.sign * float(difference(*each, goal.expression).mean) for each in olds
                ]
            if (worst := max((each for each in losses if each > 0), default=0)) > 0:
                costs.append(f"{worst:.3g} in {goal.text}")
        cost = f", at a cost of up to {' and '.join(costs)}" * bool(costs)
        return [f"Moved: {_points(len(moves))}, to the safety margin that a verdict needs{cost}."]


def _points(count: int) -> str:
    return f"{count} point{'s' * (count > 1)}"


def _confirmed(
    proposed: list[FrontTrial],
    extra: list[FrontTrial],
    start_trial: FrontTrial | None,
    untested: int,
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
        f"Left out: {_points(count)} that {why} on fresh runs."
        for why, count in dropped.items()
        if count
    ]
    if 2 * sum(not each.distinct for each in points) > len(points):
        notes.append("Most steps are unclear. Ask for fewer points, or raise the budget.")
    if (runs := min(len(each.outcomes) for each in kept)) < _ENOUGH_RUNS:
        notes.append(f"With {runs} runs a point, intervals of a skewed output may be too narrow.")
    if start_trial and start is None:
        notes.append("The model is unstable at the start.")
    diagnostics = too_small_to_decide(kept, untested) + grouped_diagnostics(points, start)
    if not contenders:
        violated = next(k for k, each in points[0].constraints.items() if each.status == "violated")
        text = f'No setting was confirmed to meet the constraints. This one violates "{violated}".'
        diagnostics.insert(0, Diagnostic("infeasible", text, severity="critical"))
    if len(proposed) == 1 < len(points):
        text = "Fresh runs showed a conflict that the search missed. Raise the budget."
        diagnostics.insert(0, Diagnostic("missed_conflict", text))
    left_out = len(feasible) < len(proposed) + untested
    return ConfirmedFront(points, start, notes, diagnostics, left_out)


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
