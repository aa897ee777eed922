"""Objectives and constraints: arithmetic expressions such as "100*nurses + 60*wait[2]".

The text is parsed with `ast` and turned into numpy calls by the whitelist below. It is never
passed to `eval`, and all arithmetic is in floats, so it can neither reach anything else nor hang.
A name that Python would not take stands in quotes, as in "2 * 'mean wait (min)'".

An expression is computed for each replication, and then averaged. `expected(...)` averages first:
"(expected(wait) - 10)**2" is least where the mean wait is 10, and "(wait - 10)**2" is that plus the
variance. Whoever has pooled the replications supplies each such mean, under the call's text.
"""

import ast
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from copy import deepcopy
from functools import partial
from typing import Any

import numpy as np

from desim.arrays import Value
from desim.cycles import Statistic
from desim.errors import InputError, unknown_name
from desim.labels import Axes, axes_of
from desim.outputs import Settings
from desim.outputs.declarations import unknown_output
from desim.outputs.quantity import FunctionOfMeans

_MAX_NAME_LENGTH = 200

MAX_LENGTH = 100_000
MAX_DEPTH = 200

Compute = Callable[[Mapping[str, Any]], Value]

_OPERATORS: dict[type, Callable[..., Value]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.MatMult: np.dot,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
# Each function with its least and most arguments. min(a) is a's least entry; min(a, b) pairs up.
_FUNCTIONS: dict[str, tuple[Callable[..., Value], int, int]] = {
    "sum": (np.sum, 1, 1),
    "mean": (np.mean, 1, 1),
    "min": (lambda *a: np.min(np.broadcast_arrays(*a), axis=0 if len(a) > 1 else None), 1, 64),
    "max": (lambda *a: np.max(np.broadcast_arrays(*a), axis=0 if len(a) > 1 else None), 1, 64),
    "abs": (np.abs, 1, 1),
    "sqrt": (np.sqrt, 1, 1),
    "log": (np.log, 1, 1),
    "exp": (np.exp, 1, 1),
    "dot": (np.dot, 2, 2),
    "expected": (np.asarray, 1, 1),
}
_CONSTANT, _LINEAR, _NONLINEAR = range(3)
_QUOTING = "Put a name with spaces or signs in quotes, as in \"'wait (min)' <= 5\"."


class Expression:
    """Call it with a mapping of names to values. `labels` let `wait["till"]` stand for an index.

    expectations: the argument of each `expected(...)`, by the text of that call.
    """

    def __init__(self, text: str, labels: Sequence[str] = (), tree: ast.expr | None = None) -> None:
        self.text, self._labels = text, labels
        self.names: set[str] = set()
        self.expectations: dict[str, Expression] = {}
        self._tree = tree or _parse(text)
        self._compute = self._compile(self._tree)

    def __call__(self, values: Mapping[str, Any]) -> Value:
        try:
            with np.errstate(all="ignore"):
                return self._compute(values)
        except InputError as error:
            raise self._error(error) from None
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f'"{_short(self.text)}" cannot be computed: {error}') from None

    def check_names(self, known: Collection[str]) -> None:
        for name in sorted(self.names - set(known)):
            raise self._error(unknown_output("name", name, known))

    @property
    def axes(self) -> Axes:
        """The labels along each axis of its value; the usual ones, unless a name has its own."""
        usual = all(axes_of(name, self._labels) == (self._labels,) for name in self.names)
        return (self._labels,) if usual else self._axes(self._tree)

    @property
    def axis_label(self) -> str:
        return self.text if len(self.text) <= 30 else "objective"

    def is_linear_in(self, unknowns: Collection[str]) -> bool:
        return _degree(self._tree, unknowns) <= _LINEAR

    @property
    def per_replication(self) -> "Expression":
        """What is left to compute for each replication, once each `expected(...)` is a constant."""
        if not self.expectations:
            return self
        return Expression(self.text, self._labels, _WithoutMeans(1).visit(deepcopy(self._tree)))

    def is_linear_in_means(self) -> bool:
        """Whether its `expected(...)` could be left out, and its mean would be the same."""
        return _degree(_WithoutMeans("?").visit(deepcopy(self._tree)), ["?"]) <= _LINEAR

    def distances(self) -> Iterator["Expression"]:
        """Each difference that is squared, or loses its sign, before replications are averaged."""
        for node in ast.walk(self.per_replication._tree):
            match node:
                case ast.BinOp(inner, ast.Pow(), ast.Constant(2 | 4)):
                    pass
                case ast.Call(ast.Name("abs"), [inner]):
                    pass
                case ast.BinOp(inner, ast.Mult() | ast.MatMult(), other) | ast.Call(
                    ast.Name("dot"), [inner, other]
                ) if ast.dump(inner) == ast.dump(other):
                    pass
                case _:
                    continue
            if any(isinstance(each, ast.Sub) for each in ast.walk(inner)):
                yield Expression(ast.unparse(inner), self._labels, inner)

    def _compile(self, node: ast.expr) -> Compute:
        match node:
            case ast.Constant(int() | float() as number) if abs(number) < 1e308:
                constant = np.float64(number)
                return lambda values: constant
            case ast.Name(name) | ast.Constant(str() as name):
                self.names.add(name)
                return lambda values: _look_up(name, values)
            case ast.Attribute() if re.fullmatch(r"\w+(\.\w+)+", dotted := ast.unparse(node)):
                return self._compile(ast.Constant(dotted))
            case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                return self._apply(_OPERATORS[type(operator)], [left, right])
            case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
                return self._apply(_OPERATORS[type(sign)], [operand])
            case ast.List(items) | ast.Tuple(items) if items:
                return self._apply(lambda *entries: np.hstack(entries), items)
            case ast.Subscript(base, index):
                positions = self._positions(base, index)
                return self._apply(lambda array: _pick(array, positions), [base])
            case ast.Call(ast.Name("expected"), [argument], []):
                return self._expectation(ast.unparse(node), argument)
            case ast.Call(ast.Name(name), arguments, []):
                if name not in _FUNCTIONS:
                    raise self._error(f"{unknown_name('function', name, _FUNCTIONS)} {_QUOTING}")
                function, least, most = _FUNCTIONS[name]
                if not least <= len(arguments) <= most:
                    raise self._error(f"{name}() cannot take {len(arguments)} arguments.")
                return self._apply(function, arguments)
            case ast.BinOp(op=ast.BitXor()):
                raise self._error("Write a power as a**b, not a^b.")
        raise self._error(
            f'"{_short(ast.unparse(node))}" is not allowed. Use numbers, names, + - * / **, '
            f"indexes and {', '.join(_FUNCTIONS)}."
        )

    def _expectation(self, key: str, argument: ast.expr) -> Compute:
        inner = self.expectations[key] = Expression(self.text, self._labels, argument)
        if inner.expectations:
            raise self._error(
                "expected() cannot hold another. A variance is expected(x**2) - expected(x)**2."
            )
        self.names |= inner.names
        return lambda values: _look_up(key, values) if key in values else inner._compute(values)

    def _apply(self, function: Callable[..., Value], nodes: Sequence[ast.expr]) -> Compute:
        parts = list(map(self._compile, nodes))
        return lambda values: function(*[part(values) for part in parts])

    def _axes(self, node: ast.expr) -> Axes:
        match node:
            case ast.Name(name) | ast.Constant(str() as name):
                return axes_of(name, self._labels)
            case ast.Subscript(base, index):
                axes, positions = self._axes(base), self._positions(base, index)
                kept = zip(axes, positions, strict=False)
                return (*(a[p] for a, p in kept if isinstance(p, slice)), *axes[len(positions) :])
        # Arithmetic goes entry by entry, so its operand with the most entries has the labels.
        operands = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
        found = [self._axes(each) for each in operands if isinstance(each, ast.expr)]
        return max(found, key=lambda axes: (len(axes), sum(map(len, axes))), default=())

    def _positions(self, base: ast.expr, index: ast.expr) -> tuple[int | slice, ...]:
        parts = index.elts if isinstance(index, ast.Tuple) else [index]
        axes = [*self._axes(base), *[self._labels] * len(parts)]
        return tuple(map(self._index, parts, axes))

    def _index(self, node: ast.expr, labels: Sequence[str]) -> int | slice:
        match node:
            case ast.Constant(str() as label):
                if label not in labels:
                    raise self._error(unknown_name("label", label, labels))
                return list(labels).index(label)
            case ast.Constant(int() as position):
                return position
            case ast.UnaryOp(ast.USub(), ast.Constant(int() as position)):
                return -position
            case ast.Slice(lower, upper, None):
                return slice(*(end and self._index(end, labels) for end in (lower, upper)))
        raise self._error("An index must be a whole number, a range such as 0:3, or a label.")

    def _error(self, reason: object) -> InputError:
        return InputError(f'In "{_short(self.text)}": {reason}')


