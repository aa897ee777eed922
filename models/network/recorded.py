"""Arrivals that come when a log says that they did."""

from collections.abc import Sequence
from dataclasses import dataclass

from desim.arrays import Array
from desim.schedule import Schedule


@dataclass(frozen=True, eq=False)
class Recorded(Schedule):
    """For each day its arrival times, in order. After the last day the first comes again.

    The rates are still used to judge loads, and to tell when a station is closed.
    """

    days: Sequence[Array] = ()
