"""How the parts of the customer-level kernel are compiled."""

from typing import cast

from numba.extending import register_jitable

from models.compiling import Function


def step(function: Function) -> Function:
    """Mark a part of a large kernel. It gets no wrapper for Python, so it compiles quickly."""
    options = {"error_model": "numpy", "_nrt": False, "forceinline": True}
    return cast(Function, register_jitable(no_cfunc_wrapper=True, **options)(function))
