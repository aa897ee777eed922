"""Take `env.run` over during one call of a model, and leave to SimPy what cannot be compiled."""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count
from types import CodeType
from typing import Any

import simpy

from desim.compiler.report import CallReport, Fallback, SourceLine
from desim.compiler_hints import StepLoop, compiled_step_loop, compiler_loader
from desim.contexts import holding
from desim.errors import OWN_PACKAGES
from desim.execution import run_hook


@contextmanager
def intercepting_runs(report: CallReport) -> Iterator[None]:
    step_loop: StepLoop = partial(_run, report)
    with (
        run_hook.handling_runs(partial(_run_until, report)),
        holding(compiled_step_loop, step_loop),
        holding(compiler_loader, None if report.is_in_simpy else _load),
    ):
        yield


def _load() -> None:
    from desim.compiler.host.runner import load

    load()


def _run_until(
    report: CallReport, env: simpy.Environment, until: Any, in_simpy: Callable[[], Any]
) -> Any:
    return in_simpy() if _is_over(env, until) else _run(report, env, None, in_simpy, until)


def _is_over(env: simpy.Environment, until: Any) -> bool:
    """Whether SimPy would return or raise without processing any event."""
    if isinstance(until, simpy.Event):
        return until.processed
    return until is not None and (until if isinstance(until, int) else float(until)) <= env.now


def _run(
    report: CallReport,
    env: simpy.Environment,
    condition: Callable[[], bool] | None,
    in_simpy: Callable[[], Any],
    until: Any = None,
) -> Any:
    began, before = run_hook.cpu_time(), report.run_seconds
    in_simpy = partial(_run_in_simpy, report, env, in_simpy)
    try:
        if report.fallback or report.is_in_simpy:
            return in_simpy()
        from desim.compiler.host.runner import RunRequest, try_compiled

        own = (code for code, _ in _stack() if not code.co_filename.startswith(OWN_PACKAGES))
        report.caller = next((f"{each.co_filename} {each.co_qualname}" for each in own), "")
        outcome = try_compiled(RunRequest(env, until, condition, in_simpy, report.caller), report)
        return _fall_back(report, outcome, in_simpy) if isinstance(outcome, Fallback) else outcome()
    finally:
        report.last_run_ended = run_hook.cpu_time()
        report.run_seconds = before + report.last_run_ended - began  # which covers any nested run


def _fall_back(report: CallReport, fallback: Fallback, in_simpy: Callable[[], Any]) -> Any:
    callers = [SourceLine(code.co_filename, line) for code, line in _stack()]
    report.fallback = fallback._replace(traceback=(*fallback.traceback, *callers))
    try:
        return in_simpy()
    except BaseException as error:
        # Machine code keeps no traceback. This is shown only if the model catches the error.
        if type(error).__name__ == fallback.exception:
            reason = (
                f"raises {fallback.exception}, which ends env.run(), so SimPy repeats the run to "
                "give it a traceback. To stop a run, raise simpy.core.StopSimulation(value)"
            )
            report.fallback = fallback._replace(
                reason=reason, traceback=(*_origin(error), *callers)
            )
        raise


def _origin(error: BaseException) -> list[SourceLine]:
    """Innermost function first. SimPy raises a copy for each process that an error leaves."""
    while type(error.__cause__) is type(error) and error.__cause__ is not error:
        error = error.__cause__
    frames = traceback.walk_tb(error.__traceback__)
    return [SourceLine(frame.f_code.co_filename, line) for frame, line in frames][::-1]


def _run_in_simpy(report: CallReport, env: simpy.Environment, run: Callable[[], Any]) -> Any:
    first, before, began = _events_so_far(env), report.simpy_seconds, run_hook.cpu_time()
    try:
        return run()
    finally:
        report.simpy_seconds = before + run_hook.cpu_time() - began
        report.simpy_events += _events_so_far(env) - first
        report.simpy_runs += 1


def _events_so_far(env: simpy.Environment) -> int:
    """A `count` shows its next number only in its repr."""
    counter = getattr(env, "_eid", None)
    number = repr(counter)[len("count(") : -1] if type(counter) is count else ""
    return int(number) if number.isdigit() else 0


def _stack() -> Iterator[tuple[CodeType, int]]:
    return ((frame.f_code, line) for frame, line in traceback.walk_stack(sys._getframe(1)))
