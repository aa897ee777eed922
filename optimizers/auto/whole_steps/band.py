"""Probe many variables at once, where each bears only on the limits near its own place.

That is so for the intervals of a week. One round of single probes shows it, and from then on
variables that lie far apart share a probe, as Curtis, Powell and Reid do for a banded Jacobian.
"""

from dataclasses import dataclass

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from optimizers.auto.whole_steps.effects import DOWN, SIGNS, UP

_FEWEST_VARIABLES = 40  # with fewer, single probes are cheap enough
_LEAST_SAVING = 3  # variables for each probe
_CLEAR = 4.0  # standard errors
_FAINT = 0.05  # of the largest effect
_MOST_OUTSIDE = 0.2  # of the clear effects


@dataclass(frozen=True)
class Band:
    """near[variable, limit], each variable's probe, and the objective's slope in each variable."""

    near: BoolArray
    groups: IntArray
    slopes: Array

    @property
    def members(self) -> BoolArray:
        """As [probe, variable]."""
        return np.asarray(self.groups == np.arange(self.groups.max() + 1)[:, np.newaxis])

    def explains(self, changes: Array, reach: Array, usable: BoolArray) -> bool:
        """Whether the objective's `changes[direction, probe]` are still those of its slopes."""
        expected = (SIGNS * reach * self.slopes) @ self.members.T
        return bool(np.allclose(changes[usable], expected[usable]))

    def shared_out(self, means: Array, errors: Array, reach: Array) -> tuple[Array, Array]:
        """From [direction, probe, response] to [direction, variable, response]."""
        own = np.c_[np.zeros(len(self.near)), self.near] * (reach > 0)[..., np.newaxis]
        means, errors = means[:, self.groups] * own, errors[:, self.groups] * own
        means[..., 0] = SIGNS * reach * self.slopes
        return means, errors


def find_band(means: Array, errors: Array, reach: Array) -> Band | None:
    """From single probes. It takes a limit for each variable, and an exact, linear objective."""
    size, free = reach.shape[1], reach.any(axis=0)
    if means.shape[-1] != 1 + size or free.sum() < _FEWEST_VARIABLES:
        return None
    slopes = (means[UP, :, 0] - means[DOWN, :, 0]) / reach.sum(axis=0).clip(min=1)
    if not np.allclose(means[..., 0], SIGNS * reach * slopes):
        return None
    effects, noise = means[UP, :, 1:] - means[DOWN, :, 1:], np.hypot(*errors[..., 1:])
    offsets = (np.arange(size) - np.arange(size)[:, np.newaxis] + size // 2) % size - size // 2
    # Averaged over all the variables, even faint effects at each distance stand out from the noise.
    along = np.take_along_axis(effects, offsets.argsort(axis=1), axis=1)[free]
    profile, error = np.abs(along.mean(axis=0)), along.std(axis=0) / np.sqrt(len(along))
    seen = np.flatnonzero(profile > np.maximum(_CLEAR * error, _FAINT * profile.max())) - size // 2
    if not len(seen):
        return None
    near = (seen.min() - 1 <= offsets) & (offsets <= seen.max() + 1)
    width, clear = int(near[0].sum()), np.abs(effects) * (np.abs(effects) > _CLEAR * noise)
    if width * _LEAST_SAVING > free.sum() or clear[~near].sum() > _MOST_OUTSIDE * clear.sum():
        return None
    blocks = np.array_split(np.arange(size), size // width)
    return Band(near, np.concatenate([block - block[0] for block in blocks]), slopes)
