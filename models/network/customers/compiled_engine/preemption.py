"""A higher class interrupts a lower one at its own station."""

from typing import Any

from models.compiling import step
from models.network.customers.compiled_engine import lines, reserves
from models.network.customers.compiled_engine.world import NO_SLOT, RESAMPLE, RESTART, World


@step
def find(world: World, station: int) -> Any:
    """The first of the highest class that can interrupt anybody, and its victim."""
    classes = world.state[0].classes
    for index in range(station * classes, (station + 1) * classes):
        line = world.places[index].line
        slot = lines.first(world.customers, line + 1) or lines.first(world.customers, line)
        victim = _victim(world, index) if slot else NO_SLOT
        if victim:
            return slot, victim
    return NO_SLOT, NO_SLOT


@step
def lose_work(world: World, victim: int) -> None:
    customer = world.customers[victim]
    rule = world.nodes[customer.station].preempt
    if rule == RESTART:
        customer.work = world.block.visits.work[customer.visit]
    elif rule == RESAMPLE:
        customer.work = reserves.draw(world, world.places[customer.place].resampled)


@step
def _victim(world: World, index: int) -> Any:
    """Of the lowest class, the latest to begin, on a server who could serve this place instead."""
    place, customers = world.places[index], world.customers
    victim, lowest, latest = NO_SLOT, place.rank, -1
    for number in range(place.first_skill, place.end_skill):
        team = world.nodes[world.rules.skills[number].team]
        if team.serving < team.usable:
            return NO_SLOT  # that server has yet to choose
        # While the staff is over its number, no service may begin.
        slot = (
            customers[team.serving_line].after if team.serving == team.usable else team.serving_line
        )
        while slot != team.serving_line:
            other = customers[slot]
            rank = world.places[other.place].rank
            is_lower = rank > lowest or (victim and rank == lowest and other.turn > latest)
            if other.station == place.station and is_lower:
                victim, lowest, latest = slot, rank, other.turn
            slot = other.after
    return victim
