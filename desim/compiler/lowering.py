"""Lowering: translate a function's IR to LLVM IR, mostly as calls of the runtime.

Every value is one NaN-boxed word, so the code serves any settings and any seed. LLVM inlines the
runtime's fast paths for numbers and attributes. A generator becomes a state machine in two
functions: one allocates its frame, and one resumes it at a yield point with the saved registers.
"""

from collections.abc import Callable, Sequence
from typing import Any

from desim.compiler import ir
from desim.compiler.dialect import FAILED
from desim.compiler.dialect.codegen import RESULT_AND_FLAG, UNLIKELY, parameters_of, symbol
from desim.compiler.dialect.modules import PREFIX, RuntimeFunction, build_module
from desim.compiler.layout.objects import FINISHED, frame_state
from desim.compiler.layout.shapes import name_entry
from desim.compiler.layout.values import TRUE, immediate
from desim.compiler.runtime import call_sites, calls, exceptions, generators, iteration, lists
from desim.compiler.runtime.speculation import SPECULATIONS
from desim.cpython.bytecode import iterates_when_called

# Each function is linked as a library of its own, so all can have the same symbols.
ENTRY, RESUME, PROBES = "compiled.function", "compiled.function.resume", "compiled.probes"
_PARAMETERS = "i64 %function, i64 %arguments, i64 %count"  # the calling convention
_LINE = ir.Register("line")


