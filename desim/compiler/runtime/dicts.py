"""Insertion-ordered dicts, as in CPython. An entry is three words: hash, key and value."""

from desim.compiler.dialect import WORD, Unsupported, Words, alloca, inline, noinline, python_object
from desim.compiler.intrinsics import intrinsic
from desim.compiler.layout.objects import (
    BoundMethod,
    Cursor,
    Dict,
    Function,
    Object,
    Sequence,
    String,
)
from desim.compiler.layout.shapes import Kind, Shapes, name_entry
from desim.compiler.layout.state import HELD
from desim.compiler.layout.values import (
    FALSE,
    MAX_INT,
    MINUS_ONE,
    MISSING,
    NONE,
    TRUE,
    Value,
    Values,
)
from desim.compiler.runtime import capi
from desim.compiler.runtime.capi import PyObject
from desim.compiler.runtime.declarations import are_equal, box_copy, materialize, special_method
from desim.compiler.runtime.heap import check_status, new_object, new_with_items, release_held
from desim.compiler.runtime.invoke import call1
from desim.compiler.runtime.lists import pair
from desim.compiler.runtime.numbers import number_kind, to_float
from desim.compiler.runtime.primitives import fabs, floor
from desim.compiler.runtime.tags import (
    base_of,
    inherits_from_object,
    is_int,
    is_object,
    kind_of,
    tag_bool,
    tag_int,
    untag_int,
)

_MAX_WITHOUT_TABLE = 8
_HASH_MASK = MAX_INT
_HASH = name_entry("__hash__")
_TUPLE_HASH, _INT = python_object("tuple.__hash__", tuple.__hash__), python_object("int", int)
_PRIME_1, _PRIME_2 = 11400714785074694791 - 2**64, 14029467366897019727 - 2**64
_PRIME_5 = 2870177450012600261


@inline
def new_dict() -> Dict:
    return Dict(new_object(Shapes.DICT))


