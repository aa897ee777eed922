"""The ratio test of actual to predicted reduction, on common seeds and with a noise tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from desim.arrays import Array
from optimizers.auto.trust_region.model import QuadraticModel
from optimizers.auto.trust_region.subproblem import ModelStep

_BACKTRACKING = 0.5, 0.2  # multiples of the model's step
_NOISE_TOLERANCE = 2.5  # standard errors by which a trial may fall short by chance
_ACCEPT_RATIO, _EXPAND_RATIO = 0.1, 0.5  # of actual to predicted reduction
# The next radius is a little under the step that was taken, within these factors of the last.
_STEP_IN_RADII, _MIN_GROWTH = 1.2, 0.35
_GROWTH_IF_CLEAR, _GROWTH_IF_UNCLEAR, _GROWTH_IF_POOR = 3.0, 1.3, 0.8
_GROWTH_IF_BACKTRACKED, _GROWTH_IF_REJECTED = 0.6, 0.4


class TrialPoint(NamedTuple):
    """A feasible point, the move to it in radii, and each response's change (inf if unstable)."""

    point: Array
    move: Array
    change: Array


class StepOutcome(NamedTuple):
    """The point to accept, if any; a factor for the radius; and whether noise played no part."""

    accepted: TrialPoint | None
    growth: float
    clear: bool


class MeritFunction:
    """The exact L1 penalty function, with penalties of twice the multipliers."""

    def __init__(self, model: QuadraticModel, step: ModelStep, excess: Array, noise: Array) -> None:
        strength = np.linalg.norm(model.gradient, axis=1)
        fallback = (strength[0] or 1) / (strength[1:] + np.abs(excess) + 1e-150)
        self._excess, self._penalty = excess, 2 * np.maximum(step.duals, fallback)
        at_stake = excess + model.change(step.move)[1:] > -2 * noise[1:]
        self.noise = float(np.linalg.norm(np.r_[1, self._penalty * at_stake] * noise))

    def reduction(self, change: Array) -> float:
        if not np.isfinite(change).all():
            return -np.inf
        relief = self._excess.clip(min=0) - (self._excess + change[1:]).clip(min=0)
        return float(self._penalty @ relief - change[0])


def try_step(
    attempt: Callable[[float], TrialPoint], model: QuadraticModel, merit: MeritFunction, seeds: int
) -> StepOutcome:
    """Take the step, or a shorter one, unless the runs speak against it.

    The model rests on many runs and the trial on few, so a trial that is merely inconclusive does
    not hold a step back.
    """
    error = merit.noise * np.sqrt(2 / seeds)
    for factor in (1.0, *_BACKTRACKING):
        tried = attempt(factor)
        actual, expected = merit.reduction(tried.change), merit.reduction(model.change(tried.move))
        tolerance = _NOISE_TOLERANCE * error * max(1.0, float(np.linalg.norm(tried.move)))
        if actual >= _ACCEPT_RATIO * max(expected, 0) - tolerance:
            break
    else:
        return StepOutcome(None, _GROWTH_IF_REJECTED, clear=True)
    clear = min(actual, expected) > tolerance
    if factor < 1:
        return StepOutcome(tried, _GROWTH_IF_BACKTRACKED, clear)

    very_successful = actual >= _EXPAND_RATIO * expected - tolerance
    most = _GROWTH_IF_CLEAR if clear else _GROWTH_IF_UNCLEAR
    most = most if very_successful else _GROWTH_IF_POOR
    growth = np.clip(np.abs(tried.move).max() / _STEP_IN_RADII, _MIN_GROWTH, most)
    return StepOutcome(tried, float(growth), clear)
