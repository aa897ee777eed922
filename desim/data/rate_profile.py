"""The piecewise-constant rate of a nonhomogeneous Poisson process, estimated from binned arrivals.

Pearson's chi-square tests of homogeneity decide whether the rate depends on the time of day and on
the weekday; where it does not, counts are pooled. The tests are quasi-Poisson: each statistic is
divided by the estimated dispersion, so that bursts and busy days are not mistaken for a pattern.
"""

from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, BoolArray, IntArray
from desim.clock import DAY, SECONDS_IN, WEEKDAYS, Clock, format_time_of_day
from desim.data.binning import BinnedArrivals
from desim.data.smoothing import smoothed_rates
from desim.diagnostics import Diagnostic
from desim.diagnostics.observed import overdispersion
from desim.schedule import Schedule

# Modelling a pattern that is not there costs little, so it takes less evidence than a warning does.
_ALPHA_TO_MODEL, _ALPHA_TO_WARN = 0.05, 0.005
# A change matters if it is large beside an interval's own randomness, so in big systems sooner.
_MATERIAL_SHARES, _MATERIAL_SDS = (0.03, 0.1), 1.0
_PSEUDOCOUNT = 0.5  # arrivals assumed where an open interval saw none


class HomogeneityTest(NamedTuple):
    """`effect_size` is the variation beyond chance, as a share of the rate."""

    p_value: float
    effect_size: float


_NO_EFFECT = HomogeneityTest(1, 0)


