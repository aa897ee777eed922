"""Outputs that are pooled over replications, and not averaged.

The mean of each day's service level is not that of all customers, and the mean of each run's
90th percentile is biased. So such an output is a number that also carries the counts behind it. It
keeps them under any name, in a dict, a dataclass or a named tuple. Arithmetic gives a plain number.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from desim.arrays import Array, Value, unwrap
from desim.contexts import holding
from desim.cycles import Cycles
from desim.cycles.percentiles import Percentile


@dataclass(frozen=True, eq=False)
class PooledCounts:
    """A total and what it is divided by; for a `percentile`, the total is a histogram.

    every: for a profile, the length of its intervals.
    """

    total: Value
    divisor: Value
    percentile: Percentile | None = None
    every: float | None = None

    @property
    def value(self) -> Value:
        if self.percentile:
            return self.percentile.value(self.total)
        if type(self.total) is type(self.divisor) is float and self.divisor:  # a speed trick
            return self.total / self.divisor
        with np.errstate(invalid="ignore", divide="ignore"):
            return unwrap(np.divide(self.total, self.divisor))

    def __add__(self, other: Self) -> Self:
        mine, theirs = self.total, other.total
        if self.percentile:  # a histogram leaves off its empty end
            bins = max(len(mine), len(theirs))
            mine, theirs = (np.pad(each, (0, bins - len(each))) for each in (mine, theirs))
        return replace(self, total=mine + theirs, divisor=self.divisor + other.divisor)


class _Number(float):
    counts: PooledCounts | None = None


class _Entries(np.ndarray):
    counts: PooledCounts | None = None  # numpy gives a slice or a product this default

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


_made: ContextVar[dict[str, PooledCounts] | None] = ContextVar("made", default=None)


def pooled_output(name: str, counts: PooledCounts) -> Value:
    """The value of these counts, for a model to return."""
    if (made := _made.get()) is not None:
        made[name] = counts
    value = counts.value
    carrier = value.view(_Entries) if isinstance(value, np.ndarray) else _Number(value)
    carrier.counts = counts
    return carrier


def collecting_counts() -> AbstractContextManager[dict[str, PooledCounts]]:
    """Remember pooled outputs by name during a model's call, since pandas keeps only numbers."""
    return holding(_made, {})


def counts_behind(value: Any, by_name: PooledCounts | None) -> PooledCounts | None:
    """The counts of a value that a model has returned, unless it has changed that value."""
    counts = value.counts if isinstance(value, _Number | _Entries) else by_name
    if counts is None or not isinstance(value, float | np.ndarray):
        return None
    own = counts.value
    is_same_number = isinstance(own, float) and isinstance(value, float) and own == value
    return counts if is_same_number or np.array_equal(own, value, equal_nan=True) else None


def counts_in(outcome: object, names: Collection[str] | None = None) -> Mapping[str, PooledCounts]:
    """Those of an outcome's pooled outputs, or of the ones among `names`."""
    pooled: Mapping[str, PooledCounts] = getattr(outcome, "pooled", {})
    return pooled if names is None else {k: v for k, v in pooled.items() if k in names}


def pool(outcomes: Sequence[object]) -> Cycles | None:
    """The outputs that are pooled in all these replications, with a row for each replication."""
    each = [counts_in(outcome) for outcome in outcomes]
    names = [name for name in (each[0] if each else ()) if all(name in own for own in each)]
    if not names:
        return None
    return Cycles(
        totals={name: _rows([own[name].total for own in each]) for name in names},
        lengths=np.ones(len(each)),
        count=len(each),
        divisors={name: _rows([own[name].divisor for own in each]) for name in names},
        percentiles={name: found for name in names if (found := each[0][name].percentile)},
    )


def _rows(values: Sequence[Value]) -> Array:
    if not np.ndim(values[0]):
        return np.array(values, float)
    table = np.zeros((len(values), max(map(len, values))))
    for row, value in zip(table, values, strict=True):
        row[: len(value)] = value
    return table
