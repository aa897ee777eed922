"""Read a log with a row for each customer, or a table of counts, given each column's role."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from desim.data import inference, times
from desim.data.binning import OpeningHours
from desim.data.columns import Column, SheetLayout, format_rows
from desim.data.counts import read_counts
from desim.data.durations import Durations, infer_unit, read_durations
from desim.data.filters import filter_rows, matching_rows
from desim.data.observations import Observations, cumulative_times, reject_unused_dates
from desim.data.options import OPTION, UNITS, ReadOptions
from desim.data.timestamps import Timestamps, read_timestamps, time_between
from desim.diagnostics import Diagnostic
from desim.errors import InputError, unknown_name

_MAX_IMPOSSIBLE = 0.1  # as a share of the rows
_CLOCK_SKEW = 5  # seconds by which a start may come before its arrival


@dataclass(frozen=True, kw_only=True)
class ColumnRoles:
    """The column for each role. Arrivals come from one of the first three.

    abandoned: a condition that picks those who abandoned, such as "outcome=HANG".
    """

    arrival: str | int | None = None
    gap: str | int | None = None
    count: str | int | None = None
    start: str | int | None = None
    end: str | int | None = None
    wait: str | int | None = None
    service: str | int | None = None
    abandoned: str | None = None

    def given(self) -> dict[str, str | int]:
        return {f.name: v for f in fields(self) if (v := getattr(self, f.name)) is not None}


@dataclass(frozen=True)
class CustomerRecords:
    """An entry for each arrival, in the study's unit. NaN is a time that the log does not show.

    wrap_ups: the work after each service, if the log has a column for it.
    agents, callers: a number for each distinct id, or -1 for none; None without such a column.
    """

    rows: IntArray
    waits: Array
    services: Array
    abandoned: BoolArray
    wrap_ups: Array | None = None
    agents: IntArray | None = None
    callers: IntArray | None = None


@dataclass(frozen=True)
class Log:
    """A table of counts has no `customers`.

    dropped: a sentence for each kind of row that was left out, or only partly used.
    """

    arrivals: Observations
    customers: CustomerRecords | None = None
    notes: list[str] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    dropped: list[str] = field(default_factory=list)

    @property
    def time_columns(self) -> tuple[str, ...]:
        """The headers of the columns that place the arrivals in time, dates included."""
        source = self.arrivals.count_table or self.arrivals.timestamps
        return source.columns if source else ()

    @property
    def service(self) -> Observations | None:
        if self.customers is None or not (known := np.isfinite(self.customers.services)).any():
            return None
        values, rows = self.customers.services[known], self.customers.rows[known]
        return Observations(values, "service times", unit=self.arrivals.unit, rows=rows)

    @property
    def patience(self) -> Observations | None:
        """The waits of those who abandoned. The waits of the served are right-censored."""
        if self.customers is None or not (abandoned := self.customers.abandoned).any():
            return None
        waits, known = self.customers.waits, np.isfinite(self.customers.waits)
        served, found = waits[known & ~abandoned], []
        if not (known & abandoned).any():
            if not served.any():
                return None
            waits, known = np.where(abandoned, served.mean(), waits), known | abandoned
            text = (
                "The log does not show how long those who abandoned had waited. They are taken to "
                "have waited as long as the others, so their patience is a rough figure."
            )
            found = [Diagnostic("imputed_patience", text)]
        ended = known & abandoned
        unit, rows = self.arrivals.unit, self.customers.rows[ended]
        return Observations(waits[ended], "patience", [], found, unit, rows, censored=served)


def read_log(
    layout: SheetLayout,
    roles: ColumnRoles,
    options: ReadOptions,
    units: Mapping[str, str],
    hours: OpeningHours,
    weekly: bool | None = None,
) -> Log:
    """`units` has the unit of plain numbers, for any of the roles."""
    for role in units.keys() - roles.given().keys():
        raise unknown_name("column in unit,", role, roles.given())
    if sum(each is not None for each in (roles.arrival, roles.gap, roles.count)) != 1:
        raise InputError(f"Give exactly one of {OPTION.arrival}, {OPTION.gap} and {OPTION.count}.")
    reject_unused_dates(layout, options)
    layout, notes = filter_rows(layout, options)
    reader = _LogReader(layout, roles, options, units, notes)
    log = reader.read_count_table(hours) if roles.count is not None else reader.read_customers()
    return replace(log, arrivals=replace(log.arrivals, hours=hours, weekly=weekly))


@dataclass
class _LogReader:
    layout: SheetLayout
    roles: ColumnRoles
    options: ReadOptions
    units: Mapping[str, str]
    notes: list[str]
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def read_count_table(self, hours: OpeningHours) -> Log:
        for role in self.roles.given().keys() - {"count"}:
            raise InputError(f"{OPTION[role]} cannot apply to a table of counts. Leave it out.")
        column = self._column("count")
        named = inference.count_kind(self.layout, column.position, as_arrivals=True)
        kind = "rates" if "count" in self.units or named == "rates" else "counts"
        bins = read_counts(column, kind, self._options_for("count"), hours)
        values = bins.counts[bins.exposure > 0]
        arrivals = Observations(values, column.name, unit=self.options.target, count_table=bins)
        return Log(arrivals, notes=self.notes)

    def read_customers(self) -> Log:
        self.options.reject(self.layout.sheet.name, "each row is one customer", "interval")
        name, stamps = self._arrivals()
        self._reject_unused_clock()
        gaps = np.diff(np.sort(stamps.seconds)) / UNITS[self.options.target]
        arrivals = Observations(gaps, name, unit=self.options.target, timestamps=stamps)
        return Log(arrivals, self._customers(stamps), self.notes, self.diagnostics)

    def _arrivals(self) -> tuple[str, Timestamps]:
        if self.roles.gap is not None:
            self.options.reject(self.layout.sheet.name, "gaps have no dates", "date", "weekdays")
            column = self._column("gap")
            gaps = self._durations("gap")
            for i in np.flatnonzero(gaps.values < 0)[:1]:
                raise column.error(f"a gap cannot be negative, but is {gaps.values[i]:g}.", i)
            self.notes += column.notes
            return column.name, cumulative_times(gaps)
        column, options = self._column("arrival"), self._options_for("arrival")
        self.notes += column.notes
        stamps = read_timestamps(column, options, self.notes)
        if not stamps.on_clock:
            unit, diagnostics = infer_unit(column, np.diff(stamps.times), options)
            self.diagnostics += diagnostics
            return column.name, replace(stamps, unit=unit)
        self._reject_unit("arrival", column)
        return column.name, stamps

    def _customers(self, arrivals: Timestamps) -> CustomerRecords:
        roles, rows = self.roles, arrivals.rows
        abandoned = np.zeros(len(rows), bool)
        if roles.abandoned is not None:
            abandoned = np.isin(rows, matching_rows(self.layout, roles.abandoned, self.options))
        begun, ended = (self._time_after(arrivals, role) for role in ("start", "end"))
        waits, services = (self._durations_by_row(rows, role) for role in ("wait", "service"))
        waits = _coalesce(waits, np.where(abandoned, ended, _coalesce(begun, ended - services)))
        services = np.where(abandoned, np.nan, _coalesce(services, ended - _coalesce(begun, waits)))
        waits[(waits < 0) & (waits * UNITS[self.options.target] >= -_CLOCK_SKEW - 1e-6)] = 0
        if roles.start is not None and roles.start == roles.arrival:
            waits[:] = np.nan
            text = (
                "The log shows when services began, and not when customers came. Any who waited "
                "or abandoned are not seen, so the true peaks may be earlier and higher."
            )
            self.diagnostics.append(Diagnostic("service_starts_as_arrivals", text))
        unknown = ~abandoned & np.isnan(services)
        if 0 < unknown.sum() < (~abandoned).sum():
            self.notes.append(
                f"Counted as arrivals, but with no service time: {unknown.sum():,} "
                f"({format_rows(rows[unknown])})."
            )
        self._drop_impossible(rows, waits, services)
        return CustomerRecords(rows, waits.round(9), services.round(9), abandoned)

    def _drop_impossible(self, rows: IntArray, waits: Array, services: Array) -> None:
        impossible = (waits < 0) | (services < -1e-9)
        if impossible.sum() > max(_MAX_IMPOSSIBLE * len(rows), 1):
            raise InputError(
                f"{self.layout.sheet.name}: in {impossible.sum():,} of {len(rows):,} rows the "
                f"times run backwards ({format_rows(rows[impossible])}). Set {OPTION.arrival}, "
                f"{OPTION.start} and {OPTION.end} to the right columns."
            )
        if impossible.any():
            waits[impossible] = services[impossible] = np.nan
            self.notes.append(
                f"Counted only as arrivals, since their times run backwards: {impossible.sum():,} "
                f"({format_rows(rows[impossible])})."
            )

    def _time_after(self, arrivals: Timestamps, role: str) -> Array:
        if getattr(self.roles, role) is None:
            return np.full(len(arrivals.rows), np.nan)
        column = self._column(role)
        if role in self.units and self.units[role] != arrivals.unit:
            raise column.error(f'"{column.name}" must be in the same unit as the arrivals.')
        rows, spans = time_between(arrivals, column, self._options_for("arrival"), self.notes)
        found = Durations(rows, spans, arrivals.unit).converted(self.options.target)
        return _aligned(arrivals.rows, found)

    def _durations_by_row(self, rows: IntArray, role: str) -> Array:
        if role not in self.roles.given():
            return np.full(len(rows), np.nan)
        return _aligned(rows, self._durations(role))

    def _durations(self, role: str) -> Durations:
        column = self._column(role)
        self._reject_unit(role, column)
        found = read_durations(column, self._options_for(role))
        self.diagnostics += found.diagnostics
        return found.converted(self.options.target)

    def _column(self, role: str) -> Column:
        return self.layout.named(getattr(self.roles, role))

    def _options_for(self, role: str) -> ReadOptions:
        return replace(self.options, unit=self.units.get(role), time_unit=self.options.target)

    def _reject_unit(self, role: str, column: Column) -> None:
        if not column.is_numeric:
            column.reject(self._options_for(role), "holds clock times", "unit")

    def _reject_unused_clock(self) -> None:
        lengths = self.roles.given().keys() & {"gap", "wait", "service"}
        if self.options.clock == "hhmm":
            applies = self.roles.arrival and not self._column("arrival").holds(times.is_clock)
        else:
            applies = any(self._column(role).holds(times.is_clock) for role in lengths)
        if not applies:
            self.options.reject(self.layout.sheet.name, "no column is written that way", "clock")


def _aligned(rows: IntArray, found: Durations) -> Array:
    values = np.full(len(rows), np.nan)
    _, here, there = np.intersect1d(rows, found.rows, True, return_indices=True)
    values[here] = found.values[there]
    return values


def _coalesce(first: Array, second: Array) -> Array:
    return np.where(np.isnan(first), second, first)
