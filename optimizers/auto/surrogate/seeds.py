"""Which seeds the surrogate's points are run on."""

import numpy as np

from desim.arrays import Array
from optimizers.evaluator import Evaluator

# Sharing a seed cancels its luck from comparisons, but the mean over seeds needs many of them, and
# so does a limit's level.
_POINTS_A_SEED, _POINTS_A_SEED_WITH_LIMITS = 12, 6
_LEVEL_SHARE = 0.3  # of the calls come last, each on a seed of its own, to pin any limits down


class Seeds:
    """Spends `calls` calls on about `rows` points."""

    def __init__(self, evaluator: Evaluator, calls: int, rows: int) -> None:
        self._evaluator, self._calls, self._rows = evaluator, calls, rows
        self._end = evaluator.calls + calls
        self._shared, self._sharers = range(0), 0

    @property
    def left(self) -> int:
        return self._end - self._evaluator.calls

    @property
    def runs(self) -> int:
        """At each point. A larger budget buys more runs, not more points."""
        return -(-self._end // self._rows) if self._evaluator.noisy else 1

    def run(self, points: Array, apart: bool) -> Array:
        """Each point's mean responses. If `apart`, no two share a seed."""
        evaluator, runs, calls = self._evaluator, self.runs, self._evaluator.calls
        if apart or (evaluator.constrained and self.left < _LEVEL_SHARE * self._calls):
            batch = evaluator.evaluate_each(points.repeat(runs, axis=0), self._fresh(len(points)))
            return np.asarray(batch.responses.reshape(len(points), runs, -1).mean(axis=1))
        most = _POINTS_A_SEED_WITH_LIMITS if evaluator.constrained else _POINTS_A_SEED
        self._sharers += len(points)
        if self._sharers > most or len(self._shared) != runs:
            self._shared, self._sharers = self._fresh(1), len(points)
        responses = evaluator.evaluate(points, self._shared).responses.mean(axis=1)
        if evaluator.calls == calls:  # these seeds have nothing more to say
            self._sharers = most
        return np.asarray(responses)

    def _fresh(self, groups: int) -> range:
        """Seeds for so many rows, lined up with the way that rows are grouped."""
        self._evaluator.fresh(-self._evaluator.fresh(0).start % self.runs)
        return self._evaluator.fresh(groups * self.runs)
