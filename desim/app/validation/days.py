"""Replay a log day by day, each with its own arrivals and its own staff.

The days are laid end to end in one long schedule. What then differs from the log comes from the
model of the service alone, and not from busy days or thin rosters.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from desim.app.validation.observed import Tallies, Tally, observed_tallies
from desim.arrays import Array
from desim.clock import DAY, HOUR
from desim.data.log import Log
from desim.data.options import UNITS
from desim.data.periods import select_days
from desim.outputs import point_values
from desim.schedule import LoggedArrivals, Schedule
from desim.streams import Streams

_MAX_ARRIVALS, _MAX_INTERVALS = 100_000, 4000  # beyond these, some of the days stand for all
_CUSTOMER_BUDGET, _RUNS = 250_000, (4, 40)
_NIGHT, _SERVICES_A_NIGHT = 2 * HOUR, 10  # long enough for a queue to clear
_FEWEST_DAYS = 5  # for a standard error from their differences


class Discrepancy(NamedTuple):
    """A figure in the log and in its replay, and the standard error of their difference."""

    observed: float
    replayed: float
    se: float


class DayReplay:
    """`staff` is as [day, interval]. `observed` is what the log shows on the replayed days."""

    def __init__(self, log: Log, staff: Array, station: Any, seed: int) -> None:
        counts = log.bins.counts
        share = min(_MAX_ARRIVALS / counts.sum(), _MAX_INTERVALS / counts.size, 1)
        count = max(round(share * len(counts)), min(len(counts), 2))
        kept = np.isin(range(len(counts)), ((np.arange(count) + 0.5) * len(counts) / count) // 1)
        self.log = log = log if kept.all() else select_days(log, kept)
        self.observed: Tallies = observed_tallies(log, station.wait_limit)
        self._seed, bins, unit = seed, log.bins, UNITS[log.arrivals.unit or ""]
        self._rounding = _rounding_at(log, station.wait_limit)
        self._runs = int(np.clip(_CUSTOMER_BUDGET // bins.counts.sum(), *_RUNS))

        night = min(max(_NIGHT, _SERVICES_A_NIGHT * station.service.mean * unit), DAY - bins.length)
        self._width = len(bins.closed) + math.ceil(night / bins.every - 1e-9)
        stamps, every = log.arrivals.timestamps, bins.every / unit
        seconds = stamps.seconds if stamps else bins.sample_times(Streams(seed)["log"])
        _, days, times = bins.locate(np.sort(seconds))
        is_open = (bins.exposure > 0) | (bins.counts > 0)
        rates = self._in_a_row(np.maximum(bins.counts, 0.1) * is_open / every)
        on_duty = self._in_a_row(staff[kept].round().clip(min=1) * is_open)
        self.station = replace(
            station,
            arrivals=LoggedArrivals(
                rates, every, False, [times / unit + days * self._width * every]
            ),
            servers=Schedule(on_duty, every, False),
            stays_late=True,
            redial=None,  # the log has them among its arrivals
        )

    def compare(self, station: Any, **settings: Any) -> dict[str, Discrepancy]:
        """Each observed figure, for `self.station` or for one that is changed from it."""
        import models

        station = replace(station, wait_limit=station.wait_limit + self._rounding)
        network = models.QueueNetwork([station], days=1, extra_outputs=["wait_served_by_interval"])
        runs = [
            self._tallies(point_values(network(Streams(self._seed, number), **settings)))
            for number in range(self._runs)
        ]
        return {
            name: _discrepancy(own, [each[name] for each in runs])
            for name, own in self.observed.items()
        }

    def _in_a_row(self, table: Array) -> list[float]:
        nights = np.pad(table, ((0, 0), (0, self._width - table.shape[1])))
        return [*nights.ravel().tolist(), 0]

    def _tallies(self, outputs: Any) -> Tallies:
        def table(name: str) -> Array:
            days = outputs[f"{name}_by_interval"][0, :-1].reshape(-1, self._width)
            return np.asarray(days[:, : len(self.log.bins.closed)])

        found = {}
        for name, observed in self.observed.items():
            counts = table("arrivals") * (observed.counts > 0)
            counts *= 1 - table("abandoned") if name == "wait_served" else 1
            found[name] = Tally(counts * table(name), counts + 1e-300)
        return found


def _rounding_at(log: Log, limit: float) -> float:
    """By how much a wait that the log has as exactly the limit may have been longer."""
    waits = np.unique(log.customers.waits.round(6)) if log.customers else np.zeros(0)
    if not (limit and np.isclose(waits, limit).any()):
        return 0
    steps = np.diff(waits[np.isfinite(waits)])
    return float(steps.min(initial=limit)) / 2


def _discrepancy(observed: Tally, runs: list[Tally]) -> Discrepancy:
    """The error is that of one run; or more, if the days differ by more than chance allows."""
    pooled = Tally(*np.mean(runs, axis=0))
    se = float(np.std([each.mean for each in runs], ddof=1))
    if (days := len(observed.sums)) >= _FEWEST_DAYS:
        own, replayed = (
            (each.sums - each.mean * each.counts).sum(axis=1) / each.counts.sum()
            for each in (observed, pooled)
        )
        se = max(se, math.sqrt(days * np.var(own - replayed, ddof=1)))
    return Discrepancy(observed.mean, pooled.mean, se)
