"""The steps from a log to the text of a study."""

import os
from dataclasses import dataclass
from pathlib import Path

from desim.app.draft import columns, findings, text
from desim.app.draft.findings import DraftOptions
from desim.app.schema import LogTable
from desim.app.study_log import log_notes, log_of, open_log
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
    layout = open_log(path, table)
    table, averages = columns.infer_columns(layout, table, options)
    log = log_of(path, table, options.time_unit, layout)
    profile = log.arrivals.profile
    assert profile is not None
    schedule = profile.schedule(options.time_unit)
    service = averages or findings.service(log, table, options)
    inputs = {
        "arrivals": findings.arrivals(log, profile),
        "service": service,
        "patience": findings.patience(log, options),
        "servers": findings.staff(log, schedule, options),
    }
    table = _with_fixed_intervals(table, profile, options, _relative(path, study))
    unused = columns.unused_columns(layout, table, log, service)
    summary = columns.describe_roles(table)
    summary += [("not used", ", ".join(unused))] * bool(unused)
    summary += [(key, each.summary) for key, each in inputs.items() if each]
    content = text.study_text(table, unused, inputs, schedule, options)
    return Draft(content, summary, log_notes(log, table.file))


def _with_fixed_intervals(
    table: LogTable, profile: RateProfile, options: DraftOptions, file: str
) -> LogTable:
    """With the intervals written down, so that the staff still fits them if the log grows."""
    bins = profile.bins
    fixed = {
        "file": file,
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
