"""The set-covering integer program: the cheapest whole x >= 0 with rows @ x >= needs.

A day's roster is solved as it stands. For a week round the clock that takes minutes, so a diving
heuristic first rounds up the largest fractions of the linear relaxation, solving it again each
time, until few are left. The work is limited, and not the time, so every machine finds the same.
"""

from typing import Any

import numpy as np

from desim.arrays import Array, IntArray
from desim.errors import InputError
from optimizers.geometry.solvers import solve_integer_program

_SOLVER = {"mip_rel_gap": 0.005, "node_limit": 100}
_MAX_COLUMNS, _MAX_FRACTIONS = 400, 60  # that the integer program is given
_ROUNDED_SHARE = 0.1  # of the people still in fractions, at each step of the dive
_TOLERANCE = 1e-6


def cheapest_cover(costs: Array, rows: Array, needs: Array) -> tuple[IntArray, float]:
    """The cover; and if it took a dive, the largest share by which it may be too dear.

    Each row is an interval, in order, or any further constraint.
    """
    from scipy.optimize import Bounds
    from scipy.sparse import csr_array

    useful = rows.any(axis=1)
    rows, needs = rows[useful], needs[useful]
    least = np.zeros(len(costs))
    x, reduced = _relaxation(costs, rows, needs, least)
    bound = costs @ x
    kept = _promising(x, reduced, _MAX_COLUMNS + int(np.count_nonzero(x)))
    all_costs, costs, rows, x, least = costs, costs[kept], rows[:, kept], x[kept], least[kept]
    while np.count_nonzero(fractions := x.round(6) % 1) > _MAX_FRACTIONS:
        largest = np.argsort(-fractions, kind="stable")[: 1 + int(_ROUNDED_SHARE * fractions.sum())]
        least = np.floor(x.round(6))
        least[largest] += 1
        x, reduced = _relaxation(costs, rows, needs, least)
    most = np.where(least.any(), least, np.inf)
    if least.any():
        most[_promising(x - least, reduced, 2 * _MAX_FRACTIONS)] = np.inf
    unmet = (rows @ least < needs - _TOLERANCE) | (rows < 0).any(axis=1)
    found = solve_integer_program(
        costs,
        constraints=(csr_array(rows[unmet]), needs[unmet] - _TOLERANCE, np.inf),
        bounds=Bounds(least, most),
        integrality=1,
        options=dict(_SOLVER),
    )
    if found is None:
        raise InputError("No roster of these shifts was found that covers the staff by interval.")
    people = np.zeros(len(all_costs), np.int64)
    people[kept] = found.round()
    return people, float(all_costs @ people / bound - 1) if least.any() and bound else 0.0


def _relaxation(costs: Array, rows: Array, needs: Array, least: Array) -> tuple[Array, Array]:
    """The solution in fractions of people, and the reduced costs."""
    from scipy.optimize import linprog
    from scipy.sparse import csr_array, eye_array, hstack

    # A speed trick: less the row before it, a row is sparse, as few shifts start or end there.
    count = len(needs)
    differences = eye_array(count) - eye_array(count, k=-1)
    found: Any = linprog(
        np.r_[costs, np.zeros(count)],
        A_eq=hstack([csr_array(differences @ rows), -differences]),
        b_eq=differences @ (needs - rows @ least),
        method="highs-ipm",
    )
    if not found.success:
        raise InputError("No roster of these shifts covers the staff by interval.")
    return least + found.x[: len(costs)].clip(min=0), found.lower.marginals[: len(costs)]


def _promising(x: Array, reduced: Array, count: int) -> IntArray:
    """The columns in use, then those of least reduced cost. A fixed shuffle breaks ties."""
    shuffle = np.random.default_rng(0).random(len(x))
    return np.sort(np.lexsort([shuffle, reduced.round(6), x < _TOLERANCE])[:count])
