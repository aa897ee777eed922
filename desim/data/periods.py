"""Keep some of a log's days: a stated period to plan from, or one half of a back-test."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from desim.arrays import BoolArray, IntArray
from desim.data.binning import BinnedArrivals
from desim.data.log import CustomerRecords, Log
from desim.data.options import OPTION, UNITS
from desim.errors import InputError

_FIRST_REAL_DATE = datetime.date(1900, 1, 1).toordinal()


@dataclass(frozen=True)
class Period:
    """Dates are TOML dates or ISO text. An entry of `without` may be a range, as in "A..B"."""

    first_day: object = None
    last_day: object = None
    last_weeks: int | None = None
    without: Sequence[object] = ()

    def days_in(self, bins: BinnedArrivals) -> BoolArray:
        days, kept = bins.days + (bins.origin or 0), np.ones(len(bins.days), bool)
        if (self.first_day or self.last_day or self.without) and not has_dates(bins):
            raise InputError("The log has no dates, so days cannot be chosen by date.")
        if self.first_day:
            kept &= days >= _ordinal("first_day", self.first_day)
        if self.last_day:
            kept &= days <= _ordinal("last_day", self.last_day)
        if self.last_weeks and kept.any():
            kept &= days > days[kept].max() - 7 * self.last_weeks
        for each in self.without:
            kept &= ~_among(each, days)
        if not bins.counts[kept].any():
            raise InputError(
                f"No arrivals are left in that period. The log runs {describe_days(bins)}."
            )
        return kept

    def unmatched(self, bins: BinnedArrivals) -> list[str]:
        """The entries of `without` that leave out nothing."""
        days = bins.days + (bins.origin or 0)
        return [str(each) for each in self.without if not _among(each, days).any()]


def _among(dates: object, days: IntArray) -> BoolArray:
    first, _, last = str(dates).partition("..")
    return (days >= _ordinal("without", first)) & (days <= _ordinal("without", last or first))


def _ordinal(option: str, given: object) -> int:
    try:
        return datetime.date.fromisoformat(str(given).strip()).toordinal()
    except ValueError:
        raise InputError(
            f"{OPTION[option]} needs a date such as 2026-03-31, not {str(given)[:40]!r}."
        ) from None


def has_dates(bins: BinnedArrivals) -> bool:
    return (bins.origin or 0) >= _FIRST_REAL_DATE


def day_names(bins: BinnedArrivals, days: IntArray) -> list[str]:
    if not has_dates(bins):
        return [f"day {day + 1}" for day in days]
    return [datetime.date.fromordinal(day + bins.origin).isoformat() for day in days.tolist()]


def describe_days(bins: BinnedArrivals) -> str:
    return "from {} to {}".format(*day_names(bins, bins.days[[0, -1]]))


def select_days(log: Log, kept: BoolArray) -> Log:
    """The log of those days alone. Its opening hours stay as they are."""
    bins = log.bins
    measures = {name: table[kept] for name, table in bins.measures.items()}
    parts = {name: getattr(bins, name)[kept] for name in ("counts", "exposure", "days")}
    bins = replace(bins, **parts, measures=measures)
    stamps = log.arrivals.timestamps
    return with_bins(log, bins, bins.locate(stamps.seconds)[0] if stamps else None)


def with_bins(log: Log, bins: BinnedArrivals, customers: BoolArray | None) -> Log:
    """The log with only those `customers`, if it has any, whom the `bins` count."""
    arrivals, stamps, records = log.arrivals, log.arrivals.timestamps, log.customers
    if stamps is None or records is None or customers is None:
        values = bins.counts[bins.exposure > 0]
        return replace(log, arrivals=replace(arrivals, values=values, count_table=bins))
    stamps = stamps.select(customers)
    gaps = np.diff(np.sort(stamps.seconds)) / UNITS[arrivals.unit or ""]
    columns = (getattr(records, each.name) for each in fields(records))
    records = CustomerRecords(*(each if each is None else each[customers] for each in columns))  # type: ignore[arg-type]
    arrivals = replace(arrivals, values=gaps, timestamps=stamps, bins=bins)
    return replace(log, arrivals=arrivals, customers=records)
