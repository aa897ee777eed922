"""The surrogate of several objectives: an exact formula or a Gaussian process for each response."""

import numpy as np

from desim.arrays import Array, BoolArray
from optimizers.evaluator import Evaluator, SampleMeans, Samples, all_finite
from optimizers.front.objectives import Formula
from optimizers.front.region import SearchBox
from optimizers.front.scalarization import Scalarization
from optimizers.gp.basis import InputBox
from optimizers.gp.responses import BinaryResponse, FullRangeResponse, response_model
from optimizers.gp.surrogate import MARGIN, PESSIMISM, FitTarget, Prediction, Surrogate

_NEAR_SHARE, _MIN_BOX = 0.6, 0.1  # of the rows lie in the input box; and of each range
_CERTAIN = 9.0  # the size of the instability's excess where a simulation has settled it
_RESOLUTION = 1e-3  # of an objective's usual spread
_SPARE_POINTS = 5  # beyond those that any linear function would fit
_ROUNDING = 1e-9


class StableMeans:
    """The SampleMeans at the `points` where most replications had a result.

    runs: the responses of every call that had one.
    is_noisy: for each response, whether two replications at one point have ever differed.
    """

    def __init__(self, samples: Samples) -> None:
        seen = SampleMeans(samples)
        self.points, self.means = seen.points[seen.usable], seen.means[seen.usable]
        self.runs = samples.responses[seen.finite]
        deviations = np.abs(self.runs - seen.means[seen.point_of[seen.finite]])
        self.is_noisy = (deviations > _ROUNDING * np.abs(self.runs)).any(axis=0)
        self._is_stable = dict(zip(map(np.ndarray.tobytes, seen.points), seen.usable, strict=True))

    def stability(self, points: Array) -> tuple[BoolArray, BoolArray]:
        """Whether each point has been simulated, and whether it then had a result."""
        found = np.array([self._is_stable.get(x.tobytes(), -1) for x in points + 0.0], int)
        return found >= 0, found > 0


class MultiObjectiveSurrogate(Surrogate):
    """Responses are the objectives, then the constraints, and last instability as one more."""

    def __init__(
        self, evaluator: Evaluator, box: SearchBox, formulas: list[Formula | None], rows: int
    ) -> None:
        super().__init__(evaluator, box.space, rows, len(formulas))
        self._search_box, self._given, self._formulas = box, formulas, formulas
        self.responses += 1
        self.observed: StableMeans

    @property
    def objective_models(self) -> dict[int, FullRangeResponse]:
        return {i: m for i, m in self.models.items() if isinstance(m, FullRangeResponse)}

    @property
    def resolution(self) -> Array:
        """For each objective, a difference too small to be part of a trade-off."""
        values = self.observed.means[:, : self.objectives]
        spread = np.median(values, axis=0) - values.min(axis=0)
        return np.asarray(_RESOLUTION * spread + _ROUNDING * np.abs(values).min(axis=0) + 1e-150)

    def scalarization(self, values: Array) -> Scalarization:
        """Normalized to the front among `values`."""
        return Scalarization(values, self.resolution)

    def predict(self, points: Array) -> Prediction:
        _, means, sds = super().predict(points)
        if self.responses - 1 not in self.models:
            means[:, -1] = -_CERTAIN
        for i, formula in enumerate(self._formulas):
            if formula is not None:
                means[:, i] = formula(points)
        known, is_stable = self.observed.stability(points)
        means[known, -1], sds[known, -1] = np.where(is_stable, -_CERTAIN, _CERTAIN)[known], 0
        undefined = ~np.isfinite(means)  # a formula may be, as at the root of a negative number
        means[undefined], means[undefined.any(axis=1), -1] = 0, _CERTAIN
        return Prediction(points, means, sds)

    def bounds(self, at: Prediction, bound: float = PESSIMISM, margin: float = MARGIN) -> Array:
        """Objectives plus `bound` sds, in their own units, and constraints plus `margin` sds."""
        shifts = np.where(np.arange(at.sds.shape[1]) < self.objectives, bound, margin)
        shifts[-1] = min(margin, 0)  # only a simulation can show that a point is stable
        return self.to_output_units(at.means + shifts * at.sds)

    def contrast_sds(self, points: Array, objective: int) -> Array:
        """The posterior sd of each point's difference from the mean of them all."""
        model = self.objective_models[objective]
        mean, covariance = model.gp.mean_and_covariance(self.encode(points))
        variances = covariance.diagonal() - 2 * covariance.mean(axis=0) + covariance.mean()
        upper = mean + np.sqrt(variances.clip(min=0))
        return model.to_output_units(upper) - model.to_output_units(mean)

    def to_output_units(self, means: Array) -> Array:
        values = means.copy()
        for i, model in self.objective_models.items():
            values[:, i] = model.to_output_units(means[:, i])
        return values

    def _warp(self, points: Array) -> Array:
        return self._search_box.warp(points)

    def _input_box(self, points: Array, focus: Array) -> InputBox:
        near = self._warp(np.vstack([focus, points[: int(_NEAR_SHARE * len(points))]]))
        ranges = np.ptp(self._warp(np.array(self._search_box.space.box)), axis=0)
        low, high = near.min(axis=0), near.max(axis=0)
        return InputBox((low + high) / 2, np.maximum(high - low, _MIN_BOX * ranges) / 2)

    def _targets(self, samples: Samples) -> dict[int, FitTarget]:
        self.observed = observed = StableMeans(samples)
        self._formulas = [f or _linear_formula(observed, i) for i, f in enumerate(self._given)]
        stable, targets = all_finite(self.data.responses), {}
        rows = np.flatnonzero(stable)
        for i, values in enumerate(self.data.responses.T):
            if i >= self.objectives:
                model = response_model(self._prior, observed.runs[:, i], is_constraint=True)
                targets[i] = FitTarget(values, model, rows)
            elif self._formulas[i] is None:
                targets[i] = FitTarget(values, FullRangeResponse(self._prior), rows)
        if not stable.all():
            instability = np.where(stable, -0.5, 0.5), BinaryResponse(self._prior, -0.5, 0.5)
            targets[self.responses - 1] = FitTarget(*instability, np.arange(len(stable)))
        return targets


def _linear_formula(observed: StableMeans, objective: int) -> Formula | None:
    """An output may prove to be exactly linear in the variables, as a cost often is."""
    values = observed.means[:, objective]
    terms = np.column_stack([np.ones(len(values)), observed.points])
    beta, _, rank, _ = np.linalg.lstsq(terms, values, rcond=None)
    is_tested = len(values) >= rank + _SPARE_POINTS and np.ptp(values) > 0
    fits = np.abs(terms @ beta - values).max() <= _ROUNDING * np.abs(values).max()
    if observed.is_noisy[objective] or not (is_tested and fits):
        return None
    return lambda points: np.asarray(beta[0] + points @ beta[1:])
