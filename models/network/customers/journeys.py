"""What customers do in the compiled engine: enter, join a station, give up, move on and leave."""

import math
from typing import Any

from models.compiling import step
from models.network.customers import calendar, lines, service, tallies
from models.network.customers.ledger import (
    ABANDONED,
    ARRIVED,
    DELAYED,
    DEPARTED,
    ENTERED,
    GAVE_UP,
    LOST,
    STAYED,
    TURNED_AWAY,
    WAITED_IN_VAIN,
)
from models.network.customers.plan import ARRIVES, GIVES_UP
from models.network.customers.world import WAITING, World
from models.network.kernel_totals import INDEX


@step
def enter(world: World) -> Any:
    """Give the next arrival from outside a slot, and return it."""
    state = world.state[0]
    slot = state.free
    customer = world.customers[slot]
    state.free = customer.after
    customer.serial, customer.visit = state.serial, world.block.firsts[state.arrival]
    customer.entered, customer.entry_row = state.now, state.row
    world.ledger.journeys[state.row, ENTERED] += 1
    tallies.pass_network_time(world)
    state.present += 1
    state.serial += 1
    state.arrival += 1
    return slot


@step
def join(world: World, slot: int) -> bool:
    """Begin the customer's next visit. Returns whether the station had room."""
    state, customer, visits = world.state[0], world.customers[slot], world.block.visits
    visit = INDEX(customer.visit)
    customer.station, customer.work = visits.stations[visit], visits.work[visit]
    customer.joined, customer.row, customer.interval = state.now, state.row, state.interval
    node = world.nodes[customer.station]
    tallies.add_to_visit(world, customer, ARRIVED, 1)
    if node.present >= node.capacity:
        tallies.add_to_visit(world, customer, LOST, 1)
        tallies.add_to_visit(world, customer, DELAYED, 1)
        return False
    tallies.pass_station_time(node, state.now)
    node.present += 1
    if node.serving < node.servers:
        service.begin(world, slot)
        return True
    tallies.add_to_visit(world, customer, DELAYED, 1)
    lines.append(world, customer.station, WAITING, slot)
    node.waiting += 1
    if visits.patience[visit] < math.inf:
        calendar.schedule(world, slot, state.now + visits.patience[visit], GIVES_UP)
    return True


@step
def give_up(world: World, slot: int) -> None:
    customer, now = world.customers[slot], world.state[0].now
    node = world.nodes[customer.station]
    tallies.pass_station_time(node, now)
    lines.remove(world, slot)
    node.waiting -= 1
    node.present -= 1
    tallies.add_to_visit(world, customer, ABANDONED, 1)
    tallies.add_to_visit(world, customer, WAITED_IN_VAIN, now - customer.joined)
    tallies.observe(world, customer.row, customer.station, now - customer.joined)
    leave(world, slot, GAVE_UP)


@step
def move_on(world: World, slot: int) -> None:
    """Moving is an arrival, so it comes after every service that ends now."""
    customer = world.customers[slot]
    if world.block.visits.last[INDEX(customer.visit)]:
        leave(world, slot, DEPARTED)
    else:
        customer.visit += 1
        calendar.schedule(world, slot, world.state[0].now, ARRIVES)


@step
def leave(world: World, slot: int, ending: int) -> None:
    state, customer, journeys = world.state[0], world.customers[slot], world.ledger.journeys
    journeys[customer.entry_row, ending] += 1
    if ending != TURNED_AWAY:
        journeys[customer.entry_row, STAYED] += state.now - customer.entered
        tallies.observe(world, customer.entry_row, len(world.nodes), state.now - customer.entered)
    tallies.pass_network_time(world)
    state.present -= 1
    state.unfinished -= customer.serial < state.cut
    customer.visit = -1
    customer.after, state.free = state.free, slot
