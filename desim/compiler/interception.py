"""Intercept `env.run` for the duration of one model call, in the calling thread only."""

import sys
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial, wraps
from types import CodeType
from typing import Any

import simpy

from desim.compiler.report import CallReport, Fallback, SourceLine
from desim.compiler_hints import compiled_step_loop, compiler_loader
from desim.contexts import holding
from desim.errors import OWN_PACKAGES

_report: ContextVar[CallReport | None] = ContextVar("report", default=None)
_PATCHING = threading.Lock()
_originals: list[Any] = []  # SimPy's `run`, once for each active call


@contextmanager
def intercepting_runs(report: CallReport | None) -> Iterator[None]:
    """With no `report` to fill in, runs are SimPy's, even inside an enclosing compiled call."""
    with _PATCHING:
        _originals.append(_originals[0] if _originals else simpy.Environment.run)
        simpy.Environment.run = _run  # type: ignore[method-assign]
    try:
        with (
            holding(_report, report),
            holding(compiled_step_loop, _run_compiled),
            holding(compiler_loader, _load if report else None),
        ):
            yield
    finally:
        with _PATCHING:
            original = _originals.pop()
            if not _originals:
                simpy.Environment.run = original  # type: ignore[method-assign]


def _load() -> None:
    from desim.compiler.host.runner import load

    load()


_SIMPY_RUN = simpy.Environment.run


@wraps(_SIMPY_RUN)
def _run(self: simpy.Environment, until: Any = None) -> Any:
    in_simpy = partial(_originals[0] if _originals else _SIMPY_RUN, self, until)
    if _report.get() is None or _is_over(self, until):
        return in_simpy()
    return _run_compiled(self, None, in_simpy, until)


def _is_over(env: simpy.Environment, until: Any) -> bool:
    """Whether SimPy would return or raise without processing any event."""
    if isinstance(until, simpy.Event):
        return until.processed
    return until is not None and (until if isinstance(until, int) else float(until)) <= env.now


def _run_compiled(
    env: simpy.Environment,
    condition: Callable[[], bool] | None,
    in_simpy: Callable[[], Any],
    until: Any = None,
) -> Any:
    report = _report.get()
    if report is None or report.fallback or report.is_in_simpy:
        return in_simpy()
    from desim.compiler.host.runner import RunRequest, try_compiled

    own = (code for code, _ in _stack() if not code.co_filename.startswith(OWN_PACKAGES))
    caller = next((f"{each.co_filename} {each.co_qualname}" for each in own), "")
    request = RunRequest(env, until, condition, in_simpy, caller)
    outcome = try_compiled(request, report)
    if not isinstance(outcome, Fallback):
        return outcome()
    callers = (SourceLine(code.co_filename, line) for code, line in _stack())
    report.fallback = outcome._replace(traceback=(*outcome.traceback, *callers))
    return in_simpy()


def _stack() -> Iterator[tuple[CodeType, int]]:
    return ((frame.f_code, line) for frame, line in traceback.walk_stack(sys._getframe(1)))
