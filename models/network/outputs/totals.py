"""The counting engines' accumulators: one row of totals for a cycle, or a group of cycles.

A row holds the network's totals, then each station's, then the time spent with 0, 1, 2, ...
customers in the network.
"""

from desim.arrays import Array

NETWORK_COLUMNS = range(7)
ARRIVED, LOST_AT_ENTRY, LOST, DEPARTED, COMPLETED, SQRT_AREA, SQUARE_AREA = NETWORK_COLUMNS
STATION_COLUMNS = BUSY_AREA, QUEUE_AREA, STARTED, WAITED, LATE = range(5)


def occupancy_start(stations: int) -> int:
    return len(NETWORK_COLUMNS) + stations * len(STATION_COLUMNS)


def station_part(rows: Array, stations: int) -> Array:
    """A view of the rows as [row, station, column]."""
    part = rows[:, len(NETWORK_COLUMNS) : occupancy_start(stations)]
    return part.reshape(len(rows), stations, -1)