@dataclass(frozen=True)
class RateProfile:
    """`weekly` overrules the test of whether weekdays differ. `smooth` smooths the day's rates."""

    bins: BinnedArrivals
    weekly: bool | None = None
    smooth: bool = False

    @cached_property
    def by_time(self) -> bool:
        return self._is_material(self._time_of_day_test)

    @cached_property
    def _time_of_day_test(self) -> HomogeneityTest:
        bins = self.bins
        flat = _scaled_by_day(bins.counts, bins.exposure).sum(axis=0)
        df = int(np.count_nonzero(flat)) - 1
        return _test(bins.counts.sum(axis=0), flat, df, *self._dispersion)

    @cached_property
    def by_weekday(self) -> bool:
        if self.weekly is not None:
            return self.weekly
        tests = self._weekday_volume_test, self._weekday_shape_test
        return any(map(self._is_material, tests)) or bool(self._short_days.any())

    @cached_property
    def day_overdispersion(self) -> HomogeneityTest:
        """How much whole days differ, beyond the pattern and beyond Poisson arrivals."""
        if self.bins.averaged:
            return _NO_EFFECT
        df = len(self._groups) - len(np.unique(self._groups))
        return _test(self.bins.counts.sum(axis=1), self._fitted.sum(axis=1), df, 1, None)

    @property
    def changes(self) -> bool:
        return self.by_time or self.by_weekday

    def describe_change(self) -> str:
        """How the rate changes, as a sentence; empty if it is constant."""
        if not self.changes:
            return ""
        causes = ["the time of day"] * self.by_time + ["the weekday"] * self.by_weekday
        rates = self.hourly_by_label().values()
        low, high = (f"{r:,.0f}" if r >= 10 else f"{r:.2g}" for r in (min(rates), max(rates)))
        span = f"from {low} to {high} an hour"
        return f"The arrival rate changes with {' and '.join(causes)}, {span}."

    @property
    def diagnostics(self) -> list[Diagnostic]:
        return overdispersion(*self.day_overdispersion, self.bins.counts.sum(axis=1).mean())

    @property
    def opens(self) -> str:
        first = f"{WEEKDAYS[self._week[0]]} " if self.by_weekday else ""
        return first + format_time_of_day(self.bins.opens)

    def hourly_by_label(self) -> dict[str, float]:
        """Arrivals an hour in each open interval, under the time at which it starts."""
        schedule = self.schedule("hours")
        starts = [index * schedule.every for index in range(len(schedule.values))]
        rates = zip(Clock("hours", self.opens).names(starts), schedule.values, strict=True)
        return {label: rate for label, rate in rates if rate}

    def mean_rate(self, unit: str) -> float:
        bins = self.bins
        return float(bins.counts.sum() / bins.exposure.sum() / bins.every * SECONDS_IN[unit])

    def schedule(self, unit: str, stream: Generator | None = None) -> Schedule:
        """The estimated rates; or with a `stream`, a parametric bootstrap replicate of them."""
        bins = self.bins
        counts = self._expected(bins.counts if stream is None else self._bootstrap_counts(stream))
        every = bins.every / SECONDS_IN[unit]
        repeat = not bins.closes or self.is_steady
        return Schedule((self.flatten(counts) / every).tolist(), every, repeat)

    @property
    def is_steady(self) -> bool:
        """A lone count stands for a steady rate, and not for a day that opens empty."""
        return self.bins.counts.size == 1 and bool(self.bins.columns)

    def predict(self, others: BinnedArrivals) -> Array:
        """The expected counts on other days of the same log; NaN on a weekday that is new."""
        weekdays = others.weekdays
        groups = weekdays if self.by_weekday and weekdays is not None else 0 * others.days
        expected = self._expected(self.bins.counts)[groups] * others.exposure
        return np.where(np.isin(groups, self._groups)[:, np.newaxis], expected, np.nan)

    def typical(self, table: Array) -> Array:
        """From [day, interval] to the mean in each interval of the schedule. NaN is left out."""
        known = np.isfinite(table) & (self.bins.exposure > 0)
        days = self.total(known.astype(float)).clip(min=1)
        return np.asarray(self.total(np.where(known, table, 0)) / days)

    def total(self, table: Array) -> Array:
        """From [day, interval] to the sum in each interval of the schedule."""
        return self.flatten(self._sum_by_weekday(table) if self.by_weekday else table.sum(0)[None])

    def each_day(self, row: Array | IntArray) -> Array:
        """From the intervals of the schedule to [day, interval]."""
        days = (self._groups - self._week[0]) % 7 if self.by_weekday else self._groups
        firsts = days[:, np.newaxis] * round(DAY / self.bins.every)
        return np.asarray(row[firsts + np.arange(len(self.bins.closed))])

    def flatten(self, table: Array) -> Array:
        """From [weekday, interval] to one row in which nights are 0. A daily table has one row."""
        if not self.by_weekday:
            return np.asarray(table[0])
        night = round(DAY / self.bins.every) - table.shape[1]
        week = np.pad(table[self._week], ((0, 0), (0, night))).ravel()
        return week[: len(week) - night]

    def locate(self, seconds: Array) -> tuple[BoolArray, IntArray, Array]:
        """Which times fall in a bin; and for those, the day or week, and the seconds into it."""
        inside, rows, times = self.bins.locate(seconds)
        if not self.by_weekday:
            return inside, rows, times
        into_week = (self._groups[rows] - self._week[0]) % 7
        weeks = np.unique(self.bins.days[rows] - into_week, return_inverse=True)[1]
        return inside, weeks, times + DAY * into_week

    @cached_property
    def _groups(self) -> IntArray:
        """For each day, its row in the table of expected counts."""
        weekdays = self.bins.weekdays
        return weekdays if self.by_weekday and weekdays is not None else 0 * self.bins.days

    @cached_property
    def _week(self) -> IntArray:
        """The weekdays in order. A week with days off runs from after the longest break."""
        if not self.bins.closes:
            return np.arange(7)
        seen = np.unique(self._groups)
        breaks = np.diff(seen, prepend=seen[-1] - 7)
        return np.asarray((seen[breaks.argmax()] + np.arange(8 - breaks.max())) % 7)

    def _expected(self, counts: Array) -> Array:
        """Expected arrivals, as [weekday, interval]. They are pooled as far as the tests allow."""
        exposure = self.bins.exposure
        shape = self._shape(counts, exposure)
        if self._time_of_day_test.p_value >= _ALPHA_TO_MODEL:
            shape = counts.sum() / exposure.sum() * exposure.any(axis=0)
        if not self.by_weekday:
            return shape[np.newaxis]
        table = np.zeros((7, len(shape)))
        for weekday in np.unique(self._groups):
            own, seen = counts[self._groups == weekday], exposure[self._groups == weekday]
            table[weekday] = shape * max(own.sum(), _PSEUDOCOUNT) / (seen @ shape).sum()
            if self._is_material(self._weekday_shape_test):
                table[weekday] = np.where(seen.any(axis=0), self._shape(own, seen), table[weekday])
        return table * ~self._short_days

    def _shape(self, counts: Array, exposure: Array) -> Array:
        rates, time = _rates(counts, exposure), exposure.sum(axis=0)
        if not self.smooth or self.bins.averaged:
            return rates
        return smoothed_rates(rates * time, time, self._dispersion[0])

    @cached_property
    def _fitted(self) -> Array:
        """Expected counts by day and interval, under the estimated rates."""
        return np.asarray(self._expected(self.bins.counts)[self._groups] * self.bins.exposure)

    def _bootstrap_counts(self, stream: Generator) -> Array:
        expected, cv = self._fitted, self.day_overdispersion.effect_size
        if cv > 1e-3:
            expected = expected * stream.gamma(cv**-2, cv**2, (len(expected), 1))
        return np.asarray(stream.gamma(expected / self._dispersion[0], self._dispersion[0]))

    @cached_property
    def _dispersion(self) -> tuple[float, int | None]:
        """A count's variance-to-mean ratio, and the degrees of freedom of that estimate."""
        bins = self.bins
        if bins.averaged:
            return 1e-9, None
        groups = bins.weekdays if len(bins.days) >= 14 else None
        expected, fitted = np.zeros_like(bins.counts), len(bins.days)
        for own in [slice(None)] if groups is None else [groups == g for g in np.unique(groups)]:
            shape = bins.counts[own].sum(axis=0) / bins.exposure[own].sum(axis=0).clip(min=1e-9)
            expected[own] = _scaled_by_day(bins.counts[own], bins.exposure[own] * shape)
            fitted += int(np.count_nonzero(shape)) - 1
        df = int(np.count_nonzero(expected)) - fitted
        if df < 10:
            return bins.dispersion, None
        return max(_pearson(bins.counts, expected) / df, 1), df

    def _is_material(self, test: HomogeneityTest) -> bool:
        usual_count = self.bins.counts.sum() / self.bins.exposure.sum()
        material = np.clip(_MATERIAL_SDS / np.sqrt(usual_count), *_MATERIAL_SHARES)
        return bool(test.p_value < _ALPHA_TO_WARN and test.effect_size > material)

    @cached_property
    def _pooled(self) -> Array:
        """Expected counts by day and interval, if all days were alike."""
        return self.bins.exposure * _rates(self.bins.counts, self.bins.exposure)

    def _sum_by_weekday(self, table: Array) -> Array:
        totals = np.zeros((7, *table.shape[1:]))
        np.add.at(totals, np.asarray(self.bins.weekdays), table)
        return totals

    @cached_property
    def _weekday_volume_test(self) -> HomogeneityTest:
        """Whether some weekdays are busier than others."""
        bins = self.bins
        if bins.weekdays is None:
            return _NO_EFFECT
        daily, pooled = bins.counts.sum(axis=1), self._pooled.sum(axis=1)
        totals, expected = self._sum_by_weekday(daily), self._sum_by_weekday(pooled)
        seen = int(np.count_nonzero(expected))
        residual_df = len(daily) - seen
        if residual_df < 4:  # one week cannot tell a busy Monday from a busy day
            is_a_week = seen == 7 or (seen >= 5 and bins.closes)
            return _test(totals, expected, seen - 1, *self._dispersion) if is_a_week else _NO_EFFECT
        fitted = pooled * (totals / expected.clip(min=1e-9))[bins.weekdays]
        dispersion = max(_pearson(daily, fitted) / residual_df, 1)
        return _test(totals, expected, seen - 1, dispersion, residual_df)

    @cached_property
    def _weekday_shape_test(self) -> HomogeneityTest:
        """Whether weekdays have their peaks at different times."""
        bins = self.bins
        if bins.weekdays is None or not (len(bins.days) >= 14 or bins.averaged):
            return _NO_EFFECT
        expected = self._sum_by_weekday(_scaled_by_day(bins.counts, self._pooled))
        margins = expected.any(axis=0).sum() + expected.any(axis=1).sum()
        df = int(np.count_nonzero(expected) - margins) + 1
        counts = self._sum_by_weekday(bins.counts)
        p_value, size = _test(counts, expected, df, *self._dispersion)
        # A shape for each weekday takes far more data. But every interval is staffed by its own
        # rate, so one that clearly differs is enough.
        worst = _clearest_departure(counts, expected, self._dispersion[0])
        return HomogeneityTest(p_value, max(size, worst) / 1.5)

    @cached_property
    def _short_days(self) -> BoolArray:
        """As [weekday, interval]: closed on every such day, though open on others."""
        bins = self.bins
        if bins.weekdays is None or not bins.closes:
            return np.zeros((7, 1), bool)
        several = np.bincount(bins.weekdays, minlength=7)[:, np.newaxis] >= 3
        return np.asarray(several & (self._sum_by_weekday(bins.exposure) == 0) & ~bins.closed)


