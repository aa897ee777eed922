"""Confirmation: estimate the answer and the start on replications that the search never used.

A search selects the point that looked best, so its own estimate there is optimistic (selection
bias). If the new replications show the answer infeasible, a fallback is confirmed as well.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from desim import checks
from desim.arrays import Array
from desim.cycles import Cycles
from desim.diagnostics import Diagnostic, rare_events
from desim.errors import InputError, UnstableError
from desim.estimate import Estimate
from desim.execution.jobs import Job, NotFinite, Outcome, TimedOut, require_stable
from desim.execution.runner import Runner
from desim.run import Run, paired_difference
from optimizers.confirmation.fallback import SearchSummary
from optimizers.confirmation.verdicts import Verdict, verdicts
from optimizers.evaluator import CONFIRMATION
from optimizers.problem import Problem, entry_of
from optimizers.problem.expressions import Expression, objective_at

MIN_CONFIRMATION_RUNS = 2  # for a confidence interval


@dataclass(frozen=True)
class Confirmation:
    """The estimates at the answer `x`. `note` explains if it is a fallback."""

    x: Array
    value: Estimate
    start_value: Estimate
    improvement: Estimate
    constraints: Mapping[str, Verdict]
    outputs: Mapping[str, Estimate] = field(default_factory=dict)
    start_outputs: Mapping[str, Estimate] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()
    note: str = ""


def confirmation_calls(confirm: float | None, budget: int) -> int:
    """How many calls to hold back: `confirm` is a share below 1, or a count from 2 up."""
    if confirm is None:
        return 0 if budget < 10 else max(4, budget // 20 * 2)
    amount = checks.non_negative("confirm", confirm)
    calls = round(amount * budget) if amount < 1 else checks.whole("confirm", confirm, minimum=2)
    if calls > budget:
        raise InputError(f"confirm={confirm} asks for more calls than the budget of {budget}.")
    return calls - calls % 2


def confirm_answer(
    problem: Problem,
    runner: Runner,
    x: Array,
    calls: int,
    unspent: int,
    summary: SearchSummary,
    common: bool,
    level: float,
) -> Confirmation:
    """Split `calls` between `x` and the start. `unspent` calls may be added for rare events."""
    half, start_x = calls // 2, problem.space.start
    # A fallback is a second test of feasibility, so it gets half the error rate (Bonferroni).
    corrected_level = (1 + level) / 2

    def rerun(x: Array, count: int, block: int, at_level: float, skip: int = 0) -> ConfirmationRuns:
        settings, first = problem.settings_at(x), CONFIRMATION + (0 if common else block * half)
        outcomes = list(runner.run(Job(settings, first + i) for i in range(skip, skip + count)))
        return ConfirmationRuns(problem, x, outcomes, runner.seed, level, at_level, summary)

    answer = rerun(x, half, 0, level)
    if unspent and answer.awaits_rare_event:
        answer = answer.extended(rerun(x, unspent, 0, level, skip=3 * half))
    if answer.is_usable:
        summary.add_outputs(answer.run.samples)
    needs_fallback = answer.is_rejected and half >= 2 * MIN_CONFIRMATION_RUNS
    fallback_x = answer.fallback() if needs_fallback else None
    fallbacks, left = [], half
    if fallback_x is not None and not np.array_equal(fallback_x, start_x):
        left = 0 if np.array_equal(x, start_x) else half // 2
        fallbacks.append(rerun(fallback_x, half - left, 2, corrected_level))
    if np.array_equal(x, start_x):
        start = answer = answer.extended(rerun(x, left, 0, level, skip=half))
    else:
        start = rerun(start_x, left, 1, corrected_level)
        fallbacks.append(start)
    for fallback in fallbacks if answer.is_rejected else ():
        if fallback.seems_feasible:
            return _summarize(fallback, start, _replacement_note(answer, fallback is start))
    return _summarize(answer, start, note="")


def unconfirmed(problem: Problem, x: Array, value: float, level: float) -> Confirmation:
    """The result without confirmation: the search's own estimate, with an infinite interval."""
    unknown = Estimate.unbounded(np.nan, level)
    found = verdicts(problem, problem.settings_at(x), None, level)
    return Confirmation(x, Estimate.unbounded(value, level), unknown, unknown, found)


