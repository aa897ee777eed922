"""Auto: look at the problem, choose a strategy, and share the budget among its parts."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from desim.arrays import Array
from optimizers.auto.knockout import knockout
from optimizers.auto.local_search import LocalSearch
from optimizers.auto.neighbourhood import all_points, neighbourhood_search, neighbours
from optimizers.auto.starts import far_apart, first_look, random_points, scouted
from optimizers.auto.whole_steps.search import can_step, whole_steps
from optimizers.evaluator import Evaluator
from optimizers.method import Search
from optimizers.space import Space

_RUNS_PER_CANDIDATE = 6
_AMPLE_ROUNDS = 120
_FRUITLESS_RESTARTS = 10
_WIDE_RANGE = 20
_ROUGHLY = 1e-3
_SPENT = "The budget was spent."


@dataclass(frozen=True)
class Auto:
    """The default method. It takes every kind of variable and constraint, and has no options."""

    name: ClassVar[str] = "auto"

    def search(self, evaluator: Evaluator) -> Search:
        space = evaluator.space
        x = first_look(evaluator)
        yield x
        if not space.whole.any():
            why, strategy = "all variables are real", _continuous
            what = "a trust region on local quadratic models"
        elif not space.whole.all():
            why, strategy = "real and discrete variables are mixed", _mixed
            what = "a trust region for the real variables, at the best neighbouring discrete values"
        else:
            most = evaluator.remaining // (_RUNS_PER_CANDIDATE if evaluator.noisy else 1)
            points = all_points(space, min(most, 5000))
            if points is not None:
                evaluator.notes.append(
                    f"Strategy: a knockout among all {len(points)} feasible settings, because the "
                    "budget can try them all."
                )
                yield knockout(evaluator, points, evaluator.remaining, 0)[0]
                return "The comparison was decided." if evaluator.remaining > 2 else _SPENT
            why, strategy = "the discrete settings are too many to try them all", _discrete
            what = "neighbourhood search and a final selection, after a trust region on wide ranges"
            if can_step(evaluator) and not _suits_trust_region(evaluator, x):
                why, strategy = "the variables are whole and outputs have limits", _stepped
                what = "integer steps against a model of the limits, then repair and trim"
        evaluator.notes.append(f"Strategy: {what}, because {why}.")
        return (yield from strategy(evaluator, x))


def _best_search(evaluator: Evaluator, searches: list[LocalSearch], calls: int) -> LocalSearch:
    points = np.array([search.x for search in searches])
    calls = max(calls, len(points))
    winner = knockout(evaluator, points, calls, evaluator.fresh().start if evaluator.noisy else 0)[
        0
    ]
    return next(search for search in searches if np.array_equal(search.x, winner))


def _continuous(evaluator: Evaluator, x: Array) -> Search:
    space = evaluator.space
    starts = list(scouted(evaluator, x))
    yield starts[0]
    best = LocalSearch(evaluator, space, starts.pop(0))
    ample = starts and evaluator.remaining > _AMPLE_ROUNDS * best.round_cost
    trial = evaluator.remaining // 14
    yield from best.run(trial if ample else 0)
    if ample and evaluator.noisy:  # a noisy search never converges, so restarts must come first
        rivals = [LocalSearch(evaluator, space, x) for x in far_apart(space, best.x, starts)]
        for rival in rivals:
            _finish(rival.run(trial))
        best = _best_search(evaluator, [best, *rivals], trial // 2)
    yield from best.run(evaluator.remaining)

    restarts = fruitless = 0
    while best.converged and evaluator.remaining > 6 * best.round_cost:
        if fruitless == _FRUITLESS_RESTARTS:
            return f"The search converged, and {fruitless} restarts in a row found nothing better."
        restarts += 1
        [x, *_] = [*random_points(evaluator, space, best.x, 1, 1 if restarts % 3 else 0.2), x]
        rival = LocalSearch(evaluator, space, x)
        _finish(rival.run(int(0.9 * evaluator.remaining), _ROUGHLY))
        elsewhere = np.abs((rival.x - best.x) / space.scale).max() > 1e-2
        fruitless += 1
        if _best_search(evaluator, [best, rival], min(20, evaluator.remaining)) is rival:
            best, fruitless = rival, 0 if elsewhere else fruitless
            yield best.x, best.value
            yield from best.run(evaluator.remaining)
    return "The search converged." if best.converged else _SPENT


def _relaxed(evaluator: Evaluator, x: Array) -> LocalSearch:
    """A search that moves all ordered variables together, rounding the integers."""
    return LocalSearch(evaluator, evaluator.space.fixing(evaluator.space.unordered, x), x)


def _has_wide_range(space: Space) -> bool:
    lower, upper = space.box
    return bool(((upper - lower)[~space.unordered] > _WIDE_RANGE).any())


def _suits_trust_region(evaluator: Evaluator, x: Array) -> bool:
    """With few limits, a noisy objective's curvature decides the answer more than rounding does."""
    space, noisy = evaluator.space, np.unique(evaluator.observed(x).objective).size > 1
    return noisy and _has_wide_range(space) and 2 * len(evaluator.excess_names) <= space.size


