"""Before a local search ends, test its incumbent against the best of its earlier centres."""

import numpy as np

from desim.arrays import Array
from optimizers.auto.successive_halving import constraint_errors, t_quantile
from optimizers.evaluator import Evaluator, all_finite

_MAX_CHALLENGERS = 3
_ALPHA = 0.05  # the risk of replacing an incumbent that is no worse, at each stage
_FIRST_SEEDS = 3


def challengers_among(x: Array, radius: Array, earlier: list[tuple[Array, float]]) -> list[Array]:
    """The earlier points with the lowest estimates, no two within a radius or as near to `x`."""
    chosen = [x]
    for point, _ in sorted(earlier, key=lambda each: each[1]):
        distance = np.linalg.norm((point - np.array(chosen)) / radius, axis=1).min()
        if len(chosen) <= _MAX_CHALLENGERS and distance > 1:
            chosen.append(point)
    return chosen[1:]


def final_selection(
    evaluator: Evaluator, incumbent: Array, challengers: list[Array], calls: int
) -> Array:
    """The `incumbent`, unless a challenger wins a paired t test on fresh common seeds.

    The incumbent rests on far more replications, so it is the null hypothesis. Each challenger is
    judged by the sd of its own differences. An outlier widens that as much as it moves their mean,
    so it cannot decide the test, and yet nothing is trimmed from the mean.

    Only the last stage can replace the incumbent: a risky point often wins all of a few runs.
    """
    end, first = evaluator.calls + min(calls, evaluator.remaining), evaluator.fresh(calls).start
    seeds, winner = 0, incumbent
    while challengers:
        wanted = max(seeds, _FIRST_SEEDS) if evaluator.noisy else 1 - seeds  # one in all will do
        if (more := min(wanted, (end - evaluator.calls) // (1 + len(challengers)))) < 1:
            break
        seeds += more
        runs = evaluator.evaluate([incumbent, *challengers], range(first, first + seeds)).responses
        if seeds > 1 or not evaluator.noisy:
            better, worse = _paired_tests(runs)
            leader = int(np.where(better, runs[1:, :, 0].mean(axis=1), np.inf).argmin())
            winner = challengers[leader] if better.any() else incumbent
            challengers = [other for other, out in zip(challengers, worse, strict=True) if not out]
    return winner


def _paired_tests(runs: Array) -> tuple[Array, Array]:
    """For each point after the first, whether it is clearly better, and whether clearly worse."""
    stable, seeds = all_finite(runs), runs.shape[1]
    runs, t = np.where(stable[:, np.newaxis, np.newaxis], runs, 0), t_quantile(seeds, _ALPHA)
    excess, margins = runs[..., 1:].mean(axis=1), t * constraint_errors(runs[..., 1:], stable)
    feasible = stable & (excess + margins <= 0).all(axis=1)
    infeasible = ~stable | (excess - 2 * margins > 0).any(axis=1)

    seems_feasible = stable[0] & (excess[0] <= 0).all()

    gaps = runs[1:, :, 0] - runs[0, :, 0]
    half_widths = t * gaps.std(axis=1) / np.sqrt(max(seeds - 1, 1))
    ahead, behind = gaps.mean(axis=1) < -half_widths, gaps.mean(axis=1) > half_widths
    return feasible[1:] & (ahead | infeasible[0]), infeasible[1:] | (behind & seems_feasible)
