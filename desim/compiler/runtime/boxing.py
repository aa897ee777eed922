"""Boxing, in numba's sense: turn native values into Python objects.

Values are boxed as temporary copies for a call into Python, or permanently when the run ends. No
existing Python object is modified here. Those changes are listed for the host, which commits them
once everything else has succeeded.
"""

import sys
from types import SimpleNamespace

from desim.compiler.dialect import (
    Unsupported,
    Words,
    alloca,
    inline,
    noinline,
    python_object,
    stack_array,
)
from desim.compiler.layout.events import INLINE, Event
from desim.compiler.layout.objects import (
    FIRST_ATTRIBUTE,
    IN_TRY,
    MAX_ARGUMENTS,
    YIELD_SHIFT,
    BoundMethod,
    Cell,
    Cursor,
    CursorMode,
    Dict,
    Function,
    GeneratorFrame,
    Instance,
    NumpyFloat,
    Object,
    Sampler,
    Sequence,
    Thunk,
)
from desim.compiler.layout.shapes import Kind, Role, Unboxing, name_entry
from desim.compiler.layout.state import COPIES, HELD, OWNERS, TO_BOX, VM, host_method
from desim.compiler.layout.values import (
    FALSE,
    MISSING,
    NONE,
    NUMPY_FALSE,
    NUMPY_TRUE,
    TRUE,
    UNLOADED,
    Value,
    Values,
)
from desim.compiler.runtime import capi
from desim.compiler.runtime.capi import PyObject
from desim.compiler.runtime.declarations import callback_list, materialize, special_method
from desim.compiler.runtime.dicts import check_unchanged, entry_at
from desim.compiler.runtime.heap import check_status, hold, pop, push, release_held, set_origin
from desim.compiler.runtime.invoke import PYTHON_NONE, call1, call_host
from desim.compiler.runtime.lists import build_tuple, pair
from desim.compiler.runtime.numbers import to_int
from desim.compiler.runtime.primitives import bits_of, unsigned_less
from desim.compiler.runtime.tags import (
    is_float,
    is_int,
    is_numpy_int,
    is_object,
    kind_of,
    tag_int,
    untag_float,
    untag_int,
)
from desim.compiler.runtime.unboxing import (
    NUMPY_FLOAT_TYPE,
    NUMPY_INT_TYPE,
    PYTHON_FALSE,
    PYTHON_NOTHING,
    PYTHON_NUMPY_FALSE,
    PYTHON_NUMPY_TRUE,
    PYTHON_TRUE,
    name_string,
)

_MAX_DEPTH = 200
_NEW_OBJECT = python_object("new_object", object.__new__)
_NAMESPACE = python_object("SimpleNamespace", SimpleNamespace)
_STATE = python_object("state", sys.intern("state"))
_TARGET, _PYTHON_OBJECT = python_object("target", "target"), name_entry("_python_object")
_CALLBACK = host_method("callback")
_EMPTY_INSTANCE, _PYTHON_FUNCTION, _COPY, _NAMED_TUPLE = map(
    host_method, ("empty_instance", "python_function", "temporary_copy", "named_tuple")
)


def box_copy(value: Value) -> int:
    """Box it for a call into Python. The reference is held."""
    return box_value(value, False, 0)


@inline
def box_value(value: Value, is_final: bool, depth: int) -> int:
    if is_float(value):
        return hold(capi.PyFloat_FromDouble(untag_float(value)))
    if is_int(value):
        return hold(capi.PyLong_FromLongLong(untag_int(value)))
    return box_value_slow(value, is_final, depth)


@noinline
def box_value_slow(value: Value, is_final: bool, depth: int) -> int:
    if is_numpy_int(value):
        return numpy_scalar(NUMPY_INT_TYPE, to_int(value))
    if not is_object(value):
        return singleton(value)
    obj, kind = Object(value), kind_of(value)
    if kind == Kind.NUMPY_FLOAT:
        return numpy_scalar(NUMPY_FLOAT_TYPE, bits_of(NumpyFloat(value).number))
    if kind == Kind.STR:
        return materialize(value)
    if depth > _MAX_DEPTH:
        raise Unsupported("leaves values that are nested too deeply")
    if obj.shape.role == Role.STAND_IN:
        return real_object(obj)
    if is_final:
        return box_permanently(obj, depth + 1)
    copy = temporary_copy(obj, depth + 1)
    is_in_place = kind == Kind.NUMPY_RNG or obj.shape.unboxing == Unboxing.IN_PLACE
    if Kind.LIST <= kind <= Kind.DICT or is_in_place:
        capi.Py_IncRef(copy)
        push(COPIES, obj)
        push(COPIES, copy)
    return copy


