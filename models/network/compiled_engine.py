"""Feeds the compiled event loop with its calendar, its waiting lines and blocks of draws."""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.random import Generator

from desim.distributions import Distribution, Empirical
from models.network import event_kernel
from models.network.event_kernel import ARRIVALS, ROUTING, SERVICE
from models.network.kernel_engine import KernelEngine
from models.network.kernel_totals import INDEX
from models.network.plan import Plan

_NEVER = np.float64(np.inf).view(np.int64)
_FEW_DESTINATIONS = 48


class CompiledEngine(KernelEngine):
    """The twin of `SimpyEngine`: equal streams give the same sample path."""

    def __init__(self, plan: Plan, horizon: float) -> None:
        super().__init__(plan)
        self._plan, self._horizon = plan, horizon
        self._nodes["stretch"] = plan.stretch
        in_order = plan.servers[plan.order]
        self._nodes["first_slot"][plan.order] = in_order.cumsum() - in_order
        self._nodes["wait_limit"] = [station.wait_limit for station in plan.stations]
        self._lines = np.zeros_like(self._spells)
        sources = plan.arrivals()
        self._open_blocks(sources)
        self._open_calendar(list(sources))
        self._tied = np.empty(len(self._slot_station) * plan.may_tie, INDEX)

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
            self._tied,
        )

    def _open_blocks(self, sources: dict[int, Distribution]) -> None:
        """A row of draws for each stream. Those of a row from `_used` onward are still to come."""
        plan, rows = self._plan, 3 * self._size
        # An odd length keeps the rows from competing for the same cache lines.
        self._draws = np.empty((rows, min(max(2**23 // rows, 256), 5120) + 9))
        self._used = np.zeros(rows, INDEX)
        self._feeds: dict[int, tuple[Distribution, Generator, float]] = {}
        for index, (station, flow) in enumerate(
            zip(plan.stations, plan.traffic.tolist(), strict=True)
        ):
            self._feeds[3 * index + SERVICE] = station.service, plan.stream("service", index), flow
            self._feeds[3 * index + ROUTING] = (
                plan.destinations[index],
                plan.stream("routing", index),
                flow,
            )
            if index in sources:
                feed = sources[index], plan.stream("arrivals", index), station.arrival_rate
                self._feeds[3 * index + ARRIVALS] = feed
        self._fill(self._feeds, 0.0)

    def _open_calendar(self, sources: list[int]) -> None:
        plan = self._plan
        template = _empty_calendar(tuple(plan.order), tuple(plan.servers.tolist()), tuple(sources))
        self._slot_station, self._idle_slots, self._due, self._winner = map(np.copy, template)
        gaps = {}
        for index in sources:
            row = 3 * index + ARRIVALS
            position = self._used.item(row)
            gaps[index], self._used[row] = self._draws.item(row, position), position + 1
        first = np.array(list(self._plan.first_arrivals(gaps).values()))
        event_kernel.schedule(self._due, self._winner, len(self._idle_slots), first)

    def _refill(self, now: float) -> None:
        self._fill((self._used == self._draws.shape[1]).nonzero()[0].tolist(), now)

    def _fill(self, rows: Iterable[int], now: float) -> None:
        # Draw about what is still needed, since draws left over are wasted time.
        span = self._horizon * 1.15 - now if now < self._horizon else self._horizon / 4
        length = self._draws.shape[1]
        for row in rows:
            law, stream, rate = self._feeds[row]
            size = min(int(rate * span) + 64, length)
            self._used[row] = start = length - size
            if (
                row % 3 == ROUTING
                and isinstance(law, Empirical)
                and len(law.values) <= _FEW_DESTINATIONS
            ):
                event_kernel.route(stream.random(size), *law.steps, self._draws[row, start:])
            else:
                self._draws[row, start:] = law.sample(stream, size)

    def _double_room(self) -> None:
        super()._double_room()
        # Two copies side by side keep every entry at its position modulo the new length.
        self._lines = np.hstack([self._lines, self._lines])


@lru_cache(maxsize=8)
def _empty_calendar(
    order: tuple[int, ...], servers: tuple[int, ...], sources: tuple[int, ...]
) -> tuple[Any, ...]:
    """Give a slot to each server and then to each source, which is their order in a tie."""
    slot_station = np.concatenate([np.repeat(order, np.take(servers, order)), sources]).astype(
        INDEX
    )
    leaves = 1 << (len(slot_station) - 1).bit_length()
    winner = np.arange(2 * leaves, dtype=INDEX) % INDEX(leaves)
    return slot_station, np.arange(sum(servers), dtype=INDEX), np.full(2 * leaves, _NEVER), winner
