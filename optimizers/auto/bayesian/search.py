"""Bayesian optimization of one objective under constraints, within a trust region.

After a random initial design, the loop runs until a twentieth of the calls are left. Those go to
the leading candidates themselves, so that the answer does not rest on the surrogate alone.
"""

from collections.abc import Iterator

import numpy as np

from desim.arrays import Array, IntArray
from optimizers.auto.bayesian.model import SingleObjectiveSurrogate, TrustBox
from optimizers.evaluator import Evaluator
from optimizers.geometry.points import unique_rows
from optimizers.gp.acquisition import Acquisition, JointPosterior
from optimizers.gp.initial_design import random_points
from optimizers.gp.loop import FINAL_GENERATIONS, BayesianOptimization, free_variables, one_thread
from optimizers.gp.responses import BinaryResponse
from optimizers.gp.surrogate import MARGIN, OPTIMISM, PESSIMISM, Prediction
from optimizers.gp.variation import coordinate_moves

_ROWS, _ITERATIONS = 300, 30
# A fit's work is counted in responses of so many variables, up to so many times that. Beyond the
# usual work, the rows and the iterations are each cut by this power of it.
_USUAL_VARIABLES, _MAX_WIDTH, _USUAL_WORK, _CUT = 10, 3, 1.5, 0.6

_COORDINATE_MOVES, _REMEMBERED = 80, 150  # candidates: along one axis, and already simulated
_PARENTS, _ELITE_SIZES = 7, (20, 60, 150)  # by each confidence bound; and one of these at random
_SHORTLIST = 40, 30, 90, 60  # by lower bound; probability of improvement; the better half; any
_DRAWS = 48
_DESIGN_SEEDS = 3  # one seed's sample path can be far simpler than the mean, as a newsvendor's is

_INDEPENDENT_SHARE = 0.3  # of the calls come last, each on its own seed, for the constraints
_FINAL_SHARE = 0.05
_POLISH = 0.08  # radii: how far the answer may lie from a point that has been simulated
_MIN_LENGTH = 0.02  # a trust region so small means that noise is slight
_NOISELESS_SHARE = 0.5  # of the calls are left unspent if no noise has shown by then
_NOISE_CHECKS = 3  # rows of each response, replicated before noise is ruled out


