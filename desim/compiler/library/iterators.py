"""Python's built-in iterators and the most used of itertools.

They are classes and not generators, because the originals survive an exception, and some poll their
source again after it has ended. Python may resume one after the run, so `__next__` uses no runtime
primitives.
"""

import itertools
import operator
from collections import deque
from typing import Any

from desim.compiler.library import (
    UNSET,
    find_special,
    is_data,
    last_key,
    python_call,
    replaces,
    unsupported,
    viewed_dict,
)
from desim.cpython.sets import next_member

_KEYS: Any = type({0: 0}.keys())
_VALUES: Any = type({0: 0}.values())
_ITEMS: Any = type({0: 0}.items())
_MAX_ROWS = 100_000


class BuiltinProxy:
    """`isinstance` and `type` report it as the `original`."""

    __slots__ = ()
    original: Any

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return self.original

    def __iter__(self) -> Any:
        return self


def proxy_for(original: Any) -> Any:
    def register(cls: type[BuiltinProxy]) -> type[BuiltinProxy]:
        cls.original = original
        return replaces(original)(cls)

    return register


@proxy_for(enumerate)
class _Enumerate(BuiltinProxy):
    def __init__(self, iterable: Any, start: Any = 0) -> None:
        self.number, self.source = operator.index(start), iter(iterable)

    def __next__(self) -> Any:
        item = next(self.source)
        self.number += 1
        return self.number - 1, item


@proxy_for(zip)
class _Zip(BuiltinProxy):
    def __init__(self, /, *sources: Any, strict: Any = False) -> None:
        self.is_strict, self.sources = bool(strict), [iter(each) for each in sources]

    def __next__(self) -> Any:
        row: list[Any] = []
        for source in self.sources:
            item = next(source, UNSET)
            if item is UNSET:
                if self.is_strict:
                    self._check_ends(len(row))
                raise StopIteration
            row.append(item)
        if not row:
            raise StopIteration
        return tuple(row)

    def _check_ends(self, ended: int) -> None:
        if ended:
            raise ValueError(_length_mismatch(ended, "shorter"))
        for index in range(1, len(self.sources)):
            if next(self.sources[index], UNSET) is not UNSET:
                raise ValueError(_length_mismatch(index, "longer"))


def _length_mismatch(index: int, relation: str) -> str:
    others = "argument 1" if index == 1 else f"arguments 1-{index}"
    return f"zip() argument {index + 1} is {relation} than {others}"


@proxy_for(map)
class _Map(BuiltinProxy):
    def __init__(self, function: Any, source: Any, /, *more: Any) -> None:
        self.function, self.has_rows = function, bool(more)
        self.source = zip(source, *more, strict=False) if more else iter(source)

    def __next__(self) -> Any:
        item = next(self.source)
        return self.function(*item) if self.has_rows else self.function(item)


@proxy_for(filter)
class _Filter(BuiltinProxy):
    def __init__(self, test: Any, source: Any, /) -> None:
        self.test, self.source = test, iter(source)

    def __next__(self) -> Any:
        while True:
            item = next(self.source)
            if item if self.test is None else self.test(item):
                return item


@replaces(reversed)
def _reversed(source: Any, /) -> Any:
    cls = type(source)
    if cls is range:
        return iter(source[::-1])
    if cls in (dict, _KEYS, _VALUES, _ITEMS):
        return _ReversedDict(source if cls is dict else viewed_dict(source), cls)
    if cls is deque:
        return _ReversedDeque(source)
    if cls in (set, frozenset) or not (is_data(source) or isinstance(source, tuple)):
        unsupported(f"reverses a {cls.__name__}. Make a list of it first")
    if method := find_special(source, "__reversed__"):
        return method(source)
    return _ReversedList(source) if cls is list else _Reversed(source)


class _Reversed(BuiltinProxy):
    original: Any = reversed

    def __init__(self, source: Any) -> None:
        self.source, self.left = source, len(source)

    def __next__(self) -> Any:
        if not 0 < self.left <= len(self.source):
            self.left = 0
            raise StopIteration
        self.left -= 1
        return self.source[self.left]


class _ReversedList(_Reversed):
    original = type(reversed([0]))


class _ReversedDeque(_Reversed):
    original = type(reversed(deque([0])))

    def __init__(self, source: Any) -> None:
        self.source, self.left, self.size = source, len(source), len(source)

    def __next__(self) -> Any:
        if not self.left:
            raise StopIteration
        if len(self.source) != self.size:
            self.left = 0
            raise RuntimeError("deque mutated during iteration")
        self.left -= 1
        return self.source[self.left]


