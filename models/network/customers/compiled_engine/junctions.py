"""Choosing the shortest queue; forking into tasks, and joining them."""

from models.compiling import optional, step
from models.network.customers.compiled_engine import calendar, slots
from models.network.customers.compiled_engine.world import ELSEWHERE, NO_SLOT, UNLIMITED, World
from models.network.customers.ranks import JOINS, MOVES


@optional
def forks(world: World, slot: int) -> bool:
    """Take the customer through any junction that it has come to. Returns whether it split."""
    customer = world.customers[slot]
    place = world.places[world.block.visits.places[customer.visit]]
    if place.forks:
        _fork(world, slot, place.branches)
    elif place.branches:
        customer.visit = _shortest(world, customer.visit)
    return bool(place.forks)


@optional
def ends_task(world: World, slot: int) -> bool:
    """Returns whether it was a task. The last of a fork's lets their customer go on."""
    task = world.customers[slot]
    parent, task.parent = task.parent, NO_SLOT
    if not parent:
        return False
    slots.give_back(world.state[0], world.customers, slot)
    world.customers[parent].tasks -= 1
    if not world.customers[parent].tasks:
        calendar.schedule(world, parent, world.state[0].now, JOINS)
    return True


@step
def _fork(world: World, slot: int, tasks: int) -> None:
    state, customer = world.state[0], world.customers[slot]
    for branch in range(tasks):
        own = slots.take(state, world.customers, customer.visit + 1 + branch)
        world.customers[own].parent, world.customers[own].is_new = slot, 0
        calendar.schedule(world, own, state.now, MOVES)
    customer.tasks, customer.is_new, customer.status = tasks, 0, ELSEWHERE
    customer.onward = world.block.visits.onward[customer.visit]
    customer.visit += max(customer.onward, 0)


@step
def _shortest(world: World, visit: int) -> int:
    """The visit to the station that is chosen."""
    visits = world.block.visits
    junction = world.places[visits.places[visit]]
    least, tied, chosen = UNLIMITED, 0, -1
    for is_picking in range(2):  # the first round counts the ties
        for option in range(visit + 1, visit + 1 + junction.branches):
            node = world.nodes[world.places[visits.places[option]].station]
            length = node.waiting + node.suspended if junction.counts_waiting else node.present
            length = length if node.present < node.capacity else UNLIMITED
            if length < least:
                least, tied = length, 0
            if length == least:
                if is_picking and tied == chosen:
                    return option
                tied += 1
        tied, chosen = 0, int(visits.chance[visit] * tied)
    return visit + 1
