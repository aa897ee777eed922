"""The replications so far, averaged into few enough rows for a Gaussian process to fit quickly."""

from typing import NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from optimizers.evaluator import Samples, all_finite
from optimizers.geometry.space import Space

EVERY_RUN = 10**15
_ROW_SLACK = 1.3  # times the planned rows, since groups of seeds do not always line up


class Dataset(NamedTuple):
    """Mean responses for each point and group of seeds, nearest to the incumbent first.

    counts: the replications that each row averages.
    overlap: the covariance of two rows if all noise were common, with variance 1.
    seen: whether the last fit had any of the row's replications.
    """

    points: Array
    responses: Array
    counts: Array
    seen: BoolArray
    overlap: Array

    def take(self, rows: IntArray) -> "Dataset":
        parts = (part[rows] for part in self[:-1])
        return Dataset._make([*parts, self.overlap[np.ix_(rows, rows)]])


def aggregate(
    samples: Samples, space: Space, focus: Array, rows: int, seen: int, common: bool, per_row: int
) -> Dataset:
    """About `rows` rows near `focus`, a point or several. The last fit had `seen` calls.

    per_row: replications; or 0 for as few as the number of rows allows. With EVERY_RUN, distant
        rows are thinned out and not dropped.
    """
    runs = samples.responses
    seeds = np.unique(samples.replications, return_inverse=True)[1]
    most, per_row = int(_ROW_SLACK * rows), per_row or -(-len(runs) // rows)
    points, row_of = _group(samples.points, samples.replications // per_row)
    if len(points) > most:
        points, row_of = _group(samples.points, 0 * seeds)
    if np.bincount(row_of, ~all_finite(runs)).all():  # occasional failures have spoilt every row
        points, row_of = _group(samples.points, seeds)

    counts = np.bincount(row_of).astype(float)
    sums = np.column_stack([np.bincount(row_of, each) for each in runs.T]).astype(float)
    was_seen = np.bincount(row_of[:seen], minlength=len(points)) > 0
    differences = points[:, np.newaxis] - np.atleast_2d(focus)
    offsets = np.where(space.is_categorical, differences != 0, differences / space.scale)
    distances = (offsets**2).sum(axis=2).min(axis=1)
    distances[np.where(all_finite(sums), distances, np.inf).argmin()] = -1  # one must be stable
    kept = np.argsort(distances, kind="stable")
    kept = _thinned(kept, counts[kept], most) if per_row == EVERY_RUN else kept[:most]

    overlap = np.diag(1 / counts[kept])
    if common:
        from scipy.sparse import csr_array

        shares = csr_array((1 / counts[row_of], (row_of, seeds)))[kept]
        overlap = (shares @ shares.T).toarray()
    means = sums / counts[:, np.newaxis]
    return Dataset(points[kept], means[kept], counts[kept], was_seen[kept], overlap)


def _thinned(rows: IntArray, counts: Array, most: int) -> IntArray:
    """A systematic sample, which favours the first rows and those with many runs."""
    if len(rows) <= most:
        return rows
    weights = (np.sqrt(counts / np.arange(1, len(rows) + 1))).cumsum()
    return np.asarray(rows[np.unique(weights.searchsorted(np.linspace(0, weights[-1], most)))])


def _group(points: Array, groups: Array | IntArray) -> tuple[Array, IntArray]:
    keys, row_of = np.unique(np.column_stack([points, groups]), axis=0, return_inverse=True)
    return np.asarray(keys[:, :-1]), np.asarray(row_of.ravel())
