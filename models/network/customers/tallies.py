"""How the compiled engine's totals reach the ledger."""

import math
from typing import Any

from desim.cycles import percentiles
from models.compiling import step
from models.network.customers.ledger import BUSY, OVERTIME, PRESENT, QUEUE, SQRT, SQUARE
from models.network.customers.world import World
from models.network.kernel_totals import INDEX

_bin_of = step(percentiles.bin_of)


@step
def add_to_visit(world: World, customer: Any, column: int, amount: float) -> None:
    world.ledger.visits[customer.row, customer.station, customer.interval, column] += amount


@step
def observe(world: World, row: int, histogram: int, time: float) -> None:
    counts = world.ledger.histograms[row, histogram]
    if len(counts):
        counts[_bin_of(time, world.state[0].lowest, len(counts))] += 1


@step
def pass_station_time(node: Any, now: float) -> None:
    """Call this before anything at the station changes."""
    span, node.changed = now - node.changed, now
    node.areas[PRESENT] += span * node.present
    node.areas[QUEUE] += span * node.waiting
    node.areas[BUSY] += span * (node.serving + node.in_overtime)
    node.areas[OVERTIME] += span * (max(node.serving - node.servers, 0) + node.in_overtime)
    node.areas[SQRT] += span * math.sqrt(node.present)
    node.areas[SQUARE] += span * node.present * node.present


@step
def pass_network_time(world: World) -> None:
    """Call this before anyone enters or leaves."""
    state = world.state[0]
    if not state.closed:
        world.ledger.occupancy[state.row, INDEX(state.present)] += state.now - state.changed
    state.changed = state.now


@step
def settle(world: World) -> None:
    """Move the stations' areas into the ledger, before the row or the interval changes."""
    state = world.state[0]
    pass_network_time(world)
    for station in range(len(world.nodes)):
        node = world.nodes[station]
        pass_station_time(node, state.now)
        for column in range(len(node.areas)):
            world.ledger.areas[state.row, station, state.interval + state.closed, column] += (
                node.areas[column]
            )
            node.areas[column] = 0
