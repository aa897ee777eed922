"""Try a recommended step against the centre, on seeds that the centre has already been run on."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from desim.arrays import Array
from optimizers.auto.trust_region.model import LocalModel
from optimizers.auto.trust_region.step import REACH, Step

_SHORTER, _LONGEST = (0.5, 0.2), 32  # multiples of the recommended step
_DOUBT = 2.5  # standard errors by which a trial may fall short through luck alone
_ENOUGH, _AS_PROMISED = 0.1, 0.5  # shares of the expected gain
_AT_FULL_REACH = 0.9 * REACH
# The next radius is a little under the step that was taken, within these factors of the last.
_STEP_IN_RADII, _LEAST_GROWTH = 1.2, 0.35
_GROWTH_IF_CLEAR, _GROWTH_IF_UNCLEAR, _GROWTH_IF_DISAPPOINTING = 3.0, 1.3, 0.8
_GROWTH_IF_SHORTENED, _GROWTH_IF_REFUSED = 0.6, 0.4


class Attempt(NamedTuple):
    """A feasible point, the move to it in radii, and each response's change (inf if unstable)."""

    point: Array
    move: Array
    change: Array


class Verdict(NamedTuple):
    """The attempt to accept, if any; a factor for the radius; and whether noise played no part."""

    accepted: Attempt | None
    growth: float
    clear: bool


class Merit:
    """Weighs the objective against the constraints, at twice what their multipliers say."""

    def __init__(self, model: LocalModel, step: Step, excess: Array, noise: Array) -> None:
        strength = np.linalg.norm(model.gradient, axis=1)
        unpriced = (strength[0] or 1) / (strength[1:] + np.abs(excess) + 1e-150)
        self._excess, self._penalty = excess, 2 * np.maximum(step.prices, unpriced)
        at_stake = excess + model.change(step.move)[1:] > -2 * noise[1:]
        self.noise = float(np.linalg.norm(np.r_[1, self._penalty * at_stake] * noise))

    def gain(self, change: Array) -> float:
        if not np.isfinite(change).all():
            return -np.inf
        relief = self._excess.clip(min=0) - (self._excess + change[1:]).clip(min=0)
        return float(self._penalty @ relief - change[0])

    def breaks_more(self, change: Array) -> bool:
        return bool((self._excess + change[1:] > self._excess.clip(min=0)).any())


def try_step(
    attempt: Callable[[float], Attempt], model: LocalModel, merit: Merit, seeds: int
) -> Verdict:
    """Take the step, or a shorter or longer one, unless the runs speak against it.

    The model rests on many runs and the trial on few, so a trial that is merely inconclusive does
    not hold a step back.
    """
    error = merit.noise * np.sqrt(2 / seeds)
    for factor in (1.0, *_SHORTER):
        tried = attempt(factor)
        actual, expected = merit.gain(tried.change), merit.gain(model.change(tried.move))
        tolerance = _DOUBT * error * max(1.0, float(np.linalg.norm(tried.move)))
        if actual >= _ENOUGH * max(expected, 0) - tolerance:
            break
    else:
        return Verdict(None, _GROWTH_IF_REFUSED, clear=True)
    clear = min(actual, expected) > tolerance
    if factor < 1:
        return Verdict(tried, _GROWTH_IF_SHORTENED, clear)

    as_promised = actual >= _AS_PROMISED * expected - tolerance
    if np.abs(tried.move).max() > _AT_FULL_REACH:
        while clear and factor < _LONGEST:
            further = attempt(2 * factor)
            better = merit.gain(further.change) > merit.gain(tried.change) + error * factor
            if not better or merit.breaks_more(further.change):
                break
            tried, factor = further, 2 * factor
    most = _GROWTH_IF_CLEAR if clear else _GROWTH_IF_UNCLEAR
    most = most if as_promised else _GROWTH_IF_DISAPPOINTING
    growth = np.clip(np.abs(tried.move).max() / _STEP_IN_RADII, _LEAST_GROWTH, most)
    return Verdict(tried, float(growth), clear)
