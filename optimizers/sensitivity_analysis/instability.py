"""Describes where a model is unstable, by a few conditions on one input each."""

import numpy as np

from desim.arrays import Array, BoolArray
from optimizers.sensitivity_analysis.inputs import InputRanges

_MOST_CONDITIONS = 4
_OTHERS = "some other setting"


def conditions(inputs: InputRanges, points: Array, failed: BoolArray) -> list[str]:
    """A greedy cover of the `failed` points. Each step takes many of them, and few others."""
    bounds: dict[tuple[int, str, float], float] = {}
    while failed.any():
        _, index, sense, bound = max(
            _best_condition(i, column, failed, inputs.is_categorical[i])
            for i, column in enumerate(points.T)
        )
        key = index, sense, bound * (sense == "=")  # a later bound on one side replaces the earlier
        if key not in bounds and len(bounds) == _MOST_CONDITIONS:
            break
        bounds[key], column = bound, points[:, index]
        outside = {"<=": column > bound, ">=": column < bound, "=": column != bound}[sense]
        points, failed = points[outside], failed[outside]
    found = [
        f"{inputs.names[i]} {s} {inputs.shown(i, bound)}" for (i, s, _), bound in bounds.items()
    ]
    return found + [_OTHERS] * bool(failed.any())


def sentence(found: list[str]) -> str:
    return f"All of those had {', or '.join(found)}."


def share(flags: BoolArray) -> str:
    return f"{flags.sum():,} of {len(flags):,} calls"


def _best_condition(
    index: int, column: Array, failed: BoolArray, is_categorical: bool
) -> tuple[float, int, str, float]:
    """Its score is the failures that it takes, times their share of all that it takes."""
    values, value_of = np.unique(column, return_inverse=True)
    counts = np.array([np.bincount(value_of, failed), np.bincount(value_of)])
    taken = {"<=": counts.cumsum(axis=1), ">=": counts[:, ::-1].cumsum(axis=1)[:, ::-1]}
    scores = {
        k: bad**2 / every
        for k, (bad, every) in ({"=": counts} if is_categorical else taken).items()
    }
    return max(
        (float(own.max()), index, k, float(values[own.argmax()])) for k, own in scores.items()
    )
