"""Unboxing, in numba's sense: copy Python objects into native values.

A mutable object is unboxed once, which preserves aliasing. It is allocated empty and filled from a
worklist, so long chains need no recursion. An instance's attributes are loaded lazily.
"""

import sys
from types import FunctionType, MethodType

import numpy as np

from desim.compiler.dialect import (
    WORD,
    Unsupported,
    Words,
    alloca,
    no_coverage,
    noinline,
    python_object,
    stack_array,
)
from desim.compiler.intrinsics import intrinsic
from desim.compiler.ir import NOTHING
from desim.compiler.layout.objects import (
    FIRST_ATTRIBUTE,
    Cell,
    Dict,
    Instance,
    List,
    Object,
    Sequence,
    Thunk,
)
from desim.compiler.layout.shapes import (
    ENTRY_OF,
    ENTRY_SIZE,
    FIRST_ENTRY,
    NAMES,
    Hint,
    Kind,
    Shape,
    ShapeEntry,
    Shapes,
    Unboxing,
)
from desim.compiler.layout.state import HELD, STRING_SLOTS, STRINGS, TO_UNBOX, VM, host_method
from desim.compiler.layout.values import (
    MISSING,
    NONE,
    NUMPY_FALSE,
    NUMPY_INT_ZERO,
    NUMPY_TRUE,
    UNLOADED,
    Value,
    Values,
)
from desim.compiler.runtime import capi
from desim.compiler.runtime.capi import PyObject
from desim.compiler.runtime.dicts import lookup, new_dict, rebuild, store
from desim.compiler.runtime.heap import (
    count_allocation,
    count_python_bytes,
    hold,
    new_method,
    new_numpy_float,
    new_object,
    new_with_items,
    pop,
    push,
    release_held,
    set_origin,
)
from desim.compiler.runtime.invoke import PYTHON_NONE, call1, call_host
from desim.compiler.runtime.lists import append
from desim.compiler.runtime.numbers import canonicalize_nan, fits
from desim.compiler.runtime.tags import kind_of, tag_bool, tag_float, tag_int, untag_int

FLOAT_TYPE, INT_TYPE = python_object("float", float), python_object("int", int)
_STR_TYPE = python_object("str_type", str)
NUMPY_FLOAT_TYPE = python_object("float64", np.float64)
NUMPY_INT_TYPE = python_object("int64", np.int64)
PYTHON_TRUE, PYTHON_FALSE = python_object("True", True), python_object("False", False)
PYTHON_NUMPY_TRUE = python_object("True_", np.True_)
PYTHON_NUMPY_FALSE = python_object("False_", np.False_)
PYTHON_NOTHING = python_object("nothing", NOTHING)
_ENTRY_OF, _NAMES = python_object("entry_of", ENTRY_OF), python_object("names", NAMES)
_SHAPE_OF, _UNBOX, _SAVE_STATE, _INTERN = map(
    host_method, ("shape_of", "unbox", "save_state", "intern")
)
_DEQUE_ITEMS, _ADD_ATTRIBUTE, _IN_TUPLE = map(
    host_method, ("deque_items", "add_attribute", "in_tuple")
)
_SIZE_OF = python_object("sizeof", sys.getsizeof)
_MAX_COUNTED = 1 << 27
_METHOD_TYPE, _FUNCTION = python_object("method", MethodType), python_object("def", FunctionType)
_VARS = python_object("vars", vars)
HAS_DICT = 1  # the lowest bit of `slot_mask`


def unbox(pyobj: int, is_fresh: bool) -> Value:
    """is_fresh: Python has just created it, so there is nothing to log or to write back to."""
    value = unbox_shallow(pyobj, is_fresh)
    finish_unboxing()
    return value


def finish_unboxing() -> None:
    while TO_UNBOX.count:
        pyobj, is_fresh = pop(TO_UNBOX), pop(TO_UNBOX)
        fill(Object(pop(TO_UNBOX)), pyobj, is_fresh != 0)


