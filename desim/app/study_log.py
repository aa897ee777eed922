"""Read the log that a study's [log] table describes."""

import re
from dataclasses import fields, replace
from pathlib import Path

from desim import checks
from desim.app.schema import LogTable
from desim.clock import SECONDS_IN, seconds_after_midnight
from desim.data.binning import OpeningHours
from desim.data.columns import SheetLayout, find_layout
from desim.data.log import ColumnRoles, Log, read_log
from desim.data.options import OPTION, ReadOptions, check_column
from desim.data.sheets import read_sheets
from desim.errors import InputError

_READING = ("sheet", "decimal", "dates", "clock", "date", "interval", "where", "weekdays")
_drafted: dict[str, Log] = {}  # the last log that a draft read


def roles_of(table: LogTable) -> ColumnRoles:
    given = {field.name: getattr(table, field.name) for field in fields(ColumnRoles)}
    for role, column in given.items():
        check_column(role, column)
    return ColumnRoles(**given)


def reading_of(table: LogTable, time_unit: str) -> ReadOptions:
    given = {option: getattr(table, option) for option in _READING}
    return ReadOptions(time_unit=time_unit, working_days=bool(table.working_days), **given)


def open_log(path: Path, table: LogTable) -> SheetLayout:
    named = [name for name in roles_of(table).given().values() if isinstance(name, str)]
    expected = next((name for name in named if not name.isascii()), "")
    sheets = read_sheets(path, table.sheet, table.decimal, expected)
    layouts = []
    for sheet in sheets:
        try:
            layouts.append(find_layout(sheet))
        except InputError:  # a sheet of notes
            if sheet is sheets[-1] and not layouts:
                raise
    if len(layouts) > 1:
        names = " or ".join(f'"{each.sheet.title}"' for each in layouts)
        raise InputError(f"{path} has several sheets of data. Set {OPTION.sheet} to {names}.")
    return layouts[0]


def log_of(path: Path, table: LogTable, time_unit: str, layout: SheetLayout | None = None) -> Log:
    """A draft passes the `layout` that it has opened. Its study then reuses the log."""
    opens, closes = (
        None if (text := getattr(table, key)) is None else seconds_after_midnight(key, text)
        for key in ("opens", "closes")
    )
    every = table.every and checks.positive("every", table.every) * SECONDS_IN[time_unit]
    hours, key = OpeningHours(every, opens, closes), _key(path, table, time_unit)
    log = _drafted.get(key)
    if log is None or layout is not None or hours != log.bins.hours:
        log = read_log(
            layout or open_log(path, table),
            roles_of(table),
            reading_of(table, time_unit),
            table.unit,
            hours,
            skip_bad_rows=bool(table.skip_bad_rows),
        )
    if layout is not None:
        _drafted.clear()
        _drafted[key] = log
    if table.weekly and log.bins.weekdays is None:
        raise InputError("weekly cannot apply, as the log has no dates. Leave it out.")
    return replace(log, arrivals=replace(log.arrivals, weekly=table.weekly))


def _key(path: Path, table: LogTable, time_unit: str) -> str:
    """The file's state, and all that decides how its rows are read except the hours."""
    try:
        status = path.stat()
    except (OSError, ValueError):  # which reading it will explain
        return ""
    state = path.resolve(), status.st_mtime_ns, status.st_size
    reading = reading_of(table, time_unit), sorted(table.unit.items()), table.skip_bad_rows
    return repr((state, roles_of(table), reading))


def log_notes(log: Log, file: str) -> list[str]:
    notes = [*dict.fromkeys(log.notes), *log.bins.notes]
    return [f"{file}: {' '.join(notes)}"] if notes else []


def work_in(table: LogTable) -> str:
    """What staff spend their time on, to judge by the log's headers."""
    names = " ".join(map(str, roles_of(table).given().values()))
    return "calls" if re.search("call|answer|agent|talk|offered|hang", names, re.I) else "customers"
