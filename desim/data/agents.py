"""What the servers' ids in a log show: who was on duty, and the wrap-up between their services.

Wrap-up shows only while customers are waiting, as a server may otherwise just be idle. A gap during
which the queue empties is therefore right-censored, and the Kaplan-Meier estimator allows for that.
"""

from typing import NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from desim.clock import DAY, HOUR
from desim.data.binning import BinnedArrivals
from desim.data.log import Log
from desim.data.options import UNITS

_MIN_KNOWN = 0.8  # of the services
_OFF_DUTY, _PASSED_OVER = HOUR, 5  # a longer gap ends a shift, if others took so many meanwhile
_FEWEST_GAPS = 100
_SWITCHING = 3  # seconds, in which a telephone system hands over the next call


class Services(NamedTuple):
    """In seconds, by server and then by time. `follows`: whether the next is the same server's."""

    starts: Array
    ends: Array
    follows: BoolArray

    @classmethod
    def of(cls, log: Log) -> "Services | None":
        """None unless most services have a server's id."""
        customers, stamps = log.customers, log.arrivals.timestamps
        if customers is None or stamps is None or customers.agents is None:
            return None
        known = np.isfinite(customers.services + customers.waits) & (customers.agents >= 0)
        if known.sum() < max(_MIN_KNOWN * (~customers.abandoned).sum(), 2):
            return None
        factor, agents = UNITS[log.arrivals.unit or ""], customers.agents[known]
        starts = (stamps.seconds + factor * customers.waits)[known]
        ends = starts + factor * customers.services[known]
        order = np.lexsort([starts, agents])
        return cls(starts[order], ends[order], np.r_[np.diff(agents[order]) == 0, False])

    @property
    def next_starts(self) -> Array:
        return np.where(self.follows, np.roll(self.starts, -1), np.inf)


def staff_on_duty(services: Services, bins: BinnedArrivals) -> Array:
    """The mean number as [day, interval]. A shift runs from its first service to its last."""
    starts, following = services.starts, services.next_starts
    ordered = np.sort(starts)
    passed_over = ordered.searchsorted(following) - ordered.searchsorted(services.ends)
    is_long = (following - services.ends > _OFF_DUTY) & (passed_over >= _PASSED_OVER)
    days = (np.array([starts, following.clip(max=ordered[-1])]) - bins.opens) // DAY
    is_last = ~services.follows | is_long | (bins.closes & (days[0] != days[1]))
    # A shift begins before its first service does, and ends after the start of its last.
    cycles = (following - starts)[~is_last].clip(max=_OFF_DUTY)
    margin = cycles @ cycles / (2 * cycles.sum() or 1)  # the mean residual life
    edges = (
        bins.opens + DAY * bins.days[:, np.newaxis] + bins.every * np.arange(len(bins.closed) + 1)
    )
    hours = _time_after(starts[np.roll(is_last, 1)] - margin, edges)
    hours -= _time_after(starts[is_last] + margin, edges)
    return np.asarray(np.diff(hours, axis=1) / bins.every)


def _time_after(times: Array, edges: Array) -> Array:
    """For each edge, the sum of how far it lies after each of the earlier `times`."""
    times = np.sort(times)
    earlier: IntArray = times.searchsorted(edges)
    return np.asarray(earlier * edges - np.r_[0, times.cumsum()][earlier])


def wrap_up_between(services: Services, log: Log) -> tuple[float, float] | None:
    """The mean and sd of the usual gap before a server's next service, in the log's unit.

    None if the log shows too few, or if they are only the time that switching takes. A gap longer
    than two mean services is a break, and is left out.
    """
    emptied = _when_queue_empties(log, services.ends)
    gaps, limits = (services.next_starts - services.ends).clip(min=0), emptied - services.ends
    is_seen, times = (gaps <= limits + 1e-3)[limits > 0], np.minimum(gaps, limits)[limits > 0]
    if is_seen.sum() < _FEWEST_GAPS:
        return None
    order = np.lexsort([~is_seen, times])
    survival = np.cumprod(1 - is_seen[order] / np.arange(len(times), 0, -1))
    times, mass = times[order], -np.diff(survival, prepend=1)
    if times[min(np.searchsorted(-survival, -0.5), len(times) - 1)] <= _SWITCHING:
        return None
    mass *= times < 2 * (services.ends - services.starts).mean()
    if not mass.any():
        return None
    mean = np.average(times, weights=mass)
    sd, unit = np.average((times - mean) ** 2, weights=mass) ** 0.5, UNITS[log.arrivals.unit or ""]
    return float(mean / unit), float(sd / unit)


def _when_queue_empties(log: Log, times: Array) -> Array:
    """For each of the times, the first from then on at which nobody is waiting."""
    customers, stamps = log.customers, log.arrivals.timestamps
    assert customers is not None
    assert stamps is not None
    waits = UNITS[log.arrivals.unit or ""] * np.nan_to_num(customers.waits)
    order = np.flatnonzero(waits > _SWITCHING)
    if not len(order):
        return times
    order = order[stamps.seconds[order].argsort()]
    joined = stamps.seconds[order]
    reach = np.maximum.accumulate(joined + waits[order])
    is_first = np.r_[True, joined[1:] > reach[:-1]]
    period = joined[is_first].searchsorted(times, side="right") - 1
    return np.where(period >= 0, np.maximum(reach[np.roll(is_first, -1)][period], times), times)