class SingleObjectiveSearch(BayesianOptimization[Array]):
    """Improves on `x`, within `calls` calls."""

    population, generations = (80, 150), 6
    _surrogate: SingleObjectiveSurrogate

    def __init__(self, evaluator: Evaluator, x: Array, calls: int) -> None:
        width = min(max(free_variables(evaluator) / _USUAL_VARIABLES, 1), _MAX_WIDTH)
        work = (1 + len(evaluator.excess_names)) * width * min(calls / _ROWS, 1)
        cut = max(work / _USUAL_WORK, 1) ** _CUT
        self._region, self._iterations = TrustBox(evaluator.space), int(_ITERATIONS / cut)
        surrogate = SingleObjectiveSurrogate(evaluator, int(_ROWS / cut), self._region)
        super().__init__(evaluator, surrogate, calls)
        self.incumbent, self._leaders, self._calls = x, x[np.newaxis], calls

    def run(self) -> Iterator[Array]:
        affordable = self._calls // self._runs
        count = self._initial_size(min(affordable, self._surrogate.rows), affordable)
        design = random_points(self._evaluator, self._evaluator.space, self.incumbent, count, 1)
        self._evaluate(np.vstack([self.incumbent, design]), per_seed=count // _DESIGN_SEEDS + 1)
        reserve = max(_FINAL_SHARE * self._calls, 2 * self._runs)
        for incumbent in self.iterate(self._remaining / self._iterations, reserve):
            yield incumbent
            if self._favours_local_search():
                self._recommend()
                yield self.incumbent
                return
        with one_thread():
            self._fit()
            candidates = self._propose(FINAL_GENERATIONS)
        for stages in (2, 1):
            if count := self._remaining // (stages * self._runs):
                self._evaluate(candidates.points[_ranking(candidates)[:count]])
            candidates = self._recommend()
            yield self.incumbent

    def _fit(self) -> None:
        self._surrogate.fit(self._evaluator.space, self.incumbent)

    def _propose(self, generations: int) -> Prediction:
        surrogate, space, x = self._surrogate, self._evaluator.space, self.incumbent
        region = self._region.around(x)
        # Another basin often lies along one variable, so such moves may leave the trust region.
        moves = coordinate_moves(space.within(*space.safe_box(x)), x, _COORDINATE_MOVES, self._rng)
        known = np.vstack([x, self._leaders, surrogate.stable_points[:_REMEMBERED], moves])
        candidates = self._evolve(region, known, generations)
        # No prediction can promise that a point is stable, once some have proved not to be.
        safe = surrogate.predict(surrogate.stable_points) if surrogate.unstable_rows else candidates
        self.incumbent, self._leaders = _best(safe), _leaders(candidates)
        (lower, upper), points = region.box, candidates.points
        exempt = {point.tobytes() for point in (self.incumbent, *moves)}
        allowed = np.array([point.tobytes() in exempt for point in points])
        allowed |= ((lower <= points) & (points <= upper)).all(axis=1)
        return candidates.take(np.flatnonzero(allowed))

    def _parents(self, candidates: Prediction) -> tuple[Array, Array]:
        elite = _ranking(candidates, 0, 0)[: self._rng.choice(_ELITE_SIZES)]
        return _leaders(candidates), candidates.points[elite]

    def _acquisition(self, candidates: Prediction) -> Acquisition:
        shortlist = self._shortlist(candidates)
        posterior = JointPosterior(self._surrogate, shortlist, _DRAWS, self._rng)
        violations = posterior.draws[1:].clip(min=0).sum(axis=0)
        winners = np.lexsort([posterior.draws[0], violations], axis=0)[0]
        leads = shortlist.means[winners, 0] - posterior.means[0][0]
        terms = posterior.variance_reductions(winners, 0 * winners, leads, self._runs)
        return Acquisition(shortlist.points, terms)

    def _shortlist(self, candidates: Prediction) -> Prediction:
        """The incumbent first, and then few enough others for a joint posterior."""
        from scipy.special import log_ndtr

        _, means, sds = candidates
        best, optimistic = _ranking(candidates)[0], _ranking(candidates, -OPTIMISM, -OPTIMISM)
        to_beat = np.r_[means[best, 0], np.zeros(means.shape[1] - 1)]
        probable = np.argsort(-log_ndtr((to_beat - means) / (sds + 1e-12)).sum(axis=1))
        shuffled = map(self._rng.permutation, (optimistic[: len(optimistic) // 2], optimistic))
        orders = zip([optimistic, probable, *shuffled], _SHORTLIST, strict=True)
        rows = np.concatenate([[best], *(order[:count] for order, count in orders)])
        return candidates.take(np.array(list(dict.fromkeys(rows))))

    def _points_per_seed(self) -> int:
        evaluator, models = self._evaluator, self._surrogate.models
        is_late = evaluator.constrained and self._remaining < _INDEPENDENT_SHARE * self._calls
        if is_late or any(isinstance(each, BinaryResponse) for each in models.values()):
            return 1
        most = super()._points_per_seed()
        # Where each seed has its own optimum, that of the mean needs many seeds.
        is_biased = evaluator.noisy and models[0].gp.has_seed_bias
        return min(free_variables(evaluator) + 2, most) if is_biased else most

    def _observe(self, batch: Array, responses: Array) -> None:
        with one_thread():
            outliers = self._surrogate.outliers(batch, responses)
        self._region.resize(self.incumbent, batch, outliers)

    def _favours_local_search(self) -> bool:
        """It does better where there is little noise, or where most of the space is unstable."""
        evaluator, surrogate = self._evaluator, self._surrogate
        is_small = self._region.length < _MIN_LENGTH and not evaluator.space.is_integer.all()
        if is_small or surrogate.unstable_rows > len(surrogate.stable_points):
            return True
        if evaluator.noisy or self._remaining > _NOISELESS_SHARE * self._calls:
            return False
        # Rare noise shows only where it struck, so the largest residuals are replicated first.
        residuals = [model.gp.leave_one_out_residuals for model in surrogate.models.values()]
        rows = np.column_stack([np.argsort(-each)[:_NOISE_CHECKS] for each in residuals]).ravel()
        points = surrogate.data.points[rows[: min(2 * _NOISE_CHECKS, self._remaining)]]
        evaluator.evaluate(points, evaluator.fresh())
        return not evaluator.noisy

    def _recommend(self) -> Prediction:
        """Refit, and make a simulated point the incumbent, or one with slightly changed reals."""
        surrogate, is_integer = self._surrogate, self._evaluator.space.is_integer
        with one_thread():
            self._fit()
            # Beside a cliff the fit may write off real values as misfit, and favour their points.
            outliers = surrogate.outliers(surrogate.data.points, surrogate.data.responses)
            points = surrogate.stable_points if outliers.all() else surrogate.data.points[~outliers]
            candidates = surrogate.predict(points[unique_rows(points)])
            if not (is_integer.all() or outliers.any()):
                best = _best(candidates)
                radius = _POLISH * self._region.radius(best) * ~is_integer
                nearby = self._region.around(best).within(best - radius, best + radius)
                candidates = self._evolve(nearby, best[np.newaxis], self.generations)
        self.incumbent = _best(candidates)
        return candidates


def _ranking(candidates: Prediction, bound: float = PESSIMISM, margin: float = MARGIN) -> IntArray:
    """Best first: by the constraints plus `margin` sds, then by the objective plus `bound`."""
    _, means, sds = candidates
    violation = (means[:, 1:] + margin * sds[:, 1:]).clip(min=0).sum(axis=1)
    return np.lexsort([means[:, 0] + bound * sds[:, 0], violation])


def _best(candidates: Prediction) -> Array:
    return np.asarray(candidates.points[_ranking(candidates)[0]])


def _leaders(candidates: Prediction) -> Array:
    """The best by three confidence bounds, from upper to lower. The incumbent is repeated."""
    bounds = (PESSIMISM, MARGIN), (-OPTIMISM / 2, 0), (-OPTIMISM, -OPTIMISM / 2)
    rows = np.concatenate([_ranking(candidates, *each)[:_PARENTS] for each in bounds])
    return np.asarray(candidates.points[np.r_[rows[:1].repeat(_PARENTS // 2), rows]])
