"""Feasibility at the points that a search sampled, and the fallback for a rejected answer."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from desim.arrays import Array, BoolArray
from optimizers.evaluator import SampleMeans, Samples
from optimizers.geometry.space import Space
from optimizers.problem import entry_of

_ALPHA = 0.01
_RUNS_FOR_OWN_VARIANCE, _RUNS_TO_REFUTE = 4, 10
_OVERSHOOT = 3.0  # backtracking aims to remove this multiple of the constraint violation


class SearchSummary(SampleMeans):
    """Sample statistics by point. `outputs` has values of those that the problem names."""

    def __init__(self, samples: Samples, outputs: Mapping[str, Array]) -> None:
        super().__init__(samples)
        self._samples, self.outputs = samples, outputs

    def add_outputs(self, samples: Mapping[str, Array]) -> None:
        """Add later runs, which may show the size of an event that the search never observed."""
        self.outputs = {
            name: np.r_[np.ravel(self.outputs.get(name, ())), values.ravel()]
            for name, values in samples.items()
        }

    def is_refuted(self, x: Array) -> bool:
        """Whether the search's own runs at `x` mostly failed, or show it clearly infeasible."""
        here = (self.points == x).all(axis=1)
        # A variance borrowed from other points is too rough to overrule the method.
        known = (self.counts >= _RUNS_TO_REFUTE)[:, np.newaxis] | (self._half_widths == 0)
        violated = (known & (self.means > 2 * self._half_widths))[:, 1:]
        return bool((here & (~self.usable | violated.any(axis=1))).any())

    def fallback(self, rejected: Array) -> Array | None:
        """The best other point that is feasible with confidence, or else the likeliest to be."""
        here = (self.points == rejected).all(axis=1)
        excess, half_widths = self.means[:, 1:], self._half_widths[:, 1:]
        # Under common random numbers, the rejected point's neighbours share its optimistic error.
        selection_bias = (-excess[here & self.usable]).max(axis=0, initial=0) * (half_widths > 0)
        confident = (excess + half_widths + selection_bias.clip(max=half_widths) <= 0).all(axis=1)
        if (chosen := confident & self.usable & ~here).any():
            return np.asarray(self.points[chosen][self.means[chosen, 0].argmin()])
        if (chosen := self._feasible & ~here).any():
            least_slack = (-excess / (half_widths + 1e-300))[chosen].min(axis=1, initial=np.inf)
            return np.asarray(self.points[chosen][least_slack.argmax()])
        return None

    def backtrack(self, safe: Array, rejected: Array, excess: Array, space: Space) -> Array:
        """A point between `safe` and `rejected`, which violated the constraints by `excess`.

        With few runs a point, the nearest that is feasible with confidence can be needlessly poor.
        """
        slack = -self.means[(self.points == safe).all(axis=1), 1:].ravel()
        violated = excess > 0
        changes_category = (safe != rejected)[space.is_categorical].any()
        if slack.shape != excess.shape or not violated.any() or changes_category:
            return safe
        share = float((_OVERSHOOT * excess[violated] / (excess + slack)[violated]).max())
        move = min(share, 1) * (safe - rejected)
        move = np.where(space.is_integer, np.sign(move) * np.ceil(np.abs(move)), move)
        return rejected + move if share < 1 and space.contains(rejected + move) else safe

    @property
    def saw_feasible(self) -> bool:
        return bool(self._feasible.any())

    def infeasibility_advice(self, violated: str) -> str:
        """What the search showed of other settings, given that the answer violates this one."""
        if self.saw_feasible:
            return (
                "some settings seemed to be feasible in the search, but none was confirmed. "
                "Raise the budget, or tighten the constraint a little."
            )
        own = [entry_of(name, violated) is not None for name in self._samples.excess_names]
        if (self.usable & (self.means[:, 1:][:, own] <= 0).all(axis=1)).any():
            return "no setting that meets all the constraints together was found."
        return "no setting that meets it was found."

    @property
    def _feasible(self) -> BoolArray:
        return np.asarray(self.usable & (self.means[:, 1:] <= 0).all(axis=1))

    @cached_property
    def _half_widths(self) -> Array:
        """One-sided, by point and response. A point with few runs takes the median variance."""
        from scipy.special import stdtrit

        deviations = self._samples.responses - self.means[self.point_of]
        deviations[np.abs(deviations) <= 1e-12 * np.abs(self.means[self.point_of])] = 0
        counts, repeated = self.counts[:, np.newaxis].clip(min=1), self.counts > 1
        variances = self._sums(deviations**2) / (counts - 1).clip(min=1)
        typical = np.array(
            [np.median(own[own > 0]) if own.any() else 0.0 for own in variances[repeated].T]
        )
        enough = (counts >= _RUNS_FOR_OWN_VARIANCE) & (variances > 0)
        t = -stdtrit(np.where(enough, counts - 1, 30), _ALPHA)
        return np.asarray(t * np.sqrt(np.where(enough, variances, typical) / counts))
