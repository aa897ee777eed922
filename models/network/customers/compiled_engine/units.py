"""Servers who can break down are told apart, since each has a clock of its own."""

from models.compiling import optional, step
from models.network.customers.compiled_engine import calendar, tallies
from models.network.customers.compiled_engine.world import BLOCKED, NO_EVENT, NO_SLOT, World
from models.network.customers.ranks import BREAKS


@step
def take(world: World, slot: int) -> None:
    """Give the customer the first unit that is idle and in working order."""
    customer = world.customers[slot]
    team = world.nodes[customer.team]
    for index in range(team.first_unit, team.end_unit):
        unit = world.rules.units[index]
        if not (unit.customer or unit.is_down):
            unit.customer, customer.unit = slot, index
            if team.counts_working:
                calendar.schedule(world, unit.slot, world.state[0].now + unit.left, BREAKS)
            return


@optional
def stop_clock(world: World, slot: int) -> None:
    """The customer's server works no longer."""
    customer = world.customers[slot]
    if world.nodes[customer.team].counts_working:
        unit = world.rules.units[customer.unit]
        event = world.customers[unit.slot].event
        if event != NO_EVENT and not unit.is_down:
            unit.left = world.calendar[event].time - world.state[0].now
            calendar.cancel(world, unit.slot)


@step
def free(world: World, slot: int) -> None:
    customer = world.customers[slot]
    team = world.nodes[customer.team]
    if team.first_unit < team.end_unit:
        unit = world.rules.units[customer.unit]
        unit.customer = NO_SLOT
        if unit.is_down:
            recount(world, customer.team)


@optional
def recount(world: World, index: int) -> None:
    """The first so many units are on duty. One that holds a blocked customer is not lost twice."""
    team = world.nodes[index]
    tallies.pass_idle_time(team, world.state[0].now)
    team.usable, team.broken, team.blocked_and_broken = team.servers, 0, 0
    for number in range(team.first_unit, min(team.end_unit, team.first_unit + team.servers)):
        unit = world.rules.units[number]
        if unit.is_down:
            team.broken += 1
            if not unit.customer:
                team.usable -= 1
            elif world.customers[unit.customer].status == BLOCKED:
                team.blocked_and_broken += 1
