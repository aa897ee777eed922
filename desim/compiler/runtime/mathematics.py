"""Twins of the functions on numbers that models call most. Each takes only the ordinary cases."""

import math
import operator

import numpy as np

from desim.compiler.dialect import inlined
from desim.compiler.operators import LESS, MORE
from desim.compiler.runtime.comparing import holds
from desim.compiler.runtime.heap import box_numpy_float
from desim.compiler.runtime.layout import (
    FALSE,
    LIST,
    MISSING,
    NONE,
    NUMPY_FLOAT,
    NUMPY_INT_ZERO,
    TRUE,
    TUPLE,
    Sequence,
    Value,
    Values,
)
from desim.compiler.runtime.primitives import cos, exp, floor, log, magnitude, nearest, sin, sqrt
from desim.compiler.runtime.twins import twin
from desim.compiler.runtime.values import (
    INFINITY,
    WHOLE,
    box_bool,
    box_float,
    box_int,
    float_of,
    int_of,
    is_finite,
    is_float,
    is_int,
    is_numpy_int,
    kind_of,
    number_kind,
    real_of,
    whole_of,
)

_MOST_DIGITS = 9


@twin(math.log)
def math_log(x: Value) -> Value:
    is_ordinary = number_kind(x) and 0.0 < real_of(x) < INFINITY
    return box_float(log(real_of(x))) if is_ordinary else MISSING


@twin(math.exp)
def math_exp(x: Value) -> Value:
    return box_float(exp(real_of(x))) if number_kind(x) and real_of(x) < 700.0 else MISSING


@twin(math.sqrt)
def math_sqrt(x: Value) -> Value:
    return box_float(sqrt(real_of(x))) if number_kind(x) and real_of(x) >= 0.0 else MISSING


@twin(np.sqrt)
def numpy_sqrt(x: Value) -> Value:
    """numpy has logarithms of its own, which may differ in the last bit. Roots cannot."""
    is_ordinary = number_kind(x) and x not in (TRUE, FALSE) and real_of(x) >= 0.0
    return box_numpy_float(sqrt(real_of(x))) if is_ordinary else MISSING


@twin(math.sin)
def math_sin(x: Value) -> Value:
    return box_float(sin(real_of(x))) if number_kind(x) and is_finite(real_of(x)) else MISSING


@twin(math.cos)
def math_cos(x: Value) -> Value:
    return box_float(cos(real_of(x))) if number_kind(x) and is_finite(real_of(x)) else MISSING


@inlined
def is_moderate(x: Value) -> bool:
    return number_kind(x) != 0 and magnitude(real_of(x)) < 1e14


@twin(math.floor)
def math_floor(x: Value) -> Value:
    return box_int(int(floor(real_of(x)))) if is_moderate(x) else MISSING


@twin(math.ceil)
def math_ceil(x: Value) -> Value:
    return box_int(-int(floor(-real_of(x)))) if is_moderate(x) else MISSING


@twin(math.isfinite)
def math_isfinite(x: Value) -> Value:
    return box_bool(is_finite(real_of(x))) if number_kind(x) else MISSING


@twin(int, math.trunc)
def as_int(x: Value) -> Value:
    return box_int(int(real_of(x))) if is_moderate(x) else MISSING


@twin(float)
def as_float(x: Value) -> Value:
    return box_float(real_of(x)) if number_kind(x) else MISSING


@twin(np.float64)
def as_numpy_float(x: Value) -> Value:
    return box_numpy_float(real_of(x)) if number_kind(x) else MISSING


@twin(np.int64)
def as_numpy_int(x: Value) -> Value:
    return Value(NUMPY_INT_ZERO + whole_of(x)) if number_kind(x) & WHOLE else MISSING


@twin(operator.index)
def as_index(x: Value) -> Value:
    return box_int(whole_of(x)) if is_int(x) or is_numpy_int(x) else MISSING


@twin(abs)
def absolute(x: Value) -> Value:
    if is_int(x):
        return box_int(-int_of(x)) if int_of(x) < 0 else x
    if kind_of(x) == NUMPY_FLOAT:
        return box_numpy_float(magnitude(real_of(x)))
    return box_float(magnitude(float_of(x))) if is_float(x) else MISSING


@twin(round)
def rounded(number: Value, ndigits: Value = NONE) -> Value:
    if ndigits == NONE:
        return box_int(int(nearest(real_of(number)))) if is_moderate(number) else MISSING
    if not is_int(ndigits) or not 0 <= int_of(ndigits) <= _MOST_DIGITS:
        return MISSING
    if not is_float(number):
        return number if is_int(number) else MISSING
    scale = 1.0
    for _ in range(int_of(ndigits)):
        scale *= 10.0
    # Python rounds the exact decimal. Away from a half, the product's own error cannot matter.
    scaled = float_of(number) * scale
    is_clear = magnitude(scaled) < 1e11 and magnitude(scaled - nearest(scaled)) < 0.4999
    return box_float(nearest(scaled) / scale) if is_clear else MISSING


@twin(int.bit_length)
def bit_length(self: Value) -> Value:
    if not is_int(self):
        return MISSING
    left, count = int_of(absolute(self)), 0
    while left:
        left, count = left >> 1, count + 1
    return box_int(count)


@twin(min)
def smallest(arguments: Values, count: int) -> Value:
    return extreme(arguments, count, LESS)


@twin(max)
def largest(arguments: Values, count: int) -> Value:
    return extreme(arguments, count, MORE)


@inlined
def extreme(items: Values, count: int, relation: int) -> Value:
    if count == 1:
        if kind_of(items[0]) not in (TUPLE, LIST):
            return MISSING
        items, count = Sequence(items[0]).items, Sequence(items[0]).length
    best = items[0] if count else MISSING
    for index in range(count):
        if not number_kind(items[index]):
            return MISSING
        if holds(real_of(items[index]), real_of(best), relation):
            best = items[index]
    return best
