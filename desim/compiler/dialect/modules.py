"""Translate all the runtime's functions, and assemble LLVM modules from them."""

import ast
import inspect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import count, islice
from types import FunctionType, ModuleType
from typing import Any

from desim.compiler.dialect import PROBES, pragmas_of
from desim.compiler.dialect.codegen import (
    RESULT_AND_FLAG,
    CalleeInfo,
    CodeGenerator,
    llvm_type,
    parameters_of,
)

PREFIX = "desim."
_MEMORY_MANAGEMENT = (".retention", ".heap", ".collector")
_LLVM_INTRINSICS = """
declare double @llvm.fabs.f64(double)
declare double @llvm.floor.f64(double)
declare double @llvm.rint.f64(double)
declare double @llvm.sqrt.f64(double)
"""


@dataclass
class RuntimeFunction:
    """One function in LLVM IR. An extern function has an empty `definition`."""

    declaration: str
    definition: str
    calls: list[str]
    symbols: list[str]
    is_inlined: bool
    can_fail: bool
    returns_flag: bool

    @property
    def is_exported(self) -> bool:
        return bool(self.definition) and not self.is_inlined


def functions_of(modules: Iterable[ModuleType]) -> dict[str, FunctionType]:
    """The dialect functions of these modules, by unique name. Private ones are ordinary Python."""
    found: dict[str, FunctionType] = {}
    for module in modules:
        for name, function in vars(module).items():
            is_own = isinstance(function, FunctionType) and function.__module__ == module.__name__
            if not is_own or name[0] == "_" or module.__name__.endswith(".declarations"):
                continue
            if found.setdefault(name, function) is not function:
                raise SyntaxError(f"The runtime has two functions called {name}.")
    return found


def translate_all(modules: list[ModuleType]) -> dict[str, RuntimeFunction]:
    functions = functions_of(modules)
    trees = {
        node.name: node
        for module in modules
        for node in ast.parse(inspect.getsource(module)).body
        if isinstance(node, ast.FunctionDef)
        and functions.get(node.name) is getattr(module, node.name)
    }
    fallible = _fallible(functions, trees)
    callees = {}
    for name, function in functions.items():
        pragmas, can_fail = pragmas_of(function), name in fallible
        returns_flag = can_fail and pragmas.is_inlined and not pragmas.llvm_ir
        callees[name] = CalleeInfo(PREFIX + name, can_fail, returns_flag, bool(pragmas.attributes))
    probes = count()
    translated = {
        name: _translate(each, trees[name], callees, _probes_for(each, probes))
        for name, each in functions.items()
    }
    if next(probes) > len(PROBES):
        raise OverflowError("The runtime has more branches than there are PROBES.")
    return translated


def _probes_for(function: FunctionType, numbers: Iterator[int]) -> Iterator[int]:
    """The probe numbers that this function may draw on.

    A probe at each branch of the inlined fast paths would slow a run by a third. So among inlined
    functions only intrinsics have one, at their entry.
    """
    pragmas = pragmas_of(function)
    if not pragmas.is_probed or function.__module__.endswith(_MEMORY_MANAGEMENT):
        return iter(())
    return islice(numbers, int(pragmas.is_intrinsic)) if pragmas.is_inlined else numbers


def build_module(
    functions: dict[str, RuntimeFunction],
    needed: Iterable[str],
    symbols: Iterable[str] = (),
    *,
    defines: bool,
) -> str:
    """The LLVM IR that must accompany code which calls the `needed` functions.

    defines: this is the runtime's own module. Other modules get bodies only for inlined functions.
    """
    worklist, texts, referenced = list(needed), dict[str, str](), set(symbols)
    while worklist:
        name = worklist.pop()
        if name in texts:
            continue
        translated = functions[name]
        has_body = translated.definition and (defines or translated.is_inlined)
        texts[name] = translated.definition if has_body else translated.declaration
        if has_body:
            worklist += translated.calls
            referenced.update(translated.symbols)
    externals = [f'@"{name}" = external global i8' for name in sorted(referenced)]
    return "\n".join([_LLVM_INTRINSICS, *externals, *(texts[name] for name in sorted(texts))])


def _fallible(functions: dict[str, FunctionType], trees: dict[str, ast.FunctionDef]) -> set[str]:
    callees, fallible = {}, set()
    for name, function in functions.items():
        pragmas = pragmas_of(function)
        nodes = [] if pragmas.llvm_ir or pragmas.library else list(ast.walk(trees[name]))
        calls = [n for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
        attempts = [each.args[0] for each in calls if ast.unparse(each.func) == "attempt"]
        callees[name] = {ast.unparse(each.func) for each in calls if each not in attempts}
        if pragmas.can_fail or any(isinstance(node, ast.Raise) for node in nodes):
            fallible.add(name)
    while more := {name for name in callees.keys() - fallible if callees[name] & fallible}:
        fallible |= more
    return fallible


def _translate(
    function: FunctionType,
    tree: ast.FunctionDef,
    callees: dict[str, CalleeInfo],
    probes: Iterator[int],
) -> RuntimeFunction:
    pragmas, own = pragmas_of(function), callees[function.__name__]
    parameters = ", ".join(f"{llvm_type(kind)} %{n}" for n, kind in parameters_of(function).items())
    result = RESULT_AND_FLAG if own.returns_flag else llvm_type(function.__annotations__["return"])
    head = f"{result} @{own.name}({parameters}) nounwind"
    head += pragmas.attributes
    translated = RuntimeFunction(
        f"declare {head}", "", [], [], pragmas.is_inlined, own.can_fail, own.returns_flag
    )
    if pragmas.library:
        return translated

    def resolve(callee: Any) -> CalleeInfo:
        name = getattr(callee, "__name__", callee)
        translated.calls.append(name)
        return callees[name]

    lines, texts = [pragmas.llvm_ir or ""], {}
    if not pragmas.llvm_ir:
        translation = CodeGenerator(function, tree, resolve, own.returns_flag, probes)
        lines, texts = translation.lines, translation.strings
        translated.symbols = sorted(translation.symbols)
    head = f"internal {head} alwaysinline" if pragmas.is_inlined else head
    constants = [_string_constant(name, text) for name, text in texts.items()]
    translated.definition = "\n".join([*constants, f"define {head} {{", *lines, "}"])
    return translated


def _string_constant(name: str, text: str) -> str:
    encoded = text.encode() + b"\0"
    escaped = "".join(f"\\{byte:02x}" for byte in encoded)
    return f'@"{name}" = private constant [{len(encoded)} x i8] c"{escaped}"'
