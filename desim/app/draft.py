"""Draft a study from a log: say what each column was taken for, and what was found in them."""

import json
import math
import os
import textwrap
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from desim import checks
from desim.app.schema import LogTable
from desim.app.study_log import log_of, open_log, reading_of, roles_of
from desim.arrays import IntArray
from desim.clock import SECONDS_IN, Clock, clock_face
from desim.data.columns import Layout
from desim.data.durations import read_durations
from desim.data.filters import filtered
from desim.data.fitting import FEWEST, fits_poorly, ranked_candidates
from desim.data.laws import Measured, measure
from desim.data.log import Log, Roles
from desim.data.numbers import read_numbers
from desim.data.observations import Observations
from desim.data.pattern import Pattern
from desim.data.roles import guess_roles, guess_units, length_columns
from desim.data.staff_seen import staff_seen
from desim.doubts.observed import changing_rate
from desim.errors import InputError
from desim.schedule import Schedule

_MEANINGS = {
    "arrival": "when each customer came",
    "gap": "the time since the customer before",
    "count": "the arrivals in each interval",
    "start": "when service began",
    "end": "when the customer left",
    "wait": "how long each waited",
    "service": "how long each service took",
    "abandoned": "those who gave up",
}
_PLENTY = 200  # observations, which then describe themselves better than a fit does
_SOME = 30
_CLEARLY_BETTER = 6  # in AIC
_CUSTOMERS_A_CALL = 10_000


@dataclass(frozen=True, kw_only=True)
class Brief:
    """What the user asks for, and knows that the log does not show. Times are in `time_unit`."""

    wait_limit: float
    target: float
    time_unit: str = "minutes"
    service_mean: float | None = None
    service_sd: float | None = None
    staff: list[int] | None = None

    def __post_init__(self) -> None:
        Clock(self.time_unit)
        checks.non_negative("The wait limit", self.wait_limit)
        checks.fraction("The target, a share such as 0.8,", self.target)
        for what, value in (("mean", self.service_mean), ("sd", self.service_sd)):
            if value is not None:
                checks.positive(f"The service {what}", value)


@dataclass(frozen=True)
class Draft:
    """The study's text, and in short what it took from the log."""

    text: str
    findings: list[tuple[str, str]]


@dataclass(frozen=True)
class _Input:
    """A key of the station: its value, what to say of it, and its mean."""

    value: Any
    comment: str
    mean: float = 0.0


def draft_study(path: Path, study: Path, table: LogTable, brief: Brief) -> Draft:
    """`table` holds what the user has said about the log. The rest is worked out."""
    layout = open_log(path, table)
    table, averages = _completed(layout, table, brief)
    log = log_of(layout, table, brief.time_unit)
    pattern = log.arrivals.pattern
    assert pattern is not None
    schedule = pattern.schedule(brief.time_unit)
    service = averages or _service(log, table, brief)
    inputs = {
        "arrivals": _arrivals(log, pattern, schedule, brief),
        "service": service,
        "patience": _patience(log),
        "servers": _staff(log, schedule, brief),
    }
    table = _pinned(table, pattern, brief, _relative(path, study))
    unused = [title for title in layout.titles if not _is_used(title, table, log, service)]
    lines = [
        *_comment(f"Drafted from {path.name}. Check what each column was taken for."),
        *_heading(brief),
        *_log_lines(table, unused),
        *_station_lines(inputs, schedule, brief),
        *_question_lines(schedule, service.mean, inputs["servers"], brief),
    ]
    findings = [(_MEANINGS[role], str(name)) for role, name in roles_of(table).given().items()]
    findings += [("not used", ", ".join(unused))] * bool(unused)
    findings += [(key, each.comment.partition("\n")[0]) for key, each in inputs.items() if each]
    return Draft("\n".join(lines) + "\n", findings)


