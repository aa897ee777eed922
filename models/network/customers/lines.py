"""The compiled engine's lines of customers: rings, linked both ways, that anyone can leave."""

from typing import Any

from models.compiling import step
from models.network.customers.world import LINES, World
from models.network.kernel_totals import INDEX

_PER_STATION = len(LINES)


@step
def head(station: int, line: int) -> Any:
    """The slot that comes before the line's first customer, and after its last."""
    return INDEX(_PER_STATION * station + line)


@step
def first(world: World, station: int, line: int) -> Any:
    return world.customers[head(station, line)].after


@step
def last(world: World, station: int, line: int) -> Any:
    return world.customers[head(station, line)].before


@step
def append(world: World, station: int, line: int, slot: int) -> None:
    _insert_after(world, last(world, station, line), slot)


@step
def prepend(world: World, station: int, line: int, slot: int) -> None:
    _insert_after(world, head(station, line), slot)


@step
def remove(world: World, slot: int) -> None:
    customer = world.customers[slot]
    world.customers[customer.before].after = customer.after
    world.customers[customer.after].before = customer.before


@step
def _insert_after(world: World, before: int, slot: int) -> None:
    customers = world.customers
    after = customers[before].after
    customers[slot].before, customers[slot].after = before, after
    customers[before].after = customers[after].before = slot
