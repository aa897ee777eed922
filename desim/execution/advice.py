"""Advice on speed: suggest `desim.compiled` where a long job spends its time in `env.run`.

A Runner has a few of its first calls timed, wherever they are made. Advice rests on timings, which
differ from run to run, so it is issued as a warning and no result keeps it.
"""

import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from statistics import median
from typing import Any

import simpy

from desim.diagnostics import Diagnostic
from desim.errors import OWN_PACKAGES
from desim.execution import run_hook

ADVICE_CODES = "compile_suggested", "slower_compiled"
TIMED_CALLS = range(1, 4)  # the very first may also be importing and reading files
_LONG_SECONDS = 10.0  # a job that repays compiling, even the first time on a machine
_MIN_SHARE = 0.6  # of a call in `env.run`, which allows it to be 2.5 times as fast
_MIN_RUN_SECONDS = 0.005  # several times what taking a run over costs
_CORE, *_BUILT_IN = OWN_PACKAGES
_suggested: set[str] = set()


@dataclass
class CallTiming:
    """The CPU time of one call, and of its runs in SimPy.

    caller: the file and the function of the user's that asked for the last of them.
    """

    seconds: float = 0.0
    run_seconds: float = 0.0
    runs: int = 0
    caller: str = ""


@contextmanager
def timing_runs() -> Iterator[CallTiming]:
    """A compiled model handles its own runs, so none of those is seen here."""
    timing = CallTiming()

    def timed(env: simpy.Environment, until: Any, in_simpy: Callable[[], Any]) -> Any:
        codes = (frame.f_code for frame, _ in traceback.walk_stack(sys._getframe()))
        caller = next(each for each in codes if not each.co_filename.startswith(_CORE))
        is_built_in = caller.co_filename.startswith(tuple(_BUILT_IN))
        if is_built_in or isinstance(env, simpy.RealtimeEnvironment):
            return in_simpy()
        timing.runs, timing.caller = timing.runs + 1, f"{caller.co_filename} {caller.co_qualname}"
        began = run_hook.cpu_time()
        try:
            return in_simpy()
        finally:
            timing.run_seconds += run_hook.cpu_time() - began

    with run_hook.handling_runs(timed):
        began = run_hook.cpu_time()
        yield timing
        timing.seconds = run_hook.cpu_time() - began


def suggest_compiling(timings: list[CallTiming], calls: int) -> Diagnostic | None:
    """For a job of this many calls. Each model gets it once in a process."""
    if len(timings) < 2 or not all(each.run_seconds for each in timings):
        return None
    seconds = calls * min(each.seconds for each in timings)
    share = median(each.run_seconds / each.seconds for each in timings)
    one_run = median(each.run_seconds / each.runs for each in timings)
    would_gain = seconds >= _LONG_SECONDS and share >= _MIN_SHARE and one_run >= _MIN_RUN_SECONDS
    if not would_gain or timings[0].caller in _suggested:
        return None
    _suggested.add(timings[0].caller)
    text = (
        f"{calls:,} calls of this model take about {seconds:,.0f} s of CPU time, {share:.0%} of it "
        "in env.run(). desim.compiled(model) runs that part as machine code, with the same results."
    )
    return Diagnostic("compile_suggested", text, severity="note")
