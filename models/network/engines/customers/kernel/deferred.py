"""Deferred events. A rule that frees a server or a space schedules one for later in this instant.

Their ranks then put simultaneous events in one fixed order, and no rule has to call another.
"""

from models.compiling import optional
from models.network.engines.customers import ranks
from models.network.engines.customers.kernel import event_list, lines
from models.network.engines.customers.kernel.state import UNLIMITED, Simulation


@optional
def request_dispatch(sim: Simulation, group: int) -> bool:
    """A server may be free. Returns whether its dispatch is deferred, or else is due at once."""
    node = sim.nodes[group]
    # A speed trick: a station's own servers need no dispatch while it has nobody for them.
    may_find = node.waiting + node.suspended + node.end_source or group >= sim.state[0].stations
    if may_find and not node.is_simple:
        event_list.defer(
            sim, node.serving_line, ranks.BATCH_DISPATCH if node.batching else ranks.DISPATCH
        )
    return not node.is_simple


@optional
def on_enqueue(sim: Simulation, index: int) -> None:
    """A customer has joined this pair's line."""
    pair = sim.pairs[index]
    station = sim.nodes[pair.station]
    if station.is_simple:
        return
    for number in range(pair.first_skill, pair.end_skill):
        lines.mark(sim, number)
        lines.mark(sim, sim.rules.skills[number].mirror)
        group = sim.nodes[sim.rules.skills[number].group]
        if group.serving < group.usable:
            attempt = (number - pair.first_skill) << ranks.TRY_BITS
            event_list.defer(
                sim,
                group.serving_line,
                (ranks.BATCH_DISPATCH if station.most else ranks.DISPATCH) + attempt,
            )
    if station.preempt:
        event_list.defer(sim, station.timer, ranks.PREEMPTS)


@optional
def on_vacancy(sim: Simulation, station: int) -> None:
    """Somebody has left the station."""
    node = sim.nodes[station]
    if node.capacity == UNLIMITED:
        return
    if node.blocks and lines.first(sim.customers, node.gate):
        event_list.defer(sim, node.gate, ranks.UNBLOCKS)
    for number in range(node.first_source, node.end_source):
        source = sim.rules.sources[number]
        if source.pending:
            event_list.defer(
                sim, source.slot, ranks.RELEASES if source.size == UNLIMITED else ranks.RETURNS
            )
