"""The intermediate representation (IR): a control-flow graph of statements on registers.

It is modelled on numba's IR. A function is a list of basic blocks, each of them a sequence of
statements that ends in one terminator. It is untyped, since every value carries its own tag.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from types import CodeType
from typing import Any, NamedTuple, TypeAlias


class Register(str):
    """A local variable or a temporary."""


class Name(str):
    """The name of an attribute or a global."""


class Constant(NamedTuple):
    value: Any


class _Nothing:
    """What an unbound variable holds, and what a function call has in place of `self`."""

    def __reduce__(self) -> str:
        return "NOTHING"


NOTHING = _Nothing()
# A plain int is a count or an opcode, and not a value of the program's.
Operand: TypeAlias = Register | Name | Constant | int
# These are set on entry and again on each resumption, so a yield need not save them.
FUNCTION, GLOBALS, SENT, THROWN = map(Register, ("function", "globals", "sent", "thrown"))
IMPLICIT = {FUNCTION, GLOBALS, SENT, THROWN}
HANDLED = Register("handled")  # the exception that an `except` block is handling, or None
_READ_ANY_VARIABLE = {"locals", "vars", "eval", "exec"}


def variable(index: int) -> Register:
    """The register for this index of CPython's frame."""
    return Register(f"v{index}")


@dataclass
class Statement:
    """Assigns to `target`. An exception jumps to the block `handler`, or leaves the function."""

    target: Register
    operands: tuple[Operand, ...]
    _: KW_ONLY
    line: int = 0
    offset: int = 0
    handler: int | None = None


class Copy(Statement):
    """Assigns its one operand."""


@dataclass
class RuntimeCall(Statement):
    """Calls a function of the runtime, which is how most of Python's operations are done."""

    function: Callable[..., Any]


class Build(RuntimeCall):
    """Builds a collection or a string. The operands are passed as an array."""


@dataclass
class Call(Statement):
    """A Python call. The operands are the callee, the receiver or NOTHING, and the arguments.

    attribute: the name under which the callee was looked up, as a hint for speculative inlining.
    """

    attribute: str | None = None


class KeywordCall(Statement):
    """As `Call`, with a tuple of the last arguments' names after the callee."""


class Jump(NamedTuple):
    block: int


class Branch(NamedTuple):
    condition: Register
    if_true: int
    if_false: int


class Yield(NamedTuple):
    """Suspends, to resume at `block`. offset, stack: where CPython's own frame would stand."""

    value: Operand
    block: int
    handler: int | None
    offset: int
    stack: tuple[Operand, ...]


class Return(NamedTuple):
    value: Operand


@dataclass
class BasicBlock:
    body: list[Statement] = field(default_factory=list)
    terminator: Jump | Branch | Yield | Return | None = None  # None only while it is being built


class YieldPoint(NamedTuple):
    """Where a generator can be suspended: at a yield, or before it has started.

    saved: the registers that are live there. offset, stack: as in `Yield`.
    is_in_try: it is inside a `try` or a `with`, so Python would run code on closing it.
    """

    block: int
    saved: tuple[Register, ...]
    is_in_try: bool = False
    offset: int = 0
    stack: tuple[Operand, ...] = ()


@dataclass(eq=False)
class FunctionIR:
    """A function, whose entry is block 0."""

    code: CodeType
    parameters: tuple[Register, ...]
    is_generator: bool
    blocks: list[BasicBlock] = field(default_factory=list)

    @property
    def statements(self) -> list[Statement]:
        return [statement for block in self.blocks for statement in block.body]

    @cached_property
    def variables(self) -> dict[Register, str]:
        """The local variables' names, in the order of CPython's frame."""
        names = dict.fromkeys((*self.code.co_varnames, *self.code.co_cellvars))
        return {variable(index): name for index, name in enumerate(names)}

    @cached_property
    def yield_points(self) -> list[YieldPoint]:
        """The first is the function's entry."""
        live = _liveness(self.blocks)
        if _READ_ANY_VARIABLE & {*self.code.co_names}:
            live = [{*each, *self.variables} for each in live]
        points = [YieldPoint(0, self.parameters)]
        for each in self.blocks:
            match each.terminator:
                case Yield(_, block, handler, offset, stack):
                    saved = tuple(sorted(live[block] - IMPLICIT))
                    points.append(YieldPoint(block, saved, handler is not None, offset, stack))
        return points


def _liveness(blocks: list[BasicBlock]) -> list[set[Register]]:
    """The registers that are live on entry to each block, by backward data-flow analysis."""
    live: list[set[Register]] = [set() for _ in blocks]

    def live_in(operands: tuple[Operand, ...], *successors: int | None) -> set[Register]:
        used = {each for each in operands if isinstance(each, Register)}
        return used.union(*(live[each] for each in successors if each is not None))

    has_changed = True
    while has_changed:
        has_changed = False
        for number, block in reversed(list(enumerate(blocks))):
            match block.terminator:
                case Jump(successor):
                    needed = live_in((), successor)
                case Branch(condition, if_true, if_false):
                    needed = live_in((condition,), if_true, if_false)
                case Yield(value, successor, handler):
                    needed = live_in((value,), successor, handler)
                case Return(value):
                    needed = live_in((value,))
            for statement in reversed(block.body):
                needed.discard(statement.target)
                needed |= live_in(statement.operands, statement.handler)
            has_changed |= needed != live[number]
            live[number] = needed
    return live


def import_module(name: str, names: tuple[str, ...] | None) -> Any:
    """What an `import` statement calls."""
    return __import__(name, fromlist=names or ())
