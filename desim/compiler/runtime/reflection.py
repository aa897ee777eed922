"""Intrinsics for reflection: type, isinstance, super, getattr, setattr and vars."""

from desim.compiler.dialect import Unsupported, inline, python_object
from desim.compiler.intrinsics import intrinsic
from desim.compiler.layout.objects import (
    FIRST_ATTRIBUTE,
    Cell,
    Class,
    Instance,
    Object,
    Sequence,
    String,
    Thunk,
)
from desim.compiler.layout.shapes import Kind, Role, Shape, Shapes, name_entry
from desim.compiler.layout.state import HELD, VM, host_method
from desim.compiler.layout.values import (
    FALSE,
    MISSING,
    NONE,
    NUMPY_FALSE,
    NUMPY_TRUE,
    TRUE,
    UNLOADED,
    Scalar,
    Value,
    Values,
)
from desim.compiler.runtime import capi
from desim.compiler.runtime.attributes import (
    GETATTR,
    find_attribute,
    generic_set_attribute,
    get_attribute,
    instance_attribute,
    member_of,
    set_attribute,
    shape_for,
    special_method,
    type_of,
)
from desim.compiler.runtime.boxing import box_copy
from desim.compiler.runtime.dicts import entry_at, lookup, new_dict, store
from desim.compiler.runtime.heap import allocate, check_status, release_held
from desim.compiler.runtime.invoke import PYTHON_NONE, call_host
from desim.compiler.runtime.lists import append, new_list, pair
from desim.compiler.runtime.numbers import FLOAT, NUMPY, number_kind, to_float
from desim.compiler.runtime.strings import materialize
from desim.compiler.runtime.tags import kind_of, role_of, tag_bool, tag_int, untag_int
from desim.compiler.runtime.unboxing import entry_for, name_string, set_instance_attribute, unbox

_TYPE, _DELATTR = python_object("type", type), name_entry("__delattr__")
_SUPER_SHAPE, _APPARENT_CLASS, _CHECK_CLASSES = map(
    host_method, ("super_shape", "apparent_class", "check_classes")
)


@inline
def apparent_type(value: Value) -> int:
    """Its class in Python, even where the runtime represents it by another."""
    kind = kind_of(value)
    is_made_here = kind in (Kind.FUNCTION, Kind.VIEW) and not Object(value).origin
    is_cursor = kind == Kind.CURSOR and type_of(value) == Object(value).shape.type
    if is_made_here or is_cursor or role_of(value) in (Role.PROXY, Role.STAND_IN):
        return call_host(_APPARENT_CLASS, PYTHON_NONE, value)
    return type_of(value)


@intrinsic(type)
def class_of(value: Value) -> Value:
    if kind_of(value) in (Kind.CURSOR, Kind.SUPER, Kind.METHOD):
        return MISSING
    if kind_of(value) > Kind.DICT and kind_of(value) != Kind.INSTANCE:
        return unbox(apparent_type(value), False)
    shape = shape_for(value)
    if not shape.class_value:
        shape.class_value = unbox(apparent_type(value), False)
    return shape.class_value


@intrinsic(isinstance)
def is_instance(value: Value, classes: Value) -> Value:
    return tag_bool(is_subclass(apparent_type(value), classes))


def is_subclass(pytype: int, classes: Value) -> bool:
    if kind_of(classes) == Kind.CLASS and Object(classes).shape.type == _TYPE:
        return capi.PyType_IsSubtype(pytype, Object(classes).origin) != 0
    if kind_of(classes) == Kind.TUPLE:
        for index in range(Sequence(classes).length):
            if is_subclass(pytype, Sequence(classes).items[index]):
                return True
        return False
    held, boxed = HELD.count, box_copy(classes)
    if kind_of(classes) != Kind.CLASS or not Class(classes).uses_issubclass:
        call_host(_CHECK_CLASSES, boxed, 0)
    if kind_of(classes) == Kind.CLASS:
        Class(classes).uses_issubclass = True
    result = capi.PyObject_IsSubclass(pytype, boxed)
    check_status(result)
    release_held(held)
    return result != 0


@intrinsic(super)
def new_super(cls: Value, owner: Value) -> Value:
    """A cell that holds the instance, with a shape whose lookups start after this class."""
    if kind_of(cls) != Kind.CLASS or kind_of(owner) not in (Kind.INSTANCE, Kind.CLASS):
        return MISSING
    key = pair(tag_int(cls), tag_int(Object(owner).shape))
    known = lookup(VM.supers, key)
    if not known:
        known = tag_int(call_host(_SUPER_SHAPE, Object(cls).origin, Object(owner).shape))
        store(VM.supers, key, known)
    obj = Cell(allocate(Shape(untag_int(known)), 3))
    obj.value = owner
    return obj


