"""Read one column of a file as observations: durations, interarrival times or counts."""

from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np

from desim.arrays import Array, IntArray
from desim.clock import format_time_of_day
from desim.data import headers, inference, times
from desim.data.binning import BinnedArrivals, OpeningHours, bin_arrivals
from desim.data.closed_periods import closed_gaps, closed_hours
from desim.data.columns import Column, SheetLayout, find_column
from desim.data.counts import read_counts
from desim.data.durations import Durations, infer_unit, read_durations, read_time_since
from desim.data.filters import filter_rows
from desim.data.numbers import is_number
from desim.data.options import OPTION, UNITS, ReadOptions
from desim.data.rate_profile import RateProfile
from desim.data.sheets import read_sheets
from desim.data.timestamps import Timestamps, read_timestamps, rows_on_weekdays
from desim.data.trend import daily_volume
from desim.diagnostics import Diagnostic
from desim.errors import InputError
from desim.files import FilePath

# What a study wants the column for. "amounts" are not times at all.
ColumnUse: TypeAlias = Literal["arrivals", "times", "amounts"] | None


@dataclass(frozen=True)
class Observations:
    """A sample. `notes` say what was skipped or converted, `diagnostics` what may be misread.

    unit: of the values, if it is known. rows: where each value is in the file.
    timestamps, count_table: the source of the values, if the data are arrivals.
    unit_assumed: they are plain numbers, and neither an option nor the header gives their unit.
    interarrival_notes: further notes, which do not apply if the timestamps are binned instead.
    censored: right-censored observations, whose true values are longer.
    bins: the timestamps' bins, if they are known already. weekly, smooth: as for a RateProfile.
    latest: whether the rates are to be those at the end of any trend.
    """

    values: Array
    name: str
    notes: list[str] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    unit: str | None = None
    rows: IntArray | None = None
    timestamps: Timestamps | None = None
    count_table: BinnedArrivals | None = None
    hours: OpeningHours = field(default_factory=OpeningHours)
    weekly: bool | None = None
    unit_assumed: bool = False
    interarrival_notes: list[str] = field(default_factory=list)
    censored: Array = field(default_factory=lambda: np.zeros(0))
    bins: BinnedArrivals | None = None
    smooth: bool = False
    latest: bool = False

    @cached_property
    def profile(self) -> RateProfile | None:
        """For arrivals on a clock, or in a known unit."""
        bins = self.count_table or self.bins
        if bins is None and self.timestamps is not None and self.timestamps.unit is not None:
            bins = bin_arrivals(self.timestamps, self.hours)
        if bins and self.latest and (trend := daily_volume(bins).trend) is not None:
            # A day with half of today's volume shows as much as half a day would today.
            bins = replace(bins, exposure=bins.exposure * trend[:, np.newaxis])
        return RateProfile(bins, self.weekly, self.smooth) if bins else None


def read_observations(
    path: FilePath, column: str | int | None, options: ReadOptions, role: ColumnUse = None
) -> Observations:
    expected = column if isinstance(column, str) else ""
    sheets = read_sheets(Path(path), options.sheet, options.decimal, expected)
    layout, position = find_column(sheets, column)
    layout, notes = filter_rows(layout, options)
    found = layout.column(position)
    kind = _infer_kind(found, options, role)
    reject_unused_dates(layout, options)
    _reject_unused_options(found, kind, options)
    unit = options.time_unit or "minutes"
    hours = OpeningHours(options.every and options.every * UNITS[unit])
    if kind in ("counts", "rates"):
        bins = read_counts(found, kind, options, hours)
        values = bins.counts[bins.exposure > 0]
        return Observations(values, found.name, notes + bins.notes, unit=unit, count_table=bins)
    notes += found.notes
    observed = (_interarrivals if kind == "timestamps" else _durations)(found, options, notes)
    if role == "arrivals" and observed.timestamps is None:
        observed = replace(observed, timestamps=cumulative_times(observed))
    on_clock = observed.timestamps.on_clock if observed.timestamps else False
    has_unit = on_clock or options.unit or headers.unit_in(found.name)
    return replace(observed, hours=hours, unit_assumed=found.holds(is_number) and not has_unit)


def open_interarrivals(arrivals: Observations) -> Array:
    """The interarrival times that do not span a closed period."""
    assert arrivals.timestamps is not None
    return arrivals.values[~closed_gaps(np.sort(arrivals.timestamps.seconds))]


