"""Multi-objective Bayesian optimization: what `tradeoff` plugs into the loop of optimizers.gp.

As in ParEGO (Knowles, 2006), random scalarizations turn the front into many single-objective
problems. Unlike there, each objective has its own Gaussian process, and the acquisition function
sums over many scalarizations, so one replication serves every part of the front that it informs.
"""

from collections.abc import Iterator

import numpy as np

from desim.arrays import Array, IntArray
from optimizers.evaluator import Evaluator
from optimizers.front.model import MultiObjectiveSurrogate
from optimizers.front.objectives import Formula
from optimizers.front.racing import races_for, run_races
from optimizers.front.region import SearchBox
from optimizers.front.scalarization import Scalarization, random_references
from optimizers.front.selection import ParetoSet, best_subset, pareto_optimal, representatives
from optimizers.geometry.points import all_points, unique_rows
from optimizers.gp.acquisition import Acquisition, JointPosterior
from optimizers.gp.initial_design import diagonal, random_points
from optimizers.gp.loop import FINAL_GENERATIONS, INITIAL_SHARES, BayesianOptimization, one_thread
from optimizers.gp.surrogate import MARGIN, OPTIMISM, PESSIMISM, Prediction

_ROWS, _ITERATIONS = 360, 24
_MAX_ENUMERATED = 1500  # points of a discrete space, which are then all candidates
# Scalarizations: that choose parents; whose winners stay candidates; and in the acquisition.
_FOR_PARENTS, _REMEMBERED, _FOR_ACQUISITION = 60, 100, 32
_RUNNERS_UP, _SHORTLIST = 3, 260  # for each scalarization and confidence bound; and in all
_DRAWS = 5
_MAX_FINAL_SHARE = 0.2  # of the calls, kept to simulate the predicted front
_RACING_SHARE, _CALLS_PER_RACE = 0.5, 25  # of the calls, if there are so many for each point
_CONFLICT = 1.5  # sds on each side, by which one point must beat another to show a conflict


