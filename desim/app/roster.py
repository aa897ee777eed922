"""Who works when in a network's day: as tables to read, and as rows for a spreadsheet."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.app import goals, teams
from desim.app.plans import Plan
from desim.app.study import Study
from desim.clock import WEEKDAYS
from desim.display.tables import Table
from optimizers import Result


def roster_records(study: Study, result: Result) -> list[dict[str, Any]]:
    """A row for each shift that is worked, or each open interval; without a day, for each station.

    A pool counts as a station here.
    """
    network, settings = study.network, goals.answer_settings(result)
    staff, rows = network.staffing(**settings), []
    for index, station in teams.staffed(network):
        if not network.intervals:
            rows.append({"station": station.name, "staff": _whole(staff[index, 0])})
        elif station.shifts:
            rows += [
                {"station": station.name, **row} for row in _shifts(network, settings, station.name)
            ]
        else:
            every = network.day.every
            for j in _open_intervals(network, result, staff, index):
                times = {
                    "from": network.intervals[j],
                    "to": teams.time_in_words(network, (j + 1) * every),
                }
                rows.append({"station": station.name, **times, "staff": _whole(staff[index, j])})
    return rows


def roster_tables(study: Study, result: Result, others: Sequence[Plan]) -> list[Table]:
    network, settings = study.network, goals.answer_settings(result)
    if not network.intervals:
        return []
    staff = network.staffing(**settings)
    tables = [network.roster(**settings).table()] if "roster" in network.defaults else []
    for index, station in teams.staffed(network):
        corner = f"{station.name}, " * (len(teams.teams(network)) > 1)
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


def _shifts(network: Any, settings: dict[str, Any], team: str) -> list[dict[str, Any]]:
    """Those that someone works. A tour has the times of its first day, and its `days`."""
    roster, rows = network.roster(**settings), []
    for line in (line for line in roster.lines if line.team == team):
        shift, first = line.shift, line.duties[0]
        times = roster.fields(first)
        breaks = times.pop("breaks")
        if len(shift.starts) == 1:
            start = network.day.time_of("start", shift.starts[0])
            times = {
                "from": teams.time_in_words(network, start),
                "to": teams.time_in_words(network, start + shift.length),
            }
        rows.append({"shift": shift.name, **times, "staff": len(line.people)})
        rows[-1] |= {"days": " ".join(each.day for each in line.duties)} if line.duties[1:] else {}
        rows[-1] |= {"breaks": breaks} if breaks else {}
    return rows


def _open_intervals(network: Any, result: Result, staff: np.ndarray, index: int) -> list[int]:
    arrivals = teams.arrivals_at(network, index, result.outputs) if result.outputs else 0
    return list(np.flatnonzero((staff[index] > 0) | (arrivals > 0)))


def opens_on_weekday(network: Any) -> bool:
    return network.day.clock.moment(0)[0] is not None


def _whole(count: float) -> float:
    return int(count) if float(count).is_integer() else round(float(count), 2)