@inline
def entry_named(name: Value) -> int:
    if kind_of(name) != Kind.STR:
        raise Unsupported("names an attribute by something that is not a string")
    if not String(name).entry:
        String(name).entry = entry_for(materialize(name))
    return String(name).entry


@intrinsic(getattr)
def builtin_getattr(owner: Value, name: Value, default: Value = MISSING) -> Value:
    if not default:
        return get_attribute(owner, entry_named(name))
    shape = shape_for(owner)
    is_computed = kind_of(member_of(shape, entry_named(name))) == Kind.PROPERTY
    if is_computed or (kind_of(owner) == Kind.INSTANCE and special_method(owner, GETATTR)):
        return MISSING  # these may raise AttributeError
    found = find_attribute(owner, entry_named(name))
    return found if found else default


@intrinsic(hasattr)
def builtin_hasattr(owner: Value, name: Value) -> Value:
    found = builtin_getattr(owner, name, UNLOADED)
    return tag_bool(found != UNLOADED) if found else MISSING


@intrinsic(setattr)
def builtin_setattr(owner: Value, name: Value, value: Value) -> Value:
    set_attribute(owner, entry_named(name), value)
    return NONE


@intrinsic(delattr)
def builtin_delattr(owner: Value, name: Value) -> Value:
    """It leaves the name in the overflow dict with no value, which tells the commit."""
    if kind_of(owner) != Kind.INSTANCE or role_of(owner) or special_method(owner, _DELATTR):
        return MISSING
    obj, entry = Instance(owner), entry_named(name)
    if kind_of(member_of(obj.shape, entry)) == Kind.PROPERTY or not instance_attribute(obj, entry):
        return MISSING
    set_instance_attribute(obj, entry, MISSING)
    if obj.origin:
        obj.overflow = obj.overflow if obj.overflow else new_dict()
        store(obj.overflow, tag_int(entry), MISSING)
    return NONE


@intrinsic(object.__setattr__)
def object_setattr(owner: Value, name: Value, value: Value) -> Value:
    generic_set_attribute(owner, entry_named(name), value)
    return NONE


@intrinsic()
def vars_get(view: Value, name: Value, default: Value) -> Value:
    """As `vars(owner).get`."""
    found = instance_attribute(Instance(Thunk(view).items[0]), entry_named(name))
    return found if found else default


@intrinsic()
def vars_set(view: Value, name: Value, value: Value) -> Value:
    set_instance_attribute(Instance(Thunk(view).items[0]), entry_named(name), value)
    return NONE


@intrinsic()
def vars_names(view: Value) -> Value:
    owner, names = Instance(Thunk(view).items[0]), new_list()
    for index in range(FIRST_ATTRIBUTE, owner.shape.size):
        name = capi.PyTuple_GetItem(owner.shape.names, index)
        if name != PYTHON_NONE and Values(owner)[index] and not owner.shape.slot_mask >> index & 1:
            append(names, unbox(name, False))
    for index in range(owner.overflow.used if owner.overflow else 0):
        if entry_at(owner.overflow, index)[2]:
            append(names, unbox(name_string(untag_int(entry_at(owner.overflow, index)[1])), False))
    return names


@intrinsic()
def find_special(owner: Value, name: Value) -> Value:
    """An instance's special method, or None."""
    has_methods = kind_of(owner) == Kind.INSTANCE
    method = special_method(owner, entry_named(name)) if has_methods else MISSING
    return method if method else NONE


@intrinsic()
def is_data(value: Value) -> Value:
    """Whether it can be copied for a call into Python, provided that its items can."""
    kind = kind_of(value)
    is_handle = kind in (Kind.CLASS, Kind.RANGE, Kind.SLICE, Kind.PY_VALUE, Kind.ARRAY)
    return tag_bool(kind <= Kind.NUMPY_FLOAT or is_handle)


@intrinsic()
def scalar_kind(value: Value) -> Value:
    """Its `Scalar`, or 0. numpy's kind is always the next bit after Python's."""
    kind, found = number_kind(value), 0
    if kind & FLOAT:
        found = Scalar.FLOAT if to_float(value) == to_float(value) else Scalar.NAN
    elif kind:
        found = Scalar.BOOL if value in (TRUE, FALSE) else Scalar.INT
    elif kind_of(value) == Kind.STR:
        found = Scalar.STR if Object(value).shape == Shapes.STR else Scalar.NUMPY_STR
    elif value in (NONE, NUMPY_TRUE, NUMPY_FALSE):
        found = Scalar.NONE if value == NONE else Scalar.NUMPY_BOOL
    return tag_int(2 * found if kind & NUMPY else found)
