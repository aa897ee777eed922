"""Attributes, methods and globals. A module's globals are the members of its own shape.

A shape's table starts empty, and the host fills in each name when it is first asked for.
"""

import numpy as np

from desim.compiler.dialect import Unsupported, apart, inlined, python_object, rare
from desim.compiler.runtime.declarations import callback_list
from desim.compiler.runtime.dicts import entry_at, look_up, store
from desim.compiler.runtime.heap import allocate, let_go, new_bound, succeeded
from desim.compiler.runtime.incoming import (
    FLOAT_TYPE,
    HAS_DICT,
    INT_TYPE,
    NUMPY_INT_TYPE,
    bring,
    entry_for,
    name_text,
    read_attribute,
    set_own,
    shape_of,
)
from desim.compiler.runtime.layout import (
    ABSENT,
    ARRAY,
    BOUND,
    BOUNDS,
    CELL,
    CLASS,
    CURSOR,
    EVENT,
    FALSE,
    FOREIGN,
    FRAME,
    FROM_OBJECT,
    FUNCTION,
    HELD,
    IN_EXTRA,
    INSTANCE,
    METHOD,
    MISSING,
    MODULE,
    NONE,
    NUMPY_FLOAT,
    OWN_CELL,
    PROPERTY,
    RANGE,
    SLICE,
    SUPER,
    TEXT,
    TRUE,
    TRUSTED,
    TUPLE,
    UNREAD,
    VIEW,
    Bound,
    Cell,
    Entry,
    Event,
    Instance,
    M,
    Object,
    Property,
    Recipe,
    Shape,
    Text,
    Value,
    Values,
    name_entry,
)
from desim.compiler.runtime.lists import append, new_list, pair
from desim.compiler.runtime.outgoing import lend
from desim.compiler.runtime.primitives import (
    PyObject,
    PyObject_IsSubclass,
    PyTuple_GetItem,
    PyType_IsSubtype,
    below,
)
from desim.compiler.runtime.texts import spelled
from desim.compiler.runtime.twins import twin
from desim.compiler.runtime.values import (
    PYTHON_NONE,
    ask,
    box_bool,
    box_int,
    call1,
    call2,
    call3,
    int_of,
    is_float,
    is_numpy_int,
    is_object,
    is_plain_number,
    kind_of,
)

_MEMBER, _OWN_CELL, _SUPER_SHAPE = (
    python_object(name, name) for name in ("member", "own_cell", "super_shape")
)
CALLBACKS, _GETATTR, _SETATTR = map(name_entry, ("callbacks", "__getattr__", "__setattr__"))
_BOOL_TYPE, _NONE_TYPE = python_object("bool", bool), python_object("NoneType", type(None))
_NUMPY_BOOL_TYPE, _TYPE = python_object("bool_", np.bool_), python_object("type", type)
_NO_ATTRIBUTE, _NOW = map(name_entry, ("no_attribute", "now"))


@inlined
def member_of(shape: Shape, name: int) -> Value:
    entry = Entry(shape + name)
    if not entry.member:
        ask(_MEMBER, name_text(name), shape)
    return entry.member


def special(owner: Value, name: int) -> Value:
    """A method such as `__lt__`, or `MISSING` if its class has none but that of `object`."""
    if not is_object(owner):
        return MISSING
    shape = Object(owner).shape
    member = member_of(shape, name)
    if member == ABSENT or Entry(shape + name).place == FROM_OBJECT:
        return MISSING
    if Entry(shape + name).place != METHOD:
        raise Unsupported("uses an operator that this class has in an unusual form")
    return member


@inlined
def get_global(globals: Shape, name: int) -> Value:
    cell = Cell(Entry(globals + name).member)
    return cell.value if cell and cell.value else first_global(globals, name)


@rare
def first_global(globals: Shape, name: int) -> Value:
    return read_cell(member_of(globals, name))


@inlined
def set_global(globals: Shape, name: int, value: Value) -> Value:
    Cell(member_of(globals, name)).value = value
    return NONE


def helper(name: int) -> Value:
    """One of the functions in `library.helpers`."""
    return get_global(M.library, name)


@inlined
def read_cell(cell: Value) -> Value:
    return bound(Cell(cell).value)


@inlined
def write_cell(cell: Value, value: Value) -> Value:
    Cell(cell).value = value
    return NONE


@inlined
def bound(value: Value) -> Value:
    if not value:
        raise Unsupported("reads a variable that has no value")
    return value


@inlined
def get_attribute(owner: Value, name: int) -> Value:
    if is_object(owner) and Entry(Object(owner).shape + name).read:
        entry = Entry(Object(owner).shape + name)
        value = Values((owner & entry.mask) + entry.read)[0]
        if below(UNREAD, value):
            return value
    return other_attribute(owner, name)


