"""Diagnostics of the regenerative method.

Its interval needs many independent cycles, none of which dominates the total. A cycle that the
horizon truncates is counted as if it were whole, which biases the means toward the starting state.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from desim.arrays import Array, is_observed
from desim.diagnostics import Diagnostic

ENOUGH_CYCLES = 30
_NOTABLE_TRUNCATION = 0.02
_HOPELESS_TRUNCATION, _BIAS_PER_SHARE = 0.2, 5
_DOMINANT_SHARE = 0.5
_SIGNIFICANCE = 0.001


# Each output's totals and divisors, with a row per cycle, group of cycles, day or batch.
Columns = Mapping[str, tuple[Array, Array]]


def diagnose(
    count: int, truncated_share: float, lengths: Array, columns: Columns, pieces: Sequence[int]
) -> Iterator[Diagnostic]:
    """`pieces` are the numbers of rows that pooled replications gave."""
    if count < ENOUGH_CYCLES:
        yield Diagnostic(
            "few_cycles",
            f"Only {count} whole cycles were seen, too few for a reliable regenerative "
            "interval. Run for longer.",
        )
    if truncated_share > _NOTABLE_TRUNCATION:
        yield Diagnostic(
            "truncated_cycles",
            f"{truncated_share:.0%} of the simulated time lies in cycles that were truncated "
            "before they regenerated, so means may lean toward the starting state. Lengthen the "
            "horizon. If the model never empties, use a warm-up in place of cycles.",
            severity="critical" if truncated_share >= _HOPELESS_TRUNCATION else "warning",
        )
    yield from unobserved(columns)
    if len(lengths) < ENOUGH_CYCLES:
        return
    single = {name: pair for name, pair in columns.items() if pair[0].ndim == 1 and pair[1].any()}
    for name, totals in {"time": lengths, **{f'"{k}"': v[0] for k, v in single.items()}}.items():
        share = np.abs(totals).max() / (np.abs(totals).sum() or 1)
        if share > _DOMINANT_SHARE:
            yield Diagnostic(
                "dominant_cycle",
                f"One cycle dominates, with {share:.0%} of all {name}, so its interval is "
                "unreliable. Run for longer.",
            )
            break
    for name, (totals, divisors) in single.items():
        residuals = totals - totals.sum() / divisors.sum() * divisors
        if np.abs(residuals).max() <= 1e-9 * np.abs(totals).max():
            continue
        if (correlation := serial_correlation(residuals, _SIGNIFICANCE / len(single), pieces)) > 0:
            yield Diagnostic(
                "correlated_cycles",
                f'Successive cycles are correlated in "{name}" (lag-1 correlation '
                f"{correlation:.2f}), so intervals are probably too narrow. Check that the "
                "model truly starts afresh at its regeneration point.",
                name,
            )
            break


def bias_bound(truncated_share: float) -> float:
    """The relative bias. Truncated cycles are the long ones, so they hold more than their share."""
    if truncated_share <= _NOTABLE_TRUNCATION:
        return 0.0
    return _BIAS_PER_SHARE * truncated_share if truncated_share < _HOPELESS_TRUNCATION else math.inf


def unobserved(columns: Columns) -> Iterator[Diagnostic]:
    in_part = []
    for name, (_, divisors) in columns.items():
        if not divisors.sum(axis=0).all():
            yield Diagnostic(
                "undefined_output", f'"{name}" had no observations, so it is undefined.', name
            )
        elif (is_observed(divisors).sum(axis=0) < min(len(divisors), 2)).any():
            in_part.append(f'"{name}"')
    if in_part:
        text = (
            f"Some entries of {', '.join(in_part)} had no observations or too few, so they have no "
            "interval, and a verdict on them says little. If anyone can come there, run for longer."
        )
        yield Diagnostic("undefined_entries", text)


def serial_correlation(series: Array, false_alarm: float, pieces: Sequence[int] = ()) -> float:
    """The lag-1 rank correlation if chance cannot explain it, and otherwise 0.

    Ranks keep the test's size however long the tails are. Each of the `pieces` is centred on its
    own, as replications group their cycles differently.
    """
    from scipy.special import ndtri

    _, position, ties = np.unique(series, return_inverse=True, return_counts=True)
    if ties.max() > 0.9 * len(series):  # a rare event, whose ranks say too little
        return 0.0
    ranks = (np.cumsum(ties) - ties / 2)[position]
    sizes = np.array(pieces or [len(ranks)])
    ranks -= (np.add.reduceat(ranks, sizes.cumsum() - sizes) / sizes).repeat(sizes)
    correlation = float(ranks[1:] @ ranks[:-1] / (ranks @ ranks or 1))
    limit = -ndtri(false_alarm / 2) / math.sqrt(len(ranks))
    return correlation if abs(correlation) > limit else 0.0
