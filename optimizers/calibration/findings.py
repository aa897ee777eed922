"""Turns an inference into a result's fields, in the user's names and units, and its diagnostics."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from desim.arrays import Array, BoolArray, positions_of
from desim.diagnostics import Diagnostic
from desim.estimate import Estimate
from optimizers.calibration import identifiability
from optimizers.calibration.figures import CalibrationProblem
from optimizers.calibration.inference import Inference
from optimizers.confirmation.spending import z_score
from optimizers.geometry.points import unique_rows
from optimizers.problem import setting_rows

_PLAUSIBLE = 20
_MOSTLY_SIMULATION = 0.75  # of a variance, at which more calls would halve an interval
_MOST_NAMED = 6


def of(
    problem: CalibrationProblem, inference: Inference | None, x: Array, level: float
) -> tuple[dict[str, Any], list[Diagnostic]]:
    """Without an inference, as after Ctrl-C, all that is known is the point `x`."""
    space, unknown = problem.space, np.full(len(problem.values), np.nan)
    fields: dict[str, Any] = {
        "x": problem.layout.decode(x),
        "intervals": _intervals(problem, x, np.array([x - np.inf, x + np.inf]), level),
        "identified": _by_variable(problem, np.zeros(space.size, bool)),
        "combinations": {},
        "matches": None,
        "p_value": np.nan,
        "degrees_of_freedom": 0,
        "at_odds": [],
        "observed": _by_figure(problem, problem.values, problem.errors, level),
        "simulated": _by_figure(problem, unknown, unknown, level),
        "plausible": [],
    }
    if inference is None:
        return fields, []
    found = _Findings(problem, inference)
    fields |= {
        "x": problem.layout.decode(inference.x),
        "intervals": _intervals(problem, inference.x, inference.profile.limits, level),
        "identified": _by_variable(problem, found.identified),
        "combinations": found.combinations,
        "matches": inference.matches,
        "p_value": inference.p_value,
        "degrees_of_freedom": inference.degrees_of_freedom,
        "at_odds": found.at_odds,
        "simulated": _by_figure(problem, inference.simulated, inference.errors.simulation, level),
        "plausible": [problem.layout.decode(each) for each in found.plausible()],
    }
    if not inference.matches:
        return fields, [found.mismatch(), *found.noise()]
    return fields, [*found.unidentified(), *found.at_bounds(), *found.noise()]


class _Findings:
    def __init__(self, problem: CalibrationProblem, inference: Inference) -> None:
        self._problem, self._inference, self._space = problem, inference, problem.space
        self._names = np.array([row[0] for row in setting_rows(problem)])
        self.identified = identifiability.identified(inference) & inference.matches
        self._gaps = identifiability.gaps(inference)
        self.at_odds = [problem.entries[i] for i in inference.at_odds()]
        self._is_ordered = np.less(*self._space.box) & ~self._space.is_categorical
        free = ~self.identified & self._is_ordered & np.isnan(self._gaps[0]) & inference.matches
        best, particles = (_natural(problem, each) for each in (inference.x, inference.particles))
        self.combinations = identifiability.combinations(
            self._names[free].tolist(),
            best[free],
            particles[:, free],
            float(np.sqrt(inference.thresholds[free].max(initial=0))),
            inference.level,
        )

    def plausible(self) -> Array:
        """The best fit, the ends of each variable's interval, and then random ones."""
        inference, (points, rises) = self._inference, self._inference.candidates
        ends = inference.profile.ends.transpose(1, 0, 2).reshape(-1, self._space.size)
        others = points[rises <= inference.thresholds.min()][::-1]
        found = np.vstack([inference.x, ends, others]) + 0.0
        return np.asarray(found[unique_rows(found)][: max(_PLAUSIBLE, 1 + len(ends))])

    def mismatch(self) -> Diagnostic:
        problem, simulated = self._problem, self._inference.simulated
        entries = [problem.entries.index(name) for name in self.at_odds]
        gaps = [
            f"{problem.entries[i]} is {simulated[i]:.4g} (observed {problem.values[i]:.4g})"
            for i in entries
        ]
        lower, upper = self._space.box
        x = self._inference.x
        stopped = self._names[((x <= lower) | (x >= upper)) & self._is_ordered]
        text = f"No setting was found that matches the figures. At the best fit, {_listed(gaps)}. "
        text += (
            "Check the figures' units and standard errors, and whether the model lacks something."
        )
        if len(stopped):
            text += f" The fit stops at the end of the range of {_listed(stopped)}."
        if not self._inference.is_emulated_well:
            text += " The search had not settled: narrow the ranges, or raise the budget."
        return Diagnostic("mismatch", text, severity="critical")

    def unidentified(self) -> list[Diagnostic]:
        found, gaps = [], _natural(self._problem, self._gaps)
        for i in np.flatnonzero(np.isfinite(gaps[0])):
            text = (
                f"The figures fit two separate values of {self._names[i]}: up to {gaps[0, i]:.4g}, "
                f"and from {gaps[1, i]:.4g}. Narrow its range to one of them, or observe more."
            )
            found.append(Diagnostic("several_solutions", text))
        if len(names := self._names[~self.identified & np.isnan(gaps[0])]):
            fixed = [f"{text} = {value}" for text, value in self.combinations.items()]
            text = f"The figures do not identify {_listed(names)}. "
            text += f"They do fix {_listed(fixed)}. " if fixed else ""
            text += "Observe something more, or check a decision at each plausible setting."
            found.append(Diagnostic("not_identified", text))
        return found

    def at_bounds(self) -> list[Diagnostic]:
        (low, high), (lower, upper) = self._inference.profile.limits, self._space.box
        is_cut = ((low <= lower) | (high >= upper)) & self._is_ordered & self.identified
        if not (is_cut := is_cut & ~self._space.is_integer).any():
            return []
        text = (
            f"The interval of {_listed(self._names[is_cut])} reaches the end of its range. If "
            "values beyond that are possible, widen the range."
        )
        return [Diagnostic("at_bound", text, severity="note")]

    def noise(self) -> list[Diagnostic]:
        inference = self._inference
        is_wide = (inference.simulation_shares() > _MOSTLY_SIMULATION) & self._problem.errors.any()
        if not (is_wide := is_wide & (np.ptp(inference.profile.limits, axis=0) > 0)).any():
            return []
        text = (
            f"The simulation's error outweighs the data's for {_listed(self._names[is_wide])}. A "
            "larger budget, or longer runs, would narrow the intervals and sharpen the test of fit."
        )
        return [Diagnostic("simulation_error", text, severity="note")]


