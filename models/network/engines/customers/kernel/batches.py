"""Batch service. The first customer holds the server, and the others are linked behind it."""

import math

from models.compiling import inline, optional
from models.network.engines.customers.kernel import event_list, lines
from models.network.engines.customers.kernel.state import NO_EVENT, NO_SLOT, WORKING, Simulation
from models.network.engines.customers.ranks import BATCH_DUE, SERVICE_ENDS


@inline
def is_ready(sim: Simulation, station: int) -> bool:
    """Whether a free server may begin. If it may not yet, the station's timer is set for then."""
    state, node = sim.state[0], sim.nodes[station]
    if node.waiting >= node.least:
        return True
    due = math.inf
    for pair in range(station * state.classes, (station + 1) * state.classes):
        slot = lines.first(sim.customers, sim.pairs[pair].line)
        if slot:
            due = min(due, sim.customers[slot].joined + node.longest_wait)
    if state.edge < due < math.inf and sim.customers[node.timer].event == NO_EVENT:
        event_list.schedule(sim, node.timer, due, BATCH_DUE)
    return bool(due <= state.edge)


@optional
def pass_server(sim: Simulation, slot: int) -> bool:
    """A batch unloads in order: as one leaves, the next takes over the server and ends at once."""
    leader = sim.customers[slot]
    following, leader.follower = leader.follower, NO_SLOT
    if not following:
        return False
    follower, group = sim.customers[following], sim.nodes[leader.group]
    follower.group, follower.unit, follower.status = leader.group, leader.unit, WORKING
    follower.in_overtime, leader.in_overtime = leader.in_overtime, 0
    if group.first_unit < group.end_unit:
        sim.rules.units[follower.unit].customer = following
    if not follower.in_overtime:
        lines.append(sim.customers, group.serving_line, following)
    event_list.schedule(sim, following, sim.state[0].now, SERVICE_ENDS)
    return True
