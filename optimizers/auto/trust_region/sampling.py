"""Simulate stencils around the centre, and keep the data for the model and the noise estimates.

A stencil has central differences along the active constraints, and one point off each.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, BoolArray
from optimizers.auto.trust_region import model as quadratic
from optimizers.auto.trust_region.model import QuadraticModel, SampleBlock, locality_weight
from optimizers.auto.trust_region.noise import NoiseEstimator
from optimizers.evaluator import Evaluator, all_finite
from optimizers.geometry.edges import face_moves
from optimizers.geometry.space import Space

_MIN_ROUNDS = 4  # a budget too small for so many full stencils gets thinner ones
_CALLS_PER_THIN_PAIR = 20
_MAX_CROSSED = 25  # with more variables than this, the model leaves out cross terms
_MIN_REPEATS, _PAIRS_PER_REPEAT = 3, 4  # points that get a second seed, where a round has one
_FORGOTTEN = 1e-4  # the weight at which a block is dropped
# Where a seed's effect is mostly linear, the second point of a pair says little that is new.
_MOSTLY_LINEAR = 1.5  # paired noise over detrended noise
_FULL_ROUNDS_FIRST, _FULL_ROUND_EVERY = 4, 20  # still needed, to learn the curvature

# A model often blows up at the edge of its range, so a point goes only part of the way there.
_SHARE_OF_ROOM = 0.4
_SHORTEST_PAIR = 0.2  # radii: with less room on one side, both points go to the other
_SIMULTANEOUS = 0.6  # in radii
_OFF_PER_FACE = 0.3, 0.9  # radii: varied lengths show the curvature that way too
_NEAR = 0.2  # in radii: a face this close leaves no room to sample toward it


class StencilSample(NamedTuple):
    """A round's points, the centre first; and the directions that were free, in radii."""

    points: Array
    stable: BoolArray
    seeds: range
    tangents: Array


