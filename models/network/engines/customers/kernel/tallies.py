"""Updates the statistical accumulators: tallies of visits, and time integrals of levels."""

import math
from typing import Any

from desim.cycles import percentiles
from models.compiling import INDEX, inline, optional
from models.network.engines.customers.kernel.state import Simulation
from models.network.outputs import accumulators as columns

_VISIT_COLUMNS = len(columns.VISIT_COLUMNS)
_bin_of = inline(percentiles.bin_of)


@inline
def open_visit(sim: Simulation, customer: Any) -> None:
    """A speed trick: the customer keeps where its visit counts as one position in `totals`."""
    state, shape = sim.state[0], sim.stats.visits.shape
    cell = (state.row * shape[1] + customer.pair) * shape[2] + state.interval
    customer.row, customer.cell = state.row, cell * _VISIT_COLUMNS


@inline
def add_to_visit(totals: Any, cell: int, column: int, amount: float) -> None:
    totals[INDEX(cell + column)] += amount


@inline
def observe(state: Any, histograms: Any, row: int, histogram: int, time: float) -> None:
    bins = histograms.shape[2]
    if bins:
        histograms[row, histogram, _bin_of(time, state.first_edge, bins)] += 1


@inline
def update_areas(node: Any, now: float) -> None:
    """Call this before the customers or the servers of a station or a pool change."""
    span, node.changed = now - node.changed, now
    node.areas[columns.PRESENT] += span * node.present
    node.areas[columns.QUEUE] += span * node.waiting
    node.areas[columns.HELD] += span * (node.serving + node.in_overtime)
    node.areas[columns.OVERTIME] += span * (max(node.serving - node.servers, 0) + node.in_overtime)
    node.areas[columns.SQRT] += span * math.sqrt(node.present)
    node.areas[columns.SQUARE] += span * node.present * node.present


@inline
def update_idle_areas(node: Any, now: float) -> None:
    """Call this before the numbers of blocked or broken servers change."""
    span, node.idle_changed = now - node.idle_changed, now
    node.areas[columns.BLOCKED] += span * node.blocked
    node.areas[columns.BROKEN] += span * node.broken
    node.areas[columns.BLOCKED_AND_BROKEN] += span * node.blocked_and_broken


@inline
def update_occupancy(state: Any, occupancy: Any) -> None:
    """Call this before anyone enters or leaves."""
    if not state.closed:
        occupancy[state.row, INDEX(state.present)] += state.now - state.changed
    state.changed = state.now


@optional
def count_by_class(sim: Simulation, index: int, change: int) -> None:
    pair, now = sim.pairs[index], sim.state[0].now
    pair.area += (now - pair.changed) * pair.present
    pair.changed = now
    pair.present += change


@inline
def flush(sim: Simulation) -> None:
    """Move the areas into the accumulators, before the row or the interval changes."""
    state, areas = sim.state[0], sim.stats.areas
    update_occupancy(state, sim.stats.occupancy)
    _flush_rules(sim)
    for group in range(len(sim.nodes)):
        update_areas(sim.nodes[group], state.now)
        _move_areas(state, areas, sim.nodes[group], group, 0, columns.BLOCKED)


@inline
def _move_areas(state: Any, areas: Any, node: Any, group: int, first: int, end: int) -> None:
    for column in range(first, end):
        areas[state.row, group, INDEX(state.interval + state.closed), column] += node.areas[column]
        node.areas[column] = 0


@optional
def _flush_rules(sim: Simulation) -> None:
    state, visits = sim.state[0], sim.stats.visits
    for group in range(len(sim.nodes)):
        node = sim.nodes[group]
        update_idle_areas(node, state.now)
        _move_areas(state, sim.stats.areas, node, group, columns.BLOCKED, len(node.areas))
    for index in range(visits.shape[1]):
        pair = sim.pairs[index]
        if not state.closed:
            area = pair.area + (state.now - pair.changed) * pair.present
            visits[state.row, index, state.interval, columns.CLASS_AREA] += area
        pair.area, pair.changed = 0.0, state.now
