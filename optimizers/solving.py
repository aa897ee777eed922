"""Runs a method on a problem, then confirms its answer on independent replications."""

from collections.abc import Callable
from concurrent.futures import Executor

import numpy as np

from desim import checks
from desim.arrays import Array
from desim.diagnostics import Diagnostic, formatted, warn_of
from desim.errors import InputError, TimeLimitError, UnstableError
from desim.execution.backends import Workers
from desim.execution.runner import MIN_BUDGET_FOR_RERUN, Runner
from desim.files import FilePath
from desim.outputs import NotFiniteError
from optimizers.confirmation import confirm_answer, confirmation_calls, unconfirmed
from optimizers.confirmation.fallback import SearchSummary
from optimizers.evaluator import BudgetExhausted, Evaluator
from optimizers.method import Method, check_handles, method_name, point_and_value
from optimizers.problem import Problem
from optimizers.registry import resolve_method
from optimizers.result import Result, Step


def solve(
    problem: Problem,
    method: str | Method = "auto",
    *,
    budget: int = 1000,
    seed: int | None = None,
    confirm: float | None = None,
    common: bool = True,
    level: float = 0.95,
    workers: Workers = 1,
    executor: Executor | None = None,
    journal: FilePath | None = None,
    progress: Callable[[int], None] | None = None,
    timeout: float | None = None,
    version: str | None = None,
) -> Result:
    """Search for the best settings, then estimate their value on independent replications.

    Ctrl-C returns the incumbent, marked as interrupted.

    Args:
        problem: The `Problem`.
        method: A name, such as "rsm", or a method object, such as `RSM(side=0.3)`.
        budget: The most model calls to make, confirmation included.
        seed: Fixes every random stream. By default a new one is drawn, and reported.
        confirm: The share (below 1) or number of calls reserved to rerun the answer and the start.
            About a tenth by default; 0 for none.
        common: Whether to compare points under common random numbers.
        level: The confidence level of the intervals.
        workers, executor: Where the calls run, as for `desim.replicate`.
        journal: A file that keeps every replication, from which the same call resumes.
        progress: Called with the number of calls made so far.
        timeout: The most seconds that one call may take. A slower point counts as unstable.
        version: For a journal, a text that you change whenever the model's results may change.

    Returns:
        A `Result`.

    Example:
        >>> from optimizers import Integer, Problem, solve
        >>> problem = Problem(lambda streams, n: 9 / n, {"n": Integer(1, 9)}, minimize="n + value")
        >>> solve(problem, budget=50, seed=1).x
        {'n': 3}
    """
    if not isinstance(problem, Problem):
        raise InputError("solve takes a Problem. For a plain function of a vector, use minimize.")
    method = resolve_method(method)
    check_handles(method, problem)
    budget, level = checks.whole("budget", budget), checks.fraction("level", level)
    reserve = confirmation_calls(confirm, budget)
    repeats = int(common and reserve > 0 and budget - reserve >= MIN_BUDGET_FOR_RERUN)
    model, task = problem.model, problem.identity()
    with Runner(
        model,
        seed,
        workers,
        executor,
        journal,
        task,
        progress,
        timeout=timeout,
        version=version,
        budget=budget,
    ) as runner:
        evaluator = Evaluator(problem, runner, budget - reserve - repeats, common=common)
        incumbents = _Incumbents(evaluator)
        reason, confirmed, interrupted, diagnostics = "", None, False, []
        try:
            reason = incumbents.run_method(method)
            summary = SearchSummary(evaluator.samples(), evaluator.scorer.outputs_seen())
            last = incumbents.best
            if summary.is_refuted(last) and (fallback := summary.fallback(last)) is not None:
                incumbents.move_to(fallback)
                reason += " Its last point was infeasible or unstable, so this is a fallback."
            if common and repeats + evaluator.remaining:
                runner.check_determinism()
            if reserve:
                unspent = budget - reserve - runner.calls
                confirmed = confirm_answer(
                    problem, runner, incumbents.best, reserve, unspent, summary, common, level
                )
                if confirmed.note:
                    incumbents.move_to(confirmed.x)
                    reason += f" {confirmed.note}"
        except (TimeLimitError, UnstableError, NotFiniteError) as error:
            if not reason or not np.isfinite(evaluator.samples().objective).any():
                raise  # the method itself failed, or there is no answer to speak of
            diagnostics.append(_not_confirmed(error))
        except KeyboardInterrupt:
            reason, interrupted = "Interrupted: this is the best point so far.", True

    history = incumbents.history(problem)
    if confirmed is None:
        confirmed = unconfirmed(problem, incumbents.best, history[-1].value, level)
        reason += " The answer was not confirmed, so its value has no confidence interval."
    diagnostics += [*evaluator.diagnostics(), *confirmed.diagnostics]
    warn_of(diagnostics)
    return Result(
        x=problem.layout.decode(incumbents.best),
        value=confirmed.value,
        improvement=confirmed.improvement,
        constraints=confirmed.constraints,
        outputs=confirmed.outputs,
        start_value=confirmed.start_value,
        start_outputs=confirmed.start_outputs,
        calls=runner.calls,
        history=history,
        samples=evaluator.samples(),
        method=method_name(method),
        message=" ".join([*evaluator.notes, *evaluator.scorer.notes(), reason]),
        warnings=formatted(diagnostics),
        diagnostics=diagnostics,
        interrupted=interrupted,
        seed=runner.seed,
        problem=problem,
    )


def _not_confirmed(error: Exception) -> Diagnostic:
    cause = "had no result in most of its confirming runs"
    if isinstance(error, TimeLimitError):
        cause = "timed out while it was being confirmed"
    return Diagnostic("not_confirmed", f"The answer {cause}. {error}")


class _Incumbents:
    """The sequence of a method's incumbents, from the start onward."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator = evaluator
        self._steps: list[tuple[int, Array, float]] = [(0, evaluator.space.start, np.nan)]

    @property
    def best(self) -> Array:
        return self._steps[-1][1]

    def move_to(self, x: Array) -> None:
        self._steps.append((self._evaluator.calls, x, np.nan))

    def run_method(self, method: Method) -> str:
        """Run the method to its end, and return why it stopped."""
        if not self._evaluator.space.directions.size:
            return "The bounds and constraints leave only one point."
        try:
            search = iter(method.search(self._evaluator))
            while True:
                x, value = point_and_value(next(search))
                x = np.array(x, float).ravel()
                if len(x) != self._evaluator.space.size or not self._evaluator.space.contains(x):
                    raise InputError(
                        f'Method "{method_name(method)}" yielded {x}, which is not feasible. '
                        "Pass its points through evaluator.space.project."
                    )
                self._steps.append((self._evaluator.calls, x, float(value)))
        except StopIteration as finished:
            return str(finished.value or "The method finished.")
        except BudgetExhausted as exhausted:
            return str(exhausted)

    def history(self, problem: Problem) -> list[Step]:
        """The steps, with each missing value filled in by the sample mean at its point."""
        steps, means = [], {}
        for calls, x, value in self._steps:
            if np.isnan(value) and x.tobytes() not in means:
                runs = self._evaluator.observed(x).objective
                means[x.tobytes()] = float(runs.mean()) if len(runs) else np.nan
            signed = means[x.tobytes()] if np.isnan(value) else value
            steps.append(Step(calls, problem.layout.decode(x), problem.sign * signed))
        return steps
