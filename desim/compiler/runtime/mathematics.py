"""Intrinsics for the most used numeric functions. Each declines all but the ordinary cases."""

import math
import operator

import numpy as np

from desim.compiler.dialect import WORD, inline
from desim.compiler.intrinsics import intrinsic
from desim.compiler.layout.objects import Dict, Sequence, Thunk
from desim.compiler.layout.shapes import Kind
from desim.compiler.layout.values import (
    FALSE,
    MISSING,
    NONE,
    NUMPY_INT_ZERO,
    TRUE,
    ZERO,
    Value,
    Values,
)
from desim.compiler.operators import Op
from desim.compiler.runtime.arithmetic import binary_op
from desim.compiler.runtime.comparisons import compare_floats
from desim.compiler.runtime.dicts import entry_at
from desim.compiler.runtime.heap import new_numpy_float
from desim.compiler.runtime.iteration import VALUES_OF
from desim.compiler.runtime.numbers import (
    INFINITY,
    INTEGER,
    is_finite,
    number_kind,
    to_float,
    to_int,
)
from desim.compiler.runtime.primitives import cos, exp, fabs, floor, log, rint, sin, sqrt
from desim.compiler.runtime.tags import (
    is_float,
    is_int,
    is_numpy_int,
    is_plain_number,
    kind_of,
    tag_bool,
    tag_float,
    tag_int,
    untag_float,
    untag_int,
)

SUM_IS_COMPENSATED = int(sum([1e100, 1.0, -1e100]) == 1)
_MAX_DIGITS = 9


@intrinsic(math.log)
def math_log(x: Value) -> Value:
    is_ordinary = number_kind(x) and 0.0 < to_float(x) < INFINITY
    return tag_float(log(to_float(x))) if is_ordinary else MISSING


@intrinsic(math.exp)
def math_exp(x: Value) -> Value:
    return tag_float(exp(to_float(x))) if number_kind(x) and to_float(x) < 700.0 else MISSING


@intrinsic(math.sqrt)
def math_sqrt(x: Value) -> Value:
    return tag_float(sqrt(to_float(x))) if number_kind(x) and to_float(x) >= 0.0 else MISSING


@intrinsic(np.sqrt)
def numpy_sqrt(x: Value) -> Value:
    """Square roots are correctly rounded, whereas numpy's own logarithm may differ from C's."""
    is_ordinary = number_kind(x) and x not in (TRUE, FALSE) and to_float(x) >= 0.0
    return new_numpy_float(sqrt(to_float(x))) if is_ordinary else MISSING


@intrinsic(math.sin)
def math_sin(x: Value) -> Value:
    return tag_float(sin(to_float(x))) if number_kind(x) and is_finite(to_float(x)) else MISSING


@intrinsic(math.cos)
def math_cos(x: Value) -> Value:
    return tag_float(cos(to_float(x))) if number_kind(x) and is_finite(to_float(x)) else MISSING


@inline
def is_moderate(x: Value) -> bool:
    return number_kind(x) != 0 and fabs(to_float(x)) < 1e14


@intrinsic(math.floor)
def math_floor(x: Value) -> Value:
    return tag_int(int(floor(to_float(x)))) if is_moderate(x) else MISSING


@intrinsic(math.ceil)
def math_ceil(x: Value) -> Value:
    return tag_int(-int(floor(-to_float(x)))) if is_moderate(x) else MISSING


@intrinsic(math.isfinite)
def math_isfinite(x: Value) -> Value:
    return tag_bool(is_finite(to_float(x))) if number_kind(x) else MISSING


@intrinsic(int, math.trunc)
def as_int(x: Value) -> Value:
    return tag_int(int(to_float(x))) if is_moderate(x) else MISSING


@intrinsic(float)
def as_float(x: Value) -> Value:
    return tag_float(to_float(x)) if number_kind(x) else MISSING


@intrinsic(np.float64)
def as_numpy_float(x: Value) -> Value:
    return new_numpy_float(to_float(x)) if number_kind(x) else MISSING


@intrinsic(np.int64)
def as_numpy_int(x: Value) -> Value:
    return Value(NUMPY_INT_ZERO + to_int(x)) if number_kind(x) & INTEGER else MISSING


@intrinsic(operator.index)
def as_index(x: Value) -> Value:
    return tag_int(to_int(x)) if is_int(x) or is_numpy_int(x) else MISSING


@intrinsic(abs)
def absolute(x: Value) -> Value:
    if is_int(x):
        return tag_int(-untag_int(x)) if untag_int(x) < 0 else x
    if kind_of(x) == Kind.NUMPY_FLOAT:
        return new_numpy_float(fabs(to_float(x)))
    return tag_float(fabs(untag_float(x))) if is_float(x) else MISSING


@intrinsic(round)
def round_number(number: Value, ndigits: Value = NONE) -> Value:
    if ndigits == NONE:
        return tag_int(int(rint(to_float(number)))) if is_moderate(number) else MISSING
    if not is_int(ndigits) or not 0 <= untag_int(ndigits) <= _MAX_DIGITS:
        return MISSING
    if not is_float(number):
        return number if is_int(number) else MISSING
    scale = 1.0
    for _ in range(untag_int(ndigits)):
        scale *= 10.0
    # Python rounds the exact decimal. Away from a half, the product's own error cannot matter.
    scaled = untag_float(number) * scale
    is_clear = fabs(scaled) < 1e11 and fabs(scaled - rint(scaled)) < 0.4999
    return tag_float(rint(scaled) / scale) if is_clear else MISSING


@intrinsic(int.bit_length)
def bit_length(self: Value) -> Value:
    if not is_int(self):
        return MISSING
    left, count = untag_int(absolute(self)), 0
    while left:
        left, count = left >> 1, count + 1
    return tag_int(count)


@intrinsic(sum)
def sum_of(source: Value, start: Value = ZERO) -> Value:
    """Of plain numbers in a list, a tuple or a dict's values."""
    words, count, step = Values(0), 0, 1
    if kind_of(source) in (Kind.TUPLE, Kind.LIST, Kind.DEQUE):
        words, count = Sequence(source).items, Sequence(source).length
    elif kind_of(source) == Kind.VIEW and Thunk(source).callee == VALUES_OF:
        mapping = Dict(Thunk(source).items[0])
        if mapping.used:
            words, count, step = Values(entry_at(mapping, 0) + 2 * WORD), mapping.used, 3
    else:
        return MISSING
    total = start
    for index in range(count):
        item = words[step * index]
        if item and (not is_plain_number(item) or not is_plain_number(total)):
            return MISSING
        if item and SUM_IS_COMPENSATED and (is_float(item) or is_float(total)):
            return MISSING
        if item:
            total = binary_op(total, item, Op.ADD)
    return total if is_plain_number(total) else MISSING


@intrinsic(min)
def minimum(arguments: Values, count: int) -> Value:
    return extreme(arguments, count, Op.LT)


@intrinsic(max)
def maximum(arguments: Values, count: int) -> Value:
    return extreme(arguments, count, Op.GT)


@inline
def extreme(items: Values, count: int, op: int) -> Value:
    if count == 1:
        if kind_of(items[0]) not in (Kind.TUPLE, Kind.LIST):
            return MISSING
        items, count = Sequence(items[0]).items, Sequence(items[0]).length
    best = items[0] if count else MISSING
    for index in range(count):
        if not number_kind(items[index]):
            return MISSING
        if compare_floats(to_float(items[index]), to_float(best), op):
            best = items[index]
    return best
