"""Python's built-in functions on iterables, and the most used of functools and operator."""

import builtins
import functools
import math
import operator
import statistics
import sys
from types import CodeType
from typing import Any

from desim.compiler.ir import import_module
from desim.compiler.library import (
    REPLACEMENTS,
    UNSET,
    find_special,
    is_data,
    python_call,
    replaces,
    unsupported,
)
from desim.compiler.operators import call_with
from desim.compiler.runtime.mathematics import SUM_IS_COMPENSATED

_function: Any
_NUMBERS = (int, float, bool, complex)


@replaces(sum)
def _sum(source: Any, /, start: Any = 0) -> Any:
    """CPython's `sum` has special paths for plain numbers, with compensated summation from 3.12.

    So each run of numbers that would take such a path is passed to it. Other items are added in
    turn.
    """
    if type(start) in (str, bytes):
        iter(source)
        python_call(sum, (), start)
    total, numbers, is_plain = start, [], type(start) in _NUMBERS
    for item in source:
        if is_plain and (type(item) is float or type(item) in _NUMBERS):
            numbers.append(item)
            continue
        before = _sum_numbers(numbers, total)
        total, numbers = before + item, []
        is_plain = is_plain and type(before) is int and type(total) is float
    return _sum_numbers(numbers, total)


def _sum_numbers(numbers: list[Any], total: Any) -> Any:
    plain = total
    for number in numbers:
        plain = plain + number
    is_exact = not SUM_IS_COMPENSATED or type(plain) is int or len(numbers) < 2
    return plain if is_exact else python_call(sum, numbers, total)


@replaces(functools.reduce)
def _reduce(function: Any, source: Any, total: Any = UNSET, /) -> Any:
    for item in source:
        total = item if total is UNSET else function(total, item)
    return python_call(functools.reduce, None, ()) if total is UNSET else total


def _extreme(function: Any, is_least: bool) -> Any:
    def find(*args: Any, key: Any = None, default: Any = UNSET) -> Any:
        if not args or (len(args) > 1 and default is not UNSET):
            unsupported("calls min or max with arguments that it does not take")
        best = best_key = UNSET
        for item in args[0] if len(args) == 1 else args:
            rank = item if key is None else key(item)
            if best is UNSET or (rank < best_key if is_least else rank > best_key):
                best, best_key = item, rank
        if best is UNSET:
            return python_call(function, ()) if default is UNSET else default
        return best

    return find


replaces(min)(_extreme(min, True))
replaces(max)(_extreme(max, False))


@replaces(sorted)
def _sorted(source: Any, /, *, key: Any = None, reverse: Any = False) -> Any:
    items = list(source)
    items.sort(key=key, reverse=reverse)
    return items


@replaces(any)
def _any(source: Any) -> bool:
    for item in source:  # noqa: SIM110
        if item:
            return True
    return False


@replaces(all)
def _all(source: Any) -> bool:
    for item in source:  # noqa: SIM110
        if not item:
            return False
    return True


@replaces(getattr)
def _getattr(owner: Any, name: str, default: Any) -> Any:
    try:
        return getattr(owner, name)
    except AttributeError:
        return default


@replaces(hasattr)
def _hasattr(owner: Any, name: str) -> bool:
    return getattr(owner, name, UNSET) is not UNSET


def _with_list_argument(function: Any) -> Any:
    """A list can be copied for a call into Python, but a generator cannot."""
    return lambda source, /, *more: python_call(
        function, source if is_data(source) else list(source), *more
    )


for _function in (
    math.fsum, frozenset, statistics.mean, statistics.fmean, statistics.median, statistics.stdev,
):  # fmt: skip
    replaces(_function)(_with_list_argument(_function))


def _via_special_method(function: Any, name: str) -> Any:
    def convert(*args: Any) -> Any:
        method = find_special(args[0], name) if args else None
        return method(*args) if method else python_call(function, *args)

    return convert


for _function in (abs, float, int):
    replaces(_function)(_via_special_method(_function, f"__{_function.__name__}__"))


@replaces(builtins.__build_class__)
def _define_class(*_: Any, **__: Any) -> None:
    unsupported("defines a class. Define it before env.run()")


@replaces(delattr)
def _delete_attribute(*_: Any) -> None:
    unsupported(
        "deletes an attribute that is not a plain one of your own object. Set it to None instead"
    )


@replaces(import_module)
def _imported(name: str, names: Any) -> Any:
    if not python_call(_is_loaded, name):
        unsupported("imports a module for the first time. Move the import to the top of the file")
    return python_call(import_module, name, names)


def _is_loaded(name: str) -> bool:
    return name in sys.modules


@replaces(functools.partial)
def partial(function: Any, /, *first: Any, **fixed: Any) -> Any:
    names, values = tuple(fixed), tuple(fixed.values())

    def call(*args: Any, **kwargs: Any) -> Any:
        if kwargs:
            return function(*first, *args, **{**fixed, **kwargs})
        return call_with(function, first, args, names, values)

    return call


@replaces(operator.itemgetter)
def item_getter(*keys: Any) -> Any:
    return lambda owner: owner[keys[0]] if len(keys) == 1 else tuple(owner[key] for key in keys)


@replaces(operator.attrgetter)
def attribute_getter(*names: str) -> Any:
    paths = [name.split(".") for name in names]

    def follow(owner: Any, path: list[str]) -> Any:
        for name in path:
            owner = getattr(owner, name)
        return owner

    return lambda o: follow(o, paths[0]) if len(paths) == 1 else tuple(follow(o, p) for p in paths)


# By the id of its code, the class that each closure above stands for.
CLOSURE_CLASSES = {
    id(code): kind
    for kind in (functools.partial, operator.itemgetter, operator.attrgetter)
    for code in REPLACEMENTS[id(kind)][1].__code__.co_consts
    if isinstance(code, CodeType)
}