def unbox_shallow(pyobj: int, is_fresh: bool) -> Value:
    pytype = PyObject(pyobj).type
    if pytype == FLOAT_TYPE:
        return tag_float(canonicalize_nan(capi.PyFloat_AsDouble(pyobj)))
    if pytype == INT_TYPE:
        overflow = Words(stack_array(0))
        number = capi.PyLong_AsLongLongAndOverflow(pyobj, overflow)
        if fits(number) and not overflow[0]:
            return tag_int(number)
    if pyobj in (PYTHON_TRUE, PYTHON_FALSE):
        return tag_bool(pyobj == PYTHON_TRUE)
    if pyobj in (PYTHON_NONE, PYTHON_NOTHING):
        return NONE if pyobj == PYTHON_NONE else MISSING
    if pytype == NUMPY_FLOAT_TYPE:
        return new_numpy_float(canonicalize_nan(capi.PyFloat_AsDouble(pyobj)))
    if pytype == NUMPY_INT_TYPE and fits(PyObject(pyobj).first):
        return Value(NUMPY_INT_ZERO + PyObject(pyobj).first)
    if pyobj in (PYTHON_NUMPY_TRUE, PYTHON_NUMPY_FALSE):
        return NUMPY_TRUE if pyobj == PYTHON_NUMPY_TRUE else NUMPY_FALSE
    if pytype == _STR_TYPE and PyObject(pyobj).references > 1:
        return unbox_shared_string(pyobj)
    return unbox_object(pyobj, is_fresh and PyObject(pyobj).references == 1)


@no_coverage
def unbox_shared_string(pyobj: int) -> Value:
    """A speed trick: records from Python repeat the same keys, which are then hashed once."""
    slot = pyobj >> 4 & (STRING_SLOTS - 1)
    if not STRINGS[slot] or Object(STRINGS[slot]).origin != pyobj:
        STRINGS[slot] = set_origin(new_object(Shapes.STR), pyobj)
    return Value(STRINGS[slot])


def unbox_object(pyobj: int, is_fresh: bool) -> Value:
    shape = shape_of(PyObject(pyobj).type, pyobj)
    if is_fresh and shape.kind in (Kind.STR, Kind.PY_VALUE, Kind.ARRAY):
        count_size(pyobj, shape.kind)
    if shape.kind in (Kind.STR, Kind.PY_VALUE) and shape.unboxing == Unboxing.DIRECT:
        return set_origin(new_object(shape), pyobj)
    if shape.kind == Kind.TUPLE:
        return empty_like(shape, pyobj, is_fresh)
    if is_fresh and shape.stand_in:
        return new_stand_in(shape.stand_in, pyobj)
    known = MISSING if is_fresh else lookup(VM.unboxed, tag_int(pyobj))
    if known:
        return known
    if shape.unboxing == Unboxing.IN_PLACE and not is_fresh:
        call_host(_SAVE_STATE, pyobj, 0)
    if shape.type == _METHOD_TYPE and PyObject(capi.PyMethod_Function(pyobj)).type == _FUNCTION:
        function = unbox_shallow(capi.PyMethod_Function(pyobj), False)
        method = new_method(function, unbox_shallow(capi.PyMethod_Self(pyobj), False))
        obj = set_origin(Object(method), pyobj)
    elif shape.unboxing == Unboxing.BY_HOST:
        obj = Object(call_host(_UNBOX, pyobj, 0 if is_fresh else PyObject(pyobj).references))
    else:
        obj = empty_like(shape, pyobj, is_fresh)
    if not is_fresh:
        remember(pyobj, obj)
    return obj


def new_stand_in(cls: Value, pyobj: int) -> Value:
    held = HELD.count
    handle = unbox(hold(capi.PyObject_Vectorcall(VM.handle_class, stack_array(pyobj), 1, 0)), True)
    release_held(held)
    return call1(cls, handle)


