"""Everything that calls a model goes through a Runner."""

from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import TYPE_CHECKING, Self

from desim import checks
from desim.errors import InputError, ModelError, UnstableError
from desim.execution.jobs import Finished, Job, Outcome, run_job, same_outcome
from desim.files import FilePath
from desim.outputs import Model, output_names, sure_names
from desim.streams import resolve_seed

if TYPE_CHECKING:
    from desim.execution.journal import Journal
    from desim.execution.pool import Pool


class Runner:
    """Calls one model under one seed, with equal results wherever the calls run.

    Use it in a `with` block. `task` describes the work, piece by piece, so that a journal can
    refuse other work. Without a seed, it takes the journal's or draws one.
    """

    def __init__(
        self,
        model: Model,
        seed: int | None,
        workers: int = 1,
        executor: Executor | None = None,
        journal: FilePath | None = None,
        task: Mapping[str, object] | None = None,
        progress: Callable[[int], None] | None = None,
    ) -> None:
        workers = checks.whole("workers", workers)
        if executor is not None and not hasattr(executor, "submit"):
            raise InputError(f"executor must be a concurrent.futures executor, not {executor!r}.")
        self.model, self.seed = model, resolve_seed(seed)
        self.calls, self._progress = 0, progress
        self.stray_draws = False
        self._first: tuple[Job, Outcome] | None = None
        self._pool: Pool | None = None
        self._journal: Journal | None = None
        if workers > 1 or executor is not None:
            from desim.execution import pool

            self._pool = pool.Pool(model, workers, executor)
        if journal is not None:
            from desim.execution.fingerprint import describe, describe_model
            from desim.execution.journal import open_journal

            identity = describe_model(model) | {k: describe(v) for k, v in (task or {}).items()}
            self._journal = open_journal(journal, identity, self.seed, seed_given=seed is not None)
            self.seed = self._journal.seed

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._pool:
            self._pool.abandon()
        if self._journal:
            self._journal.close()

    def run(self, jobs: Iterable[Job]) -> Iterator[Outcome]:
        """Yield each job's outcome, in order."""
        batch = list(jobs)
        ready = self._journal.find(batch) if self._journal else {}
        missing = [index for index in range(len(batch)) if index not in ready]
        with closing(self._simulate([batch[index] for index in missing])) as finishing:
            for index, job in enumerate(batch):
                while index not in ready:
                    position, finished = next(finishing)
                    if self._journal:
                        self._journal.keep(batch[missing[position]], finished.outcome)
                    self.stray_draws |= finished.stray
                    ready[missing[position]] = finished.outcome
                self.calls += 1
                if self._progress:
                    self._progress(self.calls)
                yield self._checked(job, ready.pop(index))

    def repeatability_doubts(self) -> list[str]:
        """Run the first job again, which costs one call, and complain if its result changes."""
        if self._first is None:
            return []
        job, outcome = self._first
        [again] = self.run([job._replace(repeat=True)])
        if same_outcome(outcome, again):
            return []
        return [
            "The model gives different results for equal streams, so runs cannot be reproduced "
            "and common random numbers are lost. Draw every random number from `streams`, or wrap "
            "the model in desim.seed_globals."
        ]

    def _simulate(self, jobs: Sequence[Job]) -> Generator[tuple[int, Finished], None, None]:
        if self._pool:
            yield from self._pool.run(self.seed, jobs)
        else:
            yield from enumerate(run_job(self.model, self.seed, job) for job in jobs)

    def _checked(self, job: Job, outcome: Outcome) -> Outcome:
        if isinstance(outcome, UnstableError):
            return outcome
        if self._first is None:
            self._first = job, outcome
        first = self._first[1]
        assert not isinstance(first, UnstableError)
        before, now = output_names(first), output_names(outcome)
        if before != now and not (sure_names(first) <= now and sure_names(outcome) <= before):
            raise ModelError(
                f"The model changed its output names from {sorted(before)} to {sorted(now)}. "
                f"Return the same outputs every time.\n{job.reproduction(self.seed)}"
            )
        return outcome