def _rates(counts: Array, exposure: Array) -> Array:
    time = exposure.sum(axis=0)
    totals = np.where(counts.any(axis=0), counts.sum(axis=0), _PSEUDOCOUNT * time.clip(max=1))
    return np.asarray(totals / time.clip(min=1e-9))


def _scaled_by_day(counts: Array, weights: Array) -> Array:
    """Each day's total, spread in proportion to the weights."""
    shares = weights / weights.sum(axis=1, keepdims=True).clip(min=1e-9)
    return np.asarray(shares * counts.sum(axis=1, keepdims=True))


def _clearest_departure(counts: Array, expected: Array, dispersion: float) -> float:
    """The largest share by which a count surely differs, by Bonferroni's bound on their roots."""
    some = expected > 0
    z = -NormalDist().inv_cdf(_ALPHA_TO_WARN / (2 * max(some.sum(), 1)))
    gaps = np.abs(np.sqrt(counts[some]) - np.sqrt(expected[some])) - z * np.sqrt(dispersion) / 2
    return float((2 * gaps / np.sqrt(expected[some])).max(initial=0))


def _pearson(counts: Array, expected: Array) -> float:
    some = expected > 0
    return float(((counts[some] - expected[some]) ** 2 / expected[some]).sum())


def _test(
    counts: Array, expected: Array, df: int, dispersion: float, dispersion_df: int | None
) -> HomogeneityTest:
    """A chi-square test if the dispersion is known (no `dispersion_df`), and else an F test."""
    from scipy.special import chdtrc, fdtrc

    if df < 1:
        return _NO_EFFECT
    statistic = _pearson(counts, expected) / dispersion
    p_value = fdtrc(df, dispersion_df, statistic / df) if dispersion_df else chdtrc(df, statistic)
    excess = max(statistic - df, 0) * dispersion / expected.sum()
    if counts.ndim == 1:
        excess *= np.count_nonzero(expected) / df
    return HomogeneityTest(float(p_value), float(np.sqrt(excess)))
