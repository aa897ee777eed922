"""A Gaussian process for one response, which knows that runs on one seed share their luck.

    run = simple shapes + a smooth remainder + the seed's effect + the run's own noise

The seed's effect is partly the same at all points and partly varies smoothly among them (Pearce,
Poloczek and Branke, 2022). A run's own noise may grow with the response and along each variable.
The seed's effect may not, or it could pass for the response itself. All sizes are set by maximum
posterior density.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from desim.arrays import Array
from optimizers.auto.surrogate.features import Encoded, Features

_TYPICAL_LENGTH = 0.7  # of the remainder's bends, as a share of the frame's half diagonal
_NEIGHBOURS_APART = 0.3  # a typical squared distance between points, for each variable
_JITTER = 1e-9  # of each run's prior variance, which keeps the factorization stable
_LEVEL_VARIANCE = 1e4  # of the unknown constant, which must offset steep shapes too


class Observed(NamedTuple):
    """One response's runs, a row for each point and group of seeds.

    values: in units of the good runs' spread. Above the `fence` they may be toned down.
    heights: how far above the lowest point each is thought to be, without regard to its own luck.
    overlap: the covariance of two rows if all noise were common, with variance 1.
    counts: the runs that each row averages.
    known_noise: any variance that need not be learned.
    luck: a part of each row that is added after the toning, and so always counts in full.
    """

    inputs: Encoded
    values: Array
    heights: Array
    overlap: Array
    counts: Array
    fence: float = 0.0
    known_noise: Array | float = 0.0
    luck: Array | float = 0.0


class Sizes(NamedTuple):
    """A process's parameters. All but `noise_slopes` are logarithms."""

    shapes: Array
    lengths: Array
    noise_slopes: Array
    all_lengths: Array
    remainder: Array
    seed_shift: Array
    seed_tilt: Array
    own_noise: Array
    misfit: Array  # the variance of a plainly bad run, for each unit of badness squared
    tilt_roughness: Array
    noise_growth: Array
    toning: Array  # the width beyond which bad values grow only as their logarithm


class Prior:
    """What is believed of the Sizes beforehand. They are held in one vector."""

    def __init__(self, features: Features) -> None:
        size, none = features.size, np.zeros(features.ordered)
        self.features = features
        beliefs = Sizes(  # each a mean, an sd, and whether it is a variance in the values' units
            shapes=np.array([features.usual, features.doubt, features.is_level]),
            lengths=np.outer([0, 0.7, 0], np.ones(size)),
            noise_slopes=np.array([none, none + 0.4, none]),
            all_lengths=np.array([[np.log(_TYPICAL_LENGTH * np.sqrt(size))], [0.6], [0]]),
            remainder=np.array([[-2.0], [2.5], [1]]),
            seed_shift=np.array([[-5.0], [3.5], [1]]),
            seed_tilt=np.array([[-6.0], [3.5], [1]]),
            own_noise=np.array([[-4.5], [3.5], [1]]),
            misfit=np.array([[-5.0], [2.5], [0]]),
            tilt_roughness=np.array([[-0.5], [1.0], [0]]),
            noise_growth=np.array([[-1.5], [2.0], [0]]),
            toning=np.array([[1.0], [2.5], [0.5]]),
        )
        self.mean, self.sd, self.is_level = np.hstack(beliefs)
        ends = np.cumsum([each.shape[1] for each in beliefs])
        self._parts = [
            slice(end - each.shape[1], end) for end, each in zip(ends, beliefs, strict=True)
        ]

    def named(self, vector: Array) -> Sizes:
        return Sizes(*(vector[part] for part in self._parts))

    def tuned(self, observed: Observed, guess: Array, steps: int) -> Array:
        """The likeliest sizes, or as near as `steps` from `guess` can get."""
        from scipy.optimize import Bounds, minimize

        if not steps:
            return guess
        apart = squared_distances(observed.inputs.places, observed.inputs.places)

        def cost(vector: Array) -> tuple[float, Array]:
            misfit, slopes = Process(self, vector, observed, apart).surprise()
            z = (vector - self.mean) / self.sd
            return misfit + z @ z / 2, slopes + z / self.sd

        bounds = Bounds(self.mean - 4 * self.sd, self.mean + 4 * self.sd)
        options = {"maxfun": steps, "maxiter": steps, "maxls": 5, "gtol": 0.1, "ftol": 1e-5}
        start = guess.clip(bounds.lb, bounds.ub)
        return np.asarray(minimize(cost, start, jac=True, bounds=bounds, options=options).x)


