"""The network's event loop, compiled by numba.

It holds no random-number code and allocates nothing. It consumes blocks of draws, and returns to
its caller whenever a block, a waiting line or a table needs attention.
"""

import math
from typing import Any

import numpy as np

from desim.arrays import Array, IntArray
from models.compiling import inlined, kernel
from models.network.plan import ANY_SOURCE
from models.network.totals import (
    ARRIVED,
    BUSY_AREA,
    COMPLETED,
    DEPARTED,
    LATE,
    LOST,
    NETWORK_COLUMNS,
    QUEUE_AREA,
    SQRT_AREA,
    SQUARE_AREA,
    STARTED,
    STATION_COLUMNS,
    TURNED_AWAY,
    WAITED,
)

NODE = np.dtype(
    [(name, np.float64) for name in ("changed", "stretch", "wait_limit")]
    + [(name, np.int64) for name in ("count", "servers", "capacity", "first_slot", "head", "tail")]
)
STATE = np.dtype(
    [("changed", np.float64)]
    + [(name, np.int64) for name in ("present", "cycles", "unlogged_cycles", "opened", "source")]
    + [(name, np.int64) for name in ("first_source_slot", "rows_written")]
)
# Station i draws from rows 3i + SERVICE, 3i + ROUTING and 3i + ARRIVALS.
SERVICE, ROUTING, ARRIVALS = range(3)
NEEDS_ATTENTION, REACHED_TIME, REGENERATED = range(3)

_FIRST_STATION_COLUMN, _STATION_WIDTH = len(NETWORK_COLUMNS), len(STATION_COLUMNS)


@kernel
def advance(
    states: Any,
    nodes: Any,
    due: IntArray,
    winner: IntArray,
    slot_station: IntArray,
    idle_slots: IntArray,
    lines: Array,
    draws: Array,
    used: IntArray,
    row: Array,
    free_rows: Array,
    group: int,
    until: float,
    stop_at_regeneration: bool,
) -> int:
    """Process events before `until`. Each server and each source has a slot in the calendar."""
    state = states[0]
    state.rows_written = 0
    occupancy = _FIRST_STATION_COLUMN + _STATION_WIDTH * len(nodes)
    attention = False
    while not attention:
        now = np.int64(due[1]).view(np.float64)
        if now >= until:
            _settle(state, nodes, row, occupancy, until)
            return REACHED_TIME
        slot = winner[1]
        here = slot_station[slot]
        row[occupancy + state.present] += now - state.changed
        state.changed = now

        from_outside = slot >= state.first_source_slot
        if from_outside:
            if state.present == 0 and (state.source == ANY_SOURCE or state.source == here):  # noqa: SIM109
                state.cycles += state.opened  # the very first arrival closes no cycle
                state.unlogged_cycles += state.opened
                if stop_at_regeneration and state.opened:
                    _settle(state, nodes, row, occupancy, now)
                    return REGENERATED
                state.opened = 1
                if state.unlogged_cycles == group:
                    _settle(state, nodes, row, occupancy, now)
                    _log_row(state, row, free_rows)
                    attention = state.rows_written == len(free_rows)
            gap, spent = _draw(draws, used, 3 * here + ARRIVALS)
            _schedule(due, winner, slot, now + gap)
            row[ARRIVED] += 1
            state.present += 1
            attention |= spent | (occupancy + state.present + 1 >= len(row))
            target = here
        else:
            node = nodes[here]
            _change_count(node, here, row, now, -1)
            if node.count >= node.servers:
                wait = now - lines[here, node.head & (lines.shape[1] - 1)]
                node.head += 1
                work, spent = _start_service(node, here, row, draws, used, wait)
                attention |= spent
                finish = now + work
            else:
                idle_slots[node.first_slot + node.count] = slot
                finish = math.inf
            _schedule(due, winner, slot, finish)
            destination, spent = _draw(draws, used, 3 * here + ROUTING)
            attention |= spent
            row[COMPLETED] += 1
            target = int(destination)
            if target < 0:
                row[DEPARTED] += 1
                state.present -= 1
                continue

        node = nodes[target]
        if node.count >= node.capacity:
            row[LOST] += 1
            row[TURNED_AWAY] += from_outside
            state.present -= 1
            continue
        if node.count < node.servers:
            work, spent = _start_service(node, target, row, draws, used, 0.0)
            attention |= spent
            _schedule(due, winner, idle_slots[node.first_slot + node.count], now + work)
        else:
            lines[target, node.tail & (lines.shape[1] - 1)] = now
            node.tail += 1
            attention |= node.tail - node.head == lines.shape[1]
        _change_count(node, target, row, now, +1)
    return NEEDS_ATTENTION


@kernel
def schedule(due: IntArray, winner: IntArray, slot: int, time: float) -> None:
    _schedule(due, winner, slot, time)


@inlined
def _schedule(due: IntArray, winner: IntArray, slot: int, time: float) -> None:
    """Set a slot's time in a tournament tree, whose root is the earliest, lowest slot.

    A speed trick: non-negative floats sort as their bit patterns do, and masks pick each match's
    winner, so there is no branch for the processor to mispredict.
    """
    place = np.uint64(len(due) // 2 + slot)
    best = np.float64(time).view(np.int64)
    one = np.uint64(1)
    due[place] = best
    while place > one:
        rival = due[place ^ one]
        beaten = (rival - best - np.int64(place & one)) >> 63
        best ^= (best ^ rival) & beaten
        slot ^= (slot ^ winner[place ^ one]) & beaten
        place >>= one
        due[place] = best
        winner[place] = slot


@inlined
def _draw(draws: Array, used: IntArray, source: int) -> tuple[float, bool]:
    """The next value of a block, and whether it was the last."""
    value = draws[source, used[source]]
    used[source] += 1
    return value, used[source] == draws.shape[1]


@inlined
def _start_service(
    node: Any, index: int, row: Array, draws: Array, used: IntArray, wait: float
) -> tuple[float, bool]:
    column = _FIRST_STATION_COLUMN + _STATION_WIDTH * index
    row[column + STARTED] += 1
    row[column + WAITED] += wait
    row[column + LATE] += wait > node.wait_limit
    work, spent = _draw(draws, used, 3 * index + SERVICE)
    return work * node.stretch, spent


@inlined
def _change_count(node: Any, index: int, row: Array, now: float, by: int) -> None:
    column = _FIRST_STATION_COLUMN + _STATION_WIDTH * index
    count, spell = node.count, now - node.changed
    busy = min(count, node.servers)
    row[column + BUSY_AREA] += busy * spell
    row[column + QUEUE_AREA] += (count - busy) * spell
    row[SQRT_AREA] += math.sqrt(count) * spell
    row[SQUARE_AREA] += count * count * spell
    node.changed = now
    node.count = count + by


@inlined
def _settle(state: Any, nodes: Any, row: Array, occupancy: int, now: float) -> None:
    row[occupancy + state.present] += now - state.changed
    state.changed = now
    for index in range(len(nodes)):
        _change_count(nodes[index], index, row, now, 0)


@inlined
def _log_row(state: Any, row: Array, free_rows: Array) -> None:
    for column in range(len(row)):
        free_rows[state.rows_written, column] = row[column]
        row[column] = 0
    state.rows_written += 1
    state.unlogged_cycles = 0
