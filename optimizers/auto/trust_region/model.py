"""Quadratic models of the objective and the constraints, fitted to the runs near a point.

Everything is in coordinates u = (x − centre) / radius. Each block of runs shares its seeds, so
subtracting the block's mean removes the noise that common random numbers have made common.

Toward the limit that a model declares, a response tends to grow as one over the distance left, as a
queue does toward saturation. So near one, each u² is divided by 1 + u/distance, which gives that
shape. It is the form of the terms in Svanberg's (1987) method of moving asymptotes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from desim.arrays import Array
from optimizers.geometry.space import Space

_CROSS_TERM_SIZE = 0.3  # a priori, a cross term is this share of a square
_CURVATURE_PRIOR_SD = 3.0  # and a square is within this many times its last estimate
_MAX_SQUARE_PRECISION, _MAX_CROSS_PRECISION = 0.05, 3.0  # of those priors, in runs
_SLOPE_RIDGE, _CURVATURE_RIDGE = 1e-7, 1e-4  # only keep the equations solvable
_FADING_DISTANCE = 1.6  # radii
_MIN_ROOM = 0.05  # keeps the model finite at a limit
_BEYOND_LIMIT = 0.01  # radii: a limit is still valid, so the pole lies a little past it
_NOISIER = 1.3  # a block with over this many times today's noise is weighted by its own variance


@dataclass
class SampleBlock:
    """Points run on the same `count` seeds, and their mean responses (the objective first).

    It counts for less if the `noise` has since fallen.
    """

    points: Array
    responses: Array
    count: int
    noise: float = 0.0


@dataclass(frozen=True)
class QuadraticModel:
    """Changes from the centre: gradient[r] @ u + u @ hessian[r] @ u / 2, for each response r.

    residual: the scatter about the model, as the sd of one run.
    runs: how many runs' worth of data it rests on.
    pole: as `inverse_pole_distance` gives it. Where it is 0, the model is just that quadratic.
    """

    gradient: Array
    hessian: Array
    residual: Array
    runs: float
    pole: Array

    def change(self, u: Array) -> Array:
        """At one point, or at a row of points each."""
        v = u / np.sqrt(_room(u, self.pole))
        curved = np.einsum("rij,...i,...j->...r", self.hessian, v, v)
        return np.asarray(u @ self.gradient.T + curved / 2)

    def slopes(self, u: Array) -> Array:
        room = _room(u, self.pole)
        v, rate = u / np.sqrt(room), (1 + room) / (2 * room**1.5)
        return np.asarray(self.gradient + rate * (self.hessian @ v))

    def curvatures(self, u: Array) -> Array:
        """Each response's Hessian at `u`, exact on its diagonal."""
        steepening = _room(u, self.pole) ** -1.5
        return np.asarray(self.hessian * np.outer(steepening, steepening))


def inverse_pole_distance(space: Space, x: Array, radius: Array) -> Array:
    """One over the radii to each variable's nearer limit, and negative for an upper one."""
    lower, upper = space.model_limits
    apart = np.minimum(x - lower, upper - x) + np.where(space.is_integer, 1, _BEYOND_LIMIT * radius)
    return np.asarray(np.where(x - lower < upper - x, radius, -radius) / apart)


def _room(u: Array, pole: Array) -> Array:
    """The distance to each variable's limit, as a share of the centre's."""
    return np.asarray((1 + pole * u).clip(min=_MIN_ROOM))


def locality_weight(u: Array) -> Array:
    """About 1 within the radius, and nothing beyond three times as far."""
    return np.asarray(np.exp(-((np.abs(u).max(axis=-1) / _FADING_DISTANCE).clip(max=5) ** 4)))


class WeightedData(NamedTuple):
    """The points of several blocks, in radii from the centre, with their room and weights.

    root: of each point's weight in runs. centred: its responses, less the mean of its block.
    blocks: each one's rows, and their total weight.
    """

    u: Array
    room: Array
    weights: Array
    root: Array
    centred: Array
    blocks: list[tuple[slice, float]]
    df: float
    runs: float


