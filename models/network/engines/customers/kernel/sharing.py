"""Processor sharing.

The station keeps a virtual time: the service that a permanent customer would have received. A
customer finishes when that reaches its `mark`, so they stand in order of marks, and only the
first, `next_out`, has an event.
"""

from models.compiling import inline, optional
from models.network.engines.customers.kernel import event_list, lines
from models.network.engines.customers.kernel.state import SHARING, WORKING, Simulation
from models.network.engines.customers.ranks import SERVICE_ENDS
from models.network.engines.ties import TIE


@optional
def applies(sim: Simulation, station: int) -> bool:
    return bool(sim.nodes[station].discipline == SHARING)


@optional
def join(sim: Simulation, slot: int) -> None:
    customers = sim.customers
    customer = customers[slot]
    node = sim.nodes[customer.station]
    _catch_up(sim, customer.station)
    customer.mark, customer.group = node.virtual + customer.work, customer.station
    customer.status = WORKING
    before = customers[node.serving_line].before
    while before != node.serving_line and customers[before].mark > customer.mark:
        before = customers[before].before
    lines.insert_after(customers, before, slot)
    reschedule(sim, customer.station)


@optional
def reschedule(sim: Simulation, station: int) -> None:
    """The number present or the staff has changed."""
    node, now = sim.nodes[station], sim.state[0].now
    _catch_up(sim, station)
    if node.next_out:
        event_list.cancel(sim, node.next_out)
    node.serving = min(node.present, node.servers)
    node.next_out = lines.first(sim.customers, node.serving_line)
    if not node.present:
        node.virtual = node.pace = 0.0
        return
    node.pace = node.serving / node.present
    left = sim.customers[node.next_out].mark - node.virtual
    if left <= TIE * now:
        event_list.schedule(sim, node.next_out, now, SERVICE_ENDS)
    elif node.pace:
        event_list.schedule(sim, node.next_out, now + left / node.pace, SERVICE_ENDS)


@inline
def _catch_up(sim: Simulation, station: int) -> None:
    node, now = sim.nodes[station], sim.state[0].now
    node.virtual += (now - node.virtual_at) * node.pace
    node.virtual_at = now
