"""Python's binary operators and comparisons, with the opcodes by which the IR names them."""

import operator
from collections.abc import Callable
from typing import Any

_ARITHMETIC = {
    "+": "add", "-": "sub", "*": "mul", "/": "truediv", "//": "floordiv", "%": "mod", "**": "pow",
    "&": "and", "|": "or", "^": "xor", "<<": "lshift", ">>": "rshift", "@": "matmul",
}  # fmt: skip
_COMPARISONS = {"<": "lt", "<=": "le", "==": "eq", "!=": "ne", ">": "gt", ">=": "ge"}
_MIRRORED = {"lt": "gt", "le": "ge", "eq": "eq", "ne": "ne", "gt": "lt", "ge": "le"}

OPERATORS = (*_ARITHMETIC, *(f"{sign}=" for sign in _ARITHMETIC), *_COMPARISONS)


class Op:
    """Indices into `OPERATORS`. Adding IN_PLACE to that of "+" gives that of "+="."""

    ADD, SUBTRACT, MULTIPLY, DIVIDE = map(OPERATORS.index, ("+", "-", "*", "/"))
    FLOOR_DIVIDE, MODULO, POWER = map(OPERATORS.index, ("//", "%", "**"))
    AND, OR, XOR, LSHIFT, RSHIFT = map(OPERATORS.index, ("&", "|", "^", "<<", ">>"))
    LT, LE, EQ, NE, GT, GE = map(OPERATORS.index, ("<", "<=", "==", "!=", ">", ">="))
    IN_PLACE = OPERATORS.index("+=")


_NAMES = (*_ARITHMETIC.values(), *(f"i{w}" for w in _ARITHMETIC.values()), *_COMPARISONS.values())
METHODS = tuple(f"__{word}__" for word in _NAMES)
IN_PLACE_METHODS = METHODS[Op.IN_PLACE : Op.LT]
FUNCTIONS: tuple[Callable[[Any, Any], Any], ...] = tuple(getattr(operator, m) for m in METHODS)
# Called on the right operand if the left one returns NotImplemented.
REFLECTED_METHODS = (
    *(f"__r{word}__" for word in 2 * tuple(_ARITHMETIC.values())),
    *(f"__{_MIRRORED[word]}__" for word in _COMPARISONS.values()),
)


def call_with(function: Any, first: Any, args: Any, names: Any, values: Any) -> Any:
    """A call from four tuples, as a partial makes it. Its intrinsic builds no list and no dict."""
    return function(*first, *args, **dict(zip(names, values, strict=True)))
