"""Today's settings: the baseline that an answer is compared with.

They are the start that the user gave, or else the model's own defaults. A search that has neither
starts in the middle of its ranges. Nobody runs that, so no summary or report compares with it.
"""

import re
import warnings
from collections.abc import Mapping
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from desim.comparison import compare
from desim.diagnostics import Diagnostic, formatted
from desim.errors import InputError, ModelError, SimulationWarning, UnstableError
from desim.estimate import Estimate
from desim.execution.fingerprint.fingerprinter import same_settings
from desim.outputs import Model, Settings, default_settings
from desim.run import Run, paired_difference
from optimizers import Choice, Front, Problem, Result
from optimizers.confirmation.verdicts import verdicts
from optimizers.front.point import ByObjective, Point
from optimizers.problem.expressions import objective_at
from optimizers.variables import Variable

BETTER_START = "better_start"
_MIN_REPLICATIONS, _MAX_REPLICATIONS = 5, 50
_WHAT_IFS = {"handle_time": 1, "patience": 1, "extra_staff": 0}  # that leave a network as it is
_AGAINST_START = re.compile(
    r' ?The start has a better objective, but violates ".*?"( and \d+ more)?\.(?= |$)'
)


def todays_settings(
    model: Model, variables: Mapping[str, Variable], given: Settings
) -> dict[str, Any] | None:
    """Each variable's value, `given` or by default. None unless all of them have one."""
    defaults = (_WHAT_IFS if hasattr(model, "stations") else {}) | default_settings(model)
    found = {
        k: defaults[k] for k, v in variables.items() if k in defaults and _fits(v, defaults[k])
    }
    found |= given
    return found if found.keys() == variables.keys() else None


def _fits(variable: Variable, default: Any) -> bool:
    """It may lie outside the range. None usually stands for a value that the model works out."""
    with suppress(InputError):
        variable.encode("The default", default)
        return True
    return isinstance(variable, Choice) and not variable.size and default is not None


def from_today(result: Any, today: Settings | None) -> Any:
    """A Result or Front whose search started elsewhere, as if it had started from `today`.

    That takes further replications. Without a today, a result's `start_outputs` are empty.
    """
    diagnostics = [
        each
        for each in result.diagnostics
        if each.context != "At the start" and each.code != "unstable_start"
    ]
    shown = replace(result, message=_AGAINST_START.sub("", result.message), diagnostics=diagnostics)
    if isinstance(shown, Front):
        found = None if today is None else _todays_point(shown, today)
        diagnostics += [found] if isinstance(found, Diagnostic) else []
        shown = replace(shown, start=found if isinstance(found, Point) else None)
    elif today is None:
        shown = replace(shown, start_outputs={})
    else:
        shown = _compared(shown, today)
    return replace(shown, warnings=formatted(shown.diagnostics))


def _compared(result: Result, today: Settings) -> Result:
    problem, level = copy(result.problem), result.value.level
    problem.start = dict(today)
    result = replace(result, problem=problem)
    if not result.outputs:  # the answer has no estimates either
        return result
    if same_settings(today, result.x):
        same: dict[str, Any] = {"start_value": result.value, "start_outputs": result.outputs}
        return replace(result, **same, improvement=Estimate.exactly(0, level))
    runs = _simulate(result, result.outputs, today, result.x)
    if isinstance(runs, Diagnostic):
        worst = np.inf if runs.code == "unstable_start" else np.nan
        return replace(
            result,
            start_value=Estimate.unbounded(problem.sign * worst, level),
            start_outputs={},
            improvement=Estimate.unbounded(worst, level),
            diagnostics=[*result.diagnostics, runs],
        )
    old, new = ((run, objective_at(problem.objective, run.settings)) for run in runs)
    gain = paired_difference(*old, *new) if problem.sign > 0 else paired_difference(*new, *old)
    diagnostics = [*result.diagnostics, *_unseen(runs[0], result)]
    if gain.high < 0 and _may_be_feasible(problem, runs[0]):
        text = "Today's settings do better than this answer. Give them as the search's start."
        diagnostics.append(Diagnostic(BETTER_START, text))
    return replace(
        result,
        start_value=runs[0].estimate_statistic(old[1]),
        start_outputs=runs[0],
        improvement=gain,
        diagnostics=diagnostics,
    )


def _todays_point(front: Front, today: Settings) -> Point | Diagnostic | None:
    for point in front.points:
        if same_settings(today, point.x):
            return replace(point, step=None, distinct=True)
    if not (outputs := front.points[0].outputs):
        return None
    if isinstance(runs := _simulate(front, outputs, today), Diagnostic):
        return runs
    [run], goals = runs, front.problem.goals
    values = (run.estimate_statistic(objective_at(g.expression, run.settings)) for g in goals)
    judged = verdicts(front.problem, run.settings, run, run.level)
    return Point(today, ByObjective.of(front.objectives, values), constraints=judged, outputs=run)


def _simulate(result: Result | Front, like: Any, *points: Settings) -> list[Run] | Diagnostic:
    """Paired runs, as many as the run that they are `like`; or else why there are none."""
    problem, n = result.problem, min(max(like.n, _MIN_REPLICATIONS), _MAX_REPLICATIONS)
    scenarios = {str(i): {**problem.settings, **x} for i, x in enumerate(points)}
    try:
        with warnings.catch_warnings(action="ignore", category=SimulationWarning):
            # The search's own seed would favour its answer.
            runs = compare(problem.model, scenarios, n=n, seed=result.seed + 1, level=like.level)
    except UnstableError:
        return Diagnostic("unstable_start", "The model is unstable today.", severity="note")
    except (InputError, ModelError) as error:
        return Diagnostic("failed_runs", f"Today's settings could not be simulated. {error}")
    return list(runs.values())


def _unseen(run: Run, result: Result) -> list[Diagnostic]:
    seen = {each.key for each in result.diagnostics}
    return [each.aside("Today") for each in run.diagnostics if each.key not in seen]


def _may_be_feasible(problem: Problem, today: Run) -> bool:
    try:
        problem.vector(problem.start)
    except InputError:
        return False
    judged = verdicts(problem, today.settings, today, today.level)
    return all(each.status != "violated" for each in judged.values())
