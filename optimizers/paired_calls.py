"""What a search's paired calls show: variables with no effect, and runs that hardly pair."""

from collections.abc import Hashable
from itertools import pairwise
from typing import Any

import numpy as np

from desim.arrays import Array
from desim.diagnostics import Diagnostic, inert, pairing
from desim.outputs import takes_any_setting
from optimizers.evaluator import Evaluator, Samples
from optimizers.problem import Problem

_LEAST_PAIRS = 3  # of identical outputs, since whole-number outputs may be equal by chance
_LEAST_FREEDOM = 15  # degrees of it, to measure a variance reduction


def search_diagnostics(problem: Problem, evaluator: Evaluator) -> list[Diagnostic]:
    """The evaluator's own, and those that take pairs of calls to see."""
    found = evaluator.diagnostics()
    if evaluator.common and evaluator.calls:
        found += _inert_variables(problem, evaluator) + _weak_pairing(problem, evaluator)
    return found


def _inert_variables(problem: Problem, evaluator: Evaluator) -> list[Diagnostic]:
    samples = evaluator.samples()
    return [
        inert.inert_setting(name)
        for name in problem.variables
        if (_unchanged_pairs(problem, evaluator, samples, name) or 0) >= _LEAST_PAIRS
    ]


def probe_variables(problem: Problem, evaluator: Evaluator, x: Array, most_calls: int) -> None:
    """Move each variable alone from `x`, if no pair of calls has yet shown whether it matters.

    It is for models whose signature does not show which settings they use.
    """
    if not (evaluator.scorer.digests and takes_any_setting(problem.model)):
        return
    samples, last = evaluator.samples(), evaluator.calls + most_calls
    numbers = samples.replications[(samples.points == x).all(axis=1)][:_LEAST_PAIRS].tolist()
    numbers += evaluator.fresh(_LEAST_PAIRS - len(numbers))
    stable = samples.points[np.isfinite(samples.objective)]
    for name, part in problem.layout.parts.items() if len(stable) else ():
        moved, tried = x.copy(), stable[:, part]
        moved[part] = tried[np.abs(tried - x[part]).reshape(len(tried), -1).sum(axis=1).argmax()]
        for number in numbers if evaluator.space.contains(moved) else ():
            pairs = _unchanged_pairs(problem, evaluator, evaluator.samples(), name)
            if pairs is None or pairs >= _LEAST_PAIRS or evaluator.calls + 2 > last:
                break
            evaluator.evaluate_beyond_budget([x, moved], number)


def _unchanged_pairs(
    problem: Problem, evaluator: Evaluator, samples: Samples, name: str
) -> int | None:
    """How many wide moves of this variable alone changed nothing; or None if any move did."""
    part, digests = problem.layout.parts[name], evaluator.scorer.digests
    rest, own = np.delete(samples.points, part, axis=1), samples.points[:, part]
    calls = (
        ((int(samples.replications[call]), rest[call].tobytes()), call, digest)
        for call, digest in enumerate(digests)
    )
    if (groups := inert.unchanged_groups(calls)) is None:
        return None
    whole = np.ptp(own, axis=0).max()
    return sum(len(group) - 1 for group in groups if 2 * _extent(own, group) >= whole)


def _extent(values: Array, calls: set[Hashable]) -> float:
    rows: Any = list(calls)
    return float(np.ptp(values[rows], axis=0).max())


def _weak_pairing(problem: Problem, evaluator: Evaluator) -> list[Diagnostic]:
    """Pooled over successive points in the search's second half, which are near each other."""
    if not getattr(problem.model, "may_share_a_generator", False):
        return []
    samples, runs = evaluator.samples(), dict[bytes, dict[int, Array]]()
    calls = list(zip(samples.points, samples.replications, samples.responses, strict=True))
    for x, number, own in calls[len(calls) // 2 :]:
        if np.isfinite(own).all():
            runs.setdefault(x.tobytes(), {})[int(number)] = own
    blocks = [
        np.array([[first[number], second[number]] for number in shared])
        for first, second in pairwise(runs.values())
        if len(shared := sorted(first.keys() & second.keys())) > 1
    ]
    if sum(len(each) - 1 for each in blocks) < _LEAST_FREEDOM:
        return []
    residuals = np.concatenate([each - each.mean(axis=0) for each in blocks])
    return pairing.weak([pairing.variance_reduction(residuals[:, 0], residuals[:, 1])])