def cumulative_times(gaps: Observations | Durations) -> Timestamps:
    """The arrival times that have these interarrival times, in the order of the file."""
    rows = np.arange(len(gaps.values)) if gaps.rows is None else gaps.rows
    return Timestamps(rows, gaps.values.cumsum(), np.zeros(len(rows)), gaps.unit, on_clock=False)


def reject_unused_dates(layout: SheetLayout, options: ReadOptions) -> None:
    if options.dates and not layout.positions_where(times.is_date):
        options.reject(layout.sheet.name, "no column holds dates such as 03/04/2026", "dates")


def _infer_kind(column: Column, options: ReadOptions, role: ColumnUse) -> str:
    layout, position, given = column.layout, column.position, options.kind
    stamped = column.holds(times.is_date) or column.holds(times.is_time_of_day)
    if options.since is not None:
        if given not in (None, "durations"):
            options.reject(column.sheet.name, f'kind is "{given}"', "since")
        return "durations"
    if stamped and given not in (None, "timestamps"):
        raise column.error(f'"{column.cells[0]}" is a timestamp, not one of the {given}.')
    if given in ("counts", "rates") and role in ("times", "amounts"):
        raise InputError(f'kind = "{given}" is for arrivals only.')
    if given or stamped or options.clock == "hhmm":
        return given or "timestamps"
    if column.holds(times.is_clock):
        return _kind_of_clock(column, options, role)
    if role in (None, "arrivals"):
        counting = inference.count_kind(layout, position, as_arrivals=role == "arrivals")
        if options.interval is not None or (
            counting and (role or inference.interval_columns(layout))
        ):
            return counting or "counts"
    return "durations"


def _kind_of_clock(column: Column, options: ReadOptions, role: ColumnUse) -> str:
    seen = inference.clock_kind(column.layout, column.position)
    if options.clock == "m:ss" and not headers.names_a_timestamp(column.name):
        return "durations"
    if seen is None and (options.max_gap or options.date):
        return "timestamps"
    if seen is None and not options.clock and column.sample[0].count(":") == 1:
        return "durations"  # whose reader asks about both the clock and the kind
    if seen is None:
        seconds = np.array(list(map(times.clock_seconds, column.sample)), float)
        rising = inference.is_ordered(seconds)
        sign = "only rise or fall, as timestamps do" if rising else "look like times of day"
        raise column.error(f'the values {sign}. Set {OPTION.kind} to "timestamps" or "durations".')
    if seen == "timestamps" and role in ("times", "amounts"):
        raise column.error(
            f'"{column.name}" holds times of day. Set {OPTION.since} to the column in which each '
            f'duration begins, or {OPTION.kind} to "durations" or "timestamps".'
        )
    return seen


def _reject_unused_options(column: Column, kind: str, options: ReadOptions) -> None:
    reject, is_numeric = partial(column.reject, options), column.is_numeric
    if kind != "timestamps":
        reject(f'was read as {kind}, and kind is not "timestamps"', "max_gap")
    if kind not in ("counts", "rates"):
        reject("holds no counts", "interval")
    if kind == "durations":
        reject("holds durations", "every")
    if kind == "durations" and not (options.weekdays or options.since):
        reject("holds durations", "date")
    if kind == "counts" and options.unit != (options.time_unit or "minutes"):
        reject("holds counts", "unit")
    if is_numeric and options.clock != "hhmm":
        reject("holds plain numbers", "clock")
    if not is_numeric and options.clock == "hhmm":
        reject("holds no plain numbers", "clock")
    if (kind == "timestamps" or options.since) and options.clock == "m:ss":
        reject("holds times of day", "clock")
    if not is_numeric and options.time_unit and options.unit != options.time_unit:
        reject("holds clock times, which are converted to the time_unit", "unit")


def _durations(column: Column, options: ReadOptions, notes: list[str]) -> Observations:
    if options.since is not None:
        found = read_time_since(column, options, notes)
        is_numeric = column.is_numeric and found.unit == (options.unit or options.time_unit)
    else:
        found, is_numeric = read_durations(column, options), not column.holds(times.is_clock)
        if options.kind is None:
            _check_not_timestamps(column, found.values, is_numeric, notes)
        if options.weekdays is not None:
            found = found.select(np.isin(found.rows, rows_on_weekdays(column, options, notes)))
    found = _in_target_unit(column, found, options, is_numeric, notes)
    for i in np.flatnonzero(found.values < 0)[:1]:
        cause = f"a time cannot be negative, but is {found.values[i]:g}."
        raise column.sheet.error(found.rows[i], cause)
    return Observations(found.values, column.name, notes, found.diagnostics, found.unit, found.rows)


