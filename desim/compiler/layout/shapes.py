"""Shapes, or hidden classes as in V8: what the runtime knows about an object's class.

Every object starts with a pointer to its shape. Attribute names are interned as offsets into a
table in each shape, so looking one up takes no hashing.
"""

from desim.compiler.dialect import WORD, Relocatable, Struct, Unsupported, relocatable, static
from desim.compiler.layout.values import UNLOADED, Value


class Kind:
    """An object's type tag. A subclass of list has the kind INSTANCE, and the base LIST.

    PY_FUNCTION and PY_VALUE are handles to Python objects that the allow-list admits. Any other
    object that cannot be unboxed is OPAQUE: it can only be passed around.
    """

    (
        TUPLE, LIST, DEQUE, DICT, STR, NUMPY_FLOAT, STORAGE, CELL, CODE, FUNCTION, PY_FUNCTION,
        METHOD, PROPERTY, CLASS, MODULE, GENERATOR, CURSOR, SUPER, SAMPLER, INSTANCE,
        # From here on, comparisons are left to Python.
        RANGE, SLICE, VIEW, VARS, PY_VALUE, ARRAY, NUMPY_RNG, OPAQUE,
    ) = range(1, 29)  # fmt: skip


class Role:
    """The base class of an instance, if the runtime knows it. From EVENT on, all are events."""

    PROXY, STAND_IN, SORTED_QUEUE, EXCEPTION, ENVIRONMENT, RESOURCE = range(1, 7)
    EVENT, PROCESS, CONDITION, PUT, GET = range(7, 12)


class FastPath:
    """The SimPy class whose `_do_put` and `_do_get` a resource uses. GENERIC: they are called."""

    GENERIC, RESOURCE, PREEMPTIVE_RESOURCE, STORE, CONTAINER = range(1, 6)


class Unboxing:
    """How a Python object is unboxed. One that is used IN_PLACE is saved in the undo log."""

    DIRECT, IN_PLACE, BY_HOST = range(3)


class Shape(Struct):
    """A hidden class. This header is followed by a table with a `ShapeEntry` for each name.

    fast_path: a `FastPath`, or 0 if the class overrides methods that the intrinsics rely on.
    size: of an instance in words, before any inline items.
    raw_mask: a bit for each word that holds no `Value`.
    eager_words: attributes in this many leading words are unboxed with the instance.
    slot_mask: a bit for each attribute that Python stores outside `__dict__`.
    names: a Python tuple with each word's attribute name.
    stand_in: the class that wraps an instance, once this run has met one (`library.stand_ins`).
    is_retained: it serves later runs too (see `runtime.retention`).
    """

    kind: int
    base: int
    role: int
    fast_path: int
    has_setattr: int
    size: int
    has_items: int
    raw_mask: int
    eager_words: int
    slot_mask: int
    unboxing: int
    type: int
    names: int
    class_value: Value
    stand_in: Value
    is_retained: int


class ShapeEntry(Struct):
    """The cached lookup of one name in one shape.

    offset: of the attribute in an instance, or a `Hint`. member: the class's own attribute.
    load_offset, mask: if set, the value is probably at `(instance & mask) + load_offset`. One load
        thus covers a field, a property that only returns a field, and a class attribute's cell.
    """

    offset: int
    member: Value
    load_offset: int
    mask: int


class Hint:
    """Where a name is found if instances have no word for it. FROM_OBJECT: `object`'s method."""

    OVERFLOW, METHOD, SHARED_CELL, OWN_CELL, FROM_OBJECT = range(-1, -6, -1)


ABSENT = UNLOADED  # as a `member`: the class has no such attribute


NAMES: list[str] = []
ENTRY_OF: dict[str, Relocatable] = {}
_MAX_NAMES = 1 << 14
FIRST_ENTRY, ENTRY_SIZE = WORD * len(Shape.fields), WORD * len(ShapeEntry.fields)
SHAPE_WORDS = (FIRST_ENTRY + ENTRY_SIZE * _MAX_NAMES) // WORD


def name_entry(name: str) -> Relocatable:
    """Intern a name. Returns the offset of its entry, which is the same in every shape."""
    if name not in ENTRY_OF:
        if len(NAMES) == _MAX_NAMES:
            raise Unsupported(f"has more than {_MAX_NAMES:,} names of attributes. Use a dict")
        name = str(name)  # not a subclass
        symbol = f"name.{name.encode('utf-8', 'surrogatepass').hex()}"
        ENTRY_OF[name] = relocatable(symbol, FIRST_ENTRY + ENTRY_SIZE * len(NAMES))
        NAMES.append(name)
    return ENTRY_OF[name]


class Shapes:
    """The shapes of the built-in types."""

    (
        TUPLE, LIST, DEQUE, DICT, STR, NUMPY_FLOAT, STORAGE, HASH_TABLE, CELL, CODE, FUNCTION,
        PY_FUNCTION, METHOD, PROPERTY, GENERATOR, CURSOR, RANGE, SLICE, VIEW, VARS,
    ) = (static(Shape, f"shape{number}", SHAPE_WORDS) for number in range(20))  # fmt: skip
