"""Points to simulate before anything is known."""

import numpy as np

from desim.arrays import Array
from optimizers.evaluator import Evaluator
from optimizers.geometry.points import uniform_points
from optimizers.geometry.space import Space

_DIAGONAL_SHARES = 0.5, 0.3, 0.7, 0.1, 0.9


def random_points(evaluator: Evaluator, space: Space, x: Array, count: int, spread: float) -> Array:
    """Uniform feasible points, within `spread` times the scale of `x`."""
    if count < 1:
        return np.zeros((0, space.size))
    radius = np.maximum(spread * space.scale, space.is_integer)
    radius[space.is_categorical] = np.inf
    return uniform_points(space.within(x - radius, x + radius), evaluator.rng, count)


def diagonal(space: Space, x: Array) -> list[Array]:
    """Points at which all ordered variables are equally low or high in their ranges.

    Many variables are often capacities of one kind, such as stocks or seats, and a start is then
    too lean or too generous in all of them at once. Where that guess is wrong it costs five calls.
    """
    lower, upper = space.box
    lower = np.where(np.isfinite(lower), lower, x - space.scale)
    upper = np.where(np.isfinite(upper), upper, x + space.scale)
    line = (lower + share * (upper - lower) for share in _DIAGONAL_SHARES)
    return [space.project(np.where(space.is_categorical, x, point), x) for point in line]
