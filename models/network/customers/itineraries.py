"""All that chance decides about a customer, drawn before the customer arrives.

A customer's route, work and patience do not depend on what the queues do, so two settings meet the
very same customers. Where the route is a matter of choice, every way that it could go is drawn.
"""

import math
from collections.abc import Iterable, Iterator
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from desim.arrays import Array, IntArray
from desim.streams import Streams
from models.network.customers.arrivals import Arrivals
from models.network.customers.branching import Ways, branching_ways, straight_ways
from models.network.structure.layout import Layout
from models.network.structure.paths import Paths

_FIRST_ROUNDS, _MOST_ROUNDS = 256, 4096


class Visits(NamedTuple):
    """A row for each visit. A junction's row is followed by one for each of its stations.

    onward: how many rows on the next visit is; or ENDS, or RETURNS_HOME.
    chance: a uniform draw, by which to baulk or to settle a tie. It is empty if nobody needs one.
    """

    places: IntArray
    onward: Any
    work: Array
    patience: Array
    chance: Array


class Itineraries(NamedTuple):
    """A block of customers: when each arrives, if from outside, and where its visits begin."""

    days: IntArray
    times: Array
    firsts: IntArray
    visits: Visits


class Drawing:
    """`stretch` is what each station's drawn service times are multiplied by."""

    def __init__(self, layout: Layout, paths: Paths, stretch: Array, streams: Streams) -> None:
        self._layout, self._paths, self._stretch, self._streams = layout, paths, stretch, streams
        self._all_give_up = all(place.patience for place in layout.places)
        self._needs_chance = bool(layout.junctions) or any(s.join_chance for s in layout.stations)

    def from_outside(self, blocks: Iterable[Arrivals]) -> Iterator[Itineraries]:
        layout, router, stream = self._layout, self._paths.router, self._streams["routing"]
        for days, times, entries in blocks:
            if layout.junctions:
                ways = branching_ways(entries, layout.places, router, stream)
            else:
                ways = straight_ways(entries, router, stream)
            yield Itineraries(days, times, ways.firsts, self._visits(ways, ""))

    def of_population(self, start: int) -> Iterator[Itineraries]:
        """Rounds in the order in which they will be begun. They have streams of their own, since
        when they are asked for depends on the settings."""
        places, own = self._layout.places, f"/from {self._layout.places[start].name}"
        for block in count():
            entries = np.full(min(_FIRST_ROUNDS << min(block, 16), _MOST_ROUNDS), start)
            ways = branching_ways(
                entries, places, self._paths.router, self._streams["routing" + own]
            )
            yield Itineraries(entries[:0], np.zeros(0), ways.firsts, self._visits(ways, own))

    def _visits(self, ways: Ways, own: str) -> Visits:
        layout, streams, size = self._layout, self._streams, len(ways.places)
        work = np.zeros(size) if layout.junctions else np.empty(size)
        patience = np.empty(size) if self._all_give_up else np.full(size, math.inf)
        for index, rows, visits in _by_place(ways.places, len(layout.places)):
            place = layout.places[index]
            if place.branches:
                continue
            drawn = place.service.sample(streams[f"service/{place.name}{own}"], visits)
            stretch = 1 if layout.junctions else self._stretch[place.station]
            work[rows] = drawn if stretch == 1 else drawn * stretch
            if place.patience is not None:
                stream = streams[f"patience/{place.name}{own}"]
                patience[rows] = place.patience.sample(stream, visits)
        if layout.junctions:
            self._keep_own_draws(ways.places, work, patience)
            work *= self._stretch.take(ways.places // layout.width, mode="clip")
        chance = streams["chance" + own].random(size) if self._needs_chance else np.zeros(0)
        return Visits(ways.places, ways.onward, work, patience, chance)

    def _keep_own_draws(self, visited: IntArray, work: Array, patience: Array) -> None:
        """Among stations that are alike, a customer brings the same to whichever it chooses."""
        places = self._layout.places
        for index, place in enumerate(places):
            if not place.chooses:
                continue
            rows = np.flatnonzero(visited == index) + 1
            for key, column in (("service", work), ("patience", patience)):
                laws = [getattr(places[branch], key) for branch in place.branches]
                for number, law in enumerate(laws):
                    column[rows + number] = column[rows + laws.index(law)]


def _by_place(visited: IntArray, places: int) -> Iterator[tuple[int, IntArray | slice, int]]:
    """Each visited place, the positions of its visits, and their number."""
    if places == 1:
        yield 0, slice(None), len(visited)
        return
    order = np.argsort(visited.astype(np.min_scalar_type(places)), kind="stable")
    sizes = np.bincount(visited)
    ends = sizes.cumsum()
    for index in sizes.nonzero()[0].tolist():
        yield index, order[ends[index] - sizes[index] : ends[index]], int(sizes[index])
