"""The front end: translate a function's bytecode to IR.

It reads bytecode, and not source, because dataclasses, notebooks and workers have no source files.
The method is abstract interpretation, as in numba: it simulates CPython's stack, which here holds
operands in place of values. An instruction that it does not know becomes a call that aborts the
run. `desim.cpython` hides the differences between Python's versions.
"""

import builtins
import inspect
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from types import CodeType
from typing import Any, TypeAlias

from desim.compiler import ir
from desim.compiler.ir import Constant, FunctionIR, Name, Operand, Register, variable
from desim.compiler.operators import OPERATORS
from desim.compiler.runtime import (
    arithmetic,
    attributes,
    calls,
    comparisons,
    dicts,
    exceptions,
    generators,
    heap,
    iteration,
    lists,
    reflection,
    requests,
    strings,
    subscripts,
)
from desim.cpython import ITERATOR_SLOTS, NULL_FOLLOWS_CALLEE, POPS_EXHAUSTED_ITERATOR, bytecode

_Function: TypeAlias = Callable[..., Any]
_NULL, _NONE, _NO_SPEC = Constant(ir.NOTHING), Constant(None), Constant("")
# Instructions that pop this many operands, and push the result of one runtime call.
_SIMPLE: dict[str, tuple[_Function, int]] = {
    "BINARY_SUBSCR": (subscripts.get_item, 2),
    "CALL_ENTER": (requests.call_enter, 1),
    "FORMAT_WITH_SPEC": (strings.format_value, 2),
    "GET_ITER": (iteration.get_iter, 1),
    "GET_YIELD_FROM_ITER": (generators.yield_from_iter, 1),
    "LIST_TO_TUPLE": (iteration.as_tuple, 1),
    "LOAD_EXIT": (requests.load_exit, 1),
    "TO_BOOL": (comparisons.truth, 1),
    "UNARY_INVERT": (arithmetic.invert, 1),
    "UNARY_NEGATIVE": (arithmetic.negative, 1),
    "UNARY_NOT": (comparisons.logical_not, 1),
    "UNARY_POSITIVE": (arithmetic.positive, 1),
}
# Those whose argument counts their operands, in groups of this size.
_BUILDERS: dict[str, tuple[_Function, int]] = {
    "BUILD_LIST": (lists.build_list, 1),
    "BUILD_MAP": (dicts.build_dict, 2),
    "BUILD_SET": (iteration.build_set, 1),
    "BUILD_SLICE": (iteration.build_slice, 1),
    "BUILD_TUPLE": (lists.build_tuple, 1),
}
# Those that call a method of a collection further down the stack, with this many operands.
_ADDERS = {
    "LIST_APPEND": ("append", 1), "LIST_EXTEND": ("extend", 1), "SET_ADD": ("add", 1),
    "SET_UPDATE": ("update", 1), "MAP_ADD": ("__setitem__", 2), "DICT_UPDATE": ("update", 1),
}  # fmt: skip
_CONVERSIONS = (None, str, repr, ascii)
# By their flags in MAKE_FUNCTION. Annotations are dropped.
_FUNCTION_ATTRIBUTES: dict[int, _Function | None] = {
    8: calls.with_closure, 4: None, 2: calls.with_keyword_defaults, 1: calls.with_defaults,
}  # fmt: skip


@lru_cache(maxsize=4096)
def build_ir(code: CodeType) -> FunctionIR:
    function = _BytecodeTranslator(code).translate()
    if function.is_generator:
        _hoist_abort(function)
    return function


def _hoist_abort(generator: FunctionIR) -> None:
    """Abort on entry. What follows an abort may be untranslated, with unknown live registers."""
    for statement in generator.statements:
        if isinstance(statement, ir.RuntimeCall) and statement.function is exceptions.unsupported:
            generator.blocks[0].body.insert(0, replace(statement, handler=None))
            return