@inlined
def get_now(owner: Value) -> Value:
    return M.env._now if owner == M.env else other_now(owner)


@apart
def other_now(owner: Value) -> Value:
    return get_attribute(owner, _NOW)


@apart
def other_attribute(owner: Value, name: int) -> Value:
    found = find_attribute(owner, name)
    return found if found else call2(helper(_NO_ATTRIBUTE), owner, bring(name_text(name), False))


@inlined
def get_method(owner: Value, name: int) -> Value:
    """What to call. It leaves the first argument, if there is one, for `receiver`."""
    if is_object(owner) and Entry(Object(owner).shape + name).place == METHOD:
        M.receiver = owner
        return Entry(Object(owner).shape + name).member
    return other_method(owner, name)


@apart
def other_method(owner: Value, name: int) -> Value:
    if kind_of(owner) == SUPER and is_method(member_of(Object(owner).shape, name)):
        M.receiver = Cell(owner).value
        return Entry(Object(owner).shape + name).member
    return unbind(get_attribute(owner, name))


@inlined
def unbind(callee: Value) -> Value:
    if is_object(callee) and Object(callee).shape == BOUNDS:
        M.receiver = Bound(callee).receiver
        return Bound(callee).function
    M.receiver = MISSING
    return callee


@inlined
def receiver() -> Value:
    return M.receiver


@inlined
def is_method(member: Value) -> bool:
    return member != ABSENT and kind_of(member) not in (CELL, PROPERTY)


def find_attribute(owner: Value, name: int) -> Value:
    """Or `MISSING`."""
    shape = shape_for(owner)
    member, kind = member_of(shape, name), kind_of(owner)
    subject = Cell(owner).value if kind == SUPER else owner
    if kind_of(member) == PROPERTY and Property(member).setter:
        return call1(Property(member).getter, subject)
    found = own_attribute(Instance(owner), name) if kind == INSTANCE else MISSING
    if found or member == ABSENT:
        return found
    if kind_of(member) == PROPERTY:
        return call1(Property(member).getter, subject)
    return Cell(member).value if kind_of(member) == CELL else new_bound(member, subject)


def own_attribute(owner: Instance, name: int) -> Value:
    place = Entry(owner.shape + name).place
    found = MISSING
    if place > 0:
        found = Values(owner + place)[0]
    elif place == IN_EXTRA and owner.extra:
        found = look_up(owner.extra, box_int(name))
    if found != UNREAD:
        return found
    if name == CALLBACKS and owner.shape.role >= EVENT:
        return callback_list(Event(owner))
    return read_attribute(owner, name)


@inlined
def set_attribute(owner: Value, name: int, value: Value) -> Value:
    if is_object(owner):
        shape = Object(owner).shape
        if Entry(shape + name).place > 0 and not shape.sets_itself:
            Values(owner + Entry(shape + name).place)[0] = value
            return NONE
    return set_other_attribute(owner, name, value)


@apart
def set_other_attribute(owner: Value, name: int, value: Value) -> Value:
    kind = kind_of(owner)
    if kind == MODULE:
        return set_global(Object(owner).shape, name, value)
    if kind == CLASS:
        entry = Entry(Object(owner).shape + name)
        if kind_of(value) in (FUNCTION, PROPERTY):
            raise Unsupported("gives a class a new method. Do that before env.run()")
        if entry.place != OWN_CELL:
            ask(_OWN_CELL, name_text(name), owner)
        return write_cell(entry.member, value)
    if kind == INSTANCE and Object(owner).shape.sets_itself:
        return call3(special(owner, _SETATTR), owner, bring(name_text(name), False), value)
    return set_plainly(owner, name, value)


def set_plainly(owner: Value, name: int, value: Value) -> Value:
    shape = shape_for(owner)
    member = member_of(shape, name)
    if kind_of(owner) == INSTANCE and kind_of(member) == PROPERTY and Property(member).setter:
        return call2(Property(member).setter, owner, value)
    has_room = Entry(shape + name).place > 0 or shape.declared & HAS_DICT
    if kind_of(owner) != INSTANCE or shape.base == TUPLE or not has_room:
        raise Unsupported("sets an attribute of something that is no object of a Python class")
    set_own(Instance(owner), name, value)
    return NONE


@inlined
def shape_for(value: Value) -> Shape:
    return Object(value).shape if is_object(value) else shape_of(type_of(value), PYTHON_NONE)


