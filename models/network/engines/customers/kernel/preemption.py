"""A higher class interrupts a lower one at its own station."""

from typing import Any

from models.compiling import inline
from models.network.engines.customers.kernel import lines, storage
from models.network.engines.customers.kernel.state import NO_SLOT, RESAMPLE, RESTART, Simulation


@inline
def find(sim: Simulation, station: int) -> Any:
    """The first of the highest class that can interrupt anybody, and its victim."""
    classes = sim.state[0].classes
    number = sim.pairs[station * classes].first_skill
    end = sim.pairs[(station + 1) * classes - 1].end_skill
    while True:
        number = lines.next_in_use(sim, number, end)
        if number >= end:
            return NO_SLOT, NO_SLOT
        index = sim.rules.skills[number].pair
        line, number = sim.pairs[index].line, sim.pairs[index].end_skill
        victim = _victim(sim, index)
        if victim:
            first = lines.first(sim.customers, line + 1) or lines.first(sim.customers, line)
            return first, victim


@inline
def lose_work(sim: Simulation, victim: int) -> None:
    customer = sim.customers[victim]
    rule = sim.nodes[customer.station].preempt
    if rule == RESTART:
        customer.work = sim.block.visits.work[customer.visit]
    elif rule == RESAMPLE:
        customer.work = storage.draw(sim, sim.pairs[customer.pair].resampled)


@inline
def _victim(sim: Simulation, index: int) -> Any:
    """Of the lowest class, the latest to begin, on a server who could serve this pair instead."""
    pair, customers = sim.pairs[index], sim.customers
    victim, lowest, latest = NO_SLOT, pair.rank, -1
    for number in range(pair.first_skill, pair.end_skill):
        group = sim.nodes[sim.rules.skills[number].group]
        if group.serving < group.usable:
            return NO_SLOT  # that server has yet to choose
        # While the staff is over its number, no service may begin.
        head = group.serving_line
        slot = customers[head].after if group.serving == group.usable else head
        while slot != head:
            other = customers[slot]
            rank = sim.pairs[other.pair].rank
            is_lower = rank > lowest or (victim and rank == lowest and other.start_order > latest)
            if other.station == pair.station and is_lower:
                victim, lowest, latest = slot, rank, other.start_order
            slot = other.after
    return victim