def count_size(pyobj: int, kind: int) -> None:
    """Tell our collector its size, since nothing else will free it."""
    if kind == Kind.STR:
        count_python_bytes(capi.PyUnicode_GetLength(pyobj))
        return
    held, args = HELD.count, stack_array(pyobj)
    result = hold(capi.PyObject_Vectorcall(_SIZE_OF, args, 1, 0))
    size = capi.PyLong_AsLongLongAndOverflow(result, args)
    release_held(held)
    if kind == Kind.ARRAY:
        count_allocation(size if size < _MAX_COUNTED else _MAX_COUNTED)
    else:
        count_python_bytes(size)


def was_unboxed(pyobj: int) -> bool:
    return lookup(VM.unboxed, tag_int(pyobj)) != MISSING


def empty_like(shape: Shape, pyobj: int, is_fresh: bool) -> Object:
    is_tuple = shape.base == Kind.TUPLE
    obj = new_with_items(shape, capi.PyTuple_Size(pyobj)) if is_tuple else new_object(shape)
    if not is_fresh or shape.kind > Kind.DICT:
        set_origin(obj, pyobj)
    if shape.kind in (Kind.INSTANCE, Kind.CURSOR) and shape.base != Kind.TUPLE:
        mark_unloaded(Instance(obj), pyobj)
    if shape.base <= Kind.DICT or shape.eager_words or shape.kind == Kind.CELL:
        push(TO_UNBOX, obj)
        push(TO_UNBOX, is_fresh)
        push(TO_UNBOX, pyobj)
    return obj


def remember(pyobj: int, value: Value) -> None:
    store(VM.unboxed, tag_int(pyobj), value)


@noinline
def shape_of(pytype: int, example: int) -> Shape:
    """example: a Python instance of the class, or None."""
    known = lookup(VM.shapes, tag_int(pytype))
    if not known:
        known = tag_int(call_host(_SHAPE_OF, pytype, example))
        store(VM.shapes, tag_int(pytype), known)
    return Shape(untag_int(known))


def fill(obj: Object, pyobj: int, is_fresh: bool) -> None:
    shape, held = obj.shape, HELD.count
    if shape.base == Kind.TUPLE:
        for index in range(Sequence(obj).length):
            Sequence(obj).items[index] = unbox_shallow(capi.PyTuple_GetItem(pyobj, index), is_fresh)
            if kind_of(Sequence(obj).items[index]) == Kind.GENERATOR:
                call_host(_IN_TUPLE, pyobj, index)
    elif shape.base in (Kind.LIST, Kind.DEQUE):
        items = pyobj if shape.base == Kind.LIST else call_host(_DEQUE_ITEMS, pyobj, obj)
        for index in range(capi.PyList_Size(items)):
            append(List(obj), unbox_shallow(capi.PyList_GetItem(items, index), is_fresh))
    elif shape.base == Kind.DICT:
        found = Words(stack_array(0, 0, 0))  # position, key, value
        if capi.PyDict_Size(pyobj):
            rebuild(Dict(obj), capi.PyDict_Size(pyobj))
        while capi.PyDict_Next(pyobj, found, found + WORD, found + 2 * WORD):
            store(Dict(obj), unbox(found[1], is_fresh), unbox_shallow(found[2], is_fresh))
    elif shape.kind == Kind.CELL:
        contents = capi.PyCell_Get(pyobj)
        capi.Py_DecRef(contents)  # the cell keeps it, and the host counts who else does
        Cell(obj).value = unbox_shallow(contents, False) if contents else MISSING
    for index in range(FIRST_ATTRIBUTE, shape.eager_words):
        name = capi.PyTuple_GetItem(shape.names, index)
        if name != PYTHON_NONE and Values(obj)[index] == UNLOADED:
            attribute = python_attribute(obj, name)
            Values(obj)[index] = unbox_shallow(attribute, False) if attribute else MISSING
    release_held(held)


