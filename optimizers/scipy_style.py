"""`solve` for a function of one vector, in the manner of `scipy.optimize.minimize`."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from desim import checks
from desim.arrays import Array
from desim.errors import InputError
from desim.streams import Streams
from optimizers.method import Method
from optimizers.problem import Problem
from optimizers.result import Result, with_bare_array
from optimizers.solving import solve
from optimizers.variables import Real


def minimize(
    fun: Callable[[Array, Streams], Any],
    x0: ArrayLike,
    *,
    bounds: Any = None,
    constraints: Any = (),
    method: str | Method = "auto",
    **options: Any,
) -> Result:
    """Minimize the mean of a noisy function of a vector.

    Args:
        fun, x0: The function, called as `fun(x, streams)`, and the starting point.
        bounds: A scipy `Bounds`, or a (low, high) pair for each entry, with None for no bound.
        constraints: One or more of scipy's `LinearConstraint`, or texts such as "x[0] * x[1] <= 4".
        method, **options: As for `solve`, which takes `budget`, `seed`, `workers` and more.

    Returns:
        A `Result` whose `x` is an array.

    Example:
        >>> from optimizers import minimize
        >>> minimize(lambda x, streams: (x[0] - 2) ** 2, [5], budget=60, seed=1).x.round(1)
        array([2.])
    """
    start = np.atleast_1d(checks.numbers("x0", x0))
    given = constraints if isinstance(constraints, list | tuple) else [constraints]
    size = len(start)
    variables = {"x": Real(*_lower_and_upper(bounds, size), size=size)}
    texts = [text for each in given if each is not None for text in _constraint_texts(each, size)]
    problem = Problem(
        _VectorModel(fun), variables, start={"x": start}, minimize="value", subject_to=texts
    )
    return with_bare_array(solve(problem, method, **options))


@dataclass(frozen=True)
class _VectorModel:
    fun: Callable[[Array, Streams], Any]

    def __call__(self, streams: Streams, x: ArrayLike) -> Any:
        return self.fun(np.asarray(x), streams)


def _lower_and_upper(bounds: Any, size: int) -> tuple[Sequence[float], Sequence[float]]:
    pairs: list[Any]
    if bounds is None:
        pairs = [(None, None)] * size
    elif hasattr(bounds, "lb"):
        pairs = list(zip(*np.broadcast_arrays(np.ravel(bounds.lb), bounds.ub), strict=True))
        pairs *= size if len(pairs) == 1 else 1
    else:
        pairs = list(bounds)
    if len(pairs) != size or any(np.shape(pair) != (2,) for pair in pairs):
        raise InputError(f"bounds needs a (low, high) pair for each of the {size} entries of x0.")
    return (
        [-np.inf if low is None else low for low, _ in pairs],
        [np.inf if high is None else high for _, high in pairs],
    )


def _constraint_texts(constraint: Any, size: int) -> Iterator[str]:
    if isinstance(constraint, str):
        yield constraint
        return
    if not hasattr(constraint, "A"):
        raise InputError(
            'A constraint is a scipy LinearConstraint, or text such as "x[0] * x[1] <= 4", '
            f"not {constraint!r}."
        )
    rows = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
    if rows.shape[1] != size:
        raise InputError(f"A constraint has {rows.shape[1]} columns, but x0 has {size} entries.")
    for row, low, high in zip(rows, constraint.lb.tolist(), constraint.ub.tolist(), strict=True):
        left = f"dot({row.tolist()}, x)"
        if low == high:
            yield f"{left} == {low}"
            continue
        if low > -np.inf:
            yield f"{left} >= {low}"
        if high < np.inf:
            yield f"{left} <= {high}"
