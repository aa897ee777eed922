"""Loops, ranges and unpacking. A built-in iterator over a collection or a range is a `Cursor`."""

import itertools
from collections import deque

from desim.compiler.dialect import (
    FAILED,
    WORD,
    Failure,
    Unsupported,
    attempt,
    inline,
    noinline,
    python_object,
)
from desim.compiler.intrinsics import intrinsic
from desim.compiler.layout.objects import Cursor, CursorMode, Dict, GeneratorFrame, Sequence, Thunk
from desim.compiler.layout.shapes import Kind, Shapes, name_entry
from desim.compiler.layout.state import VM
from desim.compiler.layout.values import MISSING, NONE, ONE, ZERO, Value, Values
from desim.compiler.runtime.attributes import helper, special_method
from desim.compiler.runtime.comparisons import is_same
from desim.compiler.runtime.dicts import check_unchanged, entry_at
from desim.compiler.runtime.exceptions import STOP_ITERATION, is_exception, raise_value
from desim.compiler.runtime.generators import next_from
from desim.compiler.runtime.heap import allocate, new_with_items, safepoint
from desim.compiler.runtime.invoke import call1, call2, call3
from desim.compiler.runtime.lists import (
    build_tuple,
    is_list,
    is_sequence,
    items_of,
    list_append,
    new_list,
    pair,
)
from desim.compiler.runtime.numbers import INTEGER, fits, number_kind, to_int
from desim.compiler.runtime.primitives import memmove
from desim.compiler.runtime.tags import base_of, has_shape, is_int, kind_of, tag_int, untag_int
from desim.compiler.runtime.unboxing import unbox

_ITER, _NEXT = map(name_entry, ("__iter__", "__next__"))
_ITERATE, _UNPACK, _STARRED, _SET_OF = map(
    name_entry, ("iterate_slow", "unpack", "unpack_starred", "set_of")
)
_RANGE, _SLICE = python_object("range", range), python_object("slice", slice)
_CURSOR_WORDS = len(Cursor.fields)
KEYS_OF, VALUES_OF, _PAIRS = (
    python_object(f"dict.{n}", vars(dict)[n]) for n in ("keys", "values", "items")
)


@inline
def new_cursor(mode: int, source: Value, position: Value, stop: Value, step: Value) -> Cursor:
    obj = Cursor(allocate(Shapes.CURSOR, _CURSOR_WORDS))
    obj.mode, obj.source, obj.position = tag_int(mode), source, position
    obj.stop, obj.step, obj.number = stop, step, NONE
    return obj


@intrinsic(iter)
@inline
def get_iter(source: Value) -> Value:
    return source if kind_of(source) == Kind.CURSOR else new_iterator(source)


def new_iterator(source: Value) -> Value:
    kind = kind_of(source)
    if kind in (Kind.TUPLE, Kind.LIST):
        return new_cursor(CursorMode.SEQUENCE, source, ZERO, NONE, NONE)
    if kind in (Kind.DEQUE, Kind.DICT):
        return iter_collection(source)
    if kind == Kind.RANGE:
        parts = Thunk(source).items
        return new_cursor(CursorMode.RANGE, NONE, parts[0], parts[1], parts[2])
    if kind in (Kind.CURSOR, Kind.GENERATOR, Kind.SAMPLER):
        return source
    if kind == Kind.VIEW:
        callee = Thunk(source).callee
        mode = CursorMode.VALUES if callee == VALUES_OF else CursorMode.ITEMS
        mode = CursorMode.KEYS if callee == KEYS_OF else mode
        return iter_dict(Dict(Thunk(source).items[0]), mode)
    if kind in (Kind.INSTANCE, Kind.VARS) and special_method(source, _ITER):
        return call1(special_method(source, _ITER), source)
    return call1(helper(_ITERATE), source)


@intrinsic(list.__iter__, tuple.__iter__, deque.__iter__, dict.__iter__)
def iter_collection(self: Value) -> Value:
    if base_of(self) == Kind.DICT:
        return iter_dict(Dict(self), CursorMode.KEYS)
    if base_of(self) == Kind.DEQUE:
        return new_cursor(CursorMode.DEQUE, self, ZERO, tag_int(Sequence(self).length), NONE)
    return new_cursor(CursorMode.SEQUENCE, self, ZERO, NONE, NONE) if is_sequence(self) else MISSING


