"""Decide from measured CPU time whether a model's runs are faster in machine code or in SimPy.

Taking a run over has a fixed cost, which a short run does not repay. Results are the same either
way, so timing may choose:

1. A checked call gives SimPy's seconds per event. The cache keeps them for other processes.
2. Every few compiled calls are compared with that rate times their events, by the median, since
   one may have been compiling or collecting garbage. The first is left out: it loads the compiler.
3. That rate is rough. If the comparison is close, a few more calls are checked, to measure it.
4. A model that is still slower is left to SimPy, until its calls grow or a setting moves far.
"""

import hashlib
from collections.abc import Mapping
from statistics import median
from typing import Any, NamedTuple

import numpy as np

from desim.compiler.report import CallReport

_COMPILED_CALLS, _SIMPY_CALLS = 5, 3  # for a comparison, and for SimPy's rate
_MANY_RUNS, _LONG_SECONDS = 100, 0.2  # with which fewer calls will do
_CLOSE, _SLOWER = 0.5, 1.1  # compiled time over SimPy's
_FAR = 2  # a factor on a setting, or on a call's time
_USUAL_RATE = 2e-6  # if the cache has none


class _Sample(NamedTuple):
    """The runs of one call."""

    seconds: float
    events: int
    runs: int


class Pace:
    """What one model's calls have cost. Threads may share it, so its samples are in tuples.

    ignored_runs: how many to let pass before any is compared.
    needs_check: SimPy should make the next call's runs as well, to be timed.
    slowdown: how many times SimPy's time the compiled runs take, while they are known to be slower.
    """

    def __init__(self, ignored_runs: int = 1) -> None:
        self.ignored_runs, self.needs_check = ignored_runs, False
        self.slowdown: float | None = None
        self._compiled: tuple[_Sample, ...] = ()
        self._simpy: tuple[_Sample, ...] = ()
        self._stored_rate: float | None = None
        self._compiled_seconds = 0.0  # of a call, when it was found slower
        self._ranges: dict[str | int, tuple[float, float]] = {}

    def note_settings(self, settings: Mapping[Any, Any]) -> None:
        """Before a call. A number far from all earlier ones may make it long."""
        for name, value in settings.items():
            if isinstance(value, int | float | np.integer | np.floating):
                size: Any = abs(value.item() if isinstance(value, np.generic) else value)
                low, high = self._ranges.get(name, (size, size))
                if name not in self._ranges or not low <= _FAR * size <= _FAR * _FAR * high:
                    self.slowdown = None
                self._ranges[name] = min(low, size), max(high, size)

    def record(self, report: CallReport) -> None:
        """After a call that did not fall back."""
        if report.simpy_runs:
            events = max(report.simpy_events, report.simpy_runs)
            self._record_simpy(_Sample(report.simpy_seconds, events, report.simpy_runs))
            if report.runs:
                _cache().write(_file(report.caller), repr(self._rate(report.caller)).encode())
        elif self.ignored_runs > 0:
            self.ignored_runs -= report.runs
        elif report.runs:
            events = max(report.events, report.runs)
            self._compiled += (_Sample(report.run_seconds, events, report.runs),)
        if report.runs and _are_enough(self._compiled, _COMPILED_CALLS):
            self._compare(self._compiled, self._rate(report.caller))

    def _record_simpy(self, sample: _Sample) -> None:
        self._simpy = samples = (*self._simpy, sample)[-_SIMPY_CALLS:]
        usual = median(each.seconds for each in samples)
        if max(usual, sample.seconds / _FAR) > self._compiled_seconds:
            self.slowdown = None

    def _compare(self, samples: tuple[_Sample, ...], rate: float) -> None:
        usual = median(each.seconds / each.events for each in samples)
        # One long call that gains may outweigh many short ones that lose.
        overall = sum(each.seconds for each in samples) / sum(each.events for each in samples)
        ratio, measured = min(usual, overall) / rate, self._simpy
        is_long = sum(each.seconds for each in measured) >= _LONG_SECONDS
        self.needs_check = ratio > _CLOSE and not (is_long or _are_enough(measured, _SIMPY_CALLS))
        if not self.needs_check:
            self.slowdown = ratio if ratio > _SLOWER else None
            self._compiled, self._compiled_seconds = (), median(each.seconds for each in samples)
        else:
            self._compiled = samples[-_COMPILED_CALLS:]

    def _rate(self, caller: str) -> float:
        """SimPy's seconds per event. The least, because a checked run finds the caches cold."""
        if rates := [each.seconds / each.events for each in self._simpy if each.seconds]:
            return min(rates)
        if self._stored_rate is None:
            self._stored_rate = float(_cache().read(_file(caller)) or _USUAL_RATE)
        return self._stored_rate


def _are_enough(samples: tuple[_Sample, ...], calls: int) -> bool:
    return len(samples) >= calls or sum(each.runs for each in samples) >= _MANY_RUNS


def _cache() -> Any:
    from desim.compiler.jit import jit

    return jit().cache


def _file(caller: str) -> str:
    return f"{hashlib.sha256(ascii(caller).encode()).hexdigest()[:32]}.rate"
