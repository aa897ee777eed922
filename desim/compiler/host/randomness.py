"""Find the state of random generators, so that machine code can draw from them where they lie."""

import ctypes
import gc
import random
from functools import cache
from typing import Any

import numpy as np

from desim.arrays import Array
from desim.compiler.dialect import WORD, Ints, Unsupported
from desim.compiler.linking import native
from desim.compiler.runtime.draws import TWISTER_AT
from desim.compiler.runtime.layout import Sampler, Value
from desim.distributions import Blocks
from desim.execution.ownership import is_ours

_POINTER = ctypes.PYFUNCTYPE(ctypes.c_int64, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def addresses(source: Any) -> tuple[int, int]:
    """Of its C interface, and of a RandomState's spare normal draw."""
    if isinstance(source, np.random.Generator):
        return _POINTER(source.bit_generator.capsule, b"BitGenerator"), 0
    return _POINTER(source._bit_generator.capsule, b"BitGenerator"), id(source) + _spare_offset()


@cache
def _spare_offset() -> int:
    """numpy does not say where it lies, so it is looked for in a generator that has one."""
    probe = np.random.RandomState(1)
    probe.standard_normal()
    spare = int(np.float64(probe.get_state(legacy=False)["gauss"]).view(np.int64))
    words = Ints(id(probe))
    for index in range(2, type(probe).__basicsize__ // WORD - 1):
        if words[index] & 0xFFFFFFFF == 1 and words[index + 1] == spare:
            return WORD * index
    raise Unsupported("draws from numpy.random in a version of numpy that is not known")


@cache
def twisters_are_readable() -> bool:
    probe = random.Random(1)
    *words, position = probe.getstate()[1]
    return list((ctypes.c_uint32 * 625).from_address(id(probe) + TWISTER_AT)) == [position, *words]


def blocks_behind(sampler: Any) -> Blocks | None:
    """If this chain is a sampler of one of desim's own distributions."""
    blocks = next((each for each in gc.get_referents(sampler) if type(each) is Blocks), None)
    return blocks if blocks and is_ours(type(getattr(blocks.law, "law", blocks.law))) else None


def load(sampler: Sampler, values: Array) -> None:
    if values.dtype != float:
        raise Unsupported("uses a sampler whose values are no floats")
    values = np.ascontiguousarray(values)
    sampler.at = values.__array_interface__["data"][0]
    sampler.end = sampler.at + values.nbytes
    sampler.block = Value(native.wrap(native.shape_of(id(np.ndarray), id(None)), id(values), 0))
    native.count_allocation(values.nbytes)
