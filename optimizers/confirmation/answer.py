"""The confirmed answer of a search with one objective, set beside its start."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from desim.arrays import Array
from desim.diagnostics import Diagnostic
from desim.errors import UnstableError
from desim.estimate import Estimate
from desim.execution.jobs import NotFinite, TimedOut, require_stable
from optimizers.confirmation.decision import SequentialDecision
from optimizers.confirmation.fallback import SearchSummary
from optimizers.confirmation.runs import MIN_CONFIRMATION_RUNS, ConfirmationRuns, gain
from optimizers.confirmation.testing import Tester
from optimizers.confirmation.verdicts import Verdict, verdicts
from optimizers.problem import Problem


@dataclass(frozen=True)
class Confirmation:
    """The estimates at the answer `x`. `notes` explain how it came to be the answer."""

    x: Array
    value: Estimate
    start_value: Estimate
    improvement: Estimate
    constraints: Mapping[str, Verdict]
    outputs: Mapping[str, Estimate] = field(default_factory=dict)
    start_outputs: Mapping[str, Estimate] = field(default_factory=dict)
    diagnostics: tuple[Diagnostic, ...] = ()
    notes: tuple[str, ...] = ()


def unconfirmed(problem: Problem, x: Array, value: float, level: float) -> Confirmation:
    """The result without confirmation: the search's own estimate, with an infinite interval."""
    unknown = Estimate.unbounded(np.nan, level)
    found = verdicts(problem, problem.settings_at(x), None, level)
    note = "The answer was not confirmed, so its value has no confidence interval."
    return Confirmation(x, Estimate.unbounded(value, level), unknown, unknown, found, notes=(note,))