def _completed(layout: Layout, table: LogTable, brief: Brief) -> tuple[LogTable, _Input | None]:
    """The table with every role and unit; and for a table of counts, any service that it gives."""
    reading = reading_of(table, brief.time_unit)
    kept, _ = filtered(layout, reading)
    roles = guess_roles(kept, roles_of(table), reading)
    if roles.count is not None and roles.service is None and brief.service_mean is None:
        titles = length_columns(kept, "service")
        if len(titles) > 1:
            raise InputError(f"{kept.sheet.name}: Set service to one of {', '.join(titles)}.")
        roles = replace(roles, service=next(iter(titles), None))
    units, averages = guess_units(kept, roles, table.unit, reading), None
    if roles.count is not None and roles.service is not None:
        averages = _average_service(
            kept, roles, replace(reading, unit=units.pop("service", None)), brief
        )
        roles, table = replace(roles, service=None), table.model_copy(update={"clock": None})
    return table.model_copy(update=vars(roles) | {"unit": units}), averages


def _average_service(layout: Layout, roles: Roles, reading: Any, brief: Brief) -> _Input:
    if brief.service_mean is not None:
        raise InputError("Give either --service or --service-mean, not both.")
    counts, column = (
        layout.column(layout.position_of(c or "")) for c in (roles.count, roles.service)
    )
    averages = read_durations(column, reading).converted(brief.time_unit)
    _, here, there = np.intersect1d(counts.rows, averages.rows, return_indices=True)
    weights = np.array(read_numbers(layout.sheet, counts.entries, reading.decimal))[here]
    if not (weights @ averages.values[there] > 0 and averages.values.min() >= 0):
        raise column.error(f'"{column.name}" gives no mean service time.')
    mean = float(f"{np.average(averages.values[there], weights=weights):.4g}")
    return _stated_service(mean, brief, f'from the averages in "{column.name}"')


def _stated_service(mean: float, brief: Brief, source: str) -> _Input:
    opening = f"Mean {mean:g} {brief.time_unit}, {source}"
    if brief.service_sd is None:
        value = {"distribution": "exponential", "mean": mean}
        return _Input(value, f"{opening}; assumed exponential, as no sd was given.", mean)
    value = {"distribution": "lognormal", "mean": mean, "sd": brief.service_sd}
    return _Input(value, f"{opening}; assumed lognormal.", mean)


def _service(log: Log, table: LogTable, brief: Brief) -> _Input:
    if brief.service_mean is not None:
        return _stated_service(brief.service_mean, brief, "as given")
    observed = log.service
    if observed is None or not observed.values.any():
        stay = f' If nobody waited, set start to "{table.arrival}".' * bool(
            table.end and not table.start
        )
        raise InputError(
            f"{table.file} gives no service times.{stay} Set start and end, or service, to their "
            f"columns. Or give --service-mean in {brief.time_unit}, and --service-sd if you know it."
        )
    if brief.service_sd is not None:
        raise InputError("--service-sd cannot apply without --service-mean. Leave it out.")
    ranked = [] if len(observed.values) >= _PLENTY else ranked_candidates(observed)
    # A law with an upper end would rule out any service longer than those few that were seen.
    best = next((each for each in ranked if each.name not in ("uniform", "triangular")), None)
    mean = observed.values.mean()
    is_good = best and not fits_poorly(best, len(observed.values))
    is_good = is_good and best and abs(best.distribution.mean - mean) < 0.02 * mean
    return _from_log(measure(observed, best.name if best and is_good else "empirical"))


def _patience(log: Log) -> _Input | None:
    observed, visits = log.patience, log.visits
    if visits is None or not visits.gave_up.any():
        return None
    share = f"{visits.gave_up.sum():,} of {len(visits.gave_up):,} gave up"
    if observed is None or len(observed.values) < FEWEST or not observed.values.any():
        return _Input(None, f"{share}, which shows too little of their patience. All now wait.")
    found = _from_log(measure(observed, _patience_family(observed)))
    return replace(
        found,
        comment=f"{share}, and the others had more patience than they needed.\n{found.comment}",
    )


