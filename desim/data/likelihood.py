"""Maximum-likelihood fits of desim's distributions to non-negative times.

A time of zero has been rounded down, so it counts as "less than half the smallest other time".
That keeps every likelihood finite and comparable. An unfinished time, such as the patience of a
caller who was answered first, counts as "longer than this".
"""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, stats

from desim.arrays import Array
from desim.distributions import (
    Distribution,
    Exponential,
    Gamma,
    Lognormal,
    Triangular,
    Uniform,
    Weibull,
)

_MOST_POINTS = 20_000
_FEWEST_AT_RISK = 30


@dataclass(frozen=True)
class Candidate:
    """`distance` is Kolmogorov's: the largest gap between fitted and observed probability."""

    name: str
    distribution: Distribution
    aic: float
    distance: float
    scipy_law: Any


class _Sample:
    """Distinct positive values with their counts, and the number of zeros."""

    def __init__(self, values: Array, unfinished: Array) -> None:
        self.unfinished = _Sample(unfinished, unfinished[:0]) if unfinished.any() else None
        self.zeros = int((values == 0).sum())
        self.points, counts = np.unique(values[values > 0], return_counts=True)
        self.counts = counts.astype(float)
        self.zero_limit = float(self.points[0] / 2)
        self._coarse = self.points, self.counts
        if len(self.points) > _MOST_POINTS:  # a speed trick: search on the means of neighbours
            starts = np.arange(_MOST_POINTS) * len(self.points) // _MOST_POINTS
            sizes = np.add.reduceat(self.counts, starts)
            self._coarse = np.add.reduceat(self.points * self.counts, starts) / sizes, sizes

    def log_likelihood(self, law: Any, *arguments: float, coarse: bool = False) -> float:
        points, counts = self._coarse if coarse else (self.points, self.counts)
        total = counts @ law.logpdf(points, *arguments)
        if cut := self.unfinished:
            points, counts = cut._coarse if coarse else (cut.points, cut.counts)
            total += counts @ law.logsf(points, *arguments)
        return float(
            total + (self.zeros * law.logcdf(self.zero_limit, *arguments) if self.zeros else 0)
        )

    def distance(self, law: Any) -> float:
        """Each value stands for half a rounding step on either side, so ties are not a misfit."""
        if self.unfinished:
            return self._distance_from_kaplan_meier(law, self.unfinished)
        half_step = np.diff(self.points).min(initial=self.points[0]) / 2
        size = self.counts.sum() + self.zeros
        up_to = (self.zeros + np.cumsum(self.counts)) / size
        above = np.abs(law.cdf(self.points + half_step) - up_to)
        below = np.abs(law.cdf(self.points - half_step) - up_to + self.counts / size)
        return float(max(above.max(), below.max()))

    def _distance_from_kaplan_meier(self, law: Any, cut: "_Sample") -> float:
        at_risk = self.counts[::-1].cumsum()[::-1]
        at_risk = (
            at_risk
            + np.r_[cut.counts[::-1].cumsum()[::-1], 0][cut.points.searchsorted(self.points)]
        )
        start = 1 - self.zeros / (self.zeros + at_risk[0])
        surviving = start * (1 - self.counts / at_risk).cumprod()
        gaps = np.abs(law.sf(self.points) - (surviving + np.r_[start, surviving[:-1]]) / 2)
        return float(gaps[at_risk >= min(at_risk[0], _FEWEST_AT_RISK)].max())

    def maximize(
        self, law: Any, arguments: Callable[..., tuple[float, ...]], guess: list[float]
    ) -> Any:
        def loss(free: Array) -> float:
            value = self.log_likelihood(law, *arguments(*free), coarse=True)
            return -value / self.counts.sum() if math.isfinite(value) else 1e300

        start = np.vstack([guess, guess + 0.2 * np.eye(len(guess))])
        options = {"xatol": 1e-6, "fatol": 1e-10, "initial_simplex": start}
        found = optimize.minimize(loss, guess, method="Nelder-Mead", options=options)
        return law(*arguments(*found.x))


def candidates(
    values: Array, unfinished: Array, families: Collection[str] | None = None
) -> list[Candidate]:
    """Each family's best fit to values that are not all equal, from the lowest AIC up."""
    sample, found = _Sample(values, unfinished), []
    with np.errstate(all="ignore"):
        for name, (parameters, fit, build) in _families(values, unfinished, sample).items():
            if families is None or name in families:
                law = fit()
                aic = 2 * parameters - 2 * sample.log_likelihood(law)
                if math.isfinite(aic) and math.isfinite(law.std()) and law.std() > 0:
                    found.append(Candidate(name, build(law), aic, sample.distance(law), law))
    return sorted(found, key=lambda candidate: candidate.aic)


class _Family(NamedTuple):
    """Its number of parameters, how to fit the scipy law, and how to make ours of that."""

    parameters: int
    fit: Callable[[], Any]
    build: Callable[[Any], Distribution]


def _families(values: Array, unfinished: Array, sample: _Sample) -> dict[str, _Family]:
    low, high = float(values.min()), float(values.max())
    mean = float(values.mean() + unfinished.sum() / len(values))
    spread = 0 if sample.unfinished else math.log(values.std() / mean)
    width, exp = high - low, np.exp

    def exponential() -> Any:
        if not sample.zeros:
            return stats.expon(0, mean)
        return sample.maximize(stats.expon, lambda m: (0, mean * exp(m)), [0.0])

    def with_shape(law: Any, guess: float, tied: int = 0) -> Callable[[], Any]:
        """Search the logarithms of shape and scale. A gamma's scale is `tied` to its shape."""
        return partial(
            sample.maximize, law, lambda k, m: (exp(k), 0, mean * exp(m - tied * k)), [guess, 0]
        )

    def triangle(peak: float, below: float, above: float) -> tuple[float, float, float]:
        start = max(low - width * exp(below), 0)
        return 1 / (1 + exp(-peak)), start, high + width * exp(above) - start

    def triangular(fitted: Any) -> Triangular:
        share, start, span = map(float, fitted.args)
        return Triangular(low=start, mode=start + share * span, high=start + span)

    unbounded = {
        "exponential": _Family(1, exponential, lambda f: Exponential(mean=float(f.mean()))),
        "gamma": _Family(
            2,
            with_shape(stats.gamma, -2 * spread, tied=1),
            lambda f: Gamma(mean=float(f.mean()), sd=float(f.std())),
        ),
        "lognormal": _Family(
            2,
            with_shape(stats.lognorm, min(spread, 0)),
            lambda f: Lognormal(mean=float(f.mean()), sd=float(f.std())),
        ),
        "weibull": _Family(
            2,
            with_shape(stats.weibull_min, -spread),
            lambda f: Weibull(shape=float(f.args[0]), scale=float(f.args[2])),
        ),
    }
    if sample.unfinished:  # nothing then shows where the times end
        return unbounded
    return unbounded | {
        "uniform": _Family(
            2,
            partial(stats.uniform, low, width * (1 + 1e-12)),
            lambda f: Uniform(low=low, high=high),
        ),
        "triangular": _Family(
            3, partial(sample.maximize, stats.triang, triangle, [-0.5, -3, -3]), triangular
        ),
    }
