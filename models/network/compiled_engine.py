"""Feeds the compiled kernel: blocks of draws, and room for its lines and totals."""

import numpy as np

from desim.arrays import Array
from desim.cycle_log import CycleLog
from models.network import kernel, totals
from models.network.plan import Plan

_PURPOSES = {kernel.SERVICE: "service", kernel.ROUTING: "routing", kernel.ARRIVALS: "arrivals"}
_NO_LIMIT = np.iinfo(np.int64).max
_NEVER = np.float64(np.inf).view(np.int64)
_FIRST_LINE_LENGTH = 64  # a power of two, since lines are ring buffers
_FIRST_STATES = 64


class CompiledEngine:
    """The twin of `SimpyEngine`: equal streams give the same sample path."""

    def __init__(self, plan: Plan, horizon: float) -> None:
        size = len(plan.stations)
        self._nodes = _nodes(plan)
        self._state = np.zeros(1, kernel.STATE)
        self._state["source"] = plan.regenerating_source
        self._state["first_source_slot"] = plan.servers.sum()
        self._lines = np.empty((size, _FIRST_LINE_LENGTH))
        self._row = np.zeros(totals.occupancy_start(size) + _FIRST_STATES)
        self.log = CycleLog(len(self._row))
        self._blocks = _Blocks(plan, horizon)
        self._open_calendar(plan)

    @property
    def cycles(self) -> int:
        return int(self._state["cycles"][0])

    def open_row(self) -> Array:
        return self._row.copy()

    def advance(self, until: float, stop_at_regeneration: bool) -> bool:
        while True:
            status = kernel.advance(
                self._state,
                self._nodes,
                self._due,
                self._winner,
                self._slot_station,
                self._idle_slots,
                self._lines,
                self._blocks.draws,
                self._blocks.used,
                self._row,
                self.log.free_rows,
                self.log.group,
                float(until),
                stop_at_regeneration,
            )
            self.log.commit(int(self._state["rows_written"][0]))
            if status != kernel.NEEDS_ATTENTION:
                return status == kernel.REGENERATED
            self._blocks.refill(float(self._state["changed"][0]))
            self._make_room()

    def _open_calendar(self, plan: Plan) -> None:
        """Give a slot to each server and then to each source, which is their order in a tie."""
        sources = [i for i, station in enumerate(plan.stations) if station.arrivals is not None]
        servers = np.repeat(np.arange(len(plan.stations)), plan.servers)
        self._slot_station = np.concatenate([servers, sources])
        self._idle_slots = np.arange(len(servers))
        leaves = 1 << (len(self._slot_station) - 1).bit_length()
        self._due = np.full(2 * leaves, _NEVER)
        self._winner = np.tile(np.arange(leaves), 2)
        gaps = {i: self._blocks.take(3 * i + kernel.ARRIVALS) for i in sources}
        for slot, time in enumerate(plan.first_arrivals(gaps).values(), start=len(servers)):
            kernel.schedule(self._due, self._winner, slot, time)

    def _make_room(self) -> None:
        if (self._nodes["tail"] - self._nodes["head"]).max() == self._lines.shape[1]:
            # Two copies side by side keep every entry at its position modulo the new length.
            self._lines = np.hstack([self._lines, self._lines])
        states = len(self._row) - totals.occupancy_start(len(self._nodes))
        if self._state["present"][0] + 1 >= states:
            self._row = np.concatenate([self._row, np.zeros(states)])
            self.log.widen(len(self._row))


class _Blocks:
    """A row of draws for each stream. The unused draws of a row are those from `used` onward."""

    def __init__(self, plan: Plan, horizon: float) -> None:
        self._plan, self._horizon = plan, horizon
        rows = 3 * len(plan.stations)
        # Odd lengths keep the rows from competing for the same cache lines.
        length = min(max(2**20 // rows, 256), 4608) + 9
        self.draws = np.empty((rows, length))
        self.used = np.zeros(rows, np.int64)
        for index, station in enumerate(plan.stations):
            for purpose in _PURPOSES:
                if purpose != kernel.ARRIVALS or station.arrivals is not None:
                    self._fill(3 * index + purpose, 0.0)

    def take(self, row: int) -> float:
        self.used[row] += 1
        return float(self.draws[row, self.used[row] - 1])

    def refill(self, now: float) -> None:
        for row in (self.used == self.draws.shape[1]).nonzero()[0].tolist():
            self._fill(row, now)

    def _fill(self, row: int, now: float) -> None:
        plan = self._plan
        index, purpose = divmod(row, 3)
        station = plan.stations[index]
        law = (station.service, plan.destinations[index], station.arrivals)[purpose]
        assert law is not None
        rate = station.arrival_rate if purpose == kernel.ARRIVALS else plan.traffic[index]
        # Draw about what is still needed, since draws left over are wasted time.
        span = max(self._horizon - now, 0) + self._horizon / 6
        size = int(min(rate * span + 64, self.draws.shape[1]))
        self.draws[row, -size:] = law.sample(plan.stream(_PURPOSES[purpose], index), size)
        self.used[row] = self.draws.shape[1] - size


def _nodes(plan: Plan) -> np.ndarray:
    nodes = np.zeros(len(plan.stations), kernel.NODE)
    nodes["stretch"] = plan.stretch
    nodes["servers"] = plan.servers
    nodes["first_slot"] = np.cumsum(plan.servers) - plan.servers
    nodes["capacity"] = [station.capacity or _NO_LIMIT for station in plan.stations]
    nodes["wait_limit"] = [station.wait_limit for station in plan.stations]
    return nodes