def real_object(stand_in: Value) -> int:
    """See `library.stand_ins`."""
    handle = call1(special_method(stand_in, _PYTHON_OBJECT), stand_in)
    return hold(capi.PyObject_GenericGetAttr(Object(handle).origin, _TARGET))


def singleton(value: Value) -> int:
    if value in (TRUE, FALSE):
        return PYTHON_TRUE if value == TRUE else PYTHON_FALSE
    if value in (NUMPY_TRUE, NUMPY_FALSE):
        return PYTHON_NUMPY_TRUE if value == NUMPY_TRUE else PYTHON_NUMPY_FALSE
    return PYTHON_NONE if value == NONE else PYTHON_NOTHING


def numpy_scalar(pytype: int, bits: int) -> int:
    obj = hold(capi.PyType_GenericAlloc(pytype, 0))
    PyObject(obj).first = bits
    return obj


def temporary_copy(obj: Object, depth: int) -> int:
    kind = obj.shape.kind
    is_handle = kind in (Kind.PY_VALUE, Kind.ARRAY, Kind.NUMPY_RNG, Kind.CLASS, Kind.PY_FUNCTION)
    if is_handle or obj.shape.unboxing == Unboxing.IN_PLACE:
        return obj.origin
    if kind == Kind.TUPLE:
        return python_tuple(Sequence(obj), False, depth)
    if kind in (Kind.RANGE, Kind.SLICE, Kind.VIEW):
        return evaluate_thunk(Thunk(obj), False, depth)
    if kind in (Kind.LIST, Kind.DEQUE) or obj.shape.base == Kind.TUPLE:
        items = python_list(Sequence(obj), hold(capi.PyList_New(0)), False, depth)
        return items if kind == Kind.LIST else call_host(_COPY, items, obj)
    if kind == Kind.DICT:
        return python_dict(Dict(obj), hold(capi.PyDict_New()), False, depth)
    if kind == Kind.CELL:
        return hold(capi.PyCell_New(box_value(Cell(obj).value, False, depth)))
    if kind == Kind.FUNCTION:
        return call_host(_CALLBACK, function_parts(Function(obj), False, depth), obj)
    return call_host(_COPY, obj.shape.type, obj)  # the host says why not


def box_permanently(obj: Object, depth: int) -> int:
    if not obj.origin:
        set_origin(obj, new_python_object(obj, depth))
        queue_contents(obj, True)
    return obj.origin


def queue_contents(obj: Object, is_new: bool) -> None:
    base = obj.shape.base
    has_state = base in (Kind.CELL, Kind.GENERATOR, Kind.CURSOR, Kind.SAMPLER, Kind.INSTANCE)
    if Kind.LIST <= base <= Kind.DICT or has_state:
        push(TO_BOX, obj)
        push(TO_BOX, is_new)


def new_python_object(obj: Object, depth: int) -> int:
    """A mutable object is created empty, and filled later."""
    shape, kind = obj.shape, obj.shape.kind
    if shape.base == Kind.TUPLE:
        items = python_tuple(Sequence(obj), True, depth)
        return items if kind == Kind.TUPLE else call_host(_NAMED_TUPLE, items, obj)
    if kind in (Kind.RANGE, Kind.SLICE, Kind.VIEW, Kind.VARS):
        return evaluate_thunk(Thunk(obj), True, depth)
    if kind == Kind.METHOD:
        function = box_value(BoundMethod(obj).function, True, depth)
        return hold(capi.PyMethod_New(function, box_value(BoundMethod(obj).receiver, True, depth)))
    if kind == Kind.FUNCTION:
        return call_host(_PYTHON_FUNCTION, function_parts(Function(obj), True, depth), obj)
    if kind == Kind.CELL:
        return hold(capi.PyCell_New(0))
    if kind in (Kind.LIST, Kind.DICT):
        return hold(capi.PyList_New(0) if kind == Kind.LIST else capi.PyDict_New())
    if kind == Kind.GENERATOR:
        return hold(capi.PyType_GenericAlloc(VM.generator_proxy, 0))
    is_ordinary = shape.base == Kind.INSTANCE and shape.role != Role.EXCEPTION
    if is_ordinary and not capi.PyType_IsSubtype(shape.type, _NAMESPACE):
        return hold(capi.PyObject_Vectorcall(_NEW_OBJECT, stack_array(shape.type), 1, 0))
    return call_host(_EMPTY_INSTANCE, shape.type, obj)


