"""What a result keeps of its search, so that `decide` can go on from there."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from pathlib import Path
from typing import Any, Self

from desim import checks
from desim.diagnostics import Diagnostic, formatted, warn_of
from desim.errors import InputError, unknown_name
from desim.execution.runner import Runner
from optimizers.confirmation.budget import SMALL_BUDGET
from optimizers.confirmation.testing import Tester
from optimizers.evaluator import Evaluator
from optimizers.problem import Problem

_KEPT, _NOT_KEPT = ("workers", "journal", "timeout", "version"), ("executor", "progress")
_MIN_FIRST_CALLS = 2  # for each point that has yet to be confirmed


class Continuation(ABC):
    """A search and its confirmation so far. `options` say where its calls run.

    calls: all that have been made. diagnostics: those of its latest result.
    decided: a sentence on the last `decide`, if there was one.
    """

    evaluator: Evaluator
    tester: Tester[Any]

    def __init__(self, problem: Problem, seed: int | None, **options: Any) -> None:
        self.problem, self.seed, self._options = problem, seed, options
        self.calls, self.interrupted, self.decided = 0, False, ""
        self.diagnostics: list[Diagnostic] = []
        self._earlier: list[Diagnostic] = []  # from runners that have closed

    @contextmanager
    def running(self, budget: int) -> Iterator[Runner]:
        """A runner for so many calls. Ctrl-C ends the block, and sets `interrupted`."""
        options, self.interrupted = self._options, False
        task = self.problem.identity()
        with Runner(self.problem.model, self.seed, task=task, budget=budget, **options) as runner:
            self.seed, journal = runner.seed, options["journal"]
            # An executor may be shut down by the next call, and the directory may have changed.
            self._options = {name: options[name] for name in _KEPT}
            self._options["journal"] = None if journal is None else Path(journal).absolute()
            try:
                yield runner
            except KeyboardInterrupt:
                self.interrupted = True
        self.calls += runner.calls
        found = [*self._earlier, *runner.diagnostics(), *runner.timeout_diagnostics()]
        self._earlier = list(dict.fromkeys(found))
        self.tester.detach()

    def continued(self, budget: int, options: dict[str, Any]) -> Self:
        """A copy that has spent up to `budget` further calls. This one does not change."""
        budget = checks.whole("budget", budget)
        for name in options.keys() - {*_KEPT, *_NOT_KEPT}:
            raise unknown_name("option", name, [*_KEPT, *_NOT_KEPT])
        if budget < (needed := _MIN_FIRST_CALLS * self._unconfirmed_points()):
            raise InputError(f"This was not confirmed, so deciding takes at least {needed} calls.")
        shared = self.problem, self.problem.space
        later = deepcopy(self, {id(each): each for each in shared})
        later._options |= options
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
        self.diagnostics = [*self._earlier, *self.evaluator.diagnostics(), *found]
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
