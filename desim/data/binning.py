"""Bin arrivals by day and interval, within opening hours that are inferred from them.

A bin's exposure is the share of it that was observed, as in Poisson regression. It is below 1 where
a log starts late or ends early, so that the missing time does not lower the estimated rate.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, BoolArray, IntArray
from desim.clock import DAY, HOUR, WEEKDAYS, format_time_of_day
from desim.data.closed_periods import closed_hours
from desim.data.columns import Omission
from desim.data.options import OPTION
from desim.data.timestamps import Timestamps, weekdays
from desim.errors import InputError

MAX_BINS = 20_000_000
_STRAY_SHARE = 0.02  # of an average interval's arrivals: fewer are strays outside the opening hours
_REGULAR_SHARE = 0.25  # of the hours of all the nights: if so many had arrivals, it was open
_SHORTEST_NIGHT = 3 * HOUR
_CLOSED_IF_EXPECTED = 7  # no arrivals where so many are expected means that it was closed
_EXPOSURE_ITERATIONS = 3


@dataclass(frozen=True)
class OpeningHours:
    """The interval length and opening hours that the user gave, in seconds. None is inferred."""

    every: float | None = None
    opens: float | None = None
    closes: float | None = None

    @property
    def day_starts(self) -> float:
        """Midnight, unless the hours run past it: the small hours then belong to the day before."""
        if self.opens is None or self.closes is None:
            return 0
        return self.opens if 0 < self.closes % DAY <= self.opens else 0


@dataclass(frozen=True)
class BinnedArrivals:
    """`counts` and `exposure`, each as [day, interval].

    days: counted from `origin`, as in Timestamps. Each begins `opens` seconds after midnight.
    closed: the intervals in which nobody can come. dispersion: 1 for Poisson arrivals.
    averaged: the counts are means or rates, so that their sampling error is unknown.
    columns: for a table of counts, the headers of its intervals and dates.
    measures: what else such a table gives, as [day, interval], with NaN where it does not. "staff"
        is a mean number, "abandoned" a count, "on_time" a share, and "wait_served" in seconds.
    """

    counts: Array
    exposure: Array
    days: IntArray
    origin: int | None
    opens: float
    every: float
    closed: BoolArray
    dispersion: float = 1.0
    notes: list[str] = field(default_factory=list)
    averaged: bool = False
    columns: tuple[str, ...] = ()
    measures: Mapping[str, Array] = field(default_factory=dict)

    @property
    def length(self) -> float:
        return self.every * len(self.closed)

    @property
    def closes(self) -> bool:
        return self.length < DAY

    @property
    def hours(self) -> OpeningHours:
        return OpeningHours(self.every, self.opens, (self.opens + self.length) % DAY)

    @property
    def weekdays(self) -> IntArray | None:
        return None if self.origin is None else weekdays(self.days, self.origin)

    def locate(self, seconds: Array) -> tuple[BoolArray, IntArray, Array]:
        """Which times fall in a bin; and for those, the day's row and the time since opening."""
        day, time = np.divmod(seconds - self.opens, DAY)
        inside = (time < self.length) & np.isin(day, self.days)
        return inside, self.days.searchsorted(day[inside]), time[inside]

    def tally(self, seconds: Array, weights: Array | None = None) -> Array:
        """The number of these times in each bin, or the sum of their `weights`."""
        inside, rows, times = self.locate(seconds)
        cells = rows * len(self.closed) + (times // self.every).astype(np.int64)
        sums = np.bincount(cells, None if weights is None else weights[inside], self.counts.size)
        return sums.reshape(self.counts.shape).astype(float)

    def sample_times(self, stream: Generator) -> Array:
        """Arrival times that would give these counts, uniform within their intervals."""
        rows, intervals = np.nonzero(self.counts)
        starts = self.opens + DAY * self.days[rows] + self.every * intervals
        each = starts.repeat(self.counts[rows, intervals].astype(int))
        return np.asarray(each + self.every * stream.random(len(each)))

    def describe_hours(self) -> str:
        edges = np.flatnonzero(np.diff(~self.closed, prepend=False, append=False))
        times = [format_time_of_day(self.opens + edge * self.every) for edge in edges]
        periods = " and ".join(map(" to ".join, zip(times[::2], times[1::2], strict=True)))
        seen = [] if self.weekdays is None else sorted(set(self.weekdays.tolist()))
        names = ", ".join(WEEKDAYS[day] for day in seen)
        on = f" on {names}" if 0 < len(seen) < 7 <= len(self.days) else ""
        return (periods if self.closes or self.closed.any() else "round the clock") + on


def bin_arrivals(stamps: Timestamps, hours: OpeningHours) -> BinnedArrivals:
    seconds = np.sort(stamps.seconds)
    open_seconds = DAY - sum(end - start for start, end in closed_hours(seconds))
    every = checked_every(hours.every) or default_interval(seconds, len(seconds), open_seconds)
    grid = next((edge % every for edge in (hours.opens, hours.closes) if edge is not None), 0)
    opens, size = opening_period(fold(seconds, every, grid), seconds, every, grid, hours)

    day, time = np.divmod(seconds - opens, DAY)
    inside = time < size * every
    if inside.sum() < 2:
        raise InputError("Fewer than two arrivals lie within the opening hours.")
    day, time = day[inside].astype(np.int64), time[inside] / every
    days = _days_open(day, stamps.origin)
    if len(days) * size > MAX_BINS:
        raise InputError(f"The arrivals span too many days ({len(days):,}). Check the dates.")
    rows, counts = days.searchsorted(day), np.zeros((len(days), size))
    np.add.at(counts, (rows, time.astype(int)), 1)
    exposure = _exposure(counts, rows, time)

    closed = ~exposure.any(axis=0) | _breaks(counts.sum(axis=0))
    notes: list[str] = []
    if strays := int((~inside).sum()):
        notes.append(strays_note(strays, len(inside)))
    if partly := int((exposure[:, ~closed] < 1).any(axis=1).sum()):
        which = f" on {partly:,} of {len(days):,} days" * (len(days) > 1)
        notes.append(
            f"The log starts late or ends early{which}. Rates are for the time that it covers."
        )
    if not stamps.on_clock:
        notes.append("The log has no times of day, so its time 0 is shown as 00:00.")
    dispersion = _local_scv(np.diff(time)[np.diff(rows) == 0])
    return BinnedArrivals(
        counts, exposure * ~closed, days, stamps.origin, opens, every, closed, dispersion, notes
    )


def strays_note(strays: float, total: float) -> Omission:
    return Omission(f"Left out {strays:,.0f} of {total:,.0f} arrivals, outside the opening hours.")


def fold(seconds: Array, every: float, grid: float, weights: Array | None = None) -> Array:
    """Totals by interval of the day, over all days. An interval starts at `grid`."""
    intervals = ((seconds - grid) % DAY // every).astype(int)
    return np.bincount(intervals, weights, round(DAY / every)).astype(float)


def checked_every(every: float | None) -> float | None:
    if every is not None and (every < 60 or abs(DAY / every - round(DAY / every)) > 1e-3):
        raise InputError(
            f"every is {every:g} seconds, but must be a minute or more, and divide a day evenly."
        )
    return None if every is None else DAY / round(DAY / every)


def default_interval(seconds: Array, arrivals: float, open_seconds: float) -> float:
    """An hour, unless there is too much or too little to go on, or the day is short."""
    an_hour = arrivals * HOUR / max(open_seconds, 1)
    if open_seconds <= 2 * HOUR:
        return HOUR / 4
    if an_hour >= 50 and an_hour >= 16 * len(np.unique(seconds // DAY)):
        return HOUR / 2
    return 2 * HOUR if an_hour < 3 and open_seconds >= 12 * HOUR else HOUR


def opening_period(
    folded: Array, seconds: Array, every: float, grid: float, hours: OpeningHours
) -> tuple[float, int]:
    """When the day opens, and its number of intervals: all but the longest quiet stretch.

    folded: the arrivals by interval of the day. seconds: the times at which there were any.
    """
    usual = folded[folded > 0].mean()
    busy = np.flatnonzero(folded >= _STRAY_SHARE * usual)
    quiet_after = np.diff(busy, append=busy[0] + len(folded)) - 1
    night = len(busy) - 1 - int(quiet_after[::-1].argmax())
    quiet = int(quiet_after[night])
    opens = grid + every * busy[(night + 1) % len(busy)]
    closes = grid + every * (busy[night] + 1)
    by_chance = quiet * usual < _CLOSED_IF_EXPECTED * (
        1 if quiet * every >= _SHORTEST_NIGHT else 10
    )
    if by_chance or _has_regular_arrivals(seconds, closes, quiet * every, max(every, HOUR)):
        opens, closes = grid, grid
    opens = opens if hours.opens is None else hours.opens
    closes = closes if hours.closes is None else hours.closes
    size = ((closes - opens) % DAY or DAY) / every
    if abs(size - round(size)) > 1e-6:
        raise InputError(
            f"{format_time_of_day(opens)} to {format_time_of_day(closes)} is not a whole number of "
            f"intervals of {every / 60:g} minutes. Set {OPTION.every} to a length that fits."
        )
    return float(opens), round(size)


def _has_regular_arrivals(seconds: Array, start: float, length: float, step: float) -> bool:
    """Whether customers come day after day, all through a stretch. It is then quiet, not closed."""
    day, time = np.divmod(seconds - start, DAY)
    steps, days = math.ceil(length / step), len(np.unique(day))
    used = np.unique((day * steps + time // step)[time < length])
    is_spread = len(np.unique(used % steps)) >= 0.8 * steps
    return is_spread and len(used) >= max(_REGULAR_SHARE * days * steps, 3)


def _days_open(day: IntArray, origin: int | None) -> IntArray:
    """Where arrivals are rare, a day without any still counts, if it is a working day."""
    seen = np.unique(day)
    if origin is None or len(day) >= _CLOSED_IF_EXPECTED * len(seen):
        return seen
    every_day = np.arange(seen[0], seen[-1] + 1)
    return every_day[np.isin(every_day % 7, seen % 7)]


def _breaks(totals: Array) -> BoolArray:
    """Stretches in which nobody came, though the intervals on both sides were busy."""
    closed, busy = np.zeros(len(totals), bool), np.flatnonzero(totals)
    for before, after in pairwise(busy):
        missing = (after - before - 1) * min(totals[before], totals[after])
        closed[before + 1 : after] = missing >= _CLOSED_IF_EXPECTED
    return closed


def _exposure(counts: Array, rows: IntArray, times: Array) -> Array:
    """1 throughout a day, unless too many were expected before its first or after its last."""
    days, size = counts.shape
    first, last = np.full(days, float(size)), np.zeros(days)
    np.minimum.at(first, rows, times)
    np.maximum.at(last, rows, times)
    edges, exposure = np.arange(size + 1), np.ones_like(counts)
    too_many, some = 4 + math.log(days), counts.any(axis=1)
    # The first and last arrivals stand at the edges of a window, and need their share of time too.
    margin = (last - first) / np.maximum(counts.sum(axis=1) - 1, 1) / 2
    for _ in range(_EXPOSURE_ITERATIONS):
        cumulative = np.r_[0, (counts.sum(axis=0) / exposure.sum(axis=0).clip(min=1e-9)).cumsum()]
        before, until = np.interp(first, edges, cumulative), np.interp(last, edges, cumulative)
        volume = (counts.sum(axis=1) / (until - before + 1)).clip(max=1)  # a holiday is just quiet
        late, early = (
            some & (volume * missed > too_many) for missed in (before, cumulative[-1] - until)
        )
        starts = np.where(late, np.maximum(first - margin, first // 1), 0)[:, np.newaxis]
        ends = np.where(early, np.minimum(last + margin, last // 1 + 1), size)[:, np.newaxis]
        exposure = (np.minimum(ends, edges[1:]) - np.maximum(starts, edges[:-1])).clip(min=0)
        exposure = np.where(counts > 0, exposure.clip(min=1 / size / 60), exposure)
    return exposure


def _local_scv(gaps: Array) -> float:
    """The squared coefficient of variation, from successive differences to exclude a trend."""
    products = float(gaps[1:] @ gaps[:-1])
    return max(float((np.diff(gaps) ** 2).sum()) / 2 / products, 1) if products else 1.0
