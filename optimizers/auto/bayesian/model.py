"""The surrogate of one objective and its constraints, and the trust region in which it is used.

TuRBO (Eriksson et al., 2019) also keeps candidates in a box around the incumbent. Ours shrinks on
responses that are far worse than predicted, and not on a failure to improve, which noise hides.
"""

from statistics import NormalDist

import numpy as np

from desim.arrays import Array, BoolArray
from optimizers.evaluator import Evaluator, Samples, all_finite
from optimizers.geometry.points import unique_rows
from optimizers.geometry.space import Space
from optimizers.gp.basis import InputBox
from optimizers.gp.process import squared_distances
from optimizers.gp.responses import LowTailResponse, response_model
from optimizers.gp.surrogate import MARGIN, RISK, FitTarget, Prediction, Surrogate

_INITIAL_LENGTH = 0.5
_EXPAND, _SHRINK = 1.2, 0.4  # for a batch with no outliers, and for one with nothing else
_MIN_BATCH = 3  # a smaller batch resizes the region less
_RELEVANT = 2.0  # radii, beyond which a point says nothing of the region
_MIN_INTEGER_RADIUS = 2
_OUTLIER = 2.0  # a standardized value above this many times 1 + its prediction
_NEAR_SHARE = 0.25  # of the rows, on which the constraints' sds are calibrated


class TrustBox:
    """The trust region. Its radius is the share `length` of each variable's range."""

    def __init__(self, space: Space) -> None:
        self._space, self.length = space, _INITIAL_LENGTH

    def radius(self, x: Array) -> Array:
        space = self._space
        radius = np.maximum(self.length * self._ranges(x), _MIN_INTEGER_RADIUS * space.is_integer)
        return np.where(space.is_categorical, 2 * space.scale, radius)

    def around(self, x: Array) -> Space:
        radius = self.radius(x)
        return self._space.within(*self._space.safe_box(x)).within(x - radius, x + radius)

    def resize(self, x: Array, batch: Array, outliers: BoolArray) -> None:
        relevant = (np.abs(batch - x) <= self.radius(x) * _RELEVANT).all(axis=1)
        batch, outliers = batch[relevant], outliers[relevant]
        factors = np.where(outliers, _SHRINK, _EXPAND)
        length = self.length * factors.prod() ** (1 / max(len(batch), _MIN_BATCH))
        moves = (np.abs(batch[outliers] - x) / self._ranges(x))[:, ~self._space.is_categorical]
        if moves.size:  # outliers close by call for faster shrinking
            length = min(length, max(2 * moves.max(), _SHRINK * self.length))
        self.length = min(float(length), 1)

    def _ranges(self, x: Array) -> Array:
        """An unbounded range is taken to be twice the distance from the start."""
        space, (lower, upper) = self._space, self._space.box
        travelled = np.abs(x - space.start) * np.isinf(upper - lower)
        return np.asarray(np.maximum(space.scale, 2 * travelled))


class SingleObjectiveSurrogate(Surrogate):
    def __init__(self, evaluator: Evaluator, rows: int, region: TrustBox) -> None:
        super().__init__(evaluator, evaluator.space, rows, objectives=1)
        self._region = region

    @property
    def stable_points(self) -> Array:
        """Those that have been simulated, nearest to the incumbent first."""
        points = self.data.points[all_finite(self.data.responses)]
        return np.asarray(points[unique_rows(points)])

    @property
    def unstable_rows(self) -> int:
        return int((~all_finite(self.data.responses)).sum())

    def fit(self, space: Space, focus: Array, per_row: int = 0) -> None:
        super().fit(space, focus, per_row)
        constraints = len(self.models) - 1
        bonferroni = NormalDist().inv_cdf(1 - RISK / (constraints or 1))
        self._inflation = self._calibration() * bonferroni / MARGIN

    def predict(self, points: Array) -> Prediction:
        prediction = super().predict(points)
        prediction.sds[:, 1:] *= self._inflation
        return prediction

    def predicted_stable(self, points: Array) -> BoolArray:
        """A nearest-neighbour classifier."""
        stable = all_finite(self.data.responses)
        if stable.all() or not stable.any() or not len(points):
            return super().predicted_stable(points)
        known = self.encode(self.data.points).coordinates
        squares = squared_distances(self.encode(points).coordinates, known)
        return np.asarray(squares[:, stable].min(axis=1) < squares[:, ~stable].min(axis=1))

    def outliers(self, points: Array, responses: Array) -> BoolArray:
        """Which points had a response far worse than predicted."""
        inputs, found = self.encode(points), ~all_finite(responses)
        for i, model in self.models.items():
            if isinstance(model, LowTailResponse):
                expected = model.gp.unwarp(model.gp.mean(inputs)).clip(min=0)
                found |= model.standardize(responses[:, i]) > _OUTLIER * (1 + expected)
        return np.asarray(found)

    def _calibration(self) -> Array:
        """Factors for the constraints' sds, where nearby leave-one-out residuals are too large."""
        near = max(int(_NEAR_SHARE * len(self.data.points)), 1)
        residuals = [m.gp.leave_one_out_residuals[:near] for i, m in self.models.items() if i]
        return np.array([np.sqrt(np.mean(each**2)) for each in residuals]).clip(min=1)

    def _input_box(self, points: Array, focus: Array) -> InputBox:
        """Around the nearer half of the rows, and the inner half of the trust region."""
        near, radius = points[: len(points) // 2 + 1], self._region.radius(focus)
        lower, upper = self._evaluator.space.box
        low = np.maximum(np.minimum(near.min(axis=0), focus - radius / 2), lower)
        high = np.minimum(np.maximum(near.max(axis=0), focus + radius / 2), upper)
        return InputBox((low + high) / 2, (high - low) / 2)

    def _targets(self, samples: Samples) -> dict[int, FitTarget]:
        runs = samples.responses[all_finite(samples.responses)]
        return {
            i: FitTarget(values, response_model(self._prior, runs[:, i], is_constraint=i > 0))
            for i, values in enumerate(self.data.responses.T)
        }
