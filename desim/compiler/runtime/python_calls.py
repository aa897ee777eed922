"""Calls into Python, and direct access to numpy arrays and sets.

Python handles what needs no speed or what only it gets exactly right: big integers, formatting,
most of numpy, and error messages. It receives copies, so only functions that mutate no list or
instance may be called (see `host.allow_list`). A copy that comes back in the result is replaced by
its original, and a call that retains one aborts the run.
"""

import statistics

import numpy as np

from desim.compiler.dialect import (
    WORD,
    Bytes,
    Failure,
    Struct,
    Unsupported,
    Words,
    alloca,
    cold,
    no_coverage,
    python_object,
    stack_array,
)
from desim.compiler.intrinsics import intrinsic
from desim.compiler.layout.objects import MAX_ARGUMENTS, ExceptionObject, Object, Sequence
from desim.compiler.layout.shapes import Kind
from desim.compiler.layout.state import COPIES, HELD, VM
from desim.compiler.layout.values import (
    MISSING,
    NONE,
    NUMPY_FALSE,
    NUMPY_INT_ZERO,
    NUMPY_TRUE,
    Value,
    Values,
)
from desim.compiler.runtime import capi
from desim.compiler.runtime.boxing import box_copy
from desim.compiler.runtime.capi import PyObject
from desim.compiler.runtime.dicts import dict_pop
from desim.compiler.runtime.heap import drop_copies, hold, new_numpy_float, new_object, release_held
from desim.compiler.runtime.invoke import PYTHON_NONE
from desim.compiler.runtime.lists import append, new_list, pair
from desim.compiler.runtime.numbers import (
    INTEGER,
    canonicalize_nan,
    fits,
    number_kind,
    to_float,
    to_int,
)
from desim.compiler.runtime.primitives import bits_of, from_bits, unsigned_less
from desim.compiler.runtime.tags import is_int, is_numpy_int, kind_of, tag_int, untag_int
from desim.compiler.runtime.unboxing import (
    FLOAT_TYPE,
    INT_TYPE,
    NUMPY_FLOAT_TYPE,
    remember,
    shape_of,
    unbox,
    was_unboxed,
)
from desim.cpython import sets

_ARGS = python_object("args", "args")
_MAX_TIMED = MAX_ARGUMENTS + 1  # the timer also takes the function
_CATCHABLE_CLASSES = (
    ZeroDivisionError, OverflowError, IndexError, KeyError, ValueError, TypeError, AttributeError,
    StopIteration, statistics.StatisticsError,
)  # fmt: skip
_CATCHABLE = python_object("catchable", dict.fromkeys(_CATCHABLE_CLASSES))


def call_python(callee: int, arguments: Values, count: int, keywords: Value) -> Value:
    held, copies, boxed = HELD.count, COPIES.count, Words(alloca(MAX_ARGUMENTS))
    for index in range(count):
        boxed[index] = box_copy(arguments[index])
    positional = count - Sequence(keywords).length if keywords else count
    names = box_copy(keywords) if keywords else 0
    result = vectorcall(callee, boxed, count, positional, names)
    VM.python_calls += 1
    VM.allocated += 256  # Python's memory is freed only when ours is
    if not result:
        return convert_exception(held, copies)
    value = MISSING
    for index in range(count):
        if boxed[index] == result:
            value = arguments[index]
    hold(result)
    if not value:
        value = unbox_result(result)
    release_held(held)
    if COPIES.count and drop_copies(copies):
        raise Unsupported("puts a list or a dict in an array of objects. Use a list")
    return value


@no_coverage
def vectorcall(callee: int, boxed: Words, count: int, positional: int, names: int) -> int:
    if not VM.call_timer:
        return capi.PyObject_Vectorcall(callee, boxed, positional, names)
    shifted = Words(alloca(_MAX_TIMED))
    shifted[0] = callee
    for index in range(count):
        shifted[index + 1] = boxed[index]
    return capi.PyObject_Vectorcall(VM.call_timer, shifted, positional + 1, names)


