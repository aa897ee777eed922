"""How kernels are compiled. Importing this module loads numba."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile `function`, and keep the machine code on disk where some folder can be written."""
    # A speed trick: kernels allocate nothing, so numba's reference counting is switched off.
    options: dict[str, Any] = {"error_model": "numpy", "nogil": True, "_nrt": False}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


def inlined(function: Function) -> Function:
    """Mark a kernel's helper. It must live in the kernel's file, which the disk cache watches."""
    return cast(Function, numba.njit(inline="always")(function))


def step(function: Function) -> Function:
    """Mark a part of a large kernel. LLVM inlines it, which compiles far faster than `inlined`."""
    return cast(Function, numba.njit(error_model="numpy", _nrt=False, forceinline=True)(function))
