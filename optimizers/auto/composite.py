"""Search for a known function of unknown means, such as "(expected(wait) - 10)**2".

One replication says nothing unbiased about such an objective, but it does about each mean. So the
means are emulated, and the objective and the constraints are computed from the emulator (Astudillo
and Frazier, 2019, "Bayesian Optimization of Composite Functions"). Each wave is chosen by Thompson
sampling: draw the means from their posterior, and simulate the point that would then be best.
"""

import numpy as np

from desim.arrays import Array, IntArray
from optimizers.evaluator import BUDGET_SPENT, Evaluator
from optimizers.geometry.points import uniform_points, unique_rows
from optimizers.gp.emulator import Emulator, WavePlan
from optimizers.gp.loop import free_variables, is_small_enough, on_one_thread
from optimizers.gp.process import cholesky
from optimizers.gp.variation import offspring
from optimizers.method import Search
from optimizers.problem.distances import CALLS_PER_VARIABLE

_CANDIDATES, _ELITE = 60, 12  # in each generation of the search for candidates
_GENERATIONS, _FINAL_GENERATIONS = 3, 15
_EXPLORATION = 3.0  # the draws' sd, in posterior sds. Slopes are learned from points set apart.
_MARGIN, _NEAREST = 3.0, 40  # standard errors of the confirmation's test; rows that show them
_NUDGE = 1e-3
_WIDENING = 1.5  # of the emulator's box, within which candidates lie


def suits_composite_search(evaluator: Evaluator) -> bool:
    return bool(
        evaluator.noisy
        and evaluator.scorer.terms
        and is_small_enough(evaluator)
        and np.isfinite(evaluator.space.box).all()
        and evaluator.remaining >= CALLS_PER_VARIABLE * free_variables(evaluator) / 2
    )


def composite_search(evaluator: Evaluator, x: Array) -> Search:
    evaluator.models_means = True
    plan = WavePlan.within(evaluator.remaining, free_variables(evaluator), noisy=True)
    search = _CompositeSearch(evaluator)
    search.emulator.explore(x, plan)
    calls = 0
    while evaluator.remaining >= plan.runs and evaluator.calls > calls:
        calls, candidates = evaluator.calls, search.ranked_candidates(x, _GENERATIONS)
        yield (x := candidates[0])
        search.emulator.add_wave(search.thompson_sample(candidates, plan.points), plan.runs)
    yield search.ranked_candidates(x, _FINAL_GENERATIONS)[0]
    return BUDGET_SPENT


class _CompositeSearch:
    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, self._rng = evaluator, evaluator.rng
        self.emulator = Emulator(evaluator, points_per_seed=1)
        self._margins = np.zeros(1)

    @on_one_thread
    def ranked_candidates(self, x: Array, generations: int) -> Array:
        """Points from an evolutionary search of the emulator's means, the best first."""
        emulator, region = self.emulator, self.emulator.region(_WIDENING)
        points = np.array([x])
        self._margins = self._safety_margins(x)
        responses = self._responses(points, emulator.means(points))
        new = uniform_points(region, self._rng, _CANDIDATES)
        for _ in range(generations):
            if len(new) and len(new := new[emulator.is_stable(new)]):
                points = np.vstack([points, new])
                responses = np.vstack([responses, self._responses(new, emulator.means(new))])
            distinct = unique_rows(points)
            order = distinct[_ranking(responses[distinct])]
            points, responses, elite = points[order], responses[order], points[order[:_ELITE]]
            new = offspring(region, elite, elite, emulator.box.half_width, _CANDIDATES, self._rng)
        return points

    @on_one_thread
    def thompson_sample(self, candidates: Array, count: int) -> Array:
        means = self.emulator.means(candidates)
        factors = np.array([_factor(each) for each in self.emulator.covariances(candidates)])
        errors = factors @ self._rng.standard_normal((*factors.shape[:2], count))
        draws = means + _EXPLORATION * errors.transpose(2, 1, 0)
        return candidates[[_ranking(self._responses(candidates, each))[0] for each in draws]]

    def _safety_margins(self, x: Array) -> Array:
        """For each response: the slack that its test needs, by the rows near `x`.

        Each row's residual is carried to the responses by their slopes. Its mean corrects the
        emulator, whose separate errors need not cancel as those of the means do.
        """
        evaluator, (points, means, runs) = self._evaluator, self.emulator.rows_nearest(x, _NEAREST)
        if not (evaluator.constrained and evaluator.planned_test and len(points) > 2):
            return np.zeros(1)
        self._margins, fitted = np.zeros(1), self.emulator.means(points)
        nudged = self._responses(points, fitted + _NUDGE * (means - fitted))
        residuals = np.nan_to_num((nudged - self._responses(points, fitted))[:, 1:] / _NUDGE)
        share = np.sqrt(runs / evaluator.planned_test[0] + 1 / len(points))
        return np.concatenate(
            [[0], residuals.mean(axis=0) + _MARGIN * share * residuals.std(axis=0)]
        )

    def _responses(self, points: Array, means: Array) -> Array:
        respond, by_key = self._evaluator.responses_to, self.emulator.by_key
        found = [respond(x, by_key(own)) for x, own in zip(points, means, strict=True)]
        return np.asarray(found + self._margins)


def _factor(covariance: Array) -> Array:
    scale = np.abs(covariance.diagonal()).max() or 1.0
    return np.asarray(np.sqrt(scale) * cholesky(covariance / scale))


def _ranking(responses: Array) -> IntArray:
    """Feasible points by their objective, and then the others by their violations."""
    responses = np.where(np.isnan(responses), np.inf, responses)
    violations = responses[:, 1:].clip(0, 1e100)
    return np.lexsort([responses[:, 0], (violations / (violations.mean(axis=0) + 1e-300)).sum(1)])
