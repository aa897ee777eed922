"""Choose a point and a sample size together, so that a test of feasibility is likely to pass.

Pilot runs, on the search's streams, measure each constraint's mean and noise. If the power of the
test would be too low, the point moves inward, and a Kalman filter carries the means along.
"""

from dataclasses import replace

import numpy as np

from desim.arrays import Array
from optimizers.auto.integer.kalman import KalmanEstimate
from optimizers.confirmation.fallback import SearchSummary
from optimizers.confirmation.moves import Mover
from optimizers.confirmation.power import PowerAnalysis
from optimizers.evaluator import Evaluator, Move, all_finite

_PILOT_SHARE, _STAGES, _MIN_STAGE = 0.33, 3, 4
_RISK, _RISK_AFTER_A_FAILURE = 0.05, 0.015  # that the test fails
_TOLERATED = 2.5  # times that risk, below which a move is not worth its cost
_SLIGHT_RISK = 0.002  # with no more than this, a smaller test will do
_SAME_NOISE = 1.5  # sds of one run: after a longer move, earlier runs say little of the noise


def aim(
    evaluator: Evaluator,
    x: Array,
    objectives: int,
    sizes: tuple[int, int],
    level: float,
    allowances: Array | None = None,
    *,
    outward: bool = False,
) -> tuple[Array, int]:
    """A point near `x`, and how many runs its test at `level` should have.

    sizes: the fewest runs for the test, and the most calls for the pilot and the test together.
    allowances: further margins, given if `x` has been tested already and so needs no pilot.
    outward: also give up margin that is not needed, for a better objective.
    """
    fewest, calls = sizes
    if allowances is None and evaluator.local_model and (runs := evaluator.local_model.runs_for(x)):
        return x, max(min(calls, runs), fewest)
    end, total = evaluator.calls + calls, min(int(_PILOT_SHARE * calls), calls - fewest)
    stages = int(np.clip(total // _MIN_STAGE, 1, _STAGES))
    size = total // stages if total >= _MIN_STAGE else 0
    pilot, mover = _Pilot(evaluator, x, objectives), Mover(evaluator, objectives)
    is_tested, margins = allowances is not None, 0 if allowances is None else allowances
    risk = _RISK_AFTER_A_FAILURE if is_tested and not outward else _RISK
    for future in (size * stage for stage in reversed(range(stages))):
        if (power := pilot.sample(0 if is_tested else size)) is None:
            is_tested = False
            continue
        estimate, left = pilot.estimate, end - evaluator.calls
        mean, variance = estimate.mean[objectives:] + margins, estimate.variance[objectives:]
        noise = estimate.noise[objectives:]
        final = variance * noise / (noise + future * variance + 1e-300)
        targets = power.target(mean, final, left - future, level, risk)
        # While pilot runs are still to come, only a clear shortfall is worth a move.
        doubt = np.sqrt((variance - final).clip(min=0)) * (not is_tested)
        may_stay = power.passes(mean - doubt, final, left - future, level, _TOLERATED * risk)
        wanted = (
            not may_stay if (mean > targets).any() else outward and (mean + doubt <= targets).all()
        )
        if wanted and (
            move := mover.move(pilot.x, estimate.mean, targets - margins, left - future)
        ):
            pilot.follow(move)
            is_tested, outward = False, True
            continue
        if enough := power.sample_size(mean, variance, (fewest, left), level, _SLIGHT_RISK):
            return pilot.x, enough
        if is_tested:
            break
    return pilot.x, end - evaluator.calls


class _Pilot:
    """The responses at a point `x` that may move: an `estimate` of their means, and recent runs."""

    estimate: KalmanEstimate

    def __init__(self, evaluator: Evaluator, x: Array, objectives: int) -> None:
        self._evaluator, self.x, self._objectives = evaluator, x, objectives
        self._runs: Array | None = None

    def sample(self, count: int) -> PowerAnalysis | None:
        """Add so many runs. With too few results it gives None, and leaves an unstable point."""
        evaluator = self._evaluator
        new = evaluator.evaluate([self.x], evaluator.fresh(count)).responses[0]
        summary = SearchSummary(evaluator.samples())
        if self._runs is not None and np.isfinite(new).all():
            self.estimate, self._runs = self.estimate.updated(new), np.vstack([self._runs, new])
        else:
            runs, self._runs = evaluator.observed(self.x).responses, None
            if 0 < len(runs) >= 2 * (stable := all_finite(runs)).sum():
                self.x = self.x if (safe := summary.fallback(self.x)) is None else safe
                return None
            if len(runs) < 2:
                return None
            self.estimate, self._runs = KalmanEstimate.of(runs[stable]), runs[stable]
        power = summary.power_analysis(self._runs, self._objectives)
        least = np.r_[np.zeros(self._objectives), power.least_noise]
        variance = np.maximum(self.estimate.variance, least / len(self._runs))
        noise = np.maximum(self.estimate.noise, least)
        self.estimate = replace(self.estimate, variance=variance, noise=noise)
        return power

    def follow(self, move: Move) -> None:
        is_far = (move.change**2 > _SAME_NOISE**2 * self.estimate.noise)[self._objectives :].any()
        self.x, self.estimate = move.x, self.estimate.predicted(move.change, move.variance)
        if is_far and self._runs is not None:
            self._runs = self._runs[:0]