class _BytecodeTranslator:
    def __init__(self, code: CodeType) -> None:
        self._code = code
        self._instructions = bytecode.canonical(code)
        self._offsets = [each.offset for each in self._instructions]
        self._exception_table = bytecode.explicit_handlers(code)
        targets = [each.value for each in self._instructions if each.operand == "jump"]
        targets += [each.target for each in self._exception_table]
        self._joins = set(map(self._index_of, targets))
        self._first_free = len({*code.co_varnames, *code.co_cellvars})
        parameters = tuple(map(variable, range(bytecode.parameter_count(code))))
        self._function = FunctionIR(code, parameters, bool(code.co_flags & inspect.CO_GENERATOR))
        self._block_at: dict[int, int] = {}  # by the index of its first instruction
        self._landing_pads: dict[tuple[Any, ...], int] = {}
        self._worklist: list[tuple[int, list[Operand]]] = []
        self._attributes: dict[Operand, str] = {}  # the name under which each was looked up
        self._supers: set[Operand] = set()
        self._keywords: Operand | None = None
        self._pair: Operand | None = None
        self._stack: list[Operand] = []
        self._temporaries, self._offset, self._line = 0, 0, code.co_firstlineno
        self._handler: int | None = None

    def translate(self) -> FunctionIR:
        self._enter(self._new_block())
        for index in range(len(self._function.parameters), self._first_free):
            self._assign(variable(index), _NULL)
        self._assign(ir.HANDLED, _NONE)
        self._jump(0)
        while self._worklist:
            self._translate_from(*self._worklist.pop())
        return self._function

    def _index_of(self, offset: int) -> int:
        """The index of the first instruction at this offset or after it."""
        return bisect_left(self._offsets, offset)

    def _translate_from(self, start: int, stack: list[Operand]) -> None:
        self._enter(self._block_at[start])
        self._stack = stack
        for index, instruction in enumerate(self._instructions[start:], start):
            if index in self._joins and index != start:
                self._jump(instruction.offset)
                return
            self._index, self._offset = index, instruction.offset
            self._line = instruction.line or self._line
            self._handler = self._landing_pad()
            self._translate(instruction.name, instruction.argument or 0, instruction.value)
            if self._block.terminator:
                return

    def _translate(self, opname: str, argument: int, value: Any) -> None:
        """One case for each instruction. value: the constant, name or target that it refers to."""
        stack, push, pop = self._stack, self._stack.append, self._stack.pop
        emit, take = self._emit, self._take
        match opname:
            case _ if opname in _SIMPLE:
                function, count = _SIMPLE[opname]
                push(emit(function, *take(count)))
            case _ if opname in _BUILDERS:
                function, size = _BUILDERS[opname]
                push(self._build(function, *take(size * argument)))
            case _ if opname in _ADDERS:
                name, count = _ADDERS[opname]
                items = take(count)
                self._call(*self._method(stack[-argument], name), *items)

            # The stack
            case "LOAD_CONST":
                push(Constant(value))
            case "POP_TOP":
                pop()
            case "PUSH_NULL":
                push(_NULL)
            case "COPY":
                push(stack[-argument])
            case "SWAP":
                stack[-1], stack[-argument] = stack[-argument], stack[-1]

            # Variables
            case "LOAD_FAST" | "LOAD_CLOSURE":
                push(self._copy(self._local(argument)))
            case "LOAD_FAST_CHECK":
                push(emit(attributes.check_bound, self._local(argument)))
            case "LOAD_FAST_AND_CLEAR":
                push(self._copy(variable(argument)))
                self._assign(variable(argument), _NULL)
            case "STORE_FAST":
                self._assign(variable(argument), pop())
            case "DELETE_FAST":
                emit(attributes.check_bound, variable(argument))
                self._assign(variable(argument), _NULL)
            case "MAKE_CELL":
                self._assign(variable(argument), emit(heap.new_cell, variable(argument)))
            case "LOAD_DEREF":
                push(emit(attributes.read_cell, self._local(argument)))
            case "STORE_DEREF":
                emit(attributes.write_cell, self._local(argument), pop())
            case "DELETE_DEREF":
                emit(attributes.read_cell, self._local(argument))
                emit(attributes.write_cell, self._local(argument), _NULL)
            case "LOAD_GLOBAL":
                self._load_global(value, is_callee=bool(argument & 1))
            case "STORE_GLOBAL":
                emit(attributes.set_global, ir.GLOBALS, Name(value), pop())
            case "DELETE_GLOBAL":
                self._abort("deletes a global. Set it to None instead")
            case "IMPORT_NAME":
                level, names = take(2)
                if level == Constant(0):
                    push(self._call(Constant(ir.import_module), _NULL, Constant(value), names))
                else:
                    push(self._abort("makes a relative import. Move it to the top of the file"))
            case "IMPORT_FROM":
                push(self._attribute(attributes.get_attribute, stack[-1], value))

            # Operators, attributes and items
            case "BINARY_OP":
                push(emit(arithmetic.binary_op, *take(2), OPERATORS.index(value)))
            case "COMPARE_OP":
                push(emit(comparisons.compare, *take(2), OPERATORS.index(value)))
            case "IS_OP" | "CONTAINS_OP":
                test = comparisons.is_identical if opname == "IS_OP" else subscripts.is_in
                result = emit(test, *take(2))
                push(emit(comparisons.logical_not, result) if argument else result)
            case "LOAD_ATTR" if value == "now":
                push(emit(attributes.get_now, pop()))
            case "LOAD_ATTR":
                push(self._attribute(attributes.get_attribute, pop(), value))
            case "LOAD_METHOD":
                stack += self._method(pop(), value)
            case "STORE_ATTR":
                item, owner = take(2)
                emit(attributes.set_attribute, owner, Name(value), item)
            case "DELETE_ATTR":
                self._call(Constant(delattr), _NULL, pop(), Constant(value))
            case "STORE_SUBSCR":
                item, owner, key = take(3)
                emit(subscripts.set_item, owner, key, item)
            case "DELETE_SUBSCR":
                emit(subscripts.delete_item, *take(2))
            case "BINARY_SLICE":
                key = self._build(iteration.build_slice, *take(2))
                push(emit(subscripts.get_item, pop(), key))
            case "STORE_SLICE":
                push(self._build(iteration.build_slice, *take(2)))
                self._translate("STORE_SUBSCR", 0, None)

            # Collections and strings
            case "BUILD_CONST_KEY_MAP":
                *items, keys = take(argument + 1)
                assert isinstance(keys, Constant)
                pairs = zip(map(Constant, keys.value), items, strict=True)
                push(self._build(dicts.build_dict, *(each for pair in pairs for each in pair)))
            case "DICT_MERGE":
                more = pop()
                emit(calls.merge_keywords, stack[-argument], more)
            case "UNPACK_SEQUENCE" if stack[-1] is self._pair:
                first = self._copy(pop())  # so that a nested unpacking is not taken for the pair
                stack += emit(attributes.get_receiver), first
            case "UNPACK_SEQUENCE":
                self._push_items(emit(iteration.unpack_sequence, pop(), argument), argument)
            case "UNPACK_EX":
                after, before = divmod(argument, 256)
                parts = emit(iteration.unpack_starred, pop(), Constant(before), Constant(after))
                self._push_items(parts, before + 1 + after)
            case "BUILD_STRING":
                push(self._build_string(take(argument)))
            case "FORMAT_VALUE":
                spec = pop() if argument & 4 else _NO_SPEC
                if argument & 3:
                    self._translate("CONVERT_VALUE", argument & 3, None)
                push(emit(strings.format_value, pop(), spec))
            case "FORMAT_SIMPLE":
                push(emit(strings.format_value, pop(), _NO_SPEC))
            case "CONVERT_VALUE":
                push(self._call(Constant(_CONVERSIONS[argument]), _NULL, pop()))

            # Calls and functions
            case "KW_NAMES":
                self._keywords = Constant(value)
            case "CALL":
                keywords, self._keywords = self._keywords, None
                push(self._translate_call(argument, keywords))
            case "CALL_KW":
                push(self._translate_call(argument, pop()))
            case "CALL_FUNCTION_EX":
                args, kwargs = take(2)
                push(emit(calls.call_unpacking, self._take_callee()[0], args, kwargs))
            case "CALL_SUPER":
                callee, cls, owner = take(3)
                push(self._call(callee, _NULL, cls, owner))
            case "MAKE_FUNCTION":
                push(emit(calls.new_function, pop(), ir.FUNCTION))
                for flag in _FUNCTION_ATTRIBUTES:
                    if argument & flag:
                        self._translate("SET_FUNCTION_ATTRIBUTE", flag, None)
            case "SET_FUNCTION_ATTRIBUTE":
                item, owner = take(2)
                setter = _FUNCTION_ATTRIBUTES.get(argument)
                push(emit(setter, owner, item) if setter else owner)
            case "LOAD_BUILD_CLASS":
                push(Constant(builtins.__build_class__))
            case "RETURN_VALUE":
                self._block.terminator = ir.Return(pop())

            # Jumps, loops and generators
            case "JUMP_FORWARD" | "JUMP_BACKWARD_NO_INTERRUPT":
                self._jump(value)
            case "JUMP_BACKWARD":
                emit(heap.safepoint)
                self._jump(value)
            case "POP_JUMP_IF_TRUE" | "POP_JUMP_IF_FALSE":
                self._test(value, opname == "POP_JUMP_IF_TRUE", comparisons.truth, pop())
            case "POP_JUMP_IF_NONE" | "POP_JUMP_IF_NOT_NONE":
                when = opname == "POP_JUMP_IF_NONE"
                self._test(value, when, comparisons.is_identical, pop(), _NONE)
            case "JUMP_IF_TRUE_OR_POP" | "JUMP_IF_FALSE_OR_POP":
                self._test(value, opname == "JUMP_IF_TRUE_OR_POP", comparisons.truth, stack[-1])
                pop()
            case "FOR_ITER":
                self._for_iter(value)
            case "RETURN_GENERATOR" if self._function.is_generator:
                push(_NONE)
            case "RETURN_GENERATOR":
                self._block.terminator = ir.Return(
                    self._abort("starts an async function. Use a generator")
                )
            case "YIELD_VALUE":
                self._yield(pop(), self._offset)
                emit(exceptions.raise_if_set, ir.THROWN)
                push(self._copy(ir.SENT))
            case "SEND":
                self._yield_from(value)

            # Exceptions
            case "WITH_EXCEPT_START":
                cls = emit(reflection.class_of, stack[-1])
                push(self._call(stack[-argument], cls, stack[-1], _NONE))
            case "PUSH_EXC_INFO":
                stack.insert(-1, self._copy(ir.HANDLED))
                self._assign(ir.HANDLED, stack[-1])
            case "POP_EXCEPT":
                self._assign(ir.HANDLED, pop())
            case "CHECK_EXC_MATCH":
                classes = pop()
                push(emit(reflection.is_instance, stack[-1], classes))
            case "RERAISE":
                self._fail(exceptions.raise_value, pop(), _NULL)
            case "RAISE_VARARGS":
                cause = pop() if argument == 2 else _NULL
                self._fail(exceptions.raise_value, pop() if argument else ir.HANDLED, cause)

            case "MATCH_CLASS" | "MATCH_KEYS" | "MATCH_MAPPING" | "MATCH_SEQUENCE" | "GET_LEN":
                take(3 if opname == "MATCH_CLASS" else 0)
                push(self._abort("matches a pattern that is not a constant. Use if and elif"))
            case _:
                self._block.terminator = ir.Return(self._abort("uses syntax that does not compile"))

    def _load_global(self, name: str, *, is_callee: bool) -> None:
        value = self._emit(attributes.get_global, ir.GLOBALS, Name(name))
        if name == "super":
            self._supers.add(value)
        elif is_callee and isinstance(getattr(builtins, name, None), type):
            value = self._emit(calls.factory_of, value)
        if is_callee:
            self._stack += (value, _NULL) if NULL_FOLLOWS_CALLEE else (_NULL, value)
        else:
            self._stack.append(value)

    def _build_string(self, parts: list[Operand]) -> Register:
        """A speed trick: a field without a format spec needs no string of its own."""
        for statement in self._block.body:
            match statement:
                case ir.RuntimeCall(target, (_, spec), strings.format_value):
                    if target in parts and spec == _NO_SPEC:
                        statement.function = strings.format_field
        return self._build(strings.build_string, *parts)

    def _translate_call(self, count: int, keywords: Operand | None) -> Register:
        arguments, (callee, receiver) = self._take(count), self._take_callee()
        code = self._code
        if callee in self._supers and not arguments and "__class__" in code.co_freevars:
            self._translate("LOAD_DEREF", self._first_free + code.co_freevars.index("__class__"), 0)
            is_cell = code.co_varnames[0] in code.co_cellvars
            self._translate("LOAD_DEREF" if is_cell else "LOAD_FAST_CHECK", 0, 0)
            arguments = self._take(2)
        if keywords is not None:
            return self._add(ir.KeywordCall, (callee, keywords, receiver, *arguments))
        if (arguments if receiver is _NULL else [receiver, *arguments]) == [_NONE] * 3:
            return self._emit(requests.call_exit, callee)
        return self._call(callee, receiver, *arguments)

    def _for_iter(self, end: int) -> None:
        following = self._instructions[self._index + 1]
        is_pair = (following.name, following.argument) == ("UNPACK_SEQUENCE", 2)
        is_pair = is_pair and self._index + 1 not in self._joins
        advance = iteration.advance_to_pair if is_pair else iteration.advance
        item = self._emit(advance, self._stack[-ITERATOR_SLOTS])
        self._pair = item if is_pair else None
        self._branch(self._emit(comparisons.is_missing, item), True, end, self._stack_after_loop())
        self._stack.append(item)

    def _yield_from(self, end: int) -> None:
        """The whole loop of `yield from`. The instructions after SEND are never translated."""
        self._assign(ir.SENT, self._stack.pop())
        inner = self._stack[-ITERATOR_SLOTS]
        self._assign(ir.THROWN, _NULL)
        header = self._new_block()
        self._block.terminator = ir.Jump(header)
        self._enter(header)
        value = self._emit(generators.resume_generator, inner, ir.SENT, ir.THROWN)
        is_finished = self._emit(generators.is_finished, inner)
        self._branch(is_finished, True, end, [*self._stack_after_loop(), value])
        self._yield(value, self._instructions[self._index + 1].offset)
        self._block.terminator = ir.Jump(header)

    # The simulated stack

    def _take(self, count: int) -> list[Operand]:
        return [self._stack.pop() for _ in range(count)][::-1]

    def _take_callee(self) -> tuple[Operand, Operand]:
        """The callee and its receiver, in either of the orders that CPython has used."""
        first, second = self._take(2)
        return (second, first) if first is _NULL else (first, second)

    def _push_items(self, sequence: Register, count: int) -> None:
        self._stack += [self._emit(lists.item_at, sequence, k) for k in reversed(range(count))]

    def _stack_after_loop(self) -> list[Operand]:
        return self._stack[:-1] if POPS_EXHAUSTED_ITERATOR else self._stack

    # Statements

    def _add(self, cls: type[ir.Statement], *fields: Any) -> Register:
        """Append a statement that assigns to a new temporary, and return that."""
        self._temporaries += 1
        target = Register(f"r{self._temporaries}")
        place = {"line": self._line, "offset": self._offset, "handler": self._handler}
        self._block.body.append(cls(target, *fields, **place))  # type: ignore[arg-type]
        return target

    def _emit(self, function: _Function, *operands: Operand) -> Register:
        return self._add(ir.RuntimeCall, operands, function)

    def _build(self, function: _Function, *items: Operand) -> Register:
        return self._add(ir.Build, items, function)

    def _call(self, callee: Operand, *arguments: Operand) -> Register:
        attribute = self._attributes.get(callee) if isinstance(callee, Register) else None
        return self._add(ir.Call, (callee, *arguments), attribute)

    def _copy(self, source: Operand) -> Register:
        return self._add(ir.Copy, (source,))

    def _assign(self, target: Register, source: Operand) -> None:
        self._block.body.append(ir.Copy(target, (source,)))

    def _local(self, index: int) -> Register:
        if index < self._first_free:
            return variable(index)
        return self._emit(calls.free_cell, ir.FUNCTION, index - self._first_free)

    def _attribute(self, getter: _Function, owner: Operand, name: str) -> Register:
        result = self._emit(getter, owner, Name(name))
        self._attributes[result] = name
        return result

    def _method(self, owner: Operand, name: str) -> list[Operand]:
        callee = self._attribute(attributes.get_method, owner, name)
        return [callee, self._emit(attributes.get_receiver)]

    # Control flow

    def _new_block(self) -> int:
        self._function.blocks.append(ir.BasicBlock())
        return len(self._function.blocks) - 1

    def _enter(self, block: int) -> None:
        self._block = self._function.blocks[block]

    def _fail(self, function: _Function, *operands: Operand) -> None:
        """End the block with a call that always raises."""
        self._block.terminator = ir.Return(self._emit(function, *operands))

    def _abort(self, reason: str) -> Register:
        """Translation goes on where it can, so that a scan for obstacles sees what follows."""
        return self._emit(exceptions.unsupported, Constant(reason))

    def _yield(self, value: Operand, offset: int) -> None:
        after = self._new_block()
        self._block.terminator = ir.Yield(value, after, self._handler, offset, tuple(self._stack))
        self._enter(after)

    def _jump(self, offset: int, stack: list[Operand] | None = None) -> None:
        """In place of phi nodes, each slot of the stack has a fixed register where paths join."""
        stack = self._stack if stack is None else stack
        joined = [each if each is _NULL else Register(f"s{i}") for i, each in enumerate(stack)]
        moves = [(a, self._copy(b)) for a, b in zip(joined, stack, strict=True) if a != b]
        for target, source in moves:
            self._assign(Register(target), source)
        if (index := self._index_of(offset)) not in self._block_at:
            self._block_at[index] = self._new_block()
            self._worklist.append((index, list(joined)))
        self._block.terminator = ir.Jump(self._block_at[index])

    def _test(self, offset: int, when: bool, test: _Function, *operands: Operand) -> None:
        if offset <= self._offset:
            self._emit(heap.safepoint)
        self._branch(self._emit(test, *operands), when, offset, self._stack)

    def _branch(self, condition: Register, when: bool, offset: int, stack: list[Operand]) -> None:
        """Jump with this stack if the condition equals `when`, and otherwise fall through."""
        taken, following = self._new_block(), self._new_block()
        if_true, if_false = (taken, following) if when else (following, taken)
        self._block.terminator = ir.Branch(condition, if_true, if_false)
        self._enter(taken)
        self._jump(offset, stack)
        self._enter(following)

    def _landing_pad(self) -> int | None:
        """The block that leads from an exception in this instruction to its handler, if any."""
        entry = next((e for e in self._exception_table if e.start <= self._offset < e.end), None)
        if entry is None:
            return None
        kept = self._stack[: entry.depth]
        key = (entry.target, *map(repr, kept))
        if key not in self._landing_pads:
            self._landing_pads[key] = self._new_block()
            current, self._handler = self._block, None
            self._enter(self._landing_pads[key])
            self._jump(entry.target, [*kept, *[_NONE] * entry.lasti, self._emit(exceptions.catch)])
            self._block = current
        return self._landing_pads[key]