def function_parts(function: Function, is_final: bool, depth: int) -> int:
    parts = stack_array(function.defaults, function.closure, function.keyword_defaults)
    return box_value(build_tuple(parts, 3), is_final, depth)


def python_tuple(sequence: Sequence, is_final: bool, depth: int) -> int:
    obj, is_flat = hold(capi.PyTuple_New(sequence.length)), True
    for index in range(sequence.length):
        set_in_tuple(obj, index, box_value(sequence.items[index], is_final, depth))
        is_flat = is_flat and kind_of(sequence.items[index]) in (0, Kind.NUMPY_FLOAT, Kind.STR)
    if is_flat:  # Python's collector would find this out for itself, slowly
        capi.PyObject_GC_UnTrack(obj)
    return obj


def python_list(sequence: Sequence, obj: int, is_final: bool, depth: int) -> int:
    held = HELD.count
    for index in range(sequence.length):
        check_status(capi.PyList_Append(obj, box_value(sequence.items[index], is_final, depth)))
        release_held(held)
    return obj


def python_pairs(mapping: Dict) -> int:
    """A flat list of keys and values, since a key may not be hashable until it is filled."""
    obj = hold(capi.PyList_New(0))
    for index in range(mapping.used):
        entry = entry_at(mapping, index)
        if entry[1]:
            check_status(capi.PyList_Append(obj, box(entry[1])))
            check_status(capi.PyList_Append(obj, box(entry[2])))
    return obj


def evaluate_thunk(thunk: Thunk, is_final: bool, depth: int) -> int:
    parts = Words(alloca(MAX_ARGUMENTS))
    for index in range(thunk.length):
        parts[index] = box_value(thunk.items[index], is_final, depth)
    return hold(capi.PyObject_Vectorcall(thunk.callee, parts, thunk.length, 0))


def box(value: Value) -> int:
    """Box it permanently. The reference is held, and `finish_boxing` fills the object."""
    return box_value(value, True, 0)


def hold_new_reference(pyobj: int) -> int:
    """For the host, to return an object that it has made."""
    capi.Py_IncRef(pyobj)
    return hold(pyobj)


def begin_boxing() -> None:
    """Queue every unboxed Python object, since any of them may have changed."""
    for index in range(OWNERS.count):
        queue_contents(Object(OWNERS.words[index]), False)


def finish_boxing() -> None:
    while TO_BOX.count:
        held, is_new = HELD.count, pop(TO_BOX)
        box_contents(Object(pop(TO_BOX)), is_new != 0)
        release_held(held)


def box_contents(obj: Object, is_new: bool) -> None:
    shape, pyobj = obj.shape, obj.origin
    if shape.base == Kind.LIST and is_new:
        python_list(Sequence(obj), pyobj, True, 0)
    elif shape.base in (Kind.LIST, Kind.DEQUE):
        record_change(is_new, pyobj, python_list(Sequence(obj), hold(capi.PyList_New(0)), True, 0))
    elif shape.base == Kind.DICT:
        box_entries(Dict(obj), pyobj, is_new)
    elif shape.kind == Kind.CELL:
        record_change(is_new, pyobj, box(Cell(obj).value))
    elif shape.kind == Kind.SAMPLER:
        unread = tag_int(Sampler(obj).end - Sampler(obj).position)
        record_change(is_new, pyobj, box(pair(Sampler(obj).block, unread)))
    elif shape.kind == Kind.GENERATOR and is_new:
        state = suspended_state(GeneratorFrame(obj))
        check_status(capi.PyObject_GenericSetAttr(pyobj, _STATE, state))
    elif shape.kind == Kind.GENERATOR and PyObject(pyobj).type == VM.generator_proxy:
        record_change(is_new, pyobj, suspended_state(GeneratorFrame(obj)))
    elif shape.kind == Kind.CURSOR:
        compact_position(Cursor(obj))
        if PyObject(pyobj).type != shape.type:  # it stands for one of Python's own iterators
            is_spent = Cursor(obj).mode == tag_int(CursorMode.EXHAUSTED)
            record_change(is_new, pyobj, box(NONE if is_spent else Cursor(obj).position))
            return
    if shape.kind in (Kind.INSTANCE, Kind.CURSOR):
        box_attributes(Instance(obj), pyobj, is_new)


