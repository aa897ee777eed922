"""Estimates of the noise near the centre, from a two-way analysis of variance by point and seed."""

from collections import deque

import numpy as np

from desim.arrays import Array
from optimizers.auto.trust_region.model import QuadraticModel, locality_weight

_REMEMBERED_DF, _REMEMBERED_CENTRES = 30, 200
_RAMP_ROUNDS = 5
_NEGLIGIBLE = 1e-3  # of the nearest centre's weight
_DRIFT = 0.1  # the model's error at one radius, as a share of its slope


class _PooledSd:
    """A pooled sd for each response, with exponential forgetting since the noise changes."""

    def __init__(self) -> None:
        self._squares: Array | float = 0.0
        self._df, self._additions = 0.0, 0

    def add(self, deviations: Array, df: int, relevance: float) -> None:
        self._additions += 1
        # The first rounds are the furthest from the optimum, so they fade the fastest.
        ramp = self._additions / (self._additions + _RAMP_ROUNDS)
        keep = relevance * min(ramp, _REMEMBERED_DF / (_REMEMBERED_DF + df))
        squares = (deviations**2).reshape(-1, deviations.shape[-1]).sum(axis=0)
        self._squares = keep * self._squares + squares
        self._df = keep * self._df + df

    def sd(self, responses: int) -> Array:
        return np.asarray(np.sqrt(np.full(responses, self._squares) / (self._df or 1)))


class NoiseEstimator:
    """Three standard deviations of one run, for each response.

    marginal: all of it. It limits how well a constraint's level is known.
    paired: less its seed's effect on all points. It limits how well slopes are known.
    detrended: less its seed's linear trend too. It limits how well curvature is known.
    """

    def __init__(self) -> None:
        self.rounds = 0
        self.marginal = self.paired = self.detrended = np.zeros(0)
        self._pools = _PooledSd(), _PooledSd(), _PooledSd()
        self._centres: deque[tuple[Array, Array, int]] = deque(maxlen=_REMEMBERED_CENTRES)

    def observe(self, centre: Array, moves: Array, runs: Array, relevance: float) -> None:
        """Take in runs[point, seed, response], the centre first. `relevance` weighs older runs."""
        points, seeds, responses = runs.shape
        marginal, paired, detrended = self._pools
        self.rounds += 1
        self._centres.append((centre, runs[0].mean(axis=0), seeds))
        if seeds > 1:
            shifted = runs - runs[:, :1]
            deviations = shifted - shifted.mean(axis=1, keepdims=True)
            marginal.add(deviations[0], seeds - 1, relevance)
        if seeds > 1 and points > 1:
            interaction = deviations - deviations.mean(axis=0)
            interaction[np.abs(interaction) < 1e-13 * np.abs(runs)] = 0  # rounding, not noise
            paired.add(interaction, (points - 1) * (seeds - 1), relevance)
            planes, flat = np.c_[np.ones(points), moves], interaction.reshape(points, -1)
            gradients, _, rank, _ = np.linalg.lstsq(planes, flat, rcond=1e-8)
            if points > rank:
                rest = (flat - planes @ gradients).reshape(runs.shape)
                detrended.add(rest, (points - int(rank)) * (seeds - 1), relevance)
        self.marginal, self.paired, self.detrended = (pool.sd(responses) for pool in self._pools)

    def level(self, centre: Array, radius: Array, model: QuadraticModel) -> tuple[Array, Array]:
        """Each response at the centre, and its standard error.

        Common random numbers do not help here, so runs at earlier centres are carried over by the
        model, with less weight the further they have to come.
        """
        places, means, counts = map(np.array, zip(*self._centres, strict=True))
        u = (places - centre) / radius
        near = locality_weight(u) >= _NEGLIGIBLE * locality_weight(u).max()
        u, means, counts = u[near], means[near], counts[near, np.newaxis]
        distance = np.linalg.norm(u, axis=1)[:, np.newaxis]
        drift = _DRIFT * distance**2 * np.linalg.norm(model.gradient, axis=1)
        drift += distance * self.paired * np.sqrt(len(centre) / max(model.runs, 1))
        variances = self.marginal**2 / counts + drift**2 + 1e-200
        weights = variances.min(axis=0) / variances
        weights /= weights.sum(axis=0)
        level = (weights * (means - model.change(u))).sum(axis=0)
        # A response without noise needs no margin, and 1e-200 only kept the weights defined.
        return level, np.sqrt((weights**2 * variances).sum(axis=0)) * (self.marginal > 0)
