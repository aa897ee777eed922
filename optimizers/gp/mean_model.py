"""One mean output of an emulator: a Gaussian process, on a scale that suits it.

Waits and queues grow by factors, and so does their noise. An output that cannot be negative is
therefore fitted by its logarithm, after a shift that keeps values near 0 from mattering too much.
"""

import numpy as np

from desim.arrays import Array
from optimizers.gp.basis import EncodedPoints
from optimizers.gp.process import GaussianProcess, Hyperprior, TrainingData

_FIRST_STEPS, _LATER_STEPS = 40, 15  # of the hyperparameters' optimizer
_SHIFT = 0.5  # of a typical value
_UNOBSERVED = 1e4  # the variance of a row in which the output was undefined
_LARGEST_EXPONENT = 200.0


class MeanModel:
    """Fitted to the rows' `values`. All that it gives is in the output's own units.

    blank: the rows, without their targets and heights.
    levels: a guess at each value that its own noise has no part in.
    typical: values in the region of interest. Those far above them are warped.
    """

    def __init__(
        self,
        prior: Hyperprior,
        blank: TrainingData,
        values: Array,
        levels: Array,
        typical: Array,
        earlier: "MeanModel | None",
    ) -> None:
        seen = np.isfinite(values)
        typical = typical[np.isfinite(typical)] if np.isfinite(typical).any() else np.zeros(1)
        values = np.where(seen, values, np.median(typical))
        self._shift = _SHIFT * float(np.median(typical) or typical.mean()) * (values.min() >= 0)
        levels = self._forward(np.nan_to_num(levels).clip(values.min(), values.max()))
        values, typical = self._forward(values), self._forward(typical)
        lower, upper = np.quantile(typical, [0.25, 0.75])
        self._origin, self._lowest = upper + 1.5 * (upper - lower), levels.min()  # Tukey's fence
        spread = np.ptp(np.quantile(values, [0.25, 0.75])) or np.ptp(values)
        self._scale = float(spread or 1e-12 * abs(upper) or 1e-100)
        targets, heights = (values - self._origin) / self._scale, self._heights(levels)
        data = blank._replace(targets=targets, heights=heights, known_variance=_UNOBSERVED * ~seen)
        theta, steps = prior.mean, _FIRST_STEPS
        if earlier and bool(earlier._shift) == bool(self._shift):
            theta = earlier._theta + 2 * np.log(earlier._scale / self._scale) * prior.is_variance
            steps = _LATER_STEPS
        self._theta: Array = prior.maximize_posterior(data, theta, steps)
        self._gp = GaussianProcess(prior, self._theta, data)
        # The mean of a logarithm is below the logarithm of the mean, by about half its variance.
        noises = self._gp.noise_variances(data.inputs, heights) * self._scale**2 / data.counts
        self._bias = min(float(np.median(noises)) / 2, 0.5) if self._shift else 0.0

    def mean(self, inputs: EncodedPoints) -> Array:
        level = self._level(inputs)
        return (
            np.exp((level + self._bias).clip(max=_LARGEST_EXPONENT)) - self._shift
            if self._shift
            else level
        )

    def variance(self, inputs: EncodedPoints) -> Array:
        return np.asarray((self._slopes(inputs) * self._gp.mean_and_sd(inputs)[1]) ** 2)

    def covariance(self, inputs: EncodedPoints) -> Array:
        slopes = self._slopes(inputs)
        return np.asarray(np.outer(slopes, slopes) * self._gp.mean_and_covariance(inputs)[1])

    def noise(self, inputs: EncodedPoints) -> Array:
        """The variance of one replication."""
        heights = self._heights(self._level(inputs))
        return np.asarray(self._slopes(inputs) ** 2 * self._gp.noise_variances(inputs, heights))

    def _forward(self, values: Array) -> Array:
        return np.log(values + self._shift) if self._shift else values

    def _level(self, inputs: EncodedPoints) -> Array:
        return np.asarray(self._origin + self._scale * self._gp.unwarp(self._gp.mean(inputs)))

    def _heights(self, levels: Array) -> Array:
        return np.asarray((levels - self._lowest).clip(min=0) / self._scale)

    def _slopes(self, inputs: EncodedPoints) -> Array:
        """Of the output against the process, where that is not warped."""
        return self._scale * (
            self.mean(inputs) + self._shift if self._shift else np.ones(len(inputs[0]))
        )
