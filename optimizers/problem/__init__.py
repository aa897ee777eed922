"""A simulation-optimization problem: minimize E[f(x)] subject to E[g(x)] <= 0, for x in a set.

A constraint's *excess* is its g: by how much it is violated if positive, and minus its slack if
not. Constraints on the variables alone are deterministic, and define the set.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from desim.arrays import Array
from desim.errors import InputError
from desim.labels import axes_of, entry_labels
from desim.outputs import Model, Outputs, Settings, check_settings, checked_settings
from optimizers.problem.declared import declared_constraints
from optimizers.problem.expressions import (
    Constraint,
    Expression,
    evaluate_scalar,
    parse_constraint,
    parse_objective,
)
from optimizers.problem.region import FeasibleRegion
from optimizers.variables import Variable, VectorLayout


class Problem:
    """A model, its decision variables, an objective and constraints.

    Args:
        model: A function `model(streams, **settings)`.
        variables: A `Real`, `Integer` or `Choice` for each setting that may change.
        start: The starting point. It may leave out variables whose range is finite.
        minimize, maximize: The objective, an expression over variables and outputs. Give one.
            It is averaged over replications. For a function of means, write `expected(wait)`.
        subject_to: Constraints, such as "wait <= 2". One that names an output must hold in
            expectation. One on the variables alone holds at every point that is simulated. So do
            the model's own `setting_constraints`, which are added to these.
        settings: Further settings, passed to the model unchanged.

    Example:
        >>> from optimizers import Problem, Real
        >>> Problem(lambda streams, x: 4 / x, {"x": Real(1, 9)}, minimize="x + value")
        Problem(minimize x + value over x)
    """

    def __init__(
        self,
        model: Model,
        variables: Mapping[str, Variable],
        *,
        start: Settings | None = None,
        minimize: str | None = None,
        maximize: str | None = None,
        subject_to: Sequence[str] = (),
        settings: Settings | None = None,
    ) -> None:
        self.model, self.layout = model, VectorLayout(variables)
        self.variables = self.layout.variables
        self.settings = dict(settings or {})
        for name in self.settings.keys() & self.variables.keys():
            raise InputError(f'"{name}" is both a variable and a fixed setting. Keep one.')
        check_settings(model, [*self.variables, *self.settings])

        labels = getattr(model, "labels", ())
        self.objective, self.sign = parse_objective(minimize, maximize, labels)
        self.subject_to = [subject_to] if isinstance(subject_to, str) else list(subject_to)
        self.constraints = [c for text in self.subject_to for c in parse_constraint(text, labels)]
        self.constraints += declared_constraints(model, self.variables)
        inputs = self.variables.keys() | self.settings.keys()
        self.expressions: list[Expression] = []
        self.names: set[str] = set()
        self.expectations: dict[str, Expression] = {}
        self._include([self.objective, *(each.excess for each in self.constraints)])

        deterministic = [each for each in self.constraints if each.excess.names <= inputs]
        self.output_constraints = [each for each in self.constraints if each not in deterministic]
        self.region = FeasibleRegion(model, self.layout, self.settings, deterministic)
        self.linear_constraints = self.region.linear
        self.curved_constraints = self.region.nonlinear  # a released name
        for constraint in self.output_constraints + self.region.nonlinear:
            _refuse_equality(constraint, self.layout.log_scaled)
        self.space = self.region.space({} if start is None else start)
        self.start, self.given_start = self.layout.decode(self.space.start), dict(start or {})
        if start:
            checked_settings(model, self.settings_at(self.space.start))

    def _include(self, expressions: Sequence[Expression]) -> None:
        for each in expressions:
            if hasattr(self.model, "output_names"):
                each.check_names([*self.variables, *self.settings, *self.model.output_names])
            self.expressions.append(each)
            self.names |= each.names
            self.expectations |= each.expectations

    def __repr__(self) -> str:
        constraints = "".join(f"; {each.text}" for each in self.constraints)
        return f"Problem({self.goal} over {', '.join(self.variables)}{constraints})"

    @property
    def goal(self) -> str:
        return f"{'minimize' if self.sign > 0 else 'maximize'} {self.objective.text}"

    def identity(self) -> dict[str, object]:
        """What a journal compares, to tell this problem from another."""
        return {
            "objective": self.goal,
            "variables": self.variables,
            "constraints": [each.text for each in self.constraints],
            "start": self.start,
            "settings": self.settings,
        }

    def settings_at(self, x: Array) -> dict[str, Any]:
        """The model's keyword arguments for a search vector."""
        return self.region.settings_at(x)

    def vector(self, x: Settings, what: str = "x") -> Array:
        """The search vector for settings that name every variable, checked to be feasible."""
        vector = self.region.encode(x, what)
        for name in self.variables.keys() - x.keys():
            raise InputError(f'{what} gives no value for the variable "{name}".')
        return self.region.checked(self.space, vector, what)

    def coefficients(self, constraint: Constraint) -> tuple[Array, Array]:
        """A and c such that a linear constraint's excess is A @ x + c."""
        return self.region.coefficients(constraint)

    def score(
        self, settings: Settings, outputs: Mapping[str, Any], *, steady: bool = False
    ) -> tuple[float, Array]:
        """The objective, signed so that less is better, and each output constraint's excess.

        steady: The outputs estimate means, so a constraint on their maximum is one on each.
        """
        values = {**outputs, **settings}
        excess = [each.excesses(values, componentwise=steady) for each in self.output_constraints]
        objective = self.sign * evaluate_scalar(self.objective, values)
        return objective, np.concatenate(excess) if excess else np.zeros(0)

    def entry_names(self, constraint: Constraint, size: int) -> list[str]:
        """The constraint's text; for one on an array, once for each entry."""
        entries = entry_labels(constraint.excess.axes, [size])
        return [constraint.text] if size == 1 else [f"{constraint.text} [{e}]" for e in entries]

    def excess_names(
        self, settings: Settings, outputs: Outputs, *, steady: bool = False
    ) -> list[str]:
        """A name for each excess that `score` gives."""
        values = {**outputs, **settings}
        return [
            name
            for each in self.output_constraints
            for name in self.entry_names(each, each.excesses(values, componentwise=steady).size)
        ]


def entry_of(name: str, text: str) -> str | None:
    """The inverse of `entry_names`: the entry's label, or None if it is another constraint's."""
    return name[len(text) + 2 : -1] if name == text or name.startswith(f"{text} [") else None


def _refuse_equality(constraint: Constraint, log_scaled: set[str]) -> None:
    """Raise if this constraint, which is not linear in the search vector, is an equality."""
    if constraint.sense != "==":
        return
    if named := constraint.excess.names & log_scaled:
        raise InputError(
            f'"{constraint.text}": == cannot hold for "{min(named)}", which has log=True. '
            "Use <= or >=, or leave log out."
        )
    raise InputError(
        f'"{constraint.text}": == is only for constraints that are linear in the '
        "variables. Use <= or >=, or check the spelling of its names."
    )


def setting_rows(problem: Problem, *settings: Mapping[str, Any]) -> list[list[Any]]:
    """A row for each entry of each variable, with a column for each of the `settings`."""
    labels, rows = getattr(problem.model, "labels", ()), []
    for name, variable in problem.variables.items():
        if variable.size is None:
            rows.append([name, *(each[name] for each in settings)])
            continue
        entries = entry_labels(axes_of(name, labels), [variable.size])
        rows += [
            [f"{name}[{e}]", *(each[name][i] for each in settings)] for i, e in enumerate(entries)
        ]
    return rows
