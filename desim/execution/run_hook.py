"""Hand `env.run` to a function of ours during one call of a model, in the calling thread only.

The compiler takes runs over in this way, and `advice` times them. SimPy's method is replaced only
while some call needs it.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from typing import Any, TypeAlias

import simpy

from desim.contexts import holding

# Given the environment, `until`, and a function that makes the run in SimPy.
RunHandler: TypeAlias = Callable[[simpy.Environment, Any, Callable[[], Any]], Any]

_handler: ContextVar[RunHandler | None] = ContextVar("run handler", default=None)
_PATCHING = threading.Lock()
_SIMPY_RUN = simpy.Environment.run
_originals: list[Any] = []  # SimPy's `run`, once for each active call


def cpu_time() -> float:
    """This thread's, in seconds. Windows counts that in steps of 16 ms, too coarse for a run."""
    return time.perf_counter() if sys.platform == "win32" else time.thread_time()


@contextmanager
def handling_runs(handler: RunHandler | None) -> Iterator[None]:
    """The innermost handler gets the runs. With None, they are SimPy's."""
    with _PATCHING:
        _originals.append(_originals[0] if _originals else simpy.Environment.run)
        simpy.Environment.run = _run  # type: ignore[method-assign]
    try:
        with holding(_handler, handler):
            yield
    finally:
        with _PATCHING:
            original = _originals.pop()
            if not _originals:
                simpy.Environment.run = original  # type: ignore[method-assign]


@wraps(_SIMPY_RUN)
def _run(self: simpy.Environment, until: Any = None) -> Any:
    in_simpy = partial(_originals[0] if _originals else _SIMPY_RUN, self, until)
    handler = _handler.get()
    return handler(self, until, in_simpy) if handler else in_simpy()
