"""Keep, from one run to the next, what describes the program and not its state.

That is the shapes of importable classes and modules, their cached members, and the functions that
those lead to. A value is *retained* if nothing that it reaches can change in a run. At the end of a
run, retained values become the only roots, and the collector frees the rest. `host.guards` tests
before the next run that Python has changed none of them.
"""

from desim.compiler.dialect import Words, python_object
from desim.compiler.layout.objects import (
    BoundMethod,
    Cell,
    Code,
    Dict,
    Flag,
    Function,
    Object,
    Property,
    Sequence,
)
from desim.compiler.layout.shapes import ENTRY_SIZE, Hint, Kind, Shape, ShapeEntry, Unboxing
from desim.compiler.layout.state import (
    FILLED,
    FUTURE,
    MARKED,
    NORMAL_NOW,
    OWNERS,
    ROOTS,
    TO_BOX,
    TO_UNBOX,
    TRACEBACK,
    URGENT_NOW,
    VM,
)
from desim.compiler.layout.values import MISSING, Value, Values
from desim.compiler.runtime import capi
from desim.compiler.runtime.collector import clear_lines, collect, rewind
from desim.compiler.runtime.dicts import entry_at, new_dict, store
from desim.compiler.runtime.heap import (
    add_root,
    drop_copies,
    drop_empty_chunks,
    grow,
    new_chunk,
    push,
    release_held,
)
from desim.compiler.runtime.primitives import memset
from desim.compiler.runtime.tags import is_object, kind_of, untag_int
from desim.compiler.runtime.unboxing import unbox

_MAX_DEPTH = 8
_OBJECT = python_object("object", object)


def begin_run() -> None:
    """The first three roots are the runtime's caches, if any have been retained."""
    if not VM.first_block:
        VM.first_block = new_chunk()
        grow(TRACEBACK)
        clear_lines()
    rewind()
    while ROOTS.count < 3:
        add_root(new_dict())
    roots = Values(ROOTS.words)
    VM.unboxed, VM.shapes, VM.supers = Dict(roots[0]), Dict(roots[1]), Dict(roots[2])


def end_run(retains: bool, variables: Values, count: int) -> bool:
    """Returns whether all that is left may be retained. variables: the cells to keep, emptied."""
    release_held(0)
    drop_copies(0)
    MARKED.count, TO_UNBOX.count, TO_BOX.count, TRACEBACK.count = 0, 0, 0, 0
    FUTURE.count, URGENT_NOW.count, NORMAL_NOW.count = 0, 0, 0
    if retains:
        retain_roots(variables, count)
    else:
        ROOTS.count = 0
    retain_members(retains)
    collect()
    drop_empty_chunks()
    for index in range(OWNERS.count):  # noqa: SIM110 (a part that is filled in lazily may be)
        if is_mutable(Object(OWNERS.words[index])):
            return False
    return True


def retain_roots(variables: Values, count: int) -> None:
    kept = 3
    for index in range(3, ROOTS.count):
        root = Value(ROOTS.words[index])
        is_code = kind_of(root) == Kind.CODE and not Object(root).origin
        if (is_code and has_retained_globals(Code(root))) or is_intrinsic(root):
            ROOTS.words[kept] = root
            kept += 1
    ROOTS.count = kept
    for index in range(count):
        Cell(add_root(variables[index])).value = MISSING
    unboxed = new_dict()
    for index in range(VM.unboxed.used):
        entry = entry_at(VM.unboxed, index)
        if entry[1] and is_found_by_address(entry[2]):
            store(unboxed, entry[1], entry[2])
    shapes, supers = retained_shapes(VM.shapes), retained_shapes(VM.supers)
    ROOTS.words[0], ROOTS.words[1], ROOTS.words[2] = unboxed, shapes, supers


def is_found_by_address(value: Value) -> bool:
    """Not a closure or a bound method, of which each run may make new ones."""
    kind = kind_of(value)
    if kind == Kind.FUNCTION:
        return not Function(value).closure and is_retained(value, 0)
    return kind in (Kind.CLASS, Kind.MODULE, Kind.PY_FUNCTION) and is_retained(value, 0)


