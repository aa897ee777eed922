"""Values are one word each, by NaN-boxing in the offset form that JavaScriptCore uses.

The top 16 bits are a tag: 0 for a pointer or a singleton, 1 for a numpy int64, 2 for an int (both
of 48 bits), and anything higher for a float, whose bits are stored plus `FLOAT_OFFSET`.
"""

import ctypes
import struct
from typing import Any

from desim.compiler.dialect import Struct, Words
from desim.compiler.ir import NOTHING


class Value(Struct):
    """A NaN-boxed value of the compiled program."""


class Values(Struct):
    """A pointer to an array of values."""

    def __getitem__(self, index: int) -> Value:
        return Value(Words(self)[index])

    def __setitem__(self, index: int, value: Value) -> None:
        Words(self)[index] = value


# UNLOADED marks an attribute that has not yet been unboxed from the Python object.
MISSING, UNLOADED, NONE, _, FALSE, TRUE, NUMPY_FALSE, NUMPY_TRUE = map(Value, range(8))
FIRST_ADDRESS, TAG = 16, 1 << 48
NUMPY_INT_ZERO, INT_ZERO, FLOAT_OFFSET = TAG + TAG // 2, 2 * TAG + TAG // 2, 3 * TAG
MAX_INT = TAG // 2 - 1
MINUS_ONE, ZERO, ONE = (Value(INT_ZERO + number) for number in (-1, 0, 1))


class Scalar:
    """The kinds of scalar, as bits, so that a set of them is a mask. A NaN is not a FLOAT."""

    FLOAT, NUMPY_FLOAT, NAN, NUMPY_NAN, INT, NUMPY_INT, BOOL, NUMPY_BOOL, STR, NUMPY_STR, NONE = (
        1 << bit for bit in range(11)
    )
    FLOATS, NANS, INTS = FLOAT | NUMPY_FLOAT, NAN | NUMPY_NAN, INT | NUMPY_INT
    BOOLS, MISSING, LABELS, ANY = BOOL | NUMPY_BOOL, NANS | NONE, STR | INT, 2 * NONE - 1


def immediate(value: Any) -> Value | None:
    """The NaN-boxed word for a value that needs no heap object, or None."""
    if type(value) is int and abs(value) <= MAX_INT:
        return Value(INT_ZERO + value)
    if type(value) is float and value == value:
        [bits] = struct.unpack("q", struct.pack("d", value))
        return Value(ctypes.c_int64(bits + FLOAT_OFFSET).value)
    words = ((None, NONE), (True, TRUE), (False, FALSE), (NOTHING, MISSING))
    return next((word for known, word in words if value is known), None)
