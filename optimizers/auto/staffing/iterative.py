"""Iterative staffing: simulate, add staff where service is poor, and take them where it is good.

This follows Feldman, Mandelbaum, Massey and Whitt (2008), who set each interval's staff from the
distribution of its queue. A black box shows only its measures, so each step here is a share of the
square root of the staff, which grows while it keeps its sign and halves when it does not. An
integer program turns the steps into the cheapest shifts and teams.
"""

from collections.abc import Iterator

import numpy as np

from desim.arrays import Array
from optimizers.auto.staffing.program import Cuts, Sums, cheapest_plan
from optimizers.auto.staffing.regression import root
from optimizers.evaluator import Evaluator
from optimizers.evaluator.staffing import StaffingProblem

_ITERATIONS, _PROBE_EVERY = 20, 4
_STEP = 1.5  # roots of the staff, for a measure that is 0, or 8 times its target
_GROWTH, _DECAY, _CLEAR_GAP = 1.4, 0.5, 0.2
_MOST_CUT = 0.35  # of the staff, in one step
_SETTLED = 0.2  # roots of the staff: the root mean square of a last step
_PATIENCE, _STEADY = 3, 0.04  # steps, over which the total staff stays within that share
_NEGLIGIBLE = 0.15  # of the strongest team's effect on a block of measures


def iterative_staffing(
    evaluator: Evaluator, problem: StaffingProblem, x: Array, calls: int, runs: int
) -> Iterator[Array]:
    """Yield stable plans from the stable `x`, within `calls`. Each is simulated `runs` times."""
    from scipy.sparse import csr_array

    end, teams, stable = evaluator.calls + calls, len(problem.staff(x)), x
    gains, last = np.ones(problem.measures), np.zeros(problem.measures)
    blocks = np.arange(problem.measures) // problem.intervals
    effects = np.ones((blocks[-1] + 1, teams))
    sizes: list[float] = []
    totals: list[float] = []
    for iteration in range(_ITERATIONS):
        if end - evaluator.calls < runs:
            return
        if (found := evaluator.staffing_values(x, seeds := evaluator.fresh(runs))) is None:
            x, gains = evaluator.space.project(np.ceil((x + stable) / 2), stable), gains * _DECAY
            continue
        yield (stable := x)
        values = np.nan_to_num(found.mean(axis=0))
        if teams > 1 and iteration % _PROBE_EVERY == 0 and end - evaluator.calls > 3 * teams * runs:
            effects = _team_effects(evaluator, problem, x, seeds, effects)
        targets = equal_targets(problem, x, values)
        own = np.flatnonzero(np.isfinite(targets))
        gaps = (root(values[own]) / root(targets[own]).clip(min=1e-9) - 1).clip(max=1)
        is_onward = (gaps * last[own] > 0) & (np.abs(gaps) > _CLEAR_GAP)
        gains[own] *= np.select([is_onward, gaps * last[own] < 0], [_GROWTH, _DECAY], 1)
        last[own], staff = gaps, problem.staff(x)

        weights, intervals = effects[blocks[own]], problem.interval_of[own]
        serving = (weights * staff.T[intervals]).sum(axis=1)
        steps = _STEP * gains[own] * gaps * np.sqrt(serving.clip(min=1))
        gains[own] /= np.maximum(np.abs(steps) / (serving + 2), 1)  # no wind-up against a bound
        cells = intervals[:, np.newaxis] + problem.intervals * np.arange(teams)
        rows = np.arange(len(own)).repeat(teams)
        slopes = csr_array((-weights.ravel(), (rows, cells.ravel())), (len(own), staff.size))
        cuts = Cuts(slopes, 0 * slopes, -steps.clip(-_MOST_CUT * serving - 1, serving + 2))
        direct = np.r_[True, ~problem.by_value[1:].any(axis=1)]
        room = -(problem.constant + problem.by_variable @ x)[direct][1:]
        sums = Sums(
            problem.by_variable[direct], np.zeros((direct.sum(), 0)), np.zeros(0), slopes[:0], room
        )
        region = _MOST_CUT * staff + 1, np.full(staff.shape, np.inf)
        x = cheapest_plan(problem, evaluator.space, x, cuts, sums, region)
        moves = (problem.staff(x) - staff).sum(axis=0) ** 2 / staff.sum(axis=0).clip(min=1)
        sizes.append(np.sqrt(moves[staff.any(axis=0)].mean()) if staff.any() else np.inf)
        totals.append(staff.sum())
        if not moves.any() or _is_settled(sizes, totals):
            return


def _is_settled(sizes: list[float], totals: list[float]) -> bool:
    """Whether the steps are small; or, as whole shifts may keep them large, no longer shrink."""
    if len(sizes) > 1 and sizes[-1] < _SETTLED:
        return True
    recent = totals[-_PATIENCE:]
    is_stalled = len(sizes) > _PATIENCE and np.ptp(recent) < _STEADY * recent[-1]
    return bool(is_stalled and min(sizes[-_PATIENCE:]) > _DECAY * sizes[-_PATIENCE - 1])


def equal_targets(problem: StaffingProblem, x: Array, values: Array) -> Array:
    """For each measure, the most that meets the constraints if all that share one are equal."""
    weights = problem.by_value[1:, : problem.measures].copy()
    totals, sums = values[problem.measures :], problem.summing @ values[: problem.measures]
    ratios = np.divide(totals, sums, out=np.ones_like(sums), where=sums * totals > 0)
    weights += problem.by_value[1:, problem.measures :] * ratios @ problem.summing
    room = -(problem.constant + problem.by_variable @ x)[1:]
    levels = room.clip(min=0) / weights.sum(axis=1).clip(min=1e-300)
    return np.asarray(np.where(weights > 0, levels[:, np.newaxis], np.inf).min(axis=0))


def _team_effects(
    evaluator: Evaluator, problem: StaffingProblem, x: Array, seeds: range, earlier: Array
) -> Array:
    """How much a person of each team helps each block of measures, as a share of the most."""
    space, (lower, upper) = evaluator.space, evaluator.space.box
    found, staff = np.zeros(earlier.shape), problem.staff(x)
    sizes = problem.cover.toarray().reshape(*staff.shape, -1).sum(axis=1)
    for team, own in enumerate(sizes > 0):
        wanted = np.sqrt(staff.sum(axis=0).clip(min=1)).sum()
        more = np.floor(wanted / sizes[team].sum() + evaluator.rng.random(len(x))) * own
        pair = [space.project((x + more).clip(lower, upper), x), x]
        if not (added := problem.staff(pair[0] - x)[team].sum()) > 0:
            found[:, team] = np.nan
            continue
        after, before = (evaluator.staffing_values(each, seeds) for each in pair)
        if after is not None and before is not None:
            change = np.nan_to_num(root(before.mean(axis=0)) - root(after.mean(axis=0)))
            found[:, team] = change[: problem.measures].reshape(len(found), -1).sum(axis=1) / added
    strongest = np.nan_to_num(found).max(axis=1, keepdims=True)
    shares = found / strongest.clip(min=1e-300)
    return np.where((strongest > 0) & ~np.isnan(found), shares * (shares > _NEGLIGIBLE), earlier)
