"""Read a column of timestamps, and complete those that give only a time of day.

Dates come from the column itself, from another column, or from where the clock runs backwards.
"""

import datetime
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from desim.arrays import Array, BoolArray, IntArray
from desim.clock import DAY, HOUR
from desim.data import headers, inference, times
from desim.data.clock_cells import holds_dates, parse_dates, parse_timestamps
from desim.data.columns import Column, Omission, cell_text, factorize, format_rows
from desim.data.filters import chosen_weekdays, weekday_of
from desim.data.numbers import is_number
from desim.data.options import OPTION, UNITS, ReadOptions
from desim.errors import InputError

_EPOCHS = {"days": datetime.date(1899, 12, 30), "seconds": datetime.date(1970, 1, 1)}
_MAX_SAME_DAY = 0.2
_NULL_RATIO = 3


@dataclass(frozen=True)
class Timestamps:
    """Times on the local clock, counted in `unit` from a midnight, and the rows that they are in.

    unit: None for plain numbers in a unit that nobody has named.
    zones: the seconds to add for UTC. columns: the headers of the columns that they came from.
    origin: that midnight's date as an ordinal, of which only the weekday may be real; or None.
    on_clock: whether the file gives times of day, and not just the time since some start.
    """

    rows: IntArray
    times: Array
    zones: Array
    unit: str | None = "seconds"
    origin: int | None = None
    on_clock: bool = True
    columns: tuple[str, ...] = ()

    @property
    def seconds(self) -> Array:
        return self.times * UNITS[self.unit or "seconds"]

    def select(self, kept: BoolArray | IntArray) -> Self:
        return replace(self, rows=self.rows[kept], times=self.times[kept], zones=self.zones[kept])


def read_timestamps(
    column: Column, options: ReadOptions, notes: list[str], day_starts: float = 0
) -> Timestamps:
    """day_starts: for choosing weekdays, the seconds after midnight at which each begins."""
    stamps, has_dates = _parse_column(column, options, notes)
    stamps = replace(stamps, columns=(column.layout.titles[column.position],))
    if not has_dates and (blank := _null_midnights(stamps)).any():
        entry = int(blank.argmax())
        raise column.error(
            f'in {blank.sum():,} rows "{column.name}" is exactly midnight, which seems to mean no '
            f"time. Read another column, or set {OPTION.where} to "
            f'"{column.name}!={column.cells[entry]}".',
            entry,
        )
    if has_dates:
        column.reject(options, "has dates of its own", "date")
        _reject_bare_dates(column, stamps)
    elif not stamps.on_clock:
        column.reject(options, "holds no times of day", "date")
    elif (dates := _date_column(column, options)) is not None:
        stamps = _join_dates(_infer_pm(column, stamps, notes), column, dates, options, notes)
    else:
        stamps = _infer_days(column, _infer_pm(column, stamps, notes), notes)
    return _filter_weekdays(column, stamps, options, notes, day_starts)


def _parse_column(
    column: Column, options: ReadOptions, notes: list[str]
) -> tuple[Timestamps, bool]:
    """The column on its own, and whether it has dates."""
    if not column.holds(is_number):
        seconds, zones, origin = parse_timestamps(column, options)
        return Timestamps(column.rows, seconds, zones, origin=origin or None), bool(origin)
    values = column.numbers(options.decimal)
    plain = Timestamps(column.rows, values, np.zeros(len(values)), options.unit, on_clock=False)
    if options.clock == "hhmm":
        for entry in np.flatnonzero((values < 0) | (values > 2400) | (values % 100 >= 60))[:1]:
            raise column.error(f"{values[entry]:g} is not a time of day such as 830.", entry)
        seconds = values // 100 * HOUR + values % 100 * 60
        return replace(plain, times=seconds, unit="seconds", on_clock=True), False
    unit = inference.epoch_unit(values)
    if unit is None or (options.time_unit and options.unit not in (None, unit)):
        _reject_hhmm_numbers(column, values)
        return plain, False
    system = "a spreadsheet's serial dates" if unit == "days" else f"Unix time in {unit}, in UTC"
    notes.append(f'"{column.name}" was read as {system}.')
    origin = _EPOCHS["days" if unit == "days" else "seconds"].toordinal()
    return replace(plain, unit=unit, origin=origin, on_clock=True), True


def _null_midnights(stamps: Timestamps) -> BoolArray:
    """Some systems write 0:00:00 for a missing time. It is then far more common than any other."""
    midnight = (stamps.times == 0) & stamps.on_clock
    others = np.unique(stamps.times[~midnight], return_counts=True)[1].max(initial=1)
    return np.asarray(midnight & (midnight.sum() > _NULL_RATIO * others))


