"""Parallel rays across the objectives, each of which meets the curve at its own best point.

This is Pascoletti and Serafini's (1984) way to score a point. Unlike a weighted sum, it finds the
hollow parts of a curve too.
"""

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, IntArray

_OVERHANG = 1.15  # rays pass this far beyond the curve's ends, in its spans, so that it can grow
_FAR = 30.0  # a ray so far out picks the best in one objective
# A gain under some share of one span is not worth a whole span of another. That share is a few sds
# of the noise, within these bounds.
_LEAST_GAIN, _NOISE_IN_GAIN = (0.001, 0.05), 3.0
_BROKEN = 1e4  # more than any score
_RESCALINGS = 3


class Rays:
    """Scaled to the curve that lies among values[point, response], with the objectives first.

    resolution: the least span that each objective is taken to have.
    noise: one run's sd near each objective's best. Without it, a lead that is only luck would put a
        poor point at an end.
    """

    def __init__(self, values: Array, resolution: Array, noise: Array | float = 0.0) -> None:
        self._count = count = len(resolution)
        ends = np.vstack([_FAR * (1 - np.eye(count)), even_anchors(count, 4 * count)])
        on_curve = values
        for _ in range(_RESCALINGS + 1):
            self.ideal = on_curve[:, :count].min(axis=0)
            self.span = np.maximum(np.ptp(on_curve[:, :count], axis=0), resolution)
            self._least_gain = np.clip(_NOISE_IN_GAIN * np.max(noise / self.span), *_LEAST_GAIN)
            on_curve = values[self.winners(values, ends)]

    def scores(self, values: Array, anchors: Array) -> Array:
        """As [ray, point]; less is better. Points that break a limit come last."""
        shares = (values[:, : self._count] - self.ideal) / self.span
        worst = np.maximum.reduce(
            [a - b[:, np.newaxis] for a, b in zip(shares.T, anchors.T, strict=True)]
        )
        broken = values[:, self._count :].clip(min=0).sum(axis=1)
        scores = (worst + self._least_gain * shares.sum(axis=1)).clip(max=_BROKEN)
        return np.asarray(np.where(broken > 0, _BROKEN * (1 + broken), scores))

    def winners(self, values: Array, anchors: Array) -> IntArray:
        return np.asarray(self.scores(values, anchors).argmin(axis=1))


def random_anchors(objectives: int, count: int, rng: Generator) -> Array:
    """Where rays start: each at the ideal in one objective, and anywhere in the others."""
    return _anchors(rng.random((count, objectives)))


def even_anchors(objectives: int, count: int) -> Array:
    return _anchors(even_points(objectives, count))


def even_points(size: int, count: int) -> Array:
    """Spread over the unit cube, by Roberts's (2018) sequence."""
    root = np.roots([1, *[0] * (size - 1), -1, -1]).real.max()
    return np.asarray((0.5 + np.outer(np.arange(count), root ** -np.arange(1.0, size + 1))) % 1)


def _anchors(unit: Array) -> Array:
    count, objectives = unit.shape
    return np.asarray(_OVERHANG * unit * (1 - np.eye(objectives))[np.arange(count) % objectives])
