"""Choose a point and a sample size together, so that a test of feasibility is likely to pass.

Pilot runs, on the search's streams, measure each constraint's mean and noise. If the power of the
test would be too low, the point moves inward, and a Kalman filter carries the means along.
"""

import numpy as np

from desim.arrays import Array
from optimizers.auto.integer.kalman import KalmanEstimate
from optimizers.confirmation.fallback import SearchSummary
from optimizers.confirmation.moves import Mover
from optimizers.evaluator import Evaluator, all_finite

_PILOT_SHARE, _STAGES, _MIN_STAGE = 0.33, 3, 4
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
    end, pilot = evaluator.calls + calls, min(int(_PILOT_SHARE * calls), calls - fewest)
    stages = int(np.clip(pilot // _MIN_STAGE, 1, _STAGES))
    size, mover = pilot // stages * (pilot >= _MIN_STAGE), Mover(evaluator, objectives)
    estimate, runs, is_tested = None, np.zeros(0), allowances is not None
    margins = 0 if allowances is None else allowances
    for future in range(size * (stages - 1), -1, -size) if size else [0]:
        if size and not is_tested:
            new = evaluator.evaluate([x], evaluator.fresh(size)).responses[0]
            if estimate and np.isfinite(new).all():
                estimate, runs = estimate.updated(new), np.vstack([runs, new])
            else:
                estimate = None
        summary = SearchSummary(evaluator.samples())
        if estimate is None:
            runs = evaluator.observed(x).responses
            if 2 * all_finite(runs).sum() <= len(runs) > 0:
                safe = summary.fallback(x)
                x, is_tested = x if safe is None else safe, False
                continue
            if len(runs := runs[all_finite(runs)]) < 2:
                break
            estimate = KalmanEstimate.of(runs)

        power = summary.power_analysis(runs, objectives)
        mean, variance, noise = (
            each[objectives:] for each in (estimate.mean, estimate.variance, estimate.noise)
        )
        mean, left = mean + margins, end - evaluator.calls
        enough = power.sample_size(mean, variance, (fewest, left), level, _SLIGHT_RISK)
        if enough and not outward:
            return x, enough
        final = variance * noise / (noise + future * variance + 1e-300)
        targets = power.target(mean, final, left - future, level)
        # While pilot runs are still to come, only a clear shortfall is worth a move.
        doubt = np.sqrt((variance - final).clip(min=0)) * (not is_tested)
        move = None
        if outward or (mean - doubt > targets).any():
            move = mover.move(x, estimate.mean, targets - margins, left - future - fewest)
        if move:
            is_far = (move.change**2 > _SAME_NOISE**2 * estimate.noise)[objectives:].any()
            estimate, runs = (
                estimate.predicted(move.change, move.variance),
                runs[: 0 if is_far else None],
            )
            x, outward = move.x, True
        elif is_tested:
            break
        is_tested = False
    return x, end - evaluator.calls
