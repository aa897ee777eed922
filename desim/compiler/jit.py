"""The JIT: run the compiler's passes, and link the machine code into this process with LLVM's ORC.

The runtime is compiled first, and then each function on its first call. Object code is cached under
a digest of its LLVM IR, which holds none of the model's data, so all settings and seeds share it.
"""

import ctypes
import hashlib
import importlib
import itertools
import json
import multiprocessing
import pkgutil
import re
import sys
import threading
from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, NamedTuple

import llvmlite
import llvmlite.binding as llvm

from desim import cpython, sources
from desim.compiler import runtime
from desim.compiler.cache import DiskCache
from desim.compiler.coverage import Probes
from desim.compiler.dialect import SYMBOLS, pragmas_of
from desim.compiler.dialect.modules import (
    PREFIX,
    RuntimeFunction,
    build_module,
    functions_of,
    translate_all,
)
from desim.compiler.frontend import build_ir
from desim.compiler.intrinsics import INTRINSICS
from desim.compiler.lowering import ENTRY, PROBES, RESUME, Lowering, intrinsic_entry
from desim.cpython import call_sites
from desim.execution.time_limit import untimed

_MAX_CACHED = 4096
_FIRST_USE = "Preparing the compiler. This takes some seconds, and happens only once."
_SYMBOL = re.compile(r'@"?([\w.]+)')
# JITLink allows short, direct calls. Outside Linux the older RuntimeDyld is the better tested.
_HAS_JIT_LINK = sys.platform == "linux"


class CompiledFunction(NamedTuple):
    """entry, resume: the addresses of the function, and of a generator's resume function."""

    digest: str
    entry: int
    resume: int
    constants: tuple[Any, ...]
    probes: Probes


class Jit:
    def __init__(self) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        self._machine = _target_machine()
        self._jit = llvm.create_lljit_compiler(_target_machine(), use_jit_link=_HAS_JIT_LINK)
        self.cache = DiskCache(_version())
        self._libraries: dict[str, Any] = {}
        self._attempts = itertools.count()  # Ctrl-C may leave a name in use
        self._compiled: dict[tuple[int, bool], tuple[CodeType, CompiledFunction]] = {}
        self.runtime = self._load_runtime()

    def address(self, name: str, *, as_intrinsic: bool = False) -> int:
        """The address of a runtime function, or of an intrinsic's entry wrapper."""
        return int(self._libraries["runtime"][f"{PREFIX}{name}{'.entry' * as_intrinsic}"])

    def compile(self, code: CodeType) -> CompiledFunction:
        # Equal code objects may differ in their lines, so they are told apart by identity.
        key = id(code), bool(call_sites.is_tracking.get())
        if key not in self._compiled:
            if len(self._compiled) == _MAX_CACHED:
                self._compiled.clear()
            self._compiled[key] = (
                code,
                self._run_passes(code, call_sites.hashes_in(code) if key[1] else []),
            )
        return self._compiled[key][1]

    @untimed
    def _run_passes(self, code: CodeType, sites: list[int]) -> CompiledFunction:
        function = build_ir(code)
        lowering = Lowering(function, self.runtime, sites if any(sites) else ())
        llvm_ir, constants, probe_count = lowering.lower()
        digest = hashlib.sha256(llvm_ir.encode()).hexdigest()[:32]
        if digest not in self._libraries:
            exports = [ENTRY, PROBES, *[RESUME] * function.is_generator]
            self._load(digest, lambda: llvm_ir, exports, set(_SYMBOL.findall(llvm_ir)))
        library = self._libraries[digest]
        resume = library[RESUME] if function.is_generator else 0
        probes = Probes(library[PROBES], probe_count)
        return CompiledFunction(digest, library[ENTRY], resume, constants, probes)

    @untimed
    def _load_runtime(self) -> dict[str, RuntimeFunction]:
        files = pkgutil.iter_modules(runtime.__path__)
        modules = [importlib.import_module(f"{runtime.__name__}.{each.name}") for each in files]
        for name, function in functions_of(modules).items():
            if library := pragmas_of(function).library:
                SYMBOLS[PREFIX + name] = ctypes.cast(library[name], ctypes.c_void_p).value or 0
        if stored := self.cache.read("functions"):
            functions = {k: RuntimeFunction(**fields) for k, fields in json.loads(stored).items()}
        else:
            functions = translate_all(modules)
            self.cache.write("functions", json.dumps(functions, default=asdict).encode())
            self.cache.remove_old_versions()
        intrinsics: set[FunctionType] = {function for _, function in INTRINSICS.values()}
        names = [PREFIX + name for name, each in functions.items() if each.is_exported]
        names += [f"{PREFIX}{each.__name__}.entry" for each in intrinsics]

        def llvm_ir() -> str:
            if multiprocessing.parent_process() is None:
                print(_FIRST_USE, file=sys.stderr, flush=True)
            entries = sorted(intrinsic_entry(each, functions) for each in intrinsics)
            return "\n".join([build_module(functions, functions, defines=True), *entries])

        self._load("runtime", llvm_ir, names, set(SYMBOLS))
        for name in names:
            SYMBOLS[name] = self._libraries["runtime"][name]
        return functions

    def _load(
        self, name: str, source: Callable[[], str], exports: list[str], uses: set[str]
    ) -> None:
        code = self.cache.read(name)
        if code is None:
            code = self._machine_code(source())
            self.cache.write(name, code)
        builder = llvm.JITLibraryBuilder().add_object_img(code).add_current_process()
        for symbol in uses & SYMBOLS.keys():
            builder.import_symbol(symbol, SYMBOLS[symbol])
        for symbol in exports:
            builder.export_symbol(symbol)
        self._libraries[name] = builder.link(self._jit, f"{name}.{next(self._attempts)}")

    def _machine_code(self, llvm_ir: str) -> bytes:
        with llvm.create_context() as context, llvm.parse_assembly(llvm_ir, context) as module:
            module.triple, module.data_layout = self._machine.triple, str(self._machine.target_data)
            module.verify()
            options = llvm.create_pipeline_tuning_options(speed_level=2)
            builder = llvm.create_pass_builder(self._machine, options)
            builder.getModulePassManager().run(module, builder)
            return bytes(self._machine.emit_object(module))


_new_jit, _CREATING = cache(Jit), threading.Lock()


def jit() -> Jit:
    """The only one. A second would redefine the symbols that the first one's code uses."""
    with _CREATING:
        return _new_jit()


def _target_machine() -> Any:
    triple = llvm.get_process_triple() + "-elf" * (sys.platform == "win32")
    target = llvm.Target.from_triple(triple)
    model = {"reloc": "pic", "codemodel": "small"} if _HAS_JIT_LINK else {"jit": True}
    return target.create_target_machine(llvm.get_host_cpu_name(), _features(), opt=2, **model)


def _features() -> str:
    try:
        return str(llvm.get_host_cpu_features().flatten())
    except RuntimeError:  # LLVM cannot tell on every system
        return ""


def _version() -> str | None:
    """The cache's key. None if the files have been edited, and so may not be what is loaded."""
    folders = Path(__file__).parent, Path(cpython.__file__).parent
    files = [file for folder in folders for file in folder.rglob("*.py")]
    if sources.were_edited(files):
        return None
    parts = sources.digest(files), llvmlite.__version__, llvm.get_process_triple(), _features()
    key = repr((parts, llvm.get_host_cpu_name(), sys.version))
    return hashlib.sha256(key.encode()).hexdigest()[:16]
