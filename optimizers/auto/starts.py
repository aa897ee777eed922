"""Where to start searching: a stable point, and perhaps a far better one."""

from dataclasses import replace

import numpy as np

from desim.arrays import Array
from optimizers.auto.knockout import knockout
from optimizers.auto.neighbourhood import distinct
from optimizers.evaluator import BudgetExhausted, Evaluator
from optimizers.sampling import uniform_points
from optimizers.space import Space

_SCOUTING_SHARE = 0.04
_SCARCE_CALLS = 25  # for each variable
_FEWEST_CALLS = 32  # in all; with less, scouting would leave the search too little


def first_look(evaluator: Evaluator) -> Array:
    """Find a stable point to start from, and give any noise a first chance to show."""
    space, x = evaluator.space, evaluator.space.start
    spread, tried = 0.1, 0
    while not evaluator.evaluate([x], range(1)).stable[0]:
        if not tried:
            evaluator.notes.append("The start is unstable, so a stable point was sought first.")
        points = random_points(evaluator, space, space.start, min(8, evaluator.remaining), spread)
        tried, spread = tried + 1, 2 * spread if spread < 1000 else 0.1
        if not evaluator.remaining:
            raise BudgetExhausted("No stable point was found.")
        if len(points):
            x = points[evaluator.means(points, range(1)).argmin()]
    evaluator.evaluate([x], range(min(2, 1 + evaluator.remaining)))
    if not evaluator.noisy:  # rare events, or a quiet spot, can hide noise
        others = [x, *random_points(evaluator, space, x, min(2, evaluator.remaining // 20), 0.5)]
        evaluator.evaluate(others, range(min(1 + evaluator.remaining // 50, 4)))
    return x


def random_points(evaluator: Evaluator, space: Space, x: Array, count: int, spread: float) -> Array:
    """Uniform feasible points, within `spread` times the scale of `x`."""
    if count < 1:
        return np.zeros((0, space.size))
    reach = np.where(space.unordered, np.inf, np.maximum(spread * space.scale, space.whole))
    nearby = replace(space, polytope=space.polytope.within(x - reach, x + reach))
    return uniform_points(nearby, evaluator.rng, count)


def scouted(evaluator: Evaluator, x: Array) -> Array:
    """`x` and some other points, ranked, in case one of them is a far better place to start."""
    space, left = evaluator.space, evaluator.remaining
    # A few runs cannot show that another point is as feasible as a start that seems to be.
    if evaluator.constrained and (evaluator.observed(x).excess.mean(axis=0) <= 0).all():
        return x[np.newaxis]
    calls = max(int(_SCOUTING_SHARE * left), min(left // 8, 12))
    count = min(calls // (3 if evaluator.noisy else 1), 10 * space.size)
    # Among many variables, random points are all about equally good, and on a scarce budget the
    # search cannot go far. A line across the whole range gains more.
    if evaluator.budget < _SCARCE_CALLS * space.size and left >= _FEWEST_CALLS:
        others = [*_diagonal(space, x), *random_points(evaluator, space, x, count // 2, 1)]
        calls = max(calls, len(others) + 3)
    elif count >= 3:
        others = list(random_points(evaluator, space, x, count, 1))
    else:
        return x[np.newaxis]
    return knockout(evaluator, distinct([x, *others]), calls, 0)


def _diagonal(space: Space, x: Array) -> list[Array]:
    """Points at which all ordered variables are equally low or high in their ranges."""
    lower, upper = space.box
    lower = np.where(np.isfinite(lower), lower, x - space.scale)
    upper = np.where(np.isfinite(upper), upper, x + space.scale)
    line = (lower + share * (upper - lower) for share in (0.5, 0.3, 0.7, 0.1, 0.9))
    return [space.project(np.where(space.unordered, x, point), x) for point in line]


def far_apart(space: Space, x: Array, ranked: list[Array]) -> list[Array]:
    """Two of the better-ranked points, as far as can be from `x` and from each other."""
    chosen, pool = [x], ranked[: max(len(ranked) // 3, 2)]
    while pool and len(chosen) < 3:
        gaps = np.linalg.norm((np.array(pool)[:, np.newaxis] - chosen) / space.scale, axis=2)
        chosen.append(pool.pop(int(gaps.min(axis=1).argmax())))
    return chosen[1:]
