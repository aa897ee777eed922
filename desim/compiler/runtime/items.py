"""Square brackets, `in` and `len`, on whatever has them."""

import operator

from desim.compiler.dialect import Unsupported, apart, inlined, python_object
from desim.compiler.runtime.attributes import helper, special
from desim.compiler.runtime.comparing import truth
from desim.compiler.runtime.dicts import dict_contains, look_up, store
from desim.compiler.runtime.foreign import PyArray, array_item, set_array_item
from desim.compiler.runtime.iterating import KEYS_OF
from desim.compiler.runtime.layout import (
    ARRAY,
    CLASS,
    DEQUE,
    DICT,
    FOREIGN,
    MISSING,
    NONE,
    RANGE,
    TEXT,
    TUPLE,
    VIEW,
    Dict,
    Object,
    Recipe,
    Sequence,
    Value,
    name_entry,
)
from desim.compiler.runtime.lists import list_contains
from desim.compiler.runtime.primitives import below
from desim.compiler.runtime.twins import twin
from desim.compiler.runtime.values import (
    box_int,
    call1,
    call2,
    call3,
    int_of,
    is_int,
    kind_of,
    python1,
    python2,
    python3,
)

_GET, _SET, _DELETE, _CONTAINS, _LENGTH = map(
    name_entry, ("__getitem__", "__setitem__", "__delitem__", "__contains__", "__len__")
)
_PYTHON_GET, _PYTHON_SET, _PYTHON_CONTAINS = (
    python_object(name, getattr(operator, name)) for name in ("getitem", "setitem", "contains")
)
_PYTHON_LENGTH = python_object("len", len)
_SEARCH = name_entry("search")


@inlined
def has_index(owner: Value, key: Value) -> bool:
    return TUPLE <= kind_of(owner) <= DEQUE and below(int_of(key), Sequence(owner).length)


@inlined
def is_pythons(owner: Value) -> bool:
    return kind_of(owner) in (0, TEXT, RANGE, FOREIGN, ARRAY, CLASS)


def method_for(owner: Value, name: int) -> Value:
    method = special(owner, name)
    if not method:
        raise Unsupported("uses [] or len() on something that has none")
    return method


@inlined
def get_item(owner: Value, key: Value) -> Value:
    return Sequence(owner).items[int_of(key)] if has_index(owner, key) else other_item(owner, key)


@apart
def other_item(owner: Value, key: Value) -> Value:
    kind, found = kind_of(owner), MISSING
    if kind == DICT:
        found = look_up(Dict(owner), key)
    elif kind == ARRAY:
        found = array_item(PyArray(Object(owner).origin), key)
    if found:
        return found
    if is_pythons(owner):
        return python2(_PYTHON_GET, owner, key)
    return call2(method_for(owner, _GET), owner, key)


@inlined
def set_item(owner: Value, key: Value, value: Value) -> Value:
    if has_index(owner, key) and kind_of(owner) != TUPLE:
        Sequence(owner).items[int_of(key)] = value
        return NONE
    return set_other_item(owner, key, value)


@apart
def set_other_item(owner: Value, key: Value, value: Value) -> Value:
    if kind_of(owner) == DICT:
        store(Dict(owner), key, value)
    elif kind_of(owner) != ARRAY:
        call3(method_for(owner, _SET), owner, key, value)
    elif not set_array_item(PyArray(Object(owner).origin), key, value):
        python3(_PYTHON_SET, owner, key, value)
    return NONE


def delete_item(owner: Value, key: Value) -> Value:
    return call2(method_for(owner, _DELETE), owner, key)


def is_in(item: Value, owner: Value) -> Value:
    kind = kind_of(owner)
    if TUPLE <= kind <= DEQUE:
        return list_contains(owner, item)
    if kind == DICT:
        return dict_contains(owner, item)
    if is_pythons(owner):
        return python2(_PYTHON_CONTAINS, owner, item)
    if kind == VIEW and Recipe(owner).recipe == KEYS_OF:
        return dict_contains(Recipe(owner).items[0], item)
    method = MISSING if kind == VIEW else special(owner, _CONTAINS)
    return truth(call2(method if method else helper(_SEARCH), owner, item))


@twin(len)
def length_of(owner: Value) -> Value:
    kind = kind_of(owner)
    if TUPLE <= kind <= DEQUE:
        return box_int(Sequence(owner).length)
    if kind in (DICT, VIEW):
        return box_int(Dict(owner if kind == DICT else Recipe(owner).items[0]).count)
    if kind == ARRAY and PyArray(Object(owner).origin).dimensions & 0xFF:
        return box_int(PyArray(Object(owner).origin).lengths[0])
    if is_pythons(owner):
        return python1(_PYTHON_LENGTH, owner)
    length = call1(method_for(owner, _LENGTH), owner)
    if not is_int(length) or int_of(length) < 0:
        raise Unsupported("has a __len__ that gives no count")
    return length
