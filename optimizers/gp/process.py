"""Gaussian-process regression for one response, under common random numbers.

    y = basis functions + Matérn 5/2 kernel + seed offset + seed bias + white noise

Rasmussen and Williams (2006) give the posterior (algorithm 2.1), the marginal likelihood and the
leave-one-out residuals (section 5.4). Pearce, Poloczek and Branke (2019) split a seed's effect into
an offset and a smooth bias. We depart from them in two ways. High values are warped to a log scale.
And the white noise may grow with the response and along each variable; the seed's effect may not,
or it could pass for the response itself. Hyperparameters are set by maximum a posteriori (MAP).

    y        the warped targets, one for each row of the training data
    K        the covariance of y, noise included
    L        its lower Cholesky factor
    alpha    K⁻¹y
    W        (K⁻¹ − alpha alphaᵀ) / 2. The loss's derivative is the sum of W * dK.
    r        √5 times the distance between two points, in length scales
    theta    all the hyperparameters, as one vector
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from desim.arrays import Array
from optimizers.gp.basis import Basis, EncodedPoints

_TYPICAL_LENGTH_SCALE = 0.7  # as a share of the input box's half diagonal
_NEIGHBOUR_DISTANCE = 0.3  # a typical squared distance between points, for each variable
_JITTER = 1e-9  # of each row's prior variance, which keeps the factorization stable
_CONSTANT_VARIANCE = 1e4  # of the unknown mean, which must offset steep basis functions too


class TrainingData(NamedTuple):
    """One response, with a row for each point and group of seeds.

    targets: standardized. Those above `warp_from` are warped.
    heights: each row's predicted height above the minimum, with which its noise may grow.
    overlap, counts: as in Dataset.
    known_variance: any noise variance that need not be learned.
    residuals: added after the warping, so that they always count in full.
    """

    inputs: EncodedPoints
    targets: Array
    heights: Array
    overlap: Array
    counts: Array
    warp_from: float = 0.0
    known_variance: Array | float = 0.0
    residuals: Array | float = 0.0


class Hyperparameters(NamedTuple):
    """The parts of theta. All but `noise_slopes` are logarithms."""

    basis_variances: Array
    length_scales: Array  # for each variable, relative to the common one
    noise_slopes: Array
    common_length_scale: Array
    kernel_variance: Array
    offset_variance: Array
    bias_variance: Array
    noise_variance: Array
    misfit_variance: Array  # of a warped target, for each unit of its warped part squared
    bias_decay: Array
    noise_growth: Array
    warp_width: Array  # beyond which high targets grow only as their logarithm


class Hyperprior:
    """Independent normal priors on theta. `is_variance` marks what scales with the targets."""

    def __init__(self, basis: Basis) -> None:
        size, zeros = basis.size, np.zeros(basis.ordered)
        self.basis = basis
        priors = Hyperparameters(  # each has three rows: mean, sd and is_variance
            basis_variances=basis.priors,
            length_scales=np.outer([0, 0.7, 0], np.ones(size)),
            noise_slopes=np.array([zeros, zeros + 0.4, zeros]),
            common_length_scale=np.vstack([np.log(_TYPICAL_LENGTH_SCALE * np.sqrt(size)), 0.6, 0]),
            kernel_variance=np.vstack([-2.0, 2.5, 1]),
            offset_variance=np.vstack([-5.0, 3.5, 1]),
            bias_variance=np.vstack([-6.0, 3.5, 1]),
            noise_variance=np.vstack([-4.5, 3.5, 1]),
            misfit_variance=np.vstack([-5.0, 2.5, 0]),
            bias_decay=np.vstack([-0.5, 1.0, 0]),
            noise_growth=np.vstack([-1.5, 2.0, 0]),
            warp_width=np.vstack([1.0, 2.5, 0.5]),
        )
        self.mean, self.sd, self.is_variance = np.hstack(priors)
        edges = np.cumsum([0, *(each.shape[1] for each in priors)]).tolist()
        self._parts = list(map(slice, edges, edges[1:]))

    def unpack(self, theta: Array) -> Hyperparameters:
        return Hyperparameters(*(theta[part] for part in self._parts))

    def maximize_posterior(self, data: TrainingData, theta: Array, steps: int) -> Array:
        """The MAP estimate, or as near as `steps` of L-BFGS-B from `theta` can get."""
        from scipy.optimize import Bounds, minimize

        if not steps:
            return theta
        squares = squared_distances(data.inputs.coordinates, data.inputs.coordinates)

        def negative_log_posterior(theta: Array) -> tuple[float, Array]:
            gp = GaussianProcess(self, theta, data, squares)
            loss, gradient = gp.negative_log_marginal_likelihood()
            z = (theta - self.mean) / self.sd
            return loss + z @ z / 2, gradient + z / self.sd

        bounds = Bounds(self.mean - 4 * self.sd, self.mean + 4 * self.sd)
        options = {"maxfun": steps, "maxiter": steps, "maxls": 5, "gtol": 0.1, "ftol": 1e-5}
        start = theta.clip(bounds.lb, bounds.ub)
        found = minimize(negative_log_posterior, start, jac=True, bounds=bounds, options=options)
        return np.asarray(found.x)


class GaussianProcess:
    """The posterior given theta, in warped units. `squares` are the rows' squared distances."""

    def __init__(
        self, prior: Hyperprior, theta: Array, data: TrainingData, squares: Array | None = None
    ) -> None:
        from scipy.linalg import cho_solve

        self._basis, self._data = prior.basis, data
        self._params = params = prior.unpack(theta)
        inputs, x = data.inputs, data.inputs.coordinates
        self._basis_variances = np.exp(self._basis.loadings @ params.basis_variances)
        inverse_lengths = np.exp(-params.length_scales - params.common_length_scale)
        self._inverse_lengths = inverse_lengths[self._basis.variable_of]
        self._squares = squared_distances(x, x) if squares is None else squares

        width, excess = np.exp(params.warp_width), (data.targets - data.warp_from).clip(min=0)
        self._excess = excess / width
        self._warped_excess = width * np.log1p(self._excess)
        self._y = data.targets - excess + self._warped_excess + data.residuals

        self._offset = data.overlap * np.exp(params.offset_variance)
        self._bias = data.overlap * self._bias_kernel(self._squares)
        self._white = self._white_noise(inputs, data.heights) / data.counts
        self._misfit = np.exp(params.misfit_variance) * self._warped_excess**2
        self._r = self._distances(inputs, inputs)
        self._smooth = self._matern(self._r)

        features = inputs.features * np.sqrt(self._basis_variances)
        K = features @ features.T
        for part in (_CONSTANT_VARIANCE, self._smooth, self._offset, self._bias):
            K += part
        independent = data.known_variance + self._white + self._misfit
        K.flat[:: len(K) + 1] += independent + _JITTER * K.diagonal()
        self._L = cholesky(K)
        self._alpha = cho_solve((self._L, True), self._y, check_finite=False)

    def mean(self, inputs: EncodedPoints) -> Array:
        return np.asarray(self._kernel(inputs, self._data.inputs) @ self._alpha)

    def mean_and_sd(self, inputs: EncodedPoints) -> tuple[Array, Array]:
        mean, v = self._condition(inputs)
        prior = inputs.features**2 @ self._basis_variances + np.exp(self._params.kernel_variance)
        variance = prior + _CONSTANT_VARIANCE - np.einsum("ij,ij->i", v, v)
        return mean, np.sqrt(variance.clip(min=0))

    def mean_and_covariance(self, inputs: EncodedPoints) -> tuple[Array, Array]:
        mean, v = self._condition(inputs)
        return mean, self._kernel(inputs, inputs) - v @ v.T

    def noise_covariance(
        self, inputs: EncodedPoints, heights: Array, means: Array, runs: int, factor: Array | float
    ) -> Array:
        """Of new rows on common seeds, less their offset. `factor` multiplies the white noise."""
        bias = self._bias_kernel(squared_distances(inputs.coordinates, inputs.coordinates))
        misfit = np.exp(self._params.misfit_variance) * means.clip(min=0) ** 2
        white = factor * self._white_noise(inputs, heights)
        return np.asarray(bias / runs + np.diag(white / runs + misfit))

    def noise_variances(self, inputs: EncodedPoints, heights: Array) -> Array:
        """Of one replication at each point, on a seed of its own."""
        of_seed = np.exp(self._params.offset_variance) + np.exp(self._params.bias_variance)
        return np.asarray(of_seed + self._white_noise(inputs, heights))

    def negative_log_marginal_likelihood(self) -> tuple[float, Array]:
        """Of the unwarped targets, so with the warp's Jacobian; and its gradient in theta."""
        from scipy.linalg.lapack import dpotri

        params, basis, alpha = self._params, self._basis, self._alpha
        features, x = self._data.inputs
        inverse = dpotri(self._L, lower=True)[0]
        inverse += np.tril(inverse, -1).T
        W = (inverse - np.outer(alpha, alpha)) / 2
        diagonal, d_bias = W.diagonal(), W * self._bias
        d_noise_sd = 2 * diagonal * self._white

        r, scaled = self._r, x * self._inverse_lengths
        d_matern = W * self._smooth * (1 + r) / (0.6 + r * (0.6 + 0.2 * r))
        d_lengths = 2 * (
            d_matern.sum(axis=1) @ scaled**2 - (scaled * (d_matern @ scaled)).sum(axis=0)
        )
        growth = np.exp(params.noise_growth) * self._data.heights
        warped, flattening = self._warped_excess, self._excess / (1 + self._excess)
        d_y = alpha + 2 * diagonal * np.exp(params.misfit_variance) * warped
        d_features = np.einsum("ij,ij->j", features, W @ features) * self._basis_variances
        gradient = Hyperparameters(
            basis_variances=d_features @ basis.loadings,
            length_scales=np.asarray(np.bincount(basis.variable_of, d_lengths)),
            noise_slopes=d_noise_sd @ x[:, : basis.ordered].clip(-1, 1),
            common_length_scale=d_lengths.sum(),
            kernel_variance=np.vdot(W, self._smooth),
            offset_variance=np.vdot(W, self._offset),
            bias_variance=d_bias.sum(),
            noise_variance=diagonal @ self._white,
            misfit_variance=diagonal @ self._misfit,
            bias_decay=-np.vdot(d_bias, self._squares) * self._bias_decay,
            noise_growth=d_noise_sd @ (growth / (1 + growth)),
            warp_width=d_y @ (warped - np.exp(params.warp_width) * flattening) - flattening.sum(),
        )
        loss = alpha @ self._y / 2 + np.log(self._L.diagonal()).sum()
        return float(loss + np.log1p(self._excess).sum()), np.hstack(gradient)

    @property
    def has_seed_bias(self) -> bool:
        """Whether a seed changes the response's shape by more than the white noise does."""
        near, far = self._bias_kernel(np.array([0, _NEIGHBOUR_DISTANCE * self._basis.size]))
        return bool(near - far > np.exp(self._params.noise_variance))

    @cached_property
    def leave_one_out_residuals(self) -> Array:
        """Standardized, and without their signs."""
        return np.asarray(np.abs(self._alpha) / np.linalg.norm(self._inverse_LT, axis=1))

    def unwarp(self, means: Array) -> Array:
        width = np.exp(self._params.warp_width)
        return np.asarray(means.clip(max=0) + width * np.expm1((means / width).clip(0, 30)))

    @cached_property
    def _inverse_LT(self) -> Array:
        from scipy.linalg.lapack import dtrtri

        return np.asarray(dtrtri(self._L, lower=True)[0].T)

    @property
    def _bias_decay(self) -> Array:
        return np.asarray(np.exp(self._params.bias_decay) / self._basis.size)

    def _bias_kernel(self, squares: Array) -> Array:
        return np.asarray(np.exp(self._params.bias_variance - self._bias_decay * squares))

    def _white_noise(self, inputs: EncodedPoints, heights: Array) -> Array:
        params = self._params
        trend = inputs.coordinates[:, : self._basis.ordered].clip(-1, 1) @ params.noise_slopes
        growth = 1 + np.exp(params.noise_growth) * heights
        return np.asarray(np.exp(params.noise_variance + 2 * trend) * growth**2)

    def _condition(self, inputs: EncodedPoints) -> tuple[Array, Array]:
        """The posterior mean, and v = (L⁻¹k)ᵀ for the covariances k with the training rows."""
        k = self._kernel(inputs, self._data.inputs)
        return k @ self._alpha, k @ self._inverse_LT

    def _kernel(self, a: EncodedPoints, b: EncodedPoints) -> Array:
        covariance = self._matern(self._distances(a, b))
        covariance += a.features * self._basis_variances @ b.features.T
        covariance += _CONSTANT_VARIANCE
        return covariance

    def _distances(self, a: EncodedPoints, b: EncodedPoints) -> Array:
        scale = np.sqrt(5) * self._inverse_lengths
        squares = squared_distances(a.coordinates * scale, b.coordinates * scale)
        return np.asarray(np.sqrt(squares, out=squares))

    def _matern(self, r: Array) -> Array:
        """The Matérn 5/2 kernel. Working in place is a speed trick."""
        decay = self._params.kernel_variance - r
        covariance = r / 3
        covariance += 1
        covariance *= r
        covariance += 1
        covariance *= np.exp(decay, out=decay)
        return covariance


def cholesky(covariance: Array) -> Array:
    """The lower factor, with as much jitter on the diagonal as rounding calls for."""
    from scipy.linalg.lapack import dpotrf

    L, failed = dpotrf(covariance, lower=True)
    jitter = _JITTER * (np.abs(covariance.diagonal()).max() + _CONSTANT_VARIANCE)
    while failed:
        L, failed = dpotrf(covariance + jitter * np.eye(len(covariance)), lower=True)
        jitter *= 10
    return np.asarray(L)


def squared_distances(a: Array, b: Array) -> Array:
    squares = a @ (-2 * b.T)
    squares += np.einsum("ij,ij->i", a, a)[:, np.newaxis]
    squares += np.einsum("ij,ij->i", b, b)
    return np.asarray(np.abs(squares, out=squares))
