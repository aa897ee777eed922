"""Auto: choose a strategy from the problem's structure, and say which and why."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from desim.arrays import Array
from optimizers.auto.bayesian.search import SingleObjectiveSearch
from optimizers.auto.composite import composite_search, suits_composite_search
from optimizers.auto.integer.search import integer_search, suits_integer_search
from optimizers.auto.intermittent import with_stability_test
from optimizers.auto.local import local_search, refine_reals
from optimizers.auto.staffing.search import staffing_search
from optimizers.auto.starts import pilot_run, screen_starts
from optimizers.auto.successive_halving import successive_halving
from optimizers.evaluator import BUDGET_SPENT, Evaluator
from optimizers.evaluator.staffing import NotStaffing
from optimizers.geometry.points import all_points
from optimizers.gp.loop import free_variables, is_small_enough
from optimizers.method import Search

_RUNS_PER_CANDIDATE, _MAX_CANDIDATES = 6, 5000  # for trying them all
# Integer search learns each constraint from the few variables that affect it, so with many
# constraints and enough calls it does better than a Gaussian process, and in less time.
_MANY_CONSTRAINTS, _INTEGER_CALLS = 4, 40  # the calls are for each variable
_WIDE_RANGE = 20
# The surrogate's points are limited in number, so it leaves most of a large budget to local search.
_MAX_GP_CALLS, _GP_SHARE = 1500, 1 / 3
_MIN_GP_CALLS, _GP_CALLS_PER_VARIABLE = 15, 3  # hyperparameters cannot be learned from fewer
_MIN_LOCAL_CALLS = 4  # for each variable


class _Strategy(NamedTuple):
    search: Callable[[Evaluator, Array], Search]
    what: str
    why: str


@dataclass(frozen=True)
class Auto:
    """The default method. It takes every kind of variable and constraint, and has no options."""

    name: ClassVar[str] = "auto"

    def search(self, evaluator: Evaluator) -> Search:
        if evaluator.has_coverage and not _has_few_settings(evaluator):
            try:
                return (yield from staffing_search(evaluator))
            except NotStaffing as reason:
                evaluator.local_model = None
                evaluator.notes[:] = [f"The method for staffing does not apply, as {reason}."]
        x = pilot_run(evaluator)
        yield x
        strategy = _for_means(evaluator) or _for_few_settings(evaluator)
        strategy = strategy or _for_many_constraints(evaluator, x)
        strategy = strategy or _for_any(evaluator)
        evaluator.notes.append(f"Strategy: {strategy.what}, because {strategy.why}.")
        search = strategy.search(evaluator, x)
        if evaluator.space.is_integer.all():
            search = with_stability_test(evaluator, search, x)
        return (yield from search)


def _has_few_settings(evaluator: Evaluator) -> bool:
    most = min(evaluator.remaining // _RUNS_PER_CANDIDATE, _MAX_CANDIDATES)
    return bool(evaluator.space.is_integer.all()) and all_points(evaluator.space, most) is not None


def _for_means(evaluator: Evaluator) -> _Strategy | None:
    if not suits_composite_search(evaluator):
        return None
    what = "Thompson sampling, with a Gaussian process for each mean"
    return _Strategy(composite_search, what, "the problem is a function of means")


def _for_few_settings(evaluator: Evaluator) -> _Strategy | None:
    most = evaluator.remaining // (_RUNS_PER_CANDIDATE if evaluator.noisy else 1)
    space = evaluator.space
    points = all_points(space, min(most, _MAX_CANDIDATES)) if space.is_integer.all() else None
    if points is None:
        return None
    what = f"successive halving among all {len(points)} feasible settings"
    return _Strategy(partial(_try_all, points), what, "the budget can try them all")


def _for_many_constraints(evaluator: Evaluator, x: Array) -> _Strategy | None:
    space, constraints = evaluator.space, len(evaluator.excess_names)
    if not suits_integer_search(evaluator):
        return None
    ample = constraints >= _MANY_CONSTRAINTS and evaluator.remaining >= _INTEGER_CALLS * space.size
    if suits_surrogate(evaluator) and not ample:
        return None
    # With few constraints, a noisy objective's curvature matters more than rounding does.
    noisy_objective = np.unique(evaluator.observed(x).objective).size > 1
    if noisy_objective and space.scale.max() > _WIDE_RANGE and 2 * constraints <= space.size:
        return None
    what = "integer search on a linear model of the constraints"
    return _Strategy(_integer_search, what, "the variables are integers under constraints")


def _for_any(evaluator: Evaluator) -> _Strategy:
    space = evaluator.space
    local = "a trust region on local quadratic models"
    if space.is_integer.any():
        local += ", then neighbourhood search"
    if not suits_surrogate(evaluator):
        why = "the problem is too large, or the budget too small, for a Gaussian process"
    elif not space.is_integer.any() and _can_saturate(evaluator):
        why = "the variables are real and can overload the model"
    elif np.isinf(space.box).all():
        why = "the variables have no bounds to show their scale"
    else:
        what = "a Gaussian process fitted to all the runs"
        return _Strategy(_bayesian_optimization, what, "the budget cannot replicate every setting")
    return _Strategy(_screen_and_descend, local, why)


def suits_surrogate(evaluator: Evaluator) -> bool:
    needed = _MIN_GP_CALLS + _GP_CALLS_PER_VARIABLE * free_variables(evaluator)
    return is_small_enough(evaluator) and evaluator.remaining >= needed


def _can_saturate(evaluator: Evaluator) -> bool:
    """Whether the variables' bounds reach the limits that the model has declared."""
    space = evaluator.space
    bounds, limits = np.array(space.box), np.array(space.model_limits)
    return bool((np.isfinite(limits) & (bounds == limits)).any())


def _try_all(points: Array, evaluator: Evaluator, _: Array) -> Search:
    yield successive_halving(evaluator, points, evaluator.remaining, 0)[0]
    return "The comparison was decided." if evaluator.remaining > 2 else BUDGET_SPENT


def _integer_search(evaluator: Evaluator, x: Array) -> Search:
    if reason := (yield from integer_search(evaluator, x)):
        return reason
    strategy = _for_any(evaluator)
    evaluator.notes.append(f"A constraint proved to be binary, so {strategy.what} took over.")
    return (yield from strategy.search(evaluator, x))


def _screen_and_descend(evaluator: Evaluator, x: Array) -> Search:
    yield (x := screen_starts(evaluator, x))
    return (yield from local_search(evaluator, x))


def _bayesian_optimization(evaluator: Evaluator, x: Array) -> Search:
    space, calls = evaluator.space, evaluator.remaining
    if calls > _MAX_GP_CALLS:
        calls = max(int(_GP_SHARE * calls), _MAX_GP_CALLS // 2)
    search = SingleObjectiveSearch(evaluator, x, calls)
    yield from search.run()
    if evaluator.remaining < _MIN_LOCAL_CALLS * space.size:
        return BUDGET_SPENT
    evaluator.notes.append("A local search went on from its answer.")
    finish = refine_reals if space.is_integer.any() and not space.is_integer.all() else local_search
    return (yield from finish(evaluator, search.incumbent))
