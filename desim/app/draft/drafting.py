"""The steps from a log to the text of a study."""

import os
from dataclasses import dataclass
from pathlib import Path

from desim.app.draft import columns, demand, findings, text
from desim.app.draft.findings import DraftOptions
from desim.app.draft.lost_time import draft_lost_time
from desim.app.schema import LogTable
from desim.app.study_demand import forecast_arrivals, in_period, planned_arrivals
from desim.app.study_log import log_notes, log_of, open_log, work_in
from desim.clock import SECONDS_IN, format_time_of_day
from desim.data.rate_profile import RateProfile


@dataclass(frozen=True)
class Draft:
    """The study's text, a summary of what it took from the log, and notes on reading that."""

    text: str
    findings: list[tuple[str, str]]
    notes: list[str]


def draft_study(path: Path, study: Path, table: LogTable, options: DraftOptions) -> Draft:
    """`table` holds what the user has said about the log. The rest is worked out."""
    import models

    layout = open_log(path, table)
    table, averages = columns.infer_columns(layout, table, options)
    table = table.model_copy(
        update={key: getattr(table, key) is not False for key in ("smooth", "backtest")}
        | {"working_days": True if table.weekdays else None}
    )
    whole = log_of(path, table, options.time_unit, layout)
    stated = in_period(whole, table.model_copy(update={"without": []}))
    table, odd_days = demand.without_odd_days(stated, table)
    log = in_period(whole, table)
    table, trend = demand.with_trend(log, table)
    profile = log.arrivals.profile
    assert profile is not None

    service = averages or findings.service(log, table, options)
    patience = findings.patience(log, options, service)
    station = models.Station(
        "desk",
        service.distribution,
        patience=patience.distribution if patience else None,
        wait_limit=options.wait_limit or options.asa or 0,
        shift_end=findings.shift_end(service, profile, options),
    )
    servers, staff_by_day = findings.staff(log, options)
    lost = draft_lost_time(log, station, staff_by_day, options, work_in(table))
    redial = demand.redial(log, options, station.patience is not None)
    logged = planned = planned_arrivals(log, table, redial and redial.distribution)
    if table.forecast:
        planned = forecast_arrivals(Path(table.forecast), logged, table.dates)
    inputs = {
        "arrivals": demand.arrivals(planned, table),
        "service": service,
        "patience": patience,
        "redial": redial,
        "servers": servers,
        **lost.inputs,
    }
    variation = demand.day_variation(logged, options)

    table = _with_fixed_intervals(table, profile, options).model_copy(
        update={
            "file": _relative(path, study),
            "forecast": table.forecast and _relative(Path(table.forecast), study),
            "calibrated": lost.calibrated,
        }
    )
    unused = columns.unused_columns(layout, table, log, service)
    summary = [*columns.describe_roles(table), ("not used", ", ".join(unused))]
    summary += [("odd days", odd_days), ("trend", trend)]
    shown = inputs | {"day variation": variation}
    summary += [(key.replace("_", "-"), each.summary) for key, each in shown.items() if each]
    assert planned.profile is not None
    schedule = planned.profile.schedule(options.time_unit)
    content = text.Contents(table, unused, inputs, variation, station.shift_end, lost.scenarios)
    return Draft(
        text.study_text(content, schedule, options),
        [row for row in summary if row[1]],
        log_notes(log, table.file),
    )


def _with_fixed_intervals(table: LogTable, profile: RateProfile, options: DraftOptions) -> LogTable:
    """With the intervals written down, so that the staff still fits them if the log grows."""
    bins = profile.bins
    fixed = {
        "every": bins.every / SECONDS_IN[options.time_unit],
        "opens": format_time_of_day(bins.opens),
        "closes": format_time_of_day(bins.opens + bins.length),
        "weekly": None if bins.weekdays is None else profile.by_weekday,
    }
    return table.model_copy(update=fixed)


def _relative(path: Path, study: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), study.resolve().parent)).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()