def box_entries(mapping: Dict, pyobj: int, is_new: bool) -> None:
    is_direct = is_new
    for index in range(mapping.used):
        is_direct = is_direct and kind_of(entry_at(mapping, index)[1]) in (0, Kind.STR)
    if not is_direct:
        record_change(is_new, pyobj, python_pairs(mapping))
    else:
        python_dict(mapping, pyobj, True, 0)


def python_dict(mapping: Dict, obj: int, is_final: bool, depth: int) -> int:
    for index in range(mapping.used):
        entry = entry_at(mapping, index)
        if entry[1]:
            key = box_value(entry[1], is_final, depth)
            check_status(capi.PyDict_SetItem(obj, key, box_value(entry[2], is_final, depth)))
    return obj


def box_attributes(obj: Instance, pyobj: int, is_new: bool) -> None:
    shape = obj.shape
    if shape.role >= Role.EVENT and Event(obj).callbacks == INLINE:
        callback_list(Event(obj))
    is_direct = is_new and not obj.overflow
    attributes = 0 if is_direct else hold(capi.PyDict_New())
    for index in range(FIRST_ATTRIBUTE, shape.size):
        name, value = capi.PyTuple_GetItem(shape.names, index), Values(obj)[index]
        if name != PYTHON_NONE and unsigned_less(UNLOADED, value):
            if is_direct:
                check_status(capi.PyObject_GenericSetAttr(pyobj, name, box(value)))
            else:
                check_status(capi.PyDict_SetItem(attributes, name, box(value)))
    for index in range(obj.overflow.used if obj.overflow else 0):
        entry = entry_at(obj.overflow, index)
        if unsigned_less(UNLOADED, entry[2]):
            name = name_string(untag_int(entry[1]))
            check_status(capi.PyDict_SetItem(attributes, name, box(entry[2])))
        elif not entry[2] and not is_new:  # it was deleted
            record_change(is_new, pyobj, name_string(untag_int(entry[1])))
    if not is_direct:
        record_change(is_new, pyobj, attributes)


def suspended_state(frame: GeneratorFrame) -> int:
    """The tuple for `GeneratorProxy.state`."""
    used = 0 if frame.state < 0 else frame.state & (IN_TRY - 1)
    state = hold(capi.PyTuple_New(2 + used))
    set_in_tuple(state, 0, box(frame.function))
    set_in_tuple(state, 1, box(tag_int(frame.state >> YIELD_SHIFT)))
    for index in range(used):
        set_in_tuple(state, 2 + index, box(frame.items[index]))
    return state


def set_in_tuple(obj: int, index: int, item: int) -> None:
    capi.Py_IncRef(item)
    capi.PyTuple_SetItem(obj, index, item)


def compact_position(cursor: Cursor) -> None:
    """Python's dict will have no gaps where keys were deleted."""
    if CursorMode.KEYS <= untag_int(cursor.mode) <= CursorMode.ITEMS:
        source, passed = Dict(cursor.source), 0
        check_unchanged(source, cursor)
        for index in range(untag_int(cursor.position)):
            passed += entry_at(source, index)[1] != MISSING
        cursor.position = tag_int(passed)


def record_change(is_new: bool, pyobj: int, contents: int) -> None:
    changes = VM.new_objects if is_new else VM.old_objects
    check_status(capi.PyList_Append(changes, pyobj))
    check_status(capi.PyList_Append(changes, contents))
