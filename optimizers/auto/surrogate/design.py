"""Which points to run next: those that best tell apart the points that might be the optimum.

Draws from the surrogate each name a winner (Thompson, 1933). A run is worth as much as it would
remove of the doubt about those winners: how they compare with the answer, and whether they meet
the limits. So a smooth valley is probed on its sides, where runs say most about its floor.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, IntArray
from optimizers.auto.surrogate.candidates import CAUTION, HOPE
from optimizers.auto.surrogate.model import MARGIN, Forecast, Surrogate
from optimizers.auto.surrogate.process import factored

_DRAWS = 48
_HOPEFUL, _LIKELY, _DECENT, _ANY = 40, 30, 90, 60  # how many of each kind are considered
_ANSWER_EVERY = 6  # runs at most, since the surrogate may be wrong about it
_WINNER_SHARE = 0.2  # of the runs go straight to a winner, for the same reason
_LONG_SHOT_SHARE, _LONG_SHOT = 0.12, 5.0  # and to points that would win if so many sds better
_SETTLED = 2.0  # sds, at which a question has lost much of its interest
_TINY, _ROUNDING = 1e-12, 1e-4


class Doubts(NamedTuple):
    """For one response. links[question, point] is the covariance of an answer with a new run."""

    weights: Array
    links: Array
    runs: Array
    least: Array  # variance of a run; what is left below that is rounding

    @classmethod
    def about(cls, weights: Array, links: Array, runs: Array) -> "Doubts":
        return cls(weights, links, runs, _ROUNDING * (runs.diagonal().clip(min=0) + _ROUNDING))

    def worth(self) -> Array:
        return np.asarray(self.weights @ self.links**2 / self._variances)

    def after(self, point: int) -> "Doubts":
        gain = self.runs[point] / self._variances[point]
        links = self.links - np.outer(self.links[:, point], gain)
        return self._replace(links=links, runs=self.runs - np.outer(self.runs[point], gain))

    @property
    def _variances(self) -> Array:
        return np.asarray(self.runs.diagonal().clip(min=0) + self.least)


def next_points(model: Surrogate, pool: Forecast, count: int, runs: int, rng: Generator) -> Array:
    """Up to `count` different points, each to be run on the same `runs` seeds."""
    short = pool.take(_shortlist(pool, rng))
    winners, doubts = _doubts(model, short, runs, rng)
    long_shots = iter(short.ranked(-_LONG_SHOT, -HOPE))
    chosen: list[int] = []
    for turn in range(min(count, len(short.points))):
        worth = np.sum([each.worth() for each in doubts], axis=0)
        if not turn and rng.random() < count / _ANSWER_EVERY:
            worth[0] = np.inf
        elif (draw := rng.random()) < _WINNER_SHARE:
            worth[winners[turn % _DRAWS]] = np.inf
        elif draw < _WINNER_SHARE + _LONG_SHOT_SHARE:
            worth[next(long_shots)] = np.inf
        worth[chosen] = -np.inf
        chosen.append(int(worth.argmax()))
        doubts = [each.after(chosen[-1]) for each in doubts]
    return short.points[chosen]


def interest(gaps: Array, variances: Array, is_limit: bool) -> Array:
    """A weight for each question of whether a gap is above or below zero."""
    sds = np.sqrt(variances.clip(min=0) + _TINY)
    openness = np.exp(-((gaps / sds / _SETTLED) ** 2) / 2)
    return np.asarray(openness / (sds * (sds if is_limit else sds.mean())))


def _shortlist(pool: Forecast, rng: Generator) -> IntArray:
    """The present answer, and then a mix of others."""
    from scipy.special import log_ndtr

    answer, hopeful = pool.ranked(CAUTION, MARGIN)[0], pool.ranked(-HOPE, -HOPE)
    to_beat = np.r_[pool.means[answer, 0], np.zeros(pool.means.shape[1] - 1)]
    likely = np.argsort(-log_ndtr((to_beat - pool.means) / (pool.sds + _TINY)).sum(axis=1))
    decent, anything = rng.permutation(hopeful[: len(hopeful) // 2]), rng.permutation(hopeful)
    rows = np.r_[answer, hopeful[:_HOPEFUL], likely[:_LIKELY], decent[:_DECENT], anything[:_ANY]]
    return np.array(list(dict.fromkeys(rows)))


def _doubts(
    model: Surrogate, short: Forecast, runs: int, rng: Generator
) -> tuple[IntArray, list[Doubts]]:
    inputs = model.encode(short.points)
    posteriors = [each.process.mean_and_covariance(inputs) for each in model.responses]
    roots = [factored(covariance) for _, covariance in posteriors]
    luck = [root @ rng.standard_normal((len(root), _DRAWS)) for root in roots]
    draws = short.means.T[..., np.newaxis] + luck
    winners = np.lexsort([draws[0], draws[1:].clip(min=0).sum(axis=0)], axis=0)[0]

    doubts = []
    for place, response in enumerate(model.responses):
        # Rebuilt from its root, a covariance is free of the negative parts that rounding left.
        mean, cov = posteriors[place][0], roots[place] @ roots[place].T
        links, gaps, variances = cov[winners], short.means[winners, place], cov[winners, winners]
        if place == 0:  # an objective matters only in comparison with the answer's
            links, gaps = links - cov[0], gaps - mean[0]
            variances = variances + cov[0, 0] - 2 * cov[winners, 0]
        new_runs = cov + response.noise(inputs, mean, short.sds[:, place], runs)
        doubts.append(Doubts.about(interest(gaps, variances, place > 0), links, new_runs))
    return winners, doubts
