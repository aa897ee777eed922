"""What repeated runs say about the noise near the current point."""

from collections import deque

import numpy as np

from desim.arrays import Array
from optimizers.auto.local_model import LocalModel, closeness

_REMEMBERED_FREEDOM = 30


class _Pooled:
    """A standard deviation that forgets, since noise changes as the search moves."""

    def __init__(self, responses: int) -> None:
        self._squares, self.freedom, self._rounds = np.zeros(responses), 0.0, 0

    def add(self, deviations: Array, freedom: int, keep: float) -> None:
        # Early rounds are far from the optimum, so they fade fastest.
        self._rounds += 1
        keep *= min(self._rounds / (self._rounds + 5), _REMEMBERED_FREEDOM / (_REMEMBERED_FREEDOM + freedom))
        squares = (deviations**2).reshape(-1, deviations.shape[-1]).sum(axis=0)
        self._squares, self.freedom = keep * self._squares + squares, keep * self.freedom + freedom

    @property
    def sd(self) -> Array:
        return np.asarray(np.sqrt(self._squares / (self.freedom or 1)))


class Noise:
    """Three standard deviations of one run, for each response.

    plain: as it comes. It limits how well a constraint's level is known.
    paired: less its seed's effect on all points. It limits how well slopes are known.
    rough: less its seed's tilt across the points too. It limits how well curvature is known.
    """

    def __init__(self, responses: int) -> None:
        self._plain, self._paired, self._rough = (_Pooled(responses) for _ in range(3))
        self._centres: deque[tuple[Array, Array, int]] = deque(maxlen=200)

    @property
    def paired(self) -> Array:
        return self._paired.sd

    @property
    def plain(self) -> Array:
        return self._plain.sd

    @property
    def rough(self) -> Array:
        return self._rough.sd

    def observe(self, moves: Array, runs: Array, keep: float) -> None:
        """Take in runs[point, seed, response]. `keep` is how relevant earlier runs still are."""
        points, seeds, _ = runs.shape
        if seeds < 2:
            return
        shifted = runs - runs[:, :1]
        deviations = shifted - shifted.mean(axis=1, keepdims=True)
        self._plain.add(deviations[0], seeds - 1, keep)
        if points > 1:
            interaction = deviations - deviations.mean(axis=0)
            interaction[np.abs(interaction) < 1e-13 * np.abs(runs)] = 0  # rounding, not noise
            self._paired.add(interaction, (points - 1) * (seeds - 1), keep)
            planes, flat = np.c_[np.ones(points), moves], interaction.reshape(points, -1)
            tilts, _, rank, _ = np.linalg.lstsq(planes, flat, rcond=1e-8)
            if points > rank:
                rest = (flat - planes @ tilts).reshape(runs.shape)
                self._rough.add(rest, (points - int(rank)) * (seeds - 1), keep)

    def observe_centre(self, x: Array, runs: Array) -> None:
        self._centres.append((x, runs.mean(axis=0), len(runs)))

    def level(self, centre: Array, radius: Array, model: LocalModel) -> tuple[Array, Array]:
        """Each response at the centre, and its standard error.

        Common random numbers do not help here, so runs at earlier centres are carried over by the
        model, with less weight the further they have to come.
        """
        places, means, counts = map(np.array, zip(*self._centres, strict=True))
        u = (places - centre) / radius
        near = closeness(u) >= 1e-3 * closeness(u).max()
        u, means, counts = u[near], means[near], counts[near, np.newaxis]
        distance = np.linalg.norm(u, axis=1)[:, np.newaxis]
        drift = 0.1 * distance**2 * np.linalg.norm(model.gradient, axis=1)
        drift += distance * self.paired * np.sqrt(len(centre) / max(model.runs, 1))
        variances = self.plain**2 / counts + drift**2 + 1e-200
        weights = variances.min(axis=0) / variances
        weights /= weights.sum(axis=0)
        level = (weights * (means - model.change(u))).sum(axis=0)
        return level, np.sqrt((weights**2 * variances).sum(axis=0))