def _patience_family(observed: Observations) -> str:
    """Few customers show a long patience, so a shape needs strong evidence."""
    ranked = {each.name: each.aic for each in ranked_candidates(observed)}
    best, is_thin = next(iter(ranked), "fit"), observed.doubts or len(observed.values) < _SOME
    if "exponential" in ranked and (
        is_thin or ranked["exponential"] - ranked[best] < _CLEARLY_BETTER
    ):
        return "exponential"
    return best


def _from_log(measured: Measured) -> _Input:
    value = {"source": "log", "distribution": measured.family}
    return _Input(value, measured.summary, measured.law.mean)


def _arrivals(log: Log, pattern: Pattern, schedule: Schedule, brief: Brief) -> _Input:
    summary = measure(log.arrivals, "schedule", as_arrivals=True).summary
    rates = np.array(schedule.values) * SECONDS_IN["hours"] / SECONDS_IN[brief.time_unit]
    is_flat = len(set(rates[rates > 0])) == 1
    steady = "No change in the rate was found." if is_flat else "The rate seems to change a little."
    labels = Clock(brief.time_unit, pattern.opens).names(
        [i * schedule.every for i in range(len(rates))]
    )
    listed = [
        f"{label.replace(' ', '~')}={rate:.3g}"
        if rate < 1000
        else f"{label.replace(' ', '~')}={rate:.0f}"
        for label, rate in zip(labels, rates, strict=True)
        if rate
    ]
    comment = f"{summary} {changing_rate(pattern) or steady}\nArrivals an hour: {', '.join(listed)}"
    return _Input({"source": "log"}, comment)


def _staff(log: Log, schedule: Schedule, brief: Brief) -> _Input:
    is_open = np.array(schedule.values) > 0
    if brief.staff is not None:
        if len(brief.staff) not in (1, is_open.sum()) or min(brief.staff) < 1:
            raise InputError(
                f"--staff needs one positive number, or one for each of the {is_open.sum()} open intervals."
            )
        staff: IntArray = np.zeros(len(is_open), int)
        staff[is_open] = brief.staff
        return _Input(staff.tolist(), "Today's staff, as given.")
    if (seen := staff_seen(log)) is None:
        return _Input(
            {"erlang_c": brief.target},
            "The log does not show today's staff, so this is the Erlang C plan.\n"
            "To compare with today, list a number for each interval.",
        )
    staff, sure = seen
    span = " to ".join(map(str, dict.fromkeys([staff[is_open].min(), staff.max()])))
    caveat = f" In {1 - sure:.0%} of the intervals nobody queued, so more may have been on duty."
    comment = f"Today's staff: {span}, by the most in service at once.{caveat * (sure < 1)}"
    return _Input(staff.tolist(), f"{comment}\nCorrect it if you know better.")


def _pinned(table: LogTable, pattern: Pattern, brief: Brief, file: str) -> LogTable:
    """With the intervals written down, so that the staff still fits them if the log grows."""
    tally = pattern.tally
    fixed = {
        "file": file,
        "every": tally.every / SECONDS_IN[brief.time_unit],
        "opens": clock_face(tally.opens),
        "closes": clock_face(tally.opens + tally.length),
        "weekly": None if tally.weekdays is None else pattern.by_weekday,
    }
    return table.model_copy(update=fixed)


def _relative(path: Path, study: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), study.resolve().parent)).as_posix()
    except ValueError:  # on another drive
        return path.resolve().as_posix()


def _is_used(title: str, table: LogTable, log: Log, service: _Input) -> bool:
    said = [
        service.comment,
        *log.notes,
        *(log.arrivals.counted.notes if log.arrivals.counted else ()),
    ]
    conditions = [table.abandoned or "", *(table.where or ())]
    return (
        title in roles_of(table).given().values()
        or any(f'"{title}"' in note for note in said)
        or any(condition.startswith(title) for condition in conditions)
    )


