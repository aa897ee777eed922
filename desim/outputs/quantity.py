"""What an expression of a model's outputs stands for, in searches, selections and estimates.

For a model that returns cycles, it is the expression of the steady-state means: `max(wait)` is the
longest mean wait. For one that returns numbers, it is the mean of the expression: `max(wait)` is
then the mean of each replication's longest. A pooled output among those numbers stands for its
value over all the replications, and so does `expected(...)` of anything.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from desim.arrays import Array, Value, unwrap
from desim.cycles import Cycles, Statistic
from desim.outputs import Outputs, point_values
from desim.outputs.pooling import pool


class Quantity(NamedTuple):
    """Its estimate, and a value for each replication whose spread gives that estimate's error."""

    mean: Value
    values: Array

    @property
    def centred(self) -> Array:
        """The values, moved so that their mean is the estimate."""
        return np.asarray(self.values + (self.mean - self.values.mean(axis=0)))


@dataclass(frozen=True)
class FunctionOfMeans:
    """A statistic that finds the mean of each of its `expectations` among the outputs, by key."""

    function: Statistic
    expectations: Mapping[str, Statistic]

    def __call__(self, outputs: Mapping[str, Value]) -> Value:
        return self.function(outputs)


def expectations_of(statistic: Statistic) -> Mapping[str, Statistic]:
    return getattr(statistic, "expectations", {})


def quantity(statistic: Statistic, outcomes: Sequence[Outputs | Cycles]) -> Quantity:
    """For cycles, the values are the jackknife's pseudo-values."""
    parts = [outcome for outcome in outcomes if isinstance(outcome, Cycles)]
    if len(parts) == len(outcomes):
        pooled = Cycles.pool([part.grouped(1) for part in parts])
        return Quantity(statistic(pooled.means()), pooled.pseudo_values(statistic))
    rows = [point_values(outcome) for outcome in outcomes]
    counts = pool(rows)
    for key, inner in expectations_of(statistic).items():
        counts = _with_mean(counts, key, quantity(inner, rows).centred)
    if counts is not None:
        return _with_pooled(statistic, rows, counts)
    values = np.array([statistic(row) for row in rows], float)
    return Quantity(_mean(values), values)


def pooled_mean(statistic: Statistic, outcomes: Sequence[Outputs | Cycles]) -> Value:
    """The mean of `quantity`, without the cost of the jackknife where there are cycles."""
    parts = [outcome for outcome in outcomes if isinstance(outcome, Cycles)]
    if len(parts) == len(outcomes):
        return statistic(Cycles.pool(parts).means())
    return quantity(statistic, outcomes).mean


def mean_outputs(rows: Sequence[Outputs]) -> Outputs:
    """Each output's mean over the replications that have it."""
    names = {name: None for row in rows for name in row}
    return {name: _mean(np.array([row[name] for row in rows if name in row])) for name in names}


def _with_mean(counts: Cycles | None, key: str, values: Array) -> Cycles:
    """The pooled outputs, and one more: the mean of those `values` that are defined."""
    counts = Cycles({}, np.ones(len(values)), len(values)) if counts is None else counts
    defined = ~np.isnan(values)
    totals = {**counts.totals, key: np.where(defined, values, 0)}
    return replace(counts, totals=totals, divisors={**counts.divisors, key: 1.0 * defined})


def _with_pooled(statistic: Statistic, rows: Sequence[Outputs], counts: Cycles) -> Quantity:
    """A replication's value includes its jackknife influence on the pooled outputs."""
    together, others = counts.means(), mean_outputs(rows)

    def of_pooled(means: Mapping[str, Value]) -> Value:
        return statistic({**others, **means})

    values = np.array([statistic(row | together) for row in rows], float)
    with np.errstate(invalid="ignore"):
        influence = counts.pseudo_values(of_pooled)
        is_constant = (influence == influence[0]).all(axis=0)
        influence = np.where(is_constant, 0, influence - influence.mean(axis=0))
    return Quantity(_mean(values), values + influence)


def _mean(values: Array) -> Value:
    defined = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return unwrap(np.where(defined, values, 0).sum(axis=0) / defined.sum(axis=0))
