"""A column of a file as observed durations: its cells, or the gaps between timestamps."""

from dataclasses import dataclass, fields
from pathlib import Path

import numpy as np

from desim import checks
from desim.arrays import Array
from desim.clock import SECONDS_IN
from desim.data import times
from desim.data.columns import Column, find_column
from desim.data.numbers import read_numbers
from desim.data.sheets import read_sheets
from desim.errors import InputError, unknown_name
from desim.files import FilePath

_CHOICES = {
    "kind": ("durations", "timestamps"),
    "unit": tuple(SECONDS_IN),
    "decimal": (".", ","),
    "dates": ("day-first", "month-first"),
    "clock": ("h:mm", "m:ss"),
}
_SURELY_SORTED = 12


@dataclass(frozen=True, kw_only=True)
class Reading:
    """How to read a column, where the file does not say.

    kind: "durations", or "timestamps" whose gaps are the data. Dates are always timestamps.
    unit: what clock times and gaps are converted to. Plain numbers are left as they are.
    decimal, dates, clock: settle what 1,234 and 03/04/2026 and 12:30 mean.
    max_gap: leave out longer gaps between timestamps, such as nights.
    """

    sheet: str | None = None
    kind: str | None = None
    unit: str = "minutes"
    decimal: str | None = None
    dates: str | None = None
    clock: str | None = None
    max_gap: float | None = None

    def __post_init__(self) -> None:
        for option, allowed in _CHOICES.items():
            if getattr(self, option) not in (*allowed, None):
                raise unknown_name(option, getattr(self, option), allowed)
        if self.max_gap is not None:
            checks.positive("max_gap", self.max_gap)

    def given(self) -> dict[str, object]:
        """The options that differ from their defaults."""
        return {
            f.name: getattr(self, f.name)
            for f in fields(self)
            if getattr(self, f.name) != f.default
        }


@dataclass(frozen=True)
class Observations:
    """`notes` say what was skipped or converted."""

    values: Array
    name: str
    notes: list[str]


def read_observations(path: FilePath, column: str | int | None, reading: Reading) -> Observations:
    expected = column if isinstance(column, str) else ""
    found = find_column(read_sheets(Path(path), reading.sheet, reading.decimal, expected), column)
    sheet, entries, notes = found.sheet, found.entries, list(found.notes)
    sample = [str(cell).strip() for _, cell in entries[:21] if isinstance(cell, str)]
    dated, clocked = (
        2 * sum(map(test, sample)) > min(len(entries), 21)
        for test in (times.is_date, times.is_clock)
    )
    stamped = dated or reading.kind == "timestamps" or any(map(times.is_time_of_day, sample))
    if stamped and reading.kind == "durations":
        raise sheet.error(entries[0][0], f'"{entries[0][1]}" is a timestamp, not a duration.')

    unit = SECONDS_IN[reading.unit] if dated or clocked else 1
    if not (dated or clocked):
        values = np.array(read_numbers(sheet, entries, reading.decimal))
    elif stamped:
        values = np.array(times.read_timestamps(sheet, entries, reading.dates))
    else:
        values = np.array(times.read_durations(sheet, entries, reading.clock))
    if dated or clocked:
        notes.append(f"Times are in {reading.unit}.")
    if stamped:
        return Observations(_gaps(found, values, unit, reading.max_gap, notes), found.name, notes)

    for position in np.flatnonzero(values < 0)[:1].tolist():
        raise sheet.error(
            entries[position][0], f"a time cannot be negative, but is {values[position]:g}."
        )
    rising = (np.diff(values) >= 0).all() and len(np.unique(values)) >= _SURELY_SORTED
    if rising and reading.kind is None:
        doubt = 'the values only rise, as timestamps do. Set kind to "timestamps" or "durations".'
        if clocked or values[-1] < 1.1 * values[0]:  # such as a spreadsheet's day numbers
            raise sheet.error(entries[0][0], doubt)
        notes.append(f"Read as durations, although {doubt}")
    return Observations(values / unit, found.name, notes)


def _gaps(
    column: Column, stamps: Array, unit: int, max_gap: float | None, notes: list[str]
) -> Array:
    if len(stamps) < 2:
        raise InputError(f"{column.sheet.name}: one timestamp has no gap to measure.")
    if (np.diff(stamps) < 0).any():
        notes.append("The timestamps were not in order, and have been sorted.")
    gaps = np.diff(np.sort(stamps)).round(9) / unit
    notes.append(f"The data are the {len(gaps):,} gaps between the timestamps.")
    if max_gap is not None:
        notes.append(f"Left out {(gaps > max_gap).sum():,} gaps longer than {max_gap:g}.")
        gaps = gaps[gaps <= max_gap]
        if not len(gaps):
            raise InputError(f"{column.sheet.name}: every gap is longer than max_gap.")
    elif gaps.max() > 3 * np.log(len(gaps) + 20) * np.quantile(gaps, 0.9) > 0:
        notes.append(
            f"The longest gap is {gaps.max():.4g}. If such gaps are closing hours, set max_gap."
        )
    return gaps
