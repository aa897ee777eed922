"""Sobol indices of the mean response, by pick-freeze sampling with a control variate.

An input's first-order index is the share of the response's variance that it explains alone. Its
total index adds its interactions. A block has two random points A and B, and for each input the
point A with that input from B (Saltelli and others, 2010). We depart from that in three ways.

- Every product is of values from two different seeds, so noise adds nothing to its mean.
- A polynomial chaos expansion g, fitted to other blocks, explains most of the response f. Its own
  variances are exact, and only the residual r = f − g is left to sampling. For the projection P on
  the terms of an index, ‖Pf‖² = ‖Pg‖² + 2⟨Pg, r⟩ + ‖Pr‖². That is unbiased however poor g is.
- Half of a block is further points, each on two seeds of its own. They sharpen g and ⟨Pg, r⟩, and
  bound ‖r‖². Under heavy noise that bound says more of ‖Pr‖² than its own estimate does.
"""

from dataclasses import astuple, replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, BoolArray, IntArray
from desim.estimate import Estimate
from optimizers.gp.loop import on_one_thread
from optimizers.sensitivity_analysis.chaos import Chaos
from optimizers.sensitivity_analysis.design import (
    Analysis,
    SampledDesign,
    defined_mean,
    mean_of,
    root_of,
    stacked,
)

_LOSS = (
    "Indices need a result all over the ranges, so these are only a rough guide, from the other "
    "calls. Narrow the ranges."
)
_ROUNDING = 1e-11  # of a response, below which it is constant


class _Block(NamedTuple):
    """A block's calls, or their values. A shares a seed with its variants, and again one with B."""

    a: Array
    variants: Array
    a_again: Array
    b: Array
    singles: Array
    singles_again: Array

    @classmethod
    def of(cls, values: Array, inputs: int) -> "_Block":
        """From values as [block, call, ...]. Each part keeps both of those axes."""
        return cls(*np.split(values, np.cumsum([1, inputs, 1, 1, _singles(inputs)]), axis=1))


def _singles(inputs: int) -> int:
    return (inputs + 3) // 2


class Sobol(SampledDesign):
    title, min_blocks, good_blocks = "Sobol indices", 24, 200

    @property
    def block_size(self) -> int:
        return len(self.inputs) + 3 + 2 * _singles(len(self.inputs))

    def lay_out(self, blocks: int, rng: Generator) -> tuple[Array, IntArray]:
        size, count = len(self.inputs), _singles(len(self.inputs))
        pairs = _sobol_sequence(2 * size, blocks, rng).reshape(blocks, 2, size)
        a, b = np.split(self.inputs.from_unit(pairs), 2, axis=1)
        singles = self.inputs.from_unit(_sobol_sequence(size, blocks * count, rng))
        singles = singles.reshape(blocks, count, size)
        variants = np.where(np.eye(size, dtype=bool), b, a)
        self.points = np.concatenate(_Block(a, variants, a, b, singles, singles), axis=1)
        return self.points, np.r_[np.repeat([0, 1], [size + 1, 2]), 2 + np.arange(2 * count)]

    @on_one_thread
    def analyse(self, blocks: int, level: float) -> Analysis:
        values, size = self.values(blocks), len(self.inputs)
        chaos = Chaos(self.inputs, self.points[:blocks])
        found = [_indices(own, size, chaos, level) for own in values.transpose(2, 0, 1)]
        indices = stacked([each[0] for each in found], (len(found), 2 * size))
        indices = Estimate(indices.mean.T, indices.se.T, indices.low.T, indices.high.T, level)
        measures = {
            "effects": indices[size:],
            "first_order": indices[:size],
            "total": indices[size:],
        }
        runs = _Block.of(values, size)
        analysis = self.analysis(measures, runs.singles, runs.singles_again, level, _LOSS)
        analysis.summaries["sd"] = root_of(stacked([each[1] for each in found], (len(found),)))
        analysis.diagnostics = [
            replace(each, severity="critical") if each.code == "unstable" else each
            for each in analysis.diagnostics
        ]
        return analysis


def _sobol_sequence(size: int, count: int, rng: Generator) -> Array:
    from scipy.stats import qmc

    return np.asarray(qmc.Sobol(size, rng=rng).random_base2((count - 1).bit_length())[:count])