class MultiObjectiveSearch(BayesianOptimization[ParetoSet]):
    """Looks for up to `count` points, with all of the evaluator's calls."""

    population, generations = (60, 250), 5
    _surrogate: MultiObjectiveSurrogate

    def __init__(
        self, evaluator: Evaluator, box: SearchBox, formulas: list[Formula | None], count: int
    ) -> None:
        surrogate = MultiObjectiveSurrogate(evaluator, box, formulas, _ROWS)
        super().__init__(evaluator, surrogate, evaluator.remaining)
        self._box, self._count, space = box, count, evaluator.space
        self._predicted_front = self._leaders = box.space.start[np.newaxis]
        is_finite = space.is_integer.all() and np.isfinite(space.box).all()
        self._enumerated = all_points(space, _MAX_ENUMERATED) if is_finite else None

    def run(self, start: ParetoSet) -> Iterator[ParetoSet]:
        self.incumbent = start
        self._evaluate_if_affordable(self._initial_design())
        batch, racing = self._remaining / _ITERATIONS, int(_RACING_SHARE * self._remaining)
        final = min(self._count * self._runs, int(_MAX_FINAL_SHARE * self._remaining))
        yield from self._phase(batch, reserve=final // 2 + racing)
        if self._raced_objective() is None:
            yield from self._phase(batch, reserve=final)
        self._evaluate_predicted_front()
        if (objective := self._raced_objective()) is None:
            yield from self._phase(batch, reserve=0)
        with one_thread():
            self._fit()
            candidates = self._propose(self.generations)
        yield (found := self.incumbent)
        if objective is not None:
            races = races_for(self._surrogate, candidates, found.points, objective)
            kept = unique_rows(winners := run_races(self._evaluator, races))
            yield found._replace(points=winners[kept], values=found.values[kept])

    def _phase(self, batch_calls: float, reserve: int) -> Iterator[ParetoSet]:
        iterations = self.iterate(batch_calls, reserve)
        try:
            while not self._is_exhausted() and (incumbent := next(iterations, None)):
                yield incumbent
        except KeyboardInterrupt:  # the last fit has chosen a newer one than was yielded
            yield self.incumbent
            raise

    def _fit(self) -> None:
        self._surrogate.fit(self._box.space, self._predicted_front, self._runs)

    def _propose(self, generations: int) -> Prediction:
        surrogate = self._surrogate
        if self._enumerated is None:
            known = np.vstack([self._leaders, surrogate.observed.points])
            candidates = self._evolve(self._box.space, known, generations)
        else:
            candidates = surrogate.predict(self._enumerated)
        self._leaders, upper = self._winners(candidates, _REMEMBERED), surrogate.bounds(candidates)
        front = pareto_optimal(upper, surrogate.scalarization(upper))
        self._predicted_front, self._predicted_values = candidates.points[front], upper[front]
        self._box.expand(self._predicted_front)
        self.incumbent = self._best_simulated()
        return candidates

    def _parents(self, candidates: Prediction) -> tuple[Array, Array]:
        return (parents := self._winners(candidates, _FOR_PARENTS)), parents

    def _winners(self, candidates: Prediction, count: int) -> Array:
        """Of `count` random scalarizations by each of three confidence bounds."""
        surrogate = self._surrogate
        levels = (PESSIMISM, MARGIN), (0, 0), (-OPTIMISM, -OPTIMISM / 2)
        bounds = [surrogate.bounds(candidates, *level) for level in levels]
        scalarization, size = surrogate.scalarization(bounds[0]), surrogate.objectives
        rows = [scalarization.winners(b, random_references(size, count, self._rng)) for b in bounds]
        return np.asarray(candidates.points[np.unique(rows)])

    def _acquisition(self, candidates: Prediction) -> Acquisition:
        surrogate, rng = self._surrogate, self._rng
        scalarization = surrogate.scalarization(surrogate.bounds(candidates))
        references = random_references(surrogate.objectives, _FOR_ACQUISITION, rng)
        short = candidates.take(self._shortlist(candidates, scalarization, references))
        posterior = JointPosterior(surrogate, short, _DRAWS, rng, known=short.sds == 0)
        draws = map(surrogate.to_output_units, posterior.draws.T)
        scores = np.vstack([scalarization.scores(draw, references) for draw in draws])
        incumbents = np.tile(scalarization.winners(surrogate.bounds(short), references), _DRAWS)
        terms = posterior.variance_reductions(scores.argmin(axis=1), incumbents, 0, self._runs)
        unstable = short.means[:, -1] > OPTIMISM * short.sds[:, -1]
        return Acquisition(short.points, terms, avoided=unstable)

    def _shortlist(self, candidates: Prediction, by: Scalarization, references: Array) -> IntArray:
        """The best few for each reference point, and then a sample of those not far behind."""
        levels = (PESSIMISM, MARGIN), (-OPTIMISM / 2, 0), (-OPTIMISM, -OPTIMISM)
        scores = [by.scores(self._surrogate.bounds(candidates, *b), references) for b in levels]
        best = [np.argsort(each, axis=1)[:, :_RUNNERS_UP].T.ravel() for each in scores]
        behind = np.argsort((scores[-1] - scores[-1].min(axis=1, keepdims=True)).min(axis=0))
        rows = np.concatenate([*best, self._rng.permutation(behind[: len(behind) * 3 // 4 + 1])])
        return np.array(list(dict.fromkeys(rows))[:_SHORTLIST])

    def _best_simulated(self) -> ParetoSet:
        surrogate, observed = self._surrogate, self._surrogate.observed
        size, at = surrogate.objectives, surrogate.predict(observed.points)
        upper, means, worst = (surrogate.bounds(at, bound) for bound in (PESSIMISM, 0, _CONFLICT))
        exact = np.flatnonzero(~observed.is_noisy)
        for values in (upper, means, worst):  # a response without noise needs no prediction
            values[:, exact] = observed.means[:, exact]
        errors = (worst - means)[:, :size] + surrogate.resolution / 2
        scalarization = surrogate.scalarization(upper)
        best, conflict = representatives(upper, means, errors, scalarization, self._count)
        lowest = observed.points[observed.means[:, :size].argmin(axis=0)][observed.is_noisy[:size]]
        return ParetoSet(at.points[best], means[best, :size], () if conflict else tuple(lowest))

    def _initial_design(self) -> Array:
        space, affordable = self._box.space, self._remaining // self._runs
        most = int(INITIAL_SHARES[1] * affordable)
        if self._enumerated is not None and len(self._enumerated) <= most:
            return self._enumerated
        count = self._initial_size(affordable, affordable)
        drawn = random_points(self._evaluator, space, space.start, count, spread=1)
        points = np.vstack([space.start, *diagonal(space, space.start), drawn])
        return np.asarray(points[unique_rows(points)][: max(most, 1)])

    def _evaluate_predicted_front(self) -> None:
        """Only simulated points are put forward, so simulate the best of the others."""
        surrogate, count = self._surrogate, min(self._count, self._remaining // self._runs)
        with one_thread():
            self._fit()
            self._propose(FINAL_GENERATIONS)
            rows = best_subset(self._predicted_values[:, : surrogate.objectives], count)
        points = self._predicted_front[rows]
        self._evaluate_if_affordable(points[~surrogate.observed.stability(points)[0]])

    def _evaluate_if_affordable(self, points: Array) -> None:
        if 0 < len(points) * self._runs <= self._remaining:
            self._evaluate(points)

    def _raced_objective(self) -> int | None:
        """The one noisy objective of a discrete problem, if there are calls for races."""
        evaluator, noisy = self._evaluator, list(self._surrogate.objective_models)
        is_ample = evaluator.budget >= _CALLS_PER_RACE * self._count
        discrete = evaluator.space.is_integer.all()
        return noisy[0] if len(noisy) == 1 and is_ample and evaluator.noisy and discrete else None

    def _is_exhausted(self) -> bool:
        evaluator, points = self._evaluator, self._enumerated
        return points is not None and not evaluator.noisy and evaluator.calls > 3 * len(points)