class Lowering:
    """`sites` has the hash of each offset's call site, if the model has split streams."""

    def __init__(
        self,
        function: ir.FunctionIR,
        runtime: dict[str, RuntimeFunction],
        sites: Sequence[int] = (),
    ) -> None:
        self._function, self._runtime, self._sites = function, runtime, sites
        self._lines: list[str] = []
        self._constants: list[Any] = []
        self._called: set[str] = set()
        self._symbols: set[str] = set()
        self._error_exits: set[tuple[int, int | None]] = set()
        self._flags: dict[str, str] = {}  # the failure flag that came with each result
        self._count = self._probes = 0

    def lower(self) -> tuple[str, tuple[Any, ...], int]:
        """The LLVM IR, the constants that are not immediate, and the number of probes."""
        self._lines += [f"define i64 @{ENTRY}({_PARAMETERS}) nounwind {{"]
        if self._function.is_generator:
            self._make_frame()
            self._lines += [f"define i64 @{RESUME}(i64 %frame, i64 %sent, i64 %thrown) {{"]
        self._prologue()
        for number, block in enumerate(self._function.blocks):
            self._block(number, block)
        self._epilogue()
        support = build_module(self._runtime, self._called, self._symbols, defines=False)
        self._lines += [f"@{PROBES} = global [{self._probes} x i8] zeroinitializer"]
        llvm_ir = "\n".join([support, *self._lines])
        return llvm_ir, tuple(self._constants), self._probes

    def _make_frame(self) -> None:
        points = self._function.yield_points
        size, state = max(len(point.saved) for point in points), frame_state(0, points[0])
        arguments = [self._argument(index) for index in range(len(self._function.parameters))]
        if iterates_when_called(self._function.code):
            arguments = [self._call(iteration.get_iter, arguments[0])]
            self._lines += [f"br i1 {self._flags[arguments[0]]}, label %raised, label %ready"]
            self._lines += ["raised:", f"ret i64 {FAILED}", "ready:"]
        frame = self._call(generators.new_frame, "%function", symbol(RESUME), state, size)
        self._lines += [f"%has_failed = icmp eq i64 {frame}, {FAILED}"]
        self._lines += ["br i1 %has_failed, label %done, label %fill", "fill:"]
        for index, argument in enumerate(arguments):
            self._call(generators.save_register, frame, index, argument)
        self._lines += ["br label %done", "done:", f"ret i64 {frame}", "}"]

    def _prologue(self) -> None:
        function, statements = self._function, self._function.statements
        registers = {*function.parameters, *ir.IMPLICIT, _LINE, *(s.target for s in statements)}
        self._lines += [f"%{register}.at = alloca i64" for register in sorted(registers)]
        self._lines += [f"%operands = alloca [{max(len(s.operands) for s in statements)} x i64]"]
        if function.is_generator:
            callee = self._call(generators.function_of, "%frame")
            self._lines += [f"%function = add i64 {callee}, 0"]
        self._lines += [f"%constants = add i64 {self._call(calls.constants_of, '%function')}, 0"]
        self._store(ir.FUNCTION, "%function")
        self._store(ir.GLOBALS, self._call(calls.globals_of, "%function"))
        self._store(_LINE, "0")
        if self._sites:
            self._lines += [f"%site = add i64 {self._call(call_sites.load_call_site)}, 0"]
        self._check(self._call(calls.enter_call), 0, None)
        if function.is_generator:
            self._dispatch()
        else:
            for index, register in enumerate(function.parameters):
                self._store(register, self._argument(index))
            self._lines += ["br label %b0"]

    def _dispatch(self) -> None:
        """Switch on the frame's state, restore the registers, and jump to that yield point."""
        points = list(enumerate(self._function.yield_points))
        self._store(ir.SENT, "%sent")
        self._store(ir.THROWN, "%thrown")
        cases = " ".join(f"i64 {frame_state(n, point)}, label %p{n}" for n, point in points)
        state = self._call(generators.mark_running, "%frame")
        self._lines += [f"switch i64 {state}, label %running [{cases}]"]
        for number, point in points:
            self._lines += [f"p{number}:"]
            for index, register in enumerate(point.saved):
                self._store(register, self._call(generators.load_register, "%frame", index))
            if number == 0:
                self._check(self._call(exceptions.raise_if_set, "%thrown"), 0, None)
            self._lines += [f"br label %b{point.block}"]
        self._lines += ["running:"]
        self._call(generators.already_running)
        self._lines += ["br label %failed"]

    def _block(self, number: int, block: ir.BasicBlock) -> None:
        self._lines += [f"b{number}:"]
        self._probe()
        for statement in block.body:
            self._store(statement.target, self._statement(statement))
        if not isinstance(block.terminator, ir.Branch) and any(each.line for each in block.body):
            self._probe()  # an exception may have kept checked runs from getting this far
        match block.terminator:
            case ir.Jump(successor):
                self._lines += [f"br label %b{successor}"]
            case ir.Branch(condition, if_true, if_false):
                is_true = self._emit(f"icmp eq i64 {self._operand(condition)}, {int(TRUE)}")
                self._lines += [f"br i1 {is_true}, label %b{if_true}, label %b{if_false}"]
            case ir.Yield(value, successor):
                result = self._operand(value)
                self._suspend(successor)
                self._return(result)
            case ir.Return(value):
                result = self._operand(value)
                if self._function.is_generator:
                    self._call(generators.set_frame_state, "%frame", FINISHED)
                self._return(result)

    def _statement(self, statement: ir.Statement) -> str:
        operands = [self._operand(each) for each in statement.operands]
        match statement:
            case ir.Copy():
                return operands[0]
            case ir.Build(function=function):
                operands = self._array(operands)
            case ir.RuntimeCall(function=function):
                pass
            case ir.Call(attribute=attribute):
                function = SPECULATIONS.get(attribute, calls.call_positional)
                operands[1:] = self._array(operands[1:])
            case ir.KeywordCall():
                function = calls.call_keywords
                operands[2:] = self._array(operands[2:])
        if site := self._sites and self._sites[statement.offset]:
            self._call(call_sites.store_call_site, "%site", site)
        result = self._call(function, *operands)
        if site:
            self._call(call_sites.store_call_site, "%site", 0)
        if self._runtime[function.__name__].can_fail:
            line = 0 if function is exceptions.catch else statement.line
            self._check(result, line, statement.handler)
        return result

    def _suspend(self, successor: int) -> None:
        for number, point in enumerate(self._function.yield_points):
            if point.block == successor:
                for index, register in enumerate(point.saved):
                    self._call(generators.save_register, "%frame", index, self._operand(register))
                self._call(generators.set_frame_state, "%frame", frame_state(number, point))

    def _epilogue(self) -> None:
        """The error exits. Each notes its line, and jumps to a handler or unwinds."""
        for line, handler in sorted(self._error_exits, key=str):
            self._lines += [f"x{line}.{handler}:"]
            if line:
                self._store(_LINE, str(line))
            self._lines += ["br label %failed" if handler is None else f"br label %b{handler}"]
        self._lines += ["failed:"]
        frame = "%frame" if self._function.is_generator else "0"
        self._call(exceptions.unwind, "%function", frame, self._operand(_LINE))
        self._return(str(FAILED))
        self._lines += ["}"]

    def _operand(self, operand: ir.Operand) -> str:
        if isinstance(operand, ir.Register):
            return self._emit(f"load i64, ptr %{operand}.at")
        if isinstance(operand, ir.Name):
            self._symbols.add(name_entry(operand).symbol)
            return symbol(name_entry(operand).symbol)
        if not isinstance(operand, ir.Constant):
            return str(operand)
        if (word := immediate(operand.value)) is not None:
            return str(word)
        self._constants.append(operand.value)
        return self._call(lists.item_at, "%constants", len(self._constants) - 1)

    def _array(self, values: list[str]) -> list[str]:
        """Store them on the stack. Returns their address and their count."""
        for index, value in enumerate(values):
            address = self._emit(f"getelementptr i64, ptr %operands, i64 {index}")
            self._lines += [f"store i64 {value}, ptr {address}"]
        return [self._emit("ptrtoint ptr %operands to i64"), str(len(values))]

    def _check(self, result: str, line: int, handler: int | None) -> None:
        """Branch to an error exit on failure. Lines are relative, so moved code stays cached."""
        line = line and max(line - self._function.code.co_firstlineno + 1, 1)
        self._error_exits.add((line, handler))
        has_failed = self._flags.get(result) or self._emit(f"icmp eq i64 {result}, {FAILED}")
        after = f"after.{self._count}"
        self._lines += [f"br i1 {has_failed}, label %x{line}.{handler}, label %{after}{UNLIKELY}"]
        self._lines += [f"{after}:"]

    def _probe(self) -> None:
        self._lines += [f"store i8 1, ptr getelementptr (i8, ptr @{PROBES}, i64 {self._probes})"]
        self._probes += 1

    def _argument(self, index: int) -> str:
        return self._call(calls.argument, "%function", "%arguments", "%count", index)

    def _return(self, value: str) -> None:
        self._call(calls.leave_call)
        self._lines += [f"ret i64 {value}"]

    def _store(self, register: ir.Register, value: str) -> None:
        self._lines += [f"store i64 {value}, ptr %{register}.at"]

    def _call(self, function: Callable[..., Any], *operands: str | int) -> str:
        self._called.add(function.__name__)
        call = f"@{PREFIX}{function.__name__}({', '.join(f'i64 {each}' for each in operands)})"
        if not self._runtime[function.__name__].returns_flag:
            return self._emit(f"call i64 {call}")
        both = self._emit(f"call {RESULT_AND_FLAG} {call}")
        result, flag = (self._emit(f"extractvalue {RESULT_AND_FLAG} {both}, {k}") for k in "01")
        self._flags[result] = flag
        return result

    def _emit(self, instruction: str) -> str:
        self._count += 1
        self._lines += [f"%t{self._count} = {instruction}"]
        return f"%t{self._count}"


