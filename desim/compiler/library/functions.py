"""Python's built-in functions on iterables, and the most used of itertools, heapq and their kin."""

import bisect
import builtins
import functools
import heapq
import itertools
import math
import operator
import statistics
import sys
from collections.abc import Iterator
from types import FunctionType, ModuleType
from typing import Any

from desim.compiler.library import UNSET, by_python, is_data, method_named, refuse, replaces
from desim.compiler.steps import imported

# The runtime has one class for all views of a dict.
_LISTED_FIRST: Any = (dict, range, type({0: 0}.keys()))
_function: Any
_SUM_IS_COMPENSATED = sys.version_info >= (3, 12)


@replaces(sum)
def _sum(source: Any, /, start: Any = 0) -> Any:
    items, total = list(source), start
    if isinstance(start, str):
        by_python(sum, (), start)
    for item in items:
        total = total + item
    is_rounded = _SUM_IS_COMPENSATED and isinstance(total, float) and len(items) > 1
    return by_python(sum, items, start) if is_rounded else total


def _extreme(function: Any, is_least: bool) -> Any:
    def find(*given: Any, key: Any = None, default: Any = UNSET) -> Any:
        best = best_key = UNSET
        for item in given[0] if len(given) == 1 else given:
            rank = item if key is None else key(item)
            if best is UNSET or (rank < best_key if is_least else rank > best_key):
                best, best_key = item, rank
        if best is UNSET:
            return by_python(function, ()) if default is UNSET else default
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


def _on_a_list(function: Any) -> Any:
    """Python can be lent a list, but not a generator."""
    return lambda source, /, *more: by_python(
        function, source if is_data(source) else list(source), *more
    )


for _function in (
    math.fsum, frozenset, statistics.mean, statistics.fmean, statistics.median, statistics.stdev,
):  # fmt: skip
    replaces(_function)(_on_a_list(_function))


def _asking(function: Any, name: str) -> Any:
    def convert(*given: Any) -> Any:
        method = method_named(given[0], name) if given else None
        return method(*given) if method else by_python(function, *given)

    return convert


for _function in (abs, float, int):
    replaces(_function)(_asking(_function, f"__{_function.__name__}__"))


@replaces(enumerate)
def _enumerate(iterable: Any, start: Any = 0) -> Any:
    return zip(itertools.count(start), iterable, strict=False)


@replaces(zip)
def _zip(*sources: Any, strict: Any = False) -> Any:
    return _zipped([iter(each) for each in sources], strict)


def _zipped(iterators: list[Any], strict: bool) -> Iterator[Any]:
    while iterators:
        row: list[Any] = []
        for iterator in iterators:
            item = next(iterator, UNSET)
            if item is UNSET:
                if strict:
                    _check_ends(iterators, len(row))
                return
            row.append(item)
        yield tuple(row)


def _check_ends(iterators: list[Any], ended: int) -> None:
    """Python's own zip words the complaint."""
    if ended:
        by_python(_zip_strictly, ended, False)
    for index in range(1, len(iterators)):
        if next(iterators[index], UNSET) is not UNSET:
            by_python(_zip_strictly, index, True)


def _zip_strictly(index: int, is_longer: bool) -> None:
    list(zip(*[[0] * (not is_longer)] * index, [0] * is_longer, strict=True))


@replaces(map)
def _map(function: Any, source: Any, *more: Any) -> Any:
    if more:
        return (function(*row) for row in zip(source, *more, strict=False))
    return (function(item) for item in source)


@replaces(filter)
def _filter(test: Any, source: Any) -> Any:
    return (item for item in source if (item if test is None else test(item)))


@replaces(reversed)
def _reversed(source: Any) -> Any:
    if isinstance(source, _LISTED_FIRST):
        return iter(list(source)[::-1])
    if isinstance(source, (set, frozenset)) or not (is_data(source) or isinstance(source, tuple)):
        refuse(f"reverses a {type(source).__name__}. Make a list of it first")
    return _backwards(source, len(source))


def _backwards(source: Any, index: int) -> Iterator[Any]:
    while 0 < index <= len(source):
        index -= 1
        yield source[index]


