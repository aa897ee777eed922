"""Choosing the shortest queue; forking into tasks, and joining them."""

from models.compiling import inline, optional
from models.network.engines.customers.kernel import event_list, storage
from models.network.engines.customers.kernel.state import ELSEWHERE, NO_SLOT, UNLIMITED, Simulation
from models.network.engines.customers.ranks import JOINS, MOVES


@optional
def forks(sim: Simulation, slot: int) -> bool:
    """Take the customer through any junction that it has come to. Returns whether it split."""
    customer = sim.customers[slot]
    pair = sim.pairs[sim.block.visits.pairs[customer.visit]]
    if pair.forks:
        _fork(sim, slot, pair.branches)
    elif pair.branches:
        customer.visit = _shortest(sim, customer.visit)
    return bool(pair.forks)


@optional
def ends_task(sim: Simulation, slot: int) -> bool:
    """Returns whether it was a task. The last of a fork's lets their customer go on."""
    task = sim.customers[slot]
    parent, task.parent = task.parent, NO_SLOT
    if not parent:
        return False
    storage.free_slot(sim.state[0], sim.customers, slot)
    sim.customers[parent].tasks -= 1
    if not sim.customers[parent].tasks:
        event_list.schedule(sim, parent, sim.state[0].now, JOINS)
    return True


@inline
def _fork(sim: Simulation, slot: int, tasks: int) -> None:
    state, customer = sim.state[0], sim.customers[slot]
    for branch in range(tasks):
        own = storage.take_slot(state, sim.customers, customer.visit + 1 + branch)
        sim.customers[own].parent, sim.customers[own].is_new = slot, 0
        event_list.schedule(sim, own, state.now, MOVES)
    customer.tasks, customer.is_new, customer.status = tasks, 0, ELSEWHERE
    customer.next_offset = sim.block.visits.next_offset[customer.visit]
    customer.visit += max(customer.next_offset, 0)


@inline
def _shortest(sim: Simulation, visit: int) -> int:
    """The visit to the station that is chosen."""
    visits = sim.block.visits
    junction = sim.pairs[visits.pairs[visit]]
    least, tied, chosen = UNLIMITED, 0, -1
    for is_picking in range(2):  # the first round counts the ties
        for option in range(visit + 1, visit + 1 + junction.branches):
            node = sim.nodes[sim.pairs[visits.pairs[option]].station]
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
