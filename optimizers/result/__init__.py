"""The result of a search: the answer, its confirmed estimates, and the search's history."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from desim.diagnostics import Diagnostic
from desim.display.tables import Table, Tabular, show_value
from desim.estimate import Estimate
from desim.files import FilePath, to_json
from desim.origin import Origin
from optimizers.confirmation.runs import ConfirmationRuns
from optimizers.confirmation.verdicts import Verdict
from optimizers.continuation import Continuation, continued, headline_and_warnings
from optimizers.evaluator import Samples
from optimizers.problem import Problem

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NOT_STORED = ("problem", "samples", "diagnostics", "_continuation")


def as_settings(x: Any) -> dict[str, Any]:
    """Settings as they are, and the bare array that `minimize` gives under the name "x"."""
    return dict(x) if isinstance(x, Mapping) else {"x": x}


class Step(NamedTuple):
    """One entry of a search's history.

    Attributes:
        calls, x: The model calls made so far, and the incumbent then.
        value: The search's own estimate of its objective, which is noisy and optimistic.

    Example:
        >>> import optimizers
        >>> optimizers.minimize(lambda x, streams: x[0] ** 2, [3], method="rps").history[0]
        Step(calls=0, x=array([3.]), value=9.0)
    """

    calls: int
    x: Any
    value: float


@dataclass(frozen=True, eq=False, repr=False)
class Result(Tabular):
    """The answer of a search, with estimates from the confirmation runs only.

    Without confirmation (`confirm=0`, or an interrupted run), `value` is the search's own estimate
    with an infinite confidence interval, and the other estimates are undefined.

    Attributes:
        x: The best settings found.
        value, start_value: The objective's `Estimate` at the answer and at the start.
        improvement: Their paired difference. Positive is better.
        constraints: A `Verdict` under each constraint's text.
        outputs, start_outputs: Every output's `Estimate` at the answer and at the start.
        history, samples: A `Step` for each iteration, and the `Samples` of every call.
        message, warnings, diagnostics: Why the method stopped, and any warnings, as text and data.
        problem, method, seed, calls, interrupted: How the search was run.

    Example:
        >>> import optimizers
        >>> result = optimizers.minimize(lambda x, s: x[0] ** 2, [3], budget=60, seed=1)
        >>> round(result.improvement.mean, 1)
        9.0
    """

    x: Any
    value: Estimate
    improvement: Estimate
    constraints: Mapping[str, Verdict]
    outputs: Mapping[str, Estimate]
    start_value: Estimate
    start_outputs: Mapping[str, Estimate]
    calls: int
    history: Sequence[Step]
    samples: Samples
    method: str
    message: str
    warnings: Sequence[str]
    interrupted: bool
    seed: int
    problem: Problem
    diagnostics: Sequence[Diagnostic] = ()
    _continuation: Continuation | None = None

    def decide(self, budget: int = 2000, **options: Any) -> "Result":
        """Go on until the constraints are decided, and any cheaper neighbour too.

        If the answer lies too near a constraint, it moves to the nearest setting that can be shown
        to meet it, and the message gives the cost. However often this is called, the chance that a
        violated constraint is ever called "met" is at most one minus the confidence level.

        Args:
            budget: The most further calls to make. Ctrl-C returns what has been shown so far.
            **options: `workers`, `journal`, `timeout` and `version`, which are by default those of
                the search; and `executor` and `progress`. All are as for `solve`.

        Returns:
            A new `Result`, whose `calls` include this one's.

        Example:
            >>> from optimizers import Integer, Problem, solve
            >>> def desk(streams, n):
            ...     return {"wait": 12 / n + streams["day"].normal(0, 1)}
            >>> staff = {"n": Integer(1, 9)}
            >>> problem = Problem(desk, staff, minimize="n", subject_to=["wait <= 2.8"])
            >>> result = solve(problem, budget=100, seed=1).decide(2000)
            >>> result.x, result.constraints["wait <= 2.8"].status
            ({'n': 5}, 'met')
        """
        result: Result = continued(self._continuation, budget, options, self.diagnostics)
        return result if isinstance(self.x, Mapping) else with_bare_array(result)

    @property
    def origin(self) -> Origin:
        """The options of the search, and of any `decide`."""
        return self._continuation.origin if self._continuation else Origin()

    @property
    def trial(self) -> ConfirmationRuns | None:
        """The answer's confirmation runs, for desim's own use."""
        trials = self._continuation.tester.trials if self._continuation else []
        return next((each for each in trials if each.is_usable and each.run is self.outputs), None)

    @property
    def settings(self) -> dict[str, Any]:
        """The answer under its variables' names."""
        return as_settings(self.x)

    def table(self) -> Table:
        """The answer, its estimates and its verdicts, as printed."""
        rows: list[list[Any]] = [[name, show_value(x)] for name, x in self.settings.items()]
        rows += [[self.problem.goal, self.value], ["at the start", self.start_value]]
        rows += [["improvement", self.improvement], *map(list, self.constraints.items())]
        caption = f"{self.calls} calls, seed {self.seed}, {self.value.level:.0%} intervals."
        headline, warnings = headline_and_warnings(self.warnings, self.diagnostics)
        return Table(["", "result"], rows, [caption, self.message, *warnings], headline=headline)

    def to_json(self, path: FilePath | None = None) -> str:
        """The result as JSON text, also written to `path` if given. Non-finite numbers are null."""
        fields = {
            "objective": self.problem.goal,
            "start": self.problem.start,
            **{name: value for name, value in vars(self).items() if name not in _NOT_STORED},
            "history": [step._asdict() for step in self.history],
        }
        return to_json("result", fields, path)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the search's progress and the confirmed value, on `ax` or on new axes."""
        from desim.display.plots import EXACT_COLOUR, legend_above, prepare

        ax, value = prepare(ax, "model calls", self.problem.objective.axis_label), self.value
        steps = np.array([(step.calls, step.value) for step in self.history])
        calls, values = steps[np.isfinite(steps[:, 1])].T
        ax.step(calls, values, ".-", where="post", lw=1.2, ms=3, label="the search's own estimate")
        if np.isfinite(value.half_width):
            errors = [[value.mean - value.low], [value.high - value.mean]]
            label = f"confirmed: {value}"
            ax.errorbar(
                self.calls, value.mean, errors, fmt="o", color=EXACT_COLOUR, capsize=3, label=label
            )
        legend_above(ax)
        return ax

    def plot_surface(
        self, across: str | int = 0, up: str | int = 1, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw contours fitted to the search's runs, with the constraints and the path.

        Name two variables, such as "rates[0]", or give their positions. The others stay at `x`.
        """
        from optimizers.result.contours import plot_surface

        path = [as_settings(step.x) for step in self.history]
        return plot_surface(self.problem, self.samples, path, self.settings, (across, up), ax)


def with_bare_array(result: Result) -> Result:
    """The inverse of `as_settings`, for the answer and the history."""
    history = [step._replace(x=step.x["x"]) for step in result.history]
    return replace(result, x=result.x["x"], history=history)