def build_dict(items: Values, count: int) -> Value:
    obj = new_dict()
    if count:
        rebuild(obj, count // 2)
    for index in range(count // 2):
        store(obj, items[2 * index], items[2 * index + 1])
    return obj


@inline
def entry_at(mapping: Dict, index: int) -> Values:
    return Values(mapping.entries.items + 3 * WORD * index)


@inline
def hash_of(key: Value) -> Value:
    """The low bits of its hash."""
    if is_int(key) and key != MINUS_ONE:
        return tag_int(untag_int(key) & _HASH_MASK)
    if kind_of(key) == Kind.STR and String(key).hash:
        return Value(String(key).hash)
    if inherits_from_object(key, _HASH):
        return tag_int(key >> 4)
    found = Words(alloca(1))
    compute_hash(key, found)
    return tag_int(found[0] & _HASH_MASK)


@noinline
def compute_hash(key: Value, found: Words) -> None:
    """Store the hash in `found`, since any word may be a hash, even `FAILED`.

    It equals Python's hash wherever a model's object could compare equal to the key.
    """
    kind = kind_of(key)
    method = special_method(key, _HASH) if kind == Kind.INSTANCE else MISSING
    x = to_float(key) if number_kind(key) else 0.5
    if x != x:
        raise Unsupported("uses NaN as a key, which Python finds only by its identity")
    if x == floor(x) and fabs(x) <= float(MAX_INT):
        found[0] = -2 if x == -1.0 else int(x)
    elif kind == Kind.STR:
        found[0] = capi.PyObject_Hash(materialize(key))
        String(key).hash = tag_int(found[0] & _HASH_MASK)
    elif kind == Kind.TUPLE or (method and Object(method).origin == _TUPLE_HASH):
        hash_items(Sequence(key), found)
    elif method:
        hash_result(call1(method, key), found)
    elif kind in (Kind.INSTANCE, Kind.GENERATOR):
        found[0] = key >> 4
    elif kind == Kind.METHOD:
        found[0] = BoundMethod(key).receiver >> 4
    elif kind == Kind.FUNCTION:
        found[0] = Function(key).code.number
    elif kind in (Kind.LIST, Kind.DEQUE, Kind.DICT):
        raise Unsupported("uses a list or a dict as a key")
    else:
        held = HELD.count
        found[0] = capi.PyObject_Hash(box_copy(key))
        check_status(-1 if found[0] == -1 else 0)
        release_held(held)


def hash_result(result: Value, found: Words) -> None:
    """The result of `__hash__` is used as it is, if it fits in a word."""
    held, overflow = HELD.count, Words(alloca(1))
    overflow[0], number = 0, box_copy(result)
    if PyObject(number).type != _INT:
        raise Unsupported("has a __hash__ that gives no int")
    word = capi.PyLong_AsLongLongAndOverflow(number, overflow)
    found[0] = capi.PyObject_Hash(number) if overflow[0] or word == -1 else word
    release_held(held)


def hash_items(items: Sequence, found: Words) -> None:
    """Collet's xxHash, as Python's tuples use it."""
    mixed = _PRIME_5
    for index in range(items.length):
        compute_hash(items.items[index], found)
        mixed += found[0] * _PRIME_2
        mixed = (mixed << 31 | mixed >> 33 & (1 << 31) - 1) * _PRIME_1
    found[0] = mixed + (items.length ^ _PRIME_5 ^ 3527539)


@inline
def first_slot(hashed: Value, table: Sequence) -> int:
    return (hashed * 0x2545F4914F6CDD1D) >> 32 & (table.length - 1)


@inline
def matches(entry: Values, key: Value, hashed: Value) -> bool:
    if entry[0] != hashed:
        return False
    if entry[1] == key:
        return True
    is_same_string = (
        kind_of(key) == Kind.STR
        and is_object(entry[1])
        and Object(entry[1]).origin == Object(key).origin
    )
    return is_same_string or are_equal(entry[1], key)


@inline
def find_entry(mapping: Dict, key: Value, hashed: Value) -> Values:
    """The key's entry, or 0."""
    table = mapping.table
    if not table:
        for index in range(mapping.used):
            if matches(entry_at(mapping, index), key, hashed):
                return entry_at(mapping, index)
        return Values(0)
    slot = first_slot(hashed, table)
    while table.items[slot]:
        entry = Values(table.items[slot])
        if matches(entry, key, hashed):
            return entry
        slot = (slot + 1) & (table.length - 1)
    return Values(0)


def lookup(mapping: Dict, key: Value) -> Value:
    entry = find_entry(mapping, key, hash_of(key))
    return entry[2] if entry else MISSING


def store(mapping: Dict, key: Value, value: Value) -> None:
    hashed = hash_of(key)
    entry = find_entry(mapping, key, hashed)
    if entry:
        entry[2] = value
    else:
        insert(mapping, hashed, key, value)


@inline
def insert(mapping: Dict, hashed: Value, key: Value, value: Value) -> None:
    if not mapping.entries or 3 * mapping.added == mapping.entries.length:
        rebuild(mapping, 2 * mapping.count + 4)
    add_entry(mapping, hashed, key, value)


@inline
def add_entry(mapping: Dict, hashed: Value, key: Value, value: Value) -> None:
    entry, table = entry_at(mapping, mapping.used), mapping.table
    entry[0], entry[1], entry[2] = hashed, key, value
    mapping.used += 1
    mapping.added += 1
    mapping.count += 1
    if table:
        slot = first_slot(hashed, table)
        while table.items[slot]:
            slot = (slot + 1) & (table.length - 1)
        table.items[slot] = Value(entry)


def rebuild(mapping: Dict, capacity: int) -> None:
    old, used, slots = mapping.entries, mapping.used, 16
    while slots < 2 * capacity:
        slots *= 2
    mapping.entries = new_with_items(Shapes.STORAGE, 3 * capacity)
    mapping.used, mapping.count, mapping.added = 0, 0, 0
    is_large = capacity > _MAX_WITHOUT_TABLE
    mapping.table = new_with_items(Shapes.HASH_TABLE, slots) if is_large else Sequence(0)
    for index in range(used):
        entry = Values(old.items + 3 * WORD * index)
        if entry[1]:
            add_entry(mapping, entry[0], entry[1], entry[2])


@inline
def check_unchanged(source: Dict, cursor: Cursor) -> None:
    if cursor.stop != tag_int(source.count) or cursor.hidden_version not in (0, source.added):
        raise Unsupported("changes a dict while it loops over it")


@intrinsic(dict.get)
def dict_get(self: Value, key: Value, default: Value = NONE) -> Value:
    if base_of(self) != Kind.DICT:
        return MISSING
    found = lookup(Dict(self), key)
    return found if found else default


@intrinsic(dict.__getitem__)
def dict_item(self: Value, key: Value) -> Value:
    return dict_get(self, key, MISSING)


@intrinsic(dict.__contains__)
def dict_contains(self: Value, key: Value) -> Value:
    return tag_bool(lookup(Dict(self), key)) if base_of(self) == Kind.DICT else MISSING


@intrinsic(dict.__setitem__)
def set_dict_item(self: Value, key: Value, value: Value) -> Value:
    if base_of(self) != Kind.DICT:
        return MISSING
    store(Dict(self), key, value)
    return NONE


@intrinsic(dict.pop)
def dict_pop(self: Value, key: Value, default: Value = MISSING) -> Value:
    if base_of(self) != Kind.DICT:
        return MISSING
    entry = find_entry(Dict(self), key, hash_of(key))
    if not entry:
        return default
    found = entry[2]
    entry[0], entry[1], entry[2] = MISSING, MISSING, MISSING
    Dict(self).count -= 1
    return found


@intrinsic()
def last_key(self: Value) -> Value:
    """The dict must not be empty. Deleted entries at its end are dropped, for the next search."""
    if base_of(self) != Kind.DICT:
        raise Unsupported("reverses the attributes of an object. Make a list of them first")
    mapping = Dict(self)
    while not entry_at(mapping, mapping.used - 1)[1]:
        mapping.used -= 1
    return entry_at(mapping, mapping.used - 1)[1]


@intrinsic(dict.popitem)
def pop_item(self: Value) -> Value:
    if base_of(self) != Kind.DICT or not Dict(self).count:
        return MISSING
    key = last_key(self)
    entry = entry_at(Dict(self), Dict(self).used - 1)
    found = pair(key, entry[2])
    entry[0], entry[1], entry[2] = MISSING, MISSING, MISSING
    Dict(self).count -= 1
    return found


@intrinsic(dict.setdefault)
def set_default(self: Value, key: Value, default: Value = NONE) -> Value:
    if base_of(self) != Kind.DICT:
        return MISSING
    hashed = hash_of(key)
    entry = find_entry(Dict(self), key, hashed)
    if not entry:
        insert(Dict(self), hashed, key, default)
    return entry[2] if entry else default


@intrinsic()
def merge_into(self: Value, source: Value) -> Value:
    """Update a dict, reusing the source's hashes so that no `__hash__` is called again.

    Returns False if either is not a real dict, such as the view that `vars` gives.
    """
    if base_of(self) != Kind.DICT or base_of(source) != Kind.DICT:
        return FALSE
    for index in range(0 if self == source else Dict(source).used):
        entry = entry_at(Dict(source), index)
        known = find_entry(Dict(self), entry[1], entry[0]) if entry[1] else Values(0)
        if known:
            known[2] = entry[2]
        elif entry[1]:
            insert(Dict(self), entry[0], entry[1], entry[2])
    return TRUE


@intrinsic(dict.update)
def dict_update(self: Value, source: Value) -> Value:
    return NONE if kind_of(source) == Kind.DICT and merge_into(self, source) == TRUE else MISSING


@intrinsic(dict.__delitem__)
def delete_dict_item(self: Value, key: Value) -> Value:
    return NONE if dict_pop(self, key, MISSING) else MISSING


@intrinsic(dict.__len__)
def dict_length(self: Value) -> Value:
    return tag_int(Dict(self).count) if base_of(self) == Kind.DICT else MISSING


@intrinsic(dict.clear)
def dict_clear(self: Value) -> Value:
    if base_of(self) != Kind.DICT:
        return MISSING
    mapping = Dict(self)
    mapping.count, mapping.used, mapping.entries, mapping.table = 0, 0, Sequence(0), Sequence(0)
    mapping.added = 0
    return NONE
