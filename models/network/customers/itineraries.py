"""All that chance decides about a customer, drawn before the customer arrives.

A customer's route, work and patience do not depend on what the queues do. Two settings therefore
meet the very same customers, and the engines hold no random numbers at all.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from desim.streams import Streams
from models.network.customers.arrivals import Arrivals
from models.network.routing import Router
from models.network.station import Station


class Visits(NamedTuple):
    """Each customer's visits in order, one customer after another. `last` marks their ends."""

    stations: IntArray
    work: Array
    patience: Array
    last: BoolArray


class Itineraries(NamedTuple):
    """A block of customers: when each arrives, and where its visits begin."""

    days: IntArray
    times: Array
    firsts: IntArray
    visits: Visits


def itineraries(
    blocks: Iterable[Arrivals],
    stations: Sequence[Station],
    router: Router,
    stretch: Array,
    streams: Streams,
) -> Iterator[Itineraries]:
    """`stretch` is what each station's drawn service times are multiplied by."""
    for days, times, entries in blocks:
        visited, counts = router.routes(entries, streams["routing"])
        work, patience = np.empty(len(visited)), np.full(len(visited), math.inf)
        for index, own, size in _by_station(visited, len(stations)):
            station = stations[index]
            work[own] = (
                station.service.sample(streams[f"service/{station.name}"], size) * stretch[index]
            )
            if station.patience is not None:
                patience[own] = station.patience.sample(streams[f"patience/{station.name}"], size)
        ends, last = counts.cumsum(), np.zeros(len(visited), bool)
        last[ends - 1] = True
        yield Itineraries(days, times, ends - counts, Visits(visited, work, patience, last))


def _by_station(visited: IntArray, stations: int) -> Iterator[tuple[int, IntArray | slice, int]]:
    """Each visited station, the positions of its visits, and their number."""
    if stations == 1:
        yield 0, slice(None), len(visited)
        return
    order = np.argsort(visited.astype(np.min_scalar_type(stations)), kind="stable")
    sizes = np.bincount(visited)
    ends = sizes.cumsum()
    for index in sizes.nonzero()[0].tolist():
        yield index, order[ends[index] - sizes[index] : ends[index]], int(sizes[index])
