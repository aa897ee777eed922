"""The tables that the command line and the report both show."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from desim.app.study import Study
from desim.errors import InputError
from desim.estimate import Estimate
from desim.streams import Streams
from desim.tables import Table, estimate_fields
from optimizers import Problem, Result, solve

_MOST_EXACT_VARIABLES = 12


@dataclass(frozen=True)
class ExactAnswer:
    """By formula: the best settings, and the objective at the start, the answer and that best."""

    x: Mapping[str, Any]
    values: tuple[float, float, float]


def exact_answer(result: Result) -> ExactAnswer | None:
    """Search the model's own formula, after the fact, to show how near the answer came."""
    problem = result.problem
    formula = getattr(problem.model, "exact", None)
    if formula is None or problem.space.size > _MOST_EXACT_VARIABLES or result.interrupted:
        return None

    def model(streams: Streams, /, **settings: Any) -> Any:
        return formula(**settings)

    vars(model)["labels"] = getattr(problem.model, "labels", ())

    def value(x: Mapping[str, Any]) -> float:
        settings = {**problem.settings, **x}
        outputs = formula(**settings)
        return (
            problem.sign
            * problem.score(
                settings, outputs if isinstance(outputs, Mapping) else {"value": outputs}
            )[0]
        )

    try:
        start, found = value(problem.start), value(result.x)
        twin = Problem(
            model,
            problem.variables,
            start=result.x,
            minimize=f"{problem.sign} * ({problem.objective.text})",
            subject_to=[constraint.text for constraint in problem.constraints],
            settings=problem.settings,
        )
        best = solve(twin, budget=800, seed=0, confirm=0).x
        return ExactAnswer(best, (start, found, value(best)))
    except InputError:  # no formula holds here
        return None


def setting_rows(problem: Problem, *settings: Mapping[str, Any]) -> list[list[Any]]:
    """A row for each entry of each variable, with a column for each of the `settings`."""
    labels, rows = getattr(problem.model, "labels", ()), []
    for name, variable in problem.variables.items():
        if variable.size is None:
            rows.append([name, *(each[name] for each in settings)])
            continue
        entries = labels if len(labels) == variable.size else range(variable.size)
        rows += [
            [f"{name}[{e}]", *(each[name][i] for each in settings)] for i, e in enumerate(entries)
        ]
    return rows


def interval(estimate: Estimate) -> str:
    return f"{estimate.rounded(estimate.low)} to {estimate.rounded(estimate.high)}"


def answer_table(study: Study, result: Result, exact: ExactAnswer | None) -> Table:
    problem, name = result.problem, result.problem.objective.text
    columns = ["", "today" if study.starts_today else "start", "best found"]
    rows = setting_rows(problem, problem.start, result.x, *([exact.x] if exact else []))
    rows.append([f"{name}, simulated", result.start_value, result.value])
    if exact:
        columns.append("exact optimum")
        rows.append([f"{name}, by formula", *exact.values])
    notes = [""]
    if np.isfinite(result.value.half_width):
        notes.append(
            f"{problem.goal}: {result.value} "
            f"({result.value.level:.0%} interval {interval(result.value)})"
        )
        notes.append(f"improvement over the start: {result.improvement}")
    notes += [f"{text}: {verdict}" for text, verdict in result.constraints.items()]
    notes += [f"seed {result.seed}, {result.calls:,} calls", result.message]
    return Table(columns, rows, [*notes, *(f"Warning: {each}" for each in result.warnings)])


def answer_records(result: Result) -> list[dict[str, Any]]:
    """The answer in tidy form, for a spreadsheet."""
    problem = result.problem
    rows = [
        {"item": name, "start": a, "best": b}
        for name, a, b in setting_rows(problem, problem.start, result.x)
    ]
    estimates = [
        (problem.goal, result.start_value.mean, result.value),
        ("improvement", None, result.improvement),
    ]
    estimates += [(text, None, verdict.value) for text, verdict in result.constraints.items()]
    for item, start, estimate in estimates:
        fields = estimate_fields(estimate)
        rows.append({"item": item, "start": start, "best": fields.pop("mean"), **fields})
    return rows


def load_table(study: Study) -> Table:
    network = study.network
    servers = study.today.get("servers", study.station_values("servers"))
    loads = network.loads(**study.today)
    rows = [
        [station.name, count, f"{flow:.4g}", f"{load:.2f}", _remark(station, load)]
        for station, count, flow, load in zip(
            network.stations, np.ravel(servers), network.traffic, loads, strict=True
        )
    ]
    return Table(["station", "servers", "arrival rate", "load", ""], rows, network.notes)


def _remark(station: Any, load: float) -> str:
    if load >= 1:
        return "overloaded" if station.capacity is None else "loses customers"
    return "nobody comes here" if load == 0 else "nearly saturated" if load > 0.95 else ""