def mark_unloaded(obj: Instance, pyobj: int) -> None:
    shape = obj.shape
    for index in range(FIRST_ATTRIBUTE, 63 if shape.size > 63 else shape.size):
        if shape.slot_mask >> index & 1:
            Values(obj)[index] = UNLOADED
    if not shape.slot_mask & HAS_DICT:
        return
    held, found = HELD.count, Words(stack_array(0, 0, 0))  # position, key, value
    attributes = hold(capi.PyObject_GenericGetDict(pyobj, 0))
    while capi.PyDict_Next(attributes, found, found + WORD, found + 2 * WORD):
        if not is_bound_early(pyobj, found[1], found[2]):
            set_instance_attribute(obj, entry_for(found[1]), UNLOADED)
    if PyObject(attributes).references > 2:  # something else holds this very dict
        if lookup(VM.unboxed, tag_int(attributes)):
            raise Unsupported("uses an object whose __dict__ is shared")
        remember(attributes, attributes_of(obj))
    release_held(held)


def is_bound_early(owner: int, name: int, value: int) -> bool:
    """Whether it only caches a method of the class, as SimPy's `BoundClass.bind_early` does."""
    if PyObject(value).type != _METHOD_TYPE or capi.PyMethod_Self(value) != owner:
        return False
    from_class = capi.PyObject_GetAttr(PyObject(owner).type, name)
    capi.PyErr_Clear()
    capi.Py_DecRef(from_class)
    return from_class == capi.PyMethod_Function(value)


@intrinsic(vars)
def attributes_of(owner: Value) -> Value:
    if kind_of(owner) != Kind.INSTANCE or not Object(owner).shape.slot_mask & HAS_DICT:
        return MISSING
    view = Thunk(new_with_items(Shapes.VARS, 1))
    view.callee, view.items[0] = _VARS, owner
    return view


def set_instance_attribute(owner: Instance, name: int, value: Value) -> None:
    shape = owner.shape
    entry = ShapeEntry(shape + name)
    if entry.offset > 0:
        Values(owner + entry.offset)[0] = value
        return
    if entry.offset != Hint.OVERFLOW:
        call_host(_ADD_ATTRIBUTE, name_string(name), shape)
    if not owner.overflow:
        owner.overflow = new_dict()
    store(owner.overflow, tag_int(name), value)


def load_attribute(owner: Instance, name: int) -> Value:
    """Unbox an attribute that was `UNLOADED`."""
    held = HELD.count
    found = python_attribute(owner, name_string(name))
    value = unbox(found, False) if found else MISSING
    release_held(held)
    set_instance_attribute(owner, name, value)
    return value


def python_attribute(owner: Object, name: int) -> int:
    """Returns 0 if there is none."""
    if owner.shape.slot_mask & HAS_DICT:
        found = capi.PyDict_GetItem(hold(capi.PyObject_GenericGetDict(owner.origin, 0)), name)
        if found:
            return found
    found = capi.PyObject_GenericGetAttr(owner.origin, name)
    if found:
        return hold(found)
    capi.PyErr_Clear()
    return 0


def entry_for(name: int) -> int:
    """The offset of the shape entry for a Python string."""
    known = capi.PyDict_GetItem(_ENTRY_OF, name)
    if not known:
        return call_host(_INTERN, name, 0)
    return capi.PyLong_AsLongLongAndOverflow(known, alloca(1))


def name_string(name: int) -> int:
    return capi.PyList_GetItem(_NAMES, (name - FIRST_ENTRY) // ENTRY_SIZE)


def wrap(shape: Shape, pyobj: int, length: int) -> Value:
    """For the host: allocate an object that it will fill in itself. `pyobj` may be 0."""
    obj = new_with_items(shape, length) if shape.has_items else new_object(shape)
    return set_origin(obj, pyobj) if pyobj else obj