class StencilSampler:
    """`relevance` is how much the noise seen so far says about that at the present centre.

    has_poles: whether the data favour responses that grow without bound toward the model's limits.
    """

    def __init__(self, evaluator: Evaluator, space: Space) -> None:
        self._evaluator, self._space = evaluator, space
        self.dimension = self._pairs = int(space.directions.shape[1])
        if evaluator.budget < _MIN_ROUNDS * (2 * self.dimension + 2):
            self._pairs = min(self.dimension, max(evaluator.budget // _CALLS_PER_THIN_PAIR, 2))
        self.round_cost = 2 * self._pairs + 2
        terms = space.size * (space.size + 3) // 2
        self._cross_terms = space.size <= _MAX_CROSSED and evaluator.budget >= _MIN_ROUNDS * terms
        self.blocks: list[SampleBlock] = []
        self.has_poles = True
        self.noise, self.relevance = NoiseEstimator(), 1.0
        self._hessian: Array | None = None  # in the variables' own units

    def sample(
        self, x: Array, radius: Array, most_seeds: int, end: int, settled: bool
    ) -> StencilSample:
        """One round, which stops short of call number `end`."""
        evaluator, one_sided = self._evaluator, self._is_one_sided(settled)
        space, is_odd = self._space, self.noise.rounds % 2 == 1
        rotate = self._cross_terms and is_odd and not space.is_integer.any()
        points, tangents = stencil(space, x, radius, evaluator.rng, rotate, self._pairs, one_sided)
        if not evaluator.noisy and end - evaluator.calls > len(points) + 1:
            evaluator.evaluate([x], [0, *evaluator.fresh()])  # the start may be noiseless
        left = end - evaluator.calls
        most_seeds *= 2 if one_sided else 1  # which costs the same, and shows the noise
        count = max(1, min(most_seeds, left // (len(points) + 1)))
        seeds = evaluator.fresh(count) if evaluator.noisy else range(1)
        points = points[:left]
        runs = self.responses(points, seeds)
        stable = all_finite(runs)
        if stable[0]:
            spare = 0 if one_sided else end - evaluator.calls - 1
            self._record(points[stable], runs[stable], radius, spare)
        return StencilSample(points, stable, seeds, tangents)

    def responses(self, points: Array, seeds: range) -> Array:
        """runs[point, seed, response]. Nonlinear constraints on the variables come last."""
        runs = self._evaluator.evaluate(points, seeds).responses
        if self._space.nonlinear is None:
            return runs
        exact = np.array([self._space.nonlinear(point) for point in points])[:, np.newaxis]
        return np.concatenate([runs, exact.repeat(len(seeds), axis=1)], axis=2)

    def fit(self, x: Array, radius: Array) -> QuadraticModel:
        self._forget_far_from(x, radius)
        noise, units = self.noise.paired, np.outer(radius, radius)
        prior = np.zeros((len(noise), 1, 1)) if self._hessian is None else self._hessian
        pole = quadratic.inverse_pole_distance(self._space, x, radius)
        data = quadratic.weighted_data(self.blocks, x, radius, noise, pole)
        fitted = partial(quadratic.fit, data, noise, prior * units, self._cross_terms)
        model = fitted(pole, rational=False)
        if pole.any():
            rational = fitted(pole, rational=True)
            self.has_poles = _fits_better(rational, model)
            model = rational if self.has_poles else model
        self._hessian = model.hessian / units
        return model

    def _forget_far_from(self, x: Array, radius: Array) -> None:
        if self.blocks:
            points, parts = quadratic.stacked(self.blocks)
            near = locality_weight((points - x) / (2 * radius))
            self.blocks = [
                block
                for block, rows in zip(self.blocks, parts, strict=True)
                if near[rows].max() > _FORGOTTEN
            ]

    def _is_one_sided(self, settled: bool) -> bool:
        noise = self.noise
        if not settled or noise.rounds < _FULL_ROUNDS_FIRST or not noise.rounds % _FULL_ROUND_EVERY:
            return False
        varies, is_linear = noise.paired > 0, noise.paired > _MOSTLY_LINEAR * noise.detrended
        return bool(varies.any() and is_linear[varies].all())

    def _record(self, points: Array, runs: Array, radius: Array, spare: int) -> None:
        blocks = [SampleBlock(points, runs.mean(axis=1), runs.shape[1])]
        # One seed cannot tell noise from misfit, so a few of the points get a second.
        repeats = _MIN_REPEATS + 2 * (self._pairs // (2 * _PAIRS_PER_REPEAT))
        repeated = points[: max(min(repeats, spare), 0)]
        if self._evaluator.noisy and runs.shape[1] == 1 and len(repeated) > 1:
            again = self.responses(repeated, self._evaluator.fresh())
            if np.isfinite(again).all():
                blocks.append(SampleBlock(repeated, again[:, 0], 1))
                runs = np.concatenate([runs[: len(repeated)], again], axis=1)
        moves = (points[: len(runs)] - points[0]) / radius
        self.noise.observe(points[0], moves, runs, self.relevance)
        for block in blocks:
            block.noise = float(self.noise.paired[0])
        self.blocks += blocks


def stencil(
    space: Space, x: Array, radius: Array, rng: Generator, rotate: bool, most: int, one_sided: bool
) -> tuple[Array, Array]:
    """The points, the centre first and then pair by pair; and the directions along the faces.

    Directions follow the axes unless told to `rotate`, which reveals interactions. If that would
    take over `most` pairs, so many simultaneous perturbations are used, as in SPSA. A
    `one_sided` stencil has one point of each pair, and stays on the faces.
    """
    polytope = space.polytope
    normals, rhs = polytope.inequalities
    near = rhs - normals @ x <= _NEAR * np.linalg.norm(normals * radius, axis=1)
    tangents, inward = face_moves(polytope, x, radius, normals[near])
    directions = tangents[rng.permutation(len(tangents))]
    if rotate and len(tangents) > 1:
        directions = np.linalg.qr(rng.standard_normal((len(tangents), len(tangents))))[0] @ tangents

    if len(tangents) + len(inward) > most:
        pairs = round(most * len(tangents) / (len(tangents) + len(inward)))
        directions = rng.choice([-_SIMULTANEOUS, _SIMULTANEOUS], (pairs, len(tangents))) @ tangents
        inward = rng.integers(2, size=(2 * (most - pairs), len(inward))) @ inward

    moves = []
    for direction in directions:
        rooms = [polytope.max_step(x, sign * direction) for sign in (1, -1)]
        ahead, behind = np.minimum(_SHARE_OF_ROOM * np.array(rooms), 1)
        if space.is_integer[direction != 0].any():
            ahead = behind = 1  # rounding would undo a shorter move
        elif min(ahead, behind) >= _SHORTEST_PAIR:
            ahead = behind = min(ahead, behind)
        else:
            far = min(2 * _SHARE_OF_ROOM * max(rooms), 1) * (1 if ahead > behind else -1)
            ahead, behind = far, -far / 2
        pair = [ahead * direction, -behind * direction]
        moves += [pair[rng.integers(2)]] if one_sided else pair
    if not (one_sided and moves):
        shares = rng.uniform(*_OFF_PER_FACE, (len(inward), 1))
        off = np.where(inward[:, space.is_integer].any(axis=1, keepdims=True), 1, shares) * inward
        # The optimum may lie off a face that is near but not touched, so look harder there.
        moves += [*off, *(off / 2 if (near & ~polytope.active(x)).any() else ())]
    points = [x, *(space.project(x + move, x) for move in moves)]
    return np.array(list({point.tobytes(): point for point in points}.values())), tangents / radius


def _fits_better(model: QuadraticModel, challenger: QuadraticModel) -> bool:
    judged = (model.residual > 0) & (challenger.residual > 0)
    return bool(np.log(model.residual[judged] / challenger.residual[judged]).sum() <= 0)
