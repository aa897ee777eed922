"""Models of one response: how its means become the targets of a Gaussian process."""

from abc import ABC, abstractmethod

import numpy as np

from desim.arrays import Array, BoolArray
from optimizers.gp.basis import EncodedPoints
from optimizers.gp.dataset import Dataset
from optimizers.gp.process import GaussianProcess, Hyperprior, TrainingData

_ROUNDING = 1e-9
_GOOD_SHARE = 0.25  # of the rows, which are never warped
_GOOD_MARGIN = 2.0  # sds of the upper confidence bound by which rows are ranked for that
_MIN_RISE, _MAX_HEIGHT = 0.05, 10.0  # noise is not taken to grow beyond that height
_GROWTHS, _DEFAULT_GROWTH, _MIN_REPLICATED = np.geomspace(0.003, 30, 20), 0.1, 12

_LOGIT_UNIT, _MAX_LOGIT = 5.0, 9.0  # logits tend to vary by a unit, where other targets do by 1
_ITERATIONS, _STEP_SIZE = 2, 0.6  # for each fit; full steps oscillate
_QUADRATURE_NODES = 15


class ResponseModel(ABC):
    def __init__(self, prior: Hyperprior) -> None:
        self._prior, self._theta, self._is_fitted = prior, prior.mean, False
        self.gp: GaussianProcess

    @property
    @abstractmethod
    def threshold(self) -> float:
        """Where an excess of zero lies, in the process's units."""

    @abstractmethod
    def fit(self, data: Dataset, inputs: EncodedPoints, old: EncodedPoints, steps: int) -> None:
        """`data` has this response alone. `old` is `inputs` as the last fit would encode them."""

    @abstractmethod
    def noise(self, inputs: EncodedPoints, means: Array, sds: Array, runs: int) -> Array:
        """The noise covariance of new rows of `runs` replications, given these predictions."""

    @abstractmethod
    def change(self, value: float, here: float, there: Array) -> Array:
        """In output units, if the true mean is `value` where the process has the mean `here`."""

    def _train(self, data: TrainingData, steps: int) -> None:
        self._theta = self._prior.maximize_posterior(data, self._theta, steps)
        self.gp, self._is_fitted = GaussianProcess(self._prior, self._theta, data), True


class ContinuousResponse(ResponseModel):
    """Standardized so that the warping starts at 0."""

    _origin, _unit, _minimum, _rise = 0.0, np.nan, 0.0, 1.0

    @property
    def threshold(self) -> float:
        return -self._origin / self._unit

    def standardize(self, values: Array) -> Array:
        return (values - self._origin) / self._unit

    def to_output_units(self, means: Array) -> Array:
        return self._origin + self._unit * self.gp.unwarp(means)

    def change(self, value: float, here: float, there: Array) -> Array:
        return self.to_output_units(there) - self.to_output_units(np.array(here))

    def _rescale(self, origin: float, spread: float, values: Array) -> None:
        """The unit is `spread`, unless that is only rounding. Learned variances carry over."""
        units = spread, float(np.ptp(values)), abs(origin)
        unit = next((each for each in units if each > _ROUNDING * np.abs(values).max()), 1.0)
        if self._is_fitted:
            self._theta = self._theta + 2 * np.log(self._unit / unit) * self._prior.is_variance
        self._origin, self._unit = origin, unit

    def _train(self, data: TrainingData, steps: int) -> None:
        super()._train(data, steps)
        means = self.gp.mean(data.inputs)
        self._minimum, self._rise = means.min(), np.median(means) - means.min() + _MIN_RISE

    def _heights(self, means: Array, most: float = _MAX_HEIGHT) -> Array:
        """0 at the lowest row, and 1 at the median one."""
        return np.asarray(((means - self._minimum) / self._rise).clip(0, most))


