"""Whittaker-Henderson smoothing of arrival rates, which lets an interval borrow from the next.

It penalizes third differences, so a peak keeps its height. The penalty's weight minimizes Mallows's
Cp, an unbiased estimate of the error. So thin data are smoothed much, and plentiful data little.
"""

import numpy as np

from desim.arrays import Array

_ORDER = 3
_WEIGHTS = np.r_[0, np.logspace(-2, 6, 49)]
_SMOOTHER_COST = 1.4  # as Cp alone now and then smooths far too little (Kim and Gu, 2004)


def smoothed_rates(totals: Array, time: Array, dispersion: float) -> Array:
    """From each interval's arrivals, and the time for which it was seen. 0 time is closed."""
    rates: Array = totals / time.clip(min=1e-9)
    edges = np.flatnonzero(np.diff(time > 0, prepend=False, append=False))
    for own in map(slice, edges[::2], edges[1::2]):
        if len(rates[own]) > _ORDER + 1:
            fitted = _smooth_roots(totals[own], time[own], dispersion) ** 2
            rates[own] = fitted * totals[own].sum() / (fitted @ time[own])
    return rates


def _smooth_roots(totals: Array, time: Array, dispersion: float) -> Array:
    """The root of a Poisson count has a variance of about 1/4, whatever its mean (Anscombe)."""
    scale = np.sqrt(time / time.mean())
    differences = np.diff(np.eye(len(time)), _ORDER, axis=0) / scale
    roughness, basis = np.linalg.eigh(differences.T @ differences)
    coefficients = np.sqrt(totals + 3 / 8) @ basis
    kept = 1 / (1 + np.outer(_WEIGHTS, roughness.clip(min=0)))
    misfit = (1 - kept) ** 2 @ coefficients**2
    best = kept[(misfit + 2 * _SMOOTHER_COST * dispersion / 4 * kept.sum(axis=1)).argmin()]
    return np.asarray((basis @ (best * coefficients)).clip(min=0.1) / np.sqrt(time))
