"""Names for the array types used throughout."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.int64]
BoolArray: TypeAlias = NDArray[np.bool_]
# An output is a float or an array of floats. Only the model knows which, so neither is imposed.
Value: TypeAlias = Any

# A weight that keeps an average defined where there is nothing to average, and is no observation.
NEGLIGIBLE = 1e-100


def is_observed(weights: Array) -> BoolArray:
    """Which weights are more than a sum of negligible ones."""
    return np.asarray(np.abs(weights) > NEGLIGIBLE**0.5)


def without_empty_end(table: Array) -> Array:
    """A copy that stops, along the last axis, where only zeros are left."""
    used = np.flatnonzero(table.reshape(-1, table.shape[-1]).any(axis=0)) if table.size else [0]
    return table[..., : int(np.max(used, initial=0)) + 1].copy()


def plain(value: object) -> Any:
    """Replace numpy arrays and scalars, at any depth, by lists and Python numbers."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    return value


def unwrap(value: Value) -> Value:
    """Give a float for a single number, and an array of floats otherwise."""
    array = np.asarray(value, dtype=float)
    return float(array) if array.ndim == 0 else array


def positions_of(values: Mapping[str, Value]) -> dict[str, IntArray]:
    """Where each value's entries lie, in its own shape, once all are flattened into one vector."""
    starts = np.cumsum([0, *map(np.size, values.values())])
    return {
        name: np.asarray(start + np.arange(np.size(value)).reshape(np.shape(value)))
        for (name, value), start in zip(values.items(), starts, strict=False)
    }
