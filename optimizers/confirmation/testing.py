"""Tests of feasibility, on replications that nothing has been chosen by.

Each tested point runs on the same first streams, so that points can be compared in pairs. The rest
of its runs are on streams of its own. Those may later guide a move, since no later test uses them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import islice
from typing import Generic, TypeGuard, TypeVar

import numpy as np

from desim.arrays import Array
from desim.cycles import Cycles
from desim.cycles.batching import ENOUGH_BATCHES
from desim.execution.jobs import Job, Outcome
from desim.execution.runner import Runner
from optimizers.confirmation.fallback import SearchSummary
from optimizers.confirmation.runs import MIN_CONFIRMATION_RUNS, ConfirmationRuns
from optimizers.evaluator import CONFIRMATION, Evaluator
from optimizers.problem import Problem

Trial = TypeVar("Trial", bound=ConfirmationRuns)

_OWN_STREAMS = CONFIRMATION + 10**9
_FUTILITY_SHARE, _MIN_FUTILITY_RUNS = 1 / 3, 8  # of a test, after which a hopeless one stops
_LARGE = 10_000  # numbers in one outcome
_MOST_LOOKS = 16  # in one pursuit. Otherwise each look doubles the sample.


class Tester(Generic[Trial]):
    """Makes and keeps a `kind` of trial for each point. At least `pairs` of its runs are paired."""

    def __init__(
        self, problem: Problem, evaluator: Evaluator, level: float, pairs: int, kind: type[Trial]
    ) -> None:
        self.problem, self.level, self.pairs = problem, level, pairs
        self._evaluator, self._kind = evaluator, kind
        self._trials: dict[bytes, Trial] = {}
        self._paired: dict[bytes, Sequence[Outcome]] = {}
        self._unshared: list[tuple[Array, Job, Outcome]] = []
        self._next_paired, self._next_own = CONFIRMATION, _OWN_STREAMS
        self._searched: dict[str, Array] = {}
        self._seen: dict[str, Array] = {}

    def attach(self, runner: Runner, budget: int) -> None:
        """Make up to so many further calls, with this runner."""
        self._runner = runner
        self._evaluator.attach(runner, budget)

    def detach(self) -> None:
        vars(self).pop("_runner", None)
        self._evaluator.detach()

    @property
    def calls(self) -> int:
        return self._runner.calls

    @property
    def evaluator(self) -> Evaluator:
        """The search's, which has been given the tests' own runs."""
        for each in self._unshared:
            self._evaluator.add(*each)
        self._unshared = []
        return self._evaluator

    @property
    def trials(self) -> list[Trial]:
        return list(self._trials.values())

    def trial(self, x: Array) -> Trial | None:
        return self._trials.get(_key(x))

    def is_known_better(self, x: Array, other: Array) -> bool:
        """Whether the objective is known without error at both, and better at `x`."""
        summary = SearchSummary(self.evaluator.samples())
        here, there = (summary.objective_at(self.problem, each) for each in (x, other))
        return here is not None and there is not None and here < there

    def paired(self, points: Sequence[Array], runs: int, attempt: int = 1) -> list[Trial]:
        """Trials of the paired streams alone, of `runs` or more. They run as one batch."""
        self._note_outputs()
        missing = [range(len(self._paired.get(_key(x), ())), runs) for x in points]
        jobs = []
        for x, numbers in zip(points, missing, strict=True):
            first = CONFIRMATION + numbers.start if self._evaluator.common else self._next_paired
            jobs += self._jobs(x, first, len(numbers))
            self._next_paired += len(numbers)
        outcomes = iter(self._run(jobs))
        for x, numbers in zip(points, missing, strict=True):
            self._paired[_key(x)] = [
                *self._paired.get(_key(x), ()),
                *islice(outcomes, len(numbers)),
            ]
        return [self._new(x, self._paired[_key(x)], attempt) for x in points]

    def test(self, x: Array, runs: int, attempt: int, pairs: int, *, is_blind: bool) -> Trial:
        """A point's first look, at so many `runs`.

        is_blind: the paired streams had no part in choosing `x`, so its `pairs` count among those.
        """
        [trial] = self.paired([x], pairs, attempt)
        outcomes = trial.outcomes if is_blind else []
        early = max(int(_FUTILITY_SHARE * runs), len(outcomes), _MIN_FUTILITY_RUNS)
        for size in [early, runs] if 2 * early <= runs else [max(runs, MIN_CONFIRMATION_RUNS)]:
            if size > len(outcomes):
                outcomes = [*outcomes, *self._own(x, size - len(outcomes))]
                trial = self._new(x, outcomes, attempt)
            if not trial.seems_feasible or (trial.failures and attempt > 1):
                break
        return self.keep(trial)

    def pursue(self, trial: Trial, calls: int, patience: float) -> Trial:
        """Add runs until it is decided; after a share `patience` of them, only if it may pass."""
        end, patient_until = self.calls + calls, self.calls + math.ceil(patience * calls)
        while trial.is_open and (left := end - self.calls) > 0:
            if self.calls < patient_until:
                most = patient_until - self.calls
            elif 2 * trial.runs_to_pass <= left:
                most = min(max(math.ceil(trial.runs_to_pass), left // 2), left)
            else:
                break
            step = min(max(len(trial.outcomes), calls // _MOST_LOOKS), most)
            trial = self.keep(trial.extended(self._own(trial.x, step)))
        return trial

    def widen(self, trials: Sequence[Trial], calls: int) -> None:
        """Share `calls` among the trials, as further paired runs."""
        before = [len(each.paired) for each in trials]
        runs = max(before)
        while sum(max(runs - n, 0) for n in before) > calls:
            runs -= 1
        runs += (calls - sum(max(runs - n, 0) for n in before)) // len(trials)
        for old, new in zip(trials, self.paired([each.x for each in trials], runs), strict=True):
            if more := new.paired[len(old.paired) :]:
                self.keep(replace(old.extended(more), paired=new.paired))

    def keep(self, trial: Trial) -> Trial:
        self._trials[_key(trial.x)] = trial
        return trial

    def _new(self, x: Array, outcomes: Sequence[Outcome], attempt: int) -> Trial:
        seed, paired = self._runner.seed, self._paired[_key(x)]
        return self._kind(self.problem, x, outcomes, paired, seed, self.level, self._seen, attempt)

    def _note_outputs(self) -> None:
        """Gather the values so far, since any of them may show the size of a rare event."""
        recent = self._evaluator.scorer.outputs_seen()
        self._searched = self._searched or recent
        sources = [self._searched, *[recent] * (recent is not self._searched)]
        sources += [each.run.samples for each in self._trials.values() if each.is_usable]
        self._seen = {
            name: np.concatenate([each[name].ravel() for each in sources if name in each])
            for name in {name for each in sources for name in each}
        }

    def _own(self, x: Array, runs: int) -> list[Outcome]:
        jobs = self._jobs(x, self._next_own, runs)
        self._next_own += runs
        outcomes = self._run(jobs)
        self._unshared += [(x, *each) for each in zip(jobs, outcomes, strict=True)]
        return outcomes

    def _run(self, jobs: Sequence[Job]) -> list[Outcome]:
        """Many replications need no batches within each, and a week's would fill the memory."""
        return [
            each.grouped(2) if len(jobs) >= ENOUGH_BATCHES and _is_large(each) else each
            for each in self._runner.run(jobs)
        ]

    def _jobs(self, x: Array, first: int, runs: int) -> list[Job]:
        settings = self.problem.settings_at(x)
        return [Job(settings, first + i) for i in range(runs)]


def _key(x: Array) -> bytes:
    return (x + 0.0).tobytes()


def _is_large(outcome: Outcome) -> TypeGuard[Cycles]:
    if not isinstance(outcome, Cycles) or outcome.stretches is None:
        return False
    return sum(each.size for each in outcome.totals.values()) > _LARGE
