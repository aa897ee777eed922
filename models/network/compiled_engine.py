"""Feeds the compiled event loop with its calendar, its waiting lines and blocks of draws."""

from typing import Any

import numpy as np

from models.network import event_kernel
from models.network.event_kernel import ARRIVALS, ROUTING, SERVICE
from models.network.kernel_engine import KernelEngine
from models.network.kernel_totals import INDEX
from models.network.plan import Plan

_PURPOSES = {SERVICE: "service", ROUTING: "routing", ARRIVALS: "arrivals"}
_NEVER = np.float64(np.inf).view(np.int64)
_FEW_DESTINATIONS = 48


class CompiledEngine(KernelEngine):
    """The twin of `SimpyEngine`: equal streams give the same sample path."""

    def __init__(self, plan: Plan, horizon: float) -> None:
        super().__init__(plan)
        self._plan, self._horizon = plan, horizon
        self._nodes["stretch"] = plan.stretch
        self._nodes["first_slot"] = plan.servers.cumsum() - plan.servers
        self._nodes["wait_limit"] = [station.wait_limit for station in plan.stations]
        self._lines = np.empty_like(self._spells)
        sources = [i for i, station in enumerate(plan.stations) if station.arrivals is not None]
        self._open_blocks(sources)
        self._open_calendar(sources)

    def _run(self, *shared: Any) -> int:
        return event_kernel.advance(  # type: ignore[call-arg]
            *shared,
            self._due,
            self._winner,
            self._slot_station,
            self._idle_slots,
            self._plan.regenerating_source,
            self._lines,
            self._draws,
            self._used,
        )

    def _open_blocks(self, sources: list[int]) -> None:
        """A row of draws for each stream. Those of a row from `_used` onward are still to come."""
        rows = 3 * self._size
        # An odd length keeps the rows from competing for the same cache lines.
        self._draws = np.empty((rows, min(max(2**21 // rows, 256), 5120) + 9))
        self._used = np.zeros(rows, INDEX)
        for index in range(self._size):
            self._fill(index, SERVICE, 0.0)
            self._fill(index, ROUTING, 0.0)
        for index in sources:
            self._fill(index, ARRIVALS, 0.0)

    def _open_calendar(self, sources: list[int]) -> None:
        """Give a slot to each server and then to each source, which is their order in a tie."""
        servers = np.arange(self._size).repeat(self._plan.servers)
        self._slot_station = np.concatenate([servers, sources]).astype(INDEX)
        self._idle_slots = np.arange(len(servers), dtype=INDEX)
        leaves = 1 << (len(self._slot_station) - 1).bit_length()
        self._due = np.full(2 * leaves, _NEVER)
        self._winner = np.arange(2 * leaves, dtype=INDEX) % INDEX(leaves)
        rows = 3 * np.array(sources) + ARRIVALS
        gaps = dict(zip(sources, self._draws[rows, self._used[rows]].tolist(), strict=True))
        self._used[rows] += 1
        first = np.array(list(self._plan.first_arrivals(gaps).values()))
        event_kernel.schedule(self._due, self._winner, len(servers), first)

    def _refill(self, now: float) -> None:
        for row in (self._used == self._draws.shape[1]).nonzero()[0].tolist():
            self._fill(row // 3, row % 3, now)

    def _fill(self, index: int, purpose: int, now: float) -> None:
        plan, length = self._plan, self._draws.shape[1]
        station, stream = plan.stations[index], plan.stream(_PURPOSES[purpose], index)
        rate = station.arrival_rate if purpose == ARRIVALS else float(plan.traffic[index])
        # Draw about what is still needed, since draws left over are wasted time.
        span = self._horizon * 1.2 - now if now < self._horizon else self._horizon / 4
        size = int(min(rate * span + 64, length))
        block = self._draws[3 * index + purpose, length - size :]
        self._used[3 * index + purpose] = length - size
        law = (station.service, plan.destinations[index], station.arrivals)[purpose]
        assert law is not None
        if purpose == ROUTING and len(plan.destinations[index].values) <= _FEW_DESTINATIONS:
            event_kernel.route(stream.random(size), *plan.destinations[index].steps, block)
        else:
            block[:] = law.sample(stream, size)

    def _double_room(self) -> None:
        super()._double_room()
        # Two copies side by side keep every entry at its position modulo the new length.
        self._lines = np.hstack([self._lines, self._lines])
