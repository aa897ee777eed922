"""Feasibility at the points that a search sampled, and the fallback for a rejected answer."""

from functools import cached_property

import numpy as np

from desim.arrays import Array, BoolArray
from optimizers.confirmation.power import PowerAnalysis
from optimizers.evaluator import SampleMeans, Samples
from optimizers.problem import Problem, entry_of
from optimizers.problem.expressions import evaluate_scalar

_ALPHA = 0.01
_RUNS_FOR_OWN_VARIANCE, _RUNS_TO_REFUTE = 4, 10


class SearchSummary(SampleMeans):
    """Sample statistics by point."""

    def __init__(self, samples: Samples) -> None:
        super().__init__(samples)
        self._samples = samples

    @cached_property
    def is_random(self) -> BoolArray:
        """The responses that have varied at one point, or that may be counting a rare event."""
        runs = self._samples.responses[self.finite]
        has_few_values = np.array([len(np.unique(each)) <= 2 for each in runs.T])
        varies = self._deviations[self.finite].any(axis=0)
        return np.asarray(varies | has_few_values | (self.counts < 2).all())

    def objective_at(self, problem: Problem, x: Array) -> float | None:
        """The objective, where less is better, if it is known without error."""
        if problem.objective.names <= problem.variables.keys() | problem.settings.keys():
            return problem.sign * evaluate_scalar(problem.objective, problem.settings_at(x))
        here = (self.points == x).all(axis=1) & self.usable
        return float(self.means[here, 0][0]) if here.any() and not self.is_random[0] else None

    def power_analysis(self, runs: Array, objectives: int) -> PowerAnalysis:
        """From `runs[replication, response]`, whose first responses are `objectives`."""
        seen = self._samples.responses[self.finite, objectives:]
        return PowerAnalysis(runs[:, objectives:], seen, self.is_random[objectives:])

    def is_refuted(self, x: Array) -> bool:
        """Whether the search's own runs at `x` mostly failed, or show it clearly infeasible."""
        here = (self.points == x).all(axis=1)
        # A variance borrowed from other points is too rough to overrule the method.
        known = (self.counts >= _RUNS_TO_REFUTE)[:, np.newaxis] | (self.half_widths == 0)
        violated = (known & (self.means > 2 * self.half_widths))[:, 1:]
        return bool((here & (~self.usable | violated.any(axis=1))).any())

    def fallback(self, rejected: Array) -> Array | None:
        """The best other point that is feasible with confidence, or else the likeliest to be."""
        here = (self.points == rejected).all(axis=1)
        excess, half_widths = self.means[:, 1:], self.half_widths[:, 1:]
        # Under common random numbers, the rejected point's neighbours share its optimistic error.
        selection_bias = (-excess[here & self.usable]).max(axis=0, initial=0) * (half_widths > 0)
        confident = (excess + half_widths + selection_bias.clip(max=half_widths) <= 0).all(axis=1)
        if (chosen := confident & self.usable & ~here).any():
            return np.asarray(self.points[chosen][self.means[chosen, 0].argmin()])
        if (chosen := self._feasible & ~here).any():
            least_slack = (-excess / (half_widths + 1e-300))[chosen].min(axis=1, initial=np.inf)
            return np.asarray(self.points[chosen][least_slack.argmax()])
        return None

    def clear_of_failures(self, scale: Array, clearance: float) -> Array | None:
        """The best point that seems feasible and lies this share of `scale` from any failed run."""
        failed = np.unique(self._samples.points[~self.finite], axis=0)
        distances = np.abs((self.points[:, np.newaxis] - failed) / scale).max(axis=2)
        is_clear = self._feasible & (distances.min(axis=1, initial=np.inf) >= clearance)
        return self.points[is_clear][self.means[is_clear, 0].argmin()] if is_clear.any() else None

    @property
    def saw_feasible(self) -> bool:
        return bool(self._feasible.any())

    def infeasibility_advice(self, violated: str) -> str:
        """What the search showed of other settings, given that the answer violates this one."""
        if self.saw_feasible:
            return (
                "some settings seemed to be feasible in the search, but none was confirmed. "
                "Raise the budget or go on with `decide`, or else ease the constraint."
            )
        own = [entry_of(name, violated) is not None for name in self._samples.excess_names]
        if (self.usable & (self.means[:, 1:][:, own] <= 0).all(axis=1)).any():
            return "no setting that meets all the constraints together was found."
        return "no setting that meets it was found."

    @property
    def _feasible(self) -> BoolArray:
        return np.asarray(self.usable & (self.means[:, 1:] <= 0).all(axis=1))

    @cached_property
    def _deviations(self) -> Array:
        deviations = self._samples.responses - self.means[self.point_of]
        deviations[np.abs(deviations) <= 1e-12 * np.abs(self.means[self.point_of])] = 0
        return np.asarray(deviations)

    @cached_property
    def half_widths(self) -> Array:
        """One-sided, by point and response. A point with few runs takes the median variance."""
        from scipy.special import stdtrit

        counts, repeated = self.counts[:, np.newaxis].clip(min=1), self.counts > 1
        variances = self._sums(self._deviations**2) / (counts - 1).clip(min=1)
        typical = np.array(
            [np.median(own[own > 0]) if own.any() else 0.0 for own in variances[repeated].T]
        )
        enough = (counts >= _RUNS_FOR_OWN_VARIANCE) & (variances > 0)
        t = -stdtrit(np.where(enough, counts - 1, 30), _ALPHA)
        return np.asarray(t * np.sqrt(np.where(enough, variances, typical) / counts))
