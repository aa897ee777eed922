"""Targets that no staff can reach, and why."""

import numpy as np

from desim.arrays import Array, BoolArray
from desim.errors import InputError
from optimizers.auto.successive_halving import t_quantile
from optimizers.evaluator import Evaluator
from optimizers.evaluator.staffing import StaffingProblem

_RUNS, _RISK = 6, 1e-3
_AMPLE = 3  # times a plan's staff, and as many more
_OTHER = "something else limits it, such as a full queue or a break that all take together."
_UNMOVED = 0.8  # of an excess, which more staff leave if something else is its cause


def check_targets(evaluator: Evaluator, problem: StaffingProblem) -> None:
    """Refuse a constraint that would be violated, or only just met, if nobody ever waited."""
    limits = problem.by_value[1:].any(axis=1) & ~problem.by_variable[1:].any(axis=1)
    for row in np.flatnonzero(limits & (problem.constant[1:] > -1e-12)):
        why = (
            "it asks for better than perfect service. A share runs from 0 to 1."
            if problem.constant[1 + row] > 1e-12
            else "it allows no exception at all, and arrivals are random. Ease it a little."
        )
        raise InputError(f'No staff can meet "{evaluator.excess_names[row]}": {why}')


def check_reach(
    evaluator: Evaluator, problem: StaffingProblem, x: Array, excess: Array, violated: BoolArray
) -> None:
    """Refuse a constraint that is `violated` at `x`, if it is so with ample staff too."""
    space, upper = evaluator.space, evaluator.space.box[1]
    ample = np.minimum(upper, _AMPLE * (x + 1))
    if not space.contains(ample) or evaluator.remaining < _RUNS:
        return  # a constraint on the variables is in the way, and the verdicts will say so
    batch = evaluator.evaluate([ample], evaluator.fresh(_RUNS))
    if not batch.stable[0]:
        return
    left = batch.excess[0].mean(axis=0)
    error = batch.excess[0].std(axis=0, ddof=1) / np.sqrt(_RUNS)
    is_clear = left > t_quantile(_RUNS, _RISK / violated.sum()) * error
    weights = problem.by_value[1:, : problem.measures]
    weights = weights + problem.by_value[1:, problem.measures :] @ problem.summing
    for row in np.flatnonzero(violated & is_clear & weights.any(axis=1)):
        intervals = np.unique(problem.interval_of[weights[row] > 0])
        most, now, allowed = (
            problem.staff(each).sum(axis=0)[intervals].max()
            for each in (ample, x, upper.clip(max=1e9))
        )
        even = f"even with {most:g} on duty{' at the peak' * (len(intervals) > 1)}"
        if not most:
            why = "nobody can be on duty then. Add a shift that covers it, or widen the bounds."
        elif most >= allowed and (most == now or left[row] < _UNMOVED * excess[row]):
            why = (
                f"{even}, the most that the variables allow, it is missed by {left[row]:.2g}. "
                f"Raise their upper bound, or ease the target. If so many are ample, {_OTHER}"
            )
        else:
            why = f"{even}, it is missed by {left[row]:.2g}. So {_OTHER}"
        others = int((violated & is_clear).sum()) - 1
        also = f" The same holds of {others} more." * bool(others)
        raise InputError(f'No staff can meet "{evaluator.excess_names[row]}": {why}{also}')
