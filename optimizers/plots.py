"""Plots of searches. Importing this module loads matplotlib."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from desim.plots import EXACT_COLOUR, legend_above, literal, prepare

if TYPE_CHECKING:
    from optimizers.racing import Race
    from optimizers.result import Result


def objective_label(text: str) -> str:
    return text if len(text) <= 30 else "objective"


def plot_progress(result: "Result", ax: Axes | None) -> Axes:
    ax = prepare(ax, "model calls", objective_label(result.problem.objective.text))
    steps = np.array([(step.calls, step.value) for step in result.history])
    calls, values = steps[np.isfinite(steps[:, 1])].T
    ax.step(calls, values, ".-", where="post", lw=1.2, ms=3, label="the search's own estimate")
    value = result.value
    if np.isfinite(value.half_width):
        errors = [[value.mean - value.low], [value.high - value.mean]]
        label = f"confirmed: {value}"
        ax.errorbar(
            result.calls, value.mean, errors, fmt="o", color=EXACT_COLOUR, capsize=3, label=label
        )
    legend_above(ax)
    return ax


def plot_race(race: "Race", optimum: float | None, ax: Axes | None) -> Axes:
    name = objective_label(race.problem.objective.text)
    ax = prepare(ax, "model calls", name if optimum is None else f"gap in {name}")
    for method in race.ranking:
        curves = race.curves[method]
        if optimum is not None:
            curves = np.abs(curves - optimum)
        with np.errstate(invalid="ignore"):  # an unstable point scores infinity, and leaves a gap
            low, median, high = np.quantile(curves, [0.25, 0.5, 0.75], axis=0)
        (line,) = ax.plot(race.calls, median, label=literal(method))
        ax.fill_between(race.calls, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    if optimum is not None:
        ax.set_yscale("log")
    legend_above(ax)
    return ax
