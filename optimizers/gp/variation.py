"""Variation operators of the evolutionary search for candidates, for many points at a time.

Offspring come from Gaussian mutation, or from the difference of two good points as in differential
evolution (Storn and Price, 1997). They are then repaired to meet the constraints on the variables.
"""

import numpy as np
from numpy.random import Generator

from desim.arrays import Array
from optimizers.geometry.space import Space

_MIN_STEP, _MAX_STEP = 0.01, 1.0  # mutations, in radii
_DIFFERENTIAL_SHARE = 0.4  # of the offspring
_MUTATION_RATE = 0.3  # a mutation changes one variable, about two, this share of them, or all
_SPARSE_MOVE = 3  # in a move of so few variables, each discrete one really changes
_REPAIR_PASSES = 12  # each repairs one violated linear constraint of every point
_ROUND_UP = 0.3  # under a half, so that a repair of integers seldom overshoots


def offspring(
    space: Space, parents: Array, elite: Array, radius: Array, count: int, rng: Generator
) -> Array:
    """Up to `count` feasible points, each a parent with some of its variables changed."""
    lower, upper = space.box
    shape = count, space.size
    first = parents[rng.integers(len(parents), size=count)]
    second, third = elite[rng.integers(len(elite), size=(2, count))]
    changed = rng.random(shape) < rng.choice([0, 1 / space.size, _MUTATION_RATE, 1], (count, 1))
    changed[np.arange(count), rng.choice(np.flatnonzero(lower < upper), count)] = True
    lengths = _MIN_STEP * (_MAX_STEP / _MIN_STEP) ** rng.random((count, 1))
    lengths = np.where(changed.sum(axis=1, keepdims=True) == 1, np.sqrt(lengths), lengths)
    moves = rng.standard_normal(shape) * lengths * radius
    few = changed.sum(axis=1, keepdims=True) <= _SPARSE_MOVE
    moves = np.where(space.is_integer & few, np.sign(moves) * np.abs(moves).clip(min=1), moves)
    redrawn = np.floor(rng.random(shape) * (space.scale + 1))
    kept_choice = ~few & (rng.random(shape) > lengths)
    points = np.where(space.is_categorical, np.where(kept_choice, first, redrawn), first + moves)
    points = np.where(changed, points, first)

    # The differences among good points follow the valley that they lie in.
    mixed = first + rng.random((count, 1)) ** 2 * (second - third)
    mixed = np.where(space.is_categorical, np.where(rng.random(shape) < 0.5, first, second), mixed)
    points = np.where(rng.random((count, 1)) < _DIFFERENTIAL_SHARE, mixed, points)
    return repair(space, points, radius, rng)


def coordinate_moves(space: Space, x: Array, count: int, rng: Generator) -> Array:
    """Up to `count` points that differ from `x` in one bounded variable, by any amount."""
    lower, upper = space.box
    bounded = np.isfinite(upper - lower)
    lower, upper = np.where(bounded, (lower, upper), x)
    changed = np.arange(space.size) == rng.integers(space.size, size=(count, 1))
    points = np.where(changed, rng.uniform(lower, upper, changed.shape), x)
    return repair(space, points, space.scale, rng)


def repair(space: Space, points: Array, radius: Array, rng: Generator) -> Array:
    """The points, moved inside the space. Any that cannot be are dropped."""
    polytope, (lower, upper) = space.polytope, space.box
    lower, upper = np.maximum(lower, polytope.lower), np.minimum(upper, polytope.upper)
    points = points.clip(lower, upper)
    # Randomized rounding keeps a sum unbiased.
    rounded = np.floor(points + rng.random(points.shape))
    points = np.where(space.is_integer, rounded, points).clip(lower, upper)
    for _ in range(_REPAIR_PASSES if len(polytope.rows) else 0):
        violated = polytope.violated_rows(points)
        if not len(pending := np.flatnonzero(violated.any(axis=1))):
            break
        row = (violated[pending] * rng.random(violated[pending].shape)).argmax(axis=1)
        normals, x = polytope.rows[row], points[pending]
        excess = ((normals * x).sum(axis=1) - polytope.rhs[row])[:, np.newaxis]
        direction = -np.sign(excess * normals)
        # Uneven weights let different variables give way; among integers, mostly just one.
        has_room = np.where(direction > 0, x < upper, x > lower)
        weights = has_room * radius**2 * rng.exponential(size=x.shape) ** (1 + 2 * space.is_integer)
        norms = (weights * normals**2).sum(axis=1, keepdims=True) + 1e-300
        move = -excess * weights * normals / norms
        steps = np.floor(np.abs(move) + _ROUND_UP)
        steps[np.arange(len(x)), np.abs(move).argmax(axis=1)] += ~steps.any(axis=1)
        move = np.where(space.is_integer, direction * steps, move)
        points[pending] = (x + move).clip(lower, upper)
    points = points[~polytope.violated_rows(points).any(axis=1)] + 0.0
    return points if space.nonlinear is None else points[[space.contains(x) for x in points]]
