"""Rank points on common seeds, dropping the clear losers early."""

import math

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from optimizers.evaluator import Evaluator, all_finite

# The risk of dropping the best in one test: when calls are short, and when there are plenty.
_DROP_RISK, _CAREFUL_DROP_RISK = 0.005, 1e-5
_FEASIBLE_RISK = 0.05


def knockout(evaluator: Evaluator, points: Array, calls: int, first_seed: int) -> Array:
    """The points from best to worst, within `calls` calls. Earlier points win ties.

    Seeds are counted from `first_seed`, so runs that were made before cost nothing.
    """
    end = evaluator.calls + min(calls, evaluator.remaining)
    alive = np.arange(min(len(points), max(end - evaluator.calls, 1)))
    beaten, n = list(range(len(alive), len(points))), 0
    while True:
        stages = math.ceil(math.log2(len(alive))) or 1
        left = end - evaluator.calls
        affordable = max(left // (stages * len(alive)), int(left >= len(alive)))
        wanted = max(n, 2) if evaluator.noisy else 1 - n
        if not wanted and left >= 4:  # before trusting single runs, look for noise at the top
            evaluator.evaluate(points[alive[:2]], range(first_seed, first_seed + 3))
            wanted, affordable = 2 * evaluator.noisy, min(affordable, (left - 4) // len(alive))
        if len(alive) == 1 or not min(wanted, affordable):
            break
        n += min(wanted, affordable)
        runs = evaluator.evaluate(points[alive], range(first_seed, first_seed + n)).responses
        order, hopeless = _standing(runs, _CAREFUL_DROP_RISK if affordable > 2 * n else _DROP_RISK)
        keep = order[~hopeless[order]]
        if affordable < wanted and len(keep) > 2:  # the budget cannot carry them all
            keep = keep[: max(min(math.ceil(len(alive) / 2), end - evaluator.calls), 2)]
        beaten = [*alive[order[~np.isin(order, keep)]], *beaten]
        alive = alive[keep]
    return points[[*alive, *beaten]]


def _standing(runs: Array, drop_risk: float) -> tuple[IntArray, BoolArray]:
    """An order of merit for runs[point, seed, response], and which points are out of the running.

    The leader is the best of those that probably meet the constraints. After it come those that
    still might.
    """
    from scipy.special import stdtrit

    n = runs.shape[1]
    stable = all_finite(runs)
    runs = np.where(stable[:, np.newaxis, np.newaxis], runs, 0)
    means = runs.mean(axis=1)
    errors = runs.std(axis=1) / math.sqrt(max(n - 1, 1))
    sure, likely = (-stdtrit(max(n - 1, 1), risk) for risk in (drop_risk, _FEASIBLE_RISK))
    units = np.abs(means[:, 1:]).max(axis=0) + 1e-300

    def violation(margin: float) -> Array:
        excess = (means + margin * errors)[:, 1:] / units
        return np.where(stable, excess.clip(min=0).sum(axis=1), np.inf)

    leader = np.lexsort([means[:, 0], violation(likely)])[0]
    order = np.lexsort([means[:, 0], violation(-likely), np.arange(len(runs)) != leader])
    if n == 1:
        return order, ~stable & (np.arange(len(runs)) != leader)
    gaps = runs[..., 0] - runs[leader, :, 0]
    behind = gaps.mean(axis=1) > sure * gaps.std(axis=1) / math.sqrt(n - 1)
    twins = (runs == runs[leader]).all(axis=(1, 2)) & (n >= 8)
    hopeless = ~stable | twins | (violation(-sure) > violation(sure)[leader])
    hopeless |= behind & (violation(sure)[leader] == 0)
    hopeless[leader] = False
    return order, hopeless
