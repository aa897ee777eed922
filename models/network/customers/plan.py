"""What a customer-level engine is given for one replication."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from desim.arrays import Array, IntArray
from models.network.customers.itineraries import Itineraries
from models.network.customers.reserves import Reserves
from models.network.customers.wiring import Wiring
from models.network.day import Day
from models.network.structure.layout import Layout


@dataclass(frozen=True)
class Timetable:
    """The days of one run. A network with no schedule has batches as its days.

    ends, intervals: for each phase of the day, when it ends and which interval it lies in.
    servers: as [phase, team].
    warmup_days, days: how many are discarded, and how many are then counted.
    rows: the counted days are summed into so many rows. One more takes whatever is not counted.
    """

    day: Day
    ends: Array
    intervals: IntArray
    servers: Array
    warmup_days: int
    days: int
    rows: int

    @property
    def days_in_rows(self) -> Array:
        firsts = [-(-row * self.days // self.rows) for row in range(self.rows + 1)]
        return np.diff(np.array(firsts, float))

    def row_of(self, day: int) -> int:
        counted = day - self.warmup_days
        return counted * self.rows // self.days if 0 <= counted < self.days else self.rows


@dataclass(frozen=True)
class CustomerPlan:
    """bins, lowest: the size of each histogram, 0 for none, and where its first bin ends.

    Those who came before the last counted day's end are followed until they leave, but not past
    the `deadline`.
    """

    wiring: Wiring
    timetable: Timetable
    capacities: Array
    deadline: float
    bins: int
    lowest: float

    @property
    def layout(self) -> Layout:
        return self.wiring.layout


@dataclass(frozen=True)
class Chances:
    """All the randomness of one replication: the engines draw none themselves.

    outside: those who arrive. rounds: those of each population, in the order of its sources.
    """

    outside: Iterator[Itineraries]
    rounds: Sequence[Iterator[Itineraries]]
    reserves: Reserves
