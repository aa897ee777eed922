"""Name the place in a model's source from which a random number is being drawn.

A call site is one call in the source. A draw's place is the chain of call sites that led to it,
from the start of its process, so a helper that draws for two callers is two places. Each site has a
hash, and a place is their sum. The interpreter finds it by walking the stack. Compiled code keeps a
running sum instead, and so arrives at the same number.

A hash is of the function's name, the names and constants within the call, and the variable that
gets its result. It has no line number in it, so comments and moved lines change nothing.
"""

import dis
import hashlib
import os
import sys
import sysconfig
from collections import Counter
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from types import CodeType, FrameType
from typing import Any

import simpy

from desim.cpython.bytecode import assigned_after, instructions
from desim.errors import OWN_PACKAGES

is_tracking: ContextVar[bool | None] = ContextVar("tracks call sites", default=False)

_CALLS = {"PRECALL", "CALL", "CALL_KW", "CALL_FUNCTION_EX"}
# Where the frame of a `yield from` may stand, while its generator runs.
_DELEGATIONS = {"SEND", "YIELD_VALUE", "RESUME", "JUMP_BACKWARD_NO_INTERRUPT", "CLEANUP_THROW"}
_HASH_BYTES = 5  # so that a sum is still a small integer in compiled code
_STANDARD = sysconfig.get_path("stdlib") + os.sep
_UNCOUNTED = (*OWN_PACKAGES, f"{Path(simpy.__file__).parent}{os.sep}", "<frozen ")
_ADAPTER = f"{Path(__file__).parents[1] / 'adapting' / 'adapt.py'}"
_MOST_TABLES = 20_000

_tables: dict[int, list[int] | None] = {}  # by the code's id. None ends a chain.
_kept: list[CodeType] = []  # so that no id is used again


def current() -> int:
    """The place from which its caller was called. The compiler has an intrinsic for this."""
    frame: FrameType | None = sys._getframe(2)
    total = 0
    while frame is not None:
        try:
            table = _tables[id(frame.f_code)]
        except KeyError:
            table = _table_of(frame.f_code)
        if table is None:
            break
        total += table[frame.f_lasti]
        frame = frame.f_back
    return total


def _table_of(code: CodeType) -> list[int] | None:
    if len(_kept) > _MOST_TABLES:
        _tables.clear()
        _kept.clear()
    ends_chain = code.co_filename == _ADAPTER or (
        code.co_qualname in ("Process._resume", "Environment.step") and not is_counted(code)
    )
    _kept.append(code)
    _tables[id(code)] = None if ends_chain else hashes_in(code)
    return _tables[id(code)]


def is_counted(code: CodeType) -> bool:
    """Whether it is the model's, or a library's other than Python's own, SimPy and desim."""
    file = code.co_filename
    is_standard = file.startswith(_STANDARD) and "-packages" not in file
    return not (is_standard or file.startswith(_UNCOUNTED))


def hashes_in(code: CodeType) -> list[int]:
    """For each offset in the bytecode, the hash of the call site there; or else 0."""
    table = [0] * len(code.co_code)
    if not is_counted(code):
        return table
    raw, repeats, hashes = list(dis.get_instructions(code)), Counter[object](), {}
    for key, description in sorted(_sites(code, raw), key=lambda site: repr(site[0])):
        if key not in hashes:  # a `finally` block is in the bytecode twice
            repeats[description] += 1
            text = repr((code.co_qualname, description, repeats[description])).encode()
            hashes[key] = int.from_bytes(hashlib.shake_256(text).digest(_HASH_BYTES), "big")
    ends = [*(each.offset for each in raw[1:]), len(table)]
    for each, end in zip(raw, ends, strict=True):
        table[each.offset : end] = [hashes.get(_key(each), 0)] * (end - each.offset)
    return table


def _key(instruction: dis.Instruction) -> tuple[str, bool] | None:
    """Equal for all the instructions of one site. As text, keys sort in the source's order."""
    if instruction.opname not in _CALLS | _DELEGATIONS:
        return None
    return " ".join(f"{each:09}" for each in _span(instruction)), instruction.opname in _CALLS


def _span(instruction: dis.Instruction) -> tuple[int, int, int, int]:
    at: Any = instruction.positions
    return at.lineno or 0, at.col_offset or 0, at.end_lineno or 0, at.end_col_offset or 0


def _sites(code: CodeType, raw: list[dis.Instruction]) -> Iterator[tuple[object, tuple[Any, ...]]]:
    """Each site's key, and its description."""
    spans = {each.offset: _span(each) for each in raw}
    words = [
        (spans[each.offset], each.value)
        for each in instructions(code)
        if each.operand in ("name", "constant") and isinstance(each.value, str | int | float)
    ]
    for each in raw:
        if each.opname == "SEND" or each.opname in _CALLS - {"PRECALL"}:
            span = spans[each.offset]
            inside = [word for own, word in words if span[:2] <= own[:2] and own[2:] <= span[2:]]
            target = each.opname == "SEND" or assigned_after(code, each.offset)
            yield _key(each), (*inside, target)