def type_of(value: Value) -> int:
    """Python's class."""
    if kind_of(value) in (TEXT, FOREIGN, CURSOR, TRUSTED, FUNCTION) and Object(value).origin:
        return PyObject(Object(value).origin).type
    if is_object(value):
        return Object(value).shape.type
    if is_plain_number(value):
        return FLOAT_TYPE if is_float(value) else INT_TYPE
    if is_numpy_int(value) or value == NONE:
        return _NONE_TYPE if value == NONE else NUMPY_INT_TYPE
    return _BOOL_TYPE if value in (TRUE, FALSE) else _NUMPY_BOOL_TYPE


@twin(type)
def class_of(value: Value) -> Value:
    if kind_of(value) in (FRAME, CURSOR, VIEW, SUPER, BOUND):
        return MISSING
    if kind_of(value) != INSTANCE:
        return bring(type_of(value), False)
    shape = Object(value).shape
    if not shape.as_value:
        shape.as_value = bring(shape.type, False)
    return shape.as_value


@twin(isinstance)
def is_instance(value: Value, classes: Value) -> Value:
    kind, held = type_of(value), HELD.count
    if kind_of(classes) == CLASS and Object(classes).shape.type == _TYPE:
        return box_bool(PyType_IsSubtype(kind, Object(classes).origin))
    holds = PyObject_IsSubclass(kind, lend(classes))
    succeeded(holds)
    let_go(held)
    return box_bool(holds)


@twin(super)
def new_super(kind: Value, owner: Value) -> Value:
    """It is a cell that holds the owner, with a shape whose members begin after this class."""
    if kind_of(kind) != CLASS or kind_of(owner) not in (INSTANCE, CLASS):
        return MISSING
    key = pair(box_int(kind), box_int(Object(owner).shape))
    known = look_up(M.supers, key)
    if not known:
        known = box_int(ask(_SUPER_SHAPE, Object(kind).origin, Object(owner).shape))
        store(M.supers, key, known)
    made = Cell(allocate(Shape(int_of(known)), 3))
    made.value = owner
    return made


@inlined
def entry_named(name: Value) -> int:
    if kind_of(name) != TEXT:
        raise Unsupported("names an attribute by something that is no text")
    if not Text(name).entry:
        Text(name).entry = entry_for(spelled(name))
    return Text(name).entry


@twin(getattr)
def named_attribute(owner: Value, name: Value, default: Value = MISSING) -> Value:
    if not default:
        return get_attribute(owner, entry_named(name))
    shape = shape_for(owner)
    is_computed = kind_of(member_of(shape, entry_named(name))) == PROPERTY
    if is_computed or (kind_of(owner) == INSTANCE and special(owner, _GETATTR)):
        return MISSING  # these may raise AttributeError
    found = find_attribute(owner, entry_named(name))
    return found if found else default


@twin(hasattr)
def has_attribute(owner: Value, name: Value) -> Value:
    found = named_attribute(owner, name, UNREAD)
    return box_bool(found != UNREAD) if found else MISSING


@twin(setattr)
def set_named(owner: Value, name: Value, value: Value) -> Value:
    set_attribute(owner, entry_named(name), value)
    return NONE


@twin(object.__setattr__)
def set_named_plainly(owner: Value, name: Value, value: Value) -> Value:
    set_plainly(owner, entry_named(name), value)
    return NONE


@twin()
def viewed_attribute(view: Value, name: Value, default: Value) -> Value:
    """What `vars(owner).get` gives."""
    found = own_attribute(Instance(Recipe(view).items[0]), entry_named(name))
    return found if found else default


@twin()
def set_viewed_attribute(view: Value, name: Value, value: Value) -> Value:
    set_own(Instance(Recipe(view).items[0]), entry_named(name), value)
    return NONE


@twin()
def viewed_names(view: Value) -> Value:
    owner, names = Instance(Recipe(view).items[0]), new_list()
    for index in range(3, owner.shape.size):
        name = PyTuple_GetItem(owner.shape.names, index)
        if name != PYTHON_NONE and Values(owner)[index] and not owner.shape.declared >> index & 1:
            append(names, bring(name, False))
    for index in range(owner.extra.used if owner.extra else 0):
        append(names, bring(name_text(int_of(entry_at(owner.extra, index)[1])), False))
    return names


@twin()
def method_named(owner: Value, name: Value) -> Value:
    """A special method of an instance's, or None."""
    method = special(owner, entry_named(name)) if kind_of(owner) == INSTANCE else MISSING
    return method if method else NONE


@twin()
def is_data(value: Value) -> Value:
    """Whether Python can be lent it, if it can be lent all that it holds."""
    kind = kind_of(value)
    return box_bool(kind <= NUMPY_FLOAT or kind in (CLASS, RANGE, SLICE, FOREIGN, ARRAY))
