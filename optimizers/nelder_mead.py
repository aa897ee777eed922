"""Brea's linearly constrained Nelder-Mead method (2004).

A trial point is cut back to the first constraint that it meets. A simplex that has collapsed onto r
constraints drops its r worst vertices. When it has converged, a new stage starts on the constraints
that the gradient presses against, and the search ends when two stages agree.

Departures:
- "Presses against" means a positive Lagrange multiplier. The paper's test, a positive product of
  gradient and normal, can keep a constraint that ought to be left when several meet at an angle.
- A stage that ends in the interior is checked by another too, as a simplex can stall anywhere.
- Each stage takes fresh common random numbers and, if the model is noisy, more replications.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from desim import checks
from desim.arrays import Array
from desim.errors import InputError
from optimizers.evaluator import Evaluator
from optimizers.method import Search
from optimizers.space import Space


@dataclass(frozen=True, kw_only=True)
class NelderMead:
    """A simplex search that never leaves the bounds and linear constraints.

    reflection, contraction, expansion, shrink: the paper's α, β, γ and δ.
    size: the first simplex's edge, in the variables' own units. By default a tenth of their scale.
    tolerance: a stage ends when the longest edge is below this share of `size`.
    stage_tolerance: the search ends when two stages end within this share of `size`.
    replications, growth: per point in the first stage, and their factor from stage to stage.
    """

    reflection: float = 0.95
    contraction: float = 0.5
    expansion: float = 2.0
    shrink: float = 0.5
    size: float | None = None
    tolerance: float = 1e-5
    stage_tolerance: float = 1e-4
    replications: int = 1
    growth: float = 2.0

    name: ClassVar[str] = "nelder-mead"
    handles: ClassVar[tuple[str, ...]] = ("unbounded",)

    def __post_init__(self) -> None:
        for option in ("reflection", "tolerance", "stage_tolerance"):
            checks.positive(option, getattr(self, option))
        checks.fraction("contraction", self.contraction)
        checks.fraction("shrink", self.shrink)
        checks.whole("replications", self.replications)
        checks.positive("size", 1 if self.size is None else self.size)
        if (
            checks.finite("expansion", self.expansion) <= 1
            or checks.finite("growth", self.growth) < 1
        ):
            raise InputError("expansion must be above 1, and growth at least 1.")

    def search(self, evaluator: Evaluator) -> Search:
        space = evaluator.space
        unit = space.scale / 10 if self.size is None else np.full(space.size, float(self.size))
        x, face = space.start, np.zeros((0, space.size))
        replications, seeds = float(self.replications), evaluator.fresh(self.replications)
        previous = None
        while True:
            x, value = yield from self._stage(
                evaluator, first_simplex(space, x, unit, face), unit, seeds
            )
            if (
                previous is not None
                and np.linalg.norm((x - previous) / unit) < self.stage_tolerance
            ):
                return "Two successive stages converged to the same point."
            previous, face = x, _pressed_faces(evaluator, x, unit, seeds)
            seeds = evaluator.fresh(round(replications))
            if not np.isclose(evaluator.means([x], seeds)[0], value, rtol=1e-12, atol=0):
                replications *= self.growth
                seeds = range(seeds.start, evaluator.fresh(round(replications) - len(seeds)).stop)

    def _stage(
        self, evaluator: Evaluator, simplex: Array, unit: Array, seeds: range
    ) -> Generator[tuple[Array, float], None, tuple[Array, float]]:
        values = evaluator.means(simplex, seeds)
        while True:
            order = np.argsort(values, kind="stable")[: _vertices_needed(evaluator.space, simplex)]
            simplex, values = simplex[order], values[order]
            yield simplex[0], values[0]
            edges = (simplex[:, np.newaxis] - simplex) / unit
            if np.linalg.norm(edges, axis=-1).max() < self.tolerance:
                return simplex[0], values[0]
            replacement = self._replacement(evaluator, simplex, values, seeds)
            if replacement is not None:
                simplex[-1], values[-1] = replacement
            else:
                shrunk = simplex[0] + self.shrink * (simplex - simplex[0])
                simplex = np.array([evaluator.space.project(vertex) for vertex in shrunk])
                values = evaluator.means(simplex, seeds)

    def _replacement(
        self, evaluator: Evaluator, simplex: Array, values: Array, seeds: range
    ) -> tuple[Array, float] | None:
        """A better point for the worst vertex, by reflection, expansion or contraction."""
        space, centroid = evaluator.space, simplex[:-1].mean(axis=0)
        away = centroid - simplex[-1]
        reach = space.polytope.reach(centroid, away)

        def trial(theta: float) -> tuple[Array, float]:
            point = space.project(centroid + min(theta, reach) * away)
            return point, evaluator.means([point], seeds)[0]

        reflected = trial(self.reflection)
        if reflected[1] < values[0]:
            expanded = trial(self.reflection * self.expansion)
            return expanded if expanded[1] < reflected[1] else reflected
        if reflected[1] < values[-2]:
            return reflected
        contracted = trial(-self.contraction)
        return contracted if contracted[1] < values[-1] else None


def first_simplex(space: Space, x: Array, unit: Array, face: Array) -> Array:
    """A feasible simplex with a vertex at `x`, of full rank within the faces with these normals."""
    polytope = space.polytope
    edges = polytope.directions(unit, face).T
    if not len(edges):  # the faces meet in a point
        face, edges = face[:0], polytope.directions(unit).T
    reaches = np.array([[polytope.reach(x, sign * edge) for sign in (1, -1)] for edge in edges])
    reaches = reaches.clip(max=1)
    if reaches.max(axis=1).min() >= 0.1:
        steps = np.where(reaches[:, 0] >= reaches[:, 1], reaches[:, 0], -reaches[:, 1])
        vertices = x + steps[:, np.newaxis] * edges
    else:  # a corner blocks some edge both ways, so build the rest around a point further in
        nearby = polytope.within(x - 2 * unit, x + 2 * unit).restricted(face, x)
        inner = nearby.centre(unit)
        inner = x if inner is None else inner
        edges = edges * np.where(edges / unit @ ((inner - x) / unit) < 0, -1, 1)[:, np.newaxis]
        vertices = np.array([inner + min(1, polytope.reach(inner, edge)) * edge for edge in edges])
    return np.array([x, *map(space.project, vertices)])


def _vertices_needed(space: Space, simplex: Array) -> int:
    """One more than the dimension of the face on which all vertices lie."""
    polytope = space.polytope
    shared = np.all([polytope.touching(vertex) for vertex in simplex], axis=0)
    if not shared.any():
        return len(simplex)
    return int(polytope.directions(space.scale, polytope.inequalities[0][shared]).shape[1] + 1)


def _pressed_faces(evaluator: Evaluator, x: Array, unit: Array, seeds: range) -> Array:
    """The normals of the constraints at `x` that hold the search back."""
    from scipy.optimize import nnls

    space = evaluator.space
    normals = space.polytope.inequalities[0]
    touching = normals[space.polytope.touching(x)]
    if not len(touching):
        return touching
    probes = first_simplex(space, x, unit / 1000, touching[:0])
    values = evaluator.means(probes, seeds)
    if not np.isfinite(values).all():
        return touching[:0]
    basis = space.polytope.directions(unit)
    moves = np.linalg.lstsq(basis, (probes[1:] - x).T)[0].T
    gradient = np.linalg.lstsq(moves, values[1:] - values[0])[0]
    pressed: Array = touching[nnls((touching @ basis).T, -gradient)[0] > 0]
    return pressed
