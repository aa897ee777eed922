"""The methods that can be named."""

from collections.abc import Callable
from typing import Any

from desim.errors import InputError, unknown_name
from optimizers.auto.method import Auto
from optimizers.method import Method
from optimizers.nelder_mead import NelderMead
from optimizers.nested_partitions import NestedPartitions
from optimizers.random_search.g1 import G1
from optimizers.random_search.quasi_gradient import SPSA, KieferWolfowitz, QuasiGradient
from optimizers.random_search.rps import RPS
from optimizers.random_search.rsa import RSA
from optimizers.response_surface.classic import RSM
from optimizers.response_surface.generalized import GRSM

METHODS: dict[str, Callable[..., Method]] = {
    "auto": Auto,
    "rsa": RSA,
    "mrsa": RSA,
    "rps": RPS,
    "g1": G1,
    "quasi-gradient": QuasiGradient,
    "spsa": SPSA,
    "kiefer-wolfowitz": KieferWolfowitz,
    "nelder-mead": NelderMead,
    "nested-partitions": NestedPartitions,
    "rsm": RSM,
    "grsm": GRSM,
}


def resolve_method(method: Any) -> Method:
    """Turn a name into a method with its default options. A method object stays as it is."""
    if isinstance(method, str):
        if method.lower() not in METHODS:
            raise unknown_name("method", method, METHODS)
        return METHODS[method.lower()]()
    if isinstance(method, type) or not isinstance(method, Method):
        raise InputError(
            f'method must be a name such as "auto", or an object such as RSA(), not {method!r}.'
        )
    return method
