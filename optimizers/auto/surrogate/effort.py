"""What keeps the surrogate's own time to a few seconds: the problems it takes, and its sizes."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any

import numpy as np

from optimizers.evaluator import Evaluator

_MOST_REALS, _MOST_VARIABLES, _MOST_OPTIONS, _MOST_LIMITS = 30, 60, 300, 12
_FEWEST_CALLS, _CALLS_A_VARIABLE = 15, 3  # its sizes cannot be learned from fewer
_ROWS, _ROUNDS = 300, 30
# A fit's work is counted in responses of so many variables. Beyond the usual work, rows and rounds
# are each cut by this power of it.
_USUAL_VARIABLES, _USUAL_WORK, _CUT = 10, 1.5, 0.6


def suits_surrogate(evaluator: Evaluator) -> bool:
    fewest = _FEWEST_CALLS + _CALLS_A_VARIABLE * free_variables(evaluator)
    return is_small_enough(evaluator) and evaluator.remaining >= fewest


def is_small_enough(evaluator: Evaluator) -> bool:
    space = evaluator.space
    return bool(
        free_variables(evaluator) <= _MOST_VARIABLES
        and (~space.whole).sum() <= _MOST_REALS
        and space.scale[space.unordered].sum() <= _MOST_OPTIONS
        and len(evaluator.excess_names) <= _MOST_LIMITS
    )


def rows_and_rounds(evaluator: Evaluator, calls: int) -> tuple[int, int]:
    """These never depend on the clock, since a seed must fix the result."""
    width = max(min(free_variables(evaluator), _MOST_REALS) / _USUAL_VARIABLES, 1)
    work = (1 + len(evaluator.excess_names)) * width * min(calls / _ROWS, 1)
    cut = max(work / _USUAL_WORK, 1) ** _CUT
    return int(_ROWS / cut), int(_ROUNDS / cut)


def free_variables(evaluator: Evaluator) -> int:
    return int(np.less(*evaluator.space.box).sum())


def one_thread() -> AbstractContextManager[Any]:
    """Threads only slow matrices this small, and their number could change the last bits."""
    limited: AbstractContextManager[Any] = _thread_pools().limit(limits=1, user_api="blas")
    return limited


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its library must be loaded before it can be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
