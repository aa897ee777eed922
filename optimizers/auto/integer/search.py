"""Sequential integer linear programming, in a trust region.

Rounding a relaxed answer violates about half of the active constraints, so this search never leaves
the integers. Each round estimates one-sided slopes by finite differences, and takes the best step
by an integer program. The last calls estimate the constraints precisely, and add or remove units.
"""

from collections.abc import Iterator

import numpy as np

from desim.arrays import Array
from optimizers.auto.integer.differences import FiniteDifferences
from optimizers.auto.integer.iterate import IntegerIterate
from optimizers.auto.integer.kalman import KalmanEstimate
from optimizers.auto.integer.slopes import OneSidedSlopes
from optimizers.evaluator import BUDGET_SPENT, Evaluator
from optimizers.geometry.space import Space
from optimizers.method import Search

_MIN_ROUNDS = 2  # a budget that cannot pay for so many is left to another strategy
_PLANNED_ROUNDS = 10  # a larger budget buys more seeds for each round
_IDLE_ROUNDS = 3  # in which nothing changes, before the search stops stepping
_MIN_MOVES = 3  # in a round. Each costs about as much as one variable's differences.
_VARIABLES_PER_MOVE = 3
_FIRST_STEP = 1 / 8  # of each variable's range
_VISIBLE = 3.0  # standard errors of the final estimate, below which a step's effect is hidden
_SATURATED = 3.0  # steps of all variables, beyond which a violation calls for longer ones
_REFINING_SHARE = 0.3  # of the calls, kept to refine the answer
_REFINING_STAGES = 6

_Answer = tuple[Array, float]


def has_free_integers(space: Space) -> bool:
    """Whether all variables are ordered integers, each free to move alone."""
    is_tied = space.is_categorical.any() or space.nonlinear or space.polytope.equal.any()
    return bool(space.is_integer.all() and not is_tied)


def suits_integer_search(evaluator: Evaluator) -> bool:
    needed = _MIN_ROUNDS * _round_cost(evaluator, FiniteDifferences(evaluator), 1 + evaluator.noisy)
    is_affordable = evaluator.remaining * (1 - _REFINING_SHARE) >= needed
    return evaluator.constrained and has_free_integers(evaluator.space) and is_affordable


def integer_search(evaluator: Evaluator, x: Array) -> Search:
    """Returns why it stopped; or None if it gave up, because a constraint is on a binary output."""
    iterate, reserve = IntegerIterate(evaluator, x), int(_REFINING_SHARE * evaluator.remaining)
    iterate.check(evaluator.fresh(_checking_runs(evaluator, 1)))
    for answer in _descend(evaluator, iterate, reserve):
        if _has_binary_constraint(evaluator):
            return None
        yield answer
    if not evaluator.noisy:
        return "No step improves on the answer." if evaluator.remaining > reserve else BUDGET_SPENT
    yield from _refine(evaluator, iterate)
    return BUDGET_SPENT


def _has_binary_constraint(evaluator: Evaluator) -> bool:
    """A few seeds show nothing of a step's effect on those."""
    samples = evaluator.samples()
    points = np.unique(samples.points, axis=0, return_inverse=True)[1].ravel()
    for excess in samples.excess.T:
        values = np.unique(excess[np.isfinite(excess)])
        # Both values must show at one point, or they may only be a share's floor and ceiling.
        either_side = len(values) == 2 and values[0] < 0 < values[1]
        if either_side and np.intersect1d(*(points[excess == each] for each in values)).size:
            return True
    return False


def _descend(evaluator: Evaluator, iterate: IntegerIterate, reserve: int) -> Iterator[_Answer]:
    """Aim for the margins that will be needed once the `reserve` calls have been spent."""
    differences, scale, idle = FiniteDifferences(evaluator), evaluator.space.scale, 0
    step, last_move = np.maximum((_FIRST_STEP * scale).round(), 1), np.zeros(len(scale))
    while idle < _IDLE_ROUNDS:
        count = _seeds_per_point(evaluator, differences, reserve)
        available = evaluator.remaining - reserve * evaluator.noisy
        if available < _round_cost(evaluator, differences, count):
            break
        start, seeds = iterate.x, evaluator.fresh(count) if evaluator.noisy else range(1)
        iterate.model = measured = differences.measure(start, step, seeds)
        iterate.check(seeds)
        for _ in range(_most_moves(evaluator)):
            excess = iterate.estimate.with_precision(reserve // 2).excess
            if not iterate.step(excess, _checking_runs(evaluator, count)):
                break
        move = iterate.x - start
        final = iterate.estimate.with_precision(reserve)
        factors = _step_factors(step, move, last_move, measured, final)
        resized = np.floor(step * factors).clip(1, np.maximum(scale, np.abs(start)))
        idle = 0 if move.any() or (resized != step).any() else idle + 1
        step, last_move = resized, move
        yield iterate.answer


def _refine(evaluator: Evaluator, iterate: IntegerIterate) -> Iterator[_Answer]:
    """Spend what is left on a few points: the iterate, and small corrections to it."""
    for stage in range(_REFINING_STAGES):
        if runs := evaluator.remaining // (_REFINING_STAGES - stage):
            excess = iterate.estimate.with_precision(evaluator.remaining).excess
            if not (stage and iterate.step(excess, runs)):
                iterate.check(evaluator.fresh(runs))
            yield iterate.answer


def _step_factors(
    step: Array, move: Array, last_move: Array, model: OneSidedSlopes, estimate: KalmanEstimate
) -> Array:
    """Double a step size that keeps being used in full, and halve one that is not."""
    full, onward = np.abs(move) >= step, move * last_move
    on_constraints = model.step_effects[:, 1:]
    visible = on_constraints > _VISIBLE * np.sqrt(estimate.noise[1:] / max(estimate.df, 1))
    # Where a constraint saturates, as a share does at 0, short steps show no way back.
    stuck = (estimate.mean[1:] > _SATURATED * (on_constraints * visible).sum(axis=0)).any()
    longer = (full & (onward > 0)) | stuck
    shorter = (~full | (onward < 0)) & (visible.any(axis=1) | ~on_constraints.any(axis=1))
    return np.select([longer, shorter], [2.0, 0.5], 1.0)


def _seeds_per_point(evaluator: Evaluator, differences: FiniteDifferences, reserve: int) -> int:
    """Two are the fewest that can tell an effect from noise."""
    cost_with_two = _PLANNED_ROUNDS * _round_cost(evaluator, differences, 2)
    affordable = 2 * (evaluator.budget - reserve) // cost_with_two
    return max(affordable, 2) if evaluator.noisy else 1


def _most_moves(evaluator: Evaluator) -> int:
    return max(evaluator.space.size // _VARIABLES_PER_MOVE, _MIN_MOVES)


def _checking_runs(evaluator: Evaluator, seeds: int) -> int:
    """At least two, since noise may yet show in a model that was noiseless at the start."""
    return 2 * max(seeds, 1 + evaluator.noisy)


def _round_cost(evaluator: Evaluator, differences: FiniteDifferences, seeds: int) -> int:
    probing = (2 * differences.size + 1) * seeds
    return probing + _most_moves(evaluator) * _checking_runs(evaluator, seeds)