class _ReversedDict(BuiltinProxy):
    """A speed trick: the keys are listed only if more than the last is wanted."""

    original = type(reversed({0: 0}))

    def __init__(self, source: Any, view: Any) -> None:
        self.source, self.view, self.size, self.left = source, view, len(source), len(source)
        self.keys = [last_key(source)] if source else []

    def __next__(self) -> Any:
        if self.left >= 0 and dict.__len__(self.source) != self.size:
            raise RuntimeError("dictionary changed size during iteration")
        self.left -= 1
        if self.left < 0:
            raise StopIteration
        if not self.keys:
            self.keys = list(dict.keys(self.source))[: self.left + 1]
        key = self.keys.pop()
        if self.view is dict or self.view is _KEYS:
            return key
        value = dict.get(self.source, key)
        return value if self.view is _VALUES else (key, value)


class SetIterator(BuiltinProxy):
    """It walks the set's own hash table, as Python's iterator does."""

    original = type(iter({0}))

    def __init__(self, source: Any) -> None:
        self.source, self.size, self.position = source, len(source), 0

    def __next__(self) -> Any:
        if self.source is not None and len(self.source) != self.size:
            self.size = -1
            raise RuntimeError("Set changed size during iteration")
        found = None if self.source is None else next_member(self.source, self.position)
        if found is None:
            self.source = None
            raise StopIteration
        self.position = found[0]
        return found[1]


@proxy_for(itertools.count)
class _Count(BuiltinProxy):
    def __init__(self, start: Any = 0, step: Any = 1) -> None:
        self.number, self.step = python_call(_first_count, start, step), step

    def __next__(self) -> Any:
        number, self.number = self.number, self.number + self.step
        return number


def _first_count(start: Any, step: Any) -> Any:
    return next(itertools.count(start, step))


@proxy_for(itertools.repeat)
class _Repeat(BuiltinProxy):
    def __init__(self, object: Any, times: Any = UNSET) -> None:
        self.item, self.left = object, -1 if times is UNSET else max(operator.index(times), 0)

    def __next__(self) -> Any:
        if not self.left:
            raise StopIteration
        self.left -= self.left > 0
        return self.item


@proxy_for(itertools.chain)
class _Chain(BuiltinProxy):
    def __init__(self, /, *sources: Any) -> None:
        self.sources: Any = iter(sources)
        self.active: Any = None

    def __next__(self) -> Any:
        while self.sources is not None:
            if self.active is None:
                sources, self.sources = self.sources, None  # any failure here ends it
                self.active, self.sources = iter(next(sources)), sources
            item = next(self.active, UNSET)
            if item is not UNSET:
                return item
            self.active = None
        raise StopIteration


@replaces(vars(itertools.chain)["from_iterable"])
def _chain_from(_: Any, sources: Any, /) -> Any:
    result = _Chain()
    result.sources = iter(sources)
    return result


@proxy_for(itertools.cycle)
class _Cycle(BuiltinProxy):
    def __init__(self, source: Any, /) -> None:
        self.source, self.position = iter(source), 0
        self.saved: list[Any] = []

    def __next__(self) -> Any:
        if self.source is not None:
            item = next(self.source, UNSET)
            if item is not UNSET:
                self.saved.append(item)
                return item
            self.source = None
        if not self.saved:
            raise StopIteration
        self.position += 1
        return self.saved[(self.position - 1) % len(self.saved)]


@proxy_for(itertools.islice)
class _Islice(BuiltinProxy):
    def __init__(self, source: Any, /, *limits: Any) -> None:
        python_call(_validate_limits, limits)
        start, self.stop, step = (0, limits[0], 1) if len(limits) == 1 else (*limits, 1)[:3]
        self.source, self.taken, self.wanted, self.step = iter(source), 0, start or 0, step or 1

    def __next__(self) -> Any:
        source, self.source = self.source, None  # any failure ends it
        while source is not None and self.taken < self.wanted:
            next(source)
            self.taken += 1
        if source is None or (self.stop is not None and self.taken >= self.stop):
            raise StopIteration
        item = next(source)
        self.source, self.taken, self.wanted = source, self.taken + 1, self.wanted + self.step
        if self.stop is not None and self.wanted > self.stop:
            self.wanted = self.stop
        return item


def _validate_limits(limits: Any) -> None:
    itertools.islice((), *limits)


