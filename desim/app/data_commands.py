"""The commands that start from a file of data: fit and draft."""

import re
import shlex
import tomllib
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import desim
from desim.app import flags, schema
from desim.app.draft.demand_flags import LostTimeFlags, PeriodFlags
from desim.app.draft.drafting import draft_study
from desim.app.draft.findings import DraftOptions
from desim.app.draft.shifts import ShiftFlags, pattern_keys
from desim.app.output import Destinations, print_note, show, warning_lines
from desim.app.report import pages
from desim.app.study import Study
from desim.clock import SECONDS_IN
from desim.data.headers import unit_in
from desim.data.options import UNITS
from desim.display.tables import Table
from desim.errors import InputError, unknown_name
from desim.files import write_atomically


def fit(
    file: flags.DataFile,
    reading: flags.ReadFlags,
    outputs: flags.OutputFlags,
    column: Annotated[str | None, Option(help="The column's header, or its number from 1.")] = None,
    since: Annotated[str | None, Option(help="Fit the column minus this one.")] = None,
    kind: Annotated[str | None, Option(help="durations, timestamps, counts or rates.")] = None,
    unit: Annotated[
        str | None, Option(help="What plain numbers are in, and clock times are given in.")
    ] = None,
    time_unit: Annotated[str | None, Option(help="Convert everything to this unit.")] = None,
    max_gap: Annotated[float | None, Option(help="Leave out longer gaps, such as nights.")] = None,
    every: Annotated[float | None, Option(help="The length of an interval of arrivals.")] = None,
) -> None:
    """Fit distributions to a column of observed times, or a schedule to arrivals."""
    given = {k: v for k, v in locals().items() if k not in ("file", "reading", "outputs")}
    given |= vars(reading)
    to = Destinations([file], **vars(outputs))
    command = flags.command_words(["fit", str(file)], **given)
    with flags.errors_naming_flags():
        found = desim.fit(file, **given)
    to.deliver(found, found.table(), report=lambda: pages.fit_page(found, [file], command))


def _column(what: str) -> object:
    return Option(metavar="COLUMN", help=f"The column with {what}.")


