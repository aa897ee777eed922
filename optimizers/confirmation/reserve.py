"""How a budget is split between the search and its confirmation."""

import numpy as np

from desim import checks
from desim.errors import InputError
from optimizers.confirmation.fallback import SearchSummary
from optimizers.evaluator import Evaluator, all_finite
from optimizers.evaluator.staffing import declared_coverage
from optimizers.problem import Problem

_CONSTRAINED_SHARE = 0.4
_SEARCH_CALLS, _SEARCH_CALLS_PER_VARIABLE = 20, 5  # which no margin is worth taking from a search
_AS_STAFFING = 4  # variables, since that search changes all of its own at once
_LATE, _RECENT = 0.75, 0.2  # shares of the search's calls
_AMPLE = 6.0  # standard errors of slack, in the plain confirmation


def confirmation_calls(confirm: float | None, budget: int) -> int:
    """How many calls to hold back: `confirm` is a share below 1, or a count from 2 up."""
    if confirm is None:
        return 0 if budget < 10 else max(4, budget // 20 * 2)
    amount = checks.non_negative("confirm", confirm)
    calls = round(amount * budget) if amount < 1 else checks.whole("confirm", confirm, minimum=2)
    if calls > budget:
        raise InputError(f"confirm={confirm} asks for more calls than the budget of {budget}.")
    return calls - calls % 2


def calls_for_margins(
    problem: Problem, budget: int, reserve: int, share: float = _CONSTRAINED_SHARE
) -> int:
    """The further calls to hold back for constraints on outputs, to make a `share` in all."""
    size = _AS_STAFFING if declared_coverage(problem) else problem.space.size
    spare = budget - reserve - _SEARCH_CALLS - _SEARCH_CALLS_PER_VARIABLE * size
    wanted = int(share * budget) - reserve
    return max(min(wanted, spare), 0) if reserve and problem.output_constraints else 0


class MarginReserve:
    """Gives those `calls` back to a search whose constraints prove noiseless, or far from binding.

    objectives: how many of the responses are not constraints.
    runs: how many a test would then have; 0 if the search cannot use calls that come late.
    """

    def __init__(self, evaluator: Evaluator, calls: int, objectives: int, runs: int = 0) -> None:
        self._evaluator, self._calls, self._objectives, self._runs = (
            evaluator,
            calls,
            objectives,
            runs,
        )
        self._reviews = [0.0, _LATE * evaluator.budget][: bool(calls) * (1 + bool(runs))]

    def review(self) -> None:
        evaluator = self._evaluator
        if not self._reviews or evaluator.calls <= self._reviews[0]:
            return
        is_late, samples = self._reviews.pop(0) > 0, evaluator.samples()
        needed = SearchSummary(samples).is_random[self._objectives :]
        recent = samples.responses[-int(_RECENT * evaluator.calls) - 1 :, self._objectives :]
        if is_late and all_finite(recent).all():
            error = recent.std(axis=0) / np.sqrt(self._runs)
            needed = needed & ((error == 0) | (recent.mean(axis=0) + _AMPLE * error > 0))
        if not needed.any():
            evaluator.budget, self._reviews = evaluator.budget + self._calls, []
