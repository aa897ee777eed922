"""The simulation oracle: a method's only access to a problem.

It owns the budget, the random streams and the cache. A method asks for points and replication
numbers, and gets *responses*: the objective (less is better) and each constraint's excess.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

from desim.arrays import Array, BoolArray, Value
from desim.cycles import Cycles
from desim.diagnostics import Diagnostic, pairing
from desim.errors import UnstableError
from desim.execution.jobs import Job, Outcome
from desim.execution.runner import Runner
from desim.outputs import Outputs, point_values
from desim.outputs.censoring import with_censored_waits
from desim.outputs.quantity import quantity
from desim.streams import Streams
from optimizers.evaluator.scoring import Scorer
from optimizers.evaluator.staffing import StaffingProblem, analyse, declared_coverage
from optimizers.problem import Problem

# Each use has its own range of replication numbers, and none overlaps those of `replicate`.
SEARCH, CONFIRMATION, METHOD_STREAM, SCORING = (k * 10**12 for k in (1, 2, 3, 4))

BUDGET_SPENT = "The budget was spent."

_MAX_IDLE_BATCHES = 2000


class BudgetExhausted(Exception):
    """Ends a search. A method need not catch it: the last point that it yielded is its answer."""


def all_finite(runs: Array) -> BoolArray:
    """For each point (the first axis), whether the model was stable in all its runs."""
    return np.asarray(np.isfinite(runs).all(axis=tuple(range(1, runs.ndim))))


class Batch(NamedTuple):
    """Simulated responses. They are infinite where the model is unstable, and outside the space.

    Attributes:
        objective: As [point, replication].
        excess: As [point, replication, constraint]. A constraint is met at 0 or below.

    Example:
        >>> import optimizers
        >>> class Probe:
        ...     def search(self, evaluator):
        ...         print(evaluator.evaluate([[3]], range(2)).objective)
        ...         yield evaluator.space.start
        >>> _ = optimizers.minimize(lambda x, streams: x[0] ** 2, [1], method=Probe())
        [[9. 9.]]
    """

    objective: Array
    excess: Array

    @property
    def responses(self) -> Array:
        """The objective and the excesses along one last axis."""
        return np.concatenate([self.objective[..., np.newaxis], self.excess], axis=-1)

    @property
    def stable(self) -> BoolArray:
        return all_finite(self.responses)


class Samples(NamedTuple):
    """Every call of a search, in order.

    Attributes:
        points, replications, objective, excess: A row for each call.
        excess_names: The constraint that each column of `excess` belongs to.

    Example:
        >>> import optimizers
        >>> optimizers.minimize(lambda x, s: x[0] ** 2, [3], method="rps").samples.objective[:1]
        array([9.])
    """

    points: Array
    replications: Array
    objective: Array
    excess: Array
    excess_names: Sequence[str]

    @property
    def responses(self) -> Array:
        """As [call, response], the objective first."""
        return np.column_stack([self.objective, self.excess])


class SampleMeans:
    """`means[point, response]` at each distinct point, over the calls that had a result.

    point_of, finite: for each call, its point's index and whether it had a result.
    counts, usable: for each point, how many calls had one, and whether most did.
    """

    def __init__(self, samples: Samples) -> None:
        self.points, point_of = np.unique(samples.points, axis=0, return_inverse=True)
        self.point_of, self.finite = point_of.ravel(), all_finite(samples.responses)
        self.counts = np.bincount(self.point_of, self.finite)
        self.usable = 2 * self.counts > np.bincount(self.point_of)
        self.means = self._sums(samples.responses) / self.counts.clip(min=1)[:, np.newaxis]

    def _sums(self, rows: Array) -> Array:
        sums = np.zeros((len(self.points), rows.shape[1]))
        np.add.at(sums, self.point_of[self.finite], rows[self.finite])
        return sums


class Move(NamedTuple):
    """A new point, with each response's predicted change and that prediction's variance."""

    x: Array
    change: Array
    variance: Array


class LocalModel(Protocol):
    """What a method knows of the responses near its answer, for the confirmation to use."""

    def runs_for(self, x: Array) -> int:
        """The size of the test for which the method chose `x`; 0 if it did not."""

    def move(self, x: Array, means: Array, targets: Array) -> Move | None:
        """To the best point at which the responses, now at `means`, are within their `targets`."""

    def may_beat(self, x: Array, others: Array) -> BoolArray:
        """Which of the `others` may be both feasible and better than `x`."""


class Evaluator:
    """Simulates points for a method, within a budget. `solve` passes one to `method.search`.

    Attributes:
        space: The `Space` in which the method may search.
        budget, calls, remaining: Model calls allowed, made and left.
        rng: The generator for the method's own random choices.
        common: Whether equal replication numbers at two points give common random numbers.
        constrained: Whether the problem has constraints on outputs.
        noisy: Whether two replications at one point have differed so far.
        notes: Sentences that the method adds to the result's message.

    Example:
        >>> import optimizers
        >>> class Probe:
        ...     def search(self, evaluator):
        ...         print(evaluator.means([[2], [3]], evaluator.fresh(5)))
        ...         yield evaluator.space.start
        >>> _ = optimizers.minimize(lambda x, streams: x[0] ** 2, [1], method=Probe())
        [4. 9.]
    """

    def __init__(
        self, problem: Problem, runner: Runner, budget: int, *, common: bool = True
    ) -> None:
        self.space, self.budget, self.common = problem.space, budget, common
        self.constrained = bool(problem.output_constraints)
        self.rng = Streams(runner.seed, METHOD_STREAM)["method"]
        self.noisy = False
        self.notes: list[str] = []
        self.models_means = False  # whether the method has allowed for `expected(...)`
        self.planned_test: tuple[int, float] | None = None  # the confirmation's runs and level
        self.local_model: LocalModel | None = None
        self._staffing: StaffingProblem | None = None
        self._kept: dict[int, Outputs | Cycles] | None = None  # by call, while staffing
        self._problem, self._runner, runner.needed = problem, runner, problem.names
        self._calls_at: dict[bytes, dict[int, int]] = {}
        self._requests: list[tuple[Array, int]] = []
        self._responses: list[Array | None] = []
        self.scorer = Scorer(problem, runner.seed)
        self._unused_replication = self._idle_batches = 0

    @property
    def calls(self) -> int:
        return len(self._responses)

    @property
    def excess_names(self) -> list[str]:
        return self.scorer.excess_names

    @property
    def remaining(self) -> int:
        return self.budget - self.calls

    def fresh(self, count: int = 1) -> range:
        """`count` replication numbers that have not been used or handed out before."""
        first = self._unused_replication
        self._unused_replication += count
        return range(first, first + count)

    def evaluate(self, points: ArrayLike | Sequence[Array], replications: Iterable[int]) -> Batch:
        """Simulate every point at every replication number. Repeated requests cost nothing.

        If the budget is too small for the whole batch, none of it runs. For a model that returns
        cycles, a point's values are pseudo-values: their mean is that of the pooled cycles.
        """
        rows, numbers = np.array(points, float).reshape(-1, self.space.size), list(replications)
        flat = self.evaluate_each(np.repeat(rows, len(numbers), axis=0), numbers * len(rows))
        runs = flat.responses.reshape(len(rows), len(numbers), 1 + len(self.excess_names))
        if self.scorer.pools and len(numbers) > 1:
            for x, own in zip(rows, runs, strict=True):
                own[:] = self._pooled(x, numbers, own)
        return Batch(runs[..., 0], runs[..., 1:])

    def means(self, points: ArrayLike | Sequence[Array], replications: Iterable[int]) -> Array:
        """Each point's objective, averaged over the replications."""
        return np.asarray(self.evaluate(points, replications).objective.mean(axis=1))

    def evaluate_each(
        self, points: ArrayLike | Sequence[Array], replications: Iterable[int]
    ) -> Batch:
        """Simulate each point at its own replication number. The batch has one axis fewer."""
        rows = np.array(points, float).reshape(-1, self.space.size) + 0.0  # turns -0.0 into 0.0
        wanted = [(x.tobytes(), int(number)) for x, number in zip(rows, replications, strict=True)]
        allowed: dict[bytes, bool] = {}
        new: dict[tuple[bytes, int], Array] = {}
        for x, (key, number) in zip(rows, wanted, strict=True):
            if key not in allowed:
                allowed[key] = key in self._calls_at or self.space.contains(x)
            if allowed[key] and number not in self._calls_at.get(key, ()):
                new[key, number] = x
        self._simulate(new)
        return self._batch([self._calls_at.get(key, {}).get(number) for key, number in wanted])

    def observed(self, x: Array) -> Batch:
        """All the replications run at `x` so far, along one axis."""
        calls = self._calls_at.get((x + 0.0).tobytes(), {})
        runs = self._pooled(x, list(calls), self._batch(list(calls.values())).responses)
        return Batch(runs[:, 0], runs[:, 1:])

    @property
    def is_log_scaled(self) -> BoolArray:
        """The entries of the search vector that are logarithms."""
        layout, found = self._problem.layout, np.zeros(self.space.size, bool)
        for name in layout.log_scaled:
            found[layout.parts[name]] = True
        return found

    def term_means(self, x: Array, replications: Iterable[int]) -> dict[str, Value] | None:
        """The means of the scorer's `terms` over calls already made; None if `x` is unstable."""
        calls = self._calls_at.get((x + 0.0).tobytes(), {})
        made = [calls[number] for number in replications if number in calls]
        return self.scorer.term_means(self._problem.settings_at(x), made)

    def responses_to(self, x: Array, means: Mapping[str, Value]) -> Array:
        """What the responses at `x` would be, if the scorer's `terms` had these means."""
        return self.scorer.responses(self._problem.settings_at(x), means)

    @property
    def has_coverage(self) -> bool:
        """Whether the model declares which intervals the variables staff."""
        return declared_coverage(self._problem) is not None

    def as_staffing(self, x: Array) -> StaffingProblem | None:
        """Analyse the problem by one call at `x`. It gives None if that has no result."""
        self._kept = {}
        self.evaluate([x], self.fresh())
        seen, self._kept = self._kept, None
        for outcome in seen.values():
            is_steady = isinstance(outcome, Cycles)
            self._staffing = analyse(self._problem, x, point_values(outcome), is_steady)
            self._kept = {}
        return self._staffing

    def staffing_values(self, x: Array, replications: Sequence[int]) -> Array | None:
        """Its values at `x` as [replication, value], pooled as in `evaluate`; None if unstable."""
        assert self._staffing is not None
        assert self._kept is not None
        if not self.evaluate_each([x] * len(replications), replications).stable.all():
            return None
        calls = self._calls_at[(x + 0.0).tobytes()]
        outcomes = [self._kept[calls[number]] for number in replications]
        if outcomes and not isinstance(outcomes[0], Cycles):
            self._staffing.check_staff(x, outcomes[0])
        if len(outcomes) == 1:
            return self._staffing.values(point_values(outcomes[0]))[np.newaxis]
        with np.errstate(invalid="ignore", divide="ignore"):
            mean, values = quantity(self._staffing.values, outcomes)
        values = np.where(np.isfinite(values), values, mean)
        return np.asarray(values + (mean - values.mean(axis=0)))

    def attach(self, runner: Runner, budget: int) -> None:
        """Go on with this runner, for so many more calls."""
        self._runner, self.budget, runner.needed = runner, self.calls + budget, self._problem.names

    def detach(self) -> None:
        """Let go of a runner that has closed, so that this can be copied and pickled."""
        del self._runner
        self._kept = None

    def add(self, x: Array, job: Job, outcome: Outcome) -> None:
        """Take in a call that was made elsewhere, and so was not paid for from this budget."""
        self._record(x + 0.0, job.replication - SEARCH, job, outcome)
        self.budget += 1

    def evaluate_beyond_budget(self, points: Sequence[Array], replication: int) -> None:
        """For a check after the search, which the confirmation's reserve pays for."""
        self.budget, self._idle_batches = self.calls + len(points), 0
        self.evaluate(points, [replication])
        self.budget = self.calls

    def samples(self) -> Samples:
        """Every call made so far."""
        points = np.array([x for x, _ in self._requests]).reshape(-1, self.space.size)
        numbers = np.array([number for _, number in self._requests])
        runs = self._batch(range(self.calls)).responses
        for calls in self._calls_at.values() if self._problem.expectations else ():
            own = list(calls.values())  # one call alone says little of a function of means
            runs[own] = self._pooled(points[own[0]], list(calls), runs[own])
        return Samples(points, numbers, runs[:, 0], runs[:, 1:], self.excess_names)

    def diagnostics(self) -> list[Diagnostic]:
        """Of the outcomes so far. The runner has those of the calls themselves."""
        found = self.scorer.diagnostics()
        if self.common and self.calls:
            found += pairing.in_search(self.scorer.warmups)
        return found

    def _simulate(self, new: dict[tuple[bytes, int], Array]) -> None:
        if len(new) > self.remaining:
            if self.calls == 0:
                raise BudgetExhausted(
                    f"The budget leaves {self.budget} calls for the search, too few for the "
                    f"method's first step of {len(new)}."
                )
            raise BudgetExhausted(BUDGET_SPENT)
        self._idle_batches = 0 if new else self._idle_batches + 1
        if self._idle_batches > _MAX_IDLE_BATCHES:
            raise BudgetExhausted("The method found nothing new to simulate.")
        # A point's jobs share one dict, by which the runner knows to skip them if one times out.
        points = {key: x for (key, _), x in new.items()}
        settings = {key: self._problem.settings_at(x) for key, x in points.items()}
        jobs = [
            Job(settings[key], SEARCH + (number if self.common else call), False)
            for call, (key, number) in enumerate(new, start=self.calls)
        ]
        for outcome, job, (key, number) in zip(self._runner.run(jobs), jobs, new, strict=True):
            self._record(new[key, number], number, job, outcome)
            self._unused_replication = max(self._unused_replication, number + 1)

    def _record(self, x: Array, number: int, job: Job, outcome: Outcome) -> None:
        if self._kept is not None and not isinstance(outcome, UnstableError):
            self._kept[self.calls] = _condensed(outcome, self._staffing)
        self._responses.append(self.scorer.score(job, outcome))
        self._requests.append((x, number))
        earlier = self._calls_at.setdefault(x.tobytes(), {})
        if earlier and not self.noisy:
            calls = next(iter(earlier.values())), self.calls - 1
            pair = self._batch(calls).responses
            self.noisy = bool((pair[0] != pair[1]).any()) or self.scorer.terms_differ(
                job.settings, calls
            )
        earlier[number] = self.calls - 1

    def _pooled(self, x: Array, numbers: Sequence[int], unpooled: Array) -> Array:
        calls = self._calls_at.get((x + 0.0).tobytes())
        if not (calls and self.scorer.pools):
            return unpooled
        settings = self._problem.settings_at(x)
        return self.scorer.pooled(settings, [calls[n] for n in numbers], unpooled)

    def _batch(self, calls: Sequence[int | None]) -> Batch:
        runs = np.full((len(calls), 1 + len(self.excess_names)), np.inf)
        for row, call in enumerate(calls):
            if call is not None and self._responses[call] is not None:
                runs[row] = self._responses[call]
        return Batch(runs[:, 0], runs[:, 1:])


def _condensed(outcome: Outputs | Cycles, staffing: StaffingProblem | None) -> Outputs | Cycles:
    if staffing is None or not isinstance(outcome, Cycles):
        return with_censored_waits(outcome)
    return outcome.only([each.name for each in staffing.outputs]).grouped(1)