class _WithoutMeans(ast.NodeTransformer):
    """Puts a number or a name in place of each `expected(...)`."""

    def __init__(self, substitute: int | str) -> None:
        self._substitute = substitute

    def visit_Call(self, node: ast.Call) -> ast.AST:
        is_mean = isinstance(node.func, ast.Name) and node.func.id == "expected"
        return ast.Constant(self._substitute) if is_mean else self.generic_visit(node)


class Constraint:
    """`left <= right`, `left >= right` or `left == right`. It holds where `excess` is at most 0."""

    def __init__(
        self, text: str, left: ast.expr, sense: str, right: ast.expr, labels: Sequence[str]
    ) -> None:
        self.text, self.sense = text, sense
        self.left = Expression(text, labels, left)
        small, large = (right, left) if sense == ">=" else (left, right)
        self.excess = Expression(text, labels, ast.BinOp(small, ast.Sub(), large))
        lows, highs = _operands(small, "max"), _operands(large, "min")
        if lows != [small]:  # one side at a time, or two arrays would be paired entry by entry
            highs = [large]
        pairs = [ast.BinOp(low, ast.Sub(), high) for low in lows for high in highs]
        has_extreme = (lows, highs) != ([small], [large])
        self._components = [Expression(text, labels, pair) for pair in pairs if has_extreme]

    def excesses(self, values: Mapping[str, Any], *, componentwise: bool) -> Value:
        """The excess of each entry; if `componentwise`, of each entry within max() or min() too.

        The maximum of several sample means is biased upward, while each of them is unbiased.
        """
        excess = self.excess(values).ravel()
        if not (componentwise and self._components and excess.size == 1):
            return excess
        return np.concatenate([each(values).ravel() for each in self._components])


