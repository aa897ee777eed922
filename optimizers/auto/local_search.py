"""A trust-region search on regression models, which turns into averaging as noise takes over.

Each round probes around the centre on fresh common seeds, refits the model to all nearby runs, and
tries the step that the model recommends.
"""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np

from desim.arrays import Array
from optimizers.auto.local_model import Block, LocalModel, closeness, fit
from optimizers.auto.noise import Noise
from optimizers.auto.radius import FIRST_RADIUS, advise, limited
from optimizers.auto.stencil import stencil
from optimizers.auto.step import Step, best_step
from optimizers.auto.trial import Attempt, Merit, Verdict, try_step
from optimizers.evaluator import Evaluator, all_finite
from optimizers.space import Space

_RISK = 0.01  # of breaking any constraint on outputs, if their errors were normal and known
_LEVEL_SHARE = 0.25  # of the calls, kept to measure those constraints at the answer
_FEWEST_ROUNDS = 4  # a budget too small for so many full stencils gets thinner ones
_TOWARD_LIMITS = 0.6
_ROUNDS = 50  # a larger budget buys more seeds per round, not more rounds
_MOST_CROSSED = 25  # with more variables than this, the model leaves out cross terms


class LocalSearch:
    """Improves `x` within `space`. `value` is the latest estimate of the objective there."""

    def __init__(self, evaluator: Evaluator, space: Space, x: Array) -> None:
        self.x, self.value, self.converged = x, np.nan, False
        self.radius = limited(FIRST_RADIUS * space.scale, space, x)
        self._evaluator, self._space, self._end = evaluator, space, 0
        self._dimension = space.directions.shape[1]
        affordable = evaluator.budget >= _FEWEST_ROUNDS * (2 * self._dimension + 2)
        self._pairs = min(
            self._dimension, self._dimension if affordable else max(evaluator.budget // 20, 2)
        )
        self.round_cost = 2 * self._pairs + 2
        size = space.size
        self._crossed = size <= _MOST_CROSSED and evaluator.budget >= 2 * size * (size + 3)
        self._blocks: list[Block] = []
        self._noise, self._kept = Noise(), 0
        self._refuges = [x]  # earlier centres that may meet the constraints
        self._hessian: Array | None = None  # in the variables' own units
        self._seeds, self._flat_rounds, self._relevance = 1, 0, 1.0

    def run(self, calls: int, tolerance: float = 1e-8) -> Iterator[tuple[Array, float]]:
        """Spend at most `calls`, or less if the radius falls below `tolerance` times its scale."""
        evaluator = self._evaluator
        end = evaluator.calls + min(calls, evaluator.remaining)
        self.converged, idle = not self._dimension, 0
        while not self.converged:
            self._kept = int(_LEVEL_SHARE * calls) * self._levels_are_noisy
            self._end = end - self._kept
            if self._left < self.round_cost:
                break
            calls_before, x_before = evaluator.calls, self.x
            self._round(most_seeds=max(calls // (_ROUNDS * self.round_cost), 1))
            idle = 0 if evaluator.calls > calls_before + 1 else idle + 1
            self.converged |= idle > 3 or self._is_narrow(
                tolerance, np.array_equal(self.x, x_before)
            )
            yield self.x, self.value
        self._end, self._kept = end, 0
        for share in (0.3, 0.5, 1) if self._levels_are_noisy and self._blocks else ():
            if (seeds := int(share * (self._left - 2))) > 0:
                self._measure_level(seeds)
                yield self.x, self.value

    @property
    def _left(self) -> int:
        return self._end - self._evaluator.calls

    @property
    def _levels_are_noisy(self) -> bool:
        return self._evaluator.constrained and self._evaluator.noisy

    def _is_narrow(self, tolerance: float, stayed: bool) -> bool:
        space = self._space
        narrow = self.radius <= np.maximum(tolerance * space.scale, 1e-13 * np.abs(self.x))
        narrow |= space.whole & (self.radius <= 1) & stayed
        return bool((narrow | (space.polytope.lower == space.polytope.upper)).all())

    def _round(self, most_seeds: int) -> None:
        evaluator, space = self._evaluator, self._space
        turn = self._crossed and self._noise.rounds % 2 == 1 and not space.whole.any()
        points, along = stencil(space, self.x, self.radius, evaluator.rng, turn, self._pairs)
        if not evaluator.noisy and self._left > len(points) + 1:
            evaluator.evaluate([self.x], [0, *evaluator.fresh()])  # the start may have been quiet
        wanted = most_seeds if self._levels_are_noisy else self._seeds
        count = max(1, min(wanted, self._left // (len(points) + 1)))
        seeds = evaluator.fresh(count) if evaluator.noisy else range(1)
        unstable = self._probe(points[: self._left], seeds)
        if unstable is None:
            return
        model = self._fit()
        step, excess = self._recommend(model, unstable)
        if self._retreated(step, model, excess):
            return
        verdict = self._try(step, model, excess, seeds)
        self._seeds = (
            max(self._seeds // 2, 1) if verdict.clear else min(2 * self._seeds, most_seeds)
        )

        # What must improve is any broken constraint, or else the objective.
        if (model.gradient[1:][excess > 0] if (excess > 0).any() else model.gradient[0]).any():
            advice = advise(space, model, step, self._noise, along, self._left)
            self._forget(0.3 if advice.poor_fit else 1)
            growth = max(verdict.growth, advice.least_growth) * advice.shape
        else:  # flat or stepped: look further afield
            self._flat_rounds += 1
            self.converged = self._flat_rounds > (30 if evaluator.noisy else 8)
            growth = np.full(space.size, 3.0)
        blamed = np.abs(unstable).max(axis=0, initial=0) > 0.3
        growth[blamed] = growth[blamed].clip(max=0.6)
        self.radius = limited(self.radius * growth, space, self.x)

    def _responses(self, points: Array, seeds: range) -> Array:
        """runs[point, seed, response]. Nonlinear hard constraints join as noiseless responses."""
        runs = self._evaluator.evaluate(points, seeds).responses
        if self._space.curved is None:
            return runs
        hard = np.array([self._space.curved(point) for point in points])[:, np.newaxis]
        return np.concatenate([runs, hard.repeat(len(seeds), axis=1)], axis=2)

    def _probe(self, points: Array, seeds: range) -> Array | None:
        """Run the stencil, and return the moves that proved unstable; None if the centre did."""
        runs = self._responses(points, seeds)
        stable = all_finite(runs)
        if not stable[0]:
            self.value, self.converged = np.inf, not stable.any()
            self.x = points[stable.argmax()]
            return None
        moves = (points - self.x) / self.radius
        points, runs = points[stable], runs[stable]
        blocks = [Block(points, runs.mean(axis=1), len(seeds))]
        # One seed cannot tell noise from misfit, so a few of the points get a second.
        repeated = points[: max(min(3 + 2 * (self._pairs // 8), self._left - 1), 0)]
        if self._evaluator.noisy and len(seeds) == 1 and len(repeated) > 1:
            again = self._responses(repeated, self._evaluator.fresh())
            if np.isfinite(again).all():
                blocks.append(Block(repeated, again[:, 0], 1))
                runs = np.concatenate([runs[: len(repeated)], again], axis=1)
        self._noise.observe(self.x, moves[stable][: len(runs)], runs, self._relevance)
        for block in blocks:
            block.noise = float(self._noise.paired[0])
        self._blocks += blocks
        return moves[~stable]

    def _fit(self) -> LocalModel:
        self._blocks = [
            block
            for block in self._blocks
            if block.trust * closeness((block.points - self.x) / (2 * self.radius)).max() > 1e-4
        ]
        noise, units = self._noise.paired, np.outer(self.radius, self.radius)
        prior = np.zeros((len(noise), 1, 1)) if self._hessian is None else self._hessian
        model = fit(self._blocks, self.x, self.radius, noise, prior * units, self._crossed)
        self._hessian = model.hessian / units
        return model

    def _recommend(self, model: LocalModel, unstable: Array) -> tuple[Step, Array]:
        """The step, and the constraints' excesses with their safety margin."""
        level, error = self._noise.level(self.x, self.radius, model)
        if self._kept:  # aim for the margin that will be needed once the kept calls are spent
            error = np.minimum(error, self._noise.plain / np.sqrt(self._kept))
        safety = NormalDist().inv_cdf(1 - _RISK / max(len(level) - 1, 1))
        self.value, excess = float(level[0]), (level + safety * error)[1:]
        errors = self._noise.paired * np.sqrt(self._dimension / max(model.runs, 1))
        polytope = self._space.polytope.within(*self._safe_box())
        return best_step(model, excess, polytope, self.x, self.radius, unstable, errors), excess

    def _try(self, step: Step, model: LocalModel, excess: Array, seeds: range) -> Verdict:
        x, merit = self.x, Merit(model, step, excess, self._noise.paired)
        if np.abs(step.move).max() < 0.5 and merit.gain(model.change(step.move)) < merit.noise:
            seeds = seeds[:1]  # a short step can do little harm, so is only checked for stability
        here = self._responses(x[np.newaxis], seeds)[0].mean(axis=0)

        def attempt(factor: float) -> Attempt:
            target = x + factor * step.move * self.radius
            point = self._space.project(target.clip(*self._safe_box()), x)
            point = point if self._left >= len(seeds) else x
            there = self._responses(point[np.newaxis], seeds)[0].mean(axis=0)
            return Attempt(point, (point - x) / self.radius, there - here)

        verdict = try_step(attempt, model, merit, len(seeds))
        if verdict.accepted is None:
            self._forget(0.2)
            return verdict
        self.x, move, change = verdict.accepted
        self.value += (change if np.abs(move).max() > 0.5 else model.change(move))[0]
        self._relevance = max(float(closeness(move)), 0.1)
        if verdict.clear:
            self._blocks.append(
                Block(np.array([x, self.x]), np.array([0 * change, change]), len(seeds))
            )
        return verdict

    def _retreated(self, step: Step, model: LocalModel, excess: Array) -> bool:
        """Go back toward feasible ground if a constraint is broken and the model sees no way out.

        That happens past the point where a response saturates, as a probability does at 1.
        """
        if (excess <= 0).all():
            self._refuges.append(self.x)
            return False
        hopeless = (excess > 0) & (model.change(step.move)[1:] > -0.1 * excess)
        while self._refuges and np.abs((self._refuges[-1] - self.x) / self.radius).max() < 0.5:
            self._refuges.pop()
        if not (hopeless.any() and self._refuges):
            return False
        self.x = self._space.project((self.x + self._refuges[-1]) / 2, self._refuges[-1])
        self._relevance = 0.1
        return True

    def _safe_box(self) -> tuple[Array, Array]:
        """Steps go only part of the way to a model's limits, where a short run hides the danger."""
        reach = np.where(self._space.whole, 1, _TOWARD_LIMITS)
        lower, upper = (self.x + reach * (limit - self.x) for limit in self._space.model_limits)
        return lower, upper

    def _forget(self, factor: float) -> None:
        for block in self._blocks:
            block.trust *= factor

    def _measure_level(self, count: int) -> None:
        """Pin down the constraints with many seeds at the centre, and correct for them."""
        seeds, no_moves = self._evaluator.fresh(count), np.zeros((1, self._space.size))
        runs = self._responses(self.x[np.newaxis], seeds)
        if np.isfinite(runs).all():
            self._noise.observe(self.x, no_moves, runs, 1.0)
            model = self._fit()
            step, excess = self._recommend(model, no_moves[:0])
            if not self._retreated(step, model, excess):
                self._try(step, model, excess, seeds[:1])