@replaces(itertools.count)
def _count(start: Any = 0, step: Any = 1) -> Any:
    return _counted(start, step)


def _counted(number: Any, step: Any) -> Iterator[Any]:
    while True:
        yield number
        number = number + step


@replaces(itertools.repeat)
def _repeat(item: Any, times: Any = None) -> Any:
    return (item for _ in (itertools.count() if times is None else range(times)))


@replaces(itertools.chain)
def _chain(*sources: Any) -> Any:
    return (item for source in sources for item in source)


@replaces(vars(itertools.chain)["from_iterable"])
def _chain_from(_: Any, sources: Any) -> Any:
    return (item for source in sources for item in source)


@replaces(itertools.cycle)
def _cycle(source: Any) -> Any:
    return _cycled(iter(source))


def _cycled(iterator: Any) -> Iterator[Any]:
    seen = []
    for item in iterator:
        seen.append(item)
        yield item
    while seen:
        yield from seen


@replaces(itertools.islice)
def _islice(source: Any, *limits: Any) -> Any:
    by_python(_judge_limits, limits)
    start, stop, step = (None, limits[0], None) if len(limits) == 1 else (*limits, None)[:3]
    start, step = start or 0, step or 1
    numbered = zip(
        itertools.count() if stop is None else range(max(start, stop)), source, strict=False
    )
    return (item for k, item in numbered if k >= start and not (k - start) % step)


def _judge_limits(limits: Any) -> None:
    itertools.islice((), *limits)


def _places(function: Any, counts: list[int], more: Any, named: dict[str, Any]) -> list[Any]:
    return list(function(*map(range, counts), *more, **named))


def _selecting(function: Any) -> Any:
    """Python picks the places, and the items are then found here."""

    def select(*given: Any, **named: Any) -> Any:
        count = len(given) if function is itertools.product else 1
        pools = [list(each) for each in given[:count]]
        rows = by_python(_places, function, [len(each) for each in pools], given[count:], named)
        return (tuple([pools[k % count][place] for k, place in enumerate(row)]) for row in rows)

    return select


for _function in (itertools.product, itertools.combinations, itertools.permutations):
    replaces(_function)(_selecting(_function))


@replaces(builtins.__build_class__)
def _define_class(*_: Any, **__: Any) -> None:
    refuse("defines a class. Define it before env.run()")


@replaces(delattr)
def _delete_attribute(*_: Any) -> None:
    refuse("deletes an attribute. Set it to None instead")


@replaces(imported)
def _imported(name: str, names: Any) -> Any:
    if not by_python(_is_loaded, name):
        refuse("imports a module for the first time. Move the import to the top of the file")
    return by_python(imported, name, names)


def _is_loaded(name: str) -> bool:
    return name in sys.modules


@replaces(itertools.accumulate)
def _accumulate(source: Any, func: Any = None) -> Any:
    return _accumulated(iter(source), func)


def _accumulated(iterator: Any, function: Any) -> Iterator[Any]:
    total = UNSET
    for item in iterator:
        total = item if total is UNSET else function(total, item) if function else total + item
        yield total


@replaces(functools.partial)
def partial(function: Any, /, *first: Any, **fixed: Any) -> Any:
    if fixed:
        return lambda *given, **named: function(*first, *given, **{**fixed, **named})
    return lambda *given, **named: function(*first, *given, **named)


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


def _replace_accelerated(module: ModuleType) -> None:
    """These modules define their functions in Python, and then import faster ones over them."""

    def refusing_import(name: str, *more: Any) -> Any:
        if name == f"_{module.__name__}":
            raise ImportError(name)
        return __import__(name, *more)

    names = {"__name__": module.__name__, "__builtins__": {**vars(builtins)}}
    names["__builtins__"]["__import__"] = refusing_import  # type: ignore[index]
    exec(module.__loader__.get_code(module.__name__), names)  # type: ignore[union-attr]
    for name, function in names.items():
        if isinstance(function, FunctionType) and not isinstance(vars(module)[name], FunctionType):
            replaces(vars(module)[name])(function)


_replace_accelerated(heapq)
_replace_accelerated(bisect)
