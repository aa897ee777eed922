"""Constructors for the host. One call costs less than writing a struct's fields from Python."""

from desim.compiler.dialect import WORD, Words
from desim.compiler.layout.objects import Cell, Code, Function, GeneratorFrame, Sequence
from desim.compiler.layout.shapes import FIRST_ENTRY, Hint, Shape, ShapeEntry, Shapes
from desim.compiler.layout.state import FILLED
from desim.compiler.layout.values import Value, Values
from desim.compiler.runtime import capi
from desim.compiler.runtime.calls import function_from_code, with_defaults
from desim.compiler.runtime.heap import (
    add_root,
    new_cell,
    new_object,
    new_with_items,
    push,
    set_origin,
)
from desim.compiler.runtime.lists import build_tuple
from desim.compiler.runtime.primitives import memmove
from desim.compiler.runtime.unboxing import unbox, unbox_shallow

_CELL_VALUE = WORD * Cell.fields["value"][0]


def initialize_shape(shape: Shape, pytype: int, names: int, template: Shape, retains: int) -> None:
    """template: the shape's header, followed by each word's attribute entry, or 0."""
    memmove(shape, template, FIRST_ENTRY)
    shape.type, shape.names, shape.is_retained = pytype, names, retains
    for index in range(shape.size):
        name = Words(template + FIRST_ENTRY)[index]
        if name:
            entry = entry_to_fill(shape, name)
            entry.offset, entry.load_offset, entry.mask = WORD * index, WORD * index, -1


def entry_to_fill(shape: Shape, name: int) -> ShapeEntry:
    entry = ShapeEntry(shape + name)
    if not entry.member and not entry.offset:
        push(FILLED, shape)
        push(FILLED, entry)
    return entry


def set_member(shape: Shape, name: int, member: Value, hint: int, alias: int) -> None:
    """alias: for a property that only returns an attribute, that attribute's offset; or 0."""
    entry = entry_to_fill(shape, name)
    entry.member = add_root(member)
    if entry.offset:
        return
    entry.offset = hint
    if hint in (Hint.OWN_CELL, Hint.SHARED_CELL):
        entry.load_offset, entry.mask = member + _CELL_VALUE, 0
    elif alias:
        entry.load_offset, entry.mask = alias, -1


def new_variable(pyobj: int) -> Value:
    """The initial value is kept alive too, so that a change can be detected by its address."""
    return add_root(new_cell(add_root(unbox(pyobj, False))))


def new_code(entry: int, names: Shape, parameters: int, counts: Words, number: int) -> Code:
    """counts: of positional and of positional-only parameters, followed by the flags."""
    code = Code(add_root(new_object(Shapes.CODE)))
    code.entry, code.globals, code.number = entry, names, number
    code.positional, code.positional_only, code.flags = counts[0], counts[1], counts[2]
    code.parameters = Sequence(unbox_shallow(parameters, False))
    return code


def new_python_function(origin: int, code: Code) -> Value:
    return set_origin(function_from_code(code), origin)


def new_intrinsic(origin: int, parameters: int, template: Words) -> Value:
    """template: its entry point, the counts for `new_code`, the number of defaults, and those."""
    code = new_code(template[0], Shape(0), parameters, Words(template + WORD), -1)
    obj = Function(add_root(new_python_function(origin, code)))
    if template[4]:
        with_defaults(obj, Sequence(build_tuple(Values(template + 5 * WORD), template[4])))
    return obj


def load_frame(function: Function, resume: int, state: int, size: int, saved: int) -> Value:
    """saved: a Python tuple of its registers."""
    frame = GeneratorFrame(new_with_items(Shapes.GENERATOR, size))
    frame.function, frame.resume, frame.state = function, resume, state
    for index in range(capi.PyTuple_Size(saved)):
        frame.items[index] = unbox_shallow(capi.PyTuple_GetItem(saved, index), False)
    return frame