class LowTailResponse(ContinuousResponse):
    """A constraint or a single objective, where it does not matter how bad a bad point is.

    So high values are warped. An unlucky replication at a good point does matter, since the mean
    is what is wanted, so the warping starts above those.
    """

    def __init__(self, prior: Hyperprior, is_constraint: bool) -> None:
        super().__init__(prior)
        self._is_constraint = is_constraint

    def fit(self, data: Dataset, inputs: EncodedPoints, old: EncodedPoints, steps: int) -> None:
        values = data.responses
        stable, heights = np.isfinite(values), np.zeros(len(values))
        finite, origin = values[stable], float(np.quantile(values[stable], _GOOD_SHARE))
        if self._is_fitted:
            mean, sd = self.gp.mean_and_sd(old)
            origin = float(values[self._at_good_points(data, mean, sd)].max(initial=origin))
            heights = self._heights(mean)
        lowest = float(finite.min())
        if self._is_constraint:  # values on both sides of the threshold say where it lies
            origin = max(origin, 0.0, min(-lowest, float(np.quantile(finite, 1 - _GOOD_SHARE))))
        self._rescale(origin, origin - lowest, finite)

        targets = self.standardize(values)
        targets[~stable] = np.quantile(targets[stable], 1 - _GOOD_SHARE / 2).clip(min=0) + 1
        self._train(TrainingData(inputs, targets, heights, data.overlap, data.counts), steps)

    def noise(self, inputs: EncodedPoints, means: Array, sds: Array, runs: int) -> Array:
        return self.gp.noise_covariance(inputs, self._heights(means), means, runs, 1.0)

    def _at_good_points(self, data: Dataset, mean: Array, sd: Array) -> BoolArray:
        upper, targets = mean + _GOOD_MARGIN * sd, self.standardize(data.responses)
        good = upper <= np.quantile(upper, _GOOD_SHARE)
        # A high row that was not warped, and yet barely lifted the mean, was only unlucky too.
        unlucky = (targets <= 0) & (2 * mean < targets + mean.min())
        return np.asarray((good | unlucky) & data.seen & np.isfinite(targets))


class FullRangeResponse(ContinuousResponse):
    """One of several objectives, whose high values matter too, as a queue's delay does.

    All of it is warped. That would flatter a point with rare disasters, so the warp is linearized
    at each point's mean, which keeps that mean.
    """

    _growth = _DEFAULT_GROWTH

    def fit(self, data: Dataset, inputs: EncodedPoints, old: EncodedPoints, steps: int) -> None:
        values = data.responses
        heights = self._heights(self.gp.mean(old), np.inf) if self._is_fitted else 0 * values
        point = np.unique(data.points, axis=0, return_inverse=True)[1].ravel()
        means = (np.bincount(point, values * data.counts) / np.bincount(point, data.counts))[point]
        self._rescale(float(means.min()), float(np.median(means) - means.min()), means)
        targets, width = self.standardize(means), np.exp(self._prior.unpack(self._theta).warp_width)
        residuals = (values - means) / self._unit / (1 + targets / width)
        self._growth = _noise_growth(residuals * np.sqrt(data.counts), heights)
        counts = data.counts / self._variance_factors(heights)
        training = TrainingData(inputs, targets, 0 * heights, data.overlap, counts)
        self._train(training._replace(residuals=residuals), steps)

    def noise(self, inputs: EncodedPoints, means: Array, sds: Array, runs: int) -> Array:
        factors = self._variance_factors(self._heights(means, np.inf))
        return self.gp.noise_covariance(inputs, 0 * means, 0 * means, runs, factors)

    def _variance_factors(self, heights: Array) -> Array:
        return ((1 + self._growth * heights) / (1 + self._growth)) ** 2


