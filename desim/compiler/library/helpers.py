"""Slow paths for Python's syntax. The runtime calls these by name, through `helper`."""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from desim.compiler.library import (
    UNSET,
    find_special,
    is_data,
    python_call,
    unsupported,
    vars_get,
    vars_names,
    vars_set,
)
from desim.compiler.library.formatting import format_object, percent_format
from desim.compiler.library.iterators import SetIterator

__all__ = ["format_object", "percent_format"]

_UNARY = ((operator.neg, "__neg__"), (operator.pos, "__pos__"), (operator.invert, "__invert__"))


def each(source: Any) -> Iterator[Any]:
    for item in source:  # noqa: UP028 (this is what `yield from` rests on)
        yield item


def unpack(source: Any, count: int) -> list[Any]:
    items = []
    for item in source:
        items.append(item)
        if len(items) > count:
            break
    if len(items) != count:
        is_sized = type(source) in (list, tuple, dict)
        length = len(source) if is_sized else len(items)
        python_call(_raise_unpack_error, length, is_sized, "_," * count)
    return items


def unpack_starred(source: Any, before: int, after: int) -> list[Any]:
    items = list(source)
    if len(items) < before + after:
        python_call(_raise_unpack_error, len(items), True, "_," * (before + after) + "*_")
    return [*items[:before], items[before : len(items) - after], *items[len(items) - after :]]


def _raise_unpack_error(count: int, is_sized: bool, targets: str) -> None:
    """Let Python raise it, since the message differs between versions."""
    exec(f"[{targets}] = items", {"items": [0] * count if is_sized else range(count)})


def set_of(items: Any) -> Any:
    return python_call(set, items)


def search(source: Any, wanted: Any) -> bool:
    for item in source:  # noqa: SIM110 (a speed trick: `any` would need a generator)
        if wanted in (item,):  # identity, then equality
            return True
    return False


def iterate_slow(source: Any) -> Iterator[Any]:
    if not is_data(source):
        unsupported(f"loops over a {type(source).__name__}. Make a list of it before env.run()")
    if isinstance(source, set):
        return SetIterator(source)
    if isinstance(source, np.ndarray):
        return _rows(source, len(source))
    items: tuple[Any, ...] = python_call(tuple, source)
    return iter(items)


def _rows(array: Any, count: int) -> Iterator[Any]:
    for index in range(count):
        yield array[index]


def unary(function: Any, operand: Any) -> Any:
    for known, name in _UNARY:
        if known is function and (method := find_special(operand, name)):
            return method(operand)
    return python_call(function, operand)


def no_attribute(owner: Any, name: str) -> Any:
    if fallback := find_special(owner, "__getattr__"):
        return fallback(owner, name)
    if isinstance(owner, type):
        raise AttributeError(f"type object {owner.__name__!r} has no attribute {name!r}")
    raise AttributeError(f"{type(owner).__name__!r} object has no attribute {name!r}")


def copy_exception(error: BaseException) -> BaseException:
    copy = type(error)(*error.args)
    copy.__cause__ = error
    return copy


def construct(cls: Any, /, *args: Any, **kwargs: Any) -> Any:
    """Instantiate a class that defines `__new__`."""
    result = cls.__new__(cls, *args, **kwargs)
    if isinstance(result, cls) and (initializer := find_special(result, "__init__")):
        initializer(result, *args, **kwargs)
    return result


def unsupported_function(reason: str) -> Any:
    return lambda *_, **__: unsupported(reason)


def field_getter(index: int) -> Callable[[Any], Any]:
    """For a named tuple."""
    return lambda owner: tuple.__getitem__(owner, index)


def cached_getter(name: str, function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def compute(owner: Any) -> Any:
        value = vars(owner)[name] = function(owner)
        return value

    return compute


class VarsView:
    """The methods of an instance's `__dict__`, which here is a view of its attributes."""

    def __getitem__(self, name: str) -> Any:
        value = vars_get(self, name, UNSET)
        if value is UNSET:
            raise KeyError(name)
        return value

    def __setitem__(self, name: str, value: Any) -> None:
        vars_set(self, name, value)

    def __contains__(self, name: str) -> bool:
        return vars_get(self, name, UNSET) is not UNSET

    def __iter__(self) -> Iterator[str]:
        return iter(list(vars_names(self)))

    def __len__(self) -> int:
        return len(vars_names(self))

    def get(self, name: str, default: Any = None) -> Any:
        return vars_get(self, name, default)

    def setdefault(self, name: str, default: Any = None) -> Any:
        value = self[name] = vars_get(self, name, default)
        return value

    def update(self, more: Any = (), /, **kwargs: Any) -> None:
        for name, value in dict(more, **kwargs).items():
            self[name] = value

    def copy(self) -> dict[str, Any]:
        return {name: self[name] for name in self}

    def keys(self) -> Any:
        return self.copy().keys()

    def values(self) -> Any:
        return self.copy().values()

    def items(self) -> Any:
        return self.copy().items()
