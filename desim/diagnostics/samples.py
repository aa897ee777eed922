"""Diagnostics of independent replications: missing values, no randomness, and heavy tails."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from desim.arrays import Array
from desim.diagnostics import Diagnostic

_FEWEST_FOR_A_TAIL = 20
_SIGNIFICANCE = 0.005


def missing(samples: Mapping[str, Array]) -> Iterator[Diagnostic]:
    for name, values in samples.items():
        if count := int(np.isnan(values).reshape(len(values), -1).any(axis=1).sum()):
            yield Diagnostic(
                "missing_replications",
                f'"{name}" had no observations in {count} of {len(values)} replications. '
                "It is undefined in those, and they are left out of its estimate.",
                name,
            )


def identical(samples: Mapping[str, Array]) -> Iterator[Diagnostic]:
    """A run of whole numbers, with a yes or a no among them, may simply have met no rare event."""
    runs = len(next(iter(samples.values()), ()))
    if runs < 2 or not all((values == values[0]).all() for values in samples.values()):
        return
    first = np.concatenate([np.ravel(values[0]) for values in samples.values()])
    if (first % 1).any() or not np.isin(first, (0, 1)).any():
        yield Diagnostic(
            "identical_replications",
            f'All {runs} replications gave the same "{next(iter(samples))}", and the same of '
            "every other output, though each was seeded differently. Unless the model has no "
            "randomness, it may be seeding itself: take out any fixed seed, and draw from "
            "`streams`.",
        )


def heavy_tails(samples: Mapping[str, Array]) -> Iterator[Diagnostic]:
    """For each output whose variance seems to be infinite."""
    entries = sum(values[0].size for values in samples.values())
    for name, values in samples.items():
        columns = values.reshape(len(values), -1).T
        if len(values) >= _FEWEST_FOR_A_TAIL and any(_is_heavy(each, entries) for each in columns):
            text = (
                f'"{name}" has so heavy a tail that its mean may not exist, and a few replications '
                "decide its estimate. Its interval is probably too narrow. Use a share above some "
                "threshold in its place, or cap its values."
            )
            yield Diagnostic("heavy_tail", text, name)


def _is_heavy(values: Array, tests: int) -> bool:
    """Hill's (1975) estimate of the tail's index is clearly below 2."""
    from scipy.special import gammainccinv

    values = values[np.isfinite(values)]
    # Where most runs give one value, as for a rare event, the tail is that of the others.
    if len(values) and 2 * (values == (usual := np.median(values))).sum() > len(values):
        values = values - usual
    sizes = np.sort(np.abs(values[values != 0]))
    if len(sizes) < _FEWEST_FOR_A_TAIL:
        return False
    count = math.ceil(math.sqrt(len(sizes)))
    logs = np.log(sizes[-count:] / sizes[-count - 1]).sum()
    return bool(2 * logs > gammainccinv(count, _SIGNIFICANCE / tests))
