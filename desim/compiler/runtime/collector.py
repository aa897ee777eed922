"""A mark-and-sweep garbage collector. It runs between events, so no roots are on the stack."""

from desim.compiler.dialect import WORD, Bytes, Words, inline, noinline
from desim.compiler.layout.events import ScheduledEvent
from desim.compiler.layout.objects import IN_TRY, GeneratorFrame, Object, Sequence
from desim.compiler.layout.shapes import Kind, Shape, Shapes
from desim.compiler.layout.state import (
    FUTURE,
    LARGE,
    MARKED,
    NORMAL_NOW,
    OWNERS,
    ROOTS,
    STRING_SLOTS,
    STRINGS,
    URGENT_NOW,
    VM,
    Vector,
)
from desim.compiler.layout.values import Value, Values
from desim.compiler.runtime import capi
from desim.compiler.runtime.heap import (
    BLOCK,
    LINE,
    LINES,
    MARKS,
    MAX_SMALL_OBJECT,
    pop,
    push,
)
from desim.compiler.runtime.primitives import memset
from desim.compiler.runtime.tags import is_object

_MIN_THRESHOLD = 3 << 17  # bytes, which fit in the L2 cache
_MAX_GROWTH = 1 << 24
_ENTRY_WORDS = len(ScheduledEvent.fields)
_MARK = 1  # in the lowest bit of an object's shape, while the collector runs


@noinline
def collect() -> None:
    memset(STRINGS, 0, WORD * STRING_SLOTS)
    clear_lines()
    for index in range(ROOTS.count):
        mark(Value(ROOTS.words[index]))
    mark_scheduled(FUTURE)
    mark_scheduled(URGENT_NOW)
    mark_scheduled(NORMAL_NOW)
    index, in_use = 0, 0
    while index < MARKED.count:
        in_use += scan(Object(MARKED.words[index]))
        index += 1
    sweep()
    while MARKED.count:
        marked = Words(pop(MARKED))
        marked[0] -= _MARK
    # A collection's cost is proportional to the live data, so the interval must be too.
    size = WORD * in_use
    VM.threshold = _MIN_THRESHOLD + size + (3 * size if size < _MAX_GROWTH else 3 * _MAX_GROWTH)


def clear_lines() -> None:
    block = VM.first_block
    while block:
        memset(block + MARKS, 0, LINES)
        block = Words(block)[0]
    rewind()


def rewind() -> None:
    """Allocate from the first hole again."""
    VM.block, VM.line, VM.free, VM.limit, VM.allocated = VM.first_block, 1, 0, 0, 0
    VM.python_bytes, VM.threshold = 0, _MIN_THRESHOLD


def mark_scheduled(queue: Vector) -> None:
    for index in range(queue.head // _ENTRY_WORDS, queue.count // _ENTRY_WORDS):
        entry = ScheduledEvent(queue.words + _ENTRY_WORDS * WORD * index)
        mark(entry.event)
        mark(entry.due)


@inline
def mark(value: Value) -> None:
    if is_object(value) and not Words(value)[0] & _MARK:
        Words(value)[0] += _MARK
        push(MARKED, value)


@inline
def scan(obj: Object) -> int:
    """Mark the object's references and its lines, and return its size in words."""
    shape = Shape(obj.shape - _MARK)
    words = shape.size
    for index in range(words if shape.kind == Kind.TUPLE else 2, words):
        if index > 62 or not shape.raw_mask >> index & 1:
            mark(Values(obj)[index])
    if shape.has_items:
        used = Sequence(obj).length
        words += used
        if shape.kind == Kind.GENERATOR:
            used = 0 if GeneratorFrame(obj).state < 0 else GeneratorFrame(obj).state & (IN_TRY - 1)
        for index in range(0 if shape == Shapes.HASH_TABLE else used):
            mark(Sequence(obj).items[index])
    if words <= MAX_SMALL_OBJECT:
        start = obj & (BLOCK - 1)
        for line in range(start // LINE, (start + WORD * words - 1) // LINE + 1):
            Bytes(obj - start + MARKS)[line] = 1
    return words


def sweep() -> None:
    kept = 0
    for index in range(OWNERS.count):
        owner = Object(OWNERS.words[index])
        if owner.shape & _MARK:
            OWNERS.words[kept] = owner
            kept += 1
        else:
            capi.Py_DecRef(owner.origin)
    OWNERS.count, kept = kept, 0
    for index in range(LARGE.count):
        large = Object(LARGE.words[index])
        if large.shape & _MARK:
            LARGE.words[kept] = large
            kept += 1
        else:
            capi.PyMem_RawFree(large)
    LARGE.count = kept
