"""Infer the number of servers on duty in each interval, from the starts and ends of services.

Servers' ids show it directly. Without them it shows when a customer has had to wait: all who can
serve are then serving. If each of N is then away with probability w, in wrap-up or on a break, the
number in service is binomial. Its variance over its mean is w, and so its mean gives N.
"""

from typing import NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from desim.data.agents import Services, staff_on_duty
from desim.data.log import Log
from desim.data.options import UNITS
from desim.data.rate_profile import RateProfile

_MIN_EXPOSURE = 0.5
_MIN_KNOWN = 0.8  # of the services: with more missing, the count would be too low
_SETTLING = 0.25  # of an interval, in which those who go off duty still finish their services
_LAG = 0.4  # of an interval, after which other servers are away
_FEWEST_QUEUED, _FEWEST_PAIRS = 10, 100
_MOST_AWAY = 0.5  # with more variance, the waits were not for want of a server


class InferredStaffing(NamedTuple):
    """The usual servers in each interval of the schedule, and what showed them.

    source: "column", "ids" or "services". by_day: as [day, interval], for the first two.
    share_with_queues: of the open intervals. In the others, services give only a lower bound.
    """

    counts: IntArray
    source: str
    by_day: Array | None = None
    share_with_queues: float = 1.0


def infer_staffing(log: Log) -> InferredStaffing | None:
    """None if the log shows too few services, or no waits."""
    profile = log.arrivals.profile
    if profile is None:
        return None
    is_open = np.array(profile.schedule("hours").values) > 0
    by_day, source = profile.bins.measures.get("staff"), "column"
    if services := Services.of(log):
        by_day, source = staff_on_duty(services, profile.bins), "ids"
    if by_day is not None and np.nansum(by_day):
        counts = (profile.typical(by_day).round().clip(min=1) * is_open).astype(np.int64)
        return InferredStaffing(
            counts, source, np.where(np.isnan(by_day), profile.each_day(counts), by_day)
        )
    starts = _Starts.of(log)
    return starts and _from_services(starts, profile, is_open)


class _Starts(NamedTuple):
    """In order: when each service began, the number then in service, and whether it had queued."""

    times: Array
    busy: IntArray
    queued: BoolArray

    @classmethod
    def of(cls, log: Log) -> "_Starts | None":
        customers, stamps = log.customers, log.arrivals.timestamps
        if customers is None or stamps is None:
            return None
        known = np.isfinite(customers.services)
        if known.sum() < max(_MIN_KNOWN * (~customers.abandoned).sum(), 1):
            return None
        if not np.isfinite(customers.waits[known]).any():
            return None
        factor, arrived = UNITS[log.arrivals.unit or ""], stamps.seconds[known]
        starts = (arrived + factor * np.nan_to_num(customers.waits[known])).round(3)
        services = (factor * customers.services[known]).round(3)
        ends, order = np.sort((starts + services).round(3)), starts.argsort()
        starts, arrived = starts[order], arrived[order]
        # Times that were rounded one by one can make a service seem to overlap the next.
        rounding = np.diff(np.unique(services)).min(initial=np.inf)
        finished = ends.searchsorted(starts + min(2 * rounding, services.mean() / 10), side="right")
        busy = np.maximum(starts.searchsorted(starts, side="right") - finished, 1)
        finished_before = ends.searchsorted(arrived.round(3), side="right")
        return cls(starts, busy, (starts > arrived + 1e-2) & (finished > finished_before))


def _from_services(starts: _Starts, profile: RateProfile, is_open: BoolArray) -> InferredStaffing:
    bins = profile.bins
    inside, periods, seconds = profile.locate(starts.times)
    cells = periods, (seconds // bins.every).astype(int)
    width = max(len(is_open), cells[1].max(initial=0) + 1)
    peaks, full = np.zeros((2, periods.max(initial=0) + 1, width))
    np.maximum.at(peaks, cells, starts.busy[inside])
    np.maximum.at(full, cells, starts.queued[inside])
    staff = np.array([_typical_peak(peaks[:, j], full[:, j] > 0) for j in range(len(is_open))])

    settled = starts.queued & ((starts.times - bins.opens) / bins.every % 1 >= _SETTLING)
    times, busy = starts.times[settled], starts.busy[settled]
    if (away := _share_away(times, busy, bins.opens, bins.every)) is not None:
        seen, others = (
            profile.total(bins.tally(times, each)) for each in (None, busy.astype(float) - 1)
        )
        binomial = (1 + others / seen.clip(min=1) / (1 - away)).round()
        staff = np.where(seen >= _FEWEST_QUEUED, binomial, staff).astype(np.int64)

    # An interval that the log hardly covers gets at least its neighbours' staff.
    underexposed = profile.flatten(np.tile(bins.exposure.max(axis=0), (7, 1))) < _MIN_EXPOSURE
    beside = np.maximum(np.r_[0, staff[:-1]], np.r_[staff[1:], 0])
    staff = np.where(underexposed, np.maximum(staff, beside), staff)
    had_queue = full.any(axis=0)[: len(is_open)][is_open]
    counts = np.where(is_open, staff.clip(min=1), 0)
    return InferredStaffing(counts, "services", None, float(had_queue.mean()))


def _share_away(times: Array, busy: IntArray, opens: float, every: float) -> float | None:
    """From pairs of moments in one interval of one day, so that changes of staff add nothing."""
    cells = (times - opens) // every
    first = np.flatnonzero(times + _LAG * every <= times.max(initial=-np.inf))
    second = times.searchsorted(times[first] + _LAG * every)
    is_paired = cells[first] == cells[second]
    a, b = busy[first[is_paired]], busy[second[is_paired]]
    if len(a) < _FEWEST_PAIRS:
        return None
    away = float(((a - b) ** 2).sum() / max((a + b - 2).sum(), 1))
    return away if away <= _MOST_AWAY else None


def _typical_peak(peaks: Array, full: BoolArray) -> int:
    """The upper median of the days that had a queue, if there were any."""
    return int(np.sort(peaks[full])[full.sum() // 2] if full.any() else peaks.max())
