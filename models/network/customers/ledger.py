"""The totals that a customer-level engine keeps, in a row for each group of days.

A visit counts in the row and interval in which it began, whenever it ends. The last row takes all
that is not counted, such as the warm-up.
"""

from typing import NamedTuple

import numpy as np

from desim.arrays import Array
from models.network.customers.plan import CustomerPlan

VISIT_COLUMNS = (
    ARRIVED,
    LOST,
    DELAYED,
    STARTED,
    ON_TIME,
    WAITED,
    ABANDONED,
    WAITED_IN_VAIN,
    COMPLETED,
) = range(9)
AREA_COLUMNS = PRESENT, QUEUE, BUSY, OVERTIME, SQRT, SQUARE = range(6)
JOURNEY_COLUMNS = ENTERED, TURNED_AWAY, LOST_INSIDE, GAVE_UP, DEPARTED, STAYED = range(6)


class Ledger(NamedTuple):
    """visits[row, station, interval, column].

    areas[row, station, interval, column]: integrals over time. One more interval is for the time
        after closing.
    journeys[row, column]: of customers' whole stays, in the row in which they entered.
    occupancy[row, number]: the time with so many in the network.
    histograms[row, station, bin]: of waits. One more station is for stays in the network.
    """

    visits: Array
    areas: Array
    journeys: Array
    occupancy: Array
    histograms: Array

    def with_room_for(self, present: int) -> "Ledger":
        missing = max(present + 1 - self.occupancy.shape[1], 0)
        return self._replace(occupancy=np.pad(self.occupancy, ((0, 0), (0, missing))))


def empty_ledger(plan: CustomerPlan) -> Ledger:
    rows, stations = plan.timetable.rows + 1, len(plan.stations)
    intervals = plan.timetable.day.intervals
    return Ledger(
        np.zeros((rows, stations, intervals, len(VISIT_COLUMNS))),
        np.zeros((rows, stations, intervals + 1, len(AREA_COLUMNS))),
        np.zeros((rows, len(JOURNEY_COLUMNS))),
        np.zeros((rows, 1)),
        np.zeros((rows, stations + 1, plan.bins)),
    )
