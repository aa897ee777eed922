"""Achievement scalarizing functions (Wierzbicki, 1980), which give each point one score.

The score is the largest normalized distance beyond a reference point, plus a small multiple of the
distances' sum. That is the scalarization of Pascoletti and Serafini along the diagonal,
augmented. Unlike a weighted sum, it finds the non-convex parts of a Pareto front too.
"""

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, IntArray

_OVERHANG = 1.15  # reference points go this far, in the front's spans, so that it can grow
_FAR = 30.0  # a reference point so far out picks the best in one objective
_AUGMENTATION = 0.001  # the sum's weight
_INFEASIBLE = 1e4  # more than any score
_RESCALINGS = 3


class Scalarization:
    """Normalized to the front among values[point, response], with the objectives first.

    resolution: the least span that each objective is taken to have.
    """

    def __init__(self, values: Array, resolution: Array) -> None:
        self._count = count = len(resolution)
        ends = np.vstack([_FAR * (1 - np.eye(count)), even_references(count, 4 * count)])
        front = values
        for _ in range(_RESCALINGS + 1):
            self.ideal = front[:, :count].min(axis=0)
            self.span = np.maximum(np.ptp(front[:, :count], axis=0), resolution)
            front = values[self.winners(values, ends)]

    def scores(self, values: Array, references: Array) -> Array:
        """As [reference, point]; less is better. Infeasible points come last."""
        shares = (values[:, : self._count] - self.ideal) / self.span
        worst = np.maximum.reduce(
            [a - b[:, np.newaxis] for a, b in zip(shares.T, references.T, strict=True)]
        )
        violation = values[:, self._count :].clip(min=0).sum(axis=1)
        scores = (worst + _AUGMENTATION * shares.sum(axis=1)).clip(max=_INFEASIBLE)
        return np.asarray(np.where(violation > 0, _INFEASIBLE * (1 + violation), scores))

    def winners(self, values: Array, references: Array) -> IntArray:
        return np.asarray(self.scores(values, references).argmin(axis=1))


def random_references(objectives: int, count: int, rng: Generator) -> Array:
    """Each is at the ideal in one objective, and anywhere in the others."""
    return _references(rng.random((count, objectives)))


def even_references(objectives: int, count: int) -> Array:
    return _references(low_discrepancy_points(objectives, count))


def low_discrepancy_points(size: int, count: int) -> Array:
    """In the unit cube, by Roberts's (2018) sequence."""
    root = np.roots([1, *[0] * (size - 1), -1, -1]).real.max()
    return np.asarray((0.5 + np.outer(np.arange(count), root ** -np.arange(1.0, size + 1))) % 1)


def _references(unit: Array) -> Array:
    count, objectives = unit.shape
    return np.asarray(_OVERHANG * unit * (1 - np.eye(objectives))[np.arange(count) % objectives])
