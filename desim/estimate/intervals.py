"""A confidence interval for the mean of replications that is robust to skew and rare events.

Student's interval is too short toward a long tail or a rare event: a sample that has missed them is
low and narrow at once. So on that side a pseudo-observation is added beyond those seen, and the
mean's distribution under Dirichlet weights is taken to be a beta (after Fay and Feuer, 1997). For
Bernoulli values, where the added one is simply a success, this is the Clopper-Pearson bound.
"""

import math

import numpy as np

from desim.arrays import Array, Value
from desim.estimate import Estimate, skewness

_CLEAR_SKEW = 2.0  # standard errors of a normal sample's skewness
_WIDE_SPREAD = 0.5  # values that cannot be negative and vary by this share of their mean are skewed
_FURTHEST = 8.0  # the added value's distance from the mean, in multiples of the furthest seen
_FEWEST_FOR_TWO_VALUES = 8
_MOST_AXES = 8


def robust_estimate(values: Array, level: float) -> Estimate:
    """From those replications, one per row, in which each entry is defined."""
    if np.isnan(values).any():
        columns = values.reshape(len(values), -1).T
        each = [robust_estimate(column[~np.isnan(column)], level) for column in columns]
        fields = np.array([[e.mean, e.se, e.low, e.high] for e in each]).T
        mean, se, low, high = fields.reshape(4, *values.shape[1:])
        return Estimate(mean, se, low, high, level)
    usual = Estimate.from_sample(values, level)
    if len(values) < 2 or not np.isfinite(values).all():
        return usual
    two_valued = is_two_valued(values)
    above, below = (_bound(side * values, two_valued, level) for side in (1, -1))
    low = np.where(two_valued, -below, np.fmin(usual.low, -below))
    high = np.where(two_valued, above, np.fmax(usual.high, above))
    return Estimate(usual.mean, usual.se, low, high, level)


def principal_moves(values: Array, level: float) -> list[Array]:
    """From the mean of these rows to the ends of its interval, along a few principal axes."""
    deviations = np.nan_to_num(
        values - np.nan_to_num(values).sum(0) / (~np.isnan(values)).sum(0).clip(1)
    )
    sizes = np.linalg.norm(deviations, axis=0) + 1e-300
    axes = np.linalg.svd(deviations / sizes, full_matrices=False)[2][:_MOST_AXES]
    along = robust_estimate(deviations / sizes @ axes.T, level)
    return [
        end * axis * sizes
        for ends in (along.low, along.high)
        for end, axis in zip(ends, axes, strict=True)
    ]


def is_two_valued(values: Array) -> Value:
    """Whether each entry is Bernoulli, perhaps shifted or scaled, and has shown both values."""
    least, most = values.min(axis=0), values.max(axis=0)
    low, high = (values == least).sum(axis=0), (values == most).sum(axis=0)
    # Two values of any size might be chance in a small sample, or one draw among zeros.
    repeated = (np.minimum(low, high) > 1) & (len(values) >= _FEWEST_FOR_TWO_VALUES)
    return (low + high == len(values)) & (repeated | np.isclose(most - least, 1, rtol=1e-9))


def zero_event_bound(trials: int, level: float) -> float:
    """The upper confidence bound on the probability of an event that no trial has shown."""
    return float(1 - ((1 - level) / 2) ** (1 / trials)) if trials else 1.0


def _bound(values: Array, two_valued: Value, level: float) -> Value:
    """The upper bound; NaN where nothing suggests a long tail on that side."""
    from scipy.special import betaincinv

    n, mean, skew = len(values), values.mean(axis=0), skewness(values)
    least, most, sd = values.min(axis=0), values.max(axis=0), values.std(axis=0, ddof=1)
    chance_skew = math.sqrt(6 * n * (n - 1) / (max(n - 2, 1) * (n + 1) * (n + 3)))
    long_tail = (skew > _CLEAR_SKEW * chance_skew) | ((least >= 0) & (sd > _WIDE_SPREAD * mean))
    wanted = (long_tail | two_valued) & (most - least > 1e-12 * np.abs(mean))
    if not wanted.any():
        return np.full(np.shape(mean), np.nan)
    # The more skewed the sample, the further out its next extreme is likely to be.
    added = np.where(two_valued, most, mean + np.clip(skew + 0.5, 1, _FURTHEST) * (most - mean))
    with np.errstate(invalid="ignore", divide="ignore"):
        shares = (np.concatenate([values, [added]]) - least) / (added - least)
        centre = shares.mean(axis=0)
        size = centre * (1 - centre) * (n + 2) / shares.var(axis=0) - 1
    share = betaincinv(centre * size, (1 - centre) * size, (1 + level) / 2)
    return np.where(wanted, least + share * (added - least), np.nan)