class Answer:
    """Confirms the search's last point `x`, in one or more instalments."""

    def __init__(self, tester: Tester[ConfirmationRuns], x: Array) -> None:
        self._tester, self._problem, self._before = tester, tester.problem, x
        self._decision, self._is_first = SequentialDecision(tester, x), True
        self._start: ConfirmationRuns | None = None

    @property
    def trial(self) -> ConfirmationRuns | None:
        """The answer's runs, once it has been compared with the start."""
        return self._decision.answer if self._start else None

    def confirm(self, calls: int, *, thoroughly: bool) -> None:
        """thoroughly: go on to use calls that feasibility does not need, for a better answer."""
        tester, end = self._tester, self._tester.calls + calls
        self._before, self._is_first = self._decision.x, self._start is None
        if self._start is None:
            self._begin(calls)
        decision, is_constrained = self._decision, bool(self._problem.output_constraints)
        decision.settle(end - tester.calls)
        if thoroughly:
            decision.avoid_failures(end - tester.calls)
            decision.settle(end - tester.calls)
        self._prefer_a_better_start()
        if thoroughly:
            decision.tighten(end - tester.calls)
        answer, start = decision.answer, self._start
        if (thoroughly or is_constrained) and answer and answer.is_met and start:
            may_be_better = not start.is_rejected and gain(answer, start).low < 0
            decision.improve(
                (end - tester.calls) // (2 - is_constrained), [start.x] * may_be_better
            )
        if thoroughly and not is_constrained:
            self._sharpen(end - tester.calls)
        self._prefer_a_better_start()

    def _sharpen(self, calls: int) -> None:
        """With no constraint to settle, the calls go to the value and the improvement."""
        tester, answer, start = self._tester, self._decision.answer, self._start
        if answer and start and answer.is_usable and answer.value.half_width:
            is_rival = start.is_usable and not np.array_equal(start.x, answer.x)
            tester.widen([answer, *[tester.trial(start.x) or start] * is_rival], calls)
            self._start = tester.trial(start.x) or start

    def _begin(self, calls: int) -> None:
        """Run the start. Begin there instead if it is known to be better, and seems feasible."""
        tester, problem, x = self._tester, self._problem, self._decision.x
        at_start = np.array_equal(x, problem.space.start)
        pairs = tester.pairs = max(
            min(tester.pairs, calls // 2), min(MIN_CONFIRMATION_RUNS, calls // 2)
        )
        if not problem.output_constraints:
            self._decision.settle(pairs * (1 + at_start))
        [start] = tester.paired([problem.space.start], pairs)
        if (
            problem.output_constraints
            and start.seems_feasible
            and tester.is_known_better(start.x, x)
        ):
            self._decision = SequentialDecision(tester, start.x, is_blind=False)
        self._start = self._decision.start = start

    def _prefer_a_better_start(self) -> None:
        decision, answer = self._decision, self._decision.answer
        if not (answer and self._start) or np.array_equal(answer.x, self._start.x):
            return
        attempt = len(decision.tried) + 1 if self._problem.output_constraints else 1
        tester, x = self._tester, self._start.x
        start = tester.trial(x) or tester.paired([x], 0, attempt)[0]
        if start.seems_feasible and (answer.is_rejected or gain(answer, start).high < 0):
            decision.offer(self._tester.keep(start))

    def summary(self) -> Confirmation:
        """It raises UnstableError if the answer had no result."""
        problem, level, answer = self._problem, self._tester.level, self.trial
        assert answer is not None
        assert self._start is not None
        search = SearchSummary(self._tester.evaluator.samples())
        require_stable(each for each in answer.outcomes if isinstance(each, TimedOut))
        if not answer.is_usable:
            if isinstance(failure := answer.failures[0], NotFinite):
                require_stable([failure])
            preface = "The search found no stable setting. At its last: " * (
                not search.finite.any()
            )
            raise UnstableError(f"{preface}{failure}")

        diagnostics = [each.at("At the answer") for each in answer.diagnostics()]
        diagnostics += answer.event_size_diagnostics
        start = answer if np.array_equal(answer.x, self._start.x) else self._start
        before: Mapping[str, Estimate] = answer.run
        start_value, improvement = answer.value, Estimate.exactly(0, level)
        if not start.is_usable:
            before, improvement = {}, Estimate.unbounded(np.inf, level)
            start_value = Estimate.unbounded(problem.sign * np.inf, level)
            text = "The model is unstable at the start, so the improvement has no finite size."
            diagnostics.append(Diagnostic("unstable_start", text, severity="note"))
        elif start is not answer:
            before, start_value, improvement = start.run, start.value, gain(answer, start)
            seen = {each.key for each in diagnostics}
            unseen = [each for each in start.diagnostics() if each.key not in seen]
            diagnostics += [each.aside("At the start") for each in unseen]
            if improvement.high < 0 and not (self._tester.trial(start.x) or start).is_rejected:
                text = (
                    "The start is better than this answer and may be feasible too, but the runs "
                    "could not show that it is. `decide` can go on to settle it."
                )
                diagnostics.append(Diagnostic("better_start", text))
        if self._tester.evaluator.noisy:  # then the model does not seed itself
            diagnostics = [each for each in diagnostics if each.code != "identical_replications"]
        for name in answer.named("violated"):
            text = f'The answer violates "{name}": {search.infeasibility_advice(name)}'
            diagnostics.append(Diagnostic("infeasible", text, severity="critical"))
        estimates = answer.value, start_value, improvement, answer.verdicts, answer.run, before
        notes = self._notes(answer, search)
        return Confirmation(answer.x, *estimates, tuple(diagnostics), tuple(notes))

    def _notes(self, answer: ConfirmationRuns, search: SearchSummary) -> list[str]:
        """Why the answer has moved, what that costs, and what is left open."""
        notes, problem, old = [], self._problem, self._tester.trial(self._before)
        here, there = (search.objective_at(problem, x) for x in (answer.x, self._before))
        saving = gain(answer, old) if old and old is not answer and old.is_usable else None
        if here is not None and there is not None:
            saving = Estimate.exactly(there - here)
        if not np.array_equal(answer.x, self._before):
            is_start = np.array_equal(answer.x, problem.space.start)
            subject = "The search's last point" if self._is_first else "The earlier answer"
            notes.append(f"{subject} {_why_moved(old, saving, is_start)}.{_cost(problem, saving)}")
        has_paid = saving and saving.high < 0 and not problem.space.is_integer.all()
        if has_paid and answer.is_met:
            notes.append("With many more calls, `decide` can narrow the margin.")
        start = self._start
        if start and start is not answer and start.is_usable and not answer.is_rejected:
            first, *others = start.named("violated") or [""]
            if first and gain(answer, start).high < 0:
                more = f" and {len(others)} more" * bool(others)
                notes.append(f'The start has a better objective, but violates "{first}"{more}.')
        if count := len(self._decision.undecided):
            which = (
                "1 cheaper setting nearby is"
                if count == 1
                else f"{count} cheaper settings nearby are"
            )
            notes.append(f"{which} not ruled out; `decide` can go on to settle that.")
        return notes


def _why_moved(old: ConfirmationRuns | None, saving: Estimate | None, is_start: bool) -> str:
    if old and old.is_rejected:
        cause = f'violated "{old.named("violated")[0]}"' if old.is_usable else "was unstable"
        return f"{cause} on fresh runs, so this is {'the start' if is_start else 'another'}"
    if is_start and saving and saving.mean > 0:
        return "was worse than the start, so this is the start"
    if (old and old.is_met) or (saving and saving.low > 0):
        return "gave way to a better setting nearby"
    if old:
        return f'lay too near "{old.named("unclear")[0]}" for a verdict, so it was moved inward'
    return "was moved to the safety margin that a verdict needs"


def _cost(problem: Problem, saving: Estimate | None) -> str:
    if saving is None or not saving.mean:
        return ""
    verb = "lowers" if problem.sign * saving.mean > 0 else "raises"
    size = f"{float(f'{abs(saving.mean):.3g}'):,g}" + f" ± {saving.half_width:.2g}" * bool(
        saving.se
    )
    return f" That {verb} {problem.objective.text} by {size}."
