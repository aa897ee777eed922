"""The observed figures, and the problem of matching them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from desim import checks
from desim.arrays import Array, BoolArray, Value
from desim.errors import InputError
from desim.estimate import Estimate
from desim.labels import entry_labels
from desim.outputs import Model
from optimizers.confirmation.spending import z_score
from optimizers.problem import Problem
from optimizers.problem.expressions import Objective
from optimizers.variables import Real, Variable, VectorLayout

_EXAMPLE = '{"wait": (10, 0.4)}'
_WIDE, _JUST_ABOVE_ZERO = 25, 1e-12  # the ratio of a range's ends; a share of its upper end


class Figure:
    """An observed number or array, of an output or an expression. NaN marks a missing entry."""

    def __init__(self, name: str, given: Any, labels: Sequence[str]) -> None:
        self.name, self.key = name, f"expected({name})"
        self.expression = Objective(name, labels)
        if self.expression.expectations:
            raise InputError(
                f'"{name}": a figure is matched by its mean, so it cannot hold expected(). For a '
                'function of means, give each one, such as "wait" and "wait**2".'
            )
        if isinstance(given, Estimate):
            given = given.mean, standard_error(given)
        if not isinstance(given, tuple | list) or len(given) != 2:
            given = given, 0.0
        self.value = checks.numbers(f'The observed "{name}"', given[0])
        se = checks.numbers(f'The standard error of "{name}"', given[1])
        if se.size not in (1, self.value.size):
            raise InputError(
                f'"{name}" has {self.value.size} observed values, but {se.size} standard errors. '
                "Give (values, standard errors), with one for each value or one for all."
            )
        self.se = np.resize(se, self.value.shape)
        seen = ~np.isnan(self.value)
        if not (seen.any() and np.isfinite(self.value[seen]).all()):
            raise InputError(f'The observed "{name}" must be finite, not {given[0]}.')
        if not (np.isfinite(self.se) & (self.se >= 0))[seen].all():
            raise InputError(
                f'The standard error of "{name}" must be finite and not negative, not {given[1]}. '
                "To leave an entry out, give its value as NaN."
            )

    def check_shape(self, simulated: Value) -> None:
        shape = np.shape(simulated)
        if np.size(simulated) == 1 < self.value.size:
            raise InputError(
                f'"{self.name}" is one number in the model, not {self.value.size}. If those are '
                "records of it, give their mean and its standard error."
            )
        if np.squeeze(self.value).shape != np.squeeze(simulated).shape:
            raise InputError(
                f'"{self.name}" has shape {shape} in the model, not {self.value.shape}. '
                "Give (values, standard errors) with every entry, and NaN for any not observed; or "
                f'name one entry, as in "{self.name}[0]".'
            )

    @property
    def labels(self) -> list[str]:
        """For each entry."""
        return entry_labels(self.expression.axes, self.value.shape)

    @property
    def names(self) -> list[str]:
        is_single = self.value.size == 1
        return [self.name] if is_single else [f"{self.name}[{each}]" for each in self.labels]


class CalibrationProblem(Problem):
    """To the evaluator it has no objective, and only asks for the means of its `figures`.

    seen: which of their entries were observed. `values`, `errors` and `entries` are of those.
    """

    def __init__(
        self, model: Model, variables: Mapping[str, Variable], observed: Any, **options: Any
    ) -> None:
        layout = VectorLayout(variables)
        for i in np.flatnonzero(~np.isfinite(layout.bounds()).all(axis=0))[:1]:
            raise InputError(f"{layout.names[i]} needs a finite range to be calibrated in.")
        searched = {name: _as_searched(each) for name, each in variables.items()}
        super().__init__(model, searched, minimize="0", **options)
        if not isinstance(observed, Mapping) or not observed:
            raise InputError(
                f"observed must give outputs a value and its standard error, as in {_EXAMPLE}."
            )
        labels = getattr(model, "labels", ())
        self.figures = [Figure(name, given, labels) for name, given in observed.items()]
        self._include([each.expression for each in self.figures])
        self.expressions = []  # none is scored, so a figure may be undefined in some runs
        self.expectations = {each.key: each.expression for each in self.figures}
        values = np.concatenate([each.value.ravel() for each in self.figures])
        self.seen: BoolArray = ~np.isnan(values)
        self.values: Array = values[self.seen]
        self.errors: Array = np.concatenate([each.se.ravel() for each in self.figures])[self.seen]
        names = [name for each in self.figures for name in each.names]
        self.entries: list[str] = np.array(names)[self.seen].tolist()
        self._check()

    @property
    def goal(self) -> str:
        return f"match {', '.join(each.name for each in self.figures)}"

    def identity(self) -> dict[str, object]:
        return super().identity() | {"observed": [self.values, self.errors]}

    def refuse_zero_errors(self, is_noisy: BoolArray) -> None:
        for i in np.flatnonzero(is_noisy & (self.errors == 0))[:1]:
            raise InputError(
                f'"{self.entries[i]}" varies from run to run, so its observed value has an error '
                "too, but none is given. Give it a standard error: the standard deviation of the "
                "days' figures over the root of their number, or else how near a match would do."
            )

    def _check(self) -> None:
        if not np.less(*self.space.box).any():
            raise InputError("The ranges leave only one setting, so there is nothing to calibrate.")
        for each in self.constraints:
            if each in self.output_constraints or each.sense == "==":
                raise InputError(
                    f'"{each.text}": a calibration takes only <= and >= among its variables. Put '
                    "an output in observed, and let the model compute a variable that others fix."
                )
        for name in {each.name for each in self.figures} & {*self.settings, *self.variables}:
            raise InputError(f'The observed "{name}" is a setting. Name an output of the model.')


def _as_searched(variable: Variable) -> Variable:
    """A wide positive range goes by its logarithm. A mean time or a rate is seldom valid at 0."""
    if not isinstance(variable, Real):
        return variable
    low, high = variable.bounds()
    if (low == 0).any():
        low = np.where(low == 0, _JUST_ABOVE_ZERO * high, low)
        return replace(variable, low=low.tolist() if variable.size else float(low[0]))
    return replace(variable, log=variable.log or bool(((low > 0) & (high > _WIDE * low)).all()))


def standard_error(estimate: Estimate) -> Value:
    """Or more, if its interval allows for few runs, for skew or for events that were not seen."""
    return np.fmax(estimate.se, estimate.half_width / z_score(estimate.level))
