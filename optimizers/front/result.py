"""A Pareto front, with confidence intervals for its points."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.arrays import Array
from desim.diagnostics import Diagnostic
from desim.display.tables import Table, Tabular
from desim.errors import InputError, warn
from desim.files import FilePath, to_json
from desim.origin import Origin
from desim.run import Run
from optimizers.confirmation.verdicts import status
from optimizers.continuation import Continuation, continued, headline_and_warnings
from optimizers.evaluator import Samples
from optimizers.front import display
from optimizers.front.objectives import SeveralObjectives
from optimizers.front.point import Point
from optimizers.problem.expressions import parse_constraint

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LABEL_WIDTH = 40


@dataclass(frozen=True, eq=False, repr=False)
class Front(Tabular):
    """What `tradeoff` returns: the confirmed points of a Pareto front.

    Attributes:
        points: In rising order of the first objective.
        start: The given start, confirmed on the same streams; None if absent or unstable.
        calls: How many times the model was called.
        samples: The search's calls. Its `excess` holds the other objectives, then the constraints.
        message: What the search did, and what it left out.
        warnings: Reasons to distrust the result. `diagnostics` has them as data.
        interrupted: Whether Ctrl-C ended the search.
        seed: The seed that repeats it.
        problem: The model, variables, objectives and constraints.

    Example:
        >>> import optimizers
        >>> def desk(streams, n):
        ...     return {"wait": 12 / n + streams["day"].normal(0, 0.1)}
        >>> staff = {"n": optimizers.Integer(1, 3)}
        >>> front = optimizers.tradeoff(desk, staff, minimize=["n", "wait"], budget=50, seed=1)
        >>> front.cheapest("wait <= 5").x
        {'n': 3}
    """

    points: Sequence[Point]
    start: Point | None
    calls: int
    samples: Samples
    message: str
    warnings: Sequence[str]
    interrupted: bool
    seed: int
    problem: SeveralObjectives
    diagnostics: Sequence[Diagnostic] = ()
    _continuation: Continuation | None = None

    @property
    def objectives(self) -> list[str]:
        """The objectives' texts: those minimized, and then those maximized."""
        return [goal.text for goal in self.problem.goals]

    def cheapest(self, *limits: str) -> Point:
        """The best point in the first objective that is shown to meet all of the `limits`.

        Those are constraints on any output or variable, such as "wait <= 5". It warns if a better
        point is too close to call, and raises InputError if no point meets them.
        """
        ranked = self.points[:: self.problem.sign]
        found = [self._statuses(point, limits) for point in ranked]
        passed = [place for place, own in enumerate(found) if set(own.values()) <= {"met"}]
        wanted = " and ".join(f'"{each}"' for each in limits) or "the constraints"
        caveat = ""
        for point, own in zip(ranked[: min(passed, default=None)], found, strict=False):
            if "violated" not in own.values():
                unclear = " and ".join(f'"{name}"' for name in own if own[name] == "unclear")
                caveat = (
                    f"Point {self.points.index(point) + 1} may, but the runs or their warnings "
                    f"leave {unclear} open. `decide` can go on from here."
                )
                break
        if not passed:
            hint = caveat or "Ease it, or widen the variables' bounds."
            raise InputError(f"No point on the front was shown to meet {wanted}. {hint}")
        if caveat:
            warn(f"No cheaper point was shown to meet {wanted}. {caveat}")
        return ranked[passed[0]]

    def decide(self, budget: int = 2000, **options: Any) -> "Front":
        """Go on until each point's constraints are decided, moving any that lies too near one.

        Missing discrete neighbours are added, unless `points` was given. The calls that are left go
        to all points alike, which sharpens the steps and `cheapest`.

        Args:
            budget, **options: As for `Result.decide`, whose error control holds for each point.

        Returns:
            A new `Front`, whose `calls` include this one's.

        Example:
            >>> import optimizers
            >>> def desk(streams, n):
            ...     return {"wait": 12 / n + streams["day"].normal(0, 1)}
            >>> staff = {"n": optimizers.Integer(1, 5)}
            >>> front = optimizers.tradeoff(desk, staff, minimize=["n", "wait"], budget=50, seed=1)
            >>> front.decide(5000).cheapest("wait <= 3.3").x
            {'n': 4}
        """
        front: Front = continued(self._continuation, budget, options, self.diagnostics)
        return front

    @property
    def origin(self) -> Origin:
        """The options of the search, and of any `decide`."""
        return self._continuation.origin if self._continuation else Origin()

    @property
    def caption(self) -> str:
        level = self.points[0].values[0].level
        return f"{self.calls:,} calls, seed {self.seed}, {level:.0%} intervals."

    def table(self) -> Table:
        """The points, their steps and the notes, as they are printed."""
        headline, warnings = headline_and_warnings(self.warnings, self.diagnostics)
        notes = [self.caption, self.message, *warnings]
        return replace(
            display.table(self.problem, self.points, self.start, notes), headline=headline
        )

    def records(self) -> list[dict[str, Any]]:
        """A dict for each point: its settings, objectives, steps and confidence limits."""
        return display.records(self.problem, self.points)

    def to_json(self, path: FilePath | None = None) -> str:
        """The front as JSON text, also written to `path` if given. Non-finite numbers are null."""
        stored = "calls", "message", "warnings", "interrupted", "seed"
        fields = {
            "objectives": [str(goal) for goal in self.problem.goals],
            "points": [point.summary() for point in self.points],
            "start": self.start and self.start.summary(),
        }
        return to_json("front", fields | {name: getattr(self, name) for name in stored}, path)

    def plot(self, ax: "Axes | None" = None, *, start_name: str = "start") -> "Axes":
        """Draw the points and the start on `ax`, and return it. A third objective is a colour."""
        from matplotlib.ticker import MaxNLocator

        from desim.display.plots import EXACT_COLOUR, legend_above, literal, prepare

        points, start = self.points, self.start
        labels = [textwrap.fill(each, _LABEL_WIDTH, max_lines=2) for each in self.objectives]
        ax = prepare(ax, labels[0], labels[1])
        means, is_clear = _bars(ax, points, "0.45"), np.array([each.distinct for each in points])
        level = points[0].values[0].level
        label = f"confirmed, with {level:.0%} intervals" if points[0].outputs else "not confirmed"
        if len(labels) == 3:
            dots = ax.scatter(means[0], means[1], c=means[2], s=28, zorder=3, label=label)
            ax.figure.colorbar(dots, ax=ax, label=literal(labels[2]))
        else:
            ax.plot(*means, color="C0", linewidth=0.8, alpha=0.5)
            ax.plot(*means[:, is_clear], "o", color="C0", ms=4, label=label)
            if not is_clear.all():
                unclear = means[:, ~is_clear]
                ax.plot(*unclear, "o", color="C0", mfc="white", ms=4, label="step not significant")
        if start:
            spot, label = _bars(ax, [start], EXACT_COLOUR)[:2], literal(start_name)
            ax.plot(*spot, "D", color=EXACT_COLOUR, mfc="none", ms=8, zorder=4, label=label)
        for axis, values in zip((ax.xaxis, ax.yaxis), means, strict=False):
            if not (values % 1).any():
                axis.set_major_locator(MaxNLocator(integer=True))
        legend_above(ax)
        return ax

    def _statuses(self, point: Point, limits: Sequence[str]) -> dict[str, str]:
        """Of the problem's constraints and of the `limits`, by the last look to decide each."""
        if not isinstance(point.outputs, Run):
            raise InputError("The points were not confirmed, so none is shown to be feasible.")
        trials = [point.trial, point.trial and point.trial.first]
        looks = [each.judged for each in trials if each] or [point.outputs]
        found = {name: each.status for name, each in point.constraints.items()}
        for constraint in (
            c for text in limits for c in parse_constraint(text, point.outputs.labels)
        ):
            if constraint.sense == "==":
                raise InputError(f'"{constraint.text}": a constraint here takes <= or >=.')
            seen = (status(constraint, run, partial=bool(point.failures)) for run in looks)
            own = next((each for each in seen if each != "unclear"), "unclear")
            if found.get(constraint.text, "unclear") == "unclear":
                found[constraint.text] = own
        return found


def _bars(ax: "Axes", points: Sequence[Point], colour: str) -> Array:
    """Draw the intervals, and return the means as [objective, point]."""
    figures = np.array([[(v.mean, v.low, v.high) for v in each.values] for each in points]).T
    means, low, high = np.where(np.isfinite(figures), figures, np.nan)
    across, up = np.abs(np.stack([means - low, high - means], axis=1))[:2]
    ax.errorbar(means[0], means[1], up, across, fmt="none", ecolor=colour, elinewidth=1)
    return np.asarray(means)
