"""Linear constraints that a model declares on its own settings, so that no user has to write them.

A model's `setting_constraints` maps a readable name to `(setting, weights, bound)`, which means
`weights @ setting <= bound`. A fourth item, `per`, makes it a linear cap on a ratio:
`weights @ setting <= bound * (per @ setting)`.
"""

from collections.abc import Callable, Mapping

import numpy as np

from desim import checks
from desim.arrays import Array, Value
from desim.errors import InputError
from desim.outputs import Model
from optimizers.problem.expressions import Constraint, Expression
from optimizers.variables import Variable


def declared_constraints(model: Model, variables: Mapping[str, Variable]) -> list[Constraint]:
    """Those on a setting that is a variable."""
    found: list[Constraint] = []
    for name, (setting, weights, bound, *per) in getattr(model, "setting_constraints", {}).items():
        if setting not in variables:
            continue
        rows = [checks.numbers(f'The weights of "{name}"', row).ravel() for row in (weights, *per)]
        size = variables[setting].size or 1
        for row in (row for row in rows if len(row) != size):
            raise InputError(
                f'The model\'s constraint "{name}" takes {len(row)} entries for "{setting}", but '
                f"the variable has {size}. Give it size={len(row)}."
            )
        found.append(
            _Declared(name, setting, checks.finite(f'The bound of "{name}"', bound), *rows)
        )
    return found


class _Declared(Constraint):
    def __init__(
        self, name: str, setting: str, bound: float, weights: Array, per: Array | None = None
    ) -> None:
        def total(x: Array) -> float:
            return 1.0 if per is None else float(per @ x)

        self.text, self.sense, self._components = f"{name} <= {bound:g}", "<=", []
        self.left = _OfSetting(self.text, setting, lambda x: weights @ x / (total(x) or 1))
        self.excess = _OfSetting(self.text, setting, lambda x: weights @ x - bound * total(x))


class _OfSetting(Expression):
    """A number that is computed from one setting. To the parser it is that setting's sum."""

    def __init__(self, text: str, setting: str, function: Callable[[Array], Value]) -> None:
        super().__init__(f"sum({setting!r})")
        self.text = text
        self._compute = lambda values: np.float64(function(np.ravel(values[setting])))
