"""All that the compiled engine knows, as arrays that its steps share."""

from typing import Any, NamedTuple

import numpy as np

from desim.arrays import Array, IntArray
from models.network.customers.itineraries import Itineraries
from models.network.customers.ledger import AREA_COLUMNS, Ledger
from models.network.kernel_totals import INDEX
from models.network.station import SHIFT_ENDS

UNLIMITED = 2**62
FINISH, HANDOVER, OVERTIME = map(SHIFT_ENDS.index, ("finish", "handover", "overtime"))
# Each station has three lines of customers. One whose server is in overtime is in none of them.
LINES = WAITING, SUSPENDED, SERVING = range(3)
NO_SLOT = 0  # slot 0 is the head of a line, so it is never free
NO_EVENT = np.iinfo(INDEX).max


def _record(floats: str, integers: str, indexes: str, *others: Any) -> np.dtype[Any]:
    kinds = zip((floats, integers, indexes), (np.float64, np.int64, INDEX), strict=True)
    fields = [(name, kind) for names, kind in kinds for name in names.split()]
    return np.dtype([*fields, *others], align=True)


# `row` and `interval` are where the present visit counts, and `entry_row` where the stay does.
# `before` and `after` are the neighbours in a line, and `event` is a place in the calendar.
CUSTOMER = _record(
    "entered joined work",
    "serial visit",
    "station row interval entry_row before after event in_overtime",
)
EVENT = _record("time", "rank", "slot")
NODE = _record(
    "changed wait_limit",
    "servers capacity shift_end present waiting suspended serving in_overtime",
    "",
    ("areas", np.float64, len(AREA_COLUMNS)),
)
# `edge` is the last time that counts as now, and `boundary` is when the phase ends.
# Once the counted days are over, `unfinished` customers with serials below `cut` must still go.
STATE = _record(
    "now edge boundary changed day_length lowest",
    "day phase repeat closed warmup_days days present serial cut unfinished",
    "row interval arrival events free",
)


class World(NamedTuple):
    """customers: a slot for each one present, after those that are the heads of the lines.

    calendar, tied: a heap of events, and room to set aside those that tie.
    ends, intervals, servers: the phases of the timetable.
    """

    state: Any
    nodes: Any
    customers: Any
    calendar: Any
    tied: Any
    ends: Array
    intervals: IntArray
    servers: IntArray
    block: Itineraries
    ledger: Ledger
