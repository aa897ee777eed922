"""What a result keeps of its search, so that `decide` can go on from there."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from typing import Any, Self

from desim import checks
from desim.diagnostics import Diagnostic, formatted, warn_of
from desim.errors import InputError, unknown_name
from desim.execution.runner import Runner
from optimizers.confirmation.budget import SMALL_BUDGET
from optimizers.confirmation.testing import Tester
from optimizers.evaluator import Evaluator
from optimizers.experiment import OPTIONS, Experiment
from optimizers.paired_calls import search_diagnostics
from optimizers.problem import Problem
from optimizers.problem.distances import noisy_distances, unmodelled_means

_MIN_FIRST_CALLS = 2  # for each point that has yet to be confirmed


class Continuation(Experiment, ABC):
    """A search and its confirmation so far.

    diagnostics: those of its latest result.
    decided: a sentence on the last `decide`, if there was one.
    """

    evaluator: Evaluator
    tester: Tester[Any]

    def __init__(self, problem: Problem, seed: int | None, **options: Any) -> None:
        super().__init__(problem.model, problem.identity(), seed, **options)
        self.problem, self.decided = problem, ""
        self.diagnostics: list[Diagnostic] = []

    @contextmanager
    def running(self, budget: int) -> Iterator[Runner]:
        with super().running(budget) as runner:
            yield runner
        self.tester.detach()

    def continued(self, budget: int, options: dict[str, Any]) -> Self:
        """A copy that has spent up to `budget` further calls. This one does not change."""
        budget = checks.whole("budget", budget)
        for name in options.keys() - set(OPTIONS):
            raise unknown_name("option", name, OPTIONS)
        if budget < (needed := _MIN_FIRST_CALLS * self._unconfirmed_points()):
            raise InputError(f"This was not confirmed, so deciding takes at least {needed} calls.")
        shared = self.problem, self.problem.space, self.model, self.task
        later = deepcopy(self, {id(each): each for each in shared})
        later._options |= options
        later.record(decide=[*self.origin.options.get("decide", ()), budget])
        with later.running(budget) as runner:
            later.tester.attach(runner, budget)
            later._decide(budget)
        spent = later.calls - self.calls
        later.decided = (
            f"Deciding took {spent:,} more calls."
            if spent
            else "Nothing was left that so many calls could decide."
        )
        later.decided *= not later.interrupted
        return later

    def reported(
        self,
        notes: Sequence[str],
        found: Sequence[Diagnostic],
        added: Sequence[Diagnostic],
        lead: str = "",
    ) -> dict[str, Any]:
        """The fields that all results share, with its diagnostics issued as warnings.

        added: those of the last result. Any that its caller put there are kept.
        lead: a sentence to begin the message with.
        """
        kept = [each for each in added if each not in self.diagnostics]
        found = [each for each in found if each.code != SMALL_BUDGET or not self.interrupted]
        searched = search_diagnostics(self.problem, self.evaluator)
        self.diagnostics = [*self.call_diagnostics, *searched, *found]
        self.diagnostics += self._misjudged_means()
        self.diagnostics.sort(key=lambda each: each.code != SMALL_BUDGET)
        warn_of(self.diagnostics)
        diagnostics = [*kept, *self.diagnostics]
        notes = [lead, *self.evaluator.notes, *self.evaluator.scorer.notes(), *notes]
        return {
            "calls": self.calls,
            "samples": self.evaluator.samples(),
            "message": " ".join(filter(None, notes)),
            "warnings": formatted(diagnostics),
            "diagnostics": diagnostics,
            "interrupted": self.interrupted,
            "seed": self.seed,
            "problem": self.problem,
            "_continuation": self,
        }

    def _misjudged_means(self) -> list[Diagnostic]:
        """Where a function of means is meant, but the search had single replications to go by."""
        evaluator, expressions = self.evaluator, self.problem.expressions
        runs = [each.run for each in self.tester.trials if each.is_usable and each.run.n > 1]
        noisy = {name for run in runs for name in run.unpooled_noise()}
        if not runs and evaluator.noisy:
            noisy = evaluator.scorer.unpooled_outputs()
        found = noisy_distances(expressions, noisy)
        return found if evaluator.models_means else found + unmodelled_means(expressions, noisy)

    @abstractmethod
    def result(self, added: Sequence[Diagnostic] = ()) -> Any:
        """What the user gets. `added` is as for `reported`."""

    @abstractmethod
    def _decide(self, calls: int) -> None:
        """Spend up to `calls` on what is undecided."""

    @abstractmethod
    def _unconfirmed_points(self) -> int:
        """How many points have yet to be run at all."""


def continued(
    state: Continuation | None, budget: int, options: dict[str, Any], added: Sequence[Diagnostic]
) -> Any:
    """The result of deciding. `added` is as for `Continuation.reported`."""
    if state is None:
        raise InputError("Only a result that solve or tradeoff returned can be decided.")
    return state.continued(budget, options).result(added)


def headline_and_warnings(
    warnings: Sequence[str], diagnostics: Sequence[Diagnostic]
) -> tuple[list[str], list[str]]:
    """Those of the `warnings` that say that the budget was too small, and the others."""
    first = formatted(each for each in diagnostics if each.code == SMALL_BUDGET)
    return [w for w in warnings if w in first], [w for w in warnings if w not in first]
