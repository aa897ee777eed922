"""Percentiles of pooled observations, from log-spaced histograms that add up as totals do.

Bin 0 counts zeros, and bin 1 everything else up to `lowest`. Each later bin ends about 1.1% further
on than the last, so memory depends on the range of the values and not on their number.
"""

import math
from dataclasses import dataclass

import numpy as np

from desim.arrays import Array, Value, unwrap
from desim.cycles.ratios import ratio_estimate
from desim.estimate import Estimate

BINS_PER_DOUBLING = 64
_BELOW_EDGE = 1 - 1e-9  # a value on a bin's edge belongs to that bin, however it was rounded


def bin_of(value: float, lowest: float, bins: int) -> int:
    """The last of the `bins` takes whatever is too large for the others."""
    if value <= 0:
        return 0
    steps = math.ceil(BINS_PER_DOUBLING * math.log2(value * _BELOW_EDGE / lowest))
    return min(1 + max(steps, 0), bins - 1)


def bins_for(lowest: float, highest: float) -> int:
    return 3 + math.ceil(BINS_PER_DOUBLING * math.log2(highest / lowest))


def percentile_name(output: str, percent: float) -> str:
    """Such as wait_p90, or wait_p99_9 for 99.9."""
    return f"{output}_p" + f"{percent:f}".rstrip("0").rstrip(".").replace(".", "_")


@dataclass(frozen=True)
class Percentile:
    """The value that `share` of the observations do not exceed.

    It reads counts whose last axis is the bins. Empty bins at the end may be left off.
    """

    share: float
    lowest: float
    bins: int

    def value(self, counts: Array) -> Value:
        """Interpolated within its bin; NaN if there are no observations."""
        if counts.ndim == 1 and (value := self._inner_value(counts)) is not None:
            return value
        index, part = _locate(counts, self.share)
        low, high = self._edges(index)
        return unwrap(low + part * np.where(np.isinf(high), 0, high - low))

    def _inner_value(self, counts: Array) -> float | None:
        """A speed trick: the same arithmetic on scalars, unless the bin is empty or the last."""
        running = counts.cumsum()
        wanted = self.share * running[-1]
        index = int(np.count_nonzero(running < wanted))
        if not (wanted > 0 and index < min(len(counts), self.bins - 1) and counts[index] > 0):
            return None
        top = self.lowest * 2.0 ** np.float64((index - 1) / BINS_PER_DOUBLING) * (index > 0)
        low = top * 2 ** (-1 / BINS_PER_DOUBLING) * (index > 1)
        return float(low + (1 - (running[index] - wanted) / counts[index]) * (top - low))

    def bounds(self, counts: Array) -> tuple[Array, Array]:
        """The edges of its bin, which is all that the counts can tell for sure."""
        return self._edges(_locate(counts, self.share)[0])

    def estimate(self, rows: Array, level: float, method: str) -> Estimate:
        """Woodruff's (1952) interval, widened to whole bins.

        The share below the estimate is a ratio with an interval of its own, whose ends are
        turned back into values.
        """
        counts = rows.sum(axis=0)
        index, part = _locate(counts, self.share)
        position = (index + part)[..., np.newaxis]
        below = (position - np.arange(rows.shape[-1])).clip(0, 1)
        share = ratio_estimate((rows * below).sum(axis=-1), rows.sum(axis=-1), level, method)

        def edges_at(fraction: Value) -> tuple[Array, Array]:
            return self._edges(_locate(counts, np.nan_to_num(fraction, nan=1).clip(0, 1))[0])

        least, most = 2 * self.share - share.high, 2 * self.share - share.low
        low = np.where(least > 0, edges_at(least)[0], 0)
        high = np.where(most < 1, edges_at(most)[1], np.inf)
        with np.errstate(invalid="ignore"):
            se = np.where(high > low, (high - low) * share.se / (share.high - share.low), 0)
        # With no spread in the share, only the bin's own width is unknown.
        se = np.where(np.isnan(se), (high - low) / math.sqrt(12), se)
        return Estimate(self.value(counts), se, low, high, level)

    def _edges(self, index: Value) -> tuple[Array, Array]:
        top = self.lowest * 2.0 ** ((index - 1) / BINS_PER_DOUBLING)
        low = np.where(index > 1, top * 2 ** (-1 / BINS_PER_DOUBLING), 0.0)
        return low, np.where(index == self.bins - 1, np.inf, top * (index > 0))


def _locate(counts: Array, share: Value) -> tuple[Value, Value]:
    """The bin in which `share` of the counts is reached, and how far through it."""
    running = counts.cumsum(axis=-1)
    wanted = np.expand_dims(share * running[..., -1], -1)
    index = ((running < wanted) | (running == 0)).sum(axis=-1, keepdims=True)
    index = index.clip(max=counts.shape[-1] - 1)
    reached, inside = (np.take_along_axis(each, index, axis=-1) for each in (running, counts))
    with np.errstate(invalid="ignore", divide="ignore"):
        return index[..., 0], (1 - (reached - wanted) / inside)[..., 0]