class Process:
    """The posterior, given the sizes. Predictions are in the toned-down units of the values."""

    def __init__(
        self, prior: Prior, vector: Array, observed: Observed, apart: Array | None = None
    ) -> None:
        from scipy.linalg import cho_solve

        self._features, self._observed = prior.features, observed
        self._sizes = sizes = prior.named(vector)
        inputs = observed.inputs
        self._variances = np.exp(self._features.loadings @ sizes.shapes)
        self._stretch = np.exp(-sizes.lengths - sizes.all_lengths)[self._features.owner]
        self._apart = squared_distances(inputs.places, inputs.places) if apart is None else apart

        width, excess = np.exp(sizes.toning), (observed.values - observed.fence).clip(min=0)
        self._badness = excess / width
        self._over = width * np.log1p(self._badness)
        self._toned = observed.values - excess + self._over + observed.luck

        self._shift = observed.overlap * np.exp(sizes.seed_shift)
        self._tilt = observed.overlap * self._tilt_between(self._apart)
        self._own = self._own_noise(inputs, observed.heights) / observed.counts
        self._misfit = np.exp(sizes.misfit) * self._over**2
        self._r = self._distances(inputs, inputs)
        self._remainder = self._matern(self._r)

        rooted = inputs.columns * np.sqrt(self._variances)
        whole = rooted @ rooted.T
        for part in (_LEVEL_VARIANCE, self._remainder, self._shift, self._tilt):
            whole += part
        unshared = observed.known_noise + self._own + self._misfit
        whole.flat[:: len(whole) + 1] += unshared + _JITTER * whole.diagonal()
        self._root = factored(whole)
        self._weights = cho_solve((self._root, True), self._toned, check_finite=False)

    def mean(self, inputs: Encoded) -> Array:
        return np.asarray(self._between(inputs, self._observed.inputs) @ self._weights)

    def mean_and_sd(self, inputs: Encoded) -> tuple[Array, Array]:
        mean, explained = self._explained(inputs)
        before = inputs.columns**2 @ self._variances + np.exp(self._sizes.remainder)
        after = before + _LEVEL_VARIANCE - np.einsum("ij,ij->i", explained, explained)
        return mean, np.sqrt(after.clip(min=0))

    def mean_and_covariance(self, inputs: Encoded) -> tuple[Array, Array]:
        mean, explained = self._explained(inputs)
        return mean, self._between(inputs, inputs) - explained @ explained.T

    def noise(
        self, inputs: Encoded, heights: Array, means: Array, runs: int, extra: Array | float = 1.0
    ) -> Array:
        """The covariance of new runs on shared seeds, less the shift that they all have.

        `extra` multiplies each run's own variance.
        """
        tilt = self._tilt_between(squared_distances(inputs.places, inputs.places))
        misfit = np.exp(self._sizes.misfit) * means.clip(min=0) ** 2
        own = extra * self._own_noise(inputs, heights)
        return np.asarray(tilt / runs + np.diag(own / runs + misfit))

    def surprise(self) -> tuple[float, Array]:
        """Minus the log likelihood of the values as they were given, and its slopes."""
        from scipy.linalg.lapack import dpotri

        sizes, observed, weights = self._sizes, self._observed, self._weights
        columns, places = observed.inputs
        inverse = dpotri(self._root, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        # The slope for any size is the sum of this times the change in the covariance.
        pull = (inverse - np.outer(weights, weights)) / 2
        on_diagonal, on_tilt = pull.diagonal(), pull * self._tilt
        on_scale = 2 * on_diagonal * self._own

        r, stretched = self._r, places * self._stretch
        bend = pull * self._remainder * (1 + r) / (0.6 + r * (0.6 + 0.2 * r))  # Matérn's slope
        on_places = 2 * (
            bend.sum(axis=1) @ stretched**2 - (stretched * (bend @ stretched)).sum(axis=0)
        )
        growth = np.exp(sizes.noise_growth) * observed.heights
        bad, eased = self._over, self._badness / (1 + self._badness)
        on_toned = weights + 2 * on_diagonal * np.exp(sizes.misfit) * bad
        slopes = Sizes(
            shapes=(np.einsum("ij,ij->j", columns, pull @ columns) * self._variances)
            @ self._features.loadings,
            lengths=np.asarray(np.bincount(self._features.owner, on_places)),
            noise_slopes=on_scale @ places[:, : self._features.ordered].clip(-1, 1),
            all_lengths=on_places.sum(),
            remainder=np.vdot(pull, self._remainder),
            seed_shift=np.vdot(pull, self._shift),
            seed_tilt=on_tilt.sum(),
            own_noise=on_diagonal @ self._own,
            misfit=on_diagonal @ self._misfit,
            tilt_roughness=-np.vdot(on_tilt, self._apart) * self._tilt_rate,
            noise_growth=on_scale @ (growth / (1 + growth)),
            toning=on_toned @ (bad - np.exp(sizes.toning) * eased) - eased.sum(),
        )
        value = weights @ self._toned / 2 + np.log(self._root.diagonal()).sum()
        return float(value + np.log1p(self._badness).sum()), np.hstack(slopes)

    @property
    def is_tilted(self) -> bool:
        """Whether a seed changes the response's shape by more than a run's own noise does."""
        near, far = self._tilt_between(np.array([0, _NEIGHBOURS_APART * self._features.size]))
        return bool(near - far > np.exp(self._sizes.own_noise))

    @cached_property
    def misses(self) -> Array:
        """How many sds each row lies from what the others would forecast for it."""
        return np.asarray(np.abs(self._weights) / np.linalg.norm(self._whitener, axis=1))

    def untoned(self, means: Array) -> Array:
        width = np.exp(self._sizes.toning)
        return np.asarray(means.clip(max=0) + width * np.expm1((means / width).clip(0, 30)))

    @cached_property
    def _whitener(self) -> Array:
        from scipy.linalg.lapack import dtrtri

        return np.asarray(dtrtri(self._root, lower=True)[0].T)

    @property
    def _tilt_rate(self) -> Array:
        return np.asarray(np.exp(self._sizes.tilt_roughness) / self._features.size)

    def _tilt_between(self, apart: Array) -> Array:
        return np.asarray(np.exp(self._sizes.seed_tilt - self._tilt_rate * apart))

    def _own_noise(self, inputs: Encoded, heights: Array) -> Array:
        sizes = self._sizes
        along = inputs.places[:, : self._features.ordered].clip(-1, 1) @ sizes.noise_slopes
        growth = 1 + np.exp(sizes.noise_growth) * heights
        return np.asarray(np.exp(sizes.own_noise + 2 * along) * growth**2)

    def _explained(self, inputs: Encoded) -> tuple[Array, Array]:
        between = self._between(inputs, self._observed.inputs)
        return between @ self._weights, between @ self._whitener

    def _between(self, a: Encoded, b: Encoded) -> Array:
        covariance = self._matern(self._distances(a, b))
        covariance += a.columns * self._variances @ b.columns.T
        covariance += _LEVEL_VARIANCE
        return covariance

    def _distances(self, a: Encoded, b: Encoded) -> Array:
        """In the units that Matérn's formula takes."""
        stretch = np.sqrt(5) * self._stretch
        squares = squared_distances(a.places * stretch, b.places * stretch)
        return np.asarray(np.sqrt(squares, out=squares))

    def _matern(self, r: Array) -> Array:
        """Matérn's 5/2 covariance. Working in place is a speed trick."""
        decay = self._sizes.remainder - r
        covariance = r / 3
        covariance += 1
        covariance *= r
        covariance += 1
        covariance *= np.exp(decay, out=decay)
        return covariance


def factored(covariance: Array) -> Array:
    """The lower Cholesky factor, with as much added to the diagonal as rounding calls for."""
    from scipy.linalg.lapack import dpotrf

    root, failed = dpotrf(covariance, lower=True)
    extra = _JITTER * (np.abs(covariance.diagonal()).max() + _LEVEL_VARIANCE)
    while failed:
        root, failed = dpotrf(covariance + extra * np.eye(len(covariance)), lower=True)
        extra *= 10
    return np.asarray(root)


def squared_distances(a: Array, b: Array) -> Array:
    squares = a @ (-2 * b.T)
    squares += np.einsum("ij,ij->i", a, a)[:, np.newaxis]
    squares += np.einsum("ij,ij->i", b, b)
    return np.asarray(np.abs(squares, out=squares))
