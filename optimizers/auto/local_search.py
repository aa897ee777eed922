"""A trust-region search on regression models, which turns into averaging as noise takes over.

Each round probes around the centre on fresh common seeds, refits the model to all nearby runs, and
tries the step that it recommends. Far from the optimum the radius follows the steps. Near it, the
radius stays wide enough to see the curvature through the noise, so the runs pile up in one model.
"""

from collections.abc import Iterator

import numpy as np

from desim.arrays import Array
from optimizers.auto.local_model import Block, LocalModel, closeness, fit
from optimizers.auto.noise import Noise
from optimizers.auto.stencil import stencil
from optimizers.auto.step import REACH, Step, best_step
from optimizers.evaluator import Evaluator
from optimizers.space import Space

FIRST_RADIUS = 0.1  # as a share of each variable's scale
import os
def P(k,d): return float(os.environ.get(k,d))
_RESOLUTION = P("R1",10.0)  # the radius, in standard errors that the answer will have at the end
_SAFETY = 2.0  # how far inside a constraint on outputs to aim, in standard errors
_ROUNDS = 50
_LEVEL_SHARE = 0.25  # of the calls, kept to measure the constraints at the answer
_MOST_CROSSED = 25


class LocalSearch:
    """Improves `x` within `space`. `value` and `excess` are the latest estimates there."""

    def __init__(self, evaluator: Evaluator, space: Space, x: Array, noisy: bool) -> None:
        self.x, self.value, self.converged = x, np.nan, False
        self.radius = FIRST_RADIUS * space.scale
        self._evaluator, self._space, self._noisy = evaluator, space, noisy
        size, self._fixed = space.size, space.polytope.lower == space.polytope.upper
        self._dimension = max(space.directions.shape[1], 1)
        self._crossed = size <= _MOST_CROSSED and evaluator.budget >= 2 * size * (size + 3)
        self._blocks: list[Block] = []
        self._noise: Noise | None = None
        self._hessian: Array | None = None  # in the variables' own units
        self._seeds, self._rounds, self._flat_rounds, self._relevance = 1, 0, 0, 1.0
        self._limit_radius()

    @property
    def round_cost(self) -> int:
        return 2 * self._dimension + 2

    def run(self, calls: int, tolerance: float = 1e-8) -> Iterator[tuple[Array, float]]:
        """Spend at most `calls`, or less if the radius falls below `tolerance` times its scale."""
        evaluator = self._evaluator
        end = evaluator.calls + min(calls, evaluator.remaining)
        kept = int(_LEVEL_SHARE * calls) if evaluator.constrained and self._noisy else 0
        self.converged, idle = not self._space.directions.size, 0
        while not self.converged and end - kept - evaluator.calls >= self.round_cost:
            before, earlier = evaluator.calls, self.x
            self._round(end - kept, calls)
            idle = 0 if evaluator.calls > before else idle + 1
            smallest = np.maximum(tolerance * self._space.scale, 1e-13 * np.abs(self.x))
            narrow = (self.radius <= smallest) | self._fixed
            narrow |= self._space.whole & (self.radius <= 1) & np.array_equal(self.x, earlier)
            self.converged |= idle > 3 or bool(narrow.all())
            yield self.x, self.value
        for share in (0.3, 0.5, 1) if kept and self._blocks else ():
            if (count := int(share * (end - evaluator.calls - 2))) > 0:
                self._measure_level(count, end)
                yield self.x, self.value

    def _round(self, end: int, calls: int) -> None:
        evaluator, space = self._evaluator, self._space
        turn = self._crossed and self._rounds % 2 == 1 and not space.whole.any()
        points, along = stencil(space, self.x, self.radius, evaluator.rng, turn)
        self._rounds += 1
        left = end - evaluator.calls
        count = max(1, min(self._seeds, left // (len(points) + 1)))
        seeds = evaluator.fresh(count) if self._noisy else range(1)
        unstable = self._probe(points[:left], seeds, end)
        if unstable is None:
            return
        model = self._fit()
        step, excess = self._recommend(model, unstable)
        growth, clear = self._try(step, model, excess, seeds, end)

        flat = not model.gradient[0].any() and not model.gradient[1:][excess > 0].any()
        flat |= bool((excess > 0).any() and not model.gradient[1:][excess > 0].any())
        if flat:
            self._flat_rounds += 1
            self.converged = self._flat_rounds > (30 if self._noisy else 8)
            growth = 3.0
        else:
            growth = self._against_noise(growth, step, model, along, end - evaluator.calls)
        blamed = np.abs(unstable).max(axis=0, initial=0).clip(max=1)
        self.radius = self.radius * np.where(blamed > 0.3, min(growth, 0.6), growth)
        self._limit_radius()
        if P("TR",0): print(evaluator.calls,self.x.round(3),self.radius.round(3),len(seeds),round(growth,2),clear,self._noise.paired.round(3),self._noise.rough.round(3),model.residual.round(3),round(model.runs),excess.round(3))
        most = max(calls // (_ROUNDS * self.round_cost), 1) if self._noisy else 1
        self._seeds = max(self._seeds // 2, 1) if clear else min(2 * self._seeds, most)

    def _responses(self, points: Array, seeds: range) -> Array:
        """runs[point, seed, response]. Nonlinear hard constraints join as noiseless responses."""
        runs = self._evaluator.evaluate(points, seeds).responses
        if self._space.curved is None:
            return runs
        hard = np.array([self._space.curved(point) for point in points])[:, np.newaxis]
        return np.concatenate([runs, hard.repeat(len(seeds), axis=1)], axis=2)

    def _probe(self, points: Array, seeds: range, end: int) -> Array | None:
        """Run the stencil, and return the moves that proved unstable; None if the centre did."""
        runs = self._responses(points, seeds)
        stable = np.isfinite(runs).all(axis=(1, 2))
        if not stable[0]:
            self.value, self.converged = np.inf, not stable.any()
            self.x = points[runs[..., 0].mean(axis=1).argmin()]
            return None
        unstable = (points[~stable] - self.x) / self.radius
        points, runs = points[stable], runs[stable]
        self._noise = self._noise or Noise(runs.shape[2])
        self._blocks.append(Block(points, runs.mean(axis=1), len(seeds)))
        centre_runs = runs[0]
        # One seed cannot tell noise from misfit, so a few of the points get a second.
        repeated = points[: min(3 + 2 * (self._dimension // 8), end - self._evaluator.calls - 1)]
        if (
            self._noisy
            and len(seeds) == 1
            and len(repeated) > 1
            and end - self._evaluator.calls > 2
        ):
            again = self._responses(repeated, self._evaluator.fresh())
            if np.isfinite(again).all():
                self._blocks.append(Block(repeated, again[:, 0], 1))
                runs = np.concatenate([runs[: len(repeated)], again], axis=1)
                centre_runs = runs[0]
        self._noise.observe((points[: len(runs)] - self.x) / self.radius, runs, self._relevance)
        self._noise.observe_centre(self.x, centre_runs)
        for block in self._blocks[-2:]:
            block.noise = block.noise or float(self._noise.paired[0])
        return unstable

    def _fit(self) -> LocalModel:
        assert self._noise is not None
        noise, size = self._noise.paired, self._space.size
        self._blocks = [
            block
            for block in self._blocks
            if block.trust * closeness((block.points - self.x) / (2 * self.radius)).max() > 1e-4
        ]
        units = np.outer(self.radius, self.radius)
        prior = (
            np.zeros((len(noise), size, size)) if self._hessian is None else self._hessian * units
        )
        model = fit(self._blocks, self.x, self.radius, noise, prior, self._crossed)
        self._hessian = model.hessian / units
        return model

    def _recommend(self, model: LocalModel, unstable: Array) -> tuple[Step, Array]:
        """The step, the constraints' excesses with a safety margin, and the slopes' error."""
        assert self._noise is not None
        level, error = self._noise.level(self.x, self.radius, model)
        self.value, excess = float(level[0]), (level + _SAFETY * error)[1:]
        slope_error = float(self._noise.paired[0] * np.sqrt(self._dimension / max(model.runs, 1)))
        polytope = self._space.polytope
        step = best_step(model, excess, polytope, self.x, self.radius, unstable, 2 * slope_error)
        return step, excess

    def _try(
        self, step: Step, model: LocalModel, excess: Array, seeds: range, end: int
    ) -> tuple[float, bool]:
        """Take the step, or a shorter or longer one, unless the runs speak against it.

        Returns the factor for the radius, and whether the gain stood out from the noise.
        """
        assert self._noise is not None
        evaluator, x = self._evaluator, self.x
        strength = np.linalg.norm(model.gradient, axis=1)
        fallback = (strength[0] or 1) / (strength[1:] + np.abs(excess) + 1e-300)
        penalty = 2 * np.maximum(step.prices, fallback)

        def gain(change: Array) -> float:
            return float(
                penalty @ (excess.clip(min=0) - (excess + change[1:]).clip(min=0)) - change[0]
            )

        weights = np.r_[
            1, penalty * (excess + model.change(step.move)[1:] > -2 * self._noise.paired[1:])
        ]
        error = float(np.linalg.norm(weights * self._noise.paired))
        if np.abs(step.move).max() < 0.5 and gain(model.change(step.move)) < error:
            seeds = seeds[
                :1
            ]  # a short step can do little harm, so it is only checked for stability
        error *= np.sqrt(2 / len(seeds))
        here = self._responses(x[np.newaxis], seeds)[0].mean(axis=0)

        def attempt(factor: float) -> tuple[Array, Array, float]:
            point = self._space.project(x + factor * step.move * self.radius, x)
            if end - evaluator.calls < len(seeds):
                return x, here, 0.0
            there = self._responses(point[np.newaxis], seeds)[0].mean(axis=0)
            return point, there, gain(there - here) if np.isfinite(there).all() else -np.inf

        for factor in (1.0, 0.5, 0.2):
            point, there, actual = attempt(factor)
            move = (point - x) / self.radius
            expected = gain(model.change(move))
            tolerance = 2.5 * error * max(1.0, float(np.linalg.norm(move)))
            if actual >= 0.1 * max(expected, 0) - tolerance:
                break
        else:
            self._forget(0.2)
            return 0.4, True
        length, clear = float(np.abs(move).max()), min(actual, expected) > tolerance
        if factor == 1 and length > 0.9 * REACH:
            while clear and factor < 30:
                further = attempt(2 * factor)
                if further[2] <= actual + error * factor:
                    break
                (point, there, actual), factor = further, 2 * factor
        self._blocks.append(
            Block(np.array([x, point]), np.array([here, there]), len(seeds), float(clear))
        )
        self.x, self.value = point, self.value + (there - here if clear else model.change(move))[0]
        self._relevance = float(closeness(factor * step.move).clip(min=0.1))
        if factor < 1:
            return 0.6, clear
        good = actual >= 0.5 * expected - tolerance
        return float(
            np.clip(length * factor / 1.2, 0.35, 3 if good and clear else 1.3 if good else 0.8)
        ), clear

    def _against_noise(
        self, growth: float, step: Step, model: LocalModel, along: Array, calls_left: int
    ) -> float:
        """Keep the radius wide enough to beat the noise, as long as a quadratic fits."""
        assert self._noise is not None
        weights = np.r_[1, step.prices]
        noise, rough, misfit = (
            float(np.linalg.norm(weights * sd))
            for sd in (self._noise.paired, self._noise.rough, model.residual)
        )
        error_now = 3.5 * rough * np.sqrt(self._dimension / (model.runs + 1))
        final = np.sqrt(self._dimension / (model.runs + calls_left + 1))
        needed = final * max(_RESOLUTION * noise, P("R2", 30) * rough)

        def surely(curvatures: Array) -> Array:
            return np.sqrt((curvatures**2 - error_now**2).clip(min=0))

        self._reshape(surely(np.diag(step.hessian)) + 0.03 * np.abs(model.gradient[0]) + P("FL",0.2) * needed)
        # A constraint's level is noisy too, and the next correction to it must be within reach.
        slopes = np.linalg.norm(model.gradient[1:], axis=1)[step.prices > 0]
        shifts = self._noise.plain[1:][step.prices > 0] / np.sqrt(self._rounds) / slopes
        growth = max(growth, min(np.sqrt(shifts.max(initial=0)), 1.5))
        if misfit > P("M1", 3) * noise:
            self._forget(0.3)
            return growth
        if len(along):
            signal = surely(np.einsum("ki,ij,kj->k", along, step.hessian, along)).mean()
        else:
            signal = np.abs(model.gradient[0]).mean() / 3
        wanted = (needed / (signal + 1e-300)) ** 0.3
        return max(growth, min(wanted, P("G",1.5) if misfit < P("M2", 1.7) * noise else 0.85))

    def _reshape(self, effects: Array) -> None:
        """Move toward radii at which all variables have the same effect."""
        free = ~self._fixed
        if effects[free].any():
            logs = np.log(effects[free].clip(min=1e-3 * effects[free].max()))
            self.radius[free] *= np.exp(P("SH",0.25) * (logs.mean() - logs)).clip(0.5, 1.5)

    def _forget(self, factor: float) -> None:
        for block in self._blocks:
            block.trust *= factor

    def _limit_radius(self) -> None:
        space = self._space
        lower, upper = space.box
        widest = np.where(
            np.isfinite(upper - lower),
            space.scale / 2,
            1e3 * np.maximum(space.scale, np.abs(self.x)),
        )
        self.radius = np.maximum(
            np.minimum(self.radius, widest), np.maximum(space.whole, 1e-14 * space.scale)
        )

    def _measure_level(self, count: int, end: int) -> None:
        """Pin down the constraints with many seeds at the centre, and correct for what they show."""
        assert self._noise is not None
        seeds = self._evaluator.fresh(count)
        runs = self._responses(self.x[np.newaxis], seeds)
        if np.isfinite(runs).all():
            self._noise.observe(np.zeros((1, self._space.size)), runs, 1.0)
            self._noise.observe_centre(self.x, runs[0])
            model = self._fit()
            step, excess = self._recommend(model, np.zeros((0, self._space.size)))
            self._try(step, model, excess, seeds[:1], end)
