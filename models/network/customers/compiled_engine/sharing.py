"""Processor sharing.

The station keeps a virtual time: the work that one customer who was always there would have had. A
customer ends when that reaches its `mark`, so they stand in order of marks, and only the first,
`next_out`, has an event.
"""

from models.compiling import optional, step
from models.network.customers.compiled_engine import calendar, lines
from models.network.customers.compiled_engine.world import SHARING, WORKING, World
from models.network.customers.ranks import SERVICE_ENDS
from models.network.ties import TIE


@optional
def applies(world: World, station: int) -> bool:
    return bool(world.nodes[station].discipline == SHARING)


@optional
def join(world: World, slot: int) -> None:
    customers = world.customers
    customer = customers[slot]
    node = world.nodes[customer.station]
    _catch_up(world, customer.station)
    customer.mark, customer.team = node.virtual + customer.work, customer.station
    customer.status = WORKING
    before = customers[node.serving_line].before
    while before != node.serving_line and customers[before].mark > customer.mark:
        before = customers[before].before
    lines.insert_after(customers, before, slot)
    divide(world, customer.station)


@optional
def divide(world: World, station: int) -> None:
    """The number present or the staff has changed."""
    node, now = world.nodes[station], world.state[0].now
    _catch_up(world, station)
    if node.next_out:
        calendar.cancel(world, node.next_out)
    node.serving = min(node.present, node.servers)
    node.next_out = lines.first(world.customers, node.serving_line)
    if not node.present:
        node.virtual = node.pace = 0.0
        return
    node.pace = node.serving / node.present
    left = world.customers[node.next_out].mark - node.virtual
    if left <= TIE * now:
        calendar.schedule(world, node.next_out, now, SERVICE_ENDS)
    elif node.pace:
        calendar.schedule(world, node.next_out, now + left / node.pace, SERVICE_ENDS)


@step
def _catch_up(world: World, station: int) -> None:
    node, now = world.nodes[station], world.state[0].now
    node.virtual += (now - node.virtual_at) * node.pace
    node.virtual_at = now
