"""A customer, and the visits that lie ahead of it."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import simpy

from models.network.engines.customers.itineraries import ENDS_CYCLE, Itineraries
from models.network.structure.layout import NetworkLayout


@dataclass(eq=False, slots=True)
class PlannedVisit:
    """At a junction, `branches` are the visits to its stations."""

    pair: int
    work: float
    patience: float
    chance: float
    wrap_up: float
    returns: bool
    following: "PlannedVisit | None" = None
    branches: list["PlannedVisit"] = field(default_factory=list)


@dataclass(eq=False, slots=True)
class Customer:
    """One task of a fork is a Customer too, with the `number` of the one that it belongs to."""

    serial: int
    number: int
    visit: PlannedVisit
    reference: int | None = None  # the pair at which its population starts
    is_new: bool = True  # it has not yet got into any station
    entry_class: int = 0

    station: int = 0
    joined: float = 0.0
    join_order: int = 0  # the order in which it joined its line
    row: int = 0
    totals: Any = None  # the accumulators in which this visit counts

    work: float = 0.0  # what is left, at speed 1
    group: Any = None
    speed: float = 1.0
    start_order: int = 0  # the order in which it began
    due: float = 0.0
    timer: Any = None  # fires when its patience or its service ends
    follower: "Customer | None" = None  # the next in its service batch
    is_blocked: bool = False
    has_left: bool = False  # it stands for a customer whose server is wrapping up
    outcome: simpy.Event = field(init=False)  # whether it was served, or else abandoned

    @property
    def next_pair(self) -> int | None:
        if self.visit.following:
            return self.visit.following.pair
        return self.reference if self.visit.returns else None


def first_visits(
    layout: NetworkLayout, blocks: Iterable[Itineraries]
) -> Iterator[tuple[int, float, PlannedVisit]]:
    """Each customer's day and time of arrival, if it has any, and its first visit."""
    for days, times, firsts, (pairs, next_offset, *drawn) in blocks:
        columns = [pairs.tolist(), *(each.tolist() or [0.0] * len(pairs) for each in drawn)]
        visits = list(map(PlannedVisit, *columns, (next_offset == ENDS_CYCLE).tolist()))
        for row, (visit, step) in enumerate(zip(visits, next_offset.tolist(), strict=True)):
            if step > 0:
                visit.following = visits[row + step]
            if visit.pair >= layout.n_queues:
                branches = len(layout.pairs[visit.pair].branches)
                visit.branches = visits[row + 1 : row + 1 + branches]
        never = [0] * len(firsts)
        yield from zip(
            days.tolist() or never,
            times.tolist() or never,
            (visits[i] for i in firsts),
            strict=True,
        )
