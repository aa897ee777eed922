"""Test each random intrinsic against its library, on this machine, before any is used.

The intrinsics copy algorithms that numpy and `random` may change, and that a C compiler may round
differently: numpy's wheel for Arm Macs uses fused multiply-add. Wherever a value, a type or the
generator's final state differs, compiled models call the library instead.
"""

import random
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from desim.compiler.dialect import FAILED, Unsupported
from desim.compiler.host.marshalling import native, python_object_at, unbox_root
from desim.compiler.host.session import session
from desim.compiler.intrinsics import INTRINSICS
from desim.compiler.library import REPLACEMENTS
from desim.execution.time_limit import untimed

_DRAWS = 100  # with each set of arguments. A fused multiply-add changes about one in nine
# Between them, a method's arguments reach each branch of its algorithm.
ARGUMENTS: dict[str, list[tuple[Any, ...]]] = {
    "random": [()], "random_sample": [()], "rand": [()], "randn": [()],
    "standard_normal": [()], "standard_exponential": [()],
    "exponential": [(2.3,)], "expovariate": [(0.3,)], "uniform": [(1.1, 7.3)],
    "normal": [(10.1, 2.3)], "normalvariate": [(10.1, 2.3)], "lognormal": [(1.1, 0.3)],
    "triangular": [(1.1, 2.3, 7.3)], "gamma": [(2.3, 1.1), (0.7, 1.1)], "weibull": [(1.3,)],
    "beta": [(2.3, 1.1), (0.3, 0.7)], "poisson": [(3.3,), (33.3,)],
    "binomial": [(1, 0.3), (9, 0.8), (500, 0.4), (500, 0.7), (0, 0.5), (4, 0)],
    "integers": [(-3, 70), (0, 10**9)], "randint": [(-3, 70), (0, 10**9)],
    "_randbelow": [(70,)], "getrandbits": [(7,), (40,)],
    "choice": [(7,), (7, 3), ([1, 2, 5],), ([1.5, 2, 5], 2, True, [0.1, 0.6, 0.3])],
}  # fmt: skip
GENERATORS: tuple[Callable[[int], Any], ...] = (
    random.Random, np.random.default_rng, np.random.RandomState,
)  # fmt: skip


@cache
@untimed
def failing_draws() -> frozenset[int]:
    """The ids of the library methods whose native versions give different results."""
    return frozenset(
        id(method)
        for make, method, cases in native_draws()
        if _draw_natively(method, make(1), cases) != _comparable(_draw(method, make(1), cases))
    )


def native_draws() -> Iterator[tuple[Callable[[int], Any], Any, list[tuple[Any, ...]]]]:
    for make in GENERATORS:
        cls = type(make(1))
        for name, cases in ARGUMENTS.items():
            if id(method := getattr(cls, name, None)) in INTRINSICS or id(method) in REPLACEMENTS:
                yield make, method, cases


def _draw(method: Any, rng: Any, cases: list[tuple[Any, ...]]) -> list[Any]:
    """The last draw shows the generator's final state."""
    drawn = [method(rng, *arguments) for arguments in cases for _ in range(_DRAWS)]
    return [*drawn, rng.random()]


def _draw_natively(method: Any, rng: Any, cases: list[tuple[Any, ...]]) -> list[Any] | None:
    with session():
        try:
            drawn = native.call_unpacking(unbox_root(_draw), unbox_root((method, rng, cases)), 0)
            if drawn == FAILED:
                return None
            return _comparable(python_object_at(native.box_copy(drawn)))
        except Unsupported:
            return None


def _comparable(drawn: list[Any]) -> list[Any]:
    return [
        (each.dtype, each.tobytes()) if isinstance(each, np.ndarray) else (type(each), each)
        for each in drawn
    ]