def _indices(y: Array, size: int, chaos: Chaos, level: float) -> tuple[Estimate, Estimate]:
    """For one response as [block, call]: its first-order and total indices, and its variance."""
    unknown = Estimate.unbounded(np.full(2 * size, np.nan), level)
    if np.isnan(y).all() or np.nanmax(y) - np.nanmin(y) <= _ROUNDING * np.nanmax(np.abs(y)):
        return unknown, Estimate.exactly(np.nan if np.isnan(y).all() else 0.0, level)
    y = y - np.nanmean(y)
    runs = _Block.of(y, size)
    if np.isnan(y).any():
        variances = defined_mean(_pick_freeze(runs))
        shares = (variances[:-1] / variances[-1]).clip(0, 1) if variances[-1] > 0 else unknown.mean
        rough = Estimate(shares, unknown.se, np.zeros(2 * size), np.ones(2 * size), level)
        return rough, Estimate.unbounded(variances[-1], level)
    is_active = (runs.a != runs.variants).any(axis=0)
    explained, residual = _with_expansion(y, is_active, chaos)
    variance = mean_of(explained[:, -1] + residual[:, -1], level)
    unbiased = _shares(explained + residual, level)
    bounded = _allowing_for(_shares(explained, level), mean_of(residual[:, -1], level), variance)
    is_narrower = bounded.half_width < unbiased.half_width
    found = np.where(is_narrower, astuple(bounded)[:4], astuple(unbiased)[:4])
    # The estimate of ‖Pr‖² counts as far as the whole residual stands out from its error.
    prior = (max(residual[:, -1].mean(), 0) / (variance.mean or np.inf)) ** 2 / 3
    weights = prior / (prior + unbiased.se**2 + 1e-300)
    shrunk = bounded.mean + weights * (unbiased.mean - bounded.mean)
    found[0] = np.where(is_narrower, shrunk, found[0]).clip(found[2], found[3])
    if not variance.low > 0:
        found[2:] = [[0], [1]]
    mean, se, low, high = np.where(np.tile(is_active, 2), found, 0)
    # No total is below its first-order index, so two that disagree meet at their weighted mean.
    both, weights = mean.reshape(2, size), 1 / ((high - low).reshape(2, size) ** 2 + 1e-30)
    pooled = np.where(both[0] > both[1], (both * weights).sum(0) / weights.sum(0), both)
    mean = pooled.ravel().clip(low, high)
    return Estimate(mean.clip(0, 1), se, low.clip(0, 1), high.clip(0, 1), level), variance


def _shares(variances: Array, level: float) -> Estimate:
    """Each column's mean over the last's, by the delta method."""
    if not (whole := variances[:, -1].mean()) > 0:
        return Estimate.unbounded(np.full(variances.shape[1] - 1, np.nan), level)
    shares = variances[:, :-1].mean(axis=0) / whole
    errors = mean_of((variances[:, :-1] - shares * variances[:, -1:]) / whole, level)
    return Estimate(shares, errors.se, shares + errors.low, shares + errors.high, level)


def _allowing_for(shares: Estimate, residual: Estimate, variance: Estimate) -> Estimate:
    """Widen them, for a `residual` variance of which an index may have all or none."""
    if not variance.mean > 0:
        return Estimate.unbounded(shares.mean, shares.level)
    size, error = np.array([max(residual.mean, 0), residual.high - residual.mean]) / variance.mean
    own = np.clip(shares.mean, 0, 1)
    below = own * size + np.hypot(shares.mean - shares.low, own * error)
    above = (1 - own) * size + np.hypot(shares.high - shares.mean, (1 - own) * error)
    return replace(shares, low=shares.mean - below, high=shares.mean + above)


def _pick_freeze(r: _Block) -> Array:
    """Each block's estimates of the first-order variances, the total ones, and the whole."""
    changes = r.a - r.variants
    twins = np.hstack([r.a * r.a_again, r.singles * r.singles_again])
    return np.column_stack([-r.b * changes, r.a_again * changes, defined_mean(twins, axis=1)])


def _with_expansion(y: Array, is_active: BoolArray, chaos: Chaos) -> tuple[Array, Array]:
    """The same in two parts: ‖Pg‖² + 2⟨Pg, r⟩, and ‖Pr‖².

    The single points estimate ⟨Pg, r⟩. So do the others, and their paired changes, which are exact
    if the noise is common. Their differences are control variates.
    """
    size, involves = len(is_active), chaos.involves
    orders = involves.sum(axis=1, keepdims=True)
    projections = np.hstack([involves & (orders == 1), involves, orders > 0])
    # For each variance, two calls on one seed that differ in its inputs.
    first, second = (
        np.r_[np.zeros(2 * size, int), size + 1],
        np.r_[1 : size + 1, 1 : size + 1, size + 2],
    )
    columns, singles = np.arange(len(first)), slice(size + 3, None)
    explained, controls, residuals = [], [], []
    for fold, (terms, coefficients) in zip(chaos.folds, chaos.cross_fit(y, is_active), strict=True):
        values, own = chaos.values[fold][..., terms], projections[terms]
        r, parts = y[fold] - values @ coefficients, values @ (coefficients[:, np.newaxis] * own)
        products = r[..., np.newaxis] * parts
        changes = parts[:, first, columns] - parts[:, second, columns]
        others = (
            products[:, : singles.start].mean(axis=1),
            changes * (r[:, first] - r[:, second]) / 2,
        )
        explained.append(coefficients**2 @ own + 2 * (inner := products[:, singles].mean(axis=1)))
        controls.append(np.stack([inner - each for each in others], axis=-1))
        residuals.append(r)
    found = _controlled(np.vstack(explained), np.vstack(controls))
    return found, _pick_freeze(_Block.of(np.vstack(residuals), size))


def _controlled(values: Array, controls: Array) -> Array:
    """`values[block, column]`, less their regression on `controls[block, column, k]` of mean 0."""
    centred = (controls - controls.mean(axis=0)).transpose(1, 0, 2)
    slopes = np.linalg.pinv(centred) @ values.T[..., np.newaxis]
    return np.asarray(values - (controls * slopes[..., 0]).sum(axis=-1))
