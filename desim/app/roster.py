"""Who works when in a network's day: as tables to read, and as rows for a spreadsheet."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.app import goals, plans, teams
from desim.app.plans import Plan
from desim.app.study import Study
from desim.clock import DAY, SECONDS_IN, WEEKDAYS, Clock, seconds_after_midnight
from desim.display.tables import Table
from optimizers import Result


def roster_records(study: Study, result: Result) -> list[dict[str, Any]]:
    """A row for each shift, or each interval that is open; without a day, for each station.

    A pool counts as a station here.
    """
    network, settings = study.network, goals.answer_settings(result)
    staff, rows = network.staffing(**settings), []
    for index, station in teams.staffed(network):
        if not network.intervals:
            rows.append({"station": station.name, "staff": _whole(staff[index, 0])})
        elif station.shifts:
            rows += [{"station": station.name, **row} for row in _shifts(network, settings, index)]
        else:
            every = network.day.every
            for j in _open_intervals(network, result, staff, index):
                times = {"from": network.intervals[j], "to": _time(network, (j + 1) * every)}
                rows.append({"station": station.name, **times, "staff": _whole(staff[index, j])})
    return rows


def roster_tables(study: Study, result: Result, others: Sequence[Plan]) -> list[Table]:
    network, settings = study.network, goals.answer_settings(result)
    if not network.intervals:
        return []
    staff, tables = network.staffing(**settings), []
    for index, station in teams.staffed(network):
        corner = f"{station.name}, " * (len(teams.teams(network)) > 1)
        if station.shifts:
            shifts = _shifts(network, settings, index)
            tables.append(
                Table([f"{corner}shift", "from", "to", "people"], [[*s.values()] for s in shifts])
            )
        intervals = _open_intervals(network, result, staff, index)
        first, last = network.intervals[0][:3], network.intervals[-1][:3]
        if first in WEEKDAYS and first != last:
            by_label = {network.intervals[j]: staff[index, j] for j in intervals}
            tables.append(_week(f"{corner}staff from", by_label))
            continue
        arrivals = teams.arrivals_at(network, index, result.outputs)
        levels = teams.service_levels_at(network, index, result.outputs)
        rows = [
            [
                network.intervals[j],
                _whole(staff[index, j]),
                f"{arrivals[j]:,.{int(arrivals.max() < 100)}f}",
                f"{levels[j].mean:.0%}" if arrivals[j] and levels else "",
                *(_whole(plan.staff[index, j]) for plan in others),
            ]
            for j in intervals
        ]
        columns = [f"{corner}from", "staff", "arrivals", "service level"]
        tables.append(Table(columns + [plan.name for plan in others], rows))
    return tables


def _week(corner: str, staff: dict[str, float]) -> Table:
    days = list(dict.fromkeys(label[:3] for label in staff))
    times = list(dict.fromkeys(label[4:] for label in staff))
    rows = [
        [time, *(_whole(staff.get(f"{day} {time}", 0)) or "" for day in days)] for time in times
    ]
    return Table([corner, *days], rows)


def _shifts(network: Any, settings: dict[str, Any], index: int) -> list[dict[str, Any]]:
    people = settings.get("roster", network.defaults["roster"])[plans.entries_of(network, index)[1]]
    rows = []
    for shift, count in zip(teams.teams(network)[index].shifts, people, strict=True):
        start = shift.start
        if isinstance(start, str):
            start = _clock(network).time_of("start", start)
        times = {"from": _time(network, start), "to": _time(network, start + shift.length)}
        rows.append({"shift": shift.name, **times, "staff": int(count)})
    return rows


def _open_intervals(network: Any, result: Result, staff: np.ndarray, index: int) -> list[int]:
    arrivals = teams.arrivals_at(network, index, result.outputs) if result.outputs else 0
    return list(np.flatnonzero((staff[index] > 0) | (arrivals > 0)))


def opens_on_weekday(network: Any) -> bool:
    return _clock(network).opens.strip().title().startswith(WEEKDAYS)


def _clock(network: Any) -> Clock:
    return Clock(network.time_unit, network.opens or "00:00")


def _time(network: Any, time: float) -> str:
    """A time on the clock. The end of a 24-hour day is just a time of day, with no day number."""
    if not network.time_unit:
        return f"{time:.10g}"
    clock, day = _clock(network), DAY / SECONDS_IN[network.time_unit]
    seconds = round(time * SECONDS_IN[clock.unit])
    is_day_two = DAY <= seconds < 2 * DAY - seconds_after_midnight("opens", clock.opens)
    return clock.names([time - day if is_day_two and not opens_on_weekday(network) else time])[0]


def _whole(count: float) -> float:
    return int(count) if float(count).is_integer() else round(float(count), 2)
