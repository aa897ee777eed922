"""Diagnostics of `find_warmup`: why sample paths may not show that the initial transient ends."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from desim.arrays import Array
from desim.diagnostics import Diagnostic

_SIGNIFICANCE = 0.005
_NOTABLE_DRIFT = 0.01  # of the range that the curve covers
# The share of its variance that is left in a mean over half a run. It is 0.8 for a random walk.
_LONG_MEMORY = 0.3
_FEWEST_WARMUPS = 6  # in the length of a run


@dataclass(frozen=True, eq=False)
class SamplePaths:
    """One output on a common time grid. `totals` and `weights` are indexed [replication, step]."""

    totals: Array
    weights: Array
    step: float
    is_in_periods: bool

    @property
    def length(self) -> float:
        return float(self.step * self.totals.shape[1])

    @property
    def times(self) -> Array:
        return self.step * (np.arange(self.totals.shape[1]) + 0.5)

    @property
    def means(self) -> Array:
        """The mean over replications at each step; NaN where none of them has an observation."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.totals.sum(axis=0) / self.weights.sum(axis=0))

    @cached_property
    def level(self) -> float:
        """The mean over the second half of the runs."""
        half = self.totals.shape[1] // 2
        return float(self.totals[:, half:].sum() / self.weights[:, half:].sum())

    @cached_property
    def residuals(self) -> Array:
        """Each step's deviation from `level`, scaled by its relative weight."""
        return np.asarray((self.totals - self.level * self.weights) / self.weights.mean())


def drifting(name: str, paths: SamplePaths) -> Diagnostic | None:
    """The last third of the runs differs from the middle third, clearly and by enough to matter."""
    from scipy.special import stdtrit

    _, middle, last = np.array_split(np.arange(len(paths.means)), 3)
    before, after = (paths.totals[:, k].sum() / paths.weights[:, k].sum() for k in (middle, last))
    changes = paths.residuals[:, last].mean(axis=1) - paths.residuals[:, middle].mean(axis=1)
    runs, span = len(changes), np.nanmax(paths.means) - np.nanmin(paths.means)
    chance = -stdtrit(runs - 1, _SIGNIFICANCE / 2) * changes.std(ddof=1) / math.sqrt(runs)
    if abs(changes.mean()) <= max(chance, _NOTABLE_DRIFT * span, 1e-9 * abs(after)):
        return None
    return Diagnostic(
        "drift",
        f'"{name}" never settles in runs of {paths.length:.4g}: it is still '
        f"{'rising' if after > before else 'falling'}, from {before:.3g} in the middle third to "
        f"{after:.3g} in the last. Check for an overload. If there is none, run for much longer.",
        name,
        "critical",
    )


def wandering(name: str, paths: SamplePaths) -> Diagnostic | None:
    """A run that is high stays high, so a slow drift could not be told from chance."""
    late = paths.residuals[:, len(paths.means) // 2 :]
    spread = late.var(axis=0).mean()
    if (
        spread <= 1e-18 * np.nanmax(paths.means**2)
        or late.mean(axis=1).var() < _LONG_MEMORY * spread
    ):
        return None
    return Diagnostic(
        "long_memory",
        f'Runs of {paths.length:.4g} cannot show whether "{name}" settles: one that is high or low '
        "stays so to its end. Check for a load near 100%. If there is none, run for much longer.",
        name,
    )


def too_late(name: str, time: float, paths: SamplePaths) -> Diagnostic:
    return Diagnostic(
        "late_settling",
        f'Runs of {paths.length:.4g} cannot show whether "{name}" settles: it is still on its way '
        f"at about {time:.3g}, which leaves too little to judge by. Run for at least "
        f"{10 * time:.3g}. If the load follows a daily pattern, give its length as period=.",
        name,
    )


def short_runs(length: float, paths: SamplePaths) -> Iterator[Diagnostic]:
    if paths.length < _FEWEST_WARMUPS * length:
        yield Diagnostic(
            "short_run",
            "The runs are short beside that warm-up, so a slow rise could have passed for "
            f"chance. Check it with runs of {10 * length:g} or more.",
        )


def identical(name: str, paths: SamplePaths) -> Iterator[Diagnostic]:
    if (paths.totals == paths.totals[0]).all():
        yield Diagnostic(
            "identical_replications",
            f'Every replication gave the same path of "{name}". Unless chance has no part in '
            "it, the model may be seeding itself, or this output may show nothing of its "
            "warm-up.",
            name,
        )
