"""Common random numbers pay only while the runs of two settings stay synchronized.

They part if the settings have different warm-ups, or if one generator serves every purpose. No
interval is wrong for it, but the pairing then does little to reduce the variance of a difference.
"""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from desim.arrays import Array, Value
from desim.diagnostics import Diagnostic
from desim.diagnostics.statistics import WARMUP, statistics_of

_NOTABLE_SHARE = 0.1  # of a search's calls
_WEAK_REDUCTION = 3


def variance_reduction(first: Array, second: Array) -> Array:
    """How many times more replications independent runs would need. Rows are replications."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray((first.var(axis=0) + second.var(axis=0)) / (first - second).var(axis=0))


def weak(reductions: Sequence[Value]) -> list[Diagnostic]:
    """For an adapted model whose streams are not split."""
    factors = np.concatenate([[], *map(np.ravel, reductions)])
    factors = factors[~np.isnan(factors)]
    if not len(factors) or np.median(factors) >= _WEAK_REDUCTION:
        return []
    text = (
        f"The runs pair weakly: common random numbers cut the variance of a difference only "
        f"{np.median(factors):.1f}-fold. The intervals hold. If the model draws everything from "
        "one generator, adapt(..., split_streams=True) may make them far narrower."
    )
    return [Diagnostic("weak_pairing", text, severity="note")]


def chosen_warmup(outcome: object) -> float:
    """The one that the model chose for this call; 0 if it needed none, or was given one."""
    return next((each.values[0] for each in statistics_of(outcome) if each.kind == WARMUP), 0.0)


def between(warmups: Mapping[str, float]) -> list[Diagnostic]:
    """Of named settings whose differences are wanted."""
    if len(set(warmups.values())) < 2:
        return []
    short, long = (pick(warmups, key=warmups.__getitem__) for pick in (min, max))
    text = (
        f'"{short}" and "{long}" were measured after different warm-ups, {warmups[short]:g} '
        f"and {warmups[long]:g}, so common random numbers do little for their difference. Its "
        f"interval holds, but may be far narrower if the network is given warmup={warmups[long]:g}."
    )
    return [Diagnostic("unequal_warmups", text, severity="note")]


def in_search(warmups: Sequence[float]) -> list[Diagnostic]:
    """Of a search's calls, in order. The first quarter may go anywhere, so they do not count."""
    later = warmups[len(warmups) // 4 :]
    counts = Counter(later).most_common(2)
    if len(counts) < 2 or counts[1][1] < _NOTABLE_SHARE * len(later):
        return []
    short, long = sorted(warmup for warmup, _ in counts)
    text = (
        f"The search compared settings that were measured after different warm-ups, {short:g} "
        f"and {long:g}, so common random numbers did little to tell them apart. The answer's "
        f"interval holds, but a better answer may be found if the network is given warmup={long:g}."
    )
    return [Diagnostic("unequal_warmups", text, severity="note")]