def _heading(brief: Brief) -> list[str]:
    within = Clock(brief.time_unit).in_words(brief.wait_limit)
    when = f"within {within}" if brief.wait_limit else "at once"
    title = f"How many staff does it take to serve {100 * brief.target:g}% {when}?"
    return [
        _line("format", 1),
        _line("title", title),
        _line("seed", 1),
        _line("time_unit", brief.time_unit),
    ]


def _log_lines(table: LogTable, unused: list[str]) -> list[str]:
    comments = _MEANINGS | {
        "unit": "what plain numbers are counted in",
        "every": "the length of an interval",
        "closes": "the same as opens if it never closes",
        "weekly": "whether each weekday has rates of its own",
    }
    order = ["file", *_MEANINGS, *(key for key, _ in table if key not in ("file", *_MEANINGS))]
    given = {key: value for key in order if (value := getattr(table, key)) not in (None, {}, [])}
    lines = [_line(key, value, comments.get(key, "")) for key, value in given.items()]
    return ["", "[log]", *lines, *(_comment(f"Not used: {', '.join(unused)}") if unused else [])]


def _station_lines(inputs: dict[str, _Input | None], schedule: Schedule, brief: Brief) -> list[str]:
    customers = schedule.mean * schedule.length
    days = min(max(math.ceil(_CUSTOMERS_A_CALL / customers), 1), 1000)
    lines = ["", "[network]", _line("days", days, "times through the schedule in each replication")]
    lines += ["", "[[network.stations]]", _line("name", "desk")]
    for key, each in inputs.items():
        lines += _comment(each.comment) if each else []
        lines += [_line(key, each.value)] if each and each.value else []
    if not all(schedule.values):
        lines.append(
            _line("stays_late", True, "at closing, the last staff serve those who are left")
        )
    return [*lines, _line("wait_limit", brief.wait_limit)]


def _question_lines(
    schedule: Schedule, service: float, staff: _Input | None, brief: Brief
) -> list[str]:
    load = max(schedule.values) * service
    today = max(staff.value) if staff and isinstance(staff.value, list) else 0
    intervals = np.count_nonzero(schedule.values)
    per_hour = SECONDS_IN["hours"] / SECONDS_IN[brief.time_unit]
    return [
        *("", "[variables.staff]"),
        _line("low", 1, "in each interval that is open"),
        _line("high", max(math.ceil(1.6 * load + 4 * math.sqrt(load)) + 2, today)),
        *("", "[optimize]"),
        _line("minimize", f"sum(staff_time) / {per_hour:.10g}", "staff-hours"),
        _line("subject_to", [f"on_time_by_interval >= {brief.target:g}"]),
        _line("budget", _budget(intervals), "simulations"),
        _line("confirm", 0.3, "the share of them that checks the answer"),
        "",
        *_comment("For `desim compare`. To plan for one: desim optimize STUDY --scenario NAME"),
        *("[scenarios.today]", "", '[scenarios."demand rises 20%"]', _line("demand", "+20%")),
    ]


def _budget(intervals: int | np.intp) -> int:
    """A week's intervals get fewer calls each than a day's, but enough for a few rounds."""
    return int(max(min(100 * intervals, 6000), 30 * intervals, 600))


def _comment(text: str) -> list[str]:
    printable = "".join(c if c.isprintable() or c == "\n" else "?" for c in text)
    wrapped = (line for part in printable.split("\n") for line in textwrap.wrap(part, 96))
    return [f"# {line.replace('~', ' ')}" for line in wrapped]


def _line(key: str, value: Any, comment: str = "") -> str:
    line = f"{key} = {_toml(value)}"
    if isinstance(value, list) and len(line) > 100 and isinstance(value[0], int):
        rows = textwrap.indent(textwrap.fill(_toml(value)[1:-1], 96), "  ")
        return f"{key} = [\n{rows},\n]"
    return f"{line:<35} # {comment}" if comment else line


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {_toml(item)}' for key, item in value.items())} }}"
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
