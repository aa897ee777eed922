"""Three ways to spend replications on a contest: equally, by OCBA, and by Kim and Nelson's KN."""

from typing import NamedTuple

import numpy as np

from desim.arrays import BoolArray
from optimizers.selection.contest import Contest
from optimizers.selection.ocba import allocate, ocba_shares


class Decision(NamedTuple):
    """`guarantee` is a proven probability of correct selection, where there is one."""

    best: int
    reason: str
    guarantee: float | None = None


def equal_allocation(contest: Contest) -> Decision:
    while contest.stable.sum() > 1 and (each := contest.remaining // contest.stable.sum()):
        contest.extend(each * contest.stable)
    return leader(contest, "The budget was shared equally.")


def ocba(contest: Contest, round_size: int) -> Decision:
    while contest.stable.sum() > 1 and contest.remaining:
        stable, extra = contest.stable, np.zeros_like(contest.counts)
        if not contest.sds().any():
            return leader(contest, "The objective does not vary, so more runs would not help.")
        shares = ocba_shares(contest.means()[stable], contest.sds()[stable])
        extra[stable] = allocate(shares, contest.counts[stable], min(round_size, contest.remaining))
        contest.extend(extra)
    return leader(contest, "OCBA shared out the budget.")


def kim_nelson(contest: Contest, indifference: float, probability: float) -> Decision:
    """Procedure KN (2001): drop a candidate once it trails another by more than a closing margin.

    If scores are normal and the best leads by at least `indifference`, it is chosen with at least
    `probability`, with or without common random numbers.
    """
    alive = contest.stable.copy()
    first = taken = int(contest.counts[alive].min())
    scores = np.array(
        [s[:first] if ok else np.zeros(first) for s, ok in zip(contest.scores, alive, strict=True)]
    )
    variances = np.array([(scores - row).var(axis=1, ddof=1) for row in scores])
    hidden = contest.hidden_variances()
    variances += (hidden + hidden[:, np.newaxis]) * (1 - np.eye(len(hidden)))
    eta = ((2 * (1 - probability) / max(alive.sum() - 1, 1)) ** (-2 / (first - 1)) - 1) / 2
    openings = eta * (first - 1) * variances / indifference
    sums = scores.sum(axis=1)
    while True:
        margins = (openings - taken * indifference / 2).clip(min=0)
        alive &= ~((sums[:, np.newaxis] - sums > margins) & alive).any(axis=1)
        if not margins[np.ix_(alive, alive)].any():
            reason = f"KN finished, with an indifference zone of {indifference:g}."
            return Decision(int(alive.argmax()), reason, probability)
        if alive.sum() > contest.remaining:
            reason = (
                f"The budget ran out with {alive.sum()} candidates left, so KN gives no guarantee."
            )
            return leader(contest, reason, alive)
        contest.extend(alive.astype(int))
        alive &= contest.stable
        sums[alive] += [contest.scores[i][taken] for i in np.flatnonzero(alive)]
        taken += 1


def leader(contest: Contest, reason: str, among: BoolArray | None = None) -> Decision:
    eligible = np.flatnonzero(contest.stable if among is None else among)
    return Decision(int(eligible[contest.means()[eligible].argmin()]), reason)
