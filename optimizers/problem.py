"""A problem: a model, what may be changed in it, what is wanted, and what must hold."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from desim.arrays import Array, BoolArray
from desim.cycles import Statistic
from desim.errors import InputError, unknown_name
from desim.labels import axes_of, entry_labels
from desim.outputs import Model, Outputs, Settings, check_settings, checked_settings
from optimizers.expressions import Comparison, Expression, parse_constraint
from optimizers.objective import Objective
from optimizers.polytope import Polytope
from optimizers.space import Space, typical_sizes
from optimizers.variables import Choice, Integer, Layout, Variable

_PROBE = 2.0**40  # large, so that a constant term leaves no rounding error in a coefficient
_TYPED_ROUNDING = 1e-9


class Problem:
    """Minimize or maximize an expression over a model's variables and outputs.

    A constraint on variables alone is hard: no point outside it is ever simulated. One that names
    an output holds in expectation. `settings` are passed to the model unchanged. `start` may leave
    out variables whose range is finite.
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
        self.model, self.layout = model, Layout(variables)
        self.variables = self.layout.variables
        self.settings = dict(settings or {})
        for name in self.settings.keys() & self.variables.keys():
            raise InputError(f'"{name}" is both a variable and a fixed setting. Keep one.')
        check_settings(model, [*self.variables, *self.settings])

        labels = getattr(model, "labels", ())
        self.objective, self.sign = parse_objective(minimize, maximize, labels)
        texts = [subject_to] if isinstance(subject_to, str) else subject_to
        self.constraints = [each for text in texts for each in parse_constraint(text, labels)]
        inputs = self.variables.keys() | self.settings.keys()
        expressions = [self.objective, *(each.excess for each in self.constraints)]
        self.names = {name for expression in expressions for name in expression.names}
        if hasattr(model, "output_names"):
            for expression in expressions:
                expression.check_names([*self.variables, *self.settings, *model.output_names])

        hard = [each for each in self.constraints if each.excess.names <= inputs]
        self.output_constraints = [each for each in self.constraints if each not in hard]
        self.linear_constraints = [each for each in hard if self._is_linear(each)]
        self.curved_constraints = [each for each in hard if each not in self.linear_constraints]
        for constraint in self.output_constraints + self.curved_constraints:
            if constraint.sense == "==" and (
                logged := constraint.excess.names & self.layout.logged
            ):
                raise InputError(
                    f'"{constraint.text}": == cannot hold for "{min(logged)}", which has log=True. '
                    "Use <= or >=, or leave log out."
                )
            if constraint.sense == "==":
                raise InputError(
                    f'"{constraint.text}": == is only for constraints that are linear in the '
                    "variables. Use <= or >=, or check the spelling of its names."
                )
        self.space = self._build_space({} if start is None else start)
        self.start = self.layout.decode(self.space.start)
        if start:
            checked_settings(model, self.settings_at(self.space.start))

    def __repr__(self) -> str:
        limits = "".join(f"; {each.text}" for each in self.constraints)
        return f"Problem({self.goal} over {', '.join(self.variables)}{limits})"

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
        return self.settings | self.layout.decode(x)

    def vector(self, x: Settings, what: str = "x") -> Array:
        """The search vector for settings that name every variable, checked to be feasible."""
        vector = self._encode(x, what)
        for name in self.variables.keys() - x.keys():
            raise InputError(f'{what} gives no value for the variable "{name}".')
        return self._admitted(self.space, vector, what)

    def score(
        self, settings: Settings, outputs: Mapping[str, Any], *, steady: bool = False
    ) -> tuple[float, Array]:
        """The objective, signed so that less is better, and each output constraint's excess.

        steady: the outputs are estimates of means, so a limit on the largest is one on each.
        """
        values = {**outputs, **settings}
        excess = [each.excesses(values, apart=steady) for each in self.output_constraints]
        objective = self.sign * one_number(self.objective, values)
        return objective, np.concatenate(excess) if excess else np.zeros(0)

    def entry_names(self, constraint: Comparison, size: int) -> list[str]:
        """The constraint's text; for one on an array, once for each entry."""
        entries = entry_labels(constraint.excess.axes, [size])
        return [constraint.text] if size == 1 else [f"{constraint.text} [{e}]" for e in entries]

    def excess_names(
        self, settings: Settings, outputs: Outputs, *, steady: bool = False
    ) -> list[str]:
        """A name for each excess that `score` gives."""
        values = {**outputs, **settings}
        sizes = {each: each.excesses(values, apart=steady).size for each in self.output_constraints}
        return [name for each, size in sizes.items() for name in self.entry_names(each, size)]

    def _is_linear(self, constraint: Comparison) -> bool:
        choices = {name for name, each in self.variables.items() if isinstance(each, Choice)}
        excess = constraint.excess
        return excess.names.isdisjoint(choices | self.layout.logged) and excess.is_linear_in(
            self.variables
        )

    def _build_space(self, start: Settings) -> Space:
        given = self._encode(start, "The start")
        limits = self._model_limits()
        if ((given < limits[0]) | (given > limits[1])).any():
            checked_settings(self.model, {**self.settings, **start})  # the model may say why
        lower, upper = self._bounds(limits)
        polytope = Polytope(lower, upper, *self._linear_rows())
        scale = typical_sizes(polytope, given)
        centre = polytope.centre(scale)
        if centre is None:
            listed = ", ".join(f'"{each.text}"' for each in self.linear_constraints)
            raise InputError(
                f"The feasible set is empty: no point meets {listed} within the variables' bounds"
                + (
                    " and the range where the model is stable."
                    if np.isfinite(limits).any()
                    else "."
                )
            )
        space = Space(
            polytope,
            self.layout.mask(Integer, Choice),
            self.layout.mask(Choice),
            self._curved_excess if self.curved_constraints else None,
            centre,
            scale,
            self.layout.names,
            limits,
        )
        if np.isnan(given).any():
            given = self._completed(space, given)
        return replace(space, start=self._admitted(space, given, "The start"))

    def _encode(self, x: Settings, what: str) -> Array:
        """The vector for `x`, with NaN for variables that it leaves out."""
        if not isinstance(x, Mapping):
            raise InputError(f"{what} must map variable names to values, not {x!r}.")
        vector = np.full(len(self.layout.names), np.nan)
        for name, value in x.items():
            if name not in self.variables:
                raise unknown_name("variable", name, self.variables)
            encoded = self.variables[name].encode(f'{what} for "{name}"', value)
            vector[self.layout.parts[name]] = encoded
        return vector

    def _model_limits(self) -> tuple[Array, Array]:
        """Where the model is valid, for each entry of the search vector."""
        lower, upper = np.full((2, len(self.layout.names)), [[-np.inf], [np.inf]])
        limits: Callable[..., Any] = getattr(self.model, "limits", None) or (lambda: {})
        told = "varying" in inspect.signature(limits).parameters
        found = limits(varying=[*self.variables, *self.settings]) if told else limits()
        for name, variable in self.variables.items():
            if name not in found or isinstance(variable, Choice):
                continue
            (low, high), part = found[name], self.layout.parts[name]
            size = max(np.size(low), np.size(high))
            if size not in (1, variable.size or 1):
                raise InputError(
                    f'The model takes {size} entries for "{name}", but the variable has '
                    f"{variable.size or 1}. Give it size={size}."
                )
            lower[part] = -np.inf if low is None else low
            upper[part] = np.inf if high is None else high
        whole = self.layout.mask(Integer)
        lower[whole], upper[whole] = np.ceil(lower[whole]), np.floor(upper[whole])
        return self.layout.held(lower), self.layout.held(upper)

    def _bounds(self, limits: tuple[Array, Array]) -> tuple[Array, Array]:
        """The variables' bounds, narrowed to where the model is valid."""
        lower, upper = self.layout.bounds()
        lower, upper = np.maximum(lower, limits[0]), np.minimum(upper, limits[1])
        for i in np.flatnonzero(lower > upper):
            raise InputError(
                f"The feasible set is empty: its bounds and the range where the model is stable "
                f"need {self.layout.names[i]} to be at least {lower[i]:g} and at most {upper[i]:g}."
            )
        return lower, upper

    def _linear_rows(self) -> tuple[Array, Array, BoolArray]:
        n = len(self.layout.names)
        rows, limits, equal = [np.zeros((0, n))], [np.zeros(0)], []
        for constraint in self.linear_constraints:
            block, constant = self.coefficients(constraint)
            if not (np.isfinite(block).all() and np.isfinite(constant).all()):
                raise InputError(f'The constraint "{constraint.text}" is not finite.')
            rows.append(block)
            limits.append(-constant)
            equal += [constraint.sense == "=="] * len(constant)
        return np.vstack(rows), np.concatenate(limits), np.array(equal, bool)

    def coefficients(self, constraint: Comparison) -> tuple[Array, Array]:
        """A and c such that a linear constraint's excess is A @ x + c."""

        def excess(x: Array) -> Array:
            values = {
                name: x[part] if self.variables[name].size else x[part][0]
                for name, part in self.layout.parts.items()
            }
            return np.ravel(constraint.excess(self.settings | values))

        probes = _PROBE * np.eye(len(self.layout.names))
        constant = excess(0 * probes[0])
        return np.column_stack([(excess(x) - constant) / _PROBE for x in probes]), constant

    def _curved_excess(self, x: Array) -> Array:
        settings = self.settings_at(x)
        return np.concatenate([each.excess(settings).ravel() for each in self.curved_constraints])

    def _completed(self, space: Space, given: Array) -> Array:
        """Fill in a partial start with a central, feasible value for each missing entry."""
        missing = np.isnan(given)
        lower, upper = space.box
        for i in np.flatnonzero(missing & ~np.isfinite(upper - lower)).tolist():
            raise InputError(f"{space.names[i]} has an infinite range, so give it a start.")
        region = space.polytope.fixing(~missing, given)
        middle = np.where(missing, (lower + upper) / 2, given)
        if (region.lower > region.upper).any():
            return middle  # what was given is out of bounds, which the caller reports
        centre = region.centre(space.scale) if len(region.rows) else middle
        if centre is None:
            return middle
        centre = np.where(region.rows.any(axis=0), centre, middle)
        low, high = np.where(missing, (lower, upper), given)
        others = np.random.default_rng(0).uniform(low, high, (200 if space.curved else 0, len(low)))
        for point in map(replace(space, polytope=region).nearest, [centre, *others]):
            if point is not None:
                return point
        raise InputError(
            "No point was found that meets the constraints on the variables: the feasible set "
            "seems to be empty. If it is not, give a feasible start."
        )

    def _admitted(self, space: Space, x: Array, what: str) -> Array:
        """Refuse an infeasible point, but forgive the rounding of one typed on a boundary."""
        lower, upper = space.polytope.lower, space.polytope.upper
        for i in np.flatnonzero((x < lower) | (x > upper)).tolist():
            raise InputError(
                f"{what} has {space.names[i]} = {x[i]:g}, outside its range of "
                f"{lower[i]:g} to {upper[i]:g}."
            )
        settings = self.settings_at(x)
        for constraint in self.linear_constraints + self.curved_constraints:
            excess = constraint.excess(settings)
            excess = np.abs(excess) if constraint.sense == "==" else excess
            size = np.abs(constraint.left(settings)).max() + np.abs(x).max()
            if not (excess <= _TYPED_ROUNDING * size).all():
                raise InputError(
                    f'{what} breaks the constraint "{constraint.text}" by {excess.max():.4g}.'
                )
        return x if space.contains(x) else space.project(x)


def parse_objective(
    minimize: str | None, maximize: str | None, labels: Sequence[str] = ()
) -> tuple[Expression, int]:
    """The objective, and the sign that turns it into something to minimize."""
    if minimize is not None and maximize is None:
        return Objective(minimize, labels), 1
    if maximize is not None and minimize is None:
        return Objective(maximize, labels), -1
    raise InputError(
        "Give exactly one of minimize= and maximize=. "
        'A model that returns a float calls it "value".'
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


def objective_at(objective: Expression, settings: Settings) -> Statistic:
    return lambda outputs: one_number(objective, {**outputs, **settings})


def one_number(objective: Expression, values: Mapping[str, Any]) -> float:
    value = objective(values)
    if value.size != 1:
        raise InputError(
            f'The objective "{objective.text}" gives {value.size} numbers, not one. '
            "Pick an entry with [0], or combine them with sum(), mean() or max()."
        )
    return float(value.item())
