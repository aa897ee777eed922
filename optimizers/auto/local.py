"""Local search for problems of any size: a trust region with restarts, or with neighbours."""

import numpy as np

from desim.arrays import Array
from optimizers.auto.final_selection import challengers_among, final_selection
from optimizers.auto.neighbourhood import neighbourhood_search
from optimizers.auto.successive_halving import successive_halving
from optimizers.auto.trust_region.search import COARSE_TOLERANCE, TrustRegionSearch
from optimizers.evaluator import BUDGET_SPENT, Evaluator
from optimizers.gp.initial_design import random_points
from optimizers.method import Search

_SELECTION_SHARE, _MAX_SELECTION = 0.05, 200  # calls, kept to compare earlier centres with the last
_RESTART_ROUNDS = 6  # fewer are not worth a restart
_PATIENCE = 10
_NEARBY, _NEARBY_EVERY = 0.2, 3  # every so many restarts are within this share of the best
_RESTART_SHARE = 0.9  # of the calls that are left; the rest can refine what it finds
_RESTART_COMPARISON = 20  # calls
_NEW_BASIN = 0.01  # of a variable's scale
_MIN_ROUNDS, _WIDE = 2, 20  # with fewer rounds, only so wide a range is worth a trust region
_HIDDEN_STEPS = 3  # a radius that stays above so many means that noise hides a step of 1
_REAL_SHARE = 0.3  # of the calls, kept for the real variables of a mixed problem
_FEW_CALLS = 10


def local_search(evaluator: Evaluator, x: Array) -> Search:
    if not evaluator.space.is_integer.any():
        return (yield from _with_restarts(evaluator, x))
    return (yield from _with_neighbours(evaluator, x))


def refine_reals(evaluator: Evaluator, x: Array) -> Search:
    """Keeps the discrete variables as they are."""
    search = TrustRegionSearch(evaluator, evaluator.space.fixing(evaluator.space.is_integer, x), x)
    return (yield from _run_and_select(evaluator, search))


def _run_and_select(evaluator: Evaluator, search: TrustRegionSearch) -> Search:
    """Run the trust region, and then let its earlier centres challenge its last."""
    reserve = min(int(_SELECTION_SHARE * evaluator.remaining), _MAX_SELECTION)
    # These two always challenge, since no answer should be much worse than either.
    earlier = [(search.x, -np.inf), (evaluator.space.start, -np.inf)]
    yield from search.run(evaluator.remaining - reserve)
    if later := [x for x, _ in search.centres[len(search.centres) // 2 :]]:
        # Polyak–Ruppert averaging: under noise, the mean of the path is far better than its end.
        earlier.append((evaluator.space.project(np.mean(later, axis=0), search.x), -np.inf))
    challengers = challengers_among(search.x, search.radius, [*earlier, *search.centres])
    winner = final_selection(evaluator, search.x, challengers, reserve)
    if winner is not search.x:
        search.x, search.value = winner, np.nan
        yield winner
    elif not (search.converged or evaluator.constrained):
        yield from search.run(evaluator.remaining)
    return "The search converged." if search.converged else BUDGET_SPENT


def _with_restarts(evaluator: Evaluator, x: Array) -> Search:
    space, restarts, failures = evaluator.space, 0, 0
    best = TrustRegionSearch(evaluator, space, x)
    reason = yield from _run_and_select(evaluator, best)
    while best.converged and evaluator.remaining > _RESTART_ROUNDS * best.round_cost:
        if failures == _PATIENCE:
            return f"The search converged, and {failures} restarts in a row found nothing better."
        restarts, failures = restarts + 1, failures + 1
        spread = _NEARBY if restarts % _NEARBY_EVERY == 0 else 1
        drawn = random_points(evaluator, space, best.x, count=1, spread=spread)
        challenger = TrustRegionSearch(evaluator, space, drawn[0] if len(drawn) else x)
        for _ in challenger.run(int(_RESTART_SHARE * evaluator.remaining), COARSE_TOLERANCE):
            pass  # its points are not yet the best known, so are not put forward
        seed = evaluator.fresh().start if evaluator.noisy else 0
        pair = np.array([best.x, challenger.x])
        if (successive_halving(evaluator, pair, _RESTART_COMPARISON, seed)[0] != best.x).any():
            if np.abs((challenger.x - best.x) / space.scale).max() > _NEW_BASIN:
                failures = 0
            best = challenger
            yield best.x, best.value
            reason = yield from _run_and_select(evaluator, best)
    return reason


def _with_neighbours(evaluator: Evaluator, x: Array) -> Search:
    """A trust region that rounds the integers, then discrete neighbours, then the reals again."""
    space = evaluator.space
    relaxed = TrustRegionSearch(evaluator, space.fixing(space.is_categorical, x), x)
    if evaluator.remaining >= 2 * _MIN_ROUNDS * relaxed.round_cost or space.scale.max() > _WIDE:
        yield from relaxed.run(evaluator.remaining // 2, COARSE_TOLERANCE)
    is_wide = (relaxed.radius > _HIDDEN_STEPS)[space.is_integer].all()
    hidden = is_wide and not space.is_categorical.any()
    if evaluator.noisy and hidden and not relaxed.converged:
        yield from _run_and_select(evaluator, relaxed)
        return "Noise hides a step of 1, so the trust region took the whole budget."

    reserve = 0 if space.is_integer.all() else int(_REAL_SHARE * evaluator.remaining)
    best = relaxed.x
    for best in neighbourhood_search(evaluator, relaxed.x, x, reserve):
        yield best
    if reserve:
        return (yield from refine_reals(evaluator, best))
    return "Restarts found nothing better." if evaluator.remaining > _FEW_CALLS else BUDGET_SPENT
