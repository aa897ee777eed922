"""Today's settings: the baseline that an answer is compared with.

They are the start that the user gave, or else the model's own defaults. A search that has neither
starts in the middle of its ranges. Nobody runs that, so no summary or report compares with it.
"""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from desim.diagnostics import Diagnostic, formatted
from desim.errors import InputError, ModelError, UnstableError
from desim.estimate import Estimate
from desim.execution.fingerprint.fingerprinter import same_settings
from desim.execution.jobs import Job, Outcome
from desim.execution.runner import Runner
from desim.outputs import Model, Settings, checked_settings, default_settings
from desim.run import Run
from optimizers import Choice, Front, Problem, Result
from optimizers.confirmation.runs import MIN_CONFIRMATION_RUNS, ConfirmationRuns, gain
from optimizers.evaluator import CONFIRMATION
from optimizers.front.point import ByObjective, Point
from optimizers.problem.expressions import objective_at
from optimizers.variables import Variable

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

    Without a today, a front has no `start`, and a result no `start_outputs`.
    """
    diagnostics = [
        each
        for each in result.diagnostics
        if each.context != "At the start" and each.code not in ("unstable_start", "better_start")
    ]
    shown = replace(result, message=_AGAINST_START.sub("", result.message), diagnostics=diagnostics)
    if isinstance(shown, Front):
        shown = replace(shown, start=None)
        shown = shown if today is None else _with_todays_point(shown, today)
    else:
        shown = replace(shown, start_outputs={})
        shown = shown if today is None else _compared(shown, today)
    return replace(shown, warnings=formatted(shown.diagnostics))


def _compared(result: Result, today: Settings) -> Result:
    problem, level, answer = copy(result.problem), result.value.level, result.trial
    problem.start = dict(today)
    result = replace(result, problem=problem)
    if answer is None:  # it has no estimates either
        return result
    is_answer = same_settings(today, result.x)
    trial = answer if is_answer else _simulate(today, answer)
    if isinstance(trial, Diagnostic):
        worst = np.inf if trial.code == "unstable_start" else np.nan
        return replace(
            result,
            start_value=Estimate.unbounded(problem.sign * worst, level),
            improvement=Estimate.unbounded(worst, level),
            diagnostics=[*result.diagnostics, trial],
        )
    improvement = Estimate.exactly(0, level) if is_answer else gain(answer, trial)
    diagnostics = _with_unseen(result.diagnostics, trial)
    if improvement.high < 0 and not trial.is_rejected and _is_within(problem, today):
        text = "Today's settings do better than this answer. Give them as the search's start."
        diagnostics.append(Diagnostic("better_start", text))
    return replace(
        result,
        start_value=trial.value,
        start_outputs=trial.run,
        improvement=improvement,
        diagnostics=diagnostics,
    )


def _with_todays_point(front: Front, today: Settings) -> Front:
    for point in front.points:
        if same_settings(today, point.x):
            return replace(front, start=replace(point, step=None, distinct=True))
    if (first := front.points[0].trial) is None:
        return front
    if isinstance(trial := _simulate(today, first), Diagnostic):
        return replace(front, diagnostics=[*front.diagnostics, trial])
    run, goals = trial.run, front.problem.goals
    means = (run.estimate_statistic(objective_at(g.expression, run.settings)) for g in goals)
    values, failures = ByObjective.of(front.objectives, means), len(trial.failures)
    start = Point(
        today, values, constraints=trial.verdicts, outputs=run, failures=failures, trial=trial
    )
    return replace(front, start=start, diagnostics=_with_unseen(front.diagnostics, trial))


class _TodaysRuns(ConfirmationRuns):
    """Today may lie outside the search space, so its `x` holds settings, and is no vector."""

    x: Any

    def run_of(self, outcomes: Sequence[Outcome]) -> Run:
        usable = [each for each in outcomes if not isinstance(each, UnstableError)]
        return Run(self.problem.model, self.x, usable, self.seed, self.level, self.elsewhere)


def _simulate(today: Settings, like: ConfirmationRuns) -> ConfirmationRuns | Diagnostic:
    """Runs on the streams that confirmed the answer, so that they pair; or why there are none."""
    model, runs = like.problem.model, max(len(like.paired), MIN_CONFIRMATION_RUNS)
    unstable = Diagnostic("unstable_start", "The model is unstable today.", severity="note")
    try:
        settings: Any = checked_settings(model, {**like.problem.settings, **today})
        with Runner(model, like.seed) as runner:
            outcomes = list(runner.run(Job(settings, CONFIRMATION + i) for i in range(runs)))
    except UnstableError:
        return unstable
    except (InputError, ModelError) as error:
        return Diagnostic("failed_runs", f"Today's settings could not be simulated. {error}")
    trial = _TodaysRuns(
        like.problem, settings, outcomes, outcomes, like.seed, like.level, like.elsewhere
    )
    return trial if trial.is_usable else unstable


def _with_unseen(diagnostics: Sequence[Diagnostic], today: ConfirmationRuns) -> list[Diagnostic]:
    seen = {each.key for each in diagnostics}
    return [*diagnostics, *(d.aside("Today") for d in today.diagnostics() if d.key not in seen)]


def _is_within(problem: Problem, today: Settings) -> bool:
    """Of the ranges, and of the constraints on the variables."""
    with suppress(InputError):
        problem.vector(today)
        return True
    return False
