"""Blocking after service: a customer keeps its server until its next station has room."""

from typing import Any

from models.compiling import optional, step
from models.network.customers.branching import ENDS, RETURNS_HOME
from models.network.customers.compiled_engine import calendar, lines, tallies, units
from models.network.customers.compiled_engine.world import BLOCKED, NO_SLOT, WORKING, World
from models.network.customers.ranks import UNBLOCKS


@optional
def holds(world: World, slot: int) -> bool:
    """Whether a customer whose service has ended must stay. If so, it is blocked."""
    customer = world.customers[slot]
    if customer.onward == ENDS:
        return False
    target = world.places[_target(world, slot)]
    if not target.blocks:
        return False
    if _has_room(world, slot):
        if not lines.first(world.customers, target.gate):
            return False
        calendar.ask(world, target.gate, UNBLOCKS)  # those who were blocked earlier go first
    customer.mark = world.state[0].now
    lines.append(world.customers, target.gate, slot)
    _count(world, slot, 1)
    return True


@optional
def moves_at_once(world: World, slot: int) -> bool:
    """Whether it goes ahead of this instant's arrivals: to take the room that it waited for, or
    to be in line before its shared server chooses."""
    customer = world.customers[slot]
    is_shared = customer.team != customer.station
    return bool(world.places[_target(world, slot)].blocks or (is_shared and _has_room(world, slot)))


@optional
def next_to_move(world: World, gate: int) -> Any:
    """Unblock whoever has been blocked longest, of those who now have room."""
    slot = world.customers[gate].after
    while slot != gate and not _has_room(world, slot):
        slot = world.customers[slot].after
    if slot == gate:
        return NO_SLOT
    lines.remove(world.customers, slot)
    _count(world, slot, -1)
    if lines.first(world.customers, gate):
        calendar.ask(world, gate, UNBLOCKS)
    return slot


@optional
def has_lasted(world: World, since: float) -> bool:
    """Whether anybody has been blocked from before that time."""
    for team in range(len(world.nodes)):
        slot = lines.first(world.customers, world.nodes[team].gate)
        if slot and world.customers[slot].mark < since:
            return True
    return False


@step
def _target(world: World, slot: int) -> Any:
    customer = world.customers[slot]
    if customer.onward == RETURNS_HOME:
        return int(world.rules.sources[customer.source - 1].place)
    return world.block.visits.places[customer.visit]


@step
def _has_room(world: World, slot: int) -> bool:
    """At the next station, or at any of those among which the customer will choose."""
    target = world.places[_target(world, slot)]
    for branch in range(max(target.branches, 1)):
        station = target.station
        if target.branches:
            visit = world.customers[slot].visit + 1 + branch
            station = world.places[world.block.visits.places[visit]].station
        if world.nodes[station].present < world.nodes[station].capacity:
            return True
    return False


@step
def _count(world: World, slot: int, change: int) -> None:
    customer, now = world.customers[slot], world.state[0].now
    station, team = world.nodes[customer.station], world.nodes[customer.team]
    customer.status = BLOCKED if change > 0 else WORKING
    tallies.pass_idle_time(station, now)
    tallies.pass_idle_time(team, now)
    team.blocked += change
    if customer.team != customer.station:
        station.blocked += change
    if team.broken:
        units.recount(world, customer.team)
