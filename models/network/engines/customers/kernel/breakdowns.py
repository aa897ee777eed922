"""Servers that fail. Each is a unit with its own failure clock, so they are told apart."""

from typing import Any

from models.compiling import INDEX, inline, optional
from models.network.engines.customers.kernel import deferred, event_list, storage, tallies
from models.network.engines.customers.kernel.state import (
    BLOCKED,
    NO_EVENT,
    NO_SLOT,
    WORKING,
    Simulation,
)
from models.network.engines.customers.ranks import BREAKS
from models.network.engines.customers.samplers import FIRST_UPTIME, REPAIR, UPTIME


@optional
def open_all(sim: Simulation) -> None:
    for index in range(len(sim.rules.units)):
        sim.rules.units[index].is_down = 0
        _set_clock(sim, INDEX(index), FIRST_UPTIME)


@inline
def toggle(sim: Simulation, index: int) -> Any:
    """The unit fails, or is repaired. Returns the customer whom that interrupts, if any."""
    unit = sim.rules.units[index]
    unit.is_down = 1 - unit.is_down
    _set_clock(sim, index, REPAIR if unit.is_down else UPTIME)
    recount(sim, unit.group)
    deferred.request_dispatch(sim, unit.group)
    is_interrupted = unit.is_down and sim.customers[unit.customer].status == WORKING
    return unit.customer if is_interrupted else NO_SLOT


@inline
def _set_clock(sim: Simulation, index: int, sampler: int) -> None:
    unit = sim.rules.units[index]
    unit.left = storage.draw(sim, INDEX(unit.samplers + sampler))
    if unit.is_down or not sim.nodes[unit.group].counts_working:
        event_list.schedule(sim, unit.slot, sim.state[0].now + unit.left, BREAKS)


@inline
def seize_unit(sim: Simulation, slot: int) -> None:
    """Give the customer the first unit that is idle and in working order."""
    customer = sim.customers[slot]
    group = sim.nodes[customer.group]
    for index in range(group.first_unit, group.end_unit):
        unit = sim.rules.units[index]
        if not (unit.customer or unit.is_down):
            unit.customer, customer.unit = slot, index
            if group.counts_working:
                event_list.schedule(sim, unit.slot, sim.state[0].now + unit.left, BREAKS)
            return


@optional
def stop_clock(sim: Simulation, slot: int) -> None:
    """The customer's server stops working, and so does a failure clock that counts work."""
    customer = sim.customers[slot]
    if sim.nodes[customer.group].counts_working:
        unit = sim.rules.units[customer.unit]
        event = sim.customers[unit.slot].event
        if event != NO_EVENT and not unit.is_down:
            unit.left = sim.event_list[event].time - sim.state[0].now
            event_list.cancel(sim, unit.slot)


@inline
def free_unit(sim: Simulation, slot: int) -> None:
    customer = sim.customers[slot]
    group = sim.nodes[customer.group]
    if group.first_unit < group.end_unit:
        unit = sim.rules.units[customer.unit]
        unit.customer = NO_SLOT
        if unit.is_down:
            recount(sim, customer.group)


@optional
def recount(sim: Simulation, index: int) -> None:
    """With n on duty, those are the first n units. A broken, blocked one is subtracted once."""
    group = sim.nodes[index]
    tallies.update_idle_areas(group, sim.state[0].now)
    group.usable, group.broken, group.blocked_and_broken = group.servers, 0, 0
    for number in range(group.first_unit, min(group.end_unit, group.first_unit + group.servers)):
        unit = sim.rules.units[number]
        if unit.is_down:
            group.broken += 1
            if not unit.customer:
                group.usable -= 1
            elif sim.customers[unit.customer].status == BLOCKED:
                group.blocked_and_broken += 1
