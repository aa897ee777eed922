"""One call of a model: what is asked (`Job`), what comes back, and how two outcomes compare."""

import random
import time
from collections.abc import Container, Generator, Iterable
from contextlib import nullcontext
from typing import NamedTuple, TypeAlias

import numpy as np

from desim.arrays import plain
from desim.cycles import Cycles
from desim.diagnostics import Diagnostic
from desim.diagnostics.statistics import collecting_statistics
from desim.errors import InputError, ModelError, TimeLimitError, UnstableError
from desim.execution.advice import CallTiming, timing_runs
from desim.execution.call_diagnostics import collecting_diagnostics
from desim.execution.isolation import isolated
from desim.outputs import (
    Model,
    NotFiniteError,
    Outputs,
    Settings,
    as_outputs,
    point_values,
    with_statistics,
)
from desim.outputs.pooling import collecting_counts
from desim.streams import Streams

Outcome: TypeAlias = Outputs | Cycles | UnstableError
_RTOL, _ATOL = 1e-9, 1e-12


class TimedOut(UnstableError):
    """The outcome of a call that exceeded its timeout. Optimizers treat it as unstable."""


class NotFinite(UnstableError):
    """The outcome of a call that gave an infinity or a NaN. Optimizers treat it as unstable."""

    def __init__(self, message: str, is_nan: bool = False) -> None:
        super().__init__(message)
        self.is_nan = is_nan


class Job(NamedTuple):
    """A setting and a replication number.

    keep_cycles: if False, cycles are condensed to little more than their totals.
    repeat: marks a deliberate second run of a job, which a journal keeps apart from the first.
    is_timed: measure how much of the call is spent in `env.run`.
    """

    settings: Settings
    replication: int
    keep_cycles: bool = True
    repeat: bool = False
    is_timed: bool = False

    def reproduction(self, seed: int) -> str:
        arguments = "".join(f", {name}={plain(value)!r}" for name, value in self.settings.items())
        streams = f"desim.Streams(seed={seed}, replication={self.replication})"
        return f"To reproduce: model({streams}{arguments})"


class JobResult(NamedTuple):
    """`untracked_draws`: the call may have drawn random numbers from outside its streams."""

    outcome: Outcome
    untracked_draws: bool = False
    seconds: float = 0.0
    diagnostics: tuple[Diagnostic, ...] = ()
    timing: CallTiming | None = None


# What a backend yields: each job's position in its batch, and its result, as it completes.
Completions: TypeAlias = Generator[tuple[int, JobResult], None, None]


def run_job(model: Model, seed: int, job: Job, shared_ids: Container[int]) -> JobResult:
    """Call the model. An unstable setting is an outcome; a failure says how to reproduce it.

    shared_ids: the objects that the model also reaches by name, which `isolated` does not copy.
    """
    began, streams = time.perf_counter(), Streams(seed, job.replication)
    before = _global_rng_state() if job.replication == 0 else None
    try:
        with (
            collecting_statistics() as statistics,
            collecting_counts() as counts,
            collecting_diagnostics() as diagnostics,
            timing_runs() if job.is_timed else nullcontext() as timing,
        ):
            returned = model(streams, **isolated(job.settings, shared_ids))
    except UnstableError as error:
        return JobResult(error.with_traceback(None))
    except InputError as error:
        error.add_note(job.reproduction(seed))
        raise
    except Exception as error:
        message = f"The model raised {type(error).__name__}: {error}\n{job.reproduction(seed)}"
        raise ModelError(message) from error
    try:
        outcome = with_statistics(as_outputs(returned, counts), statistics.values())
    except NotFiniteError as error:
        return JobResult(NotFinite(f"{error}\n{job.reproduction(seed)}", error.is_nan))
    except ModelError as error:
        raise ModelError(f"{error}\n{job.reproduction(seed)}") from None
    is_unverifiable = not streams.opened or getattr(model, "may_draw_outside_streams", False)
    untracked_draws = before is not None and (is_unverifiable or before != _global_rng_state())
    if isinstance(outcome, Cycles) and not job.keep_cycles:
        outcome = outcome.condensed()
    seconds = time.perf_counter() - began
    return JobResult(outcome, untracked_draws, seconds, tuple(diagnostics), timing)


def require_stable(outcomes: Iterable[Outcome]) -> list[Outputs | Cycles]:
    """Collect the outcomes, and raise the first that is unstable, not finite or a timeout."""
    collected = []
    for outcome in outcomes:
        if isinstance(outcome, TimedOut):
            raise TimeLimitError(str(outcome))
        if isinstance(outcome, NotFinite):
            raise NotFiniteError(str(outcome), outcome.is_nan)
        if isinstance(outcome, UnstableError):
            raise outcome
        collected.append(outcome)
    return collected


def difference(first: Outcome, second: Outcome) -> tuple[str, str] | None:
    """Each outcome's text for the first difference beyond floating-point rounding, if any."""
    states = ["unstable" if isinstance(o, UnstableError) else "stable" for o in (first, second)]
    if isinstance(first, UnstableError) or isinstance(second, UnstableError):
        return None if states[0] == states[1] else (states[0], states[1])
    a, b = point_values(first), point_values(second)
    shapes = [{name: np.shape(value) for name, value in each.items()} for each in (a, b)]
    for name in sorted(a.keys() | b.keys()):
        if shapes[0].get(name) != shapes[1].get(name):
            texts = [
                f'"{name}" of shape {s[name]}' if name in s else f'no "{name}"' for s in shapes
            ]
            return texts[0], texts[1]
    # A balance that should be 0 is all rounding, so it is judged by the size of the other outputs.
    largest = max((np.nan_to_num(np.abs(value)).max(initial=0) for value in a.values()), default=0)
    for name in a:
        x, y = np.ravel(a[name]), np.ravel(b[name])
        close = np.isclose(x, y, _RTOL, _ATOL * min(largest, 1), equal_nan=True)
        if not close.all():
            entry = close.argmin()
            return f'"{name}" = {x[entry]:.10g}', f"{y[entry]:.10g}"
    return None


def same_outcome(first: Outcome, second: Outcome) -> bool:
    return difference(first, second) is None


def _global_rng_state() -> tuple[object, ...]:
    legacy = np.random.get_state()  # noqa: NPY002
    return random.getstate(), *(np.asarray(part).tobytes() for part in legacy)
