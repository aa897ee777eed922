"""Turns the outcomes of a search's model calls into responses, and records their failures."""

from collections import deque
from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from desim.arrays import Array, Value
from desim.cycles import Cycles
from desim.diagnostics import Diagnostic
from desim.diagnostics.inert import digest
from desim.diagnostics.pairing import chosen_warmup
from desim.diagnostics.shadowing import shadowed_outputs
from desim.errors import ModelError, UnstableError
from desim.execution.jobs import Job, NotFinite, Outcome, TimedOut, same_outcome
from desim.outputs import Outputs, RecordedOutputs, Settings, point_values
from desim.outputs.censoring import with_censored_waits
from desim.outputs.empty import with_empty_averages
from desim.outputs.pooling import counts_in
from desim.outputs.quantity import pooled_mean, quantity
from optimizers.problem import Problem
from optimizers.problem.expressions import Expression, statistic_at

_RECENT_CALLS = 1000


class Scorer:
    """Scores a search's calls in order. A call with no usable result has no responses."""

    def __init__(self, problem: Problem, seed: int) -> None:
        self._problem, self._seed = problem, seed
        self.excess_names = [each.text for each in problem.output_constraints]
        self._is_steady: bool | None = None  # whether the model returns cycles
        self._to_pool: list[Cycles | RecordedOutputs | None] = []
        self.pools = False
        self._recent: deque[Outputs] = deque(maxlen=_RECENT_CALLS)
        self._failures: list[UnstableError] = []
        self._shadowed: dict[str, Diagnostic] = {}
        self.warmups: list[float] = []  # as the model chose them, one per stable call
        self.digests: list[int] = []  # of each call's outputs, unless the model is one of ours

    def score(self, job: Job, outcome: Outcome) -> Array | None:
        """The objective, and then each excess."""
        self._to_pool.append(None)
        if not hasattr(self._problem.model, "output_names"):
            has_failed = isinstance(outcome, UnstableError)
            self.digests.append(-len(self.digests) if has_failed else digest(point_values(outcome)))  # type: ignore[arg-type]
        if isinstance(outcome, UnstableError):
            self._record_failure(outcome)
            return None
        self.warmups.append(chosen_warmup(outcome))
        problem, outcome = self._problem, with_censored_waits(outcome)
        whole = outcome
        if self._is_steady is None:
            self._is_steady = isinstance(outcome, Cycles)
        # A speed trick: after the first call has been checked in full, other outputs are dropped.
        if isinstance(outcome, Cycles) and self._recent:
            outcome = outcome.only(problem.names)
        outputs = point_values(outcome)
        for term in () if self._recent else problem.expectations.values():
            term(
                {**outputs, **job.settings}
            )  # an unknown name is refused beside all the known ones
        responses = self.responses(job.settings, outputs)
        if len(responses) != 1 + len(self.excess_names) or not self._recent:
            self.excess_names = problem.excess_names(job.settings, outputs, steady=self._is_steady)
        self._shadowed = shadowed_outputs(problem.names, job.settings, outputs) | self._shadowed
        if np.isnan(responses[1:]).any():
            filled = with_empty_averages(point_values(whole), problem.names)
            responses[1:] = self.responses(job.settings, filled)[1:]
        if not np.isfinite(responses).all():
            is_nan = bool(np.isnan(responses).any())
            kind = "undefined (NaN)" if is_nan else "infinite"
            message = (
                f"The objective or a constraint is {kind}, as an average over no observations or "
                "the root of a negative number can be. Run for longer, or narrow the bounds.\n"
            )
            self._record_failure(NotFinite(message + job.reproduction(self._seed), is_nan))
            return None
        self._recent.append({name: outputs[name] for name in problem.names & outputs.keys()})
        if self._is_steady and isinstance(outcome, Cycles):
            self._to_pool[-1] = outcome.only(problem.names).grouped(1)
        elif (counts := counts_in(outcome, problem.names)) or problem.expectations:
            self._to_pool[-1] = RecordedOutputs(self._recent[-1], (), pooled=counts)
        self.pools |= self._to_pool[-1] is not None
        return responses

    def pooled(self, settings: Settings, calls: Sequence[int], unpooled: Array) -> Array:
        """Pseudo-values for several calls at one point, given their responses as [call, response].

        For cycles and pooled outputs, the mean of these is the response to the pooled means.
        """
        parts = self._parts(calls)
        if len(parts) < max(len(calls), 2):
            return unpooled
        respond = partial(self.responses, settings)
        statistic = statistic_at(respond, self._problem.expectations, settings)
        pseudo_values = quantity(statistic, parts).centred
        varies = (unpooled != unpooled[0]).any(axis=0) & np.isfinite(pseudo_values).all(axis=0)
        return np.where(varies, pseudo_values, unpooled)

    @cached_property
    def terms(self) -> dict[str, Expression] | None:
        """If the problem uses `expected`, all that its responses need the means of, by key.

        It is None if they need more than means: an output is outside `expected`, and nonlinear.
        """
        problem = self._problem
        outputs = problem.names - problem.variables.keys() - problem.settings.keys()
        rest = [each.per_replication for each in problem.expressions]
        is_of_means = self._is_steady or all(each.is_linear_in(outputs) for each in rest)
        if not (problem.expectations and is_of_means):
            return None
        bare = {name for each in rest for name in each.names & outputs}
        return {name: Expression(repr(name)) for name in sorted(bare)} | problem.expectations

    def term_means(self, settings: Settings, calls: Sequence[int]) -> dict[str, Value] | None:
        """Over these calls at one point; None unless most of them had a result."""
        if 2 * len(parts := self._parts(calls)) <= len(calls):
            return None
        return {
            key: pooled_mean(statistic_at(term, {}, settings), parts)
            for key, term in (self.terms or {}).items()
        }

    def terms_differ(self, settings: Settings, calls: Sequence[int]) -> bool:
        """Between two calls. A function of means, such as a variance, may hide that in each."""
        one, other = (self.terms and self.term_means(settings, [call]) for call in calls)
        return bool(one and other and not same_outcome(one, other))

    def unpooled_outputs(self) -> set[str]:
        """Those that the problem takes one replication at a time."""
        named = set() if self._is_steady or not self._recent else set(self._recent[-1])
        return named - {name for part in self._to_pool for name in counts_in(part)}

    def _parts(self, calls: Sequence[int]) -> list[Cycles | RecordedOutputs]:
        return [part for call in calls if (part := self._to_pool[call]) is not None]

    @property
    def saw_failure(self) -> bool:
        return bool(self._failures)

    def outputs_seen(self) -> dict[str, Array]:
        """Recent values of the outputs that the problem names."""
        names = {name for outputs in self._recent for name in outputs}
        return {
            name: np.concatenate([np.ravel(each[name]) for each in self._recent if name in each])
            for name in names
        }

    def diagnostics(self) -> list[Diagnostic]:
        found = list(self._shadowed.values())
        if not_finite := [each for each in self._failures if isinstance(each, NotFinite)]:
            text = (
                f"{len(not_finite):,} of the search's {len(self._to_pool):,} calls gave no finite "
                "result, and it stepped away from them. If such settings are invalid, narrow the "
                f"bounds or raise desim.UnstableError there. The first: {not_finite[0]}"
            )
            found.append(Diagnostic("not_finite", text))
        return found

    def notes(self) -> list[str]:
        count = sum(not isinstance(each, NotFinite | TimedOut) for each in self._failures)
        return [f"The model was unstable in {count:,} of the search's calls."] if count else []

    def responses(self, settings: Settings, outputs: Mapping[str, Value]) -> Array:
        """The objective, and then each excess, for these outputs."""
        objective, excess = self._problem.score(settings, outputs, steady=bool(self._is_steady))
        return np.concatenate([[objective], excess])

    def _record_failure(self, error: UnstableError) -> None:
        # A model that has no number to give at the very start more likely has a fault.
        if isinstance(error, NotFinite) and error.is_nan and len(self._to_pool) == 1:
            raise ModelError(str(error))
        self._failures.append(error)