def rows_with_times(column: Column) -> IntArray:
    """Those whose cell is not a null such as 0:00:00."""
    return column.rows[[bool(cell_text(cell).strip("0:.-/ ")) for cell in column.cells]]


def _reject_hhmm_numbers(column: Column, values: Array) -> None:
    digits = values if values.max() > 24 else (100 * values).round(6)
    spans_hours = len(np.unique(digits // 100)) > 1 and len(np.unique(digits % 100)) >= 25
    if spans_hours and digits.max() <= 2400 and not (digits % 1).any() and max(digits % 100) < 60:
        advice = (
            f'Set {OPTION.clock} to "hhmm".' if digits is values else "Write them with a colon."
        )
        raise column.error(f'"{column.name}" seems to be hours and minutes as one number. {advice}')


def _reject_bare_dates(column: Column, stamps: Timestamps) -> None:
    """Dates alone will do for rare events, but not for several a day."""
    seconds = stamps.seconds
    if (seconds % DAY).any() or len(np.unique(seconds)) >= (1 - _MAX_SAME_DAY) * len(seconds):
        return
    clocks = [column.layout.titles[j] for j in column.layout.positions_where(times.is_clock)]
    advice = f'Read "{clocks[0]}" instead.' if clocks else "The times of day are needed too."
    cause = "has dates with no time of day, so the interarrival times are unknown."
    raise column.error(f'"{column.name}" {cause} {advice}')


def _date_column(column: Column, options: ReadOptions) -> Column | None:
    layout = column.layout
    if options.date is not None:
        return layout.named(options.date)
    found = [j for j in inference.date_columns(layout) if j != column.position]
    own = set(headers.words_of(column.name).split())
    alike = [j for j in found if own & set(headers.words_of(layout.titles[j]).split())]
    found = alike or found
    if len({tuple(layout.sample(j)) for j in found}) > 1:
        names = " or ".join(f'"{layout.titles[j]}"' for j in found)
        raise column.error(
            f'"{column.name}" could belong to several dates. Set {OPTION.date} to {names}.'
        )
    return layout.column(found[0]) if found else None


def _join_dates(
    stamps: Timestamps, column: Column, dates: Column, options: ReadOptions, notes: list[str]
) -> Timestamps:
    days, origin = days_in(dates, options)
    above = dates.rows.searchsorted(stamps.rows, side="right") - 1
    undated = stamps.rows[dates.rows[above] != stamps.rows]
    # People write a date once, on the day's first row. One missing here and there is lost.
    written_once = len(np.unique(days)) == len(days) and above.min() >= 0
    if len(undated) and not written_once:
        raise dates.empty_error(undated)
    note = f'The dates of "{column.name}" come from "{dates.name}".'
    if len(undated):
        note += f" Where it is empty ({format_rows(undated)}), the one above holds."
    notes.append(note)
    columns = (*stamps.columns, dates.layout.titles[dates.position])
    return replace(stamps, times=stamps.times + DAY * days[above], origin=origin, columns=columns)


def days_in(dates: Column, options: ReadOptions) -> tuple[Array, int | None]:
    """Each entry's day, counted from the origin, which comes second."""
    if holds_dates(dates):
        seconds, origin = parse_dates(dates, options)
        return seconds // DAY, origin
    labels, codes = factorize([cell_text(cell) for cell in dates.cells])
    if None not in (named := list(map(weekday_of, labels))):
        numbers = np.array(named)[codes]
        return np.r_[0, (np.diff(numbers) % 7).cumsum()], int(numbers[0]) + 1
    return codes.astype(float), None


def _infer_pm(column: Column, stamps: Timestamps, notes: list[str]) -> Timestamps:
    """On a twelve-hour clock without a.m. and p.m., 12:59 is followed by 1:00."""
    hours = stamps.times // HOUR
    turns = np.flatnonzero((hours[:-1] == 12) & (hours[1:] == 1))
    is_twelve_hour = len(turns) and hours.min() >= 1 and hours.max() <= 12
    if not (is_twelve_hour and inference.is_ordered(stamps.times)):
        return stamps
    first = hours[: turns[0] + 1].min()
    if first == 1:
        raise column.error("1 o'clock follows 12. Add a.m. and p.m. to the times.", turns[0] + 1)
    notes.append(f'In "{column.name}", times before {first:.0f}:00 were taken as p.m.')
    return replace(stamps, times=stamps.times + 12 * HOUR * (hours < first))


def _infer_days(column: Column, stamps: Timestamps, notes: list[str]) -> Timestamps:
    """Without dates, a log that is in order starts a new day where its clock goes far back."""
    seconds = stamps.times
    if len(seconds) < 2:
        return stamps
    if not inference.is_ordered(seconds) and len(seconds) >= inference.MIN_TO_INFER_ORDER:
        notes.append("The times have no dates and no order, so they were taken as one day's.")
        return stamps
    forward = 1 if np.sign(np.diff(seconds)).sum() >= 0 else -1
    # The median of three ignores a single row that is out of place.
    smooth = np.median(sliding_window_view(np.pad(forward * seconds, 1, "edge"), 3), axis=1)
    new_day = np.diff(smooth) < -min(np.ptp(seconds) / 3, 3 * HOUR)
    if not new_day.any():
        return stamps
    starts = np.flatnonzero(new_day) + 1
    if len(seconds) < inference.MIN_TO_INFER_ORDER and np.diff(smooth)[new_day].max() > -3 * HOUR:
        return stamps
    notes.append(
        f'"{column.name}" has no dates. A new day was taken to start wherever its clock goes back '
        f"({format_rows(stamps.rows[starts])})."
    )
    days = np.r_[0, new_day.cumsum()]
    return replace(stamps, times=seconds + DAY * (days if forward > 0 else days[-1] - days))


def _filter_weekdays(
    column: Column,
    stamps: Timestamps,
    options: ReadOptions,
    notes: list[str],
    day_starts: float = 0,
) -> Timestamps:
    if options.weekdays is None:
        return stamps
    if stamps.origin is None:
        column.reject(options, "has no dates", "weekdays")
    days = weekdays((stamps.seconds - day_starts * options.working_days) // DAY, stamps.origin or 0)
    kept = np.isin(days, chosen_weekdays(options.weekdays))
    if not kept.any():
        raise InputError(f"{column.sheet.name}: no row falls on {options.weekdays}.")
    notes.append(Omission(f"Kept {kept.sum():,} of {len(kept):,} rows, on {options.weekdays}."))
    return stamps.select(kept)


def rows_on_weekdays(column: Column, options: ReadOptions, notes: list[str]) -> IntArray:
    """For a column that has no dates of its own, by those beside it."""
    layout = column.layout
    stamped = layout.positions_where(times.is_date)
    dates = _date_column(column, options) or (layout.column(stamped[0]) if stamped else None)
    if dates is None:
        raise InputError(
            f"{column.sheet.name}: {OPTION.weekdays} cannot apply, as no column holds dates."
        )
    midnights = Timestamps(column.rows, np.zeros(len(column.rows)), np.zeros(len(column.rows)))
    dated = _join_dates(midnights, column, dates, options, notes)
    return _filter_weekdays(column, dated, options, notes).rows


def weekdays(days: Array | IntArray, origin: int) -> IntArray:
    """0 for Monday."""
    return np.asarray((days + origin - 1) % 7).astype(np.int64)


def time_between(
    earlier: Timestamps, later: Column, options: ReadOptions, notes: list[str]
) -> tuple[IntArray, Array]:
    """The rows that have both, and how much later the column is, in the unit of `earlier`."""
    ends, has_dates = _parse_column(later, options, notes)
    if not has_dates and (blank := _null_midnights(ends)).any():
        notes.append(f'In "{later.name}", 0:00 was read as null ({format_rows(ends.rows[blank])}).')
        ends = ends.select(~blank)
    first, second = np.isin(earlier.rows, ends.rows), np.isin(ends.rows, earlier.rows)
    rows = earlier.rows[first]
    if ends.on_clock != earlier.on_clock or not len(rows):
        raise later.error(f'"{later.name}" has no times that can be set against the earlier ones.')
    start, end = earlier.select(first), ends.select(second)
    if not ends.on_clock:
        return rows, (end.times - start.times).round(9)
    spans = end.seconds + end.zones - start.seconds - start.zones
    if has_dates and end.origin and start.origin:
        spans += DAY * (end.origin - start.origin)
    else:
        # A time of day is the next such time: past midnight, or on a twelve-hour clock past noon.
        twelve = end.seconds.min() >= HOUR and end.seconds.max() < 13 * HOUR
        period = DAY / 2 if twelve else DAY
        spans = (spans + period / 6) % period - period / 6
    return rows, spans.round(3) / UNITS[earlier.unit or "seconds"]
