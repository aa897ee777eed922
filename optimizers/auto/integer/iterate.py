"""The integer search's iterate, and its trust-region subproblem: a small integer program."""

import numpy as np

from desim.arrays import Array
from optimizers.auto.integer.kalman import KalmanEstimate
from optimizers.auto.integer.slopes import OneSidedSlopes
from optimizers.evaluator import Evaluator, all_finite
from optimizers.geometry.solvers import solve_integer_program
from optimizers.geometry.space import Space

_INTERACTION = 0.2  # the error in combining steps, as a share of their effects
_SIGNIFICANT = 2.5  # standard errors

_STEP_PENALTY = 1e-3  # the price of a step, so that of equal plans the nearest wins
_SLACK_REWARD = 3 * _STEP_PENALTY
_MAX_NODES = 50  # a limit on time would let the machine's speed change the answer
_GAP = 1e-3


class IntegerIterate:
    """`best` is the best point that was shown to be feasible, with its estimate."""

    def __init__(self, evaluator: Evaluator, x: Array) -> None:
        self._evaluator, self.x = evaluator, x
        runs = evaluator.observed(x).responses
        self.estimate = KalmanEstimate.of(runs[all_finite(runs)])
        self.best: tuple[Array, KalmanEstimate] | None = None
        self.model: OneSidedSlopes | None = None
        self._max_steps = float(len(x))
        # By how much the single-index model has predicted better than the additive one.
        self._net_lead = 0.0

    @property
    def answer(self) -> tuple[Array, float]:
        x, estimate = self.best or (self.x, self.estimate)
        return x, float(estimate.mean[0])

    def check(self, seeds: range) -> None:
        """Replicate the iterate on these seeds."""
        if (runs := self._runs(self.x, seeds)) is not None:
            self._arrive(self.x, self.estimate.updated(runs))

    def step(self, excess: Array, runs: int) -> bool:
        """Try the best move, with so many fresh runs. Returns whether there was one to try."""
        if (model := self.model) is None:
            return False
        if not (move := self._best_move(model, excess, self._max_steps)).any():
            return False
        expected = self._expected(model, move)
        half = max(float((np.abs(move) / model.radius.max(axis=0).clip(min=1)).sum()) / 2, 1)
        seen = self._runs(self.x + move, self._evaluator.fresh(runs))
        if seen is None:
            self.model, self._max_steps = model.shortened(move), half
            return True
        estimate = expected.updated(seen)
        change = seen.mean(axis=0) - self.estimate.mean
        noise = estimate.noise / runs + self.estimate.variance
        self._compare_predictions(model, move, change, noise)
        # How much worse than predicted each response is, where that matters and is not noise.
        margin = _SIGNIFICANT * np.sqrt(estimate.variance + expected.variance)
        error = estimate.mean - expected.mean - margin
        error[1:] = np.minimum(error[1:], estimate.mean[1:] - self.estimate.mean[1:].clip(min=0))
        largest = model.step_effects.max(axis=0)
        if (error > largest).any() and half > 1:  # too far out for the slopes to lead back
            self.model, self._max_steps = model.shortened(move), half
            return True
        misled = (error > 1e-9 * largest).any()
        self._max_steps = half if misled else min(2 * self._max_steps, len(move))
        self.model = model.after(move)
        self._arrive(self.x + move, estimate)
        return True

    def _best_move(self, model: OneSidedSlopes, excess: Array, max_steps: float) -> Array:
        model = model.single_index(excess) if self._net_lead >= 0 else model
        return best_move(self._evaluator.space, self.x, model, excess, max_steps)

    def _expected(self, model: OneSidedSlopes, move: Array) -> KalmanEstimate:
        change = model.net_change(move) if self._net_lead >= 0 else model.additive_change(move)
        variance = model.variance(move) + (_INTERACTION * model.gross(move)) ** 2
        return self.estimate.predicted(change, variance)

    def _compare_predictions(
        self, model: OneSidedSlopes, move: Array, change: Array, noise: Array
    ) -> None:
        """Only where some steps helped and others hurt do the two models differ."""
        added, net, gross = model.additive_change(move), model.net_change(move), model.gross(move)
        scale = np.sqrt(noise + model.variance(move)) + _INTERACTION * gross
        opposed = gross > 1.5 * np.abs(added)
        gains = np.abs(change - added) - np.abs(change - net)
        self._net_lead += float((gains[opposed] / scale[opposed]).sum())

    def _arrive(self, x: Array, estimate: KalmanEstimate) -> None:
        self.x, self.estimate = x, estimate
        if self.best and np.array_equal(self.best[0], x) and (estimate.mean[1:] > 0).any():
            self.best = None
        if estimate.is_feasible and not (self.best and estimate.is_worse_than(self.best[1])):
            self.best = x, estimate

    def _runs(self, x: Array, seeds: range) -> Array | None:
        """runs[seed, response]; None if the model is unstable there."""
        runs = self._evaluator.evaluate([x], seeds).responses[0]
        return runs if np.isfinite(runs).all() else None


def best_move(
    space: Space, x: Array, model: OneSidedSlopes, excess: Array, max_steps: float
) -> Array:
    """The move that lowers the objective most, with each `excess` at 0 or below.

    It takes at most `max_steps` in all. If there is none, the least violation wins at any cost.
    """
    from scipy.optimize import Bounds, LinearConstraint

    size, slacks, polytope = len(x), len(excess), space.polytope
    lower, upper = space.box
    up, down = radius = np.minimum(model.radius, [upper - x, x - lower])
    steps = 1 / radius.ravel().clip(min=1)
    scales = model.step_effects.max(axis=0)
    scales[scales == 0] = 1
    slopes = model.slopes.reshape(2 * size, -1) / scales

    # The unknowns: units up and down, whether each variable goes up, and the constraints' slacks.
    def at_most(
        most: Array, units: Array, goes_up: Array | int = 0, slack: Array | int = 0
    ) -> object:
        others = np.full((len(most), size), goes_up), np.full((len(most), slacks), slack)
        return LinearConstraint(np.hstack([units, *others]), ub=most)

    constraints = [
        at_most(-excess / scales[1:], slopes[:, 1:].T, slack=-np.eye(slacks)),
        at_most(np.r_[0 * up, down], np.eye(2 * size), np.vstack([-np.diag(up), np.diag(down)])),
        at_most(np.array([max_steps]), steps[np.newaxis]),
        at_most(polytope.rhs - polytope.rows @ x, np.hstack([polytope.rows, -polytope.rows])),
    ]

    def cheapest(costs: Array, max_slack: float) -> Array | None:
        return solve_integer_program(
            np.r_[costs + _STEP_PENALTY * steps, np.zeros(size), np.ones(slacks)],
            constraints=constraints,
            integrality=np.r_[np.ones(3 * size), np.zeros(slacks)],
            bounds=Bounds(0, np.r_[up, down, np.ones(size), np.full(slacks, max_slack)]),
            options={"node_limit": _MAX_NODES, "mip_rel_gap": _GAP},
        )

    found = cheapest(slopes[:, 0], 0)
    if found is None:
        # A total that binds may hide the way out, so make room in it where that is seen to be safe.
        loosens = (np.hstack([polytope.rows, -polytope.rows]) < 0).any(axis=0)
        understood = model.slopes[..., 1:].any(axis=-1).ravel()
        found = cheapest(-_SLACK_REWARD * steps * (loosens & understood), np.inf)
    if found is None:
        return np.zeros(size)
    move = found[:size].round() - found[size : 2 * size].round()
    return move if space.contains(x + move) else np.zeros(size)
