"""Maximum-likelihood fits of desim's distributions to non-negative times.

A time of zero has been rounded down, so it counts as "less than half the smallest other time".
That keeps every likelihood finite and comparable.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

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

    def __init__(self, values: Array) -> None:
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
        return float(
            total + (self.zeros * law.logcdf(self.zero_limit, *arguments) if self.zeros else 0)
        )

    def distance(self, law: Any) -> float:
        """Each value stands for half a rounding step on either side, so ties are not a misfit."""
        half_step = np.diff(self.points).min(initial=self.points[0]) / 2
        size = self.counts.sum() + self.zeros
        up_to = (self.zeros + np.cumsum(self.counts)) / size
        above = np.abs(law.cdf(self.points + half_step) - up_to)
        below = np.abs(law.cdf(self.points - half_step) - up_to + self.counts / size)
        return float(max(above.max(), below.max()))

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


def candidates(values: Array) -> list[Candidate]:
    """Every family's best fit to values that are not all equal, from the lowest AIC up."""
    sample, found = _Sample(values), []
    with np.errstate(all="ignore"):
        for name, parameters, law, build in _fits(values, sample):
            aic = 2 * parameters - 2 * sample.log_likelihood(law)
            if math.isfinite(aic) and math.isfinite(law.std()) and law.std() > 0:
                found.append(Candidate(name, build(law), aic, sample.distance(law), law))
    return sorted(found, key=lambda candidate: candidate.aic)


def _fits(
    values: Array, sample: _Sample
) -> Iterator[tuple[str, int, Any, Callable[[Any], Distribution]]]:
    """For each family: its name, its number of parameters, the scipy law, and how to make ours."""
    mean, low, high = float(values.mean()), float(values.min()), float(values.max())
    spread, width, exp = math.log(values.std() / mean), high - low, np.exp

    law = (
        sample.maximize(stats.expon, lambda m: (0, mean * exp(m)), [0.0])
        if sample.zeros
        else stats.expon(0, mean)
    )
    yield "exponential", 1, law, lambda f: Exponential(mean=float(f.mean()))
    law = sample.maximize(
        stats.gamma, lambda k, m: (exp(k), 0, mean * exp(m - k)), [-2 * spread, 0]
    )
    yield "gamma", 2, law, lambda f: Gamma(mean=float(f.mean()), sd=float(f.std()))
    law = sample.maximize(
        stats.lognorm, lambda s, m: (exp(s), 0, mean * exp(m)), [min(spread, 0), 0]
    )
    yield "lognormal", 2, law, lambda f: Lognormal(mean=float(f.mean()), sd=float(f.std()))
    law = sample.maximize(stats.weibull_min, lambda k, m: (exp(k), 0, mean * exp(m)), [-spread, 0])
    yield "weibull", 2, law, lambda f: Weibull(shape=float(f.args[0]), scale=float(f.args[2]))
    yield (
        "uniform",
        2,
        stats.uniform(low, width * (1 + 1e-12)),
        lambda f: Uniform(low=low, high=high),
    )

    def triangle(peak: float, below: float, above: float) -> tuple[float, float, float]:
        start = max(low - width * exp(below), 0)
        return 1 / (1 + exp(-peak)), start, high + width * exp(above) - start

    def triangular(fitted: Any) -> Triangular:
        share, start, span = map(float, fitted.args)
        return Triangular(low=start, mode=start + share * span, high=start + span)

    yield "triangular", 3, sample.maximize(stats.triang, triangle, [-0.5, -3, -3]), triangular
