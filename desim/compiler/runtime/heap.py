"""The allocator, and references to Python objects. Objects never move.

As in Blackburn and McKinley's Immix, the heap consists of blocks of lines. Small objects are
bump-allocated in a hole, a run of free lines, and `collector` marks the lines still in use.
"""

from desim.compiler.dialect import WORD, Bytes, Failure, Unsupported, Words, cold, inline
from desim.compiler.layout.objects import BoundMethod, Cell, NumpyFloat, Object, Sequence
from desim.compiler.layout.shapes import Shape, Shapes
from desim.compiler.layout.state import (
    CHUNKS,
    COPIES,
    HELD,
    LARGE,
    OWNERS,
    ROOTS,
    VM,
    Vector,
    host_method,
)
from desim.compiler.layout.values import MISSING, NONE, Value, Values
from desim.compiler.runtime import capi
from desim.compiler.runtime.capi import PyObject
from desim.compiler.runtime.invoke import PYTHON_NONE, call_host
from desim.compiler.runtime.primitives import memset

LINE, BLOCK, _BLOCKS_IN_CHUNK = 256, 32768, 32
LINES = BLOCK // LINE
# A block's first line holds the next block's address, and from here a byte for each line.
MARKS = LINE - LINES
_MAX_HOLE = 24  # lines. Zeroing more at once would flush the L1 cache
MAX_SMALL_OBJECT = 256  # words
# The collector runs between events, so there is a limit to what one event may leave behind.
_MAX_BYTES_PER_EVENT, _MAX_PYTHON_BYTES = 1 << 29, 1 << 26
_TICKS = 1 << 18
_POLL = host_method("poll")


@inline
def allocate(shape: Shape, words: int) -> Object:
    """The object is zeroed, so its fields are `MISSING`."""
    start = VM.free
    if words > MAX_SMALL_OBJECT or start + WORD * words > VM.limit:
        start = allocate_slow(words)
    else:
        VM.free = start + WORD * words
    Object(start).shape = shape
    return Object(start)


@inline
def new_object(shape: Shape) -> Object:
    return allocate(shape, shape.size)


@inline
def new_with_items(shape: Shape, length: int) -> Sequence:
    obj = Sequence(allocate(shape, shape.size + length))
    obj.length, obj.items = length, Values(obj + WORD * shape.size)
    return obj


@cold
def allocate_slow(words: int) -> int:
    size = WORD * words
    if VM.allocated > VM.threshold + _MAX_BYTES_PER_EVENT:
        raise Unsupported("makes hundreds of megabytes of objects without a yield")
    if words > MAX_SMALL_OBJECT:
        start = system_allocate(size)
        push(LARGE, start)
        VM.allocated += size
        return start
    while VM.free + size > VM.limit:
        next_hole()
    VM.free += size
    return VM.free - size


def next_hole() -> None:
    marks = Bytes(VM.block + MARKS)
    while VM.line == LINES or marks[VM.line]:
        VM.line += 1
        if VM.line >= LINES:
            if not Words(VM.block)[0]:
                Words(VM.block)[0] = new_chunk()
            VM.block, VM.line = Words(VM.block)[0], 1
            marks = Bytes(VM.block + MARKS)
    VM.free = VM.block + LINE * VM.line
    last = VM.line + _MAX_HOLE
    while VM.line < LINES and VM.line < last and not marks[VM.line]:
        VM.line += 1
    VM.limit = VM.block + LINE * VM.line
    VM.allocated += VM.limit - VM.free
    memset(VM.free, 0, VM.limit - VM.free)


def new_chunk() -> int:
    """Returns the first of its blocks, which are aligned so that an address tells its block."""
    start = system_allocate(BLOCK * (_BLOCKS_IN_CHUNK + 1))
    push(CHUNKS, start)
    first = (start + BLOCK - 1) & -BLOCK
    for index in range(_BLOCKS_IN_CHUNK - 1):
        Words(first + BLOCK * index)[0] = first + BLOCK * (index + 1)
    return first