@proxy_for(itertools.accumulate)
class _Accumulate(BuiltinProxy):
    def __init__(self, iterable: Any, func: Any = None, *, initial: Any = None) -> None:
        self.source, self.function, self.initial = iter(iterable), func, initial
        self.has_total, self.total = False, initial

    def __next__(self) -> Any:
        if self.initial is not None:
            self.initial = None
        elif not self.has_total:
            self.total = next(self.source)
        elif self.function is None:
            self.total = self.total + next(self.source)
        else:
            self.total = self.function(self.total, next(self.source))
        self.has_total = True
        return self.total


@proxy_for(itertools.pairwise)
class _Pairwise(BuiltinProxy):
    def __init__(self, source: Any, /) -> None:
        self.source: Any = iter(source)
        self.last = UNSET

    def __next__(self) -> Any:
        source, self.source = self.source, None  # any failure ends it
        if source is None:
            raise StopIteration
        first = next(source) if self.last is UNSET else self.last
        self.last, self.source = next(source), source
        return first, self.last


@proxy_for(itertools.starmap)
class _Starmap(BuiltinProxy):
    def __init__(self, function: Any, source: Any, /) -> None:
        self.function, self.source = function, iter(source)

    def __next__(self) -> Any:
        return self.function(*tuple(next(self.source)))


@proxy_for(itertools.takewhile)
class _TakeWhile(BuiltinProxy):
    def __init__(self, test: Any, source: Any, /) -> None:
        self.test, self.source, self.is_over = test, iter(source), False

    def __next__(self) -> Any:
        if not self.is_over:
            item = next(self.source)
            if self.test(item):
                return item
        self.is_over = True
        raise StopIteration


@proxy_for(itertools.zip_longest)
class _ZipLongest(BuiltinProxy):
    def __init__(self, /, *sources: Any, fillvalue: Any = None) -> None:
        self.sources: list[Any] = [iter(each) for each in sources]
        self.active, self.fill = len(sources), fillvalue

    def __next__(self) -> Any:
        active, self.active = self.active, 0  # any failure ends it
        row = []
        for index in range(len(self.sources) if active else 0):
            source = self.sources[index]
            item = self.fill if source is None else next(source, UNSET)
            if item is UNSET:
                item, self.sources[index], active = self.fill, None, active - 1
            row.append(item)
        if not active:
            raise StopIteration
        self.active = active
        return tuple(row)


@proxy_for(itertools.groupby)
class _GroupBy(BuiltinProxy):
    """ahead: the key and the item that have been read but not given out, or None."""

    def __init__(self, iterable: Any, key: Any = None) -> None:
        self.source, self.function, self.key = iter(iterable), key, UNSET
        self.ahead: Any = None
        self.group: Any = None

    def __next__(self) -> Any:
        self.group = None
        if self.ahead is None:
            self.read()
        while self.key is not UNSET and self.is_in_group():
            self.read()
        self.key, self.group = self.ahead[0], _Group(self)
        return self.key, self.group

    def read(self) -> None:
        item = next(self.source)
        self.ahead = item if self.function is None else self.function(item), item

    def is_in_group(self) -> bool:
        return bool((self.key,) == self.ahead[:1])  # identity, then equality


class _Group(BuiltinProxy):
    original = type(next(itertools.groupby([0]))[1])

    def __init__(self, groups: _GroupBy) -> None:
        self.groups = groups

    def __next__(self) -> Any:
        groups = self.groups
        if groups.group is self and groups.ahead is None:
            groups.read()
        if groups.group is not self or not groups.is_in_group():
            raise StopIteration
        (_, item), groups.ahead = groups.ahead, None
        return item


class _Combinatoric(BuiltinProxy):
    """Python generates the tuples of indices, and the items are looked up here."""

    def __init__(self, /, *args: Any, **kwargs: Any) -> None:
        count = len(args) if self.original is itertools.product else 1
        self.pools = [list(each) for each in args[:count] if kwargs.get("repeat", 1)]
        sizes = [len(each) for each in self.pools]
        rows = python_call(_index_rows, self.original, sizes, args[count:], kwargs)
        if len(rows) > _MAX_ROWS:
            unsupported(f"asks itertools for over {_MAX_ROWS:,} rows")
        self.rows = iter(rows)

    def __next__(self) -> Any:
        pools = self.pools
        return tuple([pools[k % len(pools)][index] for k, index in enumerate(next(self.rows))])


def _index_rows(function: Any, sizes: list[int], more: Any, kwargs: dict[str, Any]) -> list[Any]:
    return list(itertools.islice(function(*map(range, sizes), *more, **kwargs), _MAX_ROWS + 1))


for _function in (itertools.product, itertools.combinations, itertools.permutations):
    proxy_for(_function)(type(_function.__name__, (_Combinatoric,), {}))
