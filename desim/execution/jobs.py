"""One call of a model."""

import random
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from desim.arrays import plain
from desim.cycles import Cycles
from desim.errors import InputError, ModelError, UnstableError
from desim.outputs import Model, Outputs, Settings, as_outputs, point_values
from desim.streams import Streams

Outcome: TypeAlias = Outputs | Cycles | UnstableError


class Job(NamedTuple):
    """A setting and a replication number.

    keep_cycles: if False, cycles are reduced to their point estimates.
    repeat: marks a deliberate second run of a job, which a journal keeps apart from the first.
    """

    settings: Settings
    replication: int
    keep_cycles: bool = True
    repeat: bool = False

    def reproduction(self, seed: int) -> str:
        arguments = "".join(f", {name}={plain(value)!r}" for name, value in self.settings.items())
        streams = f"desim.Streams(seed={seed}, replication={self.replication})"
        return f"To reproduce: model({streams}{arguments})"


class Finished(NamedTuple):
    """`stray` tells that the call may have drawn random numbers from outside its streams."""

    outcome: Outcome
    stray: bool = False


def run_job(model: Model, seed: int, job: Job) -> Finished:
    """Call the model. An unstable setting is an outcome; a failure says how to reproduce it."""
    # A model that changes a list or an array in place must not change it for later calls.
    settings = {
        name: value.copy() if isinstance(value, np.ndarray | list | dict) else value
        for name, value in job.settings.items()
    }
    streams = Streams(seed, job.replication)
    before = _global_state() if job.replication == 0 else None
    try:
        returned = model(streams, **settings)
    except UnstableError as error:
        return Finished(error.with_traceback(None))
    except InputError as error:
        error.add_note(job.reproduction(seed))
        raise
    except Exception as error:
        message = f"The model raised {type(error).__name__}: {error}\n{job.reproduction(seed)}"
        raise ModelError(message) from error
    try:
        outcome = as_outputs(returned)
    except ModelError as error:
        raise ModelError(f"{error}\n{job.reproduction(seed)}") from None
    stray = before is not None and (not streams.opened or before != _global_state())
    return Finished(outcome if job.keep_cycles else point_values(outcome), stray)


def stable(outcomes: Iterable[Outcome]) -> list[Outputs | Cycles]:
    """Collect outcomes for a caller that cannot go on past an unstable setting."""
    collected = []
    for outcome in outcomes:
        if isinstance(outcome, UnstableError):
            raise outcome
        collected.append(outcome)
    return collected


def same_outcome(first: Outcome, second: Outcome) -> bool:
    if isinstance(first, UnstableError) or isinstance(second, UnstableError):
        return type(first) is type(second)
    a, b = point_values(first), point_values(second)
    return a.keys() == b.keys() and all(
        np.shape(a[name]) == np.shape(b[name])
        and np.allclose(a[name], b[name], rtol=1e-9, atol=0, equal_nan=True)
        for name in a
    )


def _global_state() -> tuple[object, ...]:
    legacy = np.random.get_state()  # noqa: NPY002
    return random.getstate(), *(np.asarray(part).tobytes() for part in legacy)
