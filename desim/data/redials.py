"""Redials in a log: how many of those who abandon call again, and the demand without them.

Some callers ring twice whatever happens. So the chance of a redial is the excess of the share who
call again soon after abandoning, over the share who do so after being served.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from desim.arrays import Array
from desim.clock import HOUR
from desim.data.log import Log
from desim.data.options import UNITS
from desim.data.periods import with_bins
from desim.distributions import Distribution
from desim.streams import Streams

_SOON = HOUR
_CLEAR_SDS, _FEWEST = 3, 20
_HIGHEST_CHANCE = 0.9


class Redials(NamedTuple):
    """The mean `delay` is in the log's unit. The last two are the shares who call again soon."""

    chance: float
    delay: float
    after_abandoning: float
    after_service: float


def estimate_redials(log: Log) -> Redials | None:
    """None without callers' ids, or if those who abandon do not clearly call again more often."""
    customers, stamps, bins = log.customers, log.arrivals.timestamps, log.bins
    if customers is None or stamps is None or customers.callers is None:
        return None
    order = np.lexsort([stamps.seconds, customers.callers])
    callers, arrived, left = (
        customers.callers[order],
        stamps.seconds[order],
        _departures(log)[order],
    )
    delays = np.where(callers[1:] == callers[:-1], arrived[1:] - left[:-1], np.inf)
    delays = np.r_[delays, np.inf].clip(min=0)
    counted = (callers >= 0) & bins.locate(left)[0] & bins.locate(left + _SOON)[0]
    gave_up, served = (delays[counted & (customers.abandoned[order] == k)] for k in (True, False))
    if min(len(gave_up), len(served)) < _FEWEST:
        return None
    high, low = (float(np.mean(each < _SOON)) for each in (gave_up, served))
    error = math.sqrt(high * (1 - high) / len(gave_up) + low * (1 - low) / len(served))
    if high - low <= _CLEAR_SDS * error:
        return None
    chance = (high - low) / (1 - low)
    own, others = (np.where(each < _SOON, each, 0).mean() for each in (gave_up, served))
    delay = (
        np.clip((own - (1 - chance) * others) / chance, 1, _SOON) / UNITS[log.arrivals.unit or ""]
    )
    return Redials(min(chance, _HIGHEST_CHANCE), float(delay), high, low)


def first_attempts(log: Log, chance: float, delay: Distribution) -> Log:
    """The log without the redials that its abandonments are expected to have caused.

    A model that makes redials of its own would otherwise count them twice. Each expected redial
    takes out the arrival at about its time, so no ids are needed.
    """
    customers, stamps, bins = log.customers, log.arrivals.timestamps, log.bins
    if customers is None or stamps is None:
        redials = (chance * np.nan_to_num(bins.measures.get("abandoned", 0))).cumsum().round()
        counts = bins.counts - np.resize(np.diff(redials, prepend=0), bins.counts.shape)
        return with_bins(log, replace(bins, counts=counts.clip(min=0)), None)
    left = np.sort(_departures(log)[customers.abandoned])
    left = left[np.diff((chance * np.arange(len(left) + 1)).round()) > 0]
    times = left + UNITS[log.arrivals.unit or ""] * delay.sample(Streams(0)["redials"], len(left))
    order = stamps.seconds.argsort(kind="stable")
    nearest = stamps.seconds[order].searchsorted(np.sort(times[bins.locate(times)[0]]))
    steps = np.arange(len(nearest))
    distinct = np.maximum.accumulate(nearest - steps) + steps
    kept = np.ones(len(order), bool)
    kept[order[distinct[distinct < len(order)]]] = False
    return with_bins(log, replace(bins, counts=bins.tally(stamps.seconds[kept])), kept)


def _departures(log: Log) -> Array:
    customers, stamps = log.customers, log.arrivals.timestamps
    assert customers is not None
    assert stamps is not None
    stays = np.nan_to_num(customers.waits) + np.nan_to_num(customers.services)
    return np.asarray(stamps.seconds + UNITS[log.arrivals.unit or ""] * stays)
