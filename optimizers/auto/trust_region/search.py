"""The trust region's iterations, called rounds.

Each samples a stencil on fresh common seeds, refits the model to all nearby replications, solves
the subproblem, tests the step, and updates the radius.
"""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from desim.arrays import Array
from optimizers.auto.trust_region.acceptance import MeritFunction, StepOutcome, TrialPoint, try_step
from optimizers.auto.trust_region.model import QuadraticModel, SampleBlock, locality_weight
from optimizers.auto.trust_region.radius import FIRST_RADIUS, clip_radius, update_radius
from optimizers.auto.trust_region.sampling import StencilSampler
from optimizers.auto.trust_region.subproblem import ModelStep, model_step
from optimizers.evaluator import Evaluator
from optimizers.geometry.space import Space

FINE_TOLERANCE, COARSE_TOLERANCE = 1e-8, 1e-3  # final radii, as shares of a variable's scale

_RISK = 0.005  # of violating any constraint on outputs, if their errors were normal and known
_LEVEL_SHARE = 0.25  # of the calls, kept to measure those constraints at the answer
_LEVEL_STAGES = 0.3, 0.5, 1  # shares of what is left of them, with a correction after each
_ROUNDS = 50  # a larger budget buys more seeds per round, not more rounds
_IDLE_ROUNDS = 3  # that may pass with nothing new to simulate
_FLAT_ROUNDS, _FLAT_NOISY_ROUNDS = 8, 30  # that may pass with no slope in sight
_FLAT_GROWTH = 3.0
_UNSTABLE_SHRINKAGE, _INVOLVED = 0.6, 0.3  # if so many radii toward an unstable point
_SHORT_STEP = 0.5  # radii
_MIN_RELEVANCE = 0.1  # of what was known about the noise, after a long move
_MIN_RELIEF = 0.1  # a step that removes under this share of an excess is no way out
_CONSERVATIVE_ERROR = 3.0  # times each slope: the error that a conservative step assumes
_ROUNDING = 1e-13


