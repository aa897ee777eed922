"""The structs of Python's objects on the runtime's heap."""

from desim.compiler.ir import YieldPoint
from desim.compiler.layout.shapes import Shape
from desim.compiler.layout.values import Value, Values


class Object(Value):
    """origin: the address of the corresponding Python object, or 0 if there is none yet."""

    shape: Shape
    origin: int


class NumpyFloat(Object):
    number: float


class Cell(Object):
    value: Value


class BoundMethod(Object):
    function: Value
    receiver: Value


class Property(Object):
    getter: Value
    setter: Value


class Class(Object):
    """Calling it calls the `factory`, or else allocates an object of the shape `instances`.

    uses_issubclass: `isinstance` is known to reduce to `issubclass` for this class.
    """

    factory: Value
    instances: Shape
    uses_issubclass: int


class Instance(Object):
    """overflow: a dict of the attributes that have no word in its shape."""

    overflow: "Dict"


FIRST_ATTRIBUTE = len(Instance.fields)  # no word before this one has a name in Python


class Sequence(Instance):
    """A tuple's items are inline, directly after its fields."""

    length: int
    items: Values


class List(Sequence):
    """Also a deque. Its items may begin anywhere in the `storage`, so the first is cheap to pop."""

    end: int
    storage: Sequence
    hidden_maxlen: Value


class SortedQueue(List):
    """SimPy's. hidden_keys: a list of its items' keys, as last seen."""

    hidden_keys: Value


class Dict(Instance):
    """Its entries are in insertion order. Only a large dict has a hash `table`.

    count: of keys. used: entries, including deleted ones. added: since the table was built.
    """

    count: int
    used: int
    added: int
    entries: Sequence
    table: Sequence
    default_factory: Value


class Thunk(Sequence):
    """A deferred call of Python's `callee` on the items: a range, a slice or a dict view."""

    callee: int


class String(Thunk):
    """A formatted string is a thunk, with no `origin` until it is read, which may be never.

    entry: its shape entry, if used as an attribute name.
    last_signature, signatures: if used as a format string, the argument types that it accepts.
    """

    hash: int
    entry: int
    depth: int
    last_signature: int
    signatures: Dict


class Code(Object):
    """parameters: their names. flags: a combination of `Flag`."""

    entry: int
    globals: Shape
    constants: Sequence
    parameters: Sequence
    positional: int
    positional_only: int
    flags: int
    number: int


class Flag:
    VARARGS, VARKEYWORDS, INTRINSIC, VARIADIC, RETAINED = 1, 2, 4, 8, 16


MAX_ARGUMENTS = 48


class Function(Object):
    """A call with `min_args` to `max_args` positional arguments jumps straight to the code."""

    code: Code
    min_args: int
    max_args: int
    defaults: Sequence
    keyword_defaults: Dict
    closure: Sequence
    fallback: Value


class GeneratorFrame(Sequence):
    """A generator. Its items are the registers saved at its yield point."""

    function: Function
    resume: int
    state: int
    is_shared: int


FINISHED, RUNNING = -1, -2
IN_TRY, YIELD_SHIFT = 1 << 15, 16


def frame_state(number: int, point: YieldPoint) -> int:
    """A suspended frame's `state`: its yield point's number, a flag and its register count."""
    return number << YIELD_SHIFT | IN_TRY * point.is_in_try | len(point.saved)


class CursorMode:
    SEQUENCE, DEQUE, CYCLE, RANGE, KEYS, VALUES, ITEMS, EXHAUSTED = range(8)


class Cursor(Instance):
    """A built-in iterator, with the attributes of `proxies.IteratorProxy`."""

    mode: Value
    source: Value
    position: Value
    stop: Value
    step: Value
    number: Value
    hidden_version: int


class NumpyRng(Object):
    """bitgen: numpy's `bitgen_t`. gauss: the address of a RandomState's cached normal, or 0."""

    bitgen: int
    gauss: int


class Sampler(Object):
    """A distribution's sampler, which reads its `block` of variates from `position` to `end`."""

    position: int
    end: int
    block: Value


class ExceptionObject(Instance):
    args: Value
