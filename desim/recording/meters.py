"""The kinds of measurement: a level that holds over time, a tally of observations, and sums.

A meter keeps the totals since they were last taken, so its memory does not grow with the run. It
gives them as `cells`, each of which has a column in the Recorder's table.
"""

from collections import defaultdict
from collections.abc import Mapping
from typing import TypeAlias

from desim.shifts.timetable import Timetable

# A level that leaves 0, 1, ..., MAX_STATE is no longer tracked state by state.
MAX_STATE = 1000
TOTAL, COUNT = "total", "count"

Cells: TypeAlias = Mapping[str | int, float]


class Level:
    """A time-weighted value. Nothing before `counts_from` counts."""

    __slots__ = ("area", "changed", "path", "time_in", "value")

    def __init__(self, counts_from: float, *, trace: bool) -> None:
        self.value, self.changed = 0.0, counts_from
        self.area = 0.0
        self.time_in: dict[float, float] | None = {}
        self.path: list[tuple[float, float]] | None = [] if trace else None

    def set(self, now: float, value: float) -> None:
        spell = now - self.changed
        if spell > 0:
            self.area += spell * self.value
            self.changed = now
            time_in = self.time_in
            if time_in is not None:
                try:
                    time_in[self.value] += spell
                except KeyError:
                    time_in[self.value] = spell
                    if not (0 <= self.value <= MAX_STATE and self.value % 1 == 0):
                        self.time_in = None
        self.value = value
        if self.path is not None:
            self.path.append((now, value))

    def settle(self, now: float) -> None:
        """Count the current value up to `now`."""
        path, self.path = self.path, None
        self.set(now, self.value)
        self.path = path

    def cells(self) -> Cells:
        cells: dict[str | int, float] = {TOTAL: self.area}
        for state, time in (self.time_in or {}).items():
            cells[int(state)] = time
        return cells

    def clear(self) -> None:
        self.area = 0.0
        if self.time_in is not None:
            self.time_in = {}


class Tally:
    """Observations that each count once, unless made before `counts_from`."""

    __slots__ = ("count", "counts_from", "path", "total")

    def __init__(self, counts_from: float, *, trace: bool) -> None:
        self.counts_from = counts_from
        self.total, self.count = 0.0, 0
        self.path: list[tuple[float, float]] | None = [] if trace else None

    def add(self, now: float, value: float) -> None:
        if now >= self.counts_from:
            self.total += value
            self.count += 1
        if self.path is not None:
            self.path.append((now, value))

    def cells(self) -> Cells:
        return {TOTAL: self.total, COUNT: self.count}

    def clear(self) -> None:
        self.total, self.count = 0.0, 0


class Sums:
    """A sum for each bin of a histogram, or for each interval of a day."""

    __slots__ = ("counts_from", "totals")

    def __init__(self, counts_from: float) -> None:
        self.counts_from = counts_from
        self.totals: defaultdict[str | int, float] = defaultdict(float)

    def add(self, now: float, index: int | None, value: float = 1.0) -> None:
        if now >= self.counts_from and index is not None:
            self.totals[index] += value

    def cells(self) -> Cells:
        return self.totals

    def clear(self) -> None:
        self.totals.clear()


class SplitLevel(Level):
    """A level whose area is also summed by time of day, for each of its `splits`."""

    __slots__ = ("splits",)

    def __init__(self, counts_from: float, *, trace: bool) -> None:
        super().__init__(counts_from, trace=trace)
        self.splits: list[tuple[Timetable, Sums]] = []

    def set(self, now: float, value: float) -> None:
        if self.value and now > self.changed:
            for timetable, areas in self.splits:
                for index, span in timetable.spans(self.changed, now):
                    areas.totals[index] += span * self.value
        super().set(now, value)
