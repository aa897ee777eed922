"""Recognize simple objectives and constraints, so that reports can name and validate them."""

import re
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from desim import checks
from desim.app.schema import OptimizeTable
from desim.errors import InputError
from desim.estimate import Estimate
from desim.labels import axes_of
from optimizers import Problem, Result
from optimizers.problem import setting_rows
from optimizers.problem.expressions import Constraint

MAX_VALIDATED_STATIONS = 8  # that get a replay and input uncertainty of their own
_OUTPUT = re.compile(r"""\s*(\w+)\s*(?:\[\s*(?:"([^"]*)"|'([^']*)'|(\d+))\s*\])?\s*""")
_SEVERAL_LABELS = re.compile(r"""\s*(\w+_by_class)\s*\[((?:\s*+["'][^"']+["']\s*+,?)+)\]\s*""")
_BOUND = re.compile(r"(.*?)(<=|>=|==)\s*([-+]?[\d.]+(?:e[-+]?\d+)?)\s*")


class OutputRef(NamedTuple):
    """An expression that is just an output or a setting, or one `entry` of it."""

    name: str
    entry: str | None


class Bound(NamedTuple):
    subject: str
    sense: str
    value: float


def parse_output(text: str, labels: tuple[str, ...]) -> OutputRef | None:
    if found := _SEVERAL_LABELS.fullmatch(text):
        return OutputRef(found[1], ", ".join(re.findall(r"[\"']([^\"']+)[\"']", found[2])))
    if not (found := _OUTPUT.fullmatch(text)):
        return None
    along = axes_of(found[1], labels)[0]
    if found[4] and int(found[4]) < len(along):
        return OutputRef(found[1], along[int(found[4])])
    return OutputRef(found[1], found[2] or found[3] or found[4])


def parse_bound(text: str) -> Bound | None:
    """A constraint that compares an expression with a number."""
    found = _BOUND.fullmatch(text)
    return Bound(found[1].strip(), found[2], float(found[3])) if found else None


def service_level_target(network: Any, problem: Problem | None, station: int) -> float | None:
    """The service level that the constraints ask of a station, overall or in each interval."""
    return target_in(network, problem.output_constraints if problem else (), station)


def target_in(network: Any, constraints: Iterable[Constraint], station: int) -> float | None:
    for constraint in constraints:
        [name, *others] = constraint.excess.names or [""]
        if others or name not in ("on_time_by_interval", "on_time", "late"):
            continue
        # With the other stations perfect, the excess falls in a straight line to 0 at the target.
        levels = np.ones((2, len(network.labels), *[len(network.intervals)] * ("_by_" in name)))
        levels[0, station] = 0
        shares = 1 - levels if name == "late" else levels
        worst, best = (constraint.excess({name: each}).max() for each in shares)
        if worst > 0 > best:
            return float(worst / (worst - best))
    return None


def with_target(asked: OptimizeTable | None, target: object) -> OptimizeTable:
    """The same question, with another service level in each constraint that sets one."""
    level = checks.fraction("The target, a share such as 0.9,", target)
    texts = asked.subject_to if asked else []
    bounds = [parse_bound(text) for text in texts]
    levels = [
        b and b.sense == ">=" and re.match(r"on_time\w*(\[.*\])?$", b.subject) for b in bounds
    ]
    if asked is None or not any(levels):
        raise InputError(
            'It replaces the number in a constraint such as "on_time >= 0.8". Add one.'
        )
    changed = [
        f"{is_level[0]} >= {level:g}" if is_level else text
        for text, is_level in zip(texts, levels, strict=True)
    ]
    return asked.model_copy(update={"subject_to": changed})


def is_by_interval(problem: Problem | None) -> bool:
    constraints = problem.output_constraints if problem else ()
    return any("on_time_by_interval" in each.excess.names for each in constraints)


def service_level(outputs: Mapping[str, Estimate]) -> Estimate | None:
    """Each station's service level, whichever engine ran."""
    if "on_time" in outputs or "late" not in outputs:
        return outputs.get("on_time")
    late = outputs["late"]
    return Estimate(1 - late.mean, late.se, 1 - late.high, 1 - late.low, late.level)


def at_station(network: Any, index: int) -> str:
    """As " at till"; nothing if there is only one station."""
    return f" at {network.labels[index]}" * (len(network.stations) > 1)


def answer_settings(result: Result) -> dict[str, Any]:
    """All that the model is called with at the answer, fixed settings included."""
    return {**result.problem.settings, **result.x}


def answer_rows(result: Result, *more: Any, without: Collection[str] = ()) -> list[list[Any]]:
    """Each entry of a variable: at the start, at the answer, and in any `more` settings.

    Shifts that nobody works in any of them are left out.
    """
    rows = setting_rows(result.problem, result.problem.start, result.x, *more)
    parts = result.problem.layout.parts
    has_shifts = hasattr(result.problem.model, "roster")
    return [
        row
        for name in parts
        if name not in without
        for row in rows[parts[name]]
        if not (has_shifts and name == "roster") or any(row[1:])
    ]


def stations_with_wait_limit(network: Any, problem: Problem | None) -> list[int]:
    return [
        index
        for index, station in enumerate(network.stations)
        if station.wait_limit or service_level_target(network, problem, index) is not None
    ]