def parse_constraint(text: str, labels: Sequence[str] = ()) -> list[Constraint]:
    """Parse one constraint. A chain such as "1 <= x <= 3" gives one for each link."""
    tree = _parse(text)
    if not isinstance(tree, ast.Compare):
        raise InputError(f'The constraint "{_short(text)}" needs one of <=, >= or ==.')
    senses = [{ast.LtE: "<=", ast.GtE: ">=", ast.Eq: "=="}.get(type(op), "") for op in tree.ops]
    if not all(senses):
        raise InputError(
            f'The constraint "{_short(text)}" can use only <=, >= and ==. '
            "For whole numbers, a < b is a <= b - 1."
        )
    sides = [tree.left, *tree.comparators]
    constraints = []
    for left, sense, right in zip(sides, senses, sides[1:], strict=False):
        link = text if len(senses) == 1 else f"{ast.unparse(left)} {sense} {ast.unparse(right)}"
        constraints.append(Constraint(link, left, sense, right, labels))
    return constraints


def _parse(text: str) -> ast.expr:
    if not isinstance(text, str):
        raise InputError(f'An objective or a constraint is text, such as "cost", not {text!r}.')
    if len(text) > MAX_LENGTH:
        raise InputError(f"An expression can have at most {MAX_LENGTH:,} characters.")
    too_deep = InputError(
        f'"{_short(text)}" nests or chains more than {MAX_DEPTH} operations. Use sum() or dot().'
    )
    try:
        tree = ast.parse(" ".join(text.splitlines()).strip(), mode="eval").body
    except (SyntaxError, ValueError) as error:
        reason = getattr(error, "msg", error)
        message = f'"{_short(text)}" is not a valid expression: {reason}. {_QUOTING}'
        raise InputError(message) from None
    except (RecursionError, MemoryError):
        raise too_deep from None
    level: list[ast.AST] = [tree]
    for _ in range(MAX_DEPTH):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
        if not level:
            return tree
    raise too_deep


def _operands(node: ast.expr, function: str) -> list[ast.expr]:
    """The arguments, if the node is a call of this function, and otherwise the node itself."""
    match node:
        case ast.Call(ast.Name(name), arguments) if name == function:
            return [each for argument in arguments for each in _operands(argument, function)]
    return [node]


