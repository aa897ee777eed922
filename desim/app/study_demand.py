"""The demand that a study plans for: the log's, in a stated period, or else the user's forecast."""

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from desim.app.schema import LogTable
from desim.app.study_log import open_log
from desim.data import inference, times
from desim.data.binning import BinnedArrivals
from desim.data.columns import SheetLayout
from desim.data.log import ColumnRoles, Log, read_log
from desim.data.numbers import is_number
from desim.data.observations import Observations
from desim.data.options import ReadOptions
from desim.data.periods import Period, day_names, describe_days, select_days
from desim.data.rate_profile import RateProfile
from desim.data.redials import first_attempts
from desim.data.roles import infer_roles
from desim.data.timestamps import days_in
from desim.diagnostics import Diagnostic
from desim.errors import InputError

_MOST_NAMED = 6
_PEAK = 1.25  # times the planned volume


def in_period(log: Log, table: LogTable) -> Log:
    """The log's days that the table chooses. Its `dropped` then says which are left out."""
    period = Period(table.first_day, table.last_day, table.last_weeks, table.without)
    if period == Period(without=[]):
        return log
    if unmatched := period.unmatched(log.bins):
        log = replace(log, notes=[*log.notes, f"The log has no day in: {', '.join(unmatched)}."])
    if (kept := period.days_in(log.bins)).all():
        return log
    bins, chosen = log.bins, select_days(log, kept)
    gaps = day_names(bins, bins.days[~kept & replace(period, without=[]).days_in(bins)])
    named = ", ".join(gaps[:_MOST_NAMED]) + ", …" * (len(gaps) > _MOST_NAMED)
    sentence = (
        f"Left out {(~kept).sum():,} of {len(kept):,} days, with {bins.counts[~kept].sum():,.0f} "
        f"arrivals. The plan rests on those {describe_days(chosen.bins)}"
        + (f", without {named}." if gaps else ".")
    )
    return replace(chosen, notes=[*log.notes, sentence], dropped=[*log.dropped, sentence])


def planned_arrivals(log: Log, table: LogTable, redial: Any = None) -> Observations:
    """The log's arrivals as the table has them modelled, less those that a `redial` explains."""
    profile = log.arrivals.profile
    if profile is None or not (redial or table.smooth or table.volume == "latest"):
        return log.arrivals
    if redial:
        log = first_attempts(log, redial.chance, redial.delay)
    return replace(
        log.arrivals,
        weekly=profile.by_weekday,
        smooth=bool(table.smooth),
        latest=table.volume == "latest",
    )


def forecast_arrivals(path: Path, logged: Observations, dates: str | None) -> Observations:
    """From a file of counts by interval; or by day, which the `logged` pattern then spreads."""
    profile, layout = logged.profile, open_log(path, LogTable(file=str(path)))
    assert profile is not None
    options = ReadOptions(time_unit=logged.unit, dates=dates if _date_columns(layout) else None)
    if inference.interval_columns(layout):
        count = infer_roles(layout, ColumnRoles(), options, with_service=False).count
        if count is None:
            raise InputError(f"{path.name} needs a column of counts, with a row for each interval.")
        read = read_log(layout, ColumnRoles(count=count), options, {}, profile.bins.hours)
        bins, dropped = read.bins, [f"{path.name}: {each}" for each in read.dropped]
    else:
        bins, dropped = _spread_over_days(layout, options, profile), []
    if profile.by_weekday and bins.weekdays is None:
        raise InputError(f"{path.name} has no dates, but the study plans each weekday on its own.")
    bins = replace(bins, averaged=True)
    found = replace(logged, name=path.name, values=bins.counts[bins.exposure > 0], count_table=bins)
    found = replace(found, timestamps=None, weekly=profile.by_weekday, latest=False, notes=dropped)
    assert found.profile is not None
    ours, theirs = (
        np.array(each.schedule("hours").values) > 0 for each in (profile, found.profile)
    )
    if found.profile.opens != profile.opens or not np.array_equal(ours, theirs):
        raise InputError(
            f"{path.name} must cover the same times as the log: {profile.bins.describe_hours()}. "
            f"It has {bins.describe_hours()}."
        )
    return replace(found, diagnostics=_peaks(found.profile))


def _peaks(forecast: RateProfile) -> list[Diagnostic]:
    """One plan serves all days, or all those of one weekday, so it is for their mean."""
    bins = forecast.bins
    totals, planned = bins.counts.sum(axis=1), forecast.predict(bins).sum(axis=1)
    peak = int((totals / planned).argmax())
    if totals[peak] < _PEAK * planned[peak]:
        return []
    text = (
        f"The forecast has {totals[peak]:,.0f} arrivals on {day_names(bins, bins.days)[peak]}, but "
        f"the plan is for the mean of such days, {planned[peak]:,.0f}. Plan that day from a "
        "forecast of its own."
    )
    return [Diagnostic("forecast_peak", text)]


def _date_columns(layout: SheetLayout) -> list[int]:
    return layout.positions_where(times.is_date)


def _spread_over_days(
    layout: SheetLayout, options: ReadOptions, profile: RateProfile
) -> BinnedArrivals:
    dates = _date_columns(layout)
    totals = [each for each in layout.positions_where(is_number) if each not in dates]
    if len(dates) != 1 or len(totals) != 1:
        raise InputError(
            f"{layout.sheet.name} needs counts by interval; or one column of dates, and one of "
            "each day's arrivals."
        )
    dated, counted = layout.column(dates[0]), layout.column(totals[0])
    (days, origin), volumes = days_in(dated, options), counted.numbers(options.decimal)
    if not np.array_equal(dated.rows, counted.rows) or volumes.min() < 0 or not volumes.any():
        raise InputError(
            f"{layout.sheet.name} needs a date, and a count of 0 or more, in each row."
        )
    if len(np.unique(days)) < len(days):
        raise InputError(f"{layout.sheet.name} lists a date twice, but has no times of day.")
    is_longer = re.search("week|month|quarter|year", dated.name, re.I)
    if is_longer or np.diff(np.sort(days)).min(initial=np.inf if len(days) > 1 else 1) >= 7:
        raise InputError(
            f"{layout.sheet.name} seems to have a row for each week or month. Give one a day."
        )
    order = [day for day in days.argsort() if volumes[day]]
    exposure = np.tile(~profile.bins.closed * 1.0, (len(order), 1))
    bins = replace(
        profile.bins, days=days[order].astype(np.int64), origin=origin, exposure=exposure
    )
    shapes = profile.predict(bins)
    if np.isnan(shapes).any():
        raise InputError(f"{layout.sheet.name} has a weekday of which the log shows nothing.")
    counts = shapes * (volumes[order] / shapes.sum(axis=1))[:, np.newaxis]
    return replace(bins, counts=counts, exposure=(shapes > 0).astype(float), notes=[], measures={})
