"""Measure the effects of steps, one variable at a time and on common seeds.

Among many variables, most bear on few of the limits. Their noise would add up to a large error, so
an effect is taken for zero until the rounds together show that it is not.
"""

import math
from typing import TypeAlias

import numpy as np

from desim.arrays import Array, BoolArray
from optimizers.auto.whole_steps.band import Band, find_band
from optimizers.auto.whole_steps.effects import DOWN, GUESS_ERROR, SIGNS, UP, Effects
from optimizers.evaluator import Evaluator, all_finite

_SURE = 5.0  # standard errors, past which one round is enough to show a link
_AGREEMENT = 2.0  # standard errors, within which two rounds may have measured the same effect
_MOST_ROUNDS_POOLED = 3
_MAD_TO_SD = 1.4826
_DRIFT = 0.15  # how much an effect may have changed since the last round, as a share of it

_Measured: TypeAlias = tuple[Array, Array, BoolArray]


class Prober:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._rounds = evaluator, 0
        # For each variable and response: the sum of its scores, and whether any was beyond doubt.
        self._scores: Array | float = 0.0
        self._sure: BoolArray | bool = False
        self._last: tuple[Array, Effects] | None = None
        self._band: Band | None = None

    @property
    def size(self) -> int:
        """How many probes each way a round takes."""
        return len(self._band.members) if self._band else self._evaluator.space.directions.shape[1]

    @property
    def is_grouped(self) -> bool:
        return self._band is not None

    def measure(self, x: Array, stride: Array, seeds: range) -> Effects:
        """Probe a `stride` each way from `x`, or as far as the bounds and constraints allow."""
        axes = np.eye(len(x))
        room = np.array([[self._room(x, sign * axis) for axis in axes] for sign in (1, -1)])
        reach = np.minimum(stride, room)
        means, errors, usable = self._by_band(x, reach, seeds) or self._singly(x, reach, seeds)
        linked = self._links(means, errors)

        units = reach.clip(min=1)[..., np.newaxis]
        found = self._pooled(x, Effects(means / units, errors / units, reach * usable))
        lower, upper = self._evaluator.space.box
        barred = (room == 0) & np.array([x < upper, x > lower])
        return _mirrored(Effects(found.slopes * linked, found.errors * linked, found.reach), barred)

    def _singly(self, x: Array, reach: Array, seeds: range) -> _Measured:
        means, errors, usable = self._probed(x, reach, np.eye(len(x)), seeds)
        if not self._rounds and not len(self._evaluator.space.polytope.rows):
            self._band = find_band(means, errors, reach * usable)
        return means, errors, usable

    def _by_band(self, x: Array, reach: Array, seeds: range) -> _Measured | None:
        if (band := self._band) is None:
            return None
        means, errors, usable = self._probed(x, reach, band.members.astype(float), seeds)
        if not band.explains(means[..., 0], reach, usable):
            self._band = None  # from the next round on
        usable = usable[:, band.groups] & (reach > 0) & (self._band is not None)
        return *band.shared_out(means, errors, reach * usable), usable

    def _probed(self, x: Array, reach: Array, members: Array, seeds: range) -> _Measured:
        """Each probe moves its `members`. The results are as [direction, probe, response]."""
        moves = ((SIGNS * reach)[:, np.newaxis] * members).reshape(-1, len(x))
        runs = self._evaluator.evaluate([x, *(x + moves)], seeds).responses
        usable = all_finite(runs[1:]) & np.isfinite(runs[0]).all() & moves.any(axis=1)
        means, errors = np.zeros((2, 2, len(members), runs.shape[-1]))
        usable = usable.reshape(2, -1)
        if usable.any():
            means[usable], errors[usable] = _changes(runs[1:][usable.ravel()] - runs[0])
        return means, errors, usable

    def _links(self, means: Array, errors: Array) -> BoolArray:
        """Which variables bear on which responses, as [variable, response]."""
        noise = np.sqrt((errors**2).sum(axis=0))
        with np.errstate(invalid="ignore", divide="ignore"):
            scores = np.nan_to_num((means[UP] - means[DOWN]) / noise).clip(-_SURE, _SURE)
        self._rounds += 1
        self._scores = self._scores + scores
        self._sure = np.asarray(self._sure | (np.abs(means) > _SURE * errors).any(axis=0))
        evidence = np.maximum(np.abs(scores), np.abs(self._scores) / math.sqrt(self._rounds))
        # Pure noise seldom passes this threshold (Donoho and Johnstone, 1994).
        threshold = np.minimum(math.sqrt(2 * math.log(scores.size)), evidence.max(axis=0))
        return np.asarray(self._sure | (evidence >= threshold))

    def _pooled(self, x: Array, found: Effects) -> Effects:
        """Average in what earlier rounds found for the very same steps."""
        if self._last is not None:
            place, old = self._last
            now, gap = found.errors**2, old.slopes - found.slopes
            earlier = (
                np.maximum(old.errors**2, now / _MOST_ROUNDS_POOLED) + (_DRIFT * old.slopes) ** 2
            )
            same = ((place == x) & (old.reach == found.reach))[..., np.newaxis]
            agree = same & (now > 0) & (gap**2 < _AGREEMENT**2 * (earlier + now))
            share = np.divide(now, earlier + now, out=np.zeros_like(now), where=agree)
            slopes = found.slopes + share * gap
            found = Effects(slopes, np.sqrt((1 - share) * now), found.reach)
        self._last = x, found
        return found

    def _room(self, x: Array, direction: Array) -> float:
        polytope = self._evaluator.space.polytope
        fixed = (polytope.lower == polytope.upper) @ np.abs(direction)
        return 0.0 if fixed else float(np.floor(polytope.reach(x, direction) + 1e-9))


def _changes(differences: Array) -> tuple[Array, Array]:
    """Each probe's mean change and its standard error, from differences[probe, seed, response].

    A probe's few seeds say little of its noise, so none is taken to be quieter than is typical.
    """
    seeds, means = differences.shape[1], differences.mean(axis=1)
    if seeds < 2:
        return means, np.zeros_like(means)
    # The centre's own noise is in every difference, so it is set apart from that of the probes.
    shared = np.median(differences, axis=0)
    own = differences - shared
    deviations = (own - own.mean(axis=1, keepdims=True)) / math.sqrt(seeds - 1)
    typical = _MAD_TO_SD * np.median(np.abs(deviations), axis=(0, 1))
    errors = np.maximum(np.sqrt((deviations**2).mean(axis=1)), typical)
    return means - shared.mean(axis=0).clip(-2 * typical, 2 * typical), errors


def _mirrored(effects: Effects, barred: BoolArray) -> Effects:
    """A step that a constraint forbids alone may be possible with another, so guess its effect."""
    slopes, errors, reach = effects.slopes, effects.errors, effects.reach
    across = barred[..., np.newaxis]
    return Effects(
        np.where(across, -slopes[::-1], slopes),
        np.where(across, errors[::-1] + GUESS_ERROR * np.abs(slopes[::-1]), errors),
        np.where(barred, reach[::-1], reach),
    )
