"""tradeoff: search for the Pareto front of two or three objectives, then confirm its points."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import suppress

import numpy as np

from desim import checks
from desim.diagnostics import Diagnostic
from desim.errors import InputError, UnstableError
from desim.execution.backends import Workers
from desim.files import FilePath
from desim.outputs import Model, Settings
from optimizers.auto.starts import pilot_run
from optimizers.confirmation.reserve import MarginReserve, calls_for_margins, confirmation_calls
from optimizers.confirmation.runs import MIN_CONFIRMATION_RUNS
from optimizers.confirmation.testing import Tester
from optimizers.continuation import Continuation
from optimizers.evaluator import BudgetExhausted, Evaluator
from optimizers.front.confirmation import FrontConfirmation, FrontTrial, unconfirmed
from optimizers.front.objectives import SeveralObjectives, Texts
from optimizers.front.region import SearchBox
from optimizers.front.result import Front
from optimizers.front.search import MultiObjectiveSearch
from optimizers.front.selection import ParetoSet
from optimizers.front.weighted_sums import weighted_sums
from optimizers.gp.loop import is_small_enough
from optimizers.problem import Problem
from optimizers.variables import Variable

_CONFIRMING_SHARE, _CONSTRAINED_SHARE = 0.25, 0.5
_MIN_CALLS = 20  # for the search
_DEFAULT_RUNS = 4  # at least, unless the user asks for more points
_MAX_POINTS = 30  # for each objective after the first
_ONE_POINT = (
    "The objectives were not found to conflict: within the noise, this one point is best on all."
)
_ONE_FEASIBLE = "Among the settings that were found to be feasible, this one is best on all."


def tradeoff(
    model: Model,
    variables: Mapping[str, Variable],
    *,
    minimize: Texts = None,
    maximize: Texts = None,
    subject_to: Sequence[str] = (),
    start: Settings | None = None,
    settings: Settings | None = None,
    budget: int = 2000,
    seed: int | None = None,
    points: int | None = None,
    confirm: float | None = None,
    common: bool = True,
    level: float = 0.95,
    workers: Workers = 1,
    executor: Executor | None = None,
    journal: FilePath | None = None,
    progress: Callable[[int], None] | None = None,
    timeout: float | None = None,
    version: str | None = None,
) -> Front:
    """Find the Pareto front: the settings that no other beats on all of two or three objectives.

    Ctrl-C returns the front so far, marked as interrupted.

    Args:
        model, variables, subject_to, start, settings: As for Problem.
        minimize, maximize: Each an expression or a list of them; two or three in all.
        budget: The most calls of the model, confirmation included.
        points: The most points to give. By default it grows with the budget.
        confirm: The share (below 1) or number of calls kept to rerun the points and the start on
            fresh streams; by default a quarter, or half under constraints on outputs; 0 for none.
        seed, common, level, workers, executor, journal, progress, timeout, version: As for solve.

    Returns:
        A Front.

    Example:
        >>> import optimizers
        >>> def desk(streams, n):
        ...     return {"wait": 12 / n + streams["day"].normal(0, 0.1)}
        >>> staff = {"n": optimizers.Integer(1, 3)}
        >>> front = optimizers.tradeoff(desk, staff, minimize=["n", "wait"], budget=50, seed=1)
        >>> [round(point.values["wait"].mean) for point in front.points]
        [12, 6, 4]
    """
    if isinstance(model, Problem):
        raise InputError("tradeoff takes a model and its variables, not a Problem.")
    problem = SeveralObjectives(
        model,
        variables,
        start=start,
        minimize=minimize,
        maximize=maximize,
        subject_to=subject_to,
        settings=settings,
    )
    budget, level = checks.whole("budget", budget), checks.fraction("level", level)
    reserve = confirmation_calls(_CONFIRMING_SHARE if confirm is None else confirm, budget)
    count = _point_count(problem, points, budget, reserve)
    extra = (
        calls_for_margins(problem, budget, reserve, _CONSTRAINED_SHARE) if confirm is None else 0
    )
    tracing = _Tracing(
        problem,
        seed,
        workers=workers,
        executor=executor,
        journal=journal,
        progress=progress,
        timeout=timeout,
        version=version,
    )
    tracing.record(budget=budget, points=points, confirm=confirm, common=common, level=level)
    tracing.search(budget, (reserve, extra), count, points is None, common, level)
    return tracing.result()


class _Tracing(Continuation):
    """One search for a front of up to `count` points, and their confirmation."""

    problem: SeveralObjectives

    def search(
        self,
        budget: int,
        kept: tuple[int, int],
        count: int,
        may_thin: bool,
        common: bool,
        level: float,
    ) -> None:
        """kept: the calls for confirming, and further ones for the constraints' margins."""
        self._count, self._may_thin, (reserve, extra) = count, may_thin, kept
        self._confirmation: FrontConfirmation | None = None
        repeats = int(common and reserve > 0)  # a check that equal streams give equal results
        with self.running(budget) as runner:
            calls = budget - reserve - extra - repeats
            self.evaluator = evaluator = Evaluator(self.problem, runner, calls, common=common)
            self.tester = Tester(self.problem, evaluator, level, 0, FrontTrial)
            self._search = _FrontSearch(self.problem, evaluator, count)
            self._search.run(MarginReserve(evaluator, extra, len(self.problem.goals)).review)
            if repeats:
                runner.check_determinism()
            if reserve:
                left = budget - runner.calls if self.problem.output_constraints else reserve
                self.tester.attach(runner, left)
                self._decide(left)

    def _decide(self, calls: int) -> None:
        self._confirmation = self._confirmation or FrontConfirmation(
            self.problem, self.tester, self._search.proposal, self._may_thin
        )
        self._confirmation.confirm(calls)

    def _unconfirmed_points(self) -> int:
        has_begun = self._confirmation and self._confirmation.has_begun
        return 0 if has_begun else len(self._search.proposal.points) + self.problem.has_start

    def result(self, added: Sequence[Diagnostic] = ()) -> Front:
        box, proposal = self._search.box, self._search.proposal
        if self._confirmation and not self._unconfirmed_points():
            front = self._confirmation.summary()
        else:
            front = unconfirmed(self.problem, proposal, self.tester.level)
        notes = [*(box.notes(proposal.points) if box else []), self.decided, *front.notes]
        found = [*(box.diagnostics(proposal.points) if box else []), *front.diagnostics]
        one = _ONE_FEASIBLE if self.problem.output_constraints else _ONE_POINT
        lead = one * (len(front.points) == 1 < self._count and not front.left_out)
        lead = "Interrupted: this is the front so far." if self.interrupted else lead
        return Front(front.points, front.start, **self.reported(notes, found, added, lead))