def _stepped(evaluator: Evaluator, x: Array) -> Search:
    reason = yield from whole_steps(evaluator, x)
    if reason is None:
        evaluator.notes.append("A limit proved to be yes or no, so neighbourhood search took over.")
        reason = yield from _discrete(evaluator, x)
    return reason


def _discrete(evaluator: Evaluator, x: Array) -> Search:
    yield (x := scouted(evaluator, x)[0])
    if _has_wide_range(evaluator.space):
        search = _relaxed(evaluator, x)
        yield from search.run(evaluator.remaining // 2, _ROUGHLY)
        if evaluator.noisy and not search.converged and (search.radius > 3).all():
            yield from search.run(evaluator.remaining)
            return "Noise hides a step of 1, so the trust region took the whole budget."
        x = search.x
    yield from neighbourhood_search(evaluator, x)
    return "Restarts found nothing better." if evaluator.remaining > 10 else _SPENT


def _mixed(evaluator: Evaluator, x: Array) -> Search:
    space = evaluator.space
    yield (x := scouted(evaluator, x)[0])
    first = _relaxed(evaluator, x)
    yield from first.run(evaluator.remaining // 6, _ROUGHLY)
    tried: set[bytes] = set()

    def key(point: Array) -> bytes:
        return (point[space.whole] + 0.0).tobytes()

    def search_at(point: Array) -> LocalSearch:
        tried.add(key(point))
        return LocalSearch(evaluator, space.fixing(space.whole, point), point)

    def adapted(point: Array, calls: int) -> LocalSearch:
        """A neighbour is judged only after the other variables have had a chance to follow."""
        tried.add(key(point))
        new_choice = (point != best.x)[space.unordered].any()
        search = _relaxed(evaluator, point) if new_choice else search_at(point)
        _finish(search.run(calls, _ROUGHLY))
        return search_at(search.x) if new_choice else search

    best, reserve = search_at(first.x), int(0.25 * evaluator.remaining)
    while (left := evaluator.remaining - reserve) > 4 * best.round_cost:
        untried = [x for x in neighbours(space, best.x, evaluator.rng) if key(x) not in tried]
        if not untried:
            break
        ranked = knockout(evaluator, np.array(untried), min(left // 6, 4 * len(untried)), 0)
        ranked = ranked[: max(1, min(left // (15 * first.round_cost), 6))]
        calls = min(left // (2 * len(ranked)), 10 * first.round_cost)
        rivals = [best, *(adapted(point, calls) for point in ranked)]
        best = _best_search(evaluator, rivals, left // 8)
        yield best.x, best.value
    yield from best.run(evaluator.remaining)
    return "The search converged." if best.converged else _SPENT


def _finish(steps: Iterable[object]) -> None:
    """Run a search whose points are not yet the best known, so are not put forward."""
    for _ in steps:
        pass