def iter_dict(source: Dict, mode: int) -> Value:
    obj = new_cursor(mode, source, ZERO, tag_int(source.count), NONE)
    obj.hidden_version = source.added
    return obj


@inline
def advance(iterator: Value) -> Value:
    """Returns the iterator's next item, or `MISSING`."""
    if has_shape(iterator, Shapes.CURSOR):
        cursor = Cursor(iterator)
        if cursor.mode == tag_int(CursorMode.SEQUENCE) and cursor.number == NONE:
            source, index = Sequence(cursor.source), untag_int(cursor.position)
            if index < source.length:
                cursor.position = tag_int(index + 1)
                return source.items[index]
    return advance_slow(iterator)


@inline
def advance_to_pair(iterator: Value) -> Value:
    """A speed trick: a pair that is unpacked at once is never allocated.

    Returns its first item, or `MISSING`, and leaves the other for `get_receiver`.
    """
    if has_shape(iterator, Shapes.CURSOR):
        cursor = Cursor(iterator)
        if cursor.mode == tag_int(CursorMode.SEQUENCE) and cursor.number != NONE:
            source, index = Sequence(cursor.source), untag_int(cursor.position)
            number = cursor.number
            if index < source.length:
                cursor.position, cursor.number = tag_int(index + 1), Value(number + 1)
                VM.receiver = source.items[index]
                return number
    return advance_to_pair_slow(iterator)


@noinline
def advance_to_pair_slow(iterator: Value) -> Value:
    item = advance(iterator)
    if not item:
        return MISSING
    both = Sequence(unpack_sequence(item, 2))
    VM.receiver = both.items[1]
    return both.items[0]


@noinline
def advance_slow(iterator: Value) -> Value:
    kind = kind_of(iterator)
    if kind != Kind.CURSOR:
        is_generator = kind == Kind.GENERATOR
        return next_from(GeneratorFrame(iterator)) if is_generator else next_by_method(iterator)
    cursor = Cursor(iterator)
    item = next_number(cursor) if cursor.mode == tag_int(CursorMode.RANGE) else next_item(cursor)
    if not item:
        cursor.mode, cursor.source = tag_int(CursorMode.EXHAUSTED), NONE
    elif cursor.number != NONE:
        item, cursor.number = pair(cursor.number, item), Value(cursor.number + 1)
    return item


def next_by_method(iterator: Value) -> Value:
    if not special_method(iterator, _NEXT):
        raise Unsupported("takes an item from something that is not an iterator")
    item = Value(attempt(call1(special_method(iterator, _NEXT), iterator)))
    if item != FAILED:
        return item
    if not is_exception(VM.exception, STOP_ITERATION):
        raise Failure
    VM.exception = MISSING
    return MISSING


@inline
def next_number(cursor: Cursor) -> Value:
    number, step = cursor.position, untag_int(cursor.step)
    if cursor.stop != NONE and (number >= cursor.stop if step > 0 else number <= cursor.stop):
        return MISSING
    if not fits(untag_int(number) + step):
        raise Unsupported("counts beyond 140 trillion")
    cursor.position = Value(number + step)
    return number


def next_item(cursor: Cursor) -> Value:
    mode, index = untag_int(cursor.mode), untag_int(cursor.position)
    source = Sequence(cursor.source)
    if CursorMode.KEYS <= mode <= CursorMode.ITEMS:
        return next_entry(cursor, Dict(source), mode)
    if mode == CursorMode.DEQUE:
        is_moved = cursor.hidden_version not in (0, source.items)
        if is_moved or cursor.stop != tag_int(source.length):
            raise Unsupported("changes a deque while it loops over it")
        cursor.hidden_version = source.items
    if mode == CursorMode.CYCLE and cursor.stop != NONE:
        check_first_round(cursor, index)
    if (
        mode == CursorMode.EXHAUSTED
        or not source.length
        or (mode != CursorMode.CYCLE and index >= source.length)
    ):
        return MISSING
    cursor.position = tag_int(index + 1)
    return source.items[index % source.length if mode == CursorMode.CYCLE else index]


def check_first_round(cursor: Cursor, index: int) -> None:
    """Until its first pass ends, an `itertools.cycle` sees changes to its list, held in `stop`."""
    saved, listed = Sequence(cursor.source), Sequence(cursor.stop)
    is_in_both = index < saved.length and index < listed.length
    if index == saved.length and index >= listed.length:
        cursor.stop = NONE
    elif not is_in_both or not is_same(listed.items[index], saved.items[index]):
        raise Unsupported("changes a list that an itertools.cycle has not yet been through")


