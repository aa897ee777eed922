"""Read a log with a row for each customer, or a table of counts, given each column's role."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from desim.data import inference, times
from desim.data.bad_rows import without_bad_rows
from desim.data.binning import BinnedArrivals, OpeningHours
from desim.data.columns import Column, Omission, SheetLayout, format_rows, mostly
from desim.data.counts import read_counts
from desim.data.durations import Durations, infer_unit, read_total
from desim.data.filters import filter_rows, matching_rows
from desim.data.identifiers import read_ids
from desim.data.measures import MEASURES, read_measure
from desim.data.observations import Observations, cumulative_times, reject_unused_dates
from desim.data.options import OPTION, UNITS, ReadOptions
from desim.data.timestamps import Timestamps, read_timestamps, rows_with_times, time_between
from desim.diagnostics import Diagnostic
from desim.errors import InputError, unknown_name

DURATION_ROLES = ("wait", "service", "wrap_up")
_MAX_IMPOSSIBLE = 0.1  # as a share of the rows
_MAX_UNTIMED = 0.1  # of those who abandoned, before their patience is called rough
_CLOCK_SKEW = 5  # seconds by which a start may come before its arrival


@dataclass(frozen=True, kw_only=True)
class ColumnRoles:
    """The column for each role. Arrivals come from one of the first three.

    wait, service, wrap_up: may be sums, such as "talk+hold".
    abandoned: a condition that picks those who abandoned, such as "outcome=HANG". Beside counts it
        is a column, as are `staff`, `service_level` and `asa`.
    queued: when a customer joined the queue. One who abandoned without doing so is no arrival.
    """

    arrival: str | int | None = None
    gap: str | int | None = None
    count: str | int | None = None
    start: str | int | None = None
    end: str | int | None = None
    wait: str | int | None = None
    service: str | int | None = None
    wrap_up: str | int | None = None
    abandoned: str | None = None
    queued: str | int | None = None
    agent: str | int | None = None
    caller: str | int | None = None
    staff: str | int | None = None
    service_level: str | int | None = None
    asa: str | int | None = None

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
    def bins(self) -> BinnedArrivals:
        assert self.arrivals.profile is not None
        return self.arrivals.profile.bins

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
    def wrap_up(self) -> Observations | None:
        times = self.customers.wrap_ups if self.customers else None
        if self.customers is None or times is None or not np.nansum(times):
            return None
        rows = self.customers.rows[known := np.isfinite(times)]
        return Observations(times[known], "wrap-up times", unit=self.arrivals.unit, rows=rows)

    @property
    def patience(self) -> Observations | None:
        """The waits of those who abandoned. The waits of the served are right-censored."""
        if self.customers is None or not (abandoned := self.customers.abandoned).any():
            return None
        waits, known = self.customers.waits, np.isfinite(self.customers.waits)
        served, found, untimed = waits[known & ~abandoned], [], abandoned & ~known
        if untimed.any():
            if not len(guesses := _imputed_waits(waits[known & abandoned], served, untimed.sum())):
                return None
            waits, known = waits.copy(), known | abandoned
            waits[untimed] = guesses
        if untimed.sum() > _MAX_UNTIMED * abandoned.sum():
            who = f"{untimed.sum():,} of " * bool(untimed.sum() < abandoned.sum())
            text = (
                f"The log does not show how long {who}those who abandoned had waited. They are "
                "taken to have waited as long as the others, so their patience is a rough figure."
            )
            found = [Diagnostic("imputed_patience", text)]
        ended = known & abandoned
        unit, rows = self.arrivals.unit, self.customers.rows[ended]
        return Observations(waits[ended], "patience", [], found, unit, rows, censored=served)


def _imputed_waits(timed: Array, served: Array, count: int) -> Array:
    """For those who abandoned at an unknown time. Leaving them out would overstate patience."""
    if len(timed) >= count:
        return np.quantile(timed, (np.arange(count) + 0.5) / count)
    # The few that were timed are seldom typical, so the waits of the served stand in.
    if served.any():
        return np.full(count, served[served > 0].mean() if len(timed) else served.mean())
    return np.full(count, timed.mean()) if len(timed) else np.zeros(0)


def read_log(
    layout: SheetLayout,
    roles: ColumnRoles,
    options: ReadOptions,
    units: Mapping[str, str],
    hours: OpeningHours,
    *,
    skip_bad_rows: bool = False,
) -> Log:
    """`units` has the unit of plain numbers, for any of the roles."""
    for role in units.keys() - roles.given().keys():
        raise unknown_name("column in unit,", role, roles.given())
    if sum(each is not None for each in (roles.arrival, roles.gap, roles.count)) != 1:
        raise InputError(f"Give exactly one of {OPTION.arrival}, {OPTION.gap} and {OPTION.count}.")
    reject_unused_dates(layout, options)

    def read(layout: SheetLayout) -> Log:
        kept, notes = filter_rows(layout, options)
        log = _LogReader(kept, roles, options, units, hours, list(notes)).read()
        # Only now is it known whether a working day runs past midnight.
        if options.working_days and (found := log.bins.hours).day_starts != hours.day_starts:
            return _LogReader(kept, roles, options, units, found, notes).read()
        return log

    log, notes = without_bad_rows(layout, read, skip=skip_bad_rows)
    notes += log.notes
    omissions = (note for note in (*notes, *log.bins.notes) if isinstance(note, Omission))
    return replace(log, notes=notes, dropped=list(map(str, dict.fromkeys(omissions))))


@dataclass
class _LogReader:
    layout: SheetLayout
    roles: ColumnRoles
    options: ReadOptions
    units: Mapping[str, str]
    hours: OpeningHours
    notes: list[str]
    diagnostics: list[Diagnostic] = field(default_factory=list)

    def read(self) -> Log:
        log = self._read_customers() if self.roles.count is None else self._read_count_table()
        return replace(log, arrivals=replace(log.arrivals, hours=self.hours))

    def _read_count_table(self) -> Log:
        for role in self.roles.given().keys() - {"count", *MEASURES}:
            raise InputError(f"{OPTION[role]} cannot apply to a table of counts. Leave it out.")
        column = self._column("count")
        named = inference.count_kind(self.layout, column.position, as_arrivals=True)
        kind = "rates" if "count" in self.units or named == "rates" else "counts"
        options = replace(self._options_for("count"), kind=kind)
        bins = read_counts(column, kind, options, self.hours, self._measures)
        values = bins.counts[bins.exposure > 0]
        arrivals = Observations(values, column.name, unit=self.options.target, count_table=bins)
        return Log(arrivals, notes=self.notes)

    def _measures(self, offered: Durations, notes: list[str]) -> dict[str, Array]:
        return {
            MEASURES[role]: read_measure(
                self.layout, role, name, offered, self._options_for(role), notes
            )
            for role, name in self.roles.given().items()
            if role in MEASURES
        }

    def _read_customers(self) -> Log:
        self.options.reject(self.layout.sheet.name, "each row is one customer", "interval")
        for role in self.roles.given().keys() & {"staff", "service_level", "asa"}:
            raise InputError(
                f"{OPTION[role]} cannot name a column, as each row is one customer. It is for a "
                "table of counts."
            )
        name, stamps = self._arrivals()
        self._reject_unused_clock()
        abandoned = np.zeros(len(stamps.rows), bool)
        if (condition := self.roles.abandoned) is not None:
            abandoned = np.isin(stamps.rows, matching_rows(self.layout, condition, self.options))
        if self.roles.queued is not None:
            came = ~abandoned | np.isin(stamps.rows, rows_with_times(self._column("queued")))
            self._drop("Left out, as they abandoned before joining the queue", stamps.rows[~came])
            stamps, abandoned = stamps.select(came), abandoned[came]
        gaps = np.diff(np.sort(stamps.seconds)) / UNITS[self.options.target]
        arrivals = Observations(gaps, name, unit=self.options.target, timestamps=stamps)
        customers = self._customers(stamps, abandoned)
        return Log(arrivals, customers, self.notes, self.diagnostics)

    def _drop(self, what: str, rows: IntArray) -> None:
        if len(rows):
            self.notes.append(Omission(f"{what}: {len(rows):,} ({format_rows(rows)})."))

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
        stamps = read_timestamps(column, options, self.notes, self.hours.day_starts)
        if not stamps.on_clock:
            unit, diagnostics = infer_unit(column, np.diff(stamps.times), options)
            self.diagnostics += diagnostics
            return column.name, replace(stamps, unit=unit)
        if not column.is_numeric:
            column.reject(options, "holds clock times", "unit")
        return column.name, stamps

    def _customers(self, arrivals: Timestamps, abandoned: BoolArray) -> CustomerRecords:
        roles, rows = self.roles, arrivals.rows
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
        if unknown.sum() < (~abandoned).sum():
            self._drop("Counted as arrivals, but with no service time", rows[unknown])
        self._drop_impossible(rows, waits, services)
        return CustomerRecords(
            rows,
            waits.round(9),
            services.round(9),
            abandoned,
            self._wrap_ups(rows, abandoned),
            self._ids("agent", rows, rows[abandoned]),
            self._ids("caller", rows),
        )

    def _wrap_ups(self, rows: IntArray, abandoned: BoolArray) -> Array | None:
        if self.roles.wrap_up is None:
            return None
        titles = self.layout.titles_in(self.roles.wrap_up)
        for title in set(titles).intersection(inference.timestamp_columns(self.layout)):
            raise InputError(
                f'{self.layout.sheet.name}: "{title}" holds times of day, and not the lengths of '
                f"wrap-ups. To count them as service, set {OPTION.end} to it."
            )
        found = np.where(abandoned, np.nan, self._durations_by_row(rows, "wrap_up"))
        self._drop("Used without their wrap-up, which is negative", rows[found < 0])
        return np.where(found < 0, np.nan, found).round(9)

    def _ids(self, role: str, rows: IntArray, unserved: IntArray | None = None) -> IntArray | None:
        if (name := getattr(self.roles, role)) is None:
            return None
        return read_ids(self.layout, self.layout.position_of(name), rows, unserved)

    def _drop_impossible(self, rows: IntArray, waits: Array, services: Array) -> None:
        impossible = (waits < 0) | (services < -1e-9)
        if impossible.sum() > max(_MAX_IMPOSSIBLE * len(rows), 1):
            raise InputError(
                f"{self.layout.sheet.name}: in {impossible.sum():,} of {len(rows):,} rows the "
                f"times run backwards ({format_rows(rows[impossible])}). Set {OPTION.arrival}, "
                f"{OPTION.start} and {OPTION.end} to the right columns."
            )
        waits[impossible] = services[impossible] = np.nan
        self._drop("Counted only as arrivals, since their times run backwards", rows[impossible])

    def _time_after(self, arrivals: Timestamps, role: str) -> Array:
        if getattr(self.roles, role) is None:
            return np.full(len(arrivals.rows), np.nan)
        column = self._column(role)
        if role in self.units and self.units[role] != arrivals.unit:
            raise column.error(f'"{column.name}" must be in the same unit as the arrivals.')
        rows, spans = time_between(arrivals, column, self._options_for("arrival"), self.notes)
        found = Durations(rows, spans, arrivals.unit).converted(self.options.target)
        return found.at(arrivals.rows)

    def _durations_by_row(self, rows: IntArray, role: str) -> Array:
        if role not in self.roles.given():
            return np.full(len(rows), np.nan)
        return self._durations(role).at(rows)

    def _durations(self, role: str) -> Durations:
        total, options = getattr(self.roles, role), self._options_for(role)
        if options.unit and all(self._holds_clock(role)):
            options.reject(self.layout.sheet.name, f'"{total}" holds clock times', "unit")
        found = read_total(self.layout, total, options)
        self.diagnostics += found.diagnostics
        return found

    def _holds_clock(self, role: str) -> list[bool]:
        positions = self.layout.positions_in(getattr(self.roles, role))
        return [mostly(times.is_clock, self.layout.sample(position)) for position in positions]

    def _column(self, role: str) -> Column:
        return self.layout.named(getattr(self.roles, role))

    def _options_for(self, role: str) -> ReadOptions:
        unit, target = self.units.get(role), self.options.target
        return replace(self.options, unit=unit, time_unit=target, kind="durations")

    def _reject_unused_clock(self) -> None:
        lengths = self.roles.given().keys() & {"gap", *DURATION_ROLES}
        if self.options.clock == "hhmm":
            applies = self.roles.arrival and not any(self._holds_clock("arrival"))
        else:
            applies = any(any(self._holds_clock(role)) for role in lengths)
        if not applies:
            self.options.reject(self.layout.sheet.name, "no column is written that way", "clock")


def _coalesce(first: Array, second: Array) -> Array:
    return np.where(np.isnan(first), second, first)