class BinaryResponse(ResponseModel):
    """Gaussian-process classification, by conjugate-computation variational inference.

    That is repeated regression on pseudo-observations of the logit (Khan and Lin, 2017). The noise
    follows from the mean, so a few equal replications are not mistaken for certainty.
    """

    def __init__(self, prior: Hyperprior, low: float, high: float) -> None:
        super().__init__(prior)
        self._low, self._range = low, high - low

    @property
    def threshold(self) -> float:
        allowed = -self._low / self._range
        if not 0 < allowed < 1:  # both values meet the constraint, or it never allows the high one
            return (_MAX_LOGIT if allowed >= 1 else -_MAX_LOGIT / 2) / _LOGIT_UNIT
        return float(np.log(allowed / (1 - allowed))) / _LOGIT_UNIT

    def fit(self, data: Dataset, inputs: EncodedPoints, old: EncodedPoints, steps: int) -> None:
        shares, counts = ((data.responses - self._low) / self._range).clip(0, 1), data.counts
        logits = np.log((shares * counts + 0.5) / ((1 - shares) * counts + 0.5))
        posterior = np.array([logits / _LOGIT_UNIT, 0 * logits])
        if self._is_fitted:
            posterior = np.where(data.seen, self.gp.mean_and_sd(old), posterior)
        for iteration in range(_ITERATIONS):
            probability, variance = _bernoulli_moments(*posterior)
            pseudo_observations = TrainingData(
                inputs,
                targets=posterior[0] + (shares - probability) / (variance * _LOGIT_UNIT),
                heights=0 * logits,
                overlap=0 * data.overlap,
                counts=np.inf * counts,
                warp_from=np.inf,
                known_variance=1 / (counts * variance * _LOGIT_UNIT**2),
            )
            self._train(pseudo_observations, steps if iteration == 0 else 0)
            posterior += _STEP_SIZE * (self.gp.mean_and_sd(inputs) - posterior).clip(-1, 1)

    def noise(self, inputs: EncodedPoints, means: Array, sds: Array, runs: int) -> Array:
        return np.diag(1 / (runs * _bernoulli_moments(means, sds)[1] * _LOGIT_UNIT**2))

    def change(self, value: float, here: float, there: Array) -> Array:
        from scipy.special import expit, logit

        share = (value - self._low) / self._range
        own = expit(_LOGIT_UNIT * there)
        if _ROUNDING < share < 1 - _ROUNDING:  # otherwise it has no logit, and the model's stands
            anchored = expit(_LOGIT_UNIT * (there - here) + logit(share))
            # A rare event's share is known only roughly, so a rise from it is not scaled down.
            own = np.where(
                there > here,
                np.maximum(anchored, share + own - expit(_LOGIT_UNIT * here)),
                anchored,
            )
        return np.asarray(self._range * (own - share))


def response_model(prior: Hyperprior, values: Array, is_constraint: bool) -> ResponseModel:
    """For a constraint or a single objective that has taken these values."""
    if len(levels := np.unique(values)) == 2:
        return BinaryResponse(prior, *levels)
    return LowTailResponse(prior, is_constraint)


def _noise_growth(residuals: Array, heights: Array) -> float:
    """The maximum-likelihood g, if the residuals' sd is in proportion to 1 + g × height."""
    replicated = np.abs(residuals) > _ROUNDING
    if replicated.sum() < _MIN_REPLICATED:
        return _DEFAULT_GROWTH
    variances = (1 + np.outer(_GROWTHS, heights[replicated])) ** 2
    scales = (residuals[replicated] ** 2 / variances).mean(axis=1)
    return float(_GROWTHS[(np.log(scales) + np.log(variances).mean(axis=1)).argmin()])


def _bernoulli_moments(means: Array, sds: Array) -> tuple[Array, Array]:
    """E[p] and E[p(1 − p)] for normal logits, by Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(_QUADRATURE_NODES)
    logits = _LOGIT_UNIT * (means[:, np.newaxis] + sds[:, np.newaxis] * nodes)
    p, weights = 1 / (1 + np.exp(-logits.clip(-_MAX_LOGIT, _MAX_LOGIT))), weights / weights.sum()
    return p @ weights, (p * (1 - p)) @ weights
