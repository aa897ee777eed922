"""Take over `env.run` for the length of one call, and only in the thread that makes it."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from typing import Any, TypeVar

import simpy

from desim.compiler.findings import Findings, Place

Function = TypeVar("Function", bound=Callable[..., Any])

_findings: ContextVar[Findings | None] = ContextVar("findings", default=None)
_PATCHING = threading.Lock()
_originals: list[Any] = []  # SimPy's `run`, once for each call that is under way


@contextmanager
def taken_over(findings: Findings | None) -> Iterator[None]:
    """With no `findings` to fill in, runs are SimPy's, even inside a call that is compiled."""
    with _PATCHING:
        _originals.append(_originals[0] if _originals else simpy.Environment.run)
        simpy.Environment.run = _run  # type: ignore[method-assign]
    token = _findings.set(findings)
    try:
        yield
    finally:
        _findings.reset(token)
        with _PATCHING:
            original = _originals.pop()
            if not _originals:
                simpy.Environment.run = original  # type: ignore[method-assign]


def step_while(env: simpy.Environment, goes_on: Callable[[], bool]) -> None:
    """A loop over `env.step()`, in a form that can be compiled."""
    _advance(env, None, goes_on)
    while goes_on():
        env.step()


def compiled_as(plainly: Function, function: Function) -> Function:
    """Where `function` has a speed trick that only Python can follow, `plainly` is compiled."""
    vars(function)["plainly"] = plainly
    return function


def never_compiled(reason: str) -> Callable[[Function], Function]:
    """reason: completes "This line ...", for a model that calls the function during a run."""

    def mark(function: Function) -> Function:
        vars(function)["refusal"] = reason
        return function

    return mark


_SIMPYS_RUN = simpy.Environment.run


@wraps(_SIMPYS_RUN)
def _run(self: simpy.Environment, until: Any = None) -> Any:
    """SimPy itself takes the last event, and so raises and returns what it always would."""
    simpys_run = _originals[0] if _originals else _SIMPYS_RUN
    if _findings.get() is None:
        return simpys_run(self, until)
    if until is not None and not isinstance(until, simpy.Event):
        at = until if isinstance(until, int) else float(until)
        if at <= self.now:
            return simpys_run(self, until)
        until = simpy.Event(self)
        until._ok, until._value = True, None
        self.schedule(until, simpy.events.URGENT, at - self.now)
    if until is None or not until.processed:
        _advance(self, until, None)
    return simpys_run(self, until)


def _advance(env: simpy.Environment, stop: Any, goes_on: Callable[[], bool] | None) -> None:
    findings = _findings.get()
    if findings is None or findings.refusal or findings.is_in_simpy:
        return
    from desim.compiler.host.running import advance

    refusal = advance(env, stop, goes_on, findings)
    if refusal is None:
        findings.runs += 1
        return
    frame, callers = sys._getframe(), []
    while frame.f_back:
        frame = frame.f_back
        callers.append(Place(frame.f_code.co_filename, frame.f_lineno))
    findings.refusal = refusal._replace(trail=(*refusal.trail, *callers))
