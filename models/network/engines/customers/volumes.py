"""Days whose volume varies: a doubly stochastic Poisson process (Whitt, 1999).

Each day has a gamma factor with mean 1, which scales every source's rates. A day's count is then
negative binomial, and its intervals are busy or quiet together.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np
from numpy.random import Generator

from desim.arrays import Array
from models.network.structure.day import Day

_CYCLES_A_BLOCK = 256


class DailyVolumes:
    """One run's factors. In a schedule of several days, each 24 hours from its start has one."""

    def __init__(self, day: Day, variation: float, stream: Generator) -> None:
        self._day, self._shape, self._stream = day, variation**-2, stream
        self._blocks: list[Array] = []

    def vary(self, blocks: Iterator[Array], rates: Array) -> Iterator[Array]:
        """Map unit-rate points from the varied days' cumulative rate to that of ordinary days."""
        by_day = np.bincount(self._day.calendar_days, rates * self._day.every)
        expected, numbers = np.tile(by_day, _CYCLES_A_BLOCK), count()
        varied = ordinary = np.zeros(1)
        for points in blocks:
            while varied[-1] <= points[-1]:
                factors = self._factors(next(numbers), len(expected))
                varied = np.r_[varied, varied[-1] + (factors * expected).cumsum()]
                ordinary = np.r_[ordinary, ordinary[-1] + expected.cumsum()]
            passed = varied.searchsorted(points[-1], side="right") - 1
            yield np.interp(points, varied, ordinary)
            varied, ordinary = varied[passed:], ordinary[passed:]

    def _factors(self, block: int, size: int) -> Array:
        if block == len(self._blocks):
            self._blocks.append(self._stream.gamma(self._shape, 1 / self._shape, size))
        return self._blocks[block]