def draft(
    log: flags.DataFile,
    reading: flags.ReadFlags,
    study: Annotated[Path, Argument(help="The study file to write.")],
    patterns: ShiftFlags,
    period: PeriodFlags,
    lost: LostTimeFlags,
    wait_limit: Annotated[
        str | None, Option(help="The service level's limit, as in 10 or 20s.")
    ] = None,
    target: Annotated[
        float | None, flags.share_option("The service level; 0.8 by default.")
    ] = None,
    asa: Annotated[str | None, Option(help="The most that the ASA may be, as in 30s.")] = None,
    max_abandoned: Annotated[
        float | None, flags.share_option("The most who may abandon, as in 0.05.")
    ] = None,
    max_occupancy: Annotated[
        float | None, flags.share_option("A cap in every interval, as in 0.85.")
    ] = None,
    overall: Annotated[
        bool, Option("--overall", help="Meet the targets over the day or week, not by interval.")
    ] = False,
    time_unit: Annotated[str, Option(help="The study's unit of time.")] = "minutes",
    arrival: Annotated[str | None, _column("the times of arrival")] = None,
    gap: Annotated[str | None, _column("the time between arrivals")] = None,
    count: Annotated[str | None, _column("the arrivals in each interval")] = None,
    start: Annotated[str | None, _column("the times at which service began")] = None,
    end: Annotated[str | None, _column("the times at which customers left")] = None,
    wait: Annotated[str | None, _column("the lengths of the waits")] = None,
    service: Annotated[
        str | None, _column("the lengths of the services, or a sum: talk+hold")
    ] = None,
    wrap_up_column: Annotated[str | None, _column("the wrap-up after each service")] = None,
    abandoned: Annotated[
        str | None, Option(help="Who abandoned, as in outcome=HANG. Beside counts, a column.")
    ] = None,
    queued: Annotated[str | None, _column("the times of joining the queue, after a menu")] = None,
    agent: Annotated[str | None, _column("who served each customer")] = None,
    caller: Annotated[str | None, _column("each customer's id")] = None,
    service_level_column: Annotated[str | None, _column("each interval's service level")] = None,
    asa_column: Annotated[str | None, _column("each interval's ASA")] = None,
    skip_bad_rows: Annotated[
        bool | None, Option("--skip-bad-rows", help="Leave out a few rows that cannot be read.")
    ] = None,
    unit: Annotated[
        list[str] | None, Option(help="What plain numbers are in: seconds, or wait=seconds.")
    ] = None,
    service_mean: Annotated[
        str | None, Option(help="The AHT, if the log does not show it.")
    ] = None,
    service_sd: Annotated[str | None, Option(help="Their standard deviation.")] = None,
    patience: Annotated[
        str | None, Option(help="The mean wait before abandoning, if the log does not show it.")
    ] = None,
    staff: Annotated[
        str | None, Option(help="Today's: a number, 2,4,3 by interval, or a column.")
    ] = None,
    every: Annotated[str | None, Option(help="The length of an interval.")] = None,
    opens: Annotated[str | None, Option(help="As in 08:00.")] = None,
    closes: Annotated[str | None, Option(help="As in 17:30.")] = None,
    weekly: Annotated[
        bool | None, Option("--weekly/--daily", help="Whether to plan each weekday on its own.")
    ] = None,
) -> None:
    """Write a study from a log of arrivals. It says what it took each column for."""
    given = {k: v for k, v in locals().items() if k in schema.LogTable.model_fields} | vars(reading)
    given |= vars(period)
    given["without"] = [day.strip() for each in period.without or () for day in each.split(",")]
    if period.volume not in (None, "latest", "mean"):
        raise unknown_name("--volume", period.volume, ("latest", "mean"))
    if study.exists():
        raise InputError(f"{study} already exists. Name another file.")
    names_column = staff is not None and any(map(str.isalpha, staff))
    if not (staff is None or names_column or re.fullmatch(r"\d{1,6}([, ]+\d{1,6})*", staff)):
        raise InputError(
            f"--staff must be a number, several with commas, or a column's name, not {staff!r}."
        )
    given |= {"wrap_up": wrap_up_column, "service_level": service_level_column, "asa": asa_column}
    given["staff"], staff = (staff, None) if names_column else (None, staff)
    options = DraftOptions(
        wait_limit=_duration("--wait-limit", wait_limit, time_unit),
        target=target,
        asa=_duration("--asa", asa, time_unit),
        max_abandoned=max_abandoned,
        max_occupancy=max_occupancy,
        overall=overall,
        patience=_duration("--patience", patience, time_unit),
        patterns=pattern_keys(patterns, lambda flag, text: _duration(flag, text, time_unit)),
        time_unit=time_unit,
        service_mean=_duration("--service-mean", service_mean, time_unit),
        service_sd=_duration("--service-sd", service_sd, time_unit),
        staff=None if staff is None else list(map(int, re.findall(r"\d+", staff))),
        shrinkage=lost.shrinkage,
        wrap_up=_duration("--wrap-up", lost.wrap_up, time_unit),
        redial=lost.redial,
        redial_delay=_duration("--redial-delay", lost.redial_delay, time_unit),
        day_variation=lost.day_variation,
    )
    given["unit"] = {each.rpartition("=")[0]: each.rpartition("=")[2] for each in unit or ()}
    given["every"] = _duration("--every", every, time_unit)
    with flags.errors_naming_flags():
        drafted = draft_study(log, study, schema.LogTable(file=str(log), **given), options)
        study.parent.mkdir(parents=True, exist_ok=True)
        opened = Study(study, schema.StudyFile.model_validate(tomllib.loads(drafted.text)))
    write_atomically(study, drafted.text)
    for note in drafted.notes:
        print_note(note)
    warnings = warning_lines(opened.data_diagnostics(None, seed=1))
    warnings += [check.finding for check in opened.checks(None, seed=1) if check.passed]
    closing = f"Wrote {study}. Next: desim optimize {shlex.quote(str(study))} --report report.html"
    found = drafted.findings
    if opened.rostering:
        found, closing = (
            [*found, ("shifts", opened.rostering.note)],
            f"{closing} --roster plan.xlsx",
        )
    show(Table(["", f"in {log.name}"], found, [*warnings, closing]), widest=100)


def _duration(flag: str, text: str | None, time_unit: str) -> float | None:
    """A number in the study's unit, or one with a unit of its own, such as "20s"."""
    if text is None:
        return None
    found = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([A-Za-z]*)\s*", text)
    unit = found and found[2] and (unit_in(f"time ({found[2]})") or unit_in(f"time {found[2]}s"))
    if not found or (found[2] and not unit):
        raise InputError(f"{flag} must be a time such as 10, 0.5 or 20s, not {text!r}.")
    if unit and time_unit in SECONDS_IN:
        return float(found[1]) * UNITS[unit] / SECONDS_IN[time_unit]
    return float(found[1])
