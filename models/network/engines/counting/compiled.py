"""Sets up and drives the counting event kernel."""

from functools import lru_cache
from typing import Any

import numpy as np

from models.compiling import INDEX
from models.network.engines.counting import event_kernel, tournament
from models.network.engines.counting.event_kernel import NODE, Slots
from models.network.engines.counting.kernel_engine import UNLIMITED, KernelEngine, stations_as_nodes
from models.network.engines.counting.random_buffers import RandomBuffers
from models.network.engines.counting.running import CountingPlan
from models.network.structure.fifo_network import ANY_SOURCE, FifoNetwork


class CompiledCounting(KernelEngine):
    """A hand-written numba kernel, not `desim.compiled`, on the SimPy engine's sample path."""

    def __init__(self, plan: CountingPlan, horizon: float) -> None:
        network = plan.network
        nodes, owners, idle = _initial_tables(network, tuple(plan.servers.tolist()))
        super().__init__(plan, np.frombuffer(bytearray(nodes), NODE))
        self._lines = np.zeros(self._dwell.T.shape)
        self._slots = Slots(owners, idle.copy(), network.may_tie)
        self._tree = tournament.empty(len(owners) + 1)
        self._buffers = RandomBuffers(plan, float(horizon), self._nodes)
        gaps = np.empty(len(network.arrivals))
        event_kernel.draw_first_gaps(self._nodes, self._buffers.rng, gaps)
        first = network.first_arrivals(dict(zip(network.arrivals, gaps.tolist(), strict=True)))
        event_kernel.schedule_sources(self._tree, np.array(list(first.values())))

    def advance(self, until: float, stop_at_regeneration: bool) -> bool:
        regenerated = super().advance(until, stop_at_regeneration)
        self._buffers.flush()
        return regenerated

    def _run(self, *shared: Any) -> int:
        own = self._size, self._lines, self._slots, self._tree, self._buffers.rng
        return event_kernel.advance(*shared, *own)  # type: ignore[call-arg]

    def _refill(self, now: float) -> None:
        self._buffers.refill(now)

    def _double_size(self) -> None:
        super()._double_size()
        # Two copies side by side keep every entry at its position modulo the new length.
        self._lines = np.hstack([self._lines, self._lines])


@lru_cache(maxsize=8)
def _initial_tables(network: FifoNetwork, servers: tuple[int, ...]) -> tuple[bytes, Any, Any]:
    """The nodes, and the `owners` and `idle` of their slots, which are in tie-breaking order."""
    size, sources, order = len(servers), list(network.arrivals), network.order
    nodes = stations_as_nodes(network, servers, NODE, spare=1 + len(sources))
    stations, sink, entries = nodes[:size], nodes[size], nodes[size + 1 :]
    counts = np.take(servers, order)
    owners = np.r_[np.repeat(order, counts), size + 1 : len(nodes)].astype(INDEX)
    idle = np.insert(np.arange(counts.sum() + 1), counts.cumsum(), len(owners)).astype(INDEX)
    stations["first_slot"][order] = counts.cumsum() - counts
    stations["first_idle"][order] = counts.cumsum() - counts + np.arange(size)
    stations["wait_limit"] = [station.wait_limit for station in network.stations]
    stations["is_station"] = 1
    nodes["column"] = np.arange(len(nodes)).clip(max=size)  # what is no station shares a spare one
    sink["capacity"], sink["first_idle"] = UNLIMITED, len(idle) - 2
    entries["first_idle"] = len(idle) - 1  # which is written to, and never read
    entries["opens"] = [network.regenerating_source in (ANY_SOURCE, index) for index in sources]
    return nodes.tobytes(), owners, idle
