"""The service that a log shows, by day and interval."""

from typing import NamedTuple, TypeAlias

import numpy as np

from desim.arrays import Array
from desim.clock import DAY
from desim.data.log import Log
from desim.data.options import UNITS


class Tally(NamedTuple):
    """A figure's sums, and the numbers of customers that they are over, each as [day, interval]."""

    sums: Array
    counts: Array

    @property
    def mean(self) -> float:
        return float(self.sums.sum() / self.counts.sum())


# By the name of a network's output: "on_time", "wait_served" or "abandoned".
Tallies: TypeAlias = dict[str, Tally]


def observed_tallies(log: Log, wait_limit: float, tie: float = 1.0) -> Tallies:
    """Those that the log shows, over the arrivals that the model covers.

    tie: for how much a wait counts as on time, if it is written as exactly a limit above 0.
    """
    if log.arrivals.profile is None:
        return {}
    found = _of_intervals(log) if log.customers is None else _of_customers(log, wait_limit, tie)
    if "abandoned" in found and not found["abandoned"].sums.any():
        del found["abandoned"]
    return {name: tally for name, tally in found.items() if tally.counts.any()}


def _of_customers(log: Log, wait_limit: float, tie: float) -> Tallies:
    customers, stamps, bins = log.customers, log.arrivals.timestamps, log.bins
    assert customers is not None
    assert stamps is not None
    seconds, is_timed = stamps.seconds, ~customers.abandoned & np.isfinite(customers.waits)
    waits, arrived = (
        _while_open(log, seconds[is_timed], customers.waits[is_timed]),
        bins.tally(seconds),
    )
    abandoned, timed = bins.tally(seconds[customers.abandoned]), bins.tally(seconds[is_timed])
    if not timed.any():
        return {}
    on_time = (waits <= wait_limit).astype(float)
    if wait_limit > 0:
        on_time[np.isclose(waits, wait_limit)] = tie
    on_time *= (arrived - abandoned).sum() / timed.sum()  # for those whose wait is not shown
    return {
        "on_time": Tally(bins.tally(seconds[is_timed], on_time), arrived),
        "wait_served": Tally(bins.tally(seconds[is_timed], waits), timed),
        "abandoned": Tally(abandoned, arrived),
    }


def _while_open(log: Log, arrivals: Array, waits: Array) -> Array:
    """A wait that runs into a later day counts without the closed time, as a model's would."""
    bins, unit = log.bins, UNITS[log.arrivals.unit or ""]
    (first, came), (last, began) = (
        np.divmod(t - bins.opens, DAY) for t in (arrivals, arrivals + unit * waits)
    )
    days = bins.days.searchsorted(last) - bins.days.searchsorted(first)
    return np.where(
        (last > first) & bins.closes, (days * bins.length + began - came).clip(min=0) / unit, waits
    )


def _of_intervals(log: Log) -> Tallies:
    measures, offered = log.bins.measures, log.bins.counts
    answered = (offered - np.nan_to_num(measures.get("abandoned", 0))).clip(min=0)
    factors = {
        "on_time": (offered, offered),
        "wait_served": (answered / UNITS[log.arrivals.unit or ""], answered),
        "abandoned": (1, offered),
    }
    return {
        name: Tally(np.nan_to_num(measures[name]) * factor, counts * np.isfinite(measures[name]))
        for name, (factor, counts) in factors.items()
        if name in measures
    }