def stacked(blocks: list[SampleBlock]) -> tuple[Array, list[slice]]:
    """All their points, and the rows of each. A speed trick: blocks are many, and small."""
    edges = np.cumsum([0, *(len(block.points) for block in blocks)]).tolist()
    return np.vstack([block.points for block in blocks]), list(map(slice, edges, edges[1:]))


def weighted_data(
    blocks: list[SampleBlock], centre: Array, radius: Array, noise: Array, pole: Array
) -> WeightedData | None:
    """Those blocks in which more than one point counts, if there are any."""
    if not blocks:
        return None
    points, parts = stacked(blocks)
    u = (points - centre) / radius
    room = _room(u, pole)
    sizes = [len(block.points) for block in blocks]
    seeds = np.repeat([block.count for block in blocks], sizes)
    # Each variable adds its share of the variance, which in a queue grows as 1 / room⁴.
    weights = locality_weight(u) / (room**-4).mean(axis=1).clip(min=1)
    kept, centred, totals = np.zeros(len(u), bool), [], []
    df, runs, end = 0.0, 0.0, 0
    for block, rows in zip(blocks, parts, strict=True):
        own = weights[rows]
        if block.noise > _NOISIER * noise[0] > 0:
            own *= (_NOISIER * noise[0] / block.noise) ** 2
        if (total := own.sum()) - own.max() < 1e-9:
            continue
        kept[rows], end = True, end + len(own)
        shifted = block.responses - block.responses[0]  # keeps a constant response exactly zero
        centred.append(shifted - own @ shifted / total)
        totals.append((slice(end - len(own), end), total))
        df, runs = df + (total - own @ own / total), runs + block.count * total
    if not totals:
        return None
    root = np.sqrt(seeds * weights)[kept, np.newaxis]
    return WeightedData(
        u[kept], room[kept], weights[kept], root, np.vstack(centred), totals, df, runs
    )


def fit(
    data: WeightedData | None,
    noise: Array,
    prior: Array,
    crossed: bool,
    pole: Array,
    rational: bool,
) -> QuadraticModel:
    """Weighted ridge regression, which shrinks the curvature toward the `prior` Hessian.

    Unless `rational`, the model is a plain quadratic, on the same weights so that the two compare.
    """
    size = len(pole)
    first, second = np.triu_indices(size) if crossed else np.diag_indices(size)
    squares = first == second
    if data is None:
        return QuadraticModel(np.zeros((len(noise), size)), 0 * prior, noise, 0.0, pole)
    v, df = data.u / np.sqrt(data.room) if rational else data.u, data.df
    terms = np.hstack([data.u, v[:, first] * v[:, second] / (1 + squares)])
    for rows, total in data.blocks:
        terms[rows] -= data.weights[rows] @ terms[rows] / total
    design, observed = data.root * terms, data.root * data.centred
    information = design.T @ design

    gradient, hessian, residual = np.zeros((len(noise), size)), 0 * prior, noise.copy()
    for r, sd in enumerate(noise):
        typical = np.abs(np.diag(prior[r])).mean() + 1e-300
        noise_ratio = min(sd / typical, 1e3) ** 2
        shrunk = prior[r, first, second] / (1 + _CURVATURE_PRIOR_SD**2 * noise_ratio)
        prior_mean = np.r_[np.zeros(size), shrunk]
        precision = np.where(
            squares,
            min(noise_ratio / _CURVATURE_PRIOR_SD**2, _MAX_SQUARE_PRECISION),
            min(noise_ratio / _CROSS_TERM_SIZE**2, _MAX_CROSS_PRECISION),
        )
        penalty = np.r_[np.full(size, _SLOPE_RIDGE), _CURVATURE_RIDGE + precision]
        residuals = observed[:, r] - design @ prior_mean
        correction = np.linalg.solve(information + np.diag(penalty), design.T @ residuals)
        gradient[r], curvature = np.split(prior_mean + correction, [size])
        hessian[r, first, second] = hessian[r, second, first] = curvature
        residuals -= design @ correction
        residual[r] = np.sqrt(residuals @ residuals / max(df - len(prior_mean) / 2, df / 3))
    return QuadraticModel(gradient, hessian, residual, data.runs, pole * rational)
