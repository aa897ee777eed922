"""A log's daily volume: its trend, and the odd days that stand out from the rest.

The trend is a straight line through the logarithms of the days' volumes, fitted by least squares
with a level for each weekday. Its standard error allows for runs of busy or quiet days, as in an
AR(1) series. An odd day lies far from a line that was fitted without the outliers.
"""

import math
from typing import NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray
from desim.data.binning import BinnedArrivals

_FEWEST_DAYS = 10
_ALPHA, _MATERIAL_CHANGE = 0.005, 0.1
_ODD_SDS, _ODD_CHANGE = 4, 0.3
_SD_PER_MAD = 1.4826
_REFITS = 3


class DailyVolume(NamedTuple):
    """trend: each day's level, as a multiple of the last day's; None if no trend is clear.

    quiet, busy: the odd days.
    """

    trend: Array | None
    quiet: BoolArray
    busy: BoolArray


def daily_volume(bins: BinnedArrivals) -> DailyVolume:
    from scipy.special import stdtr

    none = np.zeros(len(bins.days), bool)
    if len(bins.days) < _FEWEST_DAYS or bins.averaged:
        return DailyVolume(None, none, none)
    rates = bins.counts.sum(axis=0) / bins.exposure.sum(axis=0).clip(min=1e-9)
    totals = bins.counts.sum(axis=1) + 0.5
    y, days = np.log(totals / (bins.exposure @ rates + 0.5)), bins.days - bins.days[-1]
    groups = 0 * days if bins.weekdays is None else bins.weekdays
    levels = np.equal.outer(groups, np.unique(groups))
    X, usual = np.column_stack([days, levels]).astype(float), ~none
    for _ in range(_REFITS):
        # Medians keep a holiday from dragging its weekday's level down.
        slope = np.linalg.lstsq(X[usual], y[usual])[0][0]
        residuals = y - slope * days
        residuals -= levels @ [np.median(residuals[own]) for own in levels.T]
        spread = _SD_PER_MAD * np.median(np.sort(np.abs(residuals))[levels.shape[1] :])
        noise = np.maximum(spread, (totals / np.exp(residuals)) ** -0.5)
        usual = np.abs(residuals) < np.maximum(_ODD_SDS * noise, math.log1p(_ODD_CHANGE))
        usual |= levels @ (levels.sum(axis=0) < 3)  # of two such days, either may be the odd one
    X, y = X[usual], y[usual]
    coefficients = np.linalg.lstsq(X, y)[0]
    errors, df, slope = y - X @ coefficients, len(y) - X.shape[1], coefficients[0]
    trend = None
    if df > 2 and abs(slope * days[0]) > _MATERIAL_CHANGE:
        r = np.clip(errors[1:] @ errors[:-1] / (errors @ errors + 1e-300), 0, 0.95)
        variance = errors @ errors / df * np.linalg.pinv(X.T @ X)[0, 0] * (1 + r) / (1 - r)
        if 2 * stdtr(df, -abs(slope) / math.sqrt(variance + 1e-300)) < _ALPHA:
            trend = np.exp(slope * days)
    return DailyVolume(trend, ~usual & (residuals < 0), ~usual & (residuals > 0))
