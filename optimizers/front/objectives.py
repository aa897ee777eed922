"""A problem with two or three objectives."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from desim.arrays import Array
from desim.errors import InputError
from desim.outputs import Model, Outputs, Settings
from optimizers.problem import Problem
from optimizers.problem.expressions import Expression, Objective, evaluate_scalar, parse_constraint
from optimizers.variables import Variable

Texts: TypeAlias = str | Sequence[str] | None
Formula: TypeAlias = Callable[[Array], Array]

_MAX_OBJECTIVES = 3


class Goal(NamedTuple):
    """An objective, and the sign that turns it into something to minimize."""

    expression: Expression
    sign: int

    @property
    def text(self) -> str:
        return self.expression.text

    def __str__(self) -> str:
        return f"{'minimize' if self.sign > 0 else 'maximize'} {self.text}"


class SeveralObjectives(Problem):
    """`goals` has those to minimize, and then those to maximize. `options` are those of Problem.

    To the evaluator the later objectives are further responses, ahead of the constraints' excesses.
    """

    def __init__(
        self,
        model: Model,
        variables: Mapping[str, Variable],
        *,
        minimize: Texts = None,
        maximize: Texts = None,
        **options: Any,
    ) -> None:
        self.goals = _parse_objectives(minimize, maximize, getattr(model, "labels", ()))
        self.has_start = bool(options.get("start"))
        options["minimize" if self.goals[0].sign > 0 else "maximize"] = self.goals[0].text
        super().__init__(model, variables, **options)
        self._include([goal.expression for goal in self.goals[1:]])

    @property
    def goal(self) -> str:
        return ", ".join(str(goal) for goal in self.goals)

    def score(
        self, settings: Settings, outputs: Mapping[str, Any], *, steady: bool = False
    ) -> tuple[float, Array]:
        first, excess = super().score(settings, outputs, steady=steady)
        values = {**outputs, **settings}
        later = [goal.sign * evaluate_scalar(goal.expression, values) for goal in self.goals[1:]]
        return first, np.concatenate([later, excess])

    def excess_names(
        self, settings: Settings, outputs: Outputs, *, steady: bool = False
    ) -> list[str]:
        constraints = super().excess_names(settings, outputs, steady=steady)
        return [*(goal.text for goal in self.goals[1:]), *constraints]

    def formula(self, goal: Goal) -> Formula | None:
        """The signed objective at each row of points, if it names no output."""
        names = goal.expression.names - {goal.text} or {goal.text}
        if not names <= self.variables.keys() | self.settings.keys():
            return None
        text = goal.text if names != {goal.text} else repr(goal.text)
        [as_constraint] = parse_constraint(f"({text}) <= 0", getattr(self.model, "labels", ()))
        if self.region.is_linear(as_constraint):
            slopes, constant = self.coefficients(as_constraint)
            return lambda points: goal.sign * (points @ slopes[0] + constant[0])
        return lambda points: (
            goal.sign
            * np.array([evaluate_scalar(goal.expression, self.settings_at(x)) for x in points])
        )


def _parse_objectives(minimize: Texts, maximize: Texts, labels: Sequence[str]) -> list[Goal]:
    goals = [
        Goal(Objective(text, labels), sign)
        for name, texts, sign in [("minimize", minimize, 1), ("maximize", maximize, -1)]
        for text in _listed(name, texts)
    ]
    if len(goals) < 2:
        raise InputError(
            f"A trade-off needs two or three objectives, not {len(goals)}. "
            "For one, use optimizers.solve(Problem(...))."
        )
    if len(goals) > _MAX_OBJECTIVES:
        raise InputError(
            f"A trade-off takes two or three objectives, not {len(goals)}. Turn the others into "
            'constraints with subject_to, or add some together, as in "nurses + 2*doctors".'
        )
    texts = [goal.text for goal in goals]
    for text in (text for text in texts if texts.count(text) > 1):
        raise InputError(f'The objective "{text}" is given twice. Keep one.')
    return goals


def _listed(name: str, texts: Texts) -> Sequence[str]:
    if texts is None or isinstance(texts, str):
        return [] if texts is None else [texts]
    if not isinstance(texts, list | tuple):
        raise InputError(f'{name} takes a list of texts, such as ["cost", "wait"], not {texts!r}.')
    return texts