def intrinsic_entry(intrinsic: Callable[..., Any], runtime: dict[str, RuntimeFunction]) -> str:
    """A wrapper that gives an intrinsic the usual calling convention, and its fallback."""
    name, lines, operands = PREFIX + intrinsic.__name__, [], "i64 %arguments, i64 %count"
    argument, fallback = (PREFIX + f.__name__ for f in (calls.argument, calls.call_fallback))
    if not is_variadic(intrinsic):
        indices = range(len(parameters_of(intrinsic)))
        lines = [f"%a{k} = call i64 @{argument}({_PARAMETERS}, i64 {k})" for k in indices]
        operands = ", ".join(f"i64 %a{k}" for k in indices)
    if runtime[intrinsic.__name__].returns_flag:
        lines += [f"%both = call {RESULT_AND_FLAG} @{name}({operands})"]
        lines += [f"%result = extractvalue {RESULT_AND_FLAG} %both, 0"]
    else:
        lines += [f"%result = call i64 @{name}({operands})"]
    return "\n".join([
        f"define i64 @{name}.entry({_PARAMETERS}) nounwind {{",
        *lines,
        "%has_declined = icmp eq i64 %result, 0",
        f"br i1 %has_declined, label %declined, label %done{UNLIKELY}",
        "done:", "ret i64 %result",
        "declined:", f"%other = call i64 @{fallback}({_PARAMETERS})", "ret i64 %other", "}",
    ])  # fmt: skip


def is_variadic(intrinsic: Callable[..., Any]) -> bool:
    return list(parameters_of(intrinsic)) == ["arguments", "count"]
