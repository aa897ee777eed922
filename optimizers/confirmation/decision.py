"""The sequential decision: test a point, add runs while they may settle it, and else move on."""

from collections.abc import Sequence
from typing import Generic

import numpy as np

from desim.arrays import Array
from optimizers.confirmation.aiming import aim
from optimizers.confirmation.fallback import SearchSummary
from optimizers.confirmation.neighbours import Screening
from optimizers.confirmation.runs import MIN_CONFIRMATION_RUNS, ConfirmationRuns
from optimizers.confirmation.spending import first_look_level
from optimizers.confirmation.testing import Tester, Trial

_PATIENCE = 0.3  # of the calls go to an unclear point, however unlikely it is to pass
_PAIRED_SHARE = 1 / 8  # of the calls, at most, for a later point's paired runs
_MIN_RETRY = 8  # calls, to leave a point that is only unclear
_FIRST_CLEARANCE = 0.01  # of each variable's scale
_WORTH_A_RETEST = 3  # times the runs of the last test


class SequentialDecision(Generic[Trial]):
    """The points tried for one answer, beginning at `x`. `tried` has them in order.

    is_blind: the paired streams had no part in choosing `x`.
    """

    def __init__(
        self, tester: Tester[Trial], x: Array, objectives: int = 1, *, is_blind: bool = True
    ) -> None:
        self._tester, self.x, self._objectives, self._is_blind = tester, x, objectives, is_blind
        self.tried: list[Array] = []
        self.undecided: list[Array] = []  # cheaper neighbours
        self.start: Trial | None = None  # no move goes past it, if it is likely to pass

    @property
    def answer(self) -> Trial | None:
        return self._tester.trial(self.x)

    def settle(self, calls: int) -> None:
        """Look for a setting that is shown to be feasible, at `x` or as near to it as may be."""
        tester, end = self._tester, self._tester.calls + calls
        is_plain = not tester.problem.output_constraints or 0 < calls < MIN_CONFIRMATION_RUNS
        if self.answer is None and is_plain:
            [trial] = tester.paired([self.x], calls)
            self.offer(tester.keep(trial))
            return
        can_move = tester.problem.space.directions.size
        while (left := end - tester.calls) > 0:
            if answer := self.answer:
                answer = tester.pursue(answer, left, _PATIENCE if can_move else 1)
                if answer.is_met:
                    return
            if not self._try_nearby(end - tester.calls):
                if not (answer and answer.is_open):
                    return
                tester.pursue(answer, end - tester.calls, patience=1)

    def improve(self, calls: int, others: Sequence[Array]) -> None:
        """Test any neighbour of a feasible answer, or of the `others`, that may beat it."""
        tester, end = self._tester, self._tester.calls + calls
        self.undecided = []
        while (answer := self.answer) and answer.is_met:
            earlier = self.tried if tester.problem.space.is_integer.all() else []
            screening = Screening(tester.problem, tester.evaluator, self.x, [*others, *earlier])
            for x in self.tried:
                if (trial := tester.trial(x)) and not trial.is_open:
                    screening.discard(x)
            pairs = self._pairs(left := end - tester.calls)
            found = screening.candidate((pairs, left - pairs), self._next_level)
            self.undecided = screening.undecided
            if found is None:
                return
            x, runs = found
            if trial := tester.trial(x):
                self.offer(tester.pursue(trial, end - tester.calls, _PATIENCE))
            else:
                self.offer(self._test(x, runs, pairs, end - tester.calls))

    def tighten(self, calls: int) -> None:
        """Trade the safety margin for a better objective, if `calls` allow a far smaller one."""
        answer, has_margin = self.answer, bool(self._tester.problem.output_constraints)
        if (
            has_margin
            and answer
            and answer.is_met
            and calls >= _WORTH_A_RETEST * len(answer.outcomes)
        ):
            self._try_nearby(calls, outward=True)

    def avoid_failures(self, calls: int) -> None:
        """Where some of the answer's runs had no result, test points ever further from those."""
        tester, end, clearance = self._tester, self._tester.calls + calls, _FIRST_CLEARANCE
        while (answer := self.answer) and answer.failures and answer.problem.output_constraints:
            summary, left = SearchSummary(tester.evaluator.samples()), end - tester.calls
            x = summary.clear_of_failures(tester.problem.space.scale, clearance)
            if x is None or left < 2 * _MIN_RETRY or clearance > 1:
                return
            if (
                not tester.trial(x)
                and not (trial := self._test(x, left // 3, self._pairs(left), left)).failures
            ):
                self.offer(trial)
            clearance *= 2

    def offer(self, trial: Trial) -> None:
        """Take this point for the answer, unless less has been shown for it."""
        if not self._has_tried(trial.x):
            self.tried.append(trial.x)
        if self.answer is None or _standing(trial) >= _standing(self.answer):
            self.x = trial.x

    @property
    def _next_level(self) -> float:
        return first_look_level(self._tester.level, len(self.tried) + 1)

    @property
    def _reuses_pairs(self) -> bool:
        return not self._tester.problem.output_constraints or (self._is_blind and not self.tried)

    def _has_tried(self, x: Array) -> bool:
        return any(np.array_equal(x, each) for each in self.tried)

    def _pairs(self, calls: int) -> int:
        most = calls if self._reuses_pairs else int(_PAIRED_SHARE * calls)
        return max(min(self._tester.pairs, most), MIN_CONFIRMATION_RUNS)

    def _try_nearby(self, calls: int, *, outward: bool = False) -> bool:
        """Aim from the answer, and test. Returns whether there was a new point to test."""
        tester, answer, pairs = self._tester, self.answer, self._pairs(calls)
        end, usable = tester.calls + calls, calls - pairs * (not self._reuses_pairs)
        if usable < (_MIN_RETRY if answer and not answer.is_rejected else MIN_CONFIRMATION_RUNS):
            return False
        evaluator = tester.evaluator
        allowances = None
        if answer:
            allowances = answer.bias_allowances(evaluator.excess_names)[self._objectives - 1 :]
        sizes, level = (min(pairs, usable), usable), self._next_level
        x, runs = aim(
            evaluator, self.x, self._objectives, sizes, level, allowances, outward=outward
        )
        start, left = self.start, end - tester.calls
        is_rival = start and not tester.trial(start.x) and tester.is_known_better(start.x, x)
        if start and is_rival and left >= MIN_CONFIRMATION_RUNS and start.would_pass(left):
            self._is_blind, x, runs, pairs = False, start.x, left, 0
        if trial := tester.trial(x):
            is_new = not self._has_tried(x)
            self.offer(trial)
            return is_new and np.array_equal(self.x, x)
        self.offer(self._test(x, runs, pairs, end - tester.calls))
        return True

    def _test(self, x: Array, runs: int, pairs: int, calls: int) -> Trial:
        is_blind = self._reuses_pairs
        runs, attempt = min(runs, calls - pairs * (not is_blind)), len(self.tried) + 1
        self.tried.append(x)  # first, so that an interrupted test has spent its error too
        return self._tester.test(x, runs, attempt, pairs, is_blind=is_blind)


def _standing(trial: ConfirmationRuns) -> tuple[float, ...]:
    """Of two that violate a constraint, the one that misses by less stands higher."""
    if not trial.is_usable:
        return (False,)
    missed = sum(trial.verdicts[name].slack.mean for name in trial.named("violated"))
    return True, trial.is_met, not trial.is_rejected, trial.seems_feasible, missed
