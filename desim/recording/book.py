"""A Recorder's meters, the table of their totals, and how each output is read from that table."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from desim.arrays import Array
from desim.cycles.percentiles import Percentile
from desim.errors import InputError
from desim.recording.meters import COUNT, TOTAL, Level, SplitLevel, Sums, Tally
from desim.shifts.timetable import Timetable

Meter: TypeAlias = Level | Tally | Sums
# What is known only when the run is read, such as that a customer who still waits is late.
Addition: TypeAlias = tuple[Meter, str | int, float]


class Sheet:
    """A row for each cycle or group of cycles. Column 0 is its length."""

    def __init__(self, rows: Array, columns: Mapping[Meter, Mapping[str | int, int]]) -> None:
        self._rows, self._columns = rows, columns
        self.lengths = rows[:, 0].copy()

    def column(self, meter: Meter, cell: str = TOTAL) -> Array:
        return self._rows[:, self._columns[meter][cell]].copy()  # a view would hold the whole table

    def table(self, meter: Meter, size: int | None = None) -> Array:
        """A meter's numbered cells side by side; without a `size`, as far as they were used."""
        columns = {k: column for k, column in self._columns[meter].items() if isinstance(k, int)}
        table = np.zeros((len(self._rows), size or max(columns, default=0) + 1))
        table[:, list(columns)] = self._rows[:, list(columns.values())]
        return table


class Ratio(NamedTuple):
    """An output's total in each row, and what it is divided by, if not the row's length."""

    totals: Array
    divisors: Array | None = None


@dataclass(frozen=True)
class Figure:
    """An output.

    pooled: over replications, its counts are added, and not its values averaged.
    is_count: it is the sum of its totals, with no divisor.
    every: for a profile, the length of an interval.
    """

    read: Callable[[Sheet], Ratio]
    pooled: bool = False
    is_count: bool = False
    percentile: Percentile | None = None
    every: float | None = None


class Book:
    """levels, tallies: the meters that are outputs themselves, by name.

    catch_ups: to call before the meters are read. additions: to call when the run is.
    """

    def __init__(self, counts_from: float, is_traced: Callable[[str], bool]) -> None:
        self.counts_from = self.row_from = counts_from
        self.figures: dict[str, Figure] = {}
        self.levels: dict[str, Level] = {}
        self.tallies: dict[str, Tally] = {}
        self.catch_ups: list[Callable[[], None]] = []
        self.additions: list[Callable[[], Iterator[Addition]]] = []
        self._is_traced = is_traced
        self._columns: dict[Meter, dict[str | int, int]] = {}
        self._width = 1

    def add_figure(self, name: str, figure: Figure) -> None:
        if name in self.figures:
            raise InputError(f'"{name}" is already recorded as something else. Use another name.')
        self.figures[name] = figure

    def level(self, name: str | None = None, *, splits: bool = False) -> Level:
        """A new level, which is an output if it has a name."""
        kind = SplitLevel if splits else Level
        level = kind(self.row_from, trace=name is not None and self._is_traced(name))
        if name is None:
            level.time_in = None
        else:
            self.add_figure(name, Figure(lambda sheet: Ratio(sheet.column(level))))
            self.levels[name] = level
        self._columns[level] = {}
        return level

    def tally(self, name: str, *, pooled: bool = False) -> Tally:
        tally = Tally(self.counts_from, trace=self._is_traced(name))

        def read(sheet: Sheet) -> Ratio:
            return Ratio(sheet.column(tally), sheet.column(tally, COUNT))

        self.add_figure(name, Figure(read, pooled))
        self.tallies[name], self._columns[tally] = tally, {}
        return tally

    def sums(self) -> Sums:
        sums = Sums(self.counts_from)
        self._columns[sums] = {}
        return sums

    def split(self, level: Level, timetable: Timetable) -> Sums:
        """The area under a level in each interval."""
        assert isinstance(level, SplitLevel)
        level.splits.append((timetable, areas := self.sums()))
        return areas

    def open_row(self, now: float, *, is_last: bool = False) -> Array:
        """The totals since the last row was taken."""
        for catch_up in self.catch_ups:
            catch_up()
        for meter in self._columns:  # all of them first, since a level adds to its splits
            if isinstance(meter, Level):
                meter.settle(now)
        values = {0: max(now - self.row_from, 0)}
        for meter, columns in self._columns.items():
            for cell, value in meter.cells().items():
                values[columns.get(cell) or self._column(meter, cell)] = value
        for additions in self.additions if is_last else ():
            for meter, cell, value in additions():
                column = self._column(meter, cell)
                values[column] = values.get(column, 0) + value
        row = np.zeros(self._width)
        row[list(values)] = list(values.values())
        return row

    def take_row(self, now: float) -> Array:
        row = self.open_row(now)
        for meter in self._columns:
            meter.clear()
        self.row_from = now
        return row

    def sheet(self, blocks: Sequence[Array], most_rows: int | None) -> Sheet:
        """Rows from before a column's first use are filled with zeros."""
        tables = [np.atleast_2d(block) for block in blocks]
        rows = np.vstack([np.pad(t, ((0, 0), (0, self._width - t.shape[1]))) for t in tables])
        if most_rows and len(rows) > most_rows:
            rows = np.add.reduceat(rows, np.arange(most_rows) * len(rows) // most_rows)
        return Sheet(rows, self._columns)

    def _column(self, meter: Meter, cell: str | int) -> int:
        columns = self._columns[meter]
        if cell not in columns:
            columns[cell], self._width = self._width, self._width + 1
        return columns[cell]
