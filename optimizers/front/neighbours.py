"""Discrete neighbours that may belong on a front, which a constraint's margin has kept off it."""

from collections.abc import Sequence

import numpy as np

from desim.arrays import Array
from desim.estimate.intervals import robust_estimate
from optimizers.auto.neighbourhood import neighbours
from optimizers.evaluator import Evaluator
from optimizers.front.objectives import SeveralObjectives
from optimizers.geometry.points import distinct

_RUNS, _LEVEL = 8, 0.95


def missing_points(
    problem: SeveralObjectives,
    evaluator: Evaluator,
    front: Sequence[tuple[Array, Array]],
    tested: Sequence[Array],
    calls: int,
) -> tuple[list[Array], int]:
    """Those that seem feasible and undominated, by a few runs each within `calls`; and a count
    of those that the calls did not reach.

    front: each point, with its signed objectives. Where an objective is exact, only a value that
    the front lacks is looked for.
    """
    points, values = (np.array(each) for each in zip(*front, strict=True))
    formulas = [exact for goal in problem.goals if (exact := problem.formula(goal))]
    size, ones = len(problem.goals), np.ones(problem.space.size)

    def level(x: Array) -> tuple[float, ...]:
        return tuple(round(float(each(x[np.newaxis])[0]), 9) for each in formulas) or tuple(x)

    ends = list(dict.fromkeys([*values.argmin(axis=0), *range(len(points) * bool(formulas))]))
    near = [x for row in ends for x in neighbours(problem.space, points[row], evaluator.rng, ones)]
    taken, known = set(map(level, points)), {x.tobytes() for x in tested}
    near = [x for x in distinct(near) if level(x) not in taken and x.tobytes() not in known]
    found: dict[tuple[float, ...], tuple[float, Array]] = {}
    end, seeds, unseen = evaluator.calls + calls, evaluator.fresh(_RUNS), set()
    for x in near:
        if len(evaluator.observed(x).objective) < _RUNS <= end - evaluator.calls:
            evaluator.evaluate([x], seeds)
        runs = evaluator.observed(x).responses
        if not np.isfinite(runs).all():
            continue
        if len(runs) < _RUNS:
            unseen.add(level(x))
            continue
        own, excess = runs[:, :size].mean(axis=0), robust_estimate(runs[:, size:], _LEVEL)
        if np.all(excess.low <= 0) and not (values <= own).all(axis=1).any():
            score = float((own / (np.ptp(values, axis=0) + 1e-300)).sum())
            found[level(x)] = min(found.get(level(x), (np.inf, x)), (score, x), key=lambda e: e[0])
    return [x for _, x in found.values()], len(unseen - found.keys())
