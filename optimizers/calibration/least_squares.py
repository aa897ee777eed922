"""Weighted least squares on an emulator: Levenberg-Marquardt, from many starts at once."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, BoolArray
from optimizers.geometry.points import uniform_points
from optimizers.gp.emulator import Emulator

_STEPS = 10
_DIFFERENCE = 0.01  # for slopes, in half-widths of the emulator's box
_FIRST_DAMPING = 1e-3
UNIFORM_PRECISION = 12  # of a uniform distribution of width 1
_WIDENING = 1.5  # of the emulator's box, within which particles lie


class Solutions(NamedTuple):
    points: Array
    chi_squares: Array


class LeastSquares:
    """Residuals are `whitening @ (emulated − targets)`, for the `seen` entries."""

    def __init__(
        self, emulator: Emulator, seen: BoolArray, targets: Array, covariance: Array
    ) -> None:
        self.emulator, self.space, self._seen, self.targets = (
            emulator,
            emulator.space,
            seen,
            targets,
        )
        self.whitening = whitening_for(covariance)

    def residuals(self, points: Array) -> Array:
        means = self.emulator.means(points)[:, self._seen]
        return np.asarray((means - self.targets) @ self.whitening.T)

    def chi_squares(self, points: Array) -> Array:
        """Infinite where the model is unstable, or a constraint is violated."""
        return np.where(self._is_allowed(points), (self.residuals(points) ** 2).sum(axis=1), np.inf)

    def jacobians(self, points: Array, residuals: Array) -> Array:
        """As [point, residual, variable], by a step toward the box's centre. A Choice's are 0."""
        box, ordered = self.emulator.box, np.flatnonzero(~self.space.is_categorical)
        steps = (_DIFFERENCE * box.half_width * np.where(points > box.centre, -1, 1))[:, ordered]
        found = np.zeros((*residuals.shape, self.space.size))
        if len(ordered):
            moved = (
                points[:, np.newaxis] + steps[..., np.newaxis] * np.eye(self.space.size)[ordered]
            )
            there = self.residuals(moved.reshape(-1, self.space.size)).reshape(*steps.shape, -1)
            slopes = (there - residuals[:, np.newaxis]) / steps[..., np.newaxis]
            found[:, :, ordered] = slopes.transpose(0, 2, 1)
        return found

    def particles(self, count: int, rng: Generator) -> Solutions:
        """Randomized maximum likelihood (Oliver, He and Reynolds, 1996), near the emulator's data.

        Each fits the targets plus a draw of their errors, with a weak pull toward its random start,
        which spreads the particles along any direction that the targets leave free.
        """
        starts = uniform_points(self.emulator.region(1), rng, 4 * count)
        starts = starts[self.emulator.is_stable(starts)]
        # Half start from the best of those, which matters if the variables include a Choice.
        best = self.chi_squares(starts).argsort()[: count // 2]
        starts = np.vstack([starts[best], np.delete(starts, best, axis=0)])[:count]
        errors = rng.standard_normal((len(starts), len(self.targets)))
        return self.solve(starts, self.emulator.region(_WIDENING).box, errors, UNIFORM_PRECISION)

    def polished(self, starts: Array) -> Solutions:
        """The local minimum from each start, near the emulator's data."""
        return self.solve(starts, self.emulator.region(_WIDENING).box)

    def solve(
        self,
        starts: Array,
        bounds: tuple[Array, Array],
        errors: Array | float = 0.0,
        pull: float = 0.0,
        steps: int = _STEPS,
    ) -> Solutions:
        """Bounds may differ by start. Integers are relaxed, rounded, and held while others move."""
        lower, upper = (np.broadcast_to(each, starts.shape) for each in bounds)
        is_integer, points = self.space.is_integer, starts
        if (is_integer & ~self.space.is_categorical).any():
            points = self._descend(starts, starts, lower, upper, errors, pull, steps)
            points = np.where(is_integer, points.round(), points)
            points = np.where(self._is_allowed(points)[:, np.newaxis], points, starts)
            lower, upper = np.where(is_integer, points, [lower, upper])
        if not is_integer.all():
            points = self._descend(points, starts, lower, upper, errors, pull, steps)
        found = ((self.residuals(points) - errors) ** 2).sum(axis=1)
        return Solutions(points, np.where(self._is_allowed(points), found, np.inf))

    def _descend(
        self,
        points: Array,
        anchors: Array,
        lower: Array,
        upper: Array,
        errors: Array | float,
        pull: float,
        steps: int,
    ) -> Array:
        unit, identity = self.emulator.box.half_width, np.eye(self.space.size)
        precision = pull * (unit / self.space.scale) ** 2

        def costs_at(x: Array, residuals: Array) -> Array:
            misfit = ((residuals - errors) ** 2).sum(axis=1) + (
                (x - anchors) / unit
            ) ** 2 @ precision
            return np.where(self._is_allowed(x), misfit, np.inf)

        points, residuals = points.copy(), self.residuals(points)
        costs, damping = costs_at(points, residuals), np.full(len(points), _FIRST_DAMPING)
        for _ in range(steps):
            J = self.jacobians(points, residuals) * unit
            gradients = np.einsum("nij,ni->nj", J, residuals - errors)
            gradients += precision * (points - anchors) / unit
            is_free = np.where(gradients > 0, points > lower, points < upper)
            is_free &= ~self.space.is_categorical
            J *= is_free[:, np.newaxis]
            hessians = J.transpose(0, 2, 1) @ J + precision * identity
            sizes = np.trace(hessians, axis1=1, axis2=2) / self.space.size + 1e-9
            hessians += (damping * sizes)[:, np.newaxis, np.newaxis] * identity
            moves = np.linalg.solve(hessians, (gradients * is_free)[..., np.newaxis])[..., 0]
            trials = (points - unit * moves).clip(lower, upper)
            there = self.residuals(trials)
            better = (new_costs := costs_at(trials, there)) < costs
            points[better], residuals[better] = trials[better], there[better]
            costs = np.minimum(costs, new_costs)
            damping = np.where(better, damping / 10, (damping * 20).clip(min=_FIRST_DAMPING))
            damping = damping.clip(min=1e-12)
        return points

    def _is_allowed(self, points: Array) -> BoolArray:
        space = self.space
        found = self.emulator.is_stable(points) & ~space.polytope.violated_rows(points).any(axis=1)
        if space.nonlinear is not None:
            found &= [(space.nonlinear(x) <= 0).all() for x in points]
        return found


def whitening_for(covariance: Array) -> Array:
    """The symmetric form, which keeps each residual as near as can be to its own figure."""
    sds = np.sqrt(covariance.diagonal())
    values, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
    return np.asarray((vectors / np.sqrt(values.clip(min=1e-12))) @ vectors.T / sds)