def _check_not_timestamps(
    column: Column, values: Array, is_numeric: bool, notes: list[str]
) -> None:
    advice = f'Set {OPTION.kind} to "timestamps" or "durations".'
    if is_numeric and inference.epoch_unit(values) and len(values) > 4:
        raise column.error(f"the values look like a spreadsheet's or Unix's timestamps. {advice}")
    if inference.is_ordered(values) and len(np.unique(values)) >= inference.MIN_TO_INFER_ORDER:
        concern = f"the values only rise or fall, as timestamps do. {advice}"
        narrow = values.max() < 1.1 * values.min()
        if not is_numeric or narrow or headers.names_a_timestamp(column.name):
            raise column.error(concern)
        notes.append(f"Read as durations, although {concern}")


def _in_target_unit(
    column: Column, found: Durations, options: ReadOptions, is_numeric: bool, notes: list[str]
) -> Durations:
    converted = found.converted(options.time_unit if is_numeric else options.target)
    if converted.unit is not None:
        origin = f", converted from {found.unit}" * (is_numeric and found.unit != converted.unit)
        notes.append(f"Times are in {converted.unit}{origin}.")
    elif named := headers.unit_in(column.name):
        notes.append(f"Times are as in the file, whose header suggests {named}.")
    return converted


def _interarrivals(column: Column, options: ReadOptions, notes: list[str]) -> Observations:
    stamps, diagnostics = read_timestamps(column, options, notes), list[Diagnostic]()
    if len(stamps.rows) < 2:
        raise InputError(f"{column.sheet.name}: one timestamp gives no interarrival time.")
    if not stamps.on_clock:
        unit, diagnostics = infer_unit(column, np.diff(stamps.times), options)
        stamps = replace(stamps, unit=unit)
    if not options.kind and headers.suggests(column.name, "end") and len(column.layout.titles) > 1:
        text = (
            f'These are the times from one "{column.name}" to the next. For how long each took, '
            "set since to the column in which it began."
        )
        diagnostics.append(Diagnostic("end_times_as_arrivals", text))
    utc = stamps.times + stamps.zones
    if (np.diff(utc) < 0).any():
        notes.append("The timestamps were not in order, and have been sorted.")
    order = utc.argsort(kind="stable")
    gaps = Durations(stamps.rows[order[1:]], np.diff(utc[order]).round(9), stamps.unit)
    # Numbers keep their own unit unless another is asked for.
    is_serial = column.is_numeric and not (options.clock or options.unit)
    keeps_unit = not stamps.on_clock or (is_serial and stamps.unit != "milliseconds")
    gaps = _in_target_unit(column, gaps, options, keeps_unit, notes)
    own_notes = [f"The data are the {len(gaps.values):,} interarrival times."]
    gaps = _drop_closed_periods(gaps, stamps, options.max_gap, own_notes)
    if not len(gaps.values):
        raise InputError(f"{column.sheet.name}: every gap is longer than max_gap.")
    observed = Observations(gaps.values, column.name, notes, diagnostics, gaps.unit, gaps.rows)
    return replace(observed, timestamps=stamps, interarrival_notes=own_notes)


def _drop_closed_periods(
    gaps: Durations, timestamps: Timestamps, max_gap: float | None, notes: list[str]
) -> Durations:
    if max_gap is not None:
        notes.append(f"Left out {(gaps.values > max_gap).sum():,} gaps longer than {max_gap:g}.")
        return gaps.select(gaps.values <= max_gap)
    seconds = np.sort(timestamps.seconds)
    if timestamps.on_clock and (closed := closed_gaps(seconds)).any():
        hours = [
            f"{format_time_of_day(a)} to {format_time_of_day(b)}" for a, b in closed_hours(seconds)
        ]
        when = f" (nobody came from {', or from '.join(hours[:3])})" * bool(hours)
        notes.append(
            f"Left out {closed.sum():,} gaps that span closed hours or days{when}. To choose for "
            "yourself, set max_gap."
        )
        gaps = gaps.select(~closed)
    values = gaps.values
    if values.max() > 3 * np.log(len(values) + 20) * np.quantile(values, 0.9) > 0:
        notes.append(
            f"The longest gap is {values.max():.4g}. If such gaps are closing hours, set max_gap."
        )
    return gaps
