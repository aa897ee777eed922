"""Blocking after service: a customer keeps its server until its next station has room."""

from typing import Any

from models.compiling import inline, optional
from models.network.engines.customers.itineraries import ENDS, ENDS_CYCLE
from models.network.engines.customers.kernel import breakdowns, event_list, lines, tallies
from models.network.engines.customers.kernel.state import BLOCKED, NO_SLOT, WORKING, Simulation
from models.network.engines.customers.ranks import UNBLOCKS


@optional
def holds(sim: Simulation, slot: int) -> bool:
    """Whether a customer whose service has ended must stay. If so, it is blocked."""
    customer = sim.customers[slot]
    if customer.next_offset == ENDS:
        return False
    target = sim.pairs[_target(sim, slot)]
    if not target.blocks:
        return False
    if _has_room(sim, slot):
        if not lines.first(sim.customers, target.gate):
            return False
        event_list.defer(sim, target.gate, UNBLOCKS)  # those who were blocked earlier go first
    customer.mark = sim.state[0].now
    lines.append(sim.customers, target.gate, slot)
    _count(sim, slot, 1)
    return True


@optional
def moves_at_once(sim: Simulation, slot: int) -> bool:
    """Whether it precedes this instant's arrivals: to take its space, or be dispatched next."""
    customer = sim.customers[slot]
    is_shared = customer.group != customer.station
    return bool(sim.pairs[_target(sim, slot)].blocks or (is_shared and _has_room(sim, slot)))


@optional
def next_to_move(sim: Simulation, gate: int) -> Any:
    """Unblock whoever has been blocked longest, of those who now have room."""
    slot = sim.customers[gate].after
    while slot != gate and not _has_room(sim, slot):
        slot = sim.customers[slot].after
    if slot == gate:
        return NO_SLOT
    lines.remove(sim.customers, slot)
    _count(sim, slot, -1)
    if lines.first(sim.customers, gate):
        event_list.defer(sim, gate, UNBLOCKS)
    return slot


@optional
def has_lasted(sim: Simulation, since: float) -> bool:
    """Whether anybody has been blocked from before that time."""
    for group in range(len(sim.nodes)):
        slot = lines.first(sim.customers, sim.nodes[group].gate)
        if slot and sim.customers[slot].mark < since:
            return True
    return False


@inline
def _target(sim: Simulation, slot: int) -> Any:
    customer = sim.customers[slot]
    if customer.next_offset == ENDS_CYCLE:
        return int(sim.rules.sources[customer.source - 1].pair)
    return sim.block.visits.pairs[customer.visit]


@inline
def _has_room(sim: Simulation, slot: int) -> bool:
    """At the next station, or at any of those among which the customer will choose."""
    target = sim.pairs[_target(sim, slot)]
    for branch in range(max(target.branches, 1)):
        station = target.station
        if target.branches:
            visit = sim.customers[slot].visit + 1 + branch
            station = sim.pairs[sim.block.visits.pairs[visit]].station
        if sim.nodes[station].present < sim.nodes[station].capacity:
            return True
    return False


@inline
def _count(sim: Simulation, slot: int, change: int) -> None:
    customer, now = sim.customers[slot], sim.state[0].now
    station, group = sim.nodes[customer.station], sim.nodes[customer.group]
    customer.status = BLOCKED if change > 0 else WORKING
    tallies.update_idle_areas(station, now)
    tallies.update_idle_areas(group, now)
    group.blocked += change
    if customer.group != customer.station:
        station.blocked += change
    if group.broken:
        breakdowns.recount(sim, customer.group)
