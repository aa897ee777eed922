"""Where the time of one call of a compiled model goes, beside SimPy's time for the same call.

By Amdahl's law, the time outside `env.run` puts a ceiling on the speed-up. The rest shows what
keeps a model from that ceiling.
"""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

from desim.compiler.interception import intercepting_runs
from desim.compiler.report import CallReport, Fallback, Obstacles
from desim.display.tables import Table, Tabular
from desim.execution import run_hook

_MAX_CALLS, _ENOUGH_SECONDS = 5, 0.5  # of which the fastest counts
_COSTLIEST = 5


class PythonCall(NamedTuple):
    """A function that machine code called in Python, how often, and the seconds that it took."""

    name: str
    calls: int
    seconds: float


@dataclass(frozen=True, repr=False)
class CallProfile(Tabular):
    """What a compiled model's `profile` returns. It prints as a table. Times are CPU seconds.

    Attributes:
        result: what the model returned.
        seconds: the time of each part of the call. "set-up" is the model's code before and between
            runs, and "summing-up" that after the last. "handover" is copying objects to machine
            code and back. "SimPy" is there if a run fell back.
        total, simpy: the time of the whole call, compiled and in SimPy.
        speedup, ceiling: `simpy / total`, and what that would be if runs took no time.
        python_calls: the costliest functions that ran in Python, each with its `name`, `calls`
            and `seconds`.
        notes: why it fell back, if it did.

    Example:
        >>> import desim, simpy
        >>> def clock(streams):
        ...     env = simpy.Environment()
        ...     env.run(env.process(env.timeout(1) for _ in range(1000)))
        ...     return env.now
        >>> list(desim.compiled(clock).profile(desim.Streams(1)).seconds)
        ['set-up', 'handover', 'machine code', 'Python calls', 'summing-up']
    """

    result: Any
    seconds: dict[str, float]
    simpy: float
    ceiling: float
    python_calls: tuple[PythonCall, ...]
    notes: tuple[str, ...]

    @property
    def total(self) -> float:
        return sum(self.seconds.values())

    @property
    def speedup(self) -> float:
        return self.simpy / self.total

    def table(self) -> Table:
        """A row for each part, and below them the costliest Python calls."""
        rows = [[k, _ms(each), f"{each / self.total:.0%}"] for k, each in self.seconds.items()]
        calls = [[name, count, _ms(seconds)] for name, count, seconds in self.python_calls]
        headline = (
            f"A call takes {_ms(self.total)} ms compiled and {_ms(self.simpy)} ms in SimPy: a "
            f"speed-up of {self.speedup:.1f}. The time outside env.run() allows {self.ceiling:.1f}."
        )
        details = [Table(["Python call", "calls", "ms"], calls)] if calls else []
        return Table(["part", "ms", "share"], rows, self.notes, details, [headline])


def _ms(seconds: float) -> float:
    return round(1000 * seconds, 2)


class _CallTimer:
    """The runtime makes its Python calls through this, in a call that is being profiled."""

    def __init__(self) -> None:
        self.calls, self.seconds = Counter[str](), dict[str, float]()
        self._inner = 0.0  # spent in calls that are nested in the present one

    def __call__(self, function: Any, /, *arguments: Any, **keywords: Any) -> Any:
        clock, outer, self._inner = run_hook.cpu_time, self._inner, 0.0
        entered, began = clock(), clock()  # which differ by the cost of reading the clock
        try:
            return function(*arguments, **keywords)
        finally:
            seconds, name = clock() - began - (began - entered) - self._inner, _name(function)
            self.calls[name] += 1
            self.seconds[name] = self.seconds.get(name, 0.0) + seconds
            self._inner = outer + clock() - entered

    def costliest(self) -> list[PythonCall]:
        found = (PythonCall(k, self.calls[k], max(each, 0.0)) for k, each in self.seconds.items())
        return sorted(found, key=lambda each: -each.seconds)


def _name(function: Any) -> str:
    function = function.args[0] if type(function) is partial else function  # a record's method
    name = getattr(function, "__qualname__", None) or getattr(function, "__name__", None)
    module = str(getattr(function, "__module__", None) or "")
    package = module.partition(".")[0].lstrip("_")
    if module.startswith("desim.compiler.tables"):
        return "pandas"
    if not name:
        return repr(function)
    return name.lstrip("_") if package in ("", "builtins", "desim") else f"{package}.{name}"


class _TimedCall(NamedTuple):
    result: Any
    report: CallReport
    began: float
    ended: float

    @property
    def seconds(self) -> float:
        return self.ended - self.began


def profile(
    prepare: Callable[[], Callable[[], Any]], scans: dict[Fallback, Obstacles], disabled: str | None
) -> CallProfile:
    """prepare: gives the call, with fresh arguments. disabled: why it must be left to SimPy."""

    def timed(**options: Any) -> _TimedCall:
        call, report = prepare(), CallReport(scans=scans, **options)
        report.is_in_simpy |= bool(disabled)
        with intercepting_runs(report):
            began = run_hook.cpu_time()
            return _TimedCall(call(), report, began, run_hook.cpu_time())

    def fastest(**options: Any) -> _TimedCall:
        calls = [timed(**options)]
        while len(calls) < _MAX_CALLS and sum(each.seconds for each in calls) < _ENOUGH_SECONDS:
            calls.append(timed(**options))
        return min(calls, key=lambda each: each.seconds)

    for _ in range(_MAX_CALLS):  # until it has been compiled and checked
        report = timed().report
        if not (report.runs and report.is_in_simpy):
            break
    compiled, plain, timer = fastest(), fastest(is_in_simpy=True), _CallTimer()
    if compiled.report.python_calls:
        timed(call_timer=timer)  # apart, since the timer slows the run down
    report, python_calls = compiled.report, timer.costliest()
    in_python = min(sum(each.seconds for each in python_calls), report.machine_seconds)
    summing_up = compiled.ended - (report.last_run_ended or compiled.ended)
    seconds = {
        "set-up": compiled.seconds - report.run_seconds - summing_up,
        "handover": report.run_seconds - report.machine_seconds - report.simpy_seconds,
        "machine code": report.machine_seconds - in_python,
        "Python calls": in_python,
        **({"SimPy": report.simpy_seconds} if report.simpy_runs else {}),
        "summing-up": summing_up,
    }
    outside = plain.seconds - plain.report.run_seconds
    ceiling = plain.seconds / outside if outside else math.inf
    notes = (note,) if (note := disabled or report.why_in_simpy()) else ()
    costliest = tuple(python_calls[:_COSTLIEST])
    return CallProfile(compiled.result, seconds, plain.seconds, ceiling, costliest, notes)