def unbox_result(result: int) -> Value:
    """Unbox a call's result, mapping the copies that Python was given back to their originals."""
    if not COPIES.count or PyObject(result).type in (FLOAT_TYPE, NUMPY_FLOAT_TYPE, INT_TYPE):
        return unbox(result, True)  # a speed trick
    registered = new_list()
    for index in range(COPIES.count // 2):
        copy = COPIES.words[2 * index + 1]
        if not was_unboxed(copy):
            remember(copy, Value(COPIES.words[2 * index]))
            append(registered, tag_int(copy))
    value = unbox(result, True)
    for index in range(registered.length):
        dict_pop(VM.unboxed, registered.items[index], NONE)
    return value


class PyArray(Struct):
    """The fields that numpy keeps the same in every version."""

    references: int
    type: int
    data: int
    dimensions: int
    lengths: Words
    strides: Words
    base: int
    dtype: int
    flags: int


@cold
def convert_exception(held: int, copies: int) -> Value:
    """Turn Python's pending error into an exception of the program's, if it is catchable."""
    VM.exception = MISSING
    if not capi.PyDict_GetItem(_CATCHABLE, capi.PyErr_Occurred()):
        raise Failure
    parts = Words(alloca(3))
    capi.PyErr_Fetch(parts, parts + WORD, parts + 2 * WORD)
    capi.PyErr_NormalizeException(parts, parts + WORD, parts + 2 * WORD)
    capi.Py_DecRef(parts[2])
    error = ExceptionObject(new_object(shape_of(hold(parts[0]), PYTHON_NONE)))
    args = hold(capi.PyObject_GenericGetAttr(parts[1], _ARGS))
    capi.Py_DecRef(parts[1])  # which leaves its arguments fresh
    error.args = unbox_result(args)
    release_held(held)
    drop_copies(copies)
    VM.exception = error
    raise Failure


@intrinsic()
def python_call(arguments: Values, count: int) -> Value:
    """For the library: call the first argument in Python, bypassing its intrinsic, on the rest."""
    return call_python(Object(arguments[0]).origin, Values(arguments + WORD), count - 1, MISSING)


_FLOATS, _INTS = python_object("floats", np.dtype(float)), python_object("ints", np.dtype(np.int64))
_BOOLS = python_object("bools", np.dtype(bool))
_WRITEABLE = 0x400


def element_address(array: PyArray, key: Value) -> int:
    """The address of a float, an int or a bool in an array, or 0."""
    indices, count = Values(stack_array(key)), 1
    if kind_of(key) == Kind.TUPLE:
        indices, count = Sequence(key).items, Sequence(key).length
    if count != array.dimensions & 0xFF or array.dtype not in (_FLOATS, _INTS, _BOOLS):
        return 0
    address = array.data
    for axis in range(count):
        if not is_int(indices[axis]) and not is_numpy_int(indices[axis]):
            return 0
        index = to_int(indices[axis])
        index = index + array.lengths[axis] if index < 0 else index
        if not unsigned_less(index, array.lengths[axis]):
            return 0
        address += index * array.strides[axis]
    return address


def array_item(array: PyArray, key: Value) -> Value:
    address = element_address(array, key)
    if not address:
        return MISSING
    if array.dtype == _BOOLS:
        return NUMPY_TRUE if Bytes(address)[0] else NUMPY_FALSE
    bits = Words(address)[0]
    if array.dtype == _FLOATS:
        return new_numpy_float(canonicalize_nan(from_bits(bits)))
    return Value(NUMPY_INT_ZERO + bits) if fits(bits) else MISSING


def set_array_item(array: PyArray, key: Value, value: Value) -> bool:
    address, kind = element_address(array, key), number_kind(value)
    if not address or not kind or not array.flags & _WRITEABLE:
        return False
    if array.dtype == _FLOATS:
        Words(address)[0] = bits_of(to_float(value))
    elif array.dtype == _BOOLS:
        Bytes(address)[0] = to_float(value) != 0.0
    elif kind & INTEGER:
        Words(address)[0] = to_int(value)
    else:
        return False
    return True


class PySet(Struct):
    """As in `cpython.sets`. An entry of the table is a key and its hash."""

    references: int
    type: int
    fill: int
    used: int
    mask: int
    table: Words


@intrinsic(sets.next_member)
def next_in_set(members: Value, position: Value) -> Value:
    header = PySet(Object(members).origin)
    for index in range(untag_int(position), header.mask + 1):
        if header.table[2 * index] and header.table[2 * index + 1] != -1:
            return pair(tag_int(index + 1), unbox(header.table[2 * index], False))
    return NONE
