"""Read a table of arrival counts or rates by interval, such as calls by half-hour."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from desim.arrays import Array
from desim.clock import DAY, HOUR
from desim.data import binning, headers, inference, times
from desim.data.binning import BinnedArrivals, OpeningHours
from desim.data.columns import Column, Omission, format_rows
from desim.data.durations import Durations
from desim.data.measures import bin_measures
from desim.data.options import OPTION, UNITS, ReadOptions
from desim.data.timestamps import Timestamps, read_timestamps

_CLOCK_CHANGES = 0.002  # the share of rows that may repeat an interval, as clocks go back


def read_counts(
    column: Column,
    kind: str,
    options: ReadOptions,
    hours: OpeningHours,
    read_measures: Callable[[Durations, list[str]], dict[str, Array]] | None = None,
) -> BinnedArrivals:
    """`kind` is "counts" or "rates". `read_measures` is given the counts and the notes."""
    notes = list(column.notes)
    values = column.numbers(options.decimal)
    if (negative := values < 0).any():
        cause = f"a count cannot be negative, but is {values[negative][0]:g}."
        raise column.bad_cells(column.rows[negative], cause)
    starts, step = _intervals(column, options, hours, notes)
    values = values[column.rows.searchsorted(starts.rows)]
    if not values.any():
        raise column.error(f'"{column.name}" counts no arrivals at all.')
    if kind == "rates":
        per = options.unit or headers.unit_in(column.name)
        if per is None:
            raise column.error(
                f'"{column.name}" holds rates. Set {OPTION.unit} to what they are per, such as '
                '"hours".'
            )
        values = values * step / UNITS[per]
    notes.append(f'"{column.name}" was read as {kind} of arrivals, every {step / 60:g} minutes.')
    averaged = kind == "rates" or bool((values % 1).any())
    measures = read_measures(Durations(starts.rows, values, None), notes) if read_measures else {}
    bins = _bin_counts(column, starts, values, measures, step, hours, notes)
    return replace(bins, averaged=averaged, notes=notes, columns=starts.columns)


def _intervals(
    column: Column, options: ReadOptions, hours: OpeningHours, notes: list[str]
) -> tuple[Timestamps, float]:
    """When each row's interval starts, and how long they all are."""
    layout, given = column.layout, options.interval
    found = inference.interval_columns(layout) if given is None else [layout.position_of(given)]
    found = [position for position in found if position != column.position]
    if not found:
        if hours.every is None:
            other = f', or {OPTION.kind} to "durations"' * (not options.kind)
            raise column.error(
                f'"{column.name}" seems to be counts, but no column gives their intervals. Set '
                f"{OPTION.interval} to that column, or {OPTION.every} to their length{other}."
            )
        options.reject(column.sheet.name, "no column gives the intervals", "date", "weekdays")
        starts = (hours.opens or 0) + hours.every * (column.rows - column.rows[0])
        return Timestamps(column.rows, starts, 0 * starts, on_clock=False), hours.every
    labels, lengths = _as_clock_times(layout.column(found[0]))
    if len(unlabelled := np.setdiff1d(column.rows, labels.rows)):
        raise labels.empty_error(unlabelled)
    stamps = read_timestamps(labels, options, notes, hours.day_starts)
    stamps = stamps.select(np.isin(stamps.rows, column.rows))
    steps = np.diff(np.unique(stamps.seconds.round()))
    if stamps.unit is None or not (len(steps) or lengths):
        raise labels.error(
            f'"{labels.name}" does not show how long the intervals are. Set {OPTION.unit}.'
        )
    step = float(steps.min()) if len(steps) else min(lengths)
    is_uneven = (steps % step).any() or any(abs(each - step) > 60 for each in lengths)
    if DAY % step or step > DAY / 2 or is_uneven:
        raise labels.error(
            f'the intervals in "{labels.name}" must be of one length, which divides a day evenly.'
        )
    meaning = "holds the intervals" if lengths else "was taken to hold the start of each interval"
    notes.append(f'"{labels.name}" {meaning}.')
    return stamps, step


def _as_clock_times(labels: Column) -> tuple[Column, set[float]]:
    """Hours and ranges as the times at which they start, and the lengths of the ranges."""
    cells, lengths = [], set()
    in_hours = inference.holds_hours(labels.layout, labels.position)
    for cell in labels.cells:
        if ends := times.range_ends(str(cell).strip()):
            start, end = (times.clock_seconds(each) or 0 for each in ends)
            lengths.add((end - start) % (DAY / 2) or DAY / 2)
            cell = ends[0]
        elif in_hours:
            cell = f"{str(cell).strip().removesuffix('.0')}:00"
        cells.append(cell)
    return replace(labels, cells=cells), lengths


def _bin_counts(
    column: Column,
    starts: Timestamps,
    values: Array,
    measures: dict[str, Array],
    step: float,
    hours: OpeningHours,
    notes: list[str],
) -> BinnedArrivals:
    seconds = starts.seconds.round()
    distinct, first = np.unique(seconds, return_index=True)
    repeated = np.setdiff1d(np.arange(len(seconds)), first)
    if len(repeated) > _CLOCK_CHANGES * len(seconds):
        raise column.sheet.error(
            starts.rows[repeated[0]],
            f"this interval has been counted before. Set {OPTION.where} to keep one series, as in "
            '"site=A".',
        )
    if len(repeated):
        rows = format_rows(starts.rows[repeated])
        notes.append(Omission(f"Left out {len(repeated)} repeated intervals ({rows})."))
    seconds, values = distinct, values[first]

    clock = np.unique(seconds % DAY)
    usual = binning.default_interval(seconds, values.sum(), len(clock) * step)
    merge = usual % step == 0 and step < HOUR / 4
    every = binning.checked_every(hours.every) or (usual if merge else step)
    grid = (clock[0] % step if every == step else 0) if hours.opens is None else hours.opens % every
    if abs(every / step - round(every / step)) > 1e-6 or ((clock - grid) % step).any():
        raise column.error(f"opens and every must line up with intervals of {step / 60:g} minutes.")
    listed, totals = binning.fold(clock, every, grid), binning.fold(seconds, every, grid, values)
    # A table lists the hours that it covers, so no evidence is needed that the others are closed.
    totals *= 1 if listed.all() else 1e6
    opens, size = binning.opening_period(totals, seconds[values > 0], every, grid, hours)

    day, time = np.divmod(seconds - opens, DAY)
    inside = time < size * every
    days = np.unique(day[inside & (values > 0)]).astype(np.int64)
    inside &= np.isin(day, days)
    if not 0 < len(days) * size <= binning.MAX_BINS:
        raise column.error(f"{len(days):,} days have arrivals within the opening hours.")
    if strays := values[~inside].sum():
        notes.append(binning.strays_note(strays, values.sum()))
    cells = days.searchsorted(day[inside]), (time[inside] // every).astype(int)
    counts, exposure = np.zeros((2, len(days), size))
    np.add.at(counts, cells, values[inside])
    np.add.at(exposure, cells, step / every)
    closed = exposure.sum(axis=0) == 0
    if (exposure[:, ~closed] < 1 - 1e-9).any() and math.isclose(values.min(), 1):
        notes.append("No count is 0, so intervals that have no row were taken to have no arrivals.")
        exposure[:, ~closed] = 1
    bins = BinnedArrivals(counts, exposure.round(9), days, starts.origin, opens, every, closed)
    measures = {key: each[first][inside] for key, each in measures.items()}
    return replace(bins, measures=bin_measures(measures, values[inside], cells, counts.shape))