def next_entry(cursor: Cursor, source: Dict, mode: int) -> Value:
    check_unchanged(source, cursor)
    for index in range(untag_int(cursor.position), source.used):
        entry = entry_at(source, index)
        if entry[1]:
            cursor.position = tag_int(index + 1)
            if mode == CursorMode.ITEMS:
                return pair(entry[1], entry[2])
            return entry[1 if mode == CursorMode.KEYS else 2]
    return MISSING


@intrinsic(next)
def next_of(iterator: Value, default: Value = MISSING) -> Value:
    item = advance(iterator)
    if item or default:
        return item if item else default
    return raise_value(unbox(STOP_ITERATION, False), MISSING)


@intrinsic(enumerate)
def new_enumerate(iterable: Value, start: Value = ZERO) -> Value:
    kind = kind_of(iterable)
    if not is_int(start) or not (Kind.TUPLE <= kind <= Kind.DICT or kind == Kind.RANGE):
        return MISSING
    if kind == Kind.LIST:
        cursor = new_cursor(CursorMode.SEQUENCE, iterable, ZERO, NONE, NONE)
    else:
        cursor = Cursor(get_iter(iterable))
    cursor.number = start
    return cursor


@intrinsic(itertools.count)
def new_count(start: Value = ZERO, step: Value = ONE) -> Value:
    are_ints = is_int(start) and is_int(step)
    return new_cursor(CursorMode.RANGE, NONE, start, NONE, step) if are_ints else MISSING


@intrinsic(range)
def new_range(arguments: Values, count: int) -> Value:
    if not 1 <= count <= 3:
        return MISSING
    obj = Thunk(new_with_items(Shapes.RANGE, 3))
    obj.callee, obj.items[0], obj.items[2] = _RANGE, ZERO, ONE
    for index in range(count):
        if not number_kind(arguments[index]) & INTEGER:
            return MISSING
        obj.items[index + (count == 1)] = tag_int(to_int(arguments[index]))
    return obj if obj.items[2] != ZERO else MISSING


def build_slice(parts: Values, count: int) -> Value:
    obj = Thunk(new_with_items(Shapes.SLICE, count))
    obj.callee = _SLICE
    memmove(obj.items, parts, WORD * count)
    return obj


@inline
def new_view(source: Value, callee: int) -> Value:
    if base_of(source) != Kind.DICT:
        return MISSING
    obj = Thunk(new_with_items(Shapes.VIEW, 1))
    obj.callee, obj.items[0] = callee, source
    return obj


@intrinsic(dict.keys)
def dict_keys(self: Value) -> Value:
    return new_view(self, KEYS_OF)


@intrinsic(dict.values)
def dict_values(self: Value) -> Value:
    return new_view(self, VALUES_OF)


@intrinsic(dict.items)
def dict_items(self: Value) -> Value:
    return new_view(self, _PAIRS)


@intrinsic()
def viewed_dict(view: Value) -> Value:
    return Thunk(view).items[0]


@intrinsic(list)
def as_list(source: Value = MISSING) -> Value:
    obj = new_list()
    if source:
        extend(obj, source)
    return obj


@intrinsic(list.extend, deque.extend)
def extend(self: Value, source: Value) -> Value:
    if not is_list(self):
        return MISSING
    iterator = get_iter(items_of(source) if source == self else source)
    item = advance(iterator)
    while item:
        list_append(self, item)
        safepoint()
        item = advance(iterator)
    return NONE


@intrinsic(tuple)
def as_tuple(source: Value = MISSING) -> Value:
    if kind_of(source) == Kind.TUPLE:
        return source
    items = Sequence(source if kind_of(source) == Kind.LIST else as_list(source))
    return build_tuple(items.items, items.length)


def build_set(items: Values, count: int) -> Value:
    return call1(helper(_SET_OF), build_tuple(items, count))


@inline
def unpack_sequence(source: Value, count: int) -> Value:
    """Returns a tuple or a list of exactly `count` items."""
    if kind_of(source) in (Kind.TUPLE, Kind.LIST) and Sequence(source).length == count:
        return source
    return unpack_sequence_slow(source, count)


@noinline
def unpack_sequence_slow(source: Value, count: int) -> Value:
    return call2(helper(_UNPACK), source, tag_int(count))


def unpack_starred(source: Value, before: Value, after: Value) -> Value:
    return call3(helper(_STARRED), source, before, after)
