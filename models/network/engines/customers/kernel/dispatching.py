"""Dispatching: whom a free server takes, by its preferences and the station's discipline."""

from typing import Any

from models.compiling import INDEX, inline
from models.network.engines.customers.kernel import (
    batches,
    breakdowns,
    event_list,
    lines,
    service,
    storage,
    tallies,
)
from models.network.engines.customers.kernel.state import (
    IN_BATCH,
    LIFO,
    NO_SLOT,
    RANDOM,
    SUSPENDED,
    UNLIMITED,
    Simulation,
)
from models.network.engines.customers.ranks import PREEMPTS, RELEASES

_ANYWHERE = -1


@inline
def choose(sim: Simulation, index: int) -> Any:
    """The customer whom the group takes next, with its batch behind it; or NO_SLOT."""
    group, customers = sim.nodes[index], sim.customers
    leader = last = NO_SLOT
    station, size = _ANYWHERE, 0
    while group.serving < group.usable:
        slot = _next_customer(sim, index, station)
        if not slot:
            break
        is_resumed = customers[slot].status == SUSPENDED
        station = int(customers[slot].station)
        dequeue(sim, slot)
        if leader:
            customers[last].follower, customers[slot].status = slot, IN_BATCH
        leader, last, size = leader or slot, slot, size + 1
        if is_resumed or size >= sim.nodes[station].most:
            break
    return leader


@inline
def dequeue(sim: Simulation, slot: int) -> None:
    tallies.update_areas(sim.nodes[sim.customers[slot].station], sim.state[0].now)
    service.dequeue(sim, slot)


@inline
def start(sim: Simulation, slot: int, group: int) -> None:
    """Begin the service of a customer who has been called, at the group's speed for it."""
    state, customer, skills = sim.state[0], sim.customers[slot], sim.rules.skills
    number = sim.pairs[customer.pair].first_skill
    while skills[number].group != group:
        number += 1
    if group != customer.station:
        tallies.update_areas(sim.nodes[group], state.now)
        sim.nodes[customer.station].serving += 1
    service.seize(sim, slot, group, skills[number].speed)
    breakdowns.seize_unit(sim, slot)


@inline
def follow_up(sim: Simulation, index: int) -> None:
    """The group has taken all that it can. Those left may pre-empt, or new work may be released."""
    group = sim.nodes[index]
    number = group.first_skill
    while number < group.end_skill:
        station = sim.nodes[sim.pairs[sim.rules.skills[number].pair].station]
        number = sim.rules.skills[number].next_station
        if station.preempt and station.waiting + station.suspended:
            event_list.defer(sim, station.timer, PREEMPTS)
        for each in range(station.first_source, station.end_source):
            if group.serving < group.usable and sim.rules.sources[each].size == UNLIMITED:
                event_list.defer(sim, sim.rules.sources[each].slot, RELEASES)


@inline
def _next_customer(sim: Simulation, index: int, only: int) -> Any:
    """At the best level at which anybody can begin: the interrupted, or else the longest wait.

    That customer's station then picks by its own order. A batch is filled at `only` one station.
    """
    group, customers, skills = sim.nodes[index], sim.customers, sim.rules.skills
    best, best_key, level = NO_SLOT, 0, 0
    following = group.first_skill
    while following < group.end_skill and not (best and skills[following].level > level):
        number = lines.next_in_use(sim, following, group.end_skill)
        if number >= group.end_skill or (best and skills[number].level > level):
            break
        pair, following = sim.pairs[skills[number].pair], INDEX(number + 1)
        slot = lines.first(customers, pair.line + 1) if only == _ANYWHERE else NO_SLOT
        key = customers[slot].join_order - UNLIMITED
        if not slot:
            slot = lines.first(customers, pair.line)
            key = customers[slot].join_order
            if not slot or (only != _ANYWHERE and only != pair.station):
                continue
            if only == _ANYWHERE and not batches.is_ready(sim, pair.station):
                continue
        if not best or key < best_key:
            best, best_key, level = slot, key, skills[number].level
    discipline = sim.nodes[customers[best].station].discipline if best else 0
    if best_key >= 0 and (discipline == LIFO or discipline == RANDOM):  # noqa: SIM109
        return _lifo_or_random(sim, index, customers[best].station, level)
    return best


@inline
def _lifo_or_random(sim: Simulation, index: int, station: int, level: int) -> Any:
    """The latest, or any, in the station's lines that the group serves at this level."""
    group, node, customers = sim.nodes[index], sim.nodes[station], sim.customers
    latest, seen, wanted = NO_SLOT, 0, -1
    for _ in range(2):  # a random pick counts them first
        for number in range(group.first_skill, group.end_skill):
            skill = sim.rules.skills[number]
            line = sim.pairs[skill.pair].line
            if skill.level != level or sim.pairs[skill.pair].station != station:
                continue
            slot = customers[line].before
            while slot != line:
                if node.discipline == LIFO:
                    if not latest or customers[slot].join_order > customers[latest].join_order:
                        latest = slot
                    break
                if seen == wanted:
                    return slot
                slot, seen = customers[slot].before, seen + 1
        if node.discipline == LIFO:
            break
        seen, wanted = 0, int(storage.draw(sim, node.random_order) * seen)
    return latest
