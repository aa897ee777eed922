"""A piecewise-linear model of the responses, from one-sided slopes in each variable.

Up and down are kept apart, since one server fewer costs more than one more gains. Steps combine in
one of two ways. At separate stations, their effects on a total wait are additive. In two shifts
that cover one hour, only the net change matters, which is a single-index model.
"""

from dataclasses import dataclass, replace

import numpy as np

from desim.arrays import Array

UP, DOWN = 0, 1
SIGNS = np.array([[1.0], [-1.0]])
EXTRAPOLATION_ERROR = 0.5  # of an effect that was not measured where it is used, as a share of it
_MIN_RATE = 0.05  # at which a constraint may fall, where it rises at nearly 2


@dataclass(frozen=True)
class OneSidedSlopes:
    """slopes, errors: for one unit, as [direction, variable, response]. The objective comes first.

    radius: how many units they hold for, as [direction, variable].
    """

    slopes: Array
    errors: Array
    radius: Array

    def additive_change(self, move: Array) -> Array:
        """Each response's change if the steps' effects add up."""
        return _total(move, self.slopes)

    def net_change(self, move: Array) -> Array:
        """Each response's change if steps up and down cancel each other first."""
        net = self.single_index(np.ones(self.slopes.shape[-1] - 1)).additive_change(move)[1:]
        return self.single_index(-net).additive_change(move)

    def single_index(self, excess: Array) -> "OneSidedSlopes":
        """Additive slopes that mimic the single-index model, from each `excess` toward zero.

        A constraint then depends on one weighted sum of the variables. It rises with that sum
        at one rate, and falls at another.
        """
        slopes, known = self.slopes[..., 1:], (self.radius > 0)[..., np.newaxis]
        both = (slopes[UP] - slopes[DOWN]) / 2 * known.all(axis=0)
        whole = (both**2).sum(axis=0)
        along = (slopes.max(axis=0) * np.abs(both)).sum(axis=0)
        rising = np.divide(along, whole, out=np.ones_like(whole), where=whole > 0)
        rising = rising.clip(_MIN_RATE, 2 - _MIN_RATE)
        falling = 2 - rising
        # A variable at the end of its range was perturbed one way only, so at one of the two rates.
        one_way = SIGNS[..., np.newaxis] * slopes / np.where(slopes > 0, rising, falling)
        weights = np.where(known.all(axis=0), both, (one_way * known).sum(axis=0))
        rates = SIGNS[..., np.newaxis] * weights * np.where(excess < 0, rising, falling)
        return replace(self, slopes=np.concatenate([self.slopes[..., :1], rates], axis=-1))

    def gross(self, move: Array) -> Array:
        """Each response's changes from the separate steps, added without their signs."""
        return _total(move, np.abs(self.slopes))

    def variance(self, move: Array) -> Array:
        """Of each response's change, from the noise in measuring the effects."""
        return _total(move * np.abs(move), self.errors**2)

    @property
    def step_effects(self) -> Array:
        """The size of each variable's effect at its full radius, as [variable, response]."""
        return np.asarray(np.abs(self.slopes * self.radius[..., np.newaxis]).max(axis=0))

    def after(self, move: Array) -> "OneSidedSlopes":
        """The slopes from the end of `move`. The way back is known, and ahead is extrapolated."""
        slopes, errors, radius = self.slopes.copy(), self.errors.copy(), self.radius.copy()
        for ahead, units in enumerate(_units(move)):
            moved, back = units > 0, 1 - ahead
            slopes[back, moved], errors[back, moved] = -slopes[ahead, moved], errors[ahead, moved]
            radius[back, moved] = units[moved]
            spent = moved & (units >= radius[ahead])
            errors[ahead, spent] += EXTRAPOLATION_ERROR * np.abs(slopes[ahead, spent])
            radius[ahead, moved] = (radius[ahead] - units)[moved].clip(min=1)
        return OneSidedSlopes(slopes, errors, radius)

    def without_gains(self) -> "OneSidedSlopes":
        """For a move that only restores feasibility."""
        slopes = self.slopes.copy()
        slopes[..., 0] = slopes[..., 0].clip(min=0)
        return replace(self, slopes=slopes)

    def shortened(self, move: Array) -> "OneSidedSlopes":
        """After `move` went too far: allow only half of its longer steps."""
        units = _units(move)
        return replace(self, radius=np.where(units > 1, units // 2, self.radius))


def _total(move: Array, per_unit: Array) -> Array:
    return np.asarray((_units(move)[..., np.newaxis] * per_unit).sum(axis=(0, 1)))


def _units(move: Array) -> Array:
    """How far each variable goes up, and how far down."""
    return np.asarray((SIGNS * move).clip(min=0))
