"""The customer-level event loop, compiled by numba.

It allocates nothing, and returns to its caller whenever it needs more customers or more room.
"""

import math

from models.compiling import kernel, step
from models.network.customers import calendar, journeys, service, tallies
from models.network.customers.ledger import LOST_INSIDE, TURNED_AWAY
from models.network.customers.plan import ARRIVES, GIVES_UP
from models.network.customers.world import NO_SLOT, World
from models.network.ties import TIE

FINISHED, NEEDS_CUSTOMERS, NEEDS_ROOM, STRANDED = range(4)


@kernel
def advance(world: World) -> int:
    state, block = world.state[0], world.block
    while state.unfinished:
        if state.arrival == len(block.times):
            return NEEDS_CUSTOMERS
        if state.free == NO_SLOT:
            return NEEDS_ROOM
        today = state.repeat or block.days[state.arrival] == state.day
        arrival = block.times[state.arrival] if today else math.inf
        earliest = min(calendar.first_time(world), arrival, state.boundary)
        if earliest == math.inf:
            if state.present:
                return STRANDED
            _start_afresh(world)
            continue
        if earliest > state.edge:
            _open_instant(world, earliest, arrival)
        if state.boundary <= state.edge:
            _end_phase(world)
        elif calendar.first_time(world) <= state.edge:
            _handle_event(world)
        else:
            slot = journeys.enter(world)
            if not journeys.join(world, slot):
                journeys.leave(world, slot, TURNED_AWAY)
    return FINISHED


@step
def _open_instant(world: World, earliest: float, arrival: float) -> None:
    """In a tie, a boundary or an arrival sets the time, as theirs are the least rounded."""
    state = world.state[0]
    state.edge = earliest * (1 + TIE)
    state.now = arrival if arrival <= state.edge else earliest
    if state.boundary <= state.edge:
        state.now = state.boundary
    calendar.gather_ties(world)


@step
def _handle_event(world: World) -> None:
    slot, rank = world.calendar[0].slot, world.calendar[0].rank
    calendar.cancel(world, slot)
    if rank < GIVES_UP:
        service.end(world, slot)
        journeys.move_on(world, slot)
    elif rank < ARRIVES:
        journeys.give_up(world, slot)
    elif not journeys.join(world, slot):
        journeys.leave(world, slot, LOST_INSIDE)


@step
def _end_phase(world: World) -> None:
    state = world.state[0]
    tallies.settle(world)
    state.phase += 1
    if state.phase == len(world.ends):
        if not state.repeat:
            state.closed, state.boundary = 1, math.inf
            return
        state.day, state.phase = state.day + 1, 0
        if state.day == state.warmup_days + state.days:
            state.cut, state.unfinished = state.serial, state.present
    _begin_phase(world)


@step
def _begin_phase(world: World) -> None:
    state, rows = world.state[0], len(world.ledger.journeys) - 1
    counted = state.day - state.warmup_days
    state.row = counted * rows // state.days if 0 <= counted < state.days else rows
    state.interval = world.intervals[state.phase]
    state.boundary = state.repeat * state.day * state.day_length + world.ends[state.phase]
    for station in range(len(world.nodes)):
        service.change_staff(world, station, world.servers[state.phase, station])


@step
def _start_afresh(world: World) -> None:
    """The day has closed and everyone has gone. Turn the clock back for the next, if any."""
    state = world.state[0]
    tallies.settle(world)
    state.now = state.edge = state.changed = 0.0
    for station in range(len(world.nodes)):
        world.nodes[station].changed = 0.0
    state.day, state.phase, state.closed = state.day + 1, -1, 0
    state.boundary, state.unfinished = 0.0, state.day < state.days
