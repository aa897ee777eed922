"""Statistics of a column of observations, or of a frequency table, pooled over replications.

Each is a ratio of sums or a histogram, so that a run of many customers weighs more than one of few.
"""

import ast
import math
import operator
import re
from typing import Any, NamedTuple

import numpy as np

from desim.arrays import Array, Value
from desim.cycles.percentiles import BINS_PER_DOUBLING, Percentile, bin_of, bins_for
from desim.outputs import UNDEFINED
from desim.outputs.pooling import PooledCounts, pooled_output

_LOWEST, _HIGHEST = 2.0**-20, 2.0**40
_BINS = bins_for(_LOWEST, _HIGHEST)
_TESTS = {
    "<=": operator.le,
    ">=": operator.ge,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    ">": operator.gt,
}
_STATISTIC = re.compile(r"(.+)_(mean|sum|max|min|count|p\d{1,2}(?:_\d+)?)")
_SHARE = re.compile(rf"(.+?)\s*({'|'.join(_TESTS)})\s*(.+)")


class WeightedSample(NamedTuple):
    """The observations that are not missing, as numbers or as text, and how often each occurred."""

    values: Any
    weights: Array
    is_flag: bool = False  # of True and False, so that it has no use for a percentile

    @classmethod
    def of(cls, column: Any, weights: Any = None) -> "WeightedSample | None":
        """None unless it is a sequence of numbers, or of text."""
        try:
            values = np.asarray(column)
        except ValueError:
            return None
        if values.ndim != 1 or values.dtype.kind not in "biufOU":
            return None
        counts = np.ones(len(values)) if weights is None else np.asarray(weights, float)
        if values.dtype.kind == "O":
            kinds = set(map(type, values.tolist()))
            if not kinds <= {str, int, bool}:
                is_known = _known(values, kinds)
                values, counts = values[is_known], counts[is_known]
                kinds = set(map(type, values.tolist()))
            if kinds and kinds <= {str}:
                return cls(values, counts)
            if not all(issubclass(kind, int | float | np.number | np.bool_) for kind in kinds):
                return None
        if values.dtype.kind == "U":
            return cls(values.astype(object), counts)
        is_flag = len(values) > 0 and isinstance(values[0], bool | np.bool_)
        values = values.astype(float)
        is_number = values == values
        return cls(values[is_number], counts[is_number], is_flag)

    @property
    def is_text(self) -> bool:
        return bool(self.values.dtype.kind == "O")

    def mean(self, name: str, values: Any = None) -> Value:
        total = self.weights @ (self.values if values is None else values)
        return pooled_output(name, PooledCounts(float(total), float(self.weights.sum())))

    def percentile(self, name: str, percent: float) -> Value:
        values = self.values
        if len(values) and not (values.min() >= 0 and values.max() < _HIGHEST):
            order = values.argsort()  # a histogram cannot hold these, so they are not pooled
            reached = self.weights[order].cumsum()
            return float(values[order][reached.searchsorted(reached[-1] * percent / 100)])
        steps = BINS_PER_DOUBLING * np.log2(np.maximum(values, _LOWEST) * (1 - 1e-9) / _LOWEST)
        bins = (1 + np.maximum(np.ceil(steps), 0)).astype(np.int64) * (values > 0)
        counts = np.bincount(bins, self.weights, minlength=bin_of(0, _LOWEST, _BINS) + 1)
        rule = Percentile(percent / 100, _LOWEST, _BINS)
        return pooled_output(name, PooledCounts(counts.astype(float), counts.sum(), rule))


class StatisticRequest(NamedTuple):
    """A name such as "wait_p95" or "wait <= 15", which asks for a statistic of a `column`."""

    name: str
    column: str
    statistic: str
    bound: Any = None

    @classmethod
    def parse(cls, name: str) -> "StatisticRequest | None":
        if found := _SHARE.fullmatch(name):
            try:
                return cls(name, found[1], found[2], ast.literal_eval(found[3]))
            except (ValueError, SyntaxError):
                return cls(name, found[1], found[2], found[3])
        found = _STATISTIC.fullmatch(name)
        return cls(name, found[1], found[2]) if found else None

    def of(self, sample: WeightedSample) -> Value | None:
        """None if the statistic does not apply to such values."""
        values, statistic = sample.values, self.statistic
        if statistic == "count":
            return float(sample.weights.sum())
        if statistic in _TESTS:
            if len(values) and sample.is_text != isinstance(self.bound, str):
                return None
            return sample.mean(
                self.name,
                np.asarray(len(values) and _TESTS[statistic](values, self.bound), float)
                * np.ones(len(values)),
            )
        if sample.is_text:
            return None
        if statistic in ("max", "min"):
            seen = values[sample.weights > 0]
            return float(getattr(seen, statistic)()) if len(seen) else UNDEFINED
        if statistic in ("mean", "sum"):
            return sample.mean(self.name) if statistic == "mean" else float(sample.weights @ values)
        return sample.percentile(self.name, float(statistic[1:].replace("_", ".")))


def _known(values: Any, kinds: set[type]) -> Any:
    """Which of these objects are not missing. A speed trick: numpy can test the plain ones."""
    if kinds <= {str, int, bool, float, np.float64, np.int64, type(None)}:
        return (values == values) & (values != np.array(None))
    return np.array([_is_known(each) for each in values.tolist()], bool)


def _is_known(value: Any) -> bool:
    is_nan = isinstance(value, float) and math.isnan(value)
    return not (value is None or is_nan or type(value).__name__ in ("NAType", "NaTType"))
