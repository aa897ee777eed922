"""Model calls on other processes or machines.

Models and jobs travel as cloudpickle bytes, so lambdas, closures and functions from a notebook work
with any executor. Short calls go in chunks, to spread the cost of the round trip.
"""

import inspect
import math
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from functools import lru_cache
from typing import Any, NamedTuple

import cloudpickle

from desim.errors import InputError, ModelError
from desim.execution.jobs import Finished, Job, run_job
from desim.outputs import Model

_CHUNK_SECONDS = 0.05
_RETRIES = 3
_UNKNOWN_WIDTH = 16
_SECONDS_WITHOUT_WORKERS = 60


class _Reply(NamedTuple):
    """A chunk's finished calls, which are kept even if a later one fails."""

    finished: list[Finished]
    seconds: float
    error: Exception | None


class Pool:
    """Runs jobs on `executor`, or else on `workers` local processes that later calls reuse."""

    def __init__(self, model: Model, workers: int, executor: Executor | None) -> None:
        self._model = _pickled("The model", model)
        self._given = executor
        self._width = _width(executor) if executor is not None and workers == 1 else workers
        self._context = (list(sys.path), os.getcwd(), _last_edit(model))
        self._executor: Any = executor
        self._seconds_per_call = math.inf
        self._running: dict[Future[_Reply], list[int]] = {}

    def run(self, seed: int, jobs: Sequence[Job]) -> Iterator[tuple[int, Finished]]:
        """Yield each job's position and result as it finishes."""
        waiting = deque(range(len(jobs)))
        losses: Counter[int] = Counter()
        self.abandon()
        while waiting or self._running:
            try:
                self._submit(seed, jobs, waiting)
                future = self._next_finished()
                reply = future.result()
            except Exception as failure:
                if isinstance(failure, InputError | ModelError):
                    raise
                lost = sorted(index for chunk in self._running.values() for index in chunk)
                waiting.extendleft(reversed(lost))
                losses.update(lost or [waiting[0]])
                own_worker_died = self._given is None and isinstance(failure, BrokenExecutor)
                if not own_worker_died or max(losses.values()) > _RETRIES:
                    raise ModelError(
                        f"A worker died or could not be reached ({type(failure).__name__}: "
                        f"{failure}). If the model crashes its process or runs out of memory, this "
                        f"is the first unfinished call.\n{jobs[waiting[0]].reproduction(seed)}"
                    ) from failure
                self._running.clear()
                self._executor = None
                continue
            chunk = self._running.pop(future)
            self._seconds_per_call = reply.seconds / len(chunk)
            yield from zip(chunk, reply.finished, strict=False)
            if reply.error is not None:
                raise reply.error

    def abandon(self) -> None:
        """Stop work whose results nobody waits for any more."""
        if self._running and self._given is None and self._executor is not None:
            self._executor.shutdown(wait=True, kill_workers=True)
            self._executor = None
        else:
            for future in self._running:
                future.cancel()
        self._running.clear()

    def _submit(self, seed: int, jobs: Sequence[Job], waiting: deque[int]) -> None:
        if self._executor is None:
            self._executor = self._local_workers()
        even_share = math.ceil(len(waiting) / self._width)
        size = max(1, min(int(_CHUNK_SECONDS / max(self._seconds_per_call, 1e-6)), even_share))
        while waiting and len(self._running) < 2 * self._width:
            chunk = [waiting[i] for i in range(min(size, len(waiting)))]
            payload = _pickled("A setting", [jobs[index] for index in chunk])
            self._running[self._executor.submit(_run_chunk, self._model, seed, payload)] = chunk
            for _ in chunk:
                waiting.popleft()

    def _next_finished(self) -> Future[_Reply]:
        while True:
            done, _ = wait(self._running, _SECONDS_WITHOUT_WORKERS, FIRST_COMPLETED)
            if done:
                # Successes first, so that a failure beside them loses no finished work.
                return min(done, key=lambda each: each.cancelled() or bool(each.exception()))
            if _dask_threads(self._executor) == 0:
                raise ConnectionError("the cluster has no workers")

    def _local_workers(self) -> Any:
        from loky import get_reusable_executor

        # Workers are replaced when these arguments change, so they never run outdated code.
        return get_reusable_executor(
            self._width, timeout=300, initializer=_prepare_worker, initargs=self._context
        )


def _prepare_worker(path: list[str], folder: str, last_edit: float) -> None:
    sys.path[:] = path
    os.chdir(folder)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to handle
    _exit_with_parent()


def _exit_with_parent() -> None:
    """A parent that is killed outright cannot stop its workers, so they watch for it."""
    parent = os.getppid()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _run_chunk(pickled_model: bytes, seed: int, pickled_jobs: bytes) -> _Reply:
    finished, began = [], time.perf_counter()
    try:
        model = _unpickled(pickled_model)
        for job in pickle.loads(pickled_jobs):
            finished.append(run_job(model, seed, job))
    except (InputError, ModelError) as error:
        # A traceback does not survive pickling, so it travels as text.
        error.add_note(f"\nOn the worker:\n{''.join(traceback.format_exception(error))}")
        return _Reply(finished, time.perf_counter() - began, error)
    return _Reply(finished, time.perf_counter() - began, None)


@lru_cache(maxsize=2)
def _unpickled(pickled_model: bytes) -> Any:
    try:
        return pickle.loads(pickled_model)
    except Exception as error:
        raise ModelError(
            f"A worker could not load the model ({error}). Its module must be installed there."
        ) from error


def _pickled(what: str, value: object) -> bytes:
    try:
        return bytes(cloudpickle.dumps(value))
    except Exception as error:
        raise InputError(
            f"{what} cannot be sent to workers ({error}). Create open files, locks and SimPy "
            "environments inside the model, or use workers=1."
        ) from None


def _last_edit(model: Model) -> float:
    try:
        return os.path.getmtime(inspect.getfile(inspect.unwrap(getattr(model, "func", model))))
    except (OSError, TypeError):
        return 0.0


def _width(executor: Executor) -> int:
    """How many calls an executor runs at once. They have no public way to tell."""
    return getattr(executor, "_max_workers", None) or _dask_threads(executor) or _UNKNOWN_WIDTH


def _dask_threads(executor: Executor) -> int | None:
    client = getattr(executor, "_client", None)
    return sum(client.nthreads().values()) if hasattr(client, "nthreads") else None  # type: ignore[union-attr]
