"""Estimate one-sided slopes by finite differences, on common random numbers.

Most variables affect few of the constraints. The noise in their slopes would add up to a large
error, so the Jacobian is made sparse by hard thresholding, on the evidence of all rounds together.
"""

import math
from typing import TypeAlias

import numpy as np

from desim.arrays import Array, BoolArray
from optimizers.auto.integer.slopes import DOWN, EXTRAPOLATION_ERROR, SIGNS, UP, OneSidedSlopes
from optimizers.evaluator import Evaluator, all_finite

_MAX_Z = 5.0  # standard errors, past which one round is enough to show an effect
_MAD_TO_SD = 1.4826

_Changes: TypeAlias = tuple[Array, Array, BoolArray]


class FiniteDifferences:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._rounds = evaluator, 0
        # For each variable and response: the sum of its z scores, and whether any was significant.
        self._scores: Array | float = 0.0
        self._certain: BoolArray | bool = False

    @property
    def size(self) -> int:
        """How many perturbations each way a round takes."""
        return int(self._evaluator.space.directions.shape[1])

    def measure(self, x: Array, step_size: Array, seeds: range) -> OneSidedSlopes:
        """Move `step_size` each way from `x`, or as far as the bounds and constraints allow."""
        axes = np.eye(len(x))
        room = np.array([[self._room(x, sign * axis) for axis in axes] for sign in (1, -1)])
        radius = np.minimum(step_size, room)
        means, errors, usable = self._perturb(x, radius, seeds)
        pattern = self._sparsity_pattern(means, errors)

        units = radius.clip(min=1)[..., np.newaxis]
        lower, upper = self._evaluator.space.box
        barred = (room == 0) & np.array([x < upper, x > lower])
        sparse = OneSidedSlopes(means / units * pattern, errors / units * pattern, radius * usable)
        return _mirrored(sparse, barred)

    def _perturb(self, x: Array, radius: Array, seeds: range) -> _Changes:
        """The results are as [direction, variable, response]."""
        moves = ((SIGNS * radius)[:, np.newaxis] * np.eye(len(x))).reshape(-1, len(x))
        runs = self._evaluator.evaluate([x, *(x + moves)], seeds).responses
        usable = all_finite(runs[1:]) & np.isfinite(runs[0]).all() & moves.any(axis=1)
        means, errors = np.zeros((2, 2, len(x), runs.shape[-1]))
        usable = usable.reshape(2, -1)
        if usable.any():
            means[usable], errors[usable] = _changes(runs[1:][usable.ravel()] - runs[0])
        return means, errors, usable

    def _sparsity_pattern(self, means: Array, errors: Array) -> BoolArray:
        """Which variables affect which responses, as [variable, response]."""
        noise = np.sqrt((errors**2).sum(axis=0))
        with np.errstate(invalid="ignore", divide="ignore"):
            scores = np.nan_to_num((means[UP] - means[DOWN]) / noise).clip(-_MAX_Z, _MAX_Z)
        self._rounds += 1
        self._scores = self._scores + scores
        self._certain = np.asarray(self._certain | (np.abs(means) > _MAX_Z * errors).any(axis=0))
        evidence = np.maximum(np.abs(scores), np.abs(self._scores) / math.sqrt(self._rounds))
        # Pure noise seldom passes this, the universal threshold (Donoho and Johnstone, 1994).
        threshold = np.minimum(math.sqrt(2 * math.log(scores.size)), evidence.max(axis=0))
        return np.asarray(self._certain | (evidence >= threshold))

    def _room(self, x: Array, direction: Array) -> float:
        polytope = self._evaluator.space.polytope
        fixed = (polytope.lower == polytope.upper) @ np.abs(direction)
        return 0.0 if fixed else float(np.floor(polytope.max_step(x, direction) + 1e-9))


def _changes(differences: Array) -> tuple[Array, Array]:
    """Each point's mean change and its standard error, from differences[point, seed, response].

    A few seeds say little of a point's noise, so the typical noise is a lower bound.
    """
    seeds, means = differences.shape[1], differences.mean(axis=1)
    if seeds < 2:
        return means, np.zeros_like(means)
    # The centre's own noise is in every difference, so it is set apart from that of the others.
    shared = np.median(differences, axis=0)
    own = differences - shared
    deviations = (own - own.mean(axis=1, keepdims=True)) / math.sqrt(seeds - 1)
    typical = _MAD_TO_SD * np.median(np.abs(deviations), axis=(0, 1))
    errors = np.maximum(np.sqrt((deviations**2).mean(axis=1)), typical)
    return means - shared.mean(axis=0).clip(-2 * typical, 2 * typical), errors


def _mirrored(model: OneSidedSlopes, barred: BoolArray) -> OneSidedSlopes:
    """A step that a constraint forbids alone may be possible with another, so guess its effect."""
    slopes, errors, radius = model.slopes, model.errors, model.radius
    across = barred[..., np.newaxis]
    return OneSidedSlopes(
        np.where(across, -slopes[::-1], slopes),
        np.where(across, errors[::-1] + EXTRAPOLATION_ERROR * np.abs(slopes[::-1]), errors),
        np.where(barred, radius[::-1], radius),
    )
