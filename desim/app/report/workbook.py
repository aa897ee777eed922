"""A staffing plan as a planner's workbook: a summary, the intervals, and each person's shifts."""

import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from desim.app import goals, plans, teams
from desim.app.report.pages import constraints_table, result_finding
from desim.app.report.words import NETWORK_TERMS, capitalized
from desim.app.review import Review
from desim.app.roster import roster_records
from desim.app.study import Study
from desim.app.summaries import roster_totals
from desim.app.units import within_words
from desim.app.workbooks import COUNT, DECIMAL, MONEY, PERCENT, TIME, Sheet, Styled, sheet_of
from desim.clock import DAY, SECONDS_IN, WEEKDAYS
from desim.errors import UnstableError
from desim.estimate import Estimate
from desim.replication import replicate
from optimizers import Result

_TERMS = ("service level", "ASA", "occupancy", "FTE")
_REPLICATIONS = 30


def plan_sheets(
    study: Study, result: Result, command: Sequence[str], review: Review
) -> list[Sheet]:
    network, settings = study.network, goals.answer_settings(result)
    notes, sheets = list[str](), []
    if network.intervals:
        outputs, notes = _outputs_by_interval(study, result)
        sheets.append(sheet_of("Intervals", _intervals(study, settings, outputs)))
    else:
        sheets.append(sheet_of("Staff", roster_records(study, result)))
    if "roster" in network.defaults and (roster := network.roster(**settings)).headcount:
        sheets.append(sheet_of("Shifts", _shifts(network, roster)))
        if any(len(line.duties) > 1 for line in roster.lines):
            sheets.append(sheet_of("Week", _week(network, roster)))
    notes += [*study.notes, f"To reproduce: {shlex.join(command)}"]
    return [Sheet("Summary", _summary(study, result, review, notes)), *sheets]


def _summary(study: Study, result: Result, review: Review, notes: list[str]) -> list[Any]:
    def header(*names: str) -> list[Styled]:
        return [Styled(capitalized(name), style="header") for name in names]

    sentences, caution = result_finding(study, result, review)
    first, *others = (
        s.replace("as in the roster below", "as in the next sheets") for s in sentences
    )
    rows: list[Any] = [Styled(study.title, style="title"), Styled(first, style="alert" * caution)]
    rows += [Styled(each) for each in others if each]
    warnings = dict.fromkeys([*review.diagnostics, *result.diagnostics])
    rows += [Styled(f"Warning: {each}", style="alert") for each in warnings]
    rows += [[], header("", "this plan", study.start_name), *_totals(study, result)]
    if verdicts := constraints_table(study, result).rows:
        rows += [[], header("constraint", "verdict", "value")]
        rows += [
            [Styled(each, style="alert" * row[0].startswith("…")) for each in row]
            for row in verdicts
        ]
    terms = [f"{capitalized(term)}: {NETWORK_TERMS[term]}." for term in _TERMS]
    return [*rows, [], *map(Styled, [*terms, *notes])]


def _totals(study: Study, result: Result) -> list[list[Any]]:
    """The answer beside the start."""
    network, problem = study.network, result.problem
    rows: list[list[Any]] = [
        [
            capitalized(name),
            *(Styled(v, COUNT if isinstance(v, int) else MONEY) for v in (new, old)),
        ]
        for name, old, new in roster_totals(study, result)
    ]
    staff = [network.staffing(**problem.settings, **x) for x in (result.x, problem.start)]
    if None not in (hours := [plans.staff_hours(network, each) for each in staff]):
        rows.append(["Staff-hours on duty", *(Styled(each, MONEY) for each in hours)])
    scale, unit = _wait_unit(study)
    for index, station in enumerate(network.stations):
        figures = {
            "on_time": (f"Service level, {within_words(station.wait_limit, study.time_unit)}", 1),
            "wait_served": (f"ASA{unit}", scale),
            "abandoned": ("Abandonment rate", 1),
            "utilization": ("Occupancy", 1),
        }
        for name, (label, factor) in figures.items():
            if name in result.outputs and (name != "abandoned" or station.patience):
                style = DECIMAL if name == "wait_served" else PERCENT
                sides = (result.outputs, study.start_outputs(result))
                cells = [Styled(factor * s[name].mean[index], style) if s else None for s in sides]
                rows.append([label + goals.at_station(network, index), *cells])
            if name == "on_time" and "on_time_by_interval" in result.outputs:
                lowest = [
                    Styled(np.nanmin(s["on_time_by_interval"].mean[index]), PERCENT) if s else None
                    for s in (result.outputs, study.start_outputs(result))
                ]
                rows.append(["The same, in the worst interval", *lowest])
    return rows


def _outputs_by_interval(study: Study, result: Result) -> tuple[Mapping[str, Estimate], list[str]]:
    """The confirmation's estimates. Any that it lacks come from further runs, with a note."""
    network, outputs = study.network, dict(result.outputs)
    if not any(station.patience for station in network.stations) and outputs:
        outputs.setdefault("wait_served_by_interval", outputs["wait_by_interval"])
    wanted = ["wait_served_by_interval", *["utilization_by_pool_by_interval"] * bool(network.pools)]
    if result.interrupted or all(name in outputs for name in wanted):
        return outputs, []
    extended = replace(network, extra_outputs=[*network.extra_outputs, *wanted])
    try:
        run = replicate(extended, goals.answer_settings(result), n=_REPLICATIONS, seed=result.seed)
    except UnstableError:
        return outputs, []
    what = "The ASA by interval" + ", like the occupancy of pools," * bool(network.pools)
    note = f"{what if outputs else 'Each figure by interval'} is from {run.n} further simulations."
    return {**run, **outputs}, [note]


