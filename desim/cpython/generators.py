"""Inspect a generator that has not started, and rebuild one that is suspended at a given yield.

Python cannot set a generator's position. So `suspended` prepends a prologue to the function's
bytecode, which restores the variables and the stack and then jumps to the yield. From there on it
is an ordinary generator, running the instructions that CPython compiled for it.
"""

import dis
import gc
import inspect
import sys
from collections.abc import Generator, Iterator, Mapping, Sequence
from functools import lru_cache
from types import CodeType, FunctionType, GeneratorType
from typing import Any

from desim.cpython.bytecode import handlers, iterates_when_called, parameter_count

NULL: Any = object()  # an empty slot of the stack
_Action = tuple[str, int]
_NO_LOCATION, _MAX_UNITS = 0xF8, 8  # an entry of the line table, and the instructions it can cover


def unstarted(generator: Any) -> tuple[FunctionType, tuple[Any, ...], dict[int, int]]:
    """Its function, its arguments, and by id the reference count of each generator among them."""
    code, referents = generator.gi_code, gc.get_referents(generator)
    references = _generators_among(referents) if GeneratorType in map(type, referents) else {}
    function = next(f for f in referents if type(f) is FunctionType and f.__code__ is code)
    variables = generator.gi_frame.f_locals
    arguments = tuple(variables[name] for name in code.co_varnames[: parameter_count(code)])
    if iterates_when_called(code):  # its iterator is on the stack, but a sequence needs none
        [source] = arguments
        created = [each for each in referents if each is not source and isinstance(each, Iterator)]
        iterator = created[0] if created else source
        arguments = (iterator if isinstance(iterator, Iterator) else iter(iterator),)
    return function, arguments, references


def _generators_among(referents: list[Any]) -> dict[int, int]:
    referents.append(object())  # its count is what the counting itself adds
    *counts, baseline = map(sys.getrefcount, referents)
    return {
        id(part): count - baseline - 2 * (sum(each is part for each in referents) - 1)
        for part, count in zip(referents, counts, strict=False)
        if type(part) is GeneratorType
    }


def from_arguments(function: FunctionType, arguments: Sequence[Any]) -> Generator[Any, Any, Any]:
    """arguments: one for each parameter, with a tuple for `*args` and a dict for `**kwargs`."""
    return _call(function, _positional(function.__code__), arguments)


def suspended(
    function: FunctionType,
    offset: int,
    variables: Mapping[int, Any],
    stack: Sequence[Any],
    handled: BaseException | None,
) -> Generator[Any, Any, Any]:
    """A generator that waits at the yield with this offset.

    variables: by their index in the frame; a cell variable's is its cell. The rest are unbound.
    handled: the exception of the `except` block that the yield is in, if any.
    """
    actions = [("STORE_FAST", index) for index in variables]
    actions += [("PUSH_EXC_INFO", 0)] * (handled is not None)
    actions += [("PUSH_NULL" if each is NULL else "PUSH", 0) for each in stack]
    values = [*variables.values(), *[handled] * (handled is not None), *stack]
    linked: Any = None
    for value in reversed(values):
        linked = linked if value is NULL else (linked, value)
    code = _with_prologue(function.__code__, id(function.__code__), offset, tuple(actions))
    generator = _call(function, code, [None] * code.co_argcount)
    next(generator)
    generator.send(linked)
    return generator


def _call(
    function: FunctionType, code: CodeType, arguments: Sequence[Any]
) -> Generator[Any, Any, Any]:
    clone = FunctionType(code, function.__globals__, function.__name__, None, function.__closure__)
    generator: Generator[Any, Any, Any] = clone(*arguments)
    return generator


def _positional(code: CodeType) -> CodeType:
    flags = code.co_flags & ~(inspect.CO_VARARGS | inspect.CO_VARKEYWORDS)
    return code.replace(co_argcount=parameter_count(code), co_kwonlyargcount=0, co_flags=flags)


@lru_cache(maxsize=4096)
def _with_prologue(code: CodeType, _: int, offset: int, actions: tuple[_Action, ...]) -> CodeType:
    """Equal code objects may come from different files, so the cache's key has the id too."""
    prologue = b"".join(_encoded(*each) for each in _prologue(code, offset, actions))
    units = len(prologue) // 2
    lengths = (min(units - done, _MAX_UNITS) for done in range(0, units, _MAX_UNITS))
    return _positional(code).replace(
        co_code=prologue + code.co_code,
        co_consts=(*code.co_consts, None),
        co_stacksize=code.co_stacksize + 3,
        co_linetable=bytes(_NO_LOCATION | each - 1 for each in lengths) + code.co_linetable,
        co_exceptiontable=_exception_table(code, units),
    )


def _prologue(code: CodeType, offset: int, actions: tuple[_Action, ...]) -> Iterator[_Action]:
    """It is sent a linked list of (rest, value), which stays on top of the stack until it ends."""
    yield from [("COPY_FREE_VARS", len(code.co_freevars))] * bool(code.co_freevars)
    yield from [("RETURN_GENERATOR", 0), ("POP_TOP", 0), ("RESUME", 0)]
    yield from (("DELETE_FAST", index) for index in range(parameter_count(code)))
    yield from [("LOAD_CONST", len(code.co_consts)), ("YIELD_VALUE", 0), ("RESUME", 1)]
    for name, argument in actions:
        yield ("PUSH_NULL", 0) if name == "PUSH_NULL" else ("UNPACK_SEQUENCE", 2)
        yield from [("SWAP", 2)] * (name != "PUSH")
        yield from [(name, argument)] * (name in ("STORE_FAST", "PUSH_EXC_INFO"))
        yield from [("POP_TOP", 0)] * 2 * (name == "PUSH_EXC_INFO")
    yield "JUMP_FORWARD", offset // 2


def _encoded(name: str, argument: int) -> bytes:
    """With the prefixes that a large argument needs, and the room for its inline caches."""
    *high, low = argument.to_bytes(max(1, (argument.bit_length() + 7) // 8))
    sizes = vars(dis)["_inline_cache_entries"]
    caches = sizes[dis.opmap[name]] if isinstance(sizes, list) else sizes.get(name, 0)
    prefixes = b"".join(bytes([dis.EXTENDED_ARG, each]) for each in high)
    return prefixes + bytes([dis.opmap[name], low]) + bytes(2 * caches)


def _exception_table(code: CodeType, shift: int) -> bytes:
    """An entry is four numbers in groups of six bits. Bit 7 begins it; bit 6 says more follow."""
    table = bytearray()
    for start, end, target, depth, lasti in handlers(code):
        first = len(table)
        fields = start // 2 + shift, (end - start) // 2, target // 2 + shift, 2 * depth + lasti
        for number in fields:
            places = range(max(number.bit_length() - 1, 0) // 6 * 6, -1, -6)
            table += bytes(number >> place & 63 | 64 * (place > 0) for place in places)
        table[first] |= 128
    return bytes(table)
