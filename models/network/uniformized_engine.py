"""An all-exponential network as a discrete-time chain with the same steady state (thesis, IV.2).

All clocks together ring at a constant total rate, idle servers' included. Each ring is one step,
and counts for the mean time between rings, so no time is ever drawn and no calendar kept.
"""

import math
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from desim.arrays import Array, IntArray
from desim.cycles import Cycles
from desim.distributions import Empirical
from models.network import totals, uniformized_kernel
from models.network.kernel_engine import KernelEngine
from models.network.kernel_totals import INDEX
from models.network.plan import Plan
from models.network.routing import LEAVE
from models.network.uniformized_kernel import GUIDE_CELLS

_BLOCK = 16_384
_DRAW_RANGE = 2**32


class UniformizedEngine(KernelEngine):
    """Follows its own sample path. Two settings share each step's draws, so they stay coupled."""

    def __init__(self, plan: Plan, horizon: float) -> None:
        super().__init__(plan, spare_nodes=1)
        outside = self._size
        arrival_rates = np.array([station.arrival_rate for station in plan.stations])
        own_rates = np.array([1 / station.service.mean for station in plan.stations])
        speeds = np.r_[arrival_rates.sum(), (own_rates / plan.stretch).repeat(plan.servers)]
        self.total_rate = float(speeds.sum())

        self._clocks = _outcomes(speeds, np.r_[outside, np.arange(outside).repeat(plan.servers)])
        first_clocks = (plan.servers.cumsum() - plan.servers).repeat(plan.servers)
        self._clocks["needs"][1:] = np.arange(1, len(speeds)) - first_clocks
        self._clock_guide = np.empty(GUIDE_CELLS, INDEX)
        uniformized_kernel.fill_guide(self._clocks, 0, self._clock_guide)

        self._routes, self._route_guides = _route_tables(
            tuple(plan.destinations), tuple(arrival_rates)
        )

        self._bits = plan.streams["uniformized"].bit_generator
        self._used = np.zeros(1, np.int64)
        self._room_for_steps = np.empty(_BLOCK, uniformized_kernel.STEP)
        self._expected_steps = horizon * self.total_rate
        draws = self._next_draws(0.0)
        draws[0] = draws[0] % self._clocks["end"][0]  # the outside's clock rings first
        self._choose_steps(draws)

    def advance(self, until: float, stop_at_regeneration: bool) -> bool:
        return super().advance(math.ceil(until * self.total_rate), stop_at_regeneration)

    def read(self, rows: Array) -> Cycles:
        """Turn steps into time. Waits follow from Little's law; single waits are never known."""
        rows = rows.copy()
        station = totals.station_part(rows, self._size)
        rows[:, totals.COMPLETED] = station[..., totals.STARTED].sum(axis=1)
        rows[:, [totals.SQRT_AREA, totals.SQUARE_AREA]] /= self.total_rate
        rows[:, totals.occupancy_start(self._size) :] /= self.total_rate
        station[..., [totals.BUSY_AREA, totals.QUEUE_AREA]] /= self.total_rate
        station[..., totals.WAITED] = station[..., totals.QUEUE_AREA]
        cycles = super().read(rows)
        return replace(
            cycles,
            totals={name: each for name, each in cycles.totals.items() if name != "late"},
            divisors={name: each for name, each in cycles.divisors.items() if name != "late"},
        )

    def _run(self, *shared: Any) -> int:
        return uniformized_kernel.advance(*shared, self._steps, self._used)  # type: ignore[call-arg]

    def _refill(self, now: float) -> None:
        if self._used[0] == len(self._steps):
            self._choose_steps(self._next_draws(now))

    def _next_draws(self, now: float) -> Any:
        """A full block, or near the horizon a short one, since draws left over are wasted time."""
        needed = max(self._expected_steps - now, 0) + self._expected_steps / 16
        return self._bits.random_raw(int(min(needed + 256, _BLOCK)) // 2).view(np.uint32)

    def _choose_steps(self, draws: Any) -> None:
        tables = self._clocks, self._clock_guide, self._routes, self._route_guides
        self._steps = self._room_for_steps[: len(draws)]
        uniformized_kernel.choose_steps(draws, *tables, self._steps)
        self._used[0] = 0


@lru_cache(maxsize=4)
def _route_tables(
    destinations: tuple[Empirical, ...], arrival_rates: tuple[float, ...]
) -> tuple[Any, Any]:
    """Where each station, and last the outside, sends a customer; and a guide into each."""
    outside = len(destinations)
    tables = [
        _outcomes(law.weights, np.where(np.equal(law.values, LEAVE), outside, law.values))
        for law in destinations
    ]
    tables.append(_outcomes(arrival_rates, np.arange(outside)))
    routes, guides = np.concatenate(tables), np.empty((len(tables), GUIDE_CELLS), INDEX)
    first = 0
    for table, guide in zip(tables, guides, strict=True):
        uniformized_kernel.fill_guide(routes, first, guide)
        first += len(table)
    return routes, guides


def _outcomes(weights: Any, nodes: IntArray) -> Any:
    table = np.zeros(len(nodes), uniformized_kernel.OUTCOME)
    ends = np.cumsum(weights)
    table["end"], table["node"] = np.ceil(ends / ends[-1] * _DRAW_RANGE), nodes
    return table
