"""Confidence intervals for a ratio of means, E[total] / E[divisor], from independent rows."""

from dataclasses import replace

import numpy as np

from desim.arrays import Array, Value, is_observed
from desim.errors import unknown_name
from desim.estimate import Estimate

METHODS = ("corrected", "jackknife", "classical")


def ratio_estimate(totals: Array, divisors: Array, level: float, method: str) -> Estimate:
    """The plain ratio of sums, with the interval that `method` gives.

    "classical" uses the spread of total − ratio · divisor. "jackknife" uses leave-one-out
    pseudo-values, and "corrected" also allows for their skewness.
    """
    if method not in METHODS:
        raise unknown_name("interval method", method, METHODS)
    rows = len(totals)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratio = totals.sum(axis=0) / divisors.sum(axis=0)
        if method == "classical":
            values = ratio + (totals - ratio * divisors) / divisors.mean(axis=0)
        else:
            values = rows * ratio - (rows - 1) * leave_one_out(totals, divisors)
        spread = Estimate.from_sample(values, level, correct_skew=method == "corrected")
    # With observations in one row only, the rows say nothing about the error.
    return _unbounded_where(centred_on(ratio, spread), is_observed(divisors).sum(axis=0) < 2)


def leave_one_out(totals: Array, divisors: Array) -> Array:
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios: Array = (totals.sum(axis=0) - totals) / (divisors.sum(axis=0) - divisors)
        # Subtracting an entry's only observed row would round the others' negligible weights away.
        if not (seen := is_observed(divisors)).all():
            others = (totals * ~seen).sum(axis=0) / (divisors * ~seen).sum(axis=0)
            ratios = np.where(seen & (seen.sum(axis=0) == 1), others, ratios)
    return ratios


def centred_on(mean: Value, spread: Estimate) -> Estimate:
    """Report the plain `mean`, with the interval that its pseudo-values gave."""
    low, high = np.minimum(spread.low, mean), np.maximum(spread.high, mean)
    return _unbounded_where(replace(spread, mean=mean, low=low, high=high), np.isnan(spread.se))


def _unbounded_where(found: Estimate, unknown: Value) -> Estimate:
    return replace(
        found,
        se=np.where(unknown, np.inf, found.se),
        low=np.where(unknown, -np.inf, found.low),
        high=np.where(unknown, np.inf, found.high),
    )
