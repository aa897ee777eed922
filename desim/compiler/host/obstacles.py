"""Find the lines that would stop the compiler, beyond the one that a run met first.

The method is conditional constant propagation (Wegman and Zadeck) on the IR, across calls. It
starts from the processes, with the real objects in their variables, so it sees what a run can
reach and not the model's set-up or summing-up. A register holds one object or is unknown, and only
a known object can be an obstacle: the scan may miss a line, but it does not guess. A branch on a
flag that no process assigns is followed one way, so a trace that is off is not listed.

A library's function is followed only up to its first undecided branch, because much of it is for
arguments that the model never gives. `refusals` says what does not compile.
"""

import builtins
import sys
import traceback
from collections import defaultdict, deque
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from pathlib import Path
from types import (
    CodeType,
    FunctionType,
    GeneratorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any, TypeAlias

from desim.compiler import ir
from desim.compiler.frontend import build_ir
from desim.compiler.host import refusals
from desim.compiler.host.classes import UNBOXED_BY_HOST, find_in_mro
from desim.compiler.host.functions import CodeSource
from desim.compiler.ir import NOTHING
from desim.compiler.proxies import GeneratorProxy
from desim.compiler.report import Obstacles, SourceLine
from desim.compiler.runtime import (
    arithmetic,
    attributes,
    calls,
    comparisons,
    exceptions,
    heap,
    iteration,
    lists,
    requests,
    strings,
    subscripts,
)
from desim.cpython.bytecode import instructions
from desim.errors import OWN_PACKAGES
from desim.execution.time_limit import untimed

_Registers: TypeAlias = dict[ir.Register, Any]
_UNKNOWN: Any = object()
_MAX_CONTEXTS = 12  # sets of arguments with which one function is scanned
_MAX_LIBRARY_DEPTH, _MAX_ITEMS = 4, 100
_STORES = "STORE_ATTR", "STORE_GLOBAL", "STORE_DEREF"
_FLAGS = bool, int, float, str, type(None)
_SPECIAL_METHODS: dict[Any, str] = {
    subscripts.get_item: "__getitem__",
    subscripts.set_item: "__setitem__",
    subscripts.delete_item: "__delitem__",
    requests.call_enter: "__enter__",
}


@dataclass(eq=False)
class _Cell:
    value: Any


@dataclass(eq=False)
class _Function:
    """bound: its first arguments. defaults: by the parameter's name."""

    code: CodeType
    names: dict[str, Any]
    cells: Sequence[_Cell] = ()
    bound: tuple[Any, ...] = ()
    defaults: dict[str, Any] = field(default_factory=dict)

    @property
    def is_user_code(self) -> bool:
        return SourceLine(self.code.co_filename, 0).is_user_code


@dataclass(eq=False)
class _Instance:
    """All the objects of a class that processes make."""

    cls: type
    attributes: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class _Super:
    after: type
    owner: Any


@dataclass(eq=False)
class _Items:
    """An iterator, of which one item is an example."""

    example: Any


@untimed
def scan(env: Any, compiled: list[CodeSource]) -> Obstacles:
    """env: as it was before the run. compiled: the functions that the run called."""
    try:
        # The first pass learns which names processes assign, and what they keep in new objects.
        first = _Scanner(None, {})
        first.scan(env, compiled)
        steps = (step for code in first.contexts for step in instructions(code))
        second = _Scanner({each.value for each in steps if each.name in _STORES}, first.instances)
        second.scan(env, compiled)
    except Exception as error:  # the run itself must still be made
        reason = f"could not be scanned for other obstacles ({type(error).__name__})"
        return ((reason, (first.line,)),)
    by_reason = defaultdict(list)
    for line, reason in sorted(second.found.items()):
        by_reason[reason].append(line)
    return tuple((reason, tuple(lines)) for reason, lines in by_reason.items())


class _Scanner:
    """assigned: the names whose values may change during a run, or None for all.

    contexts: for each of the user's functions, the arguments with which it has been scanned.
    line: the user's line that is being scanned. found: the first reason against each.
    """

    def __init__(self, assigned: set[str] | None, instances: dict[type, _Instance]) -> None:
        self._assigned, self.instances = assigned, instances
        self.contexts: defaultdict[CodeType, set[tuple[Any, ...]]] = defaultdict(set)
        self.found: dict[SourceLine, str] = {}
        self.line = SourceLine("<the environment>", 0)
        self._worklist: deque[tuple[_Function, _Registers]] = deque()
        self._examples: dict[type, Any] = {}  # an instance of each class that has been met
        self._methods: set[str] = set()  # the names that are called on unknown objects
        self._libraries: list[CodeType] = []  # the functions entered from the present line
        self._answers: dict[tuple[int, str], tuple[Any, refusals.Resolution]] = {}
        self._string = instances.setdefault(str, _Instance(str))  # any that a process builds
        self._running = {frame.f_code for frame, _ in traceback.walk_stack(None)}

    def scan(self, env: Any, compiled: list[CodeSource]) -> None:
        for *_, event in env._queue:
            for callback in event.callbacks or ():
                generator = getattr(getattr(callback, "__self__", None), "_generator", None)
                self._resume(generator) if generator else self._escape(callback)
        self._drain()
        for code, names in compiled:
            if code not in self.contexts and code.co_name != "__deepcopy__":  # which may use `id`
                owners = [v for cls, v in self._examples.items() if _defines(cls, code)]
                self._escape(_Function(code, names, bound=tuple(owners[:1])))
                self._drain()

    def _drain(self) -> None:
        while self._worklist:
            while self._worklist:
                self._propagate(*self._worklist.popleft())
            for cls, example in list(self._examples.items()):
                for name in sorted(self._methods):
                    if type(method := find_in_mro(cls, name)[1]) is FunctionType:
                        self._escape(replace(self._function(method), bound=(example,)))

    def _resume(self, generator: Any) -> None:
        if type(generator) is GeneratorProxy and generator.state[1] >= 0:
            original, number, *saved = generator.state
            names = build_ir(original.__code__).yield_points[number].saved
            self._enqueue(self._function(original), dict(zip(names, saved, strict=True)))
        elif type(generator) is GeneratorType and generator.gi_frame:
            code, known = generator.gi_code, generator.gi_frame.f_locals
            cells = [_Cell(self._read(k, known.get(k, _UNKNOWN))) for k in code.co_freevars]
            function = _Function(code, generator.gi_frame.f_globals, cells)
            self._enqueue(function, _bind(function, (), known))

    def _enqueue(self, function: _Function, arguments: _Registers) -> None:
        if function.is_user_code and function.code not in self._running:
            seen = self.contexts[function.code]
            key = tuple(map(_summary, (*arguments.values(), *(c.value for c in function.cells))))
            if key not in seen and len(seen) < _MAX_CONTEXTS:
                seen.add(key)
                self._worklist.append((function, arguments))

    def _escape(self, value: Any) -> None:
        """A function that is handed on, such as a callback, may be called with anything."""
        if type(value) is partial:
            self._escape(value.func)
        elif type(function := self._function(value)) is _Function:
            self._enqueue(function, _bind(function, (), {}, has_defaults=False))

    # Control flow

    def _propagate(self, function: _Function, arguments: _Registers) -> None:
        """Go over the blocks that can be reached, until no register changes."""
        blocks = build_ir(function.code).blocks
        states, pending = {0: arguments}, [0]

        def reach(block: int | None, registers: _Registers) -> None:
            if block is not None:
                before = states.get(block)
                states[block] = after = _join(before or {}, registers)
                if before is None or any(before.get(k, NOTHING) is not v for k, v in after.items()):
                    pending.append(block)

        while pending:
            registers = dict(states[number := pending.pop()])
            for statement in blocks[number].body:
                if statement.line:
                    self.line = SourceLine(function.code.co_filename, statement.line)
                reach(statement.handler, registers)
                registers[statement.target] = self._evaluate(statement, function, registers)
            for block in _successors(blocks[number], registers):
                reach(block, registers)

    def _follow(self, function: _Function, registers: _Registers) -> None:
        """Go through a library's function for as long as its path is certain."""
        if len(self._libraries) == _MAX_LIBRARY_DEPTH:
            return
        self._libraries.append(function.code)
        blocks, visited, following = build_ir(function.code).blocks, set(), [0]
        while len(following) == 1 and following[0] not in visited:
            visited.add(following[0])
            for statement in blocks[following[0]].body:
                registers[statement.target] = self._evaluate(statement, function, registers)
            following = _successors(blocks[following[0]], registers)
        self._libraries.pop()

    def _refuse(self, reason: str | None) -> None:
        file = self._libraries[-1].co_filename if self._libraries else "<"
        if reason and not file.startswith(("<", *OWN_PACKAGES)):
            reason = f"runs {Path(file).name}, which {reason}"
        if reason:
            self.found.setdefault(self.line, reason)

    # Statements

    def _evaluate(self, statement: ir.Statement, function: _Function, registers: _Registers) -> Any:
        values = [_operand(each, registers) for each in statement.operands]
        if isinstance(statement, ir.Copy):
            return values[0]
        if isinstance(statement, ir.RuntimeCall):
            return self._operation(statement.function, values, function)
        names = values.pop(1) if isinstance(statement, ir.KeywordCall) else ()
        callee, *given = values if values[1] is not NOTHING else values[:1] + values[2:]
        count = len(given) - len(names)
        return self._call(callee, given[:count], dict(zip(names, given[count:], strict=True)))

    def _operation(self, operation: Any, values: list[Any], function: _Function) -> Any:
        first, last = (values[0], values[-1]) if values else (_UNKNOWN, _UNKNOWN)
        match operation:
            case exceptions.unsupported:
                self._refuse(first)
            case attributes.get_global:
                return self._read(
                    last, function.names.get(last, vars(builtins).get(last, _UNKNOWN))
                )
            case attributes.get_attribute | attributes.get_method:
                if first is _UNKNOWN and not last.startswith("__") and not self._libraries:
                    self._methods.add(last)
                return self._attribute(first, last)
            case attributes.set_attribute:
                self._escape(last)
                if type(first) is _Instance and last is not _UNKNOWN and type(last) not in _FLAGS:
                    first.attributes[values[1]] = last
            case strings.build_string | strings.format_value:
                return self._string
            case arithmetic.binary_op if first is self._string or type(first) is str:
                return self._string
            case attributes.get_receiver:
                return NOTHING
            case attributes.check_bound | calls.factory_of | calls.with_defaults:
                return first
            case heap.new_cell:
                return _Cell(_UNKNOWN if type(first) in _FLAGS else first)
            case calls.free_cell if last < len(function.cells):
                return function.cells[last]
            case attributes.read_cell if type(first) is _Cell:
                return _UNKNOWN if first.value is NOTHING else first.value
            case attributes.write_cell if type(first) is _Cell and type(last) not in _FLAGS:
                first.value = last
            case lists.build_tuple if all(type(each) is _Cell for each in values):
                return values
            case calls.new_function:
                return _Function(first, function.names)
            case calls.with_closure if type(first) is _Function and type(last) is list:
                return replace(first, cells=last)
            case calls.call_unpacking:
                return self._call(first, [], {}, has_defaults=False)
            case comparisons.truth | comparisons.logical_not if type(first) in _FLAGS:
                return bool(first) == (operation is comparisons.truth)
            case comparisons.is_identical if all(map(_has_identity, values)):
                return first is last
            case iteration.get_iter:
                return _Items(_example(first))
            case iteration.advance if type(first) is _Items:
                return first.example
            case _ if operation in _SPECIAL_METHODS:
                if type(first) in (list, tuple, dict, deque) and len(values) > 1:
                    return _item(first, values[1])
                if first is not _UNKNOWN and not isinstance(first, type):
                    self._call(self._attribute(first, _SPECIAL_METHODS[operation]), values[1:], {})
        return _UNKNOWN

    def _read(self, name: str, value: Any) -> Any:
        may_change = self._assigned is None or name in self._assigned
        return _UNKNOWN if may_change and type(value) in _FLAGS else value

    def _attribute(self, owner: Any, name: str) -> Any:
        """Look it up without running any of the model's code."""
        if owner is _UNKNOWN or owner is NOTHING or type(owner) in (_Function, _Items, *_FLAGS):
            return _UNKNOWN
        if issubclass(type(owner), ModuleType):
            return self._read(name, vars(owner).get(name, _UNKNOWN))
        if issubclass(type(owner), type):
            return self._member(find_in_mro(owner, name), name, NOTHING, owner)
        if type(owner) is _Super:
            classes = _class_of(owner.owner).__mro__
            later = classes[classes.index(owner.after) + 1 :] if owner.after in classes else ()
            found = next(((k, vars(k)[name]) for k in later if name in vars(k)), (None, None))
            return self._member(found, name, owner.owner, classes[0])
        if type(owner) is not _Instance and refusals.is_foreign(owner):
            if not issubclass(type(owner), UNBOXED_BY_HOST):
                self._refuse(self._ask(owner, name).refusal)
            return _UNKNOWN
        cls = _class_of(owner)
        self._examples.setdefault(cls, owner)
        if type(owner) is _Instance:
            own = owner.attributes
        else:
            own = object.__getattribute__(owner, "__dict__") if cls.__dictoffset__ else {}
        if name in own:
            return self._read(name, own[name])
        return self._member(find_in_mro(cls, name), name, owner, cls)

    def _member(self, found: tuple[type | None, Any], name: str, owner: Any, cls: type) -> Any:
        """What a class's member gives. owner: the instance, or NOTHING for the class itself."""
        definer, member = found
        if type(member) is staticmethod:
            return member.__func__
        if type(member) is classmethod:
            member, owner = member.__func__, cls
        if type(member) is FunctionType:
            return member if owner is NOTHING else MethodType(member, owner)
        if type(member) is property and owner is not NOTHING and member.fget:
            self._escape(MethodType(member.fget, owner))
        if type(member) is MemberDescriptorType and type(owner) is cls:
            with suppress(AttributeError):
                return self._read(name, member.__get__(owner))
        is_plain = definer and not hasattr(type(member), "__get__")
        return self._read(name, member) if is_plain else _UNKNOWN

    def _call(
        self, callee: Any, given: list[Any], named: dict[str, Any], *, has_defaults: bool = True
    ) -> Any:
        call = partial(self._call, has_defaults=has_defaults)
        cls = type(callee)
        if cls is MethodType:
            return call(callee.__func__, [callee.__self__, *given], named)
        if cls is partial:
            return call(callee.func, [*callee.args, *given], callee.keywords | named)
        if callee is super and len(given) == 2 and given[1] is not _UNKNOWN:
            return _Super(*given)
        if callee is isinstance and len(given) == 2:
            is_known = type(given[0]) in (_Instance, *_FLAGS) and type(given[1]) is type
            return issubclass(_class_of(given[0]), given[1]) if is_known else _UNKNOWN
        if callee is id and self._libraries:  # as `deepcopy` may
            return _UNKNOWN
        if callee is ir.import_module:
            return sys.modules.get(given[0] if given[1] else given[0].partition(".")[0], _UNKNOWN)
        if callee is exceptions.unsupported and type(given[0]) is str:
            self._refuse(given[0])
        for each in (*given, *named.values()):
            self._escape(each)
        function = callee
        if cls is not _Function:
            if cls is not _Instance and not callable(callee):
                return _UNKNOWN
            if cls is _Instance or not refusals.is_foreign(callee):
                return call(self._attribute(callee, "__call__"), given, named)
            refusal, original, is_constructed = self._ask(callee, "")
            self._refuse(refusal)
            if is_constructed:
                made = self.instances.setdefault(callee, _Instance(callee))
                call(self._attribute(made, "__init__"), given, named)
                return made
            function = self._function(original)
        if function:
            enter = self._enqueue if function.is_user_code else self._follow
            enter(function, _bind(function, given, named, has_defaults=has_defaults))
        return _UNKNOWN

    def _function(self, value: Any) -> Any:
        """A Python function or a method as a `_Function`. Anything else stays as it is."""
        if type(value) is MethodType and type(value.__func__) is FunctionType:
            return replace(self._function(value.__func__), bound=(value.__self__,))
        if type(value) is not FunctionType:
            return value
        code, cells = value.__code__, []
        for name, cell in zip(code.co_freevars, value.__closure__ or (), strict=True):
            cells.append(_Cell(_UNKNOWN))
            with suppress(ValueError):  # it is empty
                cells[-1].value = self._read(name, cell.cell_contents)
        names = reversed(code.co_varnames[: code.co_argcount])
        defaults = dict(zip(names, reversed(value.__defaults__ or ()), strict=False))
        return _Function(
            code, value.__globals__, cells, (), defaults | (value.__kwdefaults__ or {})
        )

    def _ask(self, obj: Any, name: str) -> refusals.Resolution:
        """About one of its attributes, or with no name about calling it."""
        if (id(obj), name) not in self._answers:
            answer = refusals.of_attribute(obj, name) if name else refusals.of_call(obj)
            self._answers[id(obj), name] = obj, answer
        return self._answers[id(obj), name][1]


def _bind(
    function: _Function, given: Sequence[Any], named: Any, *, has_defaults: bool = True
) -> _Registers:
    """The parameters' registers. has_defaults: no argument is given but those that are listed."""
    code, known = function.code, dict(function.defaults if has_defaults else {})
    known |= zip(code.co_varnames[: code.co_argcount], (*function.bound, *given), strict=False)
    known |= named
    parameters = build_ir(code).parameters
    return {
        k: known.get(name, _UNKNOWN) for k, name in zip(parameters, code.co_varnames, strict=False)
    }


def _operand(operand: ir.Operand, registers: _Registers) -> Any:
    if isinstance(operand, ir.Register):
        return registers.get(operand, _UNKNOWN)
    return operand.value if isinstance(operand, ir.Constant) else operand


def _join(first: _Registers, second: _Registers) -> _Registers:
    joined = second | first
    for name, value in second.items():
        if joined[name] is NOTHING:
            joined[name] = value
        elif value is not NOTHING and value is not joined[name]:
            joined[name] = _UNKNOWN
    return joined


def _successors(block: ir.BasicBlock, registers: _Registers) -> list[int]:
    match block.terminator:
        case ir.Branch(condition, if_true, if_false):
            decided = registers.get(condition)
            return (
                [if_false, if_true] if type(decided) is not bool else [(if_false, if_true)[decided]]
            )
        case ir.Jump(following):
            return [following]
        case ir.Yield(_, following):
            return [following]
    return []


def _summary(value: Any) -> Any:
    """Equal for arguments with which a function would be scanned alike."""
    if type(value) in (_Function, _Instance):
        return value.code if type(value) is _Function else value
    if type(value) in (FunctionType, ModuleType) or issubclass(type(value), type):
        return id(value)
    return type(value), type(value) in _FLAGS and bool(value)


def _has_identity(value: Any) -> bool:
    """Whether `is` can be decided. The scanner's own classes stand for many objects."""
    return value is not _UNKNOWN and value is not NOTHING and type(value).__module__ != __name__


def _item(container: Any, key: Any) -> Any:
    if type(key) in (int, str):
        with suppress(LookupError, TypeError):
            return _UNKNOWN if type(container[key]) in _FLAGS else container[key]
    return _example(container.values() if type(container) is dict else container)


def _example(container: Any) -> Any:
    """The first item, if the others are of its class. A number or a string says nothing of them."""
    is_plain = type(container) in (list, tuple, deque, type({}.values()))
    items = list(islice(container, _MAX_ITEMS)) if is_plain else []
    is_typical = len(set(map(type, items))) == 1 and type(items[0]) not in _FLAGS
    return items[0] if is_typical else _UNKNOWN


def _class_of(owner: Any) -> type:
    return owner.cls if type(owner) is _Instance else type(owner)


def _defines(cls: type, code: CodeType) -> bool:
    member = find_in_mro(cls, code.co_name)[1]
    return type(member) is FunctionType and member.__code__ is code
