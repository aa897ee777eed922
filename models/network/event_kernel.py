"""The network's event loop, compiled by numba.

It holds no random-number code and allocates nothing. It consumes blocks of draws, and returns to
its caller whenever a block, a waiting line or a table needs attention.
"""

import math
from typing import Any

import numpy as np

from desim.arrays import Array, IntArray
from models.compiling import inlined, kernel
from models.network.kernel_totals import (
    FIRST_STATION_COLUMN,
    INDEX,
    NEEDS_ATTENTION,
    REACHED_TIME,
    REGENERATED,
    STATION_WIDTH,
    pass_time,
    regenerate,
    settle,
)
from models.network.plan import ANY_SOURCE
from models.network.ties import TIE
from models.network.totals import ARRIVED, COMPLETED, DEPARTED, LOST, TURNED_AWAY

# Station i draws from rows 3i + SERVICE, 3i + ROUTING and 3i + ARRIVALS.
SERVICE, ROUTING, ARRIVALS = range(3)
_UNLESS_BUSY = np.array([math.inf, 0.0])


@kernel
def advance(
    states: Any,
    nodes: Any,
    spells: Array,
    row: Array,
    free_rows: Array,
    group: int,
    until: float,
    stop_at_regeneration: bool,
    due: IntArray,
    winner: Any,
    slot_station: Any,
    idle_slots: Any,
    regenerating_source: int,
    lines: Array,
    draws: Array,
    used: Any,
    tied: Any,
) -> int:
    """Process events before `until`. Each server, then each source, has a slot in the calendar.

    `tied` has room for every slot if events can tie, and is otherwise empty.
    """
    state, size = states[0], len(nodes)
    occupancy = row[FIRST_STATION_COLUMN + STATION_WIDTH * size :]
    present, previous = state.present, state.changed
    ring = INDEX(lines.shape[1] - 1)
    status, attention = NEEDS_ATTENTION, False
    while not attention:
        if len(tied) and np.int64(due[1]).view(np.float64) > previous:
            _gather_ties(due, winner, tied, until)
        now = min(np.int64(due[1]).view(np.float64), until)
        occupancy[INDEX(present)] += now - previous
        previous = now
        if now == until:
            settle(nodes, size, spells, row, now)
            status = REACHED_TIME
            break
        slot = winner[1]
        here = slot_station[slot]

        from_outside = slot >= len(idle_slots)
        if from_outside:
            if present == 0 and (regenerating_source == ANY_SOURCE or regenerating_source == here):  # noqa: SIM109
                if regenerate(
                    state, nodes, size, spells, row, free_rows, group, stop_at_regeneration, now
                ):
                    status = REGENERATED
                    break
                attention = state.rows_written == len(free_rows)
            gap, spent = _draw(draws, used, here, ARRIVALS)
            _schedule(due, winner, slot, now + gap)
            row[ARRIVED] += 1
            present += 1
            attention |= spent | (present + 1 >= len(occupancy))
            target = here
        else:
            destination, attention = _draw(draws, used, here, ROUTING)
            node = nodes[here]
            pass_time(node, here, spells, now)
            node.count -= 1
            # The server takes the next in line, or rests. A speed trick: which of the two is too
            # random to branch on, so both are worked out and the one that does not apply is zeroed.
            busy, source = node.count >= node.servers, INDEX(3 * here + SERVICE)
            wait = (now - lines[here, node.head & ring]) * busy
            finish = now + draws[source, used[source]] * node.stretch
            _schedule(due, winner, slot, finish + _UNLESS_BUSY[INDEX(busy)])
            idle_slots[node.first_slot + min(node.count, node.servers - 1)] = slot
            used[source] += busy
            attention |= used[source] == draws.shape[1]
            node.head += busy
            node.started += busy
            node.waited += wait
            node.late += wait > node.wait_limit + TIE * now
            row[COMPLETED] += 1
            if destination < 0:
                row[DEPARTED] += 1
                present -= 1
                continue
            target = INDEX(destination)

        node = nodes[target]
        if node.count >= node.capacity and (
            not len(tied) or node.count >= node.capacity + _ending(due, node, now)
        ):
            row[LOST] += 1
            row[TURNED_AWAY] += from_outside
            present -= 1
            continue
        if node.count < node.servers:
            node.started += 1
            work, spent = _draw(draws, used, target, SERVICE)
            attention |= spent
            server = idle_slots[node.first_slot + node.count]
            _schedule(due, winner, server, now + work * node.stretch)
        else:
            lines[target, node.tail & ring] = now
            node.tail += 1
        pass_time(node, target, spells, now)
        node.count += 1
        attention |= node.count >= ring
    state.present, state.changed = present, previous
    return status


@kernel
def schedule(due: IntArray, winner: Any, first_slot: int, times: Array) -> None:
    for offset in range(len(times)):
        _schedule(due, winner, first_slot + offset, abs(times[offset]))  # never -0.0


@kernel
def _gather_ties(due: IntArray, winner: Any, tied: Any, until: float) -> None:
    """Give one time to all the events that only rounding keeps apart from the first."""
    now = np.int64(due[1]).view(np.float64)
    edge = np.float64(now * (1 + TIE)).view(np.int64)
    place, runner_up = len(due) // 2 + np.int64(winner[1]), np.float64(until).view(np.int64)
    while place > 1:
        runner_up, place = min(runner_up, due[place ^ 1]), place >> 1
    if runner_up > edge or now >= until:
        return
    count = 0
    while due[1] <= edge:
        tied[count] = winner[1]
        _schedule(due, winner, tied[count], math.inf)
        count += 1
    for index in range(count):
        _schedule(due, winner, tied[index], until if until <= now * (1 + TIE) else now)


@kernel
def _ending(due: IntArray, node: Any, now: float) -> int:
    """How many services at the station end at this instant. Their places are as good as free."""
    first, count = len(due) // 2 + node.first_slot, 0
    for place in range(first, first + node.servers):
        count += int(np.int64(due[place]).view(np.float64) <= now)
    return count


@inlined
def _schedule(due: IntArray, winner: Any, slot: int, time: float) -> None:
    """Set a slot's time in a tournament tree, whose root is the earliest, lowest slot.

    A speed trick: non-negative floats sort as their bit patterns do, and masks pick each match's
    winner, so there is no branch for the processor to mispredict.
    """
    one, leader = np.uint64(1), np.int64(slot)
    place = np.uint64(len(due) // 2 + leader)
    best = np.float64(time).view(np.int64)
    due[place] = best
    while place > one:
        rival = due[place ^ one]
        beaten = (rival - np.int64(place & one) - best) >> 63
        best ^= (best ^ rival) & beaten
        leader ^= (leader ^ winner[place ^ one]) & beaten
        place >>= one
        due[place] = best
        winner[place] = leader


@inlined
def _draw(draws: Array, used: Any, station: int, purpose: int) -> tuple[float, bool]:
    """The next value of a block, and whether it was the last."""
    source = INDEX(3 * station + purpose)
    position = used[source]
    used[source] = position + 1
    return draws[source, position], position + 1 == draws.shape[1]


@kernel
def route(uniforms: Array, targets: Array, jumps: Array, out: Array) -> None:
    """What `Empirical.sample` does for a few values, in a form that compiles to vector code."""
    for i in range(len(out)):
        out[i] = targets[0]
    for k in range(len(jumps)):
        jump, target = jumps[k], targets[k + 1]
        for i in range(len(out)):
            out[i] = target if uniforms[i] >= jump else out[i]
