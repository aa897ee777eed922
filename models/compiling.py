"""How kernels are compiled. Importing this module loads numba."""

from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from desim import sources

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function`, and keep the machine code on disk where some folder can be written.

    numba checks its cache against the function's own file alone, although helpers and constants
    from other files are compiled in. So the cache is named after all the sources that it imports.
    """
    # A speed trick: kernels allocate nothing, so numba's reference counting is switched off.
    options: dict[str, Any] = {"error_model": "numpy", "nogil": True, "_nrt": False}
    compiled = numba.njit(**options)(function)
    if not numba.config.DISABLE_JIT:
        with suppress(RuntimeError, OSError):  # no folder can be written, or there is no source
            _cache_on_disk(compiled, function)
    return cast(Function, compiled)


def inlined(function: Function) -> Function:
    """Mark a kernel's helper, which numba itself inlines."""
    return cast(Function, numba.njit(inline="always")(function))


def step(function: Function) -> Function:
    """Mark a part of a large kernel. LLVM inlines it, which compiles far faster than `inlined`."""
    options = {"error_model": "numpy", "_nrt": False, "forceinline": True, "no_cfunc_wrapper": True}
    return cast(Function, register_jitable(**options)(function))


def _cache_on_disk(compiled: Any, function: Any) -> None:
    file = Path(function.__code__.co_filename)
    files = sources.with_imports(file, function.__module__)
    if sources.were_edited(files):
        return
    name, digest = function.__qualname__, sources.digest(files)
    function.__qualname__ = f"{name}.{digest}"  # from which numba makes the names of its files
    try:
        compiled.enable_caching()
    finally:
        function.__qualname__ = name
    for cached in Path(compiled.stats.cache_path).glob(f"{file.stem}.{name}[.-]*.nb[ic]"):
        if digest not in cached.name:
            cached.unlink(missing_ok=True)