def _point_count(problem: SeveralObjectives, asked: int | None, budget: int, reserve: int) -> int:
    """A larger budget buys both more points and more runs of each."""
    if budget - reserve < _MIN_CALLS:
        raise InputError(
            f"The budget leaves {budget - reserve} calls for the search, but a trade-off needs at "
            f"least {_MIN_CALLS}. Raise it."
        )
    sides, calls = len(problem.goals) - 1, reserve or _CONFIRMING_SHARE * budget
    usual = min(math.sqrt(2 * sides * calls), calls / _DEFAULT_RUNS - problem.has_start)
    count = int(np.clip(usual, 2, sides * _MAX_POINTS))
    count = count if asked is None else checks.whole("points", asked)
    if 0 < reserve < (needed := MIN_CONFIRMATION_RUNS * (count + problem.has_start)):
        raise InputError(
            f"Confirming {count} points takes at least {needed} calls, but {reserve} are kept for "
            "it. Raise the budget or confirm, or ask for fewer points."
        )
    return count


class _FrontSearch:
    """`proposal` is the search's last incumbent."""

    def __init__(self, problem: SeveralObjectives, evaluator: Evaluator, count: int) -> None:
        self._problem, self._evaluator, self._count = problem, evaluator, count
        self.box: SearchBox | None = None
        unknown = np.full((1, len(problem.goals)), np.nan)
        self.proposal = ParetoSet(problem.space.start[np.newaxis], unknown)

    def run(self, after_each: Callable[[], None]) -> ParetoSet:
        with suppress(BudgetExhausted):
            for proposal in self._incumbents():
                self.proposal = proposal
                after_each()
        if not np.isfinite(self._evaluator.samples().objective).any():
            raise UnstableError("The search found no stable setting. Give a stable start.")
        return self.proposal

    def _incumbents(self) -> Iterator[ParetoSet]:
        problem, evaluator = self._problem, self._evaluator
        x, size = pilot_run(evaluator), len(problem.goals)
        yield ParetoSet(x[np.newaxis], evaluator.observed(x).responses[:1, :size])
        if not problem.space.directions.size:
            evaluator.notes.append("The bounds and constraints leave only one point.")
            return
        self.box = SearchBox(problem.space, x)
        if is_small_enough(evaluator):
            evaluator.notes.append(
                "One Gaussian process, fitted to all the runs, guided the search."
            )
            formulas = list(map(problem.formula, problem.goals))
            search = MultiObjectiveSearch(evaluator, self.box, formulas, self._count)
            yield from search.run(self.proposal)
            return
        evaluator.notes.append(
            "The problem is too large for one Gaussian process, so a chain of searches on weighted "
            "sums traced the front. It is rougher, and misses any non-convex part."
        )
        yield from weighted_sums(evaluator, self.box.space, size, self._count)
