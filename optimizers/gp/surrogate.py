"""The surrogate model: an independent Gaussian process for each response."""

from abc import ABC, abstractmethod
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from optimizers.evaluator import Evaluator, Samples
from optimizers.geometry.space import Space
from optimizers.gp.basis import Basis, EncodedPoints, InputBox
from optimizers.gp.dataset import Dataset, aggregate
from optimizers.gp.process import Hyperprior
from optimizers.gp.responses import ResponseModel

# Confidence bounds, in posterior sds. An incumbent is chosen by upper bounds on the objectives and
# the constraints, and candidates that are worth exploring by lower bounds.
RISK = 0.005  # that the incumbent violates any constraint, if the posterior is right
PESSIMISM, MARGIN, OPTIMISM = 0.7, NormalDist().inv_cdf(1 - RISK), 2.0

_FIRST_STEPS, _LATER_STEPS = (25, 10), 8  # of L-BFGS-B. The first of two fits places the warp.
_RETRAIN = 1.12  # hyperparameters are trained again once the calls have grown by this factor


class Prediction(NamedTuple):
    """Posterior means and sds as [point, response]. A constraint is met at 0 or below."""

    points: Array
    means: Array
    sds: Array

    def take(self, rows: IntArray) -> "Prediction":
        return Prediction(*(part[rows] for part in self))

    def concatenate(self, more: "Prediction") -> "Prediction":
        return Prediction(*map(np.vstack, zip(self, more, strict=True)))


class FitTarget(NamedTuple):
    """A response's values, an unfitted model that suits them, and the rows to use if not all."""

    values: Array
    model: ResponseModel
    rows: IntArray | None = None


class Surrogate(ABC):
    """`models` has a key for each of the `responses` that is fitted. The objectives come first."""

    def __init__(self, evaluator: Evaluator, space: Space, rows: int, objectives: int) -> None:
        self._evaluator, self.rows, self.objectives = evaluator, rows, objectives
        self.responses = 1 + len(evaluator.excess_names)
        self._prior = Hyperprior(Basis(space))
        self._seen = self._trained_at = 0
        self.models: dict[int, ResponseModel] = {}
        self.data: Dataset
        self._box: InputBox

    def fit(self, space: Space, focus: Array, per_row: int = 0) -> None:
        """Take in all replications so far. The arguments are those of `aggregate`."""
        evaluator, samples = self._evaluator, self._evaluator.samples()
        data = aggregate(samples, space, focus, self.rows, self._seen, evaluator.common, per_row)
        box = self._input_box(data.points, focus)
        old = self._prior.basis.encode(self._warp(data.points), self._box if self._seen else box)
        self.data, self._box, self._seen = data, box, evaluator.calls
        inputs, steps = self.encode(data.points), 0
        if evaluator.calls > _RETRAIN * self._trained_at:
            self._trained_at, steps = evaluator.calls, _LATER_STEPS

        targets = self._targets(samples)
        self.models = {i: model for i, model in self.models.items() if i in targets}
        for i, (values, model, rows) in targets.items():
            own, now, before = data._replace(responses=values), inputs, old
            if rows is not None:
                own, now, before = own.take(rows), now.take(rows), before.take(rows)
            if is_new := type(model) is not type(self.models.get(i)):
                self.models[i], own, before = model, own._replace(seen=np.ones_like(own.seen)), now
            for count in _FIRST_STEPS if is_new else [steps]:
                self.models[i].fit(own, now, before, count)

    def encode(self, points: Array) -> EncodedPoints:
        return self._prior.basis.encode(self._warp(points), self._box)

    def predict(self, points: Array) -> Prediction:
        """In each process's own units. A response that has no model is left at 0."""
        inputs = self.encode(points)
        means, sds = np.zeros((2, len(points), self.responses))
        for i, model in self.models.items():
            means[:, i], sds[:, i] = model.gp.mean_and_sd(inputs)
            means[:, i] -= model.threshold if i >= self.objectives else 0
        return Prediction(points, means, sds)

    def predicted_stable(self, points: Array) -> BoolArray:
        """Which points may be candidates."""
        return np.ones(len(points), bool)

    def _warp(self, points: Array) -> Array:
        """Any input warping."""
        return points

    @abstractmethod
    def _input_box(self, points: Array, focus: Array) -> InputBox:
        """The box to scale to [-1, 1], after any warping. `points` are nearest first."""

    @abstractmethod
    def _targets(self, samples: Samples) -> dict[int, FitTarget]:
        """For each response that needs a model, from `self.data`."""
