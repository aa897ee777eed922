"""Primitives for `library.copying`: an object's identity, and copies of instances."""

from desim.compiler.dialect import Unsupported
from desim.compiler.intrinsics import intrinsic
from desim.compiler.layout.objects import FIRST_ATTRIBUTE, Instance, Object
from desim.compiler.layout.shapes import Kind, Unboxing
from desim.compiler.layout.values import NONE, UNLOADED, Value, Values
from desim.compiler.runtime import capi
from desim.compiler.runtime.attributes import instance_attribute
from desim.compiler.runtime.dicts import entry_at
from desim.compiler.runtime.heap import new_object
from desim.compiler.runtime.invoke import PYTHON_NONE, call1
from desim.compiler.runtime.tags import is_object, kind_of, tag_bool, tag_int, untag_int
from desim.compiler.runtime.unboxing import (
    HAS_DICT,
    entry_for,
    load_attribute,
    set_instance_attribute,
)


@intrinsic()
def identity(value: Value) -> Value:
    """Its `id` in Python if it has one, or else its address. A plain number has None."""
    if not is_object(value):
        return NONE
    return tag_int(Object(value).origin if Object(value).origin else value)


@intrinsic()
def is_plain_instance(value: Value) -> Value:
    """Whether its attributes and items are all its state, which is not so of SimPy's objects."""
    if kind_of(value) != Kind.INSTANCE:
        return tag_bool(False)
    shape = Object(value).shape
    return tag_bool(not shape.role and shape.unboxing == Unboxing.DIRECT)


@intrinsic()
def blank_instance(example: Value) -> Value:
    """An instance of the same class, with no attributes or items. It must not be a tuple."""
    return new_object(Object(example).shape)


@intrinsic()
def copy_attributes(source: Value, target: Value, convert: Value) -> Value:
    """convert: None, or a function that gives the copy of each attribute."""
    owner, shape = Instance(source), Object(source).shape
    if not is_object(target) or Object(target).shape != shape:
        raise Unsupported("copies an object whose __new__ makes one of another class")
    if shape.has_setattr and shape.slot_mask > HAS_DICT:
        raise Unsupported("copies an object with __slots__ and __setattr__. Give it a __copy__")
    for index in range(FIRST_ATTRIBUTE, shape.size):
        name, value = capi.PyTuple_GetItem(shape.names, index), Values(owner)[index]
        if name != PYTHON_NONE and value == UNLOADED:
            value = load_attribute(owner, entry_for(name))
        if name != PYTHON_NONE and value:
            Values(target)[index] = value if convert == NONE else call1(convert, value)
    for index in range(owner.overflow.used if owner.overflow else 0):
        entry = untag_int(entry_at(owner.overflow, index)[1])
        value = instance_attribute(owner, entry)
        if value:
            value = value if convert == NONE else call1(convert, value)
            set_instance_attribute(Instance(target), entry, value)
    return NONE
