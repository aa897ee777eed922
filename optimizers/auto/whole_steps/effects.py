"""What a step up or down in each variable does to the objective and to each limit.

Up and down are kept apart, since one server fewer costs more than one more gains. Steps taken
together can combine in two ways. At separate stations, their effects on a total wait add up. In two
shifts that cover one hour, a step up in one cancels a step down in the other.
"""

from dataclasses import dataclass, replace

import numpy as np

from desim.arrays import Array

UP, DOWN = 0, 1
SIGNS = np.array([[1.0], [-1.0]])
GUESS_ERROR = 0.5  # of an effect that was not measured where it is used, as a share of it
_LEAST_RATE = 0.05  # at which a limit may fall, where it rises at nearly 2
_SURPRISE = 3.0  # standard errors


@dataclass(frozen=True)
class Effects:
    """slopes, errors: for one unit, as [direction, variable, response]. The objective comes first.

    reach: how many units they hold for, as [direction, variable].
    """

    slopes: Array
    errors: Array
    reach: Array

    def added(self, move: Array) -> Array:
        """Each response's change if the steps' effects add up."""
        return _total(move, self.slopes)

    def cancelled(self, move: Array) -> Array:
        """Each response's change if steps up and down cancel each other first."""
        net = self.cancelling(np.ones(self.slopes.shape[-1] - 1)).added(move)[1:]
        return self.cancelling(-net).added(move)

    def cancelling(self, excess: Array) -> "Effects":
        """Effects that add up as if steps cancelled, on the way from each `excess` to its limit.

        A limit then depends on one weighted sum of the variables. It rises with that sum at one
        rate, and falls at another.
        """
        slopes, known = self.slopes[..., 1:], (self.reach > 0)[..., np.newaxis]
        both = (slopes[UP] - slopes[DOWN]) / 2 * known.all(axis=0)
        whole = (both**2).sum(axis=0)
        along = (slopes.max(axis=0) * np.abs(both)).sum(axis=0)
        rising = np.divide(along, whole, out=np.ones_like(whole), where=whole > 0)
        rising = rising.clip(_LEAST_RATE, 2 - _LEAST_RATE)
        falling = 2 - rising
        # A variable at the end of its range was probed one way only, so at one of the two rates.
        one_way = SIGNS[..., np.newaxis] * slopes / np.where(slopes > 0, rising, falling)
        weights = np.where(known.all(axis=0), both, (one_way * known).sum(axis=0))
        limits = SIGNS[..., np.newaxis] * weights * np.where(excess < 0, rising, falling)
        return replace(self, slopes=np.concatenate([self.slopes[..., :1], limits], axis=-1))

    def gross(self, move: Array) -> Array:
        """Each response's changes from the separate steps, added without their signs."""
        return _total(move, np.abs(self.slopes))

    def variance(self, move: Array) -> Array:
        """Of each response's change, from the noise in measuring the effects."""
        return _total(move * np.abs(move), self.errors**2)

    @property
    def of_strides(self) -> Array:
        """The size of each variable's effect at full reach, as [variable, response]."""
        return np.asarray(np.abs(self.slopes * self.reach[..., np.newaxis]).max(axis=0))

    def corrected(self, move: Array, miss: Array, noise: Array) -> "Effects":
        """Share out by how much `move` missed its forecast among the steps that it took.

        `noise` is the variance in measuring that miss. Doubtful effects take the larger shares.
        """
        units = _units(move)[..., np.newaxis]
        doubts = self.errors**2 + (GUESS_ERROR * self.slopes) ** 2
        total = (units**2 * doubts).sum(axis=(0, 1))
        # Steps that did nothing alone can do much together, as when each takes one of two spares.
        surprise = miss**2 > _SURPRISE**2 * (total + noise)
        doubts = np.where(surprise & (total == 0), 1, doubts)
        total = (units**2 * doubts).sum(axis=(0, 1)) + noise * ~surprise
        shares = np.divide(units * doubts, total, out=np.zeros_like(doubts), where=total > 0)
        return replace(self, slopes=self.slopes + shares * miss)

    def after(self, move: Array) -> "Effects":
        """The same effects from the end of `move`. The way back is known, and ahead is a guess."""
        slopes, errors, reach = self.slopes.copy(), self.errors.copy(), self.reach.copy()
        for ahead, units in enumerate(_units(move)):
            moved, back = units > 0, 1 - ahead
            slopes[back, moved], errors[back, moved] = -slopes[ahead, moved], errors[ahead, moved]
            reach[back, moved] = units[moved]
            spent = moved & (units >= reach[ahead])
            errors[ahead, spent] += GUESS_ERROR * np.abs(slopes[ahead, spent])
            reach[ahead, moved] = (reach[ahead] - units)[moved].clip(min=1)
        return Effects(slopes, errors, reach)

    def without_gains(self) -> "Effects":
        """For a move that is to repair, and not to trim."""
        slopes = self.slopes.copy()
        slopes[..., 0] = slopes[..., 0].clip(min=0)
        return replace(self, slopes=slopes)

    def shortened(self, move: Array) -> "Effects":
        """After `move` went too far: allow only half of its longer steps."""
        units = _units(move)
        return replace(self, reach=np.where(units > 1, units // 2, self.reach))


def _total(move: Array, per_unit: Array) -> Array:
    return np.asarray((_units(move)[..., np.newaxis] * per_unit).sum(axis=(0, 1)))


def _units(move: Array) -> Array:
    """How far each variable goes up, and how far down."""
    return np.asarray((SIGNS * move).clip(min=0))