def retained_shapes(cache: Dict) -> Dict:
    result = new_dict()
    for index in range(cache.used):
        entry = entry_at(cache, index)
        shape = Shape(untag_int(entry[2]))
        if shape.is_retained:
            store(result, entry[1], entry[2])
            shape.class_value, shape.stand_in = MISSING, MISSING
    return result


def retain_members(retains: bool) -> None:
    """Clear the other entries of the shapes' tables. `FILLED` has each entry after its shape."""
    kept = 0
    for index in range(FILLED.count // 2):
        shape, entry = Shape(FILLED.words[2 * index]), ShapeEntry(FILLED.words[2 * index + 1])
        if not retains or not is_retained(entry.member, 0):
            entry.member = MISSING
        is_filled = entry.member != MISSING or entry.offset > 0 or entry.offset == Hint.OVERFLOW
        if retains and shape.is_retained and is_filled:
            FILLED.words[kept], FILLED.words[kept + 1] = shape, entry
            kept += 2
            push(ROOTS, entry.member)
        else:
            memset(entry, 0, ENTRY_SIZE)
    FILLED.count = kept


def is_intrinsic(value: Value) -> bool:
    return kind_of(value) == Kind.FUNCTION and Function(value).code.flags & Flag.INTRINSIC != 0


def has_retained_globals(code: Code) -> bool:
    return not code.globals or code.globals.is_retained != 0


def is_mutable(obj: Object) -> bool:
    """Or of a class that is not retained. Cells and dicts are left to `is_retained`."""
    shape, kind = obj.shape, obj.shape.kind
    if not shape.is_retained or shape.unboxing == Unboxing.IN_PLACE:
        return True
    if kind == Kind.INSTANCE:
        return shape.type != _OBJECT  # a sentinel
    is_iterator = kind in (Kind.GENERATOR, Kind.CURSOR, Kind.SAMPLER)
    return is_iterator or kind in (Kind.LIST, Kind.DEQUE, Kind.VIEW, Kind.VARS, Kind.NUMPY_RNG)


def is_retained(value: Value, depth: int) -> bool:
    if not is_object(value):
        return True
    kind, deeper = kind_of(value), depth + 1
    if depth > _MAX_DEPTH or is_mutable(Object(value)) or kind in (Kind.DICT, Kind.OPAQUE):
        return False
    if kind == Kind.FUNCTION:
        return is_function_retained(Function(value), deeper)
    if kind == Kind.METHOD:
        method = BoundMethod(value)
        return is_retained(method.function, deeper) and is_retained(method.receiver, deeper)
    if kind == Kind.PROPERTY:
        getter, setter = Property(value).getter, Property(value).setter
        return is_retained(getter, deeper) and is_retained(setter, deeper)
    if kind == Kind.CELL:
        return is_retained(Cell(value).value, deeper)
    for index in range(Sequence(value).length if kind == Kind.TUPLE else 0):
        if not is_retained(Sequence(value).items[index], deeper):
            return False
    return kind != Kind.INSTANCE or Object(value).shape.base != Kind.TUPLE


def is_function_retained(function: Function, depth: int) -> bool:
    if not function.code.flags & (Flag.RETAINED | Flag.INTRINSIC):
        return False
    keywords = function.keyword_defaults
    for index in range(keywords.used if keywords else 0):
        if not is_retained(entry_at(keywords, index)[2], depth):
            return False
    return is_retained(function.defaults, depth) and is_retained(function.closure, depth)


def load_variables(cells: Values, values: int) -> None:
    """values: a Python list. Each is kept alive, so that a change can be detected by address."""
    for index in range(capi.PyList_Size(values)):
        Cell(cells[index]).value = add_root(unbox(capi.PyList_GetItem(values, index), False))


def read_variables(cells: Values, found: Words, count: int) -> None:
    for index in range(count):
        found[index] = Cell(cells[index]).value
