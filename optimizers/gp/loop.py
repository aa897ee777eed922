"""The Bayesian-optimization loop: fit, propose candidates, select a batch, evaluate, report.

A method plugs in its Surrogate, and says how candidates are ranked, what the incumbent is, and
which questions the acquisition function should settle. The incumbent may be a point or a Pareto
front. No size here depends on the clock, since a seed must fix the result.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import cache, wraps
from typing import Any, ClassVar, Generic, ParamSpec, TypeVar

import numpy as np

from desim.arrays import Array
from optimizers.evaluator import Evaluator
from optimizers.geometry.points import unique_rows
from optimizers.geometry.space import Space
from optimizers.gp.acquisition import Acquisition
from optimizers.gp.surrogate import Prediction, Surrogate
from optimizers.gp.variation import offspring, repair

Incumbent = TypeVar("Incumbent")
Arguments = ParamSpec("Arguments")
Returned = TypeVar("Returned")

FINAL_GENERATIONS = 15  # of candidates, when the answer is chosen
INITIAL_SHARES = 0.1, 1 / 3  # of the points go to the initial design: as a rule, and at most
# Common random numbers sharpen comparisons, but a constraint's level needs many seeds.
_POINTS_PER_SEED, _POINTS_PER_SEED_IF_CONSTRAINED = 16, 6
# These keep the method's own time to a few seconds.
_MAX_REALS, _MAX_VARIABLES, _MAX_OPTIONS, _MAX_CONSTRAINTS = 30, 60, 300, 12


class BayesianOptimization(ABC, Generic[Incumbent]):
    """Spends at most `calls` calls, on about as many points as the surrogate has rows."""

    # Of the evolutionary search for candidates: first random points, and offspring per generation.
    population: ClassVar[tuple[int, int]]
    generations: ClassVar[int]

    def __init__(self, evaluator: Evaluator, surrogate: Surrogate, calls: int) -> None:
        self._evaluator, self._surrogate, self._rng = evaluator, surrogate, evaluator.rng
        self._end = evaluator.calls + calls
        self._seeds, self._points_on_seeds = range(0), 0
        self.incumbent: Incumbent

    def iterate(self, batch_calls: float, reserve: float) -> Iterator[Incumbent]:
        """Yield the incumbent after each batch, until only `reserve` calls are left."""
        while (affordable := int(self._remaining - reserve) // self._runs) > 0:
            size = min(max(round(batch_calls / self._runs), 1), affordable)
            with one_thread():
                self._fit()
                candidates = self._propose(self.generations)
                batch = self._acquisition(candidates).select_batch(size)
            self._observe(batch, self._evaluate(batch))
            yield self.incumbent

    @abstractmethod
    def _fit(self) -> None:
        """Fit the surrogate, with its focus on the incumbent."""

    @abstractmethod
    def _propose(self, generations: int) -> Prediction:
        """Find candidates, as by `_evolve`, and update the incumbent."""

    @abstractmethod
    def _parents(self, candidates: Prediction) -> tuple[Array, Array]:
        """The points to mutate, and the elite whose differences give directions."""

    @abstractmethod
    def _acquisition(self, candidates: Prediction) -> Acquisition:
        """The acquisition function over a shortlist of the candidates."""

    def _observe(self, batch: Array, responses: Array) -> None:
        """See a batch's mean responses before the surrogate does."""

    def _evolve(self, space: Space, known: Array, generations: int) -> Prediction:
        """The `known` points, and promising new ones in `space`, by an evolutionary search."""
        surrogate, rng, (lower, upper) = self._surrogate, self._rng, space.box
        radius, (random, children) = (upper - lower) / 2, self.population
        drawn = repair(space, rng.uniform(lower, upper, (random, space.size)), radius, rng)
        points = np.vstack([known, drawn])
        points = points[usable] if (usable := surrogate.predicted_stable(points)).any() else known
        candidates = surrogate.predict(points[unique_rows(points)])
        for _ in range(generations if radius.any() else 0):
            new = offspring(space, *self._parents(candidates), radius, children, rng)
            points = np.vstack([candidates.points, new[surrogate.predicted_stable(new)]])
            if len(new := points[unique_rows(points)[len(candidates.points) :]]):
                candidates = candidates.concatenate(surrogate.predict(new))
        return candidates

    def _initial_size(self, planned: int, affordable: int) -> int:
        """A share of the planned points, or two for each variable if that is more."""
        wanted = max(2 * free_variables(self._evaluator) + 2, INITIAL_SHARES[0] * planned)
        return int(min(wanted, INITIAL_SHARES[1] * affordable))

    @property
    def _remaining(self) -> int:
        return self._end - self._evaluator.calls

    @property
    def _runs(self) -> int:
        """Replications at each point. A larger budget buys more of them, not more points."""
        return -(-self._end // self._surrogate.rows) if self._evaluator.noisy else 1

    def _points_per_seed(self) -> int:
        return _POINTS_PER_SEED_IF_CONSTRAINED if self._evaluator.constrained else _POINTS_PER_SEED

    def _evaluate(self, points: Array, per_seed: int = 0) -> Array:
        """Each point's mean responses. About `per_seed` consecutive points share their seeds."""
        evaluator, runs, calls = self._evaluator, self._runs, self._evaluator.calls
        per_seed, seeds = per_seed or self._points_per_seed(), list[int]()
        for group in np.array_split(points, max(round(len(points) / per_seed), 1)):
            self._points_on_seeds += len(group)
            if self._points_on_seeds > per_seed or len(self._seeds) != runs:
                evaluator.fresh(-evaluator.fresh(0).start % runs)  # line up with the dataset's rows
                self._seeds, self._points_on_seeds = evaluator.fresh(runs), len(group)
            seeds += list(self._seeds) * len(group)
        responses = evaluator.evaluate_each(points.repeat(runs, axis=0), seeds).responses
        if evaluator.calls == calls:  # all were cached, so take new seeds next time
            self._seeds = range(0)
        return np.asarray(responses.reshape(len(points), runs, -1).mean(axis=1))


def is_small_enough(evaluator: Evaluator) -> bool:
    space = evaluator.space
    return bool(
        free_variables(evaluator) <= _MAX_VARIABLES
        and (~space.is_integer).sum() <= _MAX_REALS
        and space.scale[space.is_categorical].sum() <= _MAX_OPTIONS
        and len(evaluator.excess_names) <= _MAX_CONSTRAINTS
    )


def free_variables(evaluator: Evaluator) -> int:
    return int(np.less(*evaluator.space.box).sum())


def one_thread() -> AbstractContextManager[Any]:
    """Threads only slow matrices this small, and their number could change the last bits."""
    limited: AbstractContextManager[Any] = _thread_pools().limit(limits=1, user_api="blas")
    return limited


def on_one_thread(function: Callable[Arguments, Returned]) -> Callable[Arguments, Returned]:
    @wraps(function)
    def limited(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Returned:
        with one_thread():
            return function(*arguments, **keywords)

    return limited


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (its library must be loaded before it can be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