def _natural(problem: CalibrationProblem, points: Array) -> Array:
    """Search vectors in the variables' own units. A Choice stays an index."""
    layout, found = problem.layout, np.array(points)
    for part in map(layout.parts.__getitem__, layout.log_scaled):
        found[..., part] = np.exp(found[..., part])
    return found


def _by_variable(problem: CalibrationProblem, flags: BoolArray) -> dict[str, Any]:
    parts = problem.layout.parts.items()
    return {k: flags[at] if problem.variables[k].size else bool(flags[at][0]) for k, at in parts}


def _intervals(
    problem: CalibrationProblem, x: Array, limits: Array, level: float
) -> dict[str, Estimate]:
    mean, low, high = _natural(problem, np.vstack([x, limits]))
    low, high = np.minimum(low, mean), np.maximum(high, mean)
    whole = Estimate(mean, (high - low) / (2 * z_score(level)), low, high, level)
    parts = problem.layout.parts.items()
    return {k: whole[at if problem.variables[k].size else at.start] for k, at in parts}


def _by_figure(
    problem: CalibrationProblem, values: Array, errors: Array, level: float
) -> dict[str, Estimate]:
    mean, se = np.full((2, len(problem.seen)), np.nan)
    mean[problem.seen], se[problem.seen] = values, errors
    whole = Estimate(mean, se, mean - z_score(level) * se, mean + z_score(level) * se, level)
    positions = positions_of({each.name: each.value for each in problem.figures})
    return {name: whole[own] for name, own in positions.items()}


def _listed(items: Sequence[str] | Array) -> str:
    shown = [
        *items[:_MOST_NAMED],
        *[f"{len(items) - _MOST_NAMED} more"] * (len(items) > _MOST_NAMED),
    ]
    return " and ".join(filter(None, [", ".join(shown[:-1]), shown[-1]]))
