"""The uniformized network's step loop, compiled by numba. Time is counted in steps."""

from typing import Any

import numpy as np

from desim.arrays import Array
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
from models.network.totals import ARRIVED, DEPARTED, LOST, TURNED_AWAY

# A choice among outcomes: each takes the 32-bit draws below its `end` that no earlier one takes.
OUTCOME = np.dtype([("end", np.uint64), ("node", INDEX), ("needs", INDEX)], align=True)
# A server's clock moves a customer only if its station has the `needs` customers that occupy it.
STEP = np.dtype([("origin", INDEX), ("needs", INDEX), ("target", INDEX)], align=True)

GUIDE_CELLS = 2**10
_GOLDEN, _32_BITS, _CELL_BITS = np.uint64(2654435769), np.uint64(2**32 - 1), np.uint64(22)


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
    steps: Any,
    used: Any,
) -> int:
    """Take steps before `until`. The last node is the outside world, and its count stays 0.

    A speed trick: a step that changes nothing does the same arithmetic with zeros, so there is no
    branch to mispredict.
    """
    state, outside = states[0], len(nodes) - 1
    occupancy = row[FIRST_STATION_COLUMN + STATION_WIDTH * outside :]
    present, now, position = state.present, state.changed, used[0]
    last = position + int(min(until - now, len(steps) - position))
    status = NEEDS_ATTENTION
    arrived = departed = lost = turned_away = np.int64(0)
    while position < last:
        step = steps[INDEX(position)]
        arriving = np.int64(step.origin == outside)
        if present + 1 - arriving == 0:
            _add_counts(row, arrived, departed, lost, turned_away)
            arrived = departed = lost = turned_away = np.int64(0)
            if regenerate(
                state, nodes, outside, spells, row, free_rows, group, stop_at_regeneration, now
            ):
                status = REGENERATED
                break
            if state.rows_written == len(free_rows):
                last = position

        origin = nodes[step.origin]
        moves = np.int64(origin.count >= step.needs)
        served = moves - arriving
        pass_time(origin, step.origin, spells, now)
        origin.count -= served
        origin.started += served

        target = nodes[step.target]
        enters = moves & np.int64(target.count < target.capacity)
        leaves = moves & np.int64(step.target == outside)
        pass_time(target, step.target, spells, now)
        target.count += enters

        arrived += arriving
        departed += leaves
        lost += moves - enters - leaves
        turned_away += arriving & (1 - enters)
        present += enters - served
        occupancy[INDEX(present)] += 1
        now += 1
        position += 1
        if present + 1 >= len(occupancy) or target.count + 1 >= spells.shape[1]:
            break
    _add_counts(row, arrived, departed, lost, turned_away)
    if now >= until:
        settle(nodes, outside, spells, row, now)
        status = REACHED_TIME
    state.present, state.changed, used[0] = present, now, position
    return status


@inlined
def _add_counts(row: Array, arrived: Any, departed: Any, lost: Any, turned_away: Any) -> None:
    row[ARRIVED] += arrived
    row[DEPARTED] += departed
    row[LOST] += lost
    row[TURNED_AWAY] += turned_away


@kernel
def choose_steps(
    draws: Any, clocks: Any, clock_guide: Any, routes: Any, route_guides: Any, steps: Any
) -> None:
    """A 32-bit draw picks whose clock rings, and its multiple picks where the customer would go.

    A speed trick that halves the draws: the pairs form a Fibonacci lattice of 2³² points, so the
    two picks are independent to about one part in 10⁸.
    """
    for i in range(len(draws)):
        draw = np.uint64(draws[i])
        clock = _pick(clocks, clock_guide, draw)
        route = _pick(routes, route_guides[clock.node], (draw * _GOLDEN) & _32_BITS)
        steps[i].origin, steps[i].needs, steps[i].target = clock.node, clock.needs, route.node


@inlined
def _pick(outcomes: Any, guide: Any, draw: np.uint64) -> Any:
    """Inversion, started from a guide table so that it seldom has to search."""
    index = guide[draw >> _CELL_BITS]
    while draw >= outcomes[index].end:
        index = INDEX(index + 1)
    return outcomes[index]


@kernel
def fill_guide(outcomes: Any, first: int, guide: Any) -> None:
    """For each equal range of draws, the first outcome that it can give."""
    for cell in range(len(guide)):
        while np.uint64(cell) << _CELL_BITS >= outcomes[first].end:
            first += 1
        guide[cell] = first
