"""Screening of an answer's discrete neighbours, for one that is cheaper and may be feasible.

Those that are left run on common random numbers, in rounds of doubling size. One is ruled out once
it is shown to be no cheaper, or infeasible. Screening claims nothing: a test comes after it.
"""

from collections.abc import Sequence

import numpy as np

from desim.arrays import Array
from desim.estimate import Estimate
from desim.estimate.intervals import robust_estimate
from optimizers.auto.neighbourhood import neighbours
from optimizers.confirmation.fallback import SearchSummary
from optimizers.evaluator import Evaluator, all_finite
from optimizers.geometry.points import distinct
from optimizers.problem import Problem

_LEVEL, _FIRST_RUNS = 0.99, 4
_SCREENING_SHARE = 0.4  # of the calls, after which a fair chance of passing is enough for a test
_SMALL_RISK, _FAIR_RISK = 0.05, 0.5


class Screening:
    """Of the neighbours of `x`, and of some `others`."""

    def __init__(
        self, problem: Problem, evaluator: Evaluator, x: Array, others: Sequence[Array]
    ) -> None:
        self._evaluator, self._x, self._seeds = evaluator, x, list[int]()
        self._summary = SearchSummary(evaluator.samples())
        self._problem = problem
        near = neighbours(problem.space, x, evaluator.rng, np.ones(len(x)))
        if evaluator.local_model:
            near = near[evaluator.local_model.may_beat(x, near)]
        self._open = list(distinct([x, *near, *others])[1:])
        self._rule_out()

    @property
    def undecided(self) -> list[Array]:
        """Those that are cheaper, and not shown to be infeasible. The cheapest is first."""
        cheaper = [each for each in self._open if self._saving(each).low > 0]
        return sorted(cheaper, key=lambda each: -self._saving(each).mean)

    def discard(self, point: Array) -> None:
        self._open = [each for each in self._open if not np.array_equal(each, point)]

    def candidate(self, sizes: tuple[int, int], level: float) -> tuple[Array, int] | None:
        """A point that is worth a test, and its sample size. The arguments are those of `aim`."""
        evaluator, (fewest, calls) = self._evaluator, sizes
        end = evaluator.calls + calls
        while self._open and (left := end - evaluator.calls) > 0:
            runs = max(len(self._seeds), _FIRST_RUNS if evaluator.noisy else 1)
            is_late = left - runs * len(self._open) < (1 - _SCREENING_SHARE) * calls
            for point in self.undecided if left >= fewest else ():
                risk = _FAIR_RISK if is_late else _SMALL_RISK
                if size := self._sample_size(point, (fewest, left), level, risk):
                    return point, left if is_late else size
            is_paired = any(self._known_saving(each) is None for each in self._open)
            points = self._open + [self._x] * is_paired
            if not (runs := min(runs, left // len(points))):
                break
            seeds = evaluator.fresh(runs)
            evaluator.evaluate(points, seeds)
            self._seeds += seeds
            self._summary = SearchSummary(evaluator.samples())
            self._rule_out()
        return None

    def _rule_out(self) -> None:
        self._open = [
            each for each in self._open if self._saving(each).high > 0 and self._may_pass(each)
        ]

    def _may_pass(self, point: Array) -> bool:
        batch = self._evaluator.observed(point)
        if not np.isfinite(batch.responses).all():
            return False
        if len(batch.excess) >= _FIRST_RUNS and batch.excess.size:
            return bool(np.all(robust_estimate(batch.excess, _LEVEL).low <= 0))
        return not (batch.excess[:, ~self._summary.is_random[1:]] > 0).any()

    def _known_saving(self, point: Array) -> float | None:
        here, there = (self._summary.objective_at(self._problem, x) for x in (self._x, point))
        return None if here is None or there is None else here - there

    def _saving(self, point: Array) -> Estimate:
        if (known := self._known_saving(point)) is not None:
            return Estimate.exactly(known)
        if len(self._seeds) < _FIRST_RUNS:
            return Estimate.unbounded(0.0, _LEVEL)
        runs = self._evaluator.evaluate([self._x, point], self._seeds).objective
        if not np.isfinite(runs).all():
            return Estimate.exactly(0.0)
        return robust_estimate(runs[0] - runs[1], _LEVEL)

    def _sample_size(
        self, point: Array, sizes: tuple[int, int], level: float, risk: float
    ) -> int | None:
        runs = self._evaluator.observed(point).responses
        if not self._evaluator.constrained:
            return sizes[0]
        if len(runs := runs[all_finite(runs)]) < (_FIRST_RUNS if self._evaluator.noisy else 2):
            return None
        power = self._summary.power_analysis(runs, objectives=1)
        noise = np.maximum(runs[:, 1:].var(axis=0, ddof=1), power.least_noise)
        return power.sample_size(runs[:, 1:].mean(axis=0), noise / len(runs), sizes, level, risk)
