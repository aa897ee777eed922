"""What an expression of a model's outputs stands for, in searches, selections and estimates.

For a model that returns cycles, it is the expression of the steady-state means: `max(wait)` is the
longest mean wait. For one that returns numbers, it is the mean of the expression: `max(wait)` is
then the mean of each replication's longest.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from desim.arrays import Array, Value, unwrap
from desim.cycles import Cycles, Statistic
from desim.outputs import Outputs, point_values


class Quantity(NamedTuple):
    """Its estimate, and a value for each replication whose spread gives that estimate's error."""

    mean: Value
    values: Array

    @property
    def centred(self) -> Array:
        """The values, moved so that their mean is the estimate."""
        return np.asarray(self.values + (self.mean - self.values.mean(axis=0)))


def quantity(statistic: Statistic, outcomes: Sequence[Outputs | Cycles]) -> Quantity:
    """For cycles, the values are the jackknife's pseudo-values."""
    parts = [outcome for outcome in outcomes if isinstance(outcome, Cycles)]
    if len(parts) == len(outcomes):
        pooled = Cycles.pool([part.grouped(1) for part in parts])
        return Quantity(statistic(pooled.means()), pooled.pseudo_values(statistic))
    values = np.array([statistic(point_values(outcome)) for outcome in outcomes], float)
    defined = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        return Quantity(
            unwrap(np.where(defined, values, 0).sum(axis=0) / defined.sum(axis=0)), values
        )
