"""What a customer-level engine is given for one replication."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from desim.arrays import Array, IntArray
from desim.errors import UnstableError
from models.network.day import Day
from models.network.station import Station

# At one instant the staff changes first, then services end, then customers give up, and then they
# arrive. Within each kind, whoever entered the network first goes first.
STAFF_CHANGES, SERVICE_ENDS, GIVES_UP, ARRIVES = (kind << 56 for kind in range(4))


@dataclass(frozen=True)
class Timetable:
    """The days of one run. A network with no schedule has batches as its days.

    ends, intervals: for each phase of the day, when it ends and which interval it lies in.
    servers: as [phase, station].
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

    stations: Sequence[Station]
    timetable: Timetable
    deadline: float
    bins: int
    lowest: float

    def overloaded(self, station: int) -> UnstableError:
        return UnstableError(
            f'Station "{self.stations[station].name}" is unstable: its queue grew so long that the '
            "run could not follow its customers to the end. Raise its rate or add servers."
        )
