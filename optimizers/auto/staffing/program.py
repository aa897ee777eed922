"""The integer program: the cheapest staff that keeps linear models of the measures within bounds.

The models are of each measure's cube root, which is nearly linear in the staff. A response that
sums several measures is convex in those roots, so tangents bound it from below (Kelley, 1960).
"""

from typing import Any, NamedTuple

import numpy as np

from desim.arrays import Array
from optimizers.evaluator.staffing import StaffingProblem
from optimizers.geometry.solvers import solve_integer_program
from optimizers.geometry.space import Space

_VIOLATION_PRICE = 200.0  # times the dearest variable, for a violation that one person would mend
_STEP_PRICE = 1e-3  # times the cheapest, so that of equal plans the nearest wins
_TANGENTS = np.array([0.4, 0.7, 0.85, 1, 1.15, 1.3, 1.6, 2.2])  # times each root's typical size
_DENSE_COVER = 2500  # intervals worked, over all shifts; above that, one solution takes seconds
_MAX_NODES, _GAP = 60, 3e-4  # a limit on time would let the machine's speed change the answer


class Cuts(NamedTuple):
    """slopes @ change + doubts @ |change| <= room, for a change of staff by team and interval."""

    slopes: Any
    doubts: Any
    room: Array


class Sums(NamedTuple):
    """Responses of the form by_variable @ x + weights @ measures, where the first is the objective.

    Each measure is (roots + slopes @ change)³. room: what each later response may rise by.
    """

    by_variable: Array
    weights: Array
    roots: Array
    slopes: Any
    room: Array


def cheapest_plan(
    problem: StaffingProblem,
    space: Space,
    x: Array,
    cuts: Cuts,
    sums: Sums,
    region: tuple[Array, Array],
) -> Array:
    """The `region` is how far the staff may fall and rise. Any violation is kept small."""
    from scipy.optimize import Bounds, LinearConstraint
    from scipy.sparse import block_array, csr_array, diags_array, eye_array, vstack

    cover, polytope, used = problem.cover, space.polytope, sums.weights.any(axis=0)
    weights, roots, slopes = (
        sums.weights[:, used],
        sums.roots[used],
        sums.slopes[np.flatnonzero(used)],
    )
    size, cells, count = len(x), cover.shape[0], int(used.sum())
    costs = np.abs(sums.by_variable[0])
    cheap, dear = (costs[costs > 0].min(), costs.max()) if costs.any() else (1.0, 1.0)

    # Each row is scaled so that its violation is in people.
    per_cut = (
        1 / abs(cuts.slopes).max(axis=1).toarray().ravel().clip(min=1e-9)
        if len(cuts.room)
        else cuts.room
    )
    effects = np.abs(weights[1:] * 3 * roots**2 @ slopes).max(axis=1, initial=0)
    per_sum = 1 / np.maximum(effects, np.abs(sums.by_variable[1:]).max(axis=1, initial=0)).clip(
        min=1e-12
    )
    own, doubts = (diags_array(per_cut) @ each for each in (cuts.slopes, cuts.doubts))
    typical = np.maximum(roots, np.median(roots) if count else 0).clip(min=1e-3)
    points = np.outer(_TANGENTS, typical)
    tangents = vstack([diags_array(3 * each**2) @ slopes for each in points])
    heights = (points**3 + 3 * points**2 * (roots - points) - roots**3).ravel()
    rises = -vstack([eye_array(count)] * len(points))

    # The unknowns: the move, the staff's rise and fall, each measure's change, and the violations.
    sum_rows = (
        csr_array(per_sum[:, np.newaxis] * each[1:]) for each in (sums.by_variable, weights)
    )
    rows = [
        [cover, -eye_array(cells), eye_array(cells), None, None, None],
        [None, own + doubts, doubts - own, None, -eye_array(len(per_cut)), None],
        [None, tangents, -tangents, rises, None, None],
        [next(sum_rows), None, None, next(sum_rows), None, -eye_array(len(per_sum))],
        [csr_array(polytope.rows), None, None, None, None, None],
    ]
    slack = polytope.rhs - polytope.rows @ x
    most = np.r_[np.zeros(cells), per_cut * cuts.room, -heights, per_sum * sums.room, slack]
    least = np.r_[
        np.zeros(cells),
        np.full(len(most) - cells - len(slack), -np.inf),
        np.where(polytope.equal, slack, -np.inf),
    ]
    violations, (fall, rise) = len(per_cut) + len(per_sum), region
    fall = _keeping_someone(problem, x, fall)
    step_price = _STEP_PRICE * cheap / max(float(cover.sum(axis=0).max()), 1)
    prices = [
        sums.by_variable[0],
        np.full(2 * cells, step_price),
        weights[0],
        np.full(violations, _VIOLATION_PRICE * dear),
    ]
    lower = np.r_[polytope.lower - x, np.zeros(2 * cells), -(roots**3), np.zeros(violations)]
    upper = np.r_[
        polytope.upper - x, rise.ravel(), fall.ravel(), np.full(count + violations, np.inf)
    ]
    costs, nodes = np.concatenate(prices) / cheap, _MAX_NODES
    constraints = LinearConstraint(block_array(rows, format="csr"), least, most)
    if cover.nnz > _DENSE_COVER:
        # A speed trick, after RENS (Berthold, 2014): search between no move and the relaxed one.
        relaxed = solve_integer_program(costs, constraints=constraints, bounds=Bounds(lower, upper))
        if relaxed is not None:
            move, nodes = relaxed[:size].round(6), 1
            lower[:size], upper[:size] = np.floor(move.clip(max=0)), np.ceil(move.clip(min=0))
    found = solve_integer_program(
        costs,
        constraints=constraints,
        integrality=np.arange(len(lower)) < size,
        bounds=Bounds(lower, upper),
        options={"node_limit": nodes, "mip_rel_gap": _GAP},
    )
    plan = x if found is None else x + found[:size].round()
    return plan + 0.0 if space.contains(plan) else x


def _keeping_someone(problem: StaffingProblem, x: Array, fall: Array) -> Array:
    """With nobody on duty, an occupancy or the wait of those served is 0, and means nothing."""
    staff, fall = problem.staff(x), fall.copy()
    largest = staff.argmax(axis=0), np.arange(problem.intervals)
    most = np.where(problem.needs_someone, (staff[largest] - 1).clip(min=0), np.inf)
    fall[largest] = np.minimum(fall[largest], most)
    return fall
