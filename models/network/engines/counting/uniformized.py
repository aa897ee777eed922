"""Uniformization: an all-exponential network as a discrete-time chain with the same steady state.

All clocks, idle servers' included, ring at a constant total rate. Each ring is one step, and counts
for the mean time between rings, so it needs no sampled times and no event list (thesis, IV.2).
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from desim.arrays import Array, IntArray
from desim.cycles import Cycles
from desim.execution.gil import call_nogil
from models.network.engines.counting import rng_kernel
from models.network.engines.counting import uniformized_kernel as kernel
from models.network.engines.counting.kernel_engine import UNLIMITED, KernelEngine, stations_as_nodes
from models.network.engines.counting.running import CountingPlan
from models.network.outputs import totals
from models.network.structure.fifo_network import FifoNetwork
from models.network.structure.routing import LEAVE

_BLOCK, _MOST_AT_ONCE = 16_384, 100_000
_DRAW_RANGE = 2**32


class UniformizedEngine(KernelEngine):
    """Follows its own sample path. Two settings share each step's draws, so they stay coupled."""

    def __init__(self, plan: CountingPlan, horizon: float) -> None:
        nodes, initial_clocks, rates = _initial_tables(plan.network, tuple(plan.servers.tolist()))
        super().__init__(plan, np.frombuffer(bytearray(nodes), kernel.NODE))
        self._levels = np.zeros(self._dwell.T.shape, np.int64)
        clocks = np.frombuffer(bytearray(initial_clocks), kernel.OUTCOME)
        speeds = rates / np.append(plan.time_scale, 1)[clocks["node"]]
        self.total_rate, clocks["end"] = float(speeds.sum()), _ends(speeds)
        guide = np.empty(kernel.GUIDE_CELLS, np.int32)
        kernel.fill_guide(clocks, 0, guide)
        self._choices = kernel.StepTables(
            clocks, guide, *_route_tables(plan.network), np.empty(512, kernel.STEP)
        )

        self._bits = plan.streams["uniformized"].bit_generator
        self._used = np.zeros(1, np.int64)
        self._expected_steps = horizon * self.total_rate
        self._draws, self._min_steps = np.empty(0, np.uint32), 0

    def advance(self, until: float, stop_at_regeneration: bool) -> bool:
        steps = math.ceil(until * self.total_rate)
        self._min_steps = 0 if stop_at_regeneration else steps
        if not len(self._draws):
            self._refill(0.0)
            self._draws[0] %= self._choices.clocks["end"][0]  # the outside's clock rings first
        return super().advance(steps, stop_at_regeneration)

    def read(self, rows: Array) -> Cycles:
        """Turn steps into time. Waits follow from Little's law; single waits are never known."""
        rows = rows.copy()
        station = totals.station_part(rows, self._size)
        rows[:, totals.COMPLETED] = station[..., totals.STARTED].sum(axis=1)
        rows[:, [totals.SQRT_AREA, totals.SQUARE_AREA]] /= self.total_rate
        rows[:, totals.occupancy_start(self._size) :] /= self.total_rate
        station[..., [totals.BUSY_AREA, totals.QUEUE_AREA]] /= self.total_rate
        station[..., totals.WAITED] = station[..., totals.QUEUE_AREA]
        return super().read(rows)

    def _run(self, *shared: Any) -> int:
        own = self._levels, self._choices, self._draws, self._used
        return kernel.advance(*shared, *own)  # type: ignore[call-arg]

    def _refill(self, now: float) -> None:
        """Blocks that are sure to be needed are drawn together, which saves calls."""
        if self._used[0] == len(self._draws):
            size = self._block_size(now)
            while now + size < self._min_steps and size < _MOST_AT_ONCE:
                size += self._block_size(now + size)
            self._draws, self._used[0] = _words(self._bits, size // 2).view(np.uint32), 0

    def _block_size(self, now: float) -> int:
        """The size of a block of draws: smaller near the horizon, since leftovers waste time."""
        needed = max(self._expected_steps - now, 0) + self._expected_steps / 16
        return int(min(needed + 256, _BLOCK)) // 2 * 2

    def _double_size(self) -> None:
        super()._double_size()
        self._levels = np.hstack([self._levels, np.zeros_like(self._levels)])


def _words(bits: np.random.BitGenerator, count: int) -> Any:
    if type(bits) is not np.random.SFC64:
        return bits.random_raw(count)
    state, words = bits.state, np.empty(count, np.uint64)
    call_nogil(rng_kernel.fill_words, state["state"]["state"], words)
    bits.state = state
    return words


@lru_cache(maxsize=8)
def _initial_tables(network: FifoNetwork, servers: tuple[int, ...]) -> tuple[bytes, bytes, Array]:
    """The nodes; the outside's clock and then each server's; and the clocks' own rates."""
    outside, counts = len(servers), np.array(servers)
    nodes = stations_as_nodes(network, servers, kernel.NODE, spare=1)
    nodes["inside"][:outside], nodes["capacity"][outside] = -1, UNLIMITED
    clocks = np.zeros(1 + counts.sum(), kernel.OUTCOME)
    clocks["node"] = np.r_[outside, np.arange(outside).repeat(counts)]
    clocks["needs"][1:] = np.arange(1, len(clocks)) - (counts.cumsum() - counts).repeat(counts)
    rates = [1 / station.service.mean for station in network.stations]
    rates.append(np.sum([station.arrival_rate for station in network.stations]))
    return nodes.tobytes(), clocks.tobytes(), np.take(rates, clocks["node"])


@lru_cache(maxsize=4)
def _route_tables(network: FifoNetwork) -> tuple[Any, Any]:
    """Where each station, and last the outside, sends a customer; and a guide into each."""
    outside = len(network.stations)
    tables = [
        _outcomes(row.weights, np.where(np.equal(row.values, LEAVE), outside, row.values))
        for row in network.destinations
    ]
    tables.append(
        _outcomes([station.arrival_rate for station in network.stations], np.arange(outside))
    )
    routes, guides = np.concatenate(tables), np.empty((len(tables), kernel.GUIDE_CELLS), np.int32)
    first = 0
    for table, guide in zip(tables, guides, strict=True):
        kernel.fill_guide(routes, first, guide)
        first += len(table)
    return routes, guides.ravel()


def _outcomes(weights: Any, nodes: IntArray) -> Any:
    table = np.zeros(len(nodes), kernel.OUTCOME)
    table["end"], table["node"] = _ends(weights), nodes
    return table


def _ends(weights: Any) -> Array:
    totals = np.cumsum(weights)
    return np.asarray(np.ceil(totals / totals[-1] * _DRAW_RANGE))
