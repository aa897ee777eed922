"""The Runner, through which every model call goes: journal lookup, then a backend, then checks."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing
from typing import Self

from desim import checks
from desim.cycles import Cycles
from desim.diagnostics import Diagnostic, reproducibility, warn_of
from desim.errors import InputError, ModelError, UnstableError, WorkersDiffer
from desim.execution import advice
from desim.execution.backends import Workers, checked_workers, select_backend
from desim.execution.jobs import Job, JobResult, NotFinite, Outcome, TimedOut, same_outcome
from desim.execution.local import LocalBackend
from desim.files import FilePath
from desim.outputs import (
    Model,
    NotFiniteError,
    Outputs,
    output_names,
    require_finite,
    required_names,
    with_empty_entries,
)
from desim.streams import resolve_seed

MIN_BUDGET_FOR_RERUN = 50  # the least budget that can spare a call for `check_determinism`


class Runner:
    """Calls one model under one seed, with equal results wherever the calls run.

    Use it in a `with` block, and then read `diagnostics()`. `task` describes the work, with
    every setting in it. Without a seed, it takes the journal's or draws one.

    budget: about how many calls will be asked for, if that is known.
    calls: those asked for, wherever they came from. Reruns for checks are not counted.
    """

    def __init__(
        self,
        model: Model,
        seed: int | None,
        workers: Workers = 1,
        executor: Executor | None = None,
        journal: FilePath | None = None,
        task: Mapping[str, object] | None = None,
        progress: Callable[[int], None] | None = None,
        *,
        timeout: float | None = None,
        version: str | None = None,
        budget: int = 0,
    ) -> None:
        workers, task = checked_workers(workers), task or {}
        timeout = None if timeout is None else checks.positive("timeout", timeout)
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"executor must be a concurrent.futures executor, not {executor!r}.")
        if not isinstance(version, str | None):
            raise InputError(f'version must be text, such as "1", not {version!r}.')
        self.model, self.seed = model, resolve_seed(seed)
        self.calls, self._progress = 0, progress
        self.untracked_draws = False
        self.needed: Collection[str] | None = None  # the outputs that a search names
        self._call_diagnostics: dict[Diagnostic, None] = {}
        self._sent, self._planned = 0, budget  # calls that a journal does not hold
        self._timings: list[advice.CallTiming] = []
        self._advised: set[str] = set()
        self._first: tuple[Job, Outputs | Cycles] | None = None
        self._timed_out: list[TimedOut] = []
        self._local = local = LocalBackend(model, task, timeout, may_fail=executor is not None)
        other = select_backend(local, executor, lambda: budget - self.calls, workers, bool(journal))
        self._backend = other or local
        self._journal = None
        if journal is not None:
            from desim.execution.journal.session import JournalSession

            self._journal = JournalSession(journal, local, version, self.seed, seed is not None)
            self.seed = self._journal.seed
        local.seed = self.seed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        try:
            self._backend.close()
            if self._journal and isinstance(error, WorkersDiffer):
                self._journal.journal.discard_new()
        finally:
            if self._journal:
                self._journal.close(error)

    def run(self, jobs: Iterable[Job]) -> Iterator[Outcome]:
        """Yield each job's outcome, in order."""
        batch = list(jobs)
        keys, ready = self._journal.find(batch) if self._journal else ([], {})
        missing = [index for index in range(len(batch)) if index not in ready]
        self._planned = max(self._planned, self._sent + len(missing))
        with closing(self._backend.run([self._sending(batch[k]) for k in missing])) as completions:
            for index, job in enumerate(batch):
                while index not in ready:
                    position, finished = next(completions)
                    if self._journal:
                        self._journal.store(keys[missing[position]], finished)
                    if isinstance(finished.outcome, TimedOut):
                        self._timed_out.append(finished.outcome)
                    self.untracked_draws |= finished.untracked_draws
                    self._collect_diagnostics(finished)
                    ready[missing[position]] = finished.outcome
                self.calls += 1
                if self._progress:
                    self._progress(self.calls)
                yield self._with_names_checked(job, ready.pop(index))

    def check_determinism(self) -> None:
        """Determinism check: run the first job again, which counts as a call, and compare."""
        if self._first is not None:
            job, outcome = self._first
            self._compare(outcome, *self.run([job._replace(repeat=True)]))

    def check_state_leaks(self) -> None:
        """If the model has mutated the user's globals, check whether that changes its results."""
        local = self._local
        if self._first is None or local.is_nondeterministic or not local.mutated_state():
            return
        job, outcome = self._first[0]._replace(repeat=True), self._first[1]
        keys, stored = self._journal.find([job]) if self._journal else ([], {})
        again = JobResult(stored[0]) if stored else local.rerun(job)
        if again is not None:
            self._compare(outcome, again.outcome)
            if self._journal and not stored:
                self._journal.store(keys[0], again)

    def diagnostics(self) -> list[Diagnostic]:
        """What the determinism checks have found, and which of them could not be made."""
        found = [*dict.fromkeys(self._local.diagnostics), *self._call_diagnostics]
        if self._local.is_nondeterministic:
            found.insert(0, reproducibility.nondeterministic(self._local.mutated_state()))
        return found

    def timeout_diagnostics(self) -> list[Diagnostic]:
        """For a caller that has treated timeouts as unstable settings, and not as errors."""
        return [reproducibility.timeouts(self._timed_out)] if self._timed_out else []

    def _sending(self, job: Job) -> Job:
        is_timed, self._sent = self._sent in advice.TIMED_CALLS, self._sent + 1
        return job._replace(is_timed=True) if is_timed else job

    def _collect_diagnostics(self, finished: JobResult) -> None:
        """Advice is given at once, while the user can still act on it."""
        found = list(finished.diagnostics)
        if finished.timing:
            self._timings.append(finished.timing)
        if suggestion := advice.suggest_compiling(self._timings, self._planned):
            found.append(suggestion)
        for each in found:
            if each.code not in advice.ADVICE_CODES:
                self._call_diagnostics[each] = None
            elif each.code not in self._advised:
                self._advised.add(each.code)
                warn_of([each])

    def _compare(self, outcome: Outcome, again: Outcome) -> None:
        if not isinstance(again, TimedOut) and not same_outcome(outcome, again):
            self._local.is_nondeterministic = True

    def _with_names_checked(self, job: Job, outcome: Outcome) -> Outcome:
        if isinstance(outcome, UnstableError):
            return outcome
        if not isinstance(outcome, Cycles):
            outcome = with_empty_entries(outcome, self.needed or ())
        try:
            require_finite(outcome, self.needed)
        except NotFiniteError as error:
            return NotFinite(f"{error}\n{job.reproduction(self.seed)}", error.is_nan)
        if self._first is None:
            self._first = job, outcome
        first = self._first[1]
        before, now = output_names(first), output_names(outcome)
        if before != now and (required_names(first) - now or required_names(outcome) - before):
            raise ModelError(
                f"The model changed its output names from {sorted(before)} to {sorted(now)}. "
                f"Return the same outputs every time.\n{job.reproduction(self.seed)}"
            )
        return outcome
