"""Turn LLVM's language into machine code in this process: first the runtime, then each function.

A function is compiled when it is first called. It is cached by its text, which holds none of the
model's data, so settings, seeds, other models and later runs all share it.
"""

import ctypes
import hashlib
import importlib
import json
import pkgutil
import sys
import time
from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

from desim import sources
from desim.compiler import runtime
from desim.compiler.cache import Cache
from desim.compiler.dialect import SYMBOLS, treatment
from desim.compiler.dialect.program import PREFIX, Piece, functions_of, module_text, pieces_of
from desim.compiler.lowering import SELF, lower, twin_entry
from desim.compiler.reading import routine_of
from desim.compiler.runtime.twins import TWINS

_MOST_REMEMBERED = 4096


class Compilation(NamedTuple):
    """resume: where a generator goes on from a pause."""

    digest: str
    entry: int
    resume: int
    constants: tuple[Any, ...]


class Linker:
    """seconds: how long it has spent on compiling and loading."""

    def __init__(self) -> None:
        began = time.perf_counter()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        self._machine = _target_machine()
        self._engine = llvm.create_mcjit_compiler(
            llvm.parse_assembly(""), _target_machine(), use_lmm=True
        )
        self.cache = Cache(_version())
        self._told: set[str] = set()
        self._loaded: set[str] = set()
        self._checked: set[str] = set()
        self._compilations: dict[int, tuple[CodeType, Compilation]] = {}
        self._pieces = self._load_runtime()
        self.seconds = time.perf_counter() - began

    def address(self, function: Callable[..., Any], *, as_twin: bool = False) -> int:
        """Of a function of the runtime's."""
        name = f"{PREFIX}{function.__name__}{'.entry' * as_twin}"
        return self._address(name)

    def compilation(self, code: CodeType) -> Compilation:
        # Equal code objects may differ in their lines, so they are told apart by identity.
        if id(code) not in self._compilations:
            if len(self._compilations) == _MOST_REMEMBERED:
                self._compilations.clear()
            began = time.perf_counter()
            self._compilations[id(code)] = code, self._compile(code)
            self.seconds += time.perf_counter() - began
        return self._compilations[id(code)][1]

    def unchecked(self, digests: set[str]) -> set[str]:
        """Those compilations that have never been checked against SimPy."""
        unknown = digests - self._checked
        self._checked |= {each for each in unknown if self.cache.read(f"{each}.checked")}
        return digests - self._checked

    def note_checked(self, digests: set[str]) -> None:
        self._checked |= digests
        for digest in digests:
            self.cache.write(f"{digest}.checked", b"yes")

    def _compile(self, code: CodeType) -> Compilation:
        routine = routine_of(code)
        text, constants = lower(routine, self._pieces)
        digest = hashlib.sha256(text.encode()).hexdigest()[:32]
        name = f"{SELF}.{digest}"
        if digest not in self._loaded:
            self._load(digest, lambda: text.replace(SELF, name))
        resume = self._address(f"{name}.resume") if routine.is_generator else 0
        return Compilation(digest, self._address(name), resume, constants)

    def _load_runtime(self) -> dict[str, Piece]:
        names = (each.name for each in pkgutil.iter_modules(runtime.__path__))
        modules = [importlib.import_module(f"{runtime.__name__}.{name}") for name in names]
        modules = [each for each in modules if not each.__name__.endswith((".layout", ".twins"))]
        for name, function in functions_of(modules).items():
            if library := treatment(function).library:
                SYMBOLS[PREFIX + name] = ctypes.cast(library[name], ctypes.c_void_p).value or 0
        if stored := self.cache.read("pieces"):
            pieces = {name: Piece(**fields) for name, fields in json.loads(stored).items()}
        else:
            pieces = pieces_of(modules)
            self.cache.write(
                "pieces", json.dumps({k: asdict(v) for k, v in pieces.items()}).encode()
            )
            self.cache.remove_old_versions()
        twins: set[FunctionType] = {function for _, function in TWINS.values()}
        entries = sorted(map(twin_entry, twins))
        self._load(
            "runtime", lambda: "\n".join([module_text(pieces, pieces, defines=True), *entries])
        )
        return pieces

    def _load(self, name: str, text: Callable[[], str]) -> None:
        code = self.cache.read(name)
        if code is None:
            code = self._machine_code(text())
            self.cache.write(name, code)
        for symbol in SYMBOLS.keys() - self._told:
            llvm.add_symbol(symbol, SYMBOLS[symbol])
            self._told.add(symbol)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self._loaded.add(name)

    def _machine_code(self, text: str) -> bytes:
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = self._machine.triple, str(self._machine.target_data)
            module.verify()
            options = llvm.create_pipeline_tuning_options(speed_level=1)
            builder = llvm.create_pass_builder(self._machine, options)
            builder.getModulePassManager().run(module, builder)
            return bytes(self._machine.emit_object(module))

    def _address(self, name: str) -> int:
        address: int = self._engine.get_function_address(name)
        if not address:
            raise LookupError(f"There is no machine code for {name}.")
        return address


@cache
def linker() -> Linker:
    return Linker()


class _Native:
    """Calls the runtime's functions from Python. An error that one leaves pending is raised."""

    def __getattr__(self, name: str) -> Callable[..., int]:
        address = linker()._address(PREFIX + name)
        count = linker()._pieces[name].declaration.count("%")
        vars(self)[name] = ctypes.PYFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * count)(address)
        return vars(self)[name]  # type: ignore[no-any-return]


native = _Native()


def _target_machine() -> Any:
    triple = llvm.get_process_triple() + "-elf" * (sys.platform == "win32")
    target = llvm.Target.from_triple(triple)
    return target.create_target_machine(
        llvm.get_host_cpu_name(), _features(), opt=1, reloc="pic", codemodel="small"
    )


def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell on every system
        return ""


def _version() -> str | None:
    """None if the files have been edited, and so may not be what is loaded."""
    files = list(Path(__file__).parent.rglob("*.py"))
    if sources.were_edited(files):
        return None
    parts = sources.digest(files), llvmlite.__version__, llvm.get_process_triple(), _features()
    return hashlib.sha256(repr((parts, llvm.get_host_cpu_name())).encode()).hexdigest()[:16]
