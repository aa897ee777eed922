"""A front's points as a table to read, and as records for a spreadsheet."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from desim.diagnostics import Diagnostic
from desim.display.tables import Table, show_value
from desim.estimate import Estimate
from optimizers.front.objectives import SeveralObjectives
from optimizers.front.point import Point
from optimizers.problem import setting_rows
from optimizers.variables import Choice, Real

_MAX_INLINE, _MAX_NAMED_CHANGES = 4, 2  # entries of the variables
_REMARKS = {
    "step not significant": "the runs cannot tell its gain, or its loss, from zero",
    "feasibility unclear": "the runs could not show that it meets every constraint",
    "infeasible": "",
    "has warnings": "see the warnings",
}


def table(
    problem: SeveralObjectives,
    points: Sequence[Point],
    start: Point | None,
    notes: Sequence[str],
    start_name: str = "start",
) -> Table:
    """Many settings get a table of their own, and a column with nothing to say is left out."""
    shown = [*points, start] if start else list(points)
    names = [*map(str, range(1, len(points) + 1)), start_name][: len(shown)]
    settings: list[tuple[str, list[Any]]] = [
        (name, [each.x[name] for each in shown])
        for name in problem.variables
        if name not in shown[0].values.texts
    ]
    is_inline = problem.space.size <= _MAX_INLINE
    befores = [None, *points[:-1], None]
    changes = [a and step_words(problem, a.x, b.x) for a, b in zip(befores, shown, strict=False)]
    columns: list[tuple[str, Sequence[Any]]] = [("point", names), *settings * is_inline]
    columns += [
        (goal.text, [each.values[i] for each in shown]) for i, goal in enumerate(problem.goals)
    ]
    columns += [("step", changes)] + [
        (f"change in {goal.text}", [each.step and signed(each.step[i]) for each in shown])
        for i, goal in enumerate(problem.goals)
        if problem.formula(goal) is None
    ]
    # A diagnostic of every point is left to the warnings.
    usual = {"has warnings"} if all(each.warnings for each in shown) else set()
    marks = [[remark for remark in remarks(each) if remark not in usual] for each in shown]
    columns.append(("", list(map(", ".join, marks))))
    key = [f'"{k}": {v}.' for k, v in _REMARKS.items() if v and any(k in each for each in marks)]
    details = [] if is_inline else [_from_columns([("point", names), *settings], [], [])]
    return _from_columns(columns, [*key, *notes], details)


def records(problem: SeveralObjectives, points: Sequence[Point]) -> list[dict[str, Any]]:
    rows = []
    for number, point in enumerate(points, 1):
        row: dict[str, Any] = {"point": number, **dict(setting_rows(problem, point.x))}
        for place, goal in enumerate(problem.goals):
            step = point.step[place] if point.step else Estimate.exactly(np.nan)
            for name, each in [(goal.text, point.values[place]), (f"{goal.text} step", step)]:
                row |= {name: each.mean, f"{name} low": each.low, f"{name} high": each.high}
        rows.append(row | {"distinct": point.distinct, "remarks": ", ".join(remarks(point))})
    return rows


def remarks(point: Point) -> list[str]:
    found = {each.status for each in point.constraints.values()}
    applies = not point.distinct, "unclear" in found, "violated" in found, bool(point.warnings)
    return [remark for remark, holds in zip(_REMARKS, applies, strict=True) if holds]


def grouped_diagnostics(points: Sequence[Point], start: Point | None) -> list[Diagnostic]:
    """Diagnostics that differ only in their figures are given once, with those of the first."""
    groups: dict[object, tuple[Diagnostic, list[int]]] = {}
    for number, point in [*enumerate(points, 1), (0, start)]:
        for each in point.diagnostics if point else ():
            groups.setdefault(each.key, (each, []))[1].append(number)
    return [
        first.aside(
            f"At {_point_list(numbers)}{', with the figures of the first' * (len(numbers) > 1)}"
        )
        for first, numbers in groups.values()
    ]


def _point_list(numbers: Sequence[int]) -> str:
    """As "points 1 to 3, 7 and the start", where 0 is the start."""
    points = sorted({*numbers} - {0})
    runs = [[n for _, n in run] for _, run in groupby(enumerate(points), lambda p: p[1] - p[0])]
    listed = ", ".join(f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs)
    words = [f"point{'s' * (len(points) > 1)} {listed}"] * bool(points)
    return " and ".join(words + ["the start"] * (0 in numbers))


def signed(change: Estimate) -> str:
    return "+" * bool(change.mean > 0) + str(change)


def step_words(problem: SeveralObjectives, old: Mapping[str, Any], new: Mapping[str, Any]) -> str:
    """As "+1 nurses", if only one or two discrete settings differ."""
    words = []
    for name, a, b in setting_rows(problem, old, new):
        variable = problem.variables.get(name) or problem.variables[name.partition("[")[0]]
        if show_value(a) == show_value(b):
            continue
        if isinstance(variable, Real):
            return ""
        words.append(
            f"{name} {show_value(b)}" if isinstance(variable, Choice) else f"{b - a:+d} {name}"
        )
    return ", ".join(words) if len(words) <= _MAX_NAMED_CHANGES else ""


def _from_columns(
    columns: Sequence[tuple[str, Sequence[Any]]], notes: Sequence[str], details: Sequence[Table]
) -> Table:
    kept = [(name, cells) for name, cells in columns if any(map(show_value, cells))]
    headings, cells = zip(*kept, strict=True)
    return Table(headings, list(zip(*cells, strict=True)), notes, details)
