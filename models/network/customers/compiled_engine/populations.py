"""Customers who begin again when they leave, and servers who never lack work."""

from models.compiling import optional, step
from models.network.customers.compiled_engine import calendar
from models.network.customers.compiled_engine.world import UNLIMITED, World
from models.network.customers.ranks import RETURNS


@optional
def open_all(world: World) -> None:
    for index in range(len(world.rules.sources)):
        source = world.rules.sources[index]
        source.owed = source.size
        if source.size < UNLIMITED:
            calendar.ask(world, source.slot, RETURNS)


@optional
def take_back(world: World, slot: int) -> None:
    customer = world.customers[slot]
    if customer.source:
        source = world.rules.sources[customer.source - 1]
        if source.size < UNLIMITED:
            source.owed += 1
            calendar.ask(world, source.slot, RETURNS)
        customer.source = 0


@step
def next_round(world: World, index: int) -> int:
    """The first visit of the one who begins now; -1 if none can."""
    state, source = world.state[0], world.rules.sources[index]
    place = world.places[source.place]
    station = world.nodes[place.station]
    if state.closed or not source.owed or station.present >= station.capacity:
        return -1
    if source.size < UNLIMITED:
        source.owed -= 1
        if source.owed:
            calendar.ask(world, source.slot, RETURNS)
    else:
        has_server = False
        for number in range(place.first_skill, place.end_skill):
            team = world.nodes[world.rules.skills[number].team]
            has_server |= team.serving < team.usable
        if not has_server:
            return -1
    source.next += 1
    state.paused |= source.next == source.end
    return int(world.block.firsts[source.next - 1])
