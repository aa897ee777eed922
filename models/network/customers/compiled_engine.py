"""Feeds the customer-level kernel with customers, and gives it room as it asks.

It is the twin of the SimPy engine: the same customers give the same sample path.
"""

from collections.abc import Iterator

import numpy as np

from models.network.customers import kernel
from models.network.customers import world as records
from models.network.customers.itineraries import Itineraries, Visits
from models.network.customers.ledger import Ledger, empty_ledger
from models.network.customers.plan import CustomerPlan
from models.network.customers.world import LINES, NO_EVENT, NO_SLOT, UNLIMITED, World
from models.network.flows import left_at_closing
from models.network.station import SHIFT_ENDS

_FIRST_ROOM = 128
_MOST_PRESENT = 2**22


def simulate(plan: CustomerPlan, blocks: Iterator[Itineraries]) -> Ledger:
    world = _with_more_room(_empty_world(plan, next(blocks)), _FIRST_ROOM)
    state, nodes = world.state[0], world.nodes
    while (status := kernel.advance(world)) != kernel.FINISHED:
        if status == kernel.STRANDED:
            station = plan.stations[int(nodes["present"].nonzero()[0][0])]
            raise left_at_closing(station.name, plan.timetable.day)
        if state["now"] > plan.deadline or nodes["waiting"].sum() >= _MOST_PRESENT:
            raise plan.overloaded(int(nodes["waiting"].argmax()))
        if status == kernel.NEEDS_ROOM:
            world = _with_more_room(world, int(state["present"]))
        else:
            world = _with_next_block(world, next(blocks))
    if state["now"] > plan.deadline:
        raise plan.overloaded(int(nodes["waiting"].argmax()))
    return world.ledger


def _empty_world(plan: CustomerPlan, block: Itineraries) -> World:
    table, stations = plan.timetable, plan.stations
    state = np.zeros(1, records.STATE)
    # A boundary at time 0 begins the first phase.
    state["phase"], state["unfinished"], state["free"] = -1, 1, NO_SLOT
    state["day_length"], state["repeat"] = table.day.length, table.day.repeat
    state["warmup_days"], state["days"], state["lowest"] = (
        table.warmup_days,
        table.days,
        plan.lowest,
    )

    nodes = np.zeros(len(stations), records.NODE)
    nodes["wait_limit"] = [station.wait_limit for station in stations]
    nodes["capacity"] = [min(station.capacity or UNLIMITED, UNLIMITED) for station in stations]
    nodes["shift_end"] = [SHIFT_ENDS.index(station.shift_end) for station in stations]

    heads = np.zeros(len(LINES) * len(stations), records.CUSTOMER)
    heads["before"] = heads["after"] = np.arange(len(heads))
    heads["visit"] = -1
    no_events = np.zeros(0, records.EVENT)
    servers = np.ascontiguousarray(table.servers.clip(max=UNLIMITED), np.int64)
    ledger = empty_ledger(plan)
    return World(
        state,
        nodes,
        heads,
        no_events,
        no_events,
        table.ends,
        table.intervals,
        servers,
        block,
        ledger,
    )


def _with_more_room(world: World, extra: int) -> World:
    """Add free slots, when there are none left. Each leads `after` to the next."""
    slots, first = np.zeros(extra, records.CUSTOMER), len(world.customers)
    slots["after"][:-1] = np.arange(first + 1, first + extra)
    slots["event"], slots["visit"] = NO_EVENT, -1
    world.state["free"] = first
    calendar = np.zeros(len(world.calendar) + extra, records.EVENT)
    calendar[: len(world.calendar)] = world.calendar
    return world._replace(
        customers=np.concatenate([world.customers, slots], dtype=records.CUSTOMER),
        calendar=calendar,
        tied=np.empty_like(calendar),
        ledger=world.ledger.with_room_for(len(calendar)),
    )


def _with_next_block(world: World, block: Itineraries) -> World:
    """The new block's visits follow those of the old that someone present may still need."""
    places, old = world.customers["visit"], world.block.visits
    present = places >= 0
    oldest = places.min(where=present, initial=len(old.last))
    places[present] -= oldest
    visits = Visits._make(np.r_[a[oldest:], b] for a, b in zip(old, block.visits, strict=True))
    world.state["arrival"] = 0
    firsts = block.firsts + (len(old.last) - oldest)
    return world._replace(block=block._replace(firsts=firsts, visits=visits))
