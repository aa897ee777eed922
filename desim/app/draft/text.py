"""A drafted study as commented TOML."""

import json
import math
import textwrap
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from desim.app.draft import shifts
from desim.app.draft.columns import MEANINGS
from desim.app.draft.findings import DraftedInput, DraftOptions
from desim.app.schema import LogTable
from desim.app.units import duration_words, within_words
from desim.clock import SECONDS_IN
from desim.schedule import Schedule

_CUSTOMERS_PER_CALL, _CUSTOMERS_PER_INTERVAL = 10_000, 300  # fewer would widen the safety margins
_VARIATION_PER_CALL, _MOST_FOR_VARIATION = 0.035, 150_000  # so would days that differ much
_HOURS_IN_WEEK = 168


class Contents(NamedTuple):
    """What a draft has found. `inputs` are the station's keys, and `scenarios` any of its own."""

    table: LogTable
    unused: list[str]
    inputs: dict[str, DraftedInput | None]
    day_variation: DraftedInput | None
    shift_end: str
    scenarios: dict[str, dict[str, float]]


def study_text(contents: Contents, schedule: Schedule, options: DraftOptions) -> str:
    table = contents.table
    *first, last = (words for _, words in _targets(options))
    aims = f"{', '.join(first)} and {last}" if first else last
    lines = [
        *_comment(f"Drafted from {Path(table.file).name}. Check what each column was taken for."),
        _line("format", 1),
        _line("title", f"How many staff does it take to {aims}?"),
        _line("seed", 1),
        _line("time_unit", options.time_unit),
        *_log_lines(table, contents.unused),
        *_station_lines(contents, schedule, options),
        *_pattern_lines(options.patterns),
        *_question_lines(schedule, options),
        *_scenario_lines(contents.scenarios),
    ]
    return "\n".join(lines) + "\n"


def _log_lines(table: LogTable, unused: list[str]) -> list[str]:
    comments = MEANINGS | {
        "unit": "what plain numbers are counted in",
        "every": "the length of an interval",
        "closes": "the same as opens if it never closes",
        "weekly": "whether each weekday has rates of its own",
        "without": "days that are left out",
        "volume": 'the "latest" level of the trend, or the "mean"',
        "working_days": "the small hours belong to the weekday before",
        "smooth": "each interval's rate borrows from its neighbours",
        "backtest": "replay the log's days, and predict its later half",
        "calibrated": "fitted to the log, so a back-test fits it anew",
    }
    order = ["file", *MEANINGS, *(key for key, _ in table if key not in ("file", *MEANINGS))]
    given = {key: value for key in order if (value := getattr(table, key)) not in (None, {}, [])}
    if (table.abandoned or "").endswith("="):
        comments["abandoned"] += ": the rows in which that column is empty"
    lines = [_line(key, value, comments.get(key, "")) for key, value in given.items()]
    return ["", "[log]", *lines, *(_comment(f"Not used: {', '.join(unused)}") if unused else [])]


def _station_lines(contents: Contents, schedule: Schedule, options: DraftOptions) -> list[str]:
    customers = schedule.mean * schedule.length
    wanted: float = max(
        _CUSTOMERS_PER_CALL, _CUSTOMERS_PER_INTERVAL * sum(map(bool, schedule.values))
    )
    if contents.day_variation:
        noise = (contents.day_variation.value / _VARIATION_PER_CALL) ** 2 * customers
        wanted += min(noise, _MOST_FOR_VARIATION)
    days = min(max(math.ceil(wanted / customers), 1), 1000)
    lines = ["", "[network]", _line("days", days, "times through the schedule in each replication")]
    lines += _input_lines("day_variation", contents.day_variation)
    lines += ["", "[[network.stations]]", _line("name", "desk")]
    for key, each in contents.inputs.items():
        lines += _input_lines(key, each)
    if contents.shift_end == "handover":
        lines += _comment(
            "Services are long, so those who go off duty hand them over. If they finished them, a "
            "plan could count on much unpaid overtime."
        )
        lines.append(_line("shift_end", "handover"))
    if not all(schedule.values):
        lines.append(
            _line("stays_late", True, "at closing, the last staff serve those who are left")
        )
    if options.wait_limit is None:
        note = "for Erlang C and the service level, which is no target"
        return [*lines, _line("wait_limit", options.asa, note)] if options.asa else lines
    return [*lines, _line("wait_limit", options.wait_limit)]