def _intervals(
    study: Study, settings: Mapping[str, Any], outputs: Mapping[str, Estimate]
) -> list[dict[str, Any]]:
    """A row for each interval in use at each station, and then in each pool."""
    network, rows, (scale, unit) = study.network, [], _wait_unit(study)
    count, all_teams = len(network.stations), teams.teams(network)
    staff = [*network.servers_by_station(**settings), *network.staffing(**settings)[count:]]
    volumes = network.traffic_by_interval * network.day.every * settings.get("demand", 1)

    def mean(name: str, *index: int) -> float:
        return float(outputs[name].mean[index]) if name in outputs else np.nan

    for i, team in enumerate(all_teams):
        is_station = i < count
        volume = volumes[i] if is_station else np.zeros(len(network.intervals))
        target = goals.service_level_target(network, study.problem, i) if is_station else None
        target = target if goals.is_by_interval(study.problem) else None
        for j in np.flatnonzero((volume > 0) | (staff[i] > 0)).tolist():
            row: dict[str, Any] = {"Station or pool": team.name} if len(all_teams) > 1 else {}
            row |= _interval_times(network, j)
            row["Volume"] = Styled(volume[j], DECIMAL) if is_station else None
            row["Staff"] = (
                Styled(staff[i][j], COUNT if (staff[i] % 1 == 0).all() else MONEY)
                if np.isfinite(staff[i][j])
                else "unlimited"
            )
            if volume[j] and outputs:
                level = outputs["on_time_by_interval"][i, j]
                row["Service level"] = Styled(
                    level.mean, PERCENT, "alert" * bool(level.mean < (target or 0))
                )
                row[f"± ({level.level:.0%} confidence)"] = Styled(level.half_width, PERCENT)
                row[f"ASA{unit}"] = Styled(scale * mean("wait_served_by_interval", i, j), DECIMAL)
                if team.patience:
                    row["Abandonment rate"] = Styled(mean("abandoned_by_interval", i, j), PERCENT)
            name, own = ("utilization", i) if is_station else ("utilization_by_pool", i - count)
            row["Occupancy"] = Styled(mean(f"{name}_by_interval", own, j), PERCENT)
            rows.append(row)
    columns = max(rows, key=len, default={})  # the fullest row gives the order
    return [dict.fromkeys(columns) | row for row in rows]


def _interval_times(network: Any, index: int) -> dict[str, Any]:
    day = network.day
    edges = day.edges[index : index + 2].tolist()
    if day.clock is None:
        return {"From": edges[0], "To": edges[1]}
    name = network.intervals[index].rpartition(" ")[0]
    start, end = (Styled(day.clock.moment(edge)[1] % DAY / DAY, TIME) for edge in edges)
    return ({"Day": name} if name else {}) | {"From": start, "To": end}


def _wait_unit(study: Study) -> tuple[float, str]:
    """Seconds where services take minutes, as at a call centre, and otherwise minutes."""
    if not (unit := study.time_unit):
        return 1, ""
    network = study.network
    longest = max(teams.mean_service(network, i) for i in range(len(network.stations)))
    shown = "seconds" if longest * SECONDS_IN[unit] < 1200 else "minutes"
    return SECONDS_IN[unit] / SECONDS_IN[shown], f" ({shown})"


def _shifts(network: Any, roster: Any) -> list[dict[str, Any]]:
    """A row for each person and working day."""

    def time(value: float) -> Any:
        return Styled(value % DAY / DAY, TIME) if network.time_unit else value

    rows = []
    for line in roster.lines:
        shift, days = line.shift, len(line.duties)
        for person, duty in ((p, duty) for p in line.people for duty in line.duties):
            row = _person(network, line, person)
            row |= {"Shift": shift.name} if shift.time_unit is None else {}
            row |= {"Day": duty.day} if duty.day else {}
            row |= {"Start": time(duty.start), "End": time(duty.end)}
            paid = "Paid hours" if network.time_unit else "Paid time"
            row[paid] = Styled(roster.hours(shift.paid_time / days), MONEY)
            row |= _totals_of(line) if days == 1 else {}
            for k, (start, end, is_paid) in enumerate(duty.breaks, start=1):
                row |= {f"Break {k} start": time(start), f"Break {k} end": time(end)}
                row[f"Break {k} pay"] = "paid" if is_paid else "unpaid"
            rows.append(row)
    return rows


def _week(network: Any, roster: Any) -> list[dict[str, Any]]:
    """A row for each person, and a column for each day."""
    worked = dict.fromkeys(duty.day for line in roster.lines for duty in line.duties)
    days = WEEKDAYS if worked.keys() <= set(WEEKDAYS) else sorted(worked)
    rows = []
    for line in roster.lines:
        own: dict[str, list[str]] = {day: [] for day in days}
        for duty in line.duties:
            own[duty.day].append("{from}-{to}".format_map(roster.fields(duty)))
        cells: dict[str, Any] = {day or "Day": ", ".join(v) or "off" for day, v in own.items()}
        cells["Paid hours"] = Styled(roster.hours(line.shift.paid_time), MONEY)
        rows += [_person(network, line, p) | cells | _totals_of(line) for p in line.people]
    return rows


def _person(network: Any, line: Any, person: int) -> dict[str, Any]:
    team = {"Station or pool": line.team} if len(teams.staffed(network)) > 1 else {}
    return {"Person": person, **team}


def _totals_of(line: Any) -> dict[str, Styled]:
    return {"FTE": Styled(line.fte, MONEY), "Cost": Styled(line.shift.price, MONEY)}
