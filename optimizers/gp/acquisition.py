"""The acquisition function: variance reduction on the points that might be optimal.

Each draw from the joint posterior names a winner (Thompson, 1933). A candidate's value is the
posterior variance that simulating it would remove from two questions: whether each winner beats
the incumbent, and whether it meets the constraints. So a smooth valley is sampled on its sides,
which say most about its floor. A batch is chosen greedily, conditioning on each choice in turn.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, BoolArray, IntArray
from optimizers.gp.process import cholesky
from optimizers.gp.surrogate import Prediction, Surrogate

_DECIDED = 2.0  # sds from zero, at which a question has lost much of its weight
_TINY, _ROUNDING = 1e-12, 1e-4


class VarianceReduction(NamedTuple):
    """For one response. `cross[question, candidate]` and `covariance` are of new observations."""

    weights: Array
    cross: Array
    covariance: Array
    nugget: Array  # any variance left below this is rounding

    def values(self) -> Array:
        return np.asarray(self.weights @ self.cross**2 / self._variances)

    def conditioned_on(self, candidate: int) -> "VarianceReduction":
        gain = self.covariance[candidate] / self._variances[candidate]
        return self._replace(
            cross=self.cross - np.outer(self.cross[:, candidate], gain),
            covariance=self.covariance - np.outer(self.covariance[candidate], gain),
        )

    @property
    def _variances(self) -> Array:
        return np.asarray(self.covariance.diagonal().clip(min=0) + self.nugget)


class Acquisition(NamedTuple):
    """The sum of `terms` over `points`, of which any that are `avoided` come last."""

    points: Array
    terms: list[VarianceReduction]
    avoided: BoolArray | bool = False

    def select_batch(self, size: int) -> Array:
        """Up to `size` different points."""
        terms, chosen = self.terms, list[int]()
        for _ in range(min(size, len(self.points))):
            values = sum((term.values() for term in terms), np.zeros(len(self.points)))
            values[self.avoided] = -1
            values[chosen] = -np.inf
            chosen.append(int(values.argmax()))
            terms = [term.conditioned_on(chosen[-1]) for term in terms]
        return self.points[chosen]


class JointPosterior:
    """Over a shortlist of candidates, with `draws[response, candidate, draw]` from it.

    known: the entries of the shortlist's means that have no uncertainty.
    """

    def __init__(
        self,
        surrogate: Surrogate,
        shortlist: Prediction,
        draws: int,
        rng: Generator,
        known: BoolArray | None = None,
    ) -> None:
        self._surrogate, self._shortlist = surrogate, shortlist
        self._inputs = surrogate.encode(shortlist.points)
        self.draws = shortlist.means.T[..., np.newaxis].repeat(draws, axis=2)
        self.means: dict[int, Array] = {}
        self._covariances: dict[int, Array] = {}
        for i, model in surrogate.models.items():
            self.means[i], covariance = model.gp.mean_and_covariance(self._inputs)
            L = cholesky(covariance)
            if known is not None:
                L[known[:, i]] = 0
            self.draws[i] += L @ rng.standard_normal((len(L), draws))
            self._covariances[i] = L @ L.T  # free of the negative parts that rounding left

    def variance_reductions(
        self, winners: IntArray, incumbents: IntArray, leads: Array | float, runs: int
    ) -> list[VarianceReduction]:
        """For new rows of `runs` replications, with one question for each of the `winners`.

        leads: each winner's expected difference from its incumbent in an objective.
        """
        terms, (_, means, sds) = [], self._shortlist
        for i, cov in self._covariances.items():
            cross, gaps, variances = cov[winners], means[winners, i], cov[winners, winners]
            if is_objective := i < self._surrogate.objectives:
                cross, gaps = cross - cov[incumbents], np.asarray(leads)
                variances = variances + cov[incumbents, incumbents] - 2 * cov[winners, incumbents]
            errors = np.sqrt(variances.clip(min=0) + _TINY)
            undecided = np.exp(-((gaps / errors / _DECIDED) ** 2) / 2)
            weights = undecided / (errors * (errors.mean() if is_objective else errors))
            model = self._surrogate.models[i]
            noisy = cov + model.noise(self._inputs, self.means[i], sds[:, i], runs)
            nugget = _ROUNDING * (noisy.diagonal().clip(min=0) + _ROUNDING)
            terms.append(VarianceReduction(weights, cross, noisy, nugget))
        return terms