@dataclass
class ConfirmationRuns:
    """Confirmation runs of one point. Constraints are judged at the confidence `verdict_level`."""

    problem: Problem
    x: Array
    outcomes: Sequence[Outcome]
    seed: int
    level: float
    verdict_level: float
    summary: SearchSummary

    @cached_property
    def failures(self) -> list[UnstableError]:
        return [each for each in self.outcomes if isinstance(each, UnstableError)]

    @property
    def is_usable(self) -> bool:
        return 2 * len(self.failures) < len(self.outcomes)

    @cached_property
    def run(self) -> Run:
        return self.run_of(self.outcomes, self.level)

    @cached_property
    def value(self) -> Estimate:
        return self.run.estimate_statistic(objective_at(self.problem.objective, self.run.settings))

    @cached_property
    def verdicts(self) -> dict[str, Verdict]:
        level = self.verdict_level
        run = self.run if level == self.level else self.run_of(self.outcomes, level)
        return verdicts(self.problem, run.settings, run, level, partial=bool(self.failures))

    @property
    def violated(self) -> list[str]:
        return [name for name, each in self.verdicts.items() if each.status == "violated"]

    @property
    def is_rejected(self) -> bool:
        return not self.is_usable or bool(self.violated)

    @property
    def seems_feasible(self) -> bool:
        return self.is_usable and all(each.slack.mean >= 0 for each in self.verdicts.values())

    @property
    def awaits_rare_event(self) -> bool:
        """Whether a verdict depends on an output that has not varied yet."""
        if self.is_rejected:
            return False
        unclear = any(each.more_runs for each in self.verdicts.values())
        names = {name for each in self.problem.output_constraints for name in each.excess.names}
        awaited = unclear and names & self.run.rare_event_outputs
        return bool(self.event_size_diagnostics or awaited)

    @cached_property
    def event_size_diagnostics(self) -> list[Diagnostic]:
        """Constraints "met" only if an event never observed has size 1, as is assumed."""
        # Means of many observations are left out: one event would hardly move them.
        if any(isinstance(each, Cycles) or getattr(each, "averages", ()) for each in self.outcomes):
            return []
        seen = self.summary.outputs
        never_seen = {k for k in self.run.rare_event_outputs if not np.any(seen.get(k, 0))}
        always_zero = {k for k in never_seen if not self.run.samples[k].any()}
        return [
            rare_events.unknown_size(name, constraint.text)
            for constraint in self.problem.output_constraints
            for name in sorted(constraint.excess.names & always_zero)
            if any(
                entry_of(text, constraint.text) is not None
                and each.status == "met"
                and each.value.mean == 0
                and each.slack.mean > 1
                for text, each in self.verdicts.items()
            )
        ]

    def fallback(self) -> Array | None:
        safe = self.summary.fallback(self.x)
        if safe is None or not self.is_usable:
            return safe
        means = {name: self.run[name].mean for name in self.problem.names if name in self.run}
        steady = any(isinstance(each, Cycles) for each in self.outcomes)
        excess = self.problem.score(self.run.settings, means, steady=steady)[1]
        return self.summary.backtrack(safe, self.x, excess, self.problem.space)

    def run_of(self, outcomes: Sequence[Outcome], level: float) -> Run:
        usable = [each for each in outcomes if not isinstance(each, UnstableError)]
        settings = self.problem.settings_at(self.x)
        return Run(self.problem.model, settings, usable, self.seed, level, self.summary.outputs)

    def extended(self, more: Self) -> Self:
        return replace(self, outcomes=[*self.outcomes, *more.outcomes])

    def diagnostics(self) -> list[Diagnostic]:
        found = list(self.run.diagnostics)
        if self.failures:
            text = (
                f"{len(self.failures)} of {len(self.outcomes)} runs had no result and are left "
                f"out, so its figures hold only for the others. The first: {self.failures[0]}"
            )
            found.append(Diagnostic("failed_runs", text))
        return found


def _summarize(answer: ConfirmationRuns, start: ConfirmationRuns, note: str) -> Confirmation:
    problem, level, summary = answer.problem, answer.level, answer.summary
    require_stable(each for each in answer.outcomes if isinstance(each, TimedOut))  # raises if any
    if not answer.is_usable:
        failure = answer.failures[0]
        if isinstance(failure, NotFinite):
            require_stable([failure])
        preface = "The search found no stable setting. At its last: " * (not summary.finite.any())
        raise UnstableError(f"{preface}{failure}")

    diagnostics = [each.at("At the answer") for each in answer.diagnostics()]
    diagnostics += answer.event_size_diagnostics
    before: Mapping[str, Estimate] = answer.run
    start_value, improvement = answer.value, Estimate.exactly(0, level)
    if not start.is_usable:
        before, improvement = {}, Estimate.unbounded(np.inf, level)
        start_value = Estimate.unbounded(problem.sign * np.inf, level)
        text = "The model is unstable at the start, so the improvement has no finite size."
        diagnostics.append(Diagnostic("unstable_start", text, severity="note"))
    elif start is not answer:
        before, start_value = start.run, start.value
        higher, lower = (start, answer) if problem.sign > 0 else (answer, start)
        improvement = difference(higher, lower, problem.objective)
        seen = {each.key for each in diagnostics}
        unseen = [each for each in start.diagnostics() if each.key not in seen]
        diagnostics += [each.aside("At the start") for each in unseen]
    for name in answer.violated:
        text = f'The answer violates "{name}": {summary.infeasibility_advice(name)}'
        diagnostics.append(Diagnostic("infeasible", text, severity="critical"))
    return Confirmation(
        answer.x,
        answer.value,
        start_value,
        improvement,
        answer.verdicts,
        answer.run,
        before,
        tuple(diagnostics),
        note,
    )


def difference(
    first: ConfirmationRuns, second: ConfirmationRuns, expression: Expression
) -> Estimate:
    """The first's value less the second's, paired over the replications in which both have one."""
    both = zip(first.outcomes, second.outcomes, strict=False)
    pairs = [pair for pair in both if not any(isinstance(each, UnstableError) for each in pair)]
    if not pairs:
        return Estimate.unbounded(np.nan, first.level)
    one, other = (
        trial.run if len(pairs) == trial.run.n else trial.run_of(own, trial.level)
        for trial, own in zip((first, second), zip(*pairs, strict=True), strict=True)
    )
    return paired_difference(
        one, objective_at(expression, one.settings), other, objective_at(expression, other.settings)
    )


def _replacement_note(answer: ConfirmationRuns, by_start: bool) -> str:
    cause = f'violated "{answer.violated[0]}"' if answer.is_usable else "was unstable"
    other = "the start" if by_start else "a point with more slack"
    return f"The search's own answer {cause} on fresh runs, so this is {other}, confirmed in turn."
