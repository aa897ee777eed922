"""Power analysis: the safety margin that a test of n runs needs, or the n that a margin needs.

A test shows a constraint to be met if the upper confidence limit of its excess is at most zero. So
the true mean must lie below zero by the interval's width, and further by what chance may add, both
in the test and in our estimate of that mean.

The noise of a rare event or of a wait falls with its mean. For such a skewed response the margin is
reckoned on the square root of the height above its floor, where the noise is about constant.
"""

import numpy as np

from desim.arrays import Array, BoolArray
from desim.estimate import skewness
from desim.estimate.intervals import robust_estimate
from optimizers.auto.successive_halving import t_quantile

_SKEWED = 0.5
_FAR = 100  # sds: with a floor so far down, the square root is as good as linear
_NEAR = 4.0  # standard errors, within which a constraint takes a share of the risk
_LEAST_ROOT = 0.6  # of the highest root that could pass. To aim lower would only chase the floor.
_OUT_OF_REACH = 0.2  # of the limit's root: a test that needs less is too small to aim at


class PowerAnalysis:
    """From `runs[replication, constraint]` of the excesses, at or near the point in question.

    seen: the excesses in all calls so far. random: which of them may vary at one point.
    least_noise: the variance of one run that must be allowed for, where none has shown.
    """

    def __init__(self, runs: Array, seen: Array, random: BoolArray) -> None:
        self._sorted, mean = np.sort(runs, axis=0), runs.mean(axis=0)
        # An event that has struck elsewhere is planned for as if it had struck here once.
        above = np.where(seen > self._sorted[-1], seen, np.inf).min(axis=0)
        unseen = (np.ptp(runs, axis=0) == 0) & random & np.isfinite(above)
        self._sorted[-1] = np.where(unseen, above, self._sorted[-1])
        mean, self._sd = self._sorted.mean(axis=0), self._sorted.std(axis=0, ddof=1)
        self.least_noise = np.where(unseen, self._sd**2, 0)
        is_skewed = np.nan_to_num(skewness(self._sorted)) > _SKEWED
        lowest = np.minimum(seen.min(axis=0), self._sorted[0])
        self._floor = np.where(is_skewed, lowest, np.minimum(mean, 0) - _FAR * self._sd)
        self._slope = 0.5 / self._root(mean).clip(min=1e-150)
        self._is_constant = np.ptp(seen, axis=0) == 0

    def target(self, mean: Array, variance: Array, runs: int, level: float, risk: float) -> Array:
        """The highest means with which a test fails with this `risk`; 0 where it cannot pass.

        mean, variance: those of our estimate at the point.
        """
        passing, likely = self._roots(mean, variance, runs, level, risk)
        root = np.maximum(likely, _LEAST_ROOT * passing)
        is_within_reach = passing > _OUT_OF_REACH * self._root(0 * mean)
        return np.where(is_within_reach & (self._sd > 0), self._floor + root**2, 0.0)

    def passes(self, mean: Array, variance: Array, runs: int, level: float, risk: float) -> bool:
        """Whether a test at this point would fail with at most this `risk`."""
        likely = self._roots(mean, variance, runs, level, risk)[1]
        return bool(np.where(self._sd > 0, self._root(mean) <= likely, mean <= 0).all())

    def sample_size(
        self, mean: Array, variance: Array, sizes: tuple[int, int], level: float, risk: float
    ) -> int | None:
        """About the fewest runs that pass, within `sizes`; None if even the most do not."""
        runs, most = sizes
        if not self.passes(mean, variance, most, level, risk):
            return None
        if self._is_constant.any():  # it may count an event that nothing has shown yet
            return most
        while runs < most and not self.passes(mean, variance, runs, level, risk):
            runs += runs // 2 + 1
        return min(runs, most)

    def _roots(
        self, mean: Array, variance: Array, runs: int, level: float, risk: float
    ) -> tuple[Array, Array]:
        """The highest sample mean that passes, and the highest true mean that is likely to."""
        count = len(self._sorted)
        rows = np.r_[((np.arange(runs - 1) + 0.5) * count / runs).astype(int), count - 1]
        typical = robust_estimate(self._sorted[rows], level)  # of a sample like ours, at that size
        width = self._root(np.asarray(typical.high)) - self._root(np.asarray(typical.mean))
        passing = self._root(0 * mean) - width
        error = self._slope * np.sqrt(self._sd**2 / runs + variance)
        near = int((self._root(mean) + _NEAR * error > passing)[self._sd > 0].sum())
        return passing, passing - t_quantile(count + 1, risk / max(near, 1)) * error

    def _root(self, excess: Array) -> Array:
        return np.asarray(np.sqrt((excess - self._floor).clip(min=0)))
