"""A quantity that changes in steps through a day, such as an arrival rate or a number of staff."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from desim import checks
from desim.arrays import Array
from desim.errors import InputError


@dataclass(frozen=True)
class Schedule:
    """A value for each of some equal intervals, each `every` units of time long.

    With `repeat`, the pattern runs on for ever. Without, it is one day that opens and closes.
    """

    values: Sequence[float]
    every: float
    repeat: bool = True

    def __post_init__(self) -> None:
        values = checks.numbers("A Schedule's values", self.values)
        if values.ndim != 1 or not values.size:
            raise InputError("A Schedule's values must be a list, with a number for each interval.")
        if not isinstance(self.repeat, bool | np.bool_):
            raise InputError(f"A Schedule's repeat must be true or false, not {self.repeat!r}.")
        checked = vars(self)
        checked["values"] = tuple(values.tolist())
        checked["every"] = checks.positive("A Schedule's every", self.every)
        checked["repeat"] = bool(self.repeat)

    @property
    def length(self) -> float:
        """How long the whole pattern lasts."""
        return len(self.values) * self.every

    @property
    def mean(self) -> float:
        return math.fsum(self.values) / len(self.values)

    def interval_name(self, index: int) -> str:
        """An interval, in words for an error message."""
        return f"interval {index + 1} (from time {index * self.every:g})"


@dataclass(frozen=True, eq=False)
class LoggedArrivals(Schedule):
    """Arrivals as a log has them: each day's times, in order. After the last day comes the first.

    The rates are still used to judge loads, and to tell when a station is closed.
    """

    days: Sequence[Array] = ()