def _input_lines(key: str, found: DraftedInput | None) -> list[str]:
    if found is None:
        return []
    return _comment(f"{found.summary}\n{found.detail}") + (
        [_line(key, found.value)] if found.value else []
    )


def _question_lines(schedule: Schedule, options: DraftOptions) -> list[str]:
    intervals = np.count_nonzero(schedule.values)
    per_hour = SECONDS_IN["hours"] / SECONDS_IN[options.time_unit]
    variable = ["", "[variables.staff]"]
    variable += _comment("Each interval's range follows its load. To choose, set low and high.")
    objective = _line("minimize", f"sum(staff_time) / {per_hour:.10g}", "staff-hours")
    if options.patterns:
        is_priced = options.patterns.keys() & {"hourly_cost", "shift_cost", "premiums"}
        meaning = "of all the shifts" if is_priced else "paid hours, as no costs are given"
        variable, objective = [], _line("minimize", "staff_cost", meaning)
    return [
        *variable,
        *("", "[optimize]", objective, "subject_to = ["),
        *(f"{f'  {_toml(text)},':<35} # {words}" for text, words in _targets(options)),
        "]",
        _line("budget", 400 if intervals <= _HOURS_IN_WEEK else 800, "simulations"),
    ]


def _scenario_lines(own: dict[str, dict[str, float]]) -> list[str]:
    usual: dict[str, dict[str, Any]] = {
        "demand rises 20%": {"demand": "+20%"},
        "handle time rises 10%": {"handle_time": "+10%"},
        "one person fewer": {"staff": "-1"},
    }
    lines = [
        "",
        *_comment("For `desim compare`. To plan for one: desim optimize STUDY --scenario NAME"),
    ]
    lines.append("[scenarios.today]")
    for name, settings in (usual | own).items():
        lines += ["", f"[scenarios.{_toml(name)}]", *(_line(k, v) for k, v in settings.items())]
    return lines


def _targets(options: DraftOptions) -> list[tuple[str, str]]:
    """Each as a constraint, and in words."""
    each, unit, found = "_by_interval" * (not options.overall), options.time_unit, []
    if options.wait_limit is not None:
        level, within = options.service_level, within_words(options.wait_limit, unit)
        found.append((f"on_time{each} >= {level:g}", f"serve {100 * level:g}% {within}"))
    if asa := options.asa:
        words = f"keep the ASA to {duration_words(asa, unit)}"
        found.append((f"wait_served{each} <= {asa:.6g}", words))
    if most := options.max_abandoned:
        found.append((f"abandoned{each} <= {most:g}", f"keep abandonment to {100 * most:g}%"))
    if cap := options.max_occupancy:
        found.append((f"utilization_by_interval <= {cap:g}", f"keep occupancy to {100 * cap:g}%"))
    return found


def _pattern_lines(keys: dict[str, Any]) -> list[str]:
    if not keys:
        return []
    lines = ["", "[network.stations.shift_patterns]"]
    lines += _comment(
        "Shifts lie within the hours in which customers come, unless opens and closes say "
        "otherwise. The search starts from the cheapest roster that covers the servers above."
    )
    lines += [_line(k, v, shifts.MEANINGS.get(k, "")) for k, v in keys.items() if k != "breaks"]
    if "breaks" in keys:
        lines += _comment("A window is the earliest and the latest start, after the shift's own.")
        lines += ["breaks = [", *(f"  {_toml(each)}," for each in keys["breaks"]), "]"]
    return lines


def _comment(text: str) -> list[str]:
    printable = "".join(c if c.isprintable() or c in "\n\xa0" else "?" for c in text)
    wrapped = (line for part in printable.split("\n") for line in textwrap.wrap(part, 96))
    return ["# " + line.replace("\xa0", " ") for line in wrapped]


def _line(key: str, value: Any, comment: str = "") -> str:
    line = f"{key} = {_toml(value)}"
    if isinstance(value, list) and len(line) > 100 and isinstance(value[0], int):
        rows = textwrap.indent(textwrap.fill(_toml(value)[1:-1], 96), "  ")
        return f"{key} = [\n{rows},\n]"
    return f"{line:<35} # {comment}" if comment else line


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        keys = (key if key.isascii() and key.isidentifier() else _toml(key) for key in value)
        pairs = (f"{key} = {_toml(item)}" for key, item in zip(keys, value.values(), strict=True))
        return f"{{ {', '.join(pairs)} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, float):
        return repr(float(value)).removesuffix(".0")
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