class TrustRegionSearch:
    """Improves `x` within `space`. `value` is the latest estimate of the objective there.

    centres: each round's centre, with the estimate that it had then.
    """

    def __init__(self, evaluator: Evaluator, space: Space, x: Array) -> None:
        self.x, self.value, self.converged = x, np.nan, False
        self.radius = clip_radius(FIRST_RADIUS * space.scale, space, x, has_poles=True)
        self.centres: list[tuple[Array, float]] = []
        self._evaluator, self._space = evaluator, space
        self._sampler = StencilSampler(evaluator, space)
        self.round_cost = self._sampler.round_cost
        self._feasible = [x]  # earlier centres that may meet the constraints
        self._end = self._reserve = self._flat_rounds = 0
        self._seeds, self._is_settled = 1, False

    def run(self, calls: int, tolerance: float = FINE_TOLERANCE) -> Iterator[tuple[Array, float]]:
        """Spend at most `calls`, or less if the radius falls below `tolerance` times its scale."""
        evaluator = self._evaluator
        end = evaluator.calls + min(calls, evaluator.remaining)
        self.converged, idle = not self._sampler.dimension, 0
        while not self.converged:
            self._reserve = int(_LEVEL_SHARE * calls) * self._levels_are_noisy
            self._end = end - self._reserve
            if self._left < self.round_cost:
                break
            calls_before, x_before = evaluator.calls, self.x
            self._round(most_seeds=max(calls // (_ROUNDS * self.round_cost), 1))
            idle = 0 if evaluator.calls > calls_before + 1 else idle + 1
            stayed = np.array_equal(self.x, x_before)
            self.converged |= idle > _IDLE_ROUNDS or self._is_narrow(tolerance, stayed)
            yield self.x, self.value
        self._end, self._reserve = end, 0
        for share in _LEVEL_STAGES if self._levels_are_noisy and self._sampler.blocks else ():
            if (seeds := int(share * (self._left - 2))) > 0:
                self._correct_level(seeds, is_last=share == 1)
                yield self.x, self.value

    @property
    def _left(self) -> int:
        return self._end - self._evaluator.calls

    @property
    def _levels_are_noisy(self) -> bool:
        return self._evaluator.constrained and self._evaluator.noisy

    def _round(self, most_seeds: int) -> None:
        wanted = most_seeds if self._levels_are_noisy else min(self._seeds, most_seeds)
        sample = self._sampler.sample(self.x, self.radius, wanted, self._end, self._is_settled)
        if not sample.stable[0]:
            self.x, self.value = sample.points[sample.stable.argmax()], np.inf
            self.converged = not sample.stable.any()
            return
        unstable = (sample.points[~sample.stable] - self.x) / self.radius
        model = self._sampler.fit(self.x, self.radius)
        step, excess = self._propose_step(model, unstable)
        if (excess <= 0).all():
            self.centres.append((self.x, self.value))
        if self._restored_feasibility(step, model, excess):
            return
        outcome = self._try(step, model, excess, sample.seeds)
        self._is_settled = outcome.accepted is not None and not outcome.clear
        fewer, more = max(self._seeds // 2, 1), min(2 * self._seeds, most_seeds)
        self._seeds = fewer if outcome.clear else more

        growth = self._growth(model, step, excess, outcome, sample.tangents)
        involved = np.abs(unstable).max(axis=0, initial=0) > _INVOLVED
        growth[involved] = growth[involved].clip(max=_UNSTABLE_SHRINKAGE)
        self.radius = clip_radius(
            self.radius * growth, self._space, self.x, self._sampler.has_poles
        )

    def _propose_step(
        self, model: QuadraticModel, unstable: Array, conservative: bool = False
    ) -> tuple[ModelStep, Array]:
        """The step, and the constraints' excesses with their safety margin.

        conservative: go as far as feasibility takes, but only a little way for a gain.
        """
        noise = self._sampler.noise
        level, error = noise.level(self.x, self.radius, model)
        if self._reserve:  # aim for the margin that will be needed once the reserve is spent
            error = np.minimum(error, noise.marginal / np.sqrt(self._reserve))
        safety = NormalDist().inv_cdf(1 - _RISK / max(len(level) - 1, 1))
        self.value, excess = float(level[0]), (level + safety * error)[1:]
        errors = noise.paired * np.sqrt(self._sampler.dimension / max(model.runs, 1))
        if conservative:
            errors = errors + _CONSERVATIVE_ERROR * np.linalg.norm(model.gradient, axis=1)
        polytope = self._space.polytope.within(*self._space.safe_box(self.x))
        return model_step(model, excess, polytope, self.x, self.radius, unstable, errors), excess

    def _restored_feasibility(self, step: ModelStep, model: QuadraticModel, excess: Array) -> bool:
        """Backtrack toward a feasible centre if the model cannot reduce a violation.

        That happens past the point where a response saturates, as a probability does at 1.
        """
        if (excess <= 0).all():
            self._feasible.append(self.x)
            return False
        saturated = (excess > 0) & (model.change(step.move)[1:] > -_MIN_RELIEF * excess)
        while self._feasible and _is_short((self._feasible[-1] - self.x) / self.radius):
            self._feasible.pop()
        if not (saturated.any() and self._feasible):
            return False
        self.x = self._space.project((self.x + self._feasible[-1]) / 2, self._feasible[-1])
        self._sampler.relevance = _MIN_RELEVANCE
        return True

    def _try(
        self, step: ModelStep, model: QuadraticModel, excess: Array, seeds: range
    ) -> StepOutcome:
        x, sampler = self.x, self._sampler
        merit = MeritFunction(model, step, excess, sampler.noise.paired)
        if _is_short(step.move) and merit.reduction(model.change(step.move)) < merit.noise:
            seeds = seeds[:1]  # a short step can do little harm, so is only checked for stability
        here = sampler.responses(x[np.newaxis], seeds)[0].mean(axis=0)

        def attempt(factor: float) -> TrialPoint:
            target = x + factor * step.move * self.radius
            point = self._space.project(target.clip(*self._space.safe_box(x)), x)
            point = point if self._left >= len(seeds) else x
            there = sampler.responses(point[np.newaxis], seeds)[0].mean(axis=0)
            return TrialPoint(point, (point - x) / self.radius, there - here)

        outcome = try_step(attempt, model, merit, len(seeds))
        if outcome.accepted is None:
            return outcome
        self.x, move, change = outcome.accepted
        self.value += (model.change(move) if _is_short(move) else change)[0]
        sampler.relevance = max(float(locality_weight(move)), _MIN_RELEVANCE)
        if outcome.clear:
            ends, changes = np.array([x, self.x]), np.array([0 * change, change])
            sampler.blocks.append(SampleBlock(ends, changes, len(seeds)))
        return outcome

    def _growth(
        self,
        model: QuadraticModel,
        step: ModelStep,
        excess: Array,
        outcome: StepOutcome,
        tangents: Array,
    ) -> Array:
        """A factor for each variable's radius."""
        # What must improve is any violated constraint, or else the objective.
        slopes = model.gradient[1:][excess > 0] if (excess > 0).any() else model.gradient[0]
        if not slopes.any():  # flat or stepped: look further afield
            self._flat_rounds += 1
            patience = _FLAT_NOISY_ROUNDS if self._evaluator.noisy else _FLAT_ROUNDS
            self.converged = self._flat_rounds > patience
            return np.full(self._space.size, _FLAT_GROWTH)
        update = update_radius(self._space, model, step, self._sampler.noise, tangents, self._left)
        return max(outcome.growth, update.least_growth) * update.shape

    def _correct_level(self, count: int, is_last: bool) -> None:
        """Estimate the constraints with many seeds at the centre, and correct for them.

        No stencil will check the model again, so the last move may only be toward safety.
        """
        seeds, no_moves = self._evaluator.fresh(count), np.zeros((1, self._space.size))
        runs = self._sampler.responses(self.x[np.newaxis], seeds)
        if np.isfinite(runs).all():
            self._sampler.noise.observe(self.x, no_moves, runs, 1.0)
            model = self._sampler.fit(self.x, self.radius)
            step, excess = self._propose_step(model, no_moves[:0], conservative=True)
            stays = is_last and (excess <= 0).all()
            if not (stays or self._restored_feasibility(step, model, excess)):
                self._try(step, model, excess, seeds[:1])

    def _is_narrow(self, tolerance: float, stayed: bool) -> bool:
        space = self._space
        narrow = self.radius <= np.maximum(tolerance * space.scale, _ROUNDING * np.abs(self.x))
        narrow |= space.is_integer & (self.radius <= 1) & stayed
        return bool((narrow | (space.polytope.lower == space.polytope.upper)).all())


def _is_short(move: Array) -> bool:
    return bool(np.abs(move).max() < _SHORT_STEP)
