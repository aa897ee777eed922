"""The region that bounds and linear constraints allow, and its geometry."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from desim.arrays import Array, BoolArray
from optimizers.integer_program import solve_integer_program

_ROUNDING = 1e-12
_ON_FACE = 1e-9


@dataclass(frozen=True, eq=False)
class Polytope:
    """lower <= x <= upper and rows @ x <= limits, with equality in the rows marked `equal`."""

    lower: Array
    upper: Array
    rows: Array
    limits: Array
    equal: BoolArray

    @cached_property
    def inequalities(self) -> tuple[Array, Array]:
        """All inequalities, finite bounds included, as G @ x <= h."""
        identity = np.eye(len(self.lower))
        free = self.lower < self.upper
        above, below = free & np.isfinite(self.upper), free & np.isfinite(self.lower)
        return (
            np.vstack([self.rows[~self.equal], identity[above], -identity[below]]),
            np.concatenate([self.limits[~self.equal], self.upper[above], -self.lower[below]]),
        )

    @cached_property
    def equalities(self) -> tuple[Array, Array]:
        """All equalities, variables with one possible value included, as E @ x == e."""
        fixed = self.lower == self.upper
        return (
            np.vstack([self.rows[self.equal], np.eye(len(fixed))[fixed]]),
            np.concatenate([self.limits[self.equal], self.lower[fixed]]),
        )

    def within(self, lower: Array, upper: Array) -> "Polytope":
        return replace(
            self, lower=np.maximum(self.lower, lower), upper=np.minimum(self.upper, upper)
        )

    def fixing(self, mask: BoolArray, x: Array) -> "Polytope":
        return self.within(np.where(mask, x, -np.inf), np.where(mask, x, np.inf))

    def restricted(self, normals: Array, x: Array) -> "Polytope":
        """The part in which `normals @ point` stays as it is at `x`."""
        return replace(
            self,
            rows=np.vstack([self.rows, normals]),
            limits=np.r_[self.limits, normals @ x],
            equal=np.r_[self.equal, np.ones(len(normals), bool)],
        )

    def broken_rows(self, x: Array, tolerance: float = _ROUNDING) -> BoolArray:
        """Which rows `x` breaks by more than rounding. `x` may be one point or a row per point."""
        excess = x @ self.rows.T - self.limits
        allowed = tolerance * (np.abs(x) @ np.abs(self.rows).T + np.abs(self.limits))
        broken: BoolArray = np.where(self.equal, np.abs(excess), excess) > allowed
        return broken

    def contains(self, x: Array) -> bool:
        in_box = ((self.lower <= x) & (x <= self.upper)).all()
        return bool(in_box and not (len(self.rows) and self.broken_rows(x).any()))

    def touching(self, x: Array) -> BoolArray:
        """Which of the `inequalities` hold with equality at `x`."""
        normals, limits = self.inequalities
        size = np.abs(normals) @ np.abs(x) + np.abs(limits)
        on_face: BoolArray = limits - normals @ x <= _ON_FACE * size
        return on_face

    def reach(self, x: Array, direction: Array) -> float:
        """The largest t for which x + t * direction meets the inequalities."""
        normals, limits = self.inequalities
        speeds = normals @ direction
        closing = speeds > 1e-11 * (np.abs(normals) @ np.abs(direction))
        slacks = (limits - normals @ x).clip(min=0)
        return float((slacks[closing] / speeds[closing]).min(initial=np.inf))

    def directions(self, scale: Array, along: Array | None = None) -> Array:
        """Columns spanning the moves that keep the equalities, and the faces with normals `along`.

        They are orthonormal once each variable is divided by its `scale`, and as close to the
        coordinate axes as those constraints allow.
        """
        from scipy.linalg import null_space, qr

        kept = self.equalities[0] if along is None else np.vstack([self.equalities[0], along])
        if not len(kept):
            return np.diag(scale)
        basis = null_space(_unit_rows(kept * scale)[0], rcond=1e-10)
        if basis.size:
            rotation, triangle, order = qr(basis.T, mode="economic", pivoting=True)
            rotation = rotation * np.sign(np.diag(triangle))
            basis = basis @ rotation[:, np.argsort(order[: basis.shape[1]])]
        basis[np.abs(basis) < 1e-14] = 0
        return np.asarray(scale[:, np.newaxis] * basis)

    def project(self, x: Array, scale: Array) -> Array | None:
        """The nearest point, with distance measured in units of `scale`; None if there is none."""
        point = x.clip(self.lower, self.upper)
        if self.contains(point):
            return point
        (normals, limits), (kept, values) = self.inequalities, self.equalities
        normals = np.vstack([normals, kept, -kept])
        limits = np.concatenate([limits, values, -values])
        point = x
        for _ in range(4):  # later passes remove the rounding error of a long first move
            slack = limits - normals @ point
            slack += _ROUNDING / 100 * (np.abs(normals) @ np.abs(point) + np.abs(limits))
            move = least_distance(normals * scale, slack)
            if move is None:
                return None
            point = self._snapped(point + scale * move, scale)
            if self.contains(point):
                return point
        return None

    def nearest_whole(self, x: Array, scale: Array, whole: BoolArray) -> Array | None:
        """The point nearest to `x` (in the sum of distances) whose `whole` entries are integers."""
        if len(self.rows) == 1 and whole.all() and np.isin(self.rows, (-1, 0, 1)).all():
            return self._nearest_whole_under_a_total(x, scale)
        from scipy.optimize import Bounds, LinearConstraint

        n, identity = len(x), np.eye(len(x))
        floors = np.where(self.equal, self.limits, -np.inf)
        constraints = [
            LinearConstraint(np.hstack([identity, -identity]), ub=x),
            LinearConstraint(np.hstack([identity, identity]), lb=x),
            LinearConstraint(np.hstack([self.rows, 0 * self.rows]), floors, self.limits),
        ]
        found = solve_integer_program(
            np.r_[np.zeros(n), 1 / scale],
            constraints=constraints,
            integrality=np.r_[whole, np.zeros(n)],
            bounds=Bounds(np.r_[self.lower, np.zeros(n)], np.r_[self.upper, np.full(n, np.inf)]),
        )
        if found is None:
            return None
        point = np.where(whole, found[:n].round(), found[:n])
        return self.fixing(whole, point).project(point, scale)

    def _nearest_whole_under_a_total(self, x: Array, scale: Array) -> Array | None:
        """A speed trick: the cheapest unit steps are exact here, with no integer program."""
        point, [row], [limit] = x.round().clip(self.lower, self.upper) + 0.0, self.rows, self.limits
        way = -np.sign(row @ point - limit)
        while not self.contains(point):
            stepped = point + way * row
            costs = (np.abs(stepped - x) - np.abs(point - x)) / scale
            costs[(row == 0) | (stepped < self.lower) | (stepped > self.upper)] = np.inf
            if np.isinf(costs.min()) or way * (row @ point - limit) > 0:
                return None
            point[costs.argmin()] = stepped[costs.argmin()]
        return np.asarray(point)

    def centre(self, scale: Array) -> Array | None:
        """The centre of the largest ball inside, of radius at most 1 in units of `scale`."""
        from scipy.optimize import linprog

        (normals, limits), (kept, values) = self.inequalities, self.equalities
        normals, lengths = _unit_rows(normals * scale)
        kept, kept_lengths = _unit_rows(kept * scale)
        margins = np.linalg.norm(normals @ (self.directions(scale) / scale[:, np.newaxis]), axis=1)
        found = linprog(
            np.r_[np.zeros(len(scale)), -1],
            np.column_stack([normals, margins]),
            limits / lengths,
            np.column_stack([kept, np.zeros(len(kept))]),
            values / kept_lengths,
            bounds=[(None, None)] * len(scale) + [(0, 1)],
        )
        return None if found.x is None else self.project(found.x[:-1] * scale, scale)

    def tightened(self) -> "Polytope":
        """The same region, with the bounds that each row implies given the other bounds."""
        lower, upper = self.lower.copy(), self.upper.copy()
        rows = np.vstack([self.rows, -self.rows[self.equal]])
        limits = np.concatenate([self.limits, -self.limits[self.equal]])
        for row, limit in [*zip(rows, limits, strict=True)] * 2:
            used = np.flatnonzero(row)
            least = row[used] * np.where(row[used] > 0, lower[used], upper[used])
            endless = np.isinf(least)
            known = np.where(endless, 0, least)
            implied = (limit - known.sum() + known) / row[used]
            valid = endless.sum() - endless == 0
            caps, floors = valid & (row[used] > 0), valid & (row[used] < 0)
            upper[used[caps]] = np.minimum(upper[used[caps]], implied[caps])
            lower[used[floors]] = np.maximum(lower[used[floors]], implied[floors])
        return replace(self, lower=lower, upper=np.maximum(upper, lower))

    def _snapped(self, x: Array, scale: Array) -> Array:
        """Put entries that are within rounding of a bound on it."""
        near = 1e-14 * np.minimum(scale, np.abs(x).max())
        x = np.where(x - self.lower < near, self.lower, x)
        return np.where(self.upper - x < near, self.upper, x)


def least_distance(normals: Array, limits: Array) -> Array | None:
    """The shortest z with normals @ z <= limits, or None (Lawson and Hanson, 1974, chapter 23)."""
    from scipy.optimize import nnls

    normals, lengths = _unit_rows(normals)
    limits = limits / lengths
    size = -limits.min(initial=0)
    z = np.zeros(normals.shape[1])
    working = np.zeros(len(limits), bool)
    # Most rows never matter, so they join the problem only once they are broken.
    while (broken := (normals @ z - limits > 1e-13 * size) & ~working).any():
        working |= broken
        system = -np.vstack([normals[working].T, limits[working] / size])
        target = np.r_[np.zeros(len(z)), 1]
        residual = system @ nnls(system, target, maxiter=50 * len(limits))[0] - target
        if residual[-1] > -1e-13:
            return None
        z = -size * residual[:-1] / residual[-1]
    # Rows that contradict each other can still leave a z, made of rounding error.
    return z if (normals @ z - limits <= 1e-6 * size).all() else None


def _unit_rows(rows: Array) -> tuple[Array, Array]:
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1
    return rows / lengths[:, np.newaxis], lengths
