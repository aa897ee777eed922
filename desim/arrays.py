"""Names for the array types used throughout."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[np.float64]
IntArray: TypeAlias = NDArray[np.int64]
BoolArray: TypeAlias = NDArray[np.bool_]
# An output is a float or an array of floats. Only the model knows which, so neither is imposed.
Value: TypeAlias = Any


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
