"""The sections about staff: plans side by side, what more staff buys, and the roster."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from desim.app import goals, plans, teams
from desim.app.plans import Plan
from desim.app.report import html
from desim.app.report.words import share
from desim.app.roster import roster_records, roster_tables
from desim.app.study import Study
from desim.app.units import figure_words, in_unit, within_words
from desim.clock import SECONDS_IN
from desim.display.spreadsheets import csv_text
from desim.display.tables import Table
from desim.estimate import Estimate
from desim.outputs import Settings
from optimizers import Result

MAX_DRAWN_STATIONS = 24
_MAX_CURVES = 4
_OTHER_WORK = {"rates", "handle_time", "shrinkage"}
_ANSWER = "this plan"


def staffing_sections(study: Study, result: Result) -> list[str]:
    network, problem = study.network, result.problem
    if not (network and result.outputs):
        return []
    settings = goals.answer_settings(result)
    answer = Plan(_ANSWER, network.staffing(**settings), result.outputs)
    start_staff = network.staffing(**problem.settings, **problem.start)
    start = Plan(
        study.start_name, start_staff, study.start_outputs(result), study.today_is_erlang_c
    )
    is_about_staff = not problem.variables.keys().isdisjoint(["servers", "staff", "roster"])
    limited = goals.stations_with_wait_limit(network, problem)[: _MAX_CURVES * is_about_staff]
    scenarios = _scenarios(study, result, limited)
    limited = [index for index in limited if network.stations[index].has_servers]
    others = (
        [start, *_covered(study, result), *_erlang_c(study, result, start)] if limited else [start]
    )
    shown = [answer, *others]
    side_by_side = [html.table(_side_by_side(study, i, shown, settings)) for i in limited]
    curves = [_staffing_curve(study, i, shown, settings, result.seed) for i in limited]
    roster = [html.table(each) for each in roster_tables(study, result, others)]
    download = html.download(
        "roster.csv", csv_text(roster_records(study, result)), "The roster as CSV"
    )
    return [
        html.section("The plans side by side", *side_by_side),
        html.section("What more or fewer staff would give", *curves),
        html.section("If things change", *scenarios),
        html.section("The day", *day_figures(study, result.outputs, others)),
        html.section("The roster", *roster, download * bool(roster)),
    ]


def day_figures(
    study: Study, outputs: Mapping[str, Estimate], others: Sequence[Plan] = ()
) -> list[str]:
    network = study.network
    if "on_time_by_interval" not in outputs or not network:
        return []

    def draw(index: int, figure: Any) -> None:
        from desim.app.report.staff_plots import add_plans

        target = goals.service_level_target(network, study.problem, index)
        network.plot_day(outputs, target, station=network.labels[index], figure=figure)
        add_plans(figure.axes[1], others if network.stations[index].has_servers else (), index)

    caption = "Arrivals in each interval, the servers on duty, and the service level."
    shown = range(min(len(network.labels), MAX_DRAWN_STATIONS))
    return [html.figure(partial(draw, index), caption, height=5.6) for index in shown]


def _covered(study: Study, result: Result) -> list[Plan]:
    """The plan by interval that the start covers."""
    if not (rostering := study.rostering):
        return []
    name, settings = (
        f"{rostering.basis}, by interval",
        plans.without_staff(goals.answer_settings(result)),
    )
    plan = plans.simulate_plan(name, rostering.by_interval, settings, result.seed)
    if rostering.basis == "today":
        return [replace(plan, outputs=study.as_logged(plan.outputs))]
    return [replace(plan, is_erlang_c=True)]


def _erlang_c(study: Study, result: Result, start: Plan) -> list[Plan]:
    network, problem = study.network, result.problem
    settings = goals.answer_settings(result)
    if settings.keys() & _OTHER_WORK:  # which the formula would need
        return []
    staff = plans.erlang_c_settings(network, problem, settings.get("demand", 1))
    if not staff or (start.is_erlang_c and (network.staffing(**staff) == start.staff).all()):
        return []
    plan = plans.simulate_plan("Erlang C", network, settings | staff, result.seed)
    return [replace(plan, is_erlang_c=True)]


def _side_by_side(study: Study, index: int, shown: Sequence[Plan], settings: Settings) -> Table:
    network, unit = study.network, study.time_unit
    station = network.stations[index]
    target = goals.service_level_target(network, study.problem, index)
    columns = []
    for plan in shown:
        hours, outputs = plans.staff_hours(network, plan.staff[index]), plan.outputs
        cells = {"staff-hours": f"{hours:,.10g}"} if hours is not None else {}
        cells["most on duty" if network.intervals else "servers"] = f"{plan.staff[index].max():.4g}"
        cells[_level_heading(study, index)] = _level(outputs, index)
        columns.append(cells)
        if not outputs:
            continue
        if network.intervals and target:
            short = outputs["on_time_by_interval"].high[index] < target
            cells["intervals clearly below the target"] = str(short.sum())
        cells["ASA"] = in_unit(outputs.get("wait_served", outputs["wait"]).mean[index], unit)
        if station.patience is not None:
            cells["mean wait, abandonments included"] = in_unit(outputs["wait"].mean[index], unit)
            cells["abandonment rate"] = f"{outputs['abandoned'].mean[index]:.1%}"
        if hours is not None:
            extra = sum(outputs[k].mean[index] for k in ("overtime", "after_hours") if k in outputs)
            in_hours = extra * SECONDS_IN[unit or "hours"] / SECONDS_IN["hours"]
            cells["overtime hours, to finish services"] = f"{in_hours:,.1f}"
        cells["occupancy"] = f"{outputs['utilization'].mean[index]:.0%}"
    names, observed = [plan.name for plan in shown], study.observed(index)
    for cells, name in zip(columns, names, strict=True):
        if observed and study.plans_for_log and name.startswith("today"):
            cells.pop("mean wait, abandonments included", None)  # the model's, beside the log's ASA
    if observed and not study.plans_for_log:
        names = [name.replace("today", "today's staff") for name in names]
    if observed and not (study.plans_for_log and any(each.startswith("today") for each in names)):
        headings = {
            "on_time": _level_heading(study, index),
            "wait_served": "ASA",
            "abandoned": "abandonment rate",
        }
        columns.append({headings[k]: figure_words(k, v, unit) for k, v in observed.items()})
        names.append("today")
    rows = [[name, *(cells.get(name) for cells in columns)] for name in columns[0]]
    notes = [
        "Erlang C is the formula in staffing calculators. It takes each interval on its own, and "
        "assumes that nobody abandons. Its plan has been simulated like the others."
    ] * any(plan.is_erlang_c for plan in shown)
    if study.rostering:
        notes.append(
            "Staff-hours are time on duty, without breaks. A plan by interval ignores the rules on "
            "shifts, so its cover is the fair comparison."
        )
    if observed:
        notes.append("Today's service level, ASA and abandonment rate are the log's own.")
    if station.shrinkage:
        beside = ", beside the wrap-up in the AHT" * bool(station.wrap_up)
        notes.append(f"Staff are paid staff, with a shrinkage of {station.shrinkage:.0%}{beside}.")
    if not settings.keys() & {"rates", "handle_time"}:
        notes.append(f"The AHT is {in_unit(teams.mean_service(network, index), unit)}.")
    corner = station.name * (len(network.stations) > 1)
    return Table([corner, *names], rows, notes)


def _level_heading(study: Study, index: int) -> str:
    limit = study.network.stations[index].wait_limit
    return f"service level ({within_words(limit, study.time_unit)})"


def _level(outputs: Mapping[str, Estimate], index: int) -> str:
    levels = goals.service_level(outputs)
    return "overloaded" if levels is None else share(levels[index])


def _staffing_curve(
    study: Study, index: int, named: Sequence[Plan], settings: Settings, seed: int
) -> str:
    from desim.app.report.staff_plots import draw_staffing_curve

    network, in_all = study.network, bool(study.rostering and index in study.rostering.teams)
    nearby = plans.neighbours(network, settings, index, seed, in_all=in_all)
    if not nearby or goals.service_level(named[0].outputs) is None:
        return ""
    station = network.stations[index]
    target = goals.service_level_target(network, study.problem, index)
    step = " on each shift" if station.shifts else " in every interval" * bool(network.intervals)
    subject = _level_heading(study, index) + goals.at_station(network, index)
    caption = f"The {subject}, with so many people more or fewer{step * (not in_all)}."
    if network.intervals and target:
        caption += " This is over the whole day, and the target applies to each interval."
    return html.figure(partial(draw_staffing_curve, network, index, named, nearby, target), caption)


def _scenarios(study: Study, result: Result, limited: Sequence[int]) -> list[str]:
    """How the plan fares in those scenarios that leave the staff to it."""
    network, problem = study.network, result.problem
    base, rows = goals.answer_settings(result), []
    for name, settings in study.scenarios.items():
        changes = {
            k: v for k, v in settings.items() if not np.array_equal(v, study.today.get(k, []))
        }
        changes = {k: v for k, v in changes.items() if not np.array_equal(v, base.get(k, []))}
        if not (changes and limited and changes.keys().isdisjoint(problem.variables)):
            continue
        outputs = plans.simulate_plan(name, network, base | changes, result.seed).outputs
        rows.append([name, *(_level(outputs, i) for i in limited)])
    headings = [_level_heading(study, i) + goals.at_station(network, i) for i in limited]
    is_staffed = any("extra_staff" in each for each in study.scenarios.values())
    notes = ["More or fewer people means so many in every interval."] * is_staffed
    return [html.table(Table(["with this plan, if", *headings], rows, notes))]