def drop_empty_chunks() -> None:
    """The first is kept for the next run, which then need not wait for the system's pages."""
    kept, last = 0, 0
    for index in range(CHUNKS.count):
        start = CHUNKS.words[index]
        first = (start + BLOCK - 1) & -BLOCK
        if index and is_empty(first):
            capi.PyMem_RawFree(start)
            continue
        if last:
            Words(last)[0] = first
        CHUNKS.words[kept], last = start, first + BLOCK * (_BLOCKS_IN_CHUNK - 1)
        Words(last)[0] = 0
        kept += 1
    CHUNKS.count = kept


def is_empty(first_block: int) -> bool:
    marks = 0
    for block in range(_BLOCKS_IN_CHUNK):
        for index in range(LINES // WORD):
            marks |= Words(first_block + BLOCK * block + MARKS)[index]
    return not marks


def system_allocate(size: int) -> int:
    start = capi.PyMem_RawCalloc(size, 1)
    if not start:
        raise Unsupported("needs more memory than there is")
    return start


@inline
def push(vector: Vector, word: int) -> None:
    if vector.count == vector.capacity:
        grow(vector)
    vector.words[vector.count] = word
    vector.count += 1


@inline
def pop(vector: Vector) -> int:
    vector.count -= 1
    return vector.words[vector.count]


@cold
def grow(vector: Vector) -> None:
    capacity = 2 * vector.capacity + 1024
    words = capi.PyMem_RawRealloc(vector.words, WORD * capacity)
    if not words:
        raise Unsupported("needs more memory than there is")
    vector.words, vector.capacity = Words(words), capacity


def add_root(value: Value) -> Value:
    """Keep it alive until the run ends."""
    push(ROOTS, value)
    return value


def set_origin(obj: Object, pyobj: int) -> Object:
    """Link a Python object to its native one, which keeps it alive."""
    push(OWNERS, obj)
    capi.Py_IncRef(pyobj)
    obj.origin = pyobj
    return obj


def hold(pyobj: int) -> int:
    """Take over a new reference from the C API until `release_held`. NULL is a failure."""
    if not pyobj:
        VM.exception = MISSING
        raise Failure
    push(HELD, pyobj)
    return pyobj


def release_held(count: int) -> None:
    while HELD.count > count:
        capi.Py_DecRef(pop(HELD))


@inline
def check_status(status: int) -> None:
    if status < 0:
        VM.exception = MISSING
        raise Failure


@inline
def safepoint() -> Value:
    """Periodically let Python run, for Ctrl-C, time limits and other threads."""
    VM.ticks -= 1
    if VM.ticks < 0:
        VM.ticks = _TICKS
        call_host(_POLL, PYTHON_NONE, 0)
    return NONE


@inline
def new_numpy_float(x: float) -> Value:
    obj = NumpyFloat(allocate(Shapes.NUMPY_FLOAT, 3))
    obj.number = x
    return obj


@inline
def new_cell(value: Value) -> Value:
    obj = Cell(allocate(Shapes.CELL, 3))
    obj.value = value
    return obj


@inline
def new_method(function: Value, receiver: Value) -> Value:
    obj = BoundMethod(allocate(Shapes.METHOD, 4))
    obj.function, obj.receiver = function, receiver
    return obj


def count_allocation(size: int) -> None:
    """Count memory of Python's that only our collector can free."""
    VM.allocated += size


def count_python_bytes(size: int) -> None:
    """Count a string or a set, which Python would have freed as it made the next one."""
    if VM.python_bytes > _MAX_PYTHON_BYTES:
        raise Unsupported("makes many large strings or sets without a yield")
    VM.python_bytes += size
    VM.allocated += size


def drop_copies(kept: int) -> bool:
    """Release the copies made for a call, outermost first. Returns whether Python retained one.

    kept: how many words belong to an enclosing call, whose arguments are still being boxed.
    """
    is_retained = False
    while COPIES.count > kept:
        copy, value = pop(COPIES), Object(pop(COPIES))
        is_retained = is_retained or (copy != value.origin and PyObject(copy).references > 1)
        capi.Py_DecRef(copy)
    return is_retained