def _degree(node: ast.expr, unknowns: Collection[str]) -> int:
    match node:
        case ast.Name(name) | ast.Constant(str() as name):
            return _LINEAR if name in unknowns else _CONSTANT
        case ast.BinOp(a, ast.Mult() | ast.MatMult(), b) | ast.Call(ast.Name("dot"), [a, b]):
            return _degree(a, unknowns) + _degree(b, unknowns)
        case ast.BinOp(a, ast.Div(), b):
            return _degree(a, unknowns) + _NONLINEAR * _degree(b, unknowns)
        case ast.BinOp(a, ast.Add() | ast.Sub(), b):
            return max(_degree(a, unknowns), _degree(b, unknowns))
        case ast.UnaryOp(_, a) | ast.Subscript(a):
            return _degree(a, unknowns)
        case ast.Call(ast.Name("sum" | "mean" | "expected"), [a]):
            return _degree(a, unknowns)
        case ast.List(items) | ast.Tuple(items):
            return max(_degree(item, unknowns) for item in items)
    parts = (each for each in ast.iter_child_nodes(node) if isinstance(each, ast.expr))
    return _NONLINEAR if any(_degree(each, unknowns) for each in parts) else _CONSTANT


def _look_up(name: str, values: Mapping[str, Any]) -> Value:
    if name not in values:
        error = unknown_output("name", name, values)
        odd = any(name in str(key) and not str(key).isidentifier() for key in values)
        raise InputError(f"{error} {_QUOTING}") if odd and name.isidentifier() else error
    try:
        return np.asarray(values[name], dtype=float)
    except (TypeError, ValueError):
        raise InputError(f'"{name}" is {values[name]!r}, which is not a number.') from None


def _pick(array: Value, positions: tuple[int | slice, ...]) -> Value:
    if not np.ndim(array):
        raise InputError("A single number cannot be indexed.")
    if len(positions) > np.ndim(array):
        raise InputError(f"An array of shape {array.shape} cannot take {len(positions)} indexes.")
    for position, size in zip(positions, array.shape, strict=False):
        if isinstance(position, int) and not -size <= position < size:
            raise InputError(f"There is no index {position}: they run from 0 to {size - 1}.")
    return array[positions]


def _short(text: str) -> str:
    return text if len(text) <= 80 else text[:77] + "..."


class Objective(Expression):
    """An expression, or an output's name, whatever characters that has.

    Only the model's outputs can tell `01_mean wait (min)` from a typo, or `a-b` from a difference,
    so a text that does not parse is refused once they are known, and not before.
    """

    def __init__(self, text: str, labels: Sequence[str] = ()) -> None:
        self._parse_error: InputError | None = None
        try:
            super().__init__(text, labels)
        except InputError as error:
            if not isinstance(text, str) or not 0 < len(text.strip()) <= _MAX_NAME_LENGTH:
                raise
            super().__init__(text, labels, ast.Constant(0))
            self._parse_error = error
        self._parts, self._as_name = set(self.names), Expression(repr(text))
        self.names.add(text)

    def __call__(self, values: Mapping[str, Any]) -> Value:
        return self._as_name(values) if self._is_a_name(values) else super().__call__(values)

    def check_names(self, known: Collection[str]) -> None:
        if not self._is_a_name(known):
            Expression(self.text, self._labels).check_names(known)

    def _is_a_name(self, known: Collection[str]) -> bool:
        if self._parse_error and self.text not in known:
            raise InputError(f"{self._parse_error} {unknown_name('output', self.text, known)}")
        is_computable = self._parts and all(name in known for name in self._parts)
        return self.text in known and not is_computable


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


def objective_at(objective: Expression, settings: Settings) -> Statistic:
    return statistic_at(partial(evaluate_scalar, objective), objective.expectations, settings)


def statistic_at(
    function: Compute, expectations: Mapping[str, Compute], settings: Settings
) -> Statistic:
    """A `function` of outputs and settings, as one of the outputs alone."""

    def bound(compute: Compute) -> Statistic:
        return lambda outputs: compute({**outputs, **settings})

    return FunctionOfMeans(bound(function), {k: bound(each) for k, each in expectations.items()})


def evaluate_scalar(objective: Expression, values: Mapping[str, Any]) -> float:
    value = objective(values)
    if value.size != 1:
        raise InputError(
            f'The objective "{objective.text}" gives {value.size} numbers, not one. '
            "Pick an entry with [0], or combine them with sum(), mean() or max()."
        )
    return float(value.item())
