"""The errors in the residuals: the data's, the confirming runs', and the emulator's."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from desim.arrays import Array
from desim.run import Run
from optimizers.calibration.figures import CalibrationProblem, standard_error
from optimizers.problem.expressions import statistic_at

_UNINFORMATIVE = 1e6  # times the data's error, for a figure that the runs did not observe


class Anchor(NamedTuple):
    """The figures as simulated afresh at `x`: their means, standard errors and correlations."""

    x: Array
    means: Array
    errors: Array
    correlations: Array
    runs: int

    @classmethod
    def of(cls, problem: CalibrationProblem, x: Array, run: Run, tolerances: Array) -> "Anchor":
        means, errors, columns = [], [], []
        for figure in problem.figures:
            statistic = statistic_at(figure.expression, {}, run.settings)
            found = run.estimate_statistic(statistic)
            means.append(np.ravel(found.mean))
            errors.append(np.ravel(standard_error(found)))
            columns.append(run.per_replication(statistic)[1].reshape(run.n, -1))
        mean, error = np.concatenate(means)[problem.seen], np.concatenate(errors)[problem.seen]
        error = np.where(np.isfinite(mean + error), error, _UNINFORMATIVE * tolerances)
        mean = np.where(np.isfinite(mean), mean, problem.values)
        return cls(x, mean, error, correlations(np.hstack(columns)[:, problem.seen]), run.n)


class ErrorModel:
    """The covariance of the residuals, from each figure's three standard errors.

    Figures from the same records have errors that are correlated much as the simulation's are, and
    others have independent ones. Only the user knows which, so `alternatives` has both.
    """

    def __init__(self, data: Array, anchor: Anchor, emulator: Array) -> None:
        self._anchor, self._others = anchor, (data, emulator)
        self.simulation: Array = np.hypot(anchor.errors, emulator)

    @cached_property
    def for_weights(self) -> Array:
        """Correlations are shrunk, as a noisy estimate's inverse would inflate the residuals."""
        entries = len(self.simulation)
        share = entries / (entries + self._anchor.runs) if entries > 1 else 1
        shrunk = (1 - share) * self._anchor.correlations + share * np.eye(entries)
        return self._covariance(shrunk, np.eye(entries))

    @cached_property
    def alternatives(self) -> list[Array]:
        own = self._anchor.correlations
        return [self._covariance(own, each) for each in (np.eye(len(own)), own)]

    def _covariance(self, of_runs: Array, of_others: Array) -> Array:
        own, others = self._anchor.errors, sum(np.outer(each, each) for each in self._others)
        return np.asarray(np.outer(own, own) * of_runs + others * of_others)


def correlations(values: Array) -> Array:
    """Between columns. An undefined value adds nothing, and a constant is unrelated to the rest."""
    defined = np.isfinite(values)
    means = np.where(defined, values, 0).sum(axis=0) / defined.sum(axis=0).clip(min=1)
    deviations = np.where(defined, values - means, 0)
    sizes = np.linalg.norm(deviations, axis=0)
    deviations = deviations / np.where(sizes > 1e-12 * np.abs(means), sizes, np.inf)
    found: Array = deviations.T @ deviations
    np.fill_diagonal(found, 1)
    return found
