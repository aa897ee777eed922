"""The runtime's global state."""

import sys

from desim.compiler.dialect import Relocatable, Struct, Words, python_object, static
from desim.compiler.layout.events import Environment
from desim.compiler.layout.objects import Dict
from desim.compiler.layout.shapes import Shape
from desim.compiler.layout.values import Value


class Vector(Struct):
    """A growable array of words outside the heap. Used as a queue, it starts at `head`."""

    words: Words
    count: int
    capacity: int
    head: int


class VMState(Struct):
    """The runtime's global state, used by one run at a time. The later fields are caches.

    python_bytes: in the strings and sets that Python has made since the last collection.
    call_timer: a Python function that makes and times the calls into Python, or 0.
    is_iterating: the running generator was resumed by a loop or `next`, not as a process.
    """

    free: int
    limit: int
    ticks: int
    depth: int
    receiver: Value
    exception: Value
    env: Environment
    pending: Value
    now: int
    event_id: int
    allocated: int
    threshold: int
    python_bytes: int
    is_iterating: int
    reschedules_stop: int
    sort_key_class: int
    first_block: int
    block: int
    line: int
    host: int
    old_objects: int
    new_objects: int
    library: Shape
    is_quiet: int
    python_calls: int
    call_timer: int
    unboxed: Dict
    shapes: Dict
    supers: Dict
    any_events: Value
    all_events: Value
    timeouts: Shape
    events: Shape
    processes: Shape
    initializes: Shape
    conditions: Shape
    condition_values: Shape
    requests: Shape
    priority_requests: Shape
    releases: Shape
    store_puts: Shape
    store_gets: Shape
    container_puts: Shape
    container_gets: Shape
    interruptions: Shape
    interrupts: Shape
    request_exit: Value
    generator_proxy: int
    handle_class: int
    call_site: int


def host_method(name: str) -> Relocatable:
    """The name of a method of `host_calls.Host`, for `call_host`."""
    return python_object(f"host.{name}", sys.intern(name))


VM = static(VMState, "vm")
# GC roots; objects with an origin; objects too large for a block; the heap's memory.
ROOTS, OWNERS, LARGE, CHUNKS = (static(Vector, n) for n in ("roots", "owners", "large", "chunks"))
# The collector's marked objects; temporary references to Python objects.
MARKED, HELD = (static(Vector, name) for name in ("marked", "held"))
# The worklists of unboxing and boxing; the code and line of each frame of an aborted run.
TO_UNBOX, TO_BOX, TRACEBACK = (static(Vector, name) for name in ("unbox", "box", "traceback"))
# In pairs: a mutable value, and the copy that Python has of it during the current call.
COPIES = static(Vector, "copies")
# In pairs: a shape, and an entry of its table that is not blank.
FILLED = static(Vector, "filled")
# A direct-mapped cache of unboxed strings, by address. Each collection clears it.
STRING_SLOTS = 256
STRINGS = static(Words, "strings", STRING_SLOTS)
# The calendar: future events, and two queues of those that are due now.
FUTURE, URGENT_NOW, NORMAL_NOW = (static(Vector, name) for name in ("future", "urgent", "normal"))
