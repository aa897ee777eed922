"""A column of durations, or the time from one column to another, with its unit if that is known."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from desim.clock import DAY, HOUR
from desim.data import headers, inference, times
from desim.data.columns import Column, SheetLayout
from desim.data.options import OPTION, UNITS, ReadOptions
from desim.data.timestamps import read_timestamps, time_between
from desim.diagnostics import Diagnostic


@dataclass(frozen=True)
class Durations:
    """`unit` is None for plain numbers of unknown unit. `diagnostics` concern the unit."""

    rows: IntArray
    values: Array
    unit: str | None
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def converted(self, unit: str | None) -> Self:
        if unit is None or self.unit in (None, unit):
            return self
        values = self.values * UNITS[self.unit or unit] / UNITS[unit]
        return replace(self, values=values, unit=unit)

    def select(self, kept: BoolArray) -> Self:
        return replace(self, rows=self.rows[kept], values=self.values[kept])

    def at(self, rows: IntArray) -> Array:
        """The value in each of these rows, or NaN."""
        by_row = np.full(max(rows.max(initial=0), self.rows.max(initial=0)) + 1, np.nan)
        by_row[self.rows] = self.values
        return by_row[rows]


def read_durations(column: Column, options: ReadOptions) -> Durations:
    """Clock times come in seconds, and plain numbers as they are."""
    if column.holds(times.is_clock):
        seconds = column.parsed(
            lambda entries: times.parse_durations(column.sheet, entries, options)
        )
        return Durations(column.rows, seconds, "seconds", _ambiguity(column, seconds, options))
    values = column.numbers(options.decimal)
    return Durations(column.rows, values, *infer_unit(column, values, options))


def read_total(layout: SheetLayout, total: str | int, options: ReadOptions) -> Durations:
    """A column, or a sum such as "talk+hold", in the target unit.

    An empty cell counts as 0, except in the largest part. Parts may name units of their own.
    """
    positions, parts = layout.positions_in(total), []
    named = [headers.unit_in(layout.titles[position]) for position in positions]
    for position, unit in zip(positions, named, strict=True):
        own = replace(options, unit=unit) if unit and len(set(named)) > 1 else options
        parts.append(read_durations(layout.column(position), own).converted(options.target))
    main = max(parts, key=lambda part: part.values.sum())
    values = np.nansum([part.at(main.rows) for part in parts], axis=0)
    return Durations(main.rows, values, main.unit, [d for part in parts for d in part.diagnostics])


def read_time_since(column: Column, options: ReadOptions, notes: list[str]) -> Durations:
    """The column's times minus those of the column `since`."""
    earlier = column.layout.named(options.since or "")
    if earlier.position == column.position:
        raise column.error(f'since must name another column than "{column.name}".')
    notes += earlier.notes
    # Dates matter only to choose rows, or if just the later column has them.
    starts = read_timestamps(earlier, options, notes if options.weekdays else [])
    rows, spans = time_between(starts, column, options, notes)
    notes.append(f'The data are "{column.name}" minus "{earlier.name}".')
    if starts.on_clock:
        return Durations(rows, spans, starts.unit)
    return Durations(rows, spans, *infer_unit(column, spans, options))


def infer_unit(
    column: Column, values: Array, options: ReadOptions
) -> tuple[str | None, list[Diagnostic]]:
    """The unit of plain numbers. Evidence of another unit than the time_unit is an error."""
    named = headers.unit_in(column.name)
    if (unit := options.unit) is not None:
        if named in (None, unit) or options.time_unit:
            return unit, []
        text = (
            f'"{column.name}" is taken to be in {unit}, as unit says, though its name suggests '
            f'{named}. To convert it, set unit to "{named}" and time_unit to "{unit}".'
        )
        return unit, [Diagnostic("unit_conflict", text)]
    hint, evidence = (named, "name suggests") if named else ("days", "values look like shares of")
    if options.time_unit in (None, hint) or not (named or _are_day_fractions(values)):
        return options.time_unit, []
    raise column.error(
        f'which unit is "{column.name}" in? The time_unit is {options.time_unit}, but its '
        f'{evidence} {hint}. Set {OPTION.unit} to "{hint}" or "{options.time_unit}".'
    )


def _are_day_fractions(values: Array) -> bool:
    """As a spreadsheet's times are, once they have lost their format."""
    seconds = values * DAY
    whole = np.abs(seconds - seconds.round()).max() < 0.06
    varied = len(np.unique(values)) > 4 and (values.round(4) != values).any()
    return bool(whole and varied and values.max() < 1)


def _ambiguity(column: Column, seconds: Array, options: ReadOptions) -> list[Diagnostic]:
    long = np.median(seconds) >= HOUR and len(seconds) >= inference.MIN_TO_INFER_ORDER
    if options.clock or not long or (seconds % 60).any():
        return []
    text = (
        f'"{column.name}" was read as hours and minutes. A spreadsheet turns a typed 2:30 into '
        f'2:30:00. Set {OPTION.clock} to "h:mm" or "m:ss" to say which was meant.'
    )
    return [Diagnostic("ambiguous_clock", text)]
