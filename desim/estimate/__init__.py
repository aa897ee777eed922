"""A point estimate with its confidence interval, and Student's t interval for a sample."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from desim import checks
from desim.arrays import Array, Value, unwrap
from desim.console import for_console


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A mean with its confidence interval. It prints as the mean ± half of that interval's width.

    The fields are floats, or arrays for an array output, which can then be indexed.

    Attributes:
        mean, se: the point estimate and its standard error.
        low, high: the interval. It need not be symmetric, and is infinite when the data say
            nothing about the error.
        level, half_width: the interval's confidence level, and half of its width.

    Example:
        >>> import desim
        >>> desim.Estimate.from_sample([4.1, 5.0, 4.4, 4.9])
        4.60 ± 0.68
    """

    mean: Value
    se: Value
    low: Value
    high: Value
    level: float = 0.95

    def __post_init__(self) -> None:
        for name in ("mean", "se", "low", "high"):
            object.__setattr__(self, name, unwrap(getattr(self, name)))

    @classmethod
    def from_sample(
        cls, values: ArrayLike, level: float = 0.95, *, correct_skew: bool = False
    ) -> Self:
        """Student's t interval for the mean of independent values (one per row).

        `correct_skew` applies Willink's (2005) correction, which shifts the interval toward the
        long tail.
        """
        from scipy.special import stdtrit

        level = checks.fraction("level", level)
        sample = np.asarray(values, dtype=float)
        n = len(sample)
        if n < 2:
            return cls.unbounded(sample[0] if n else math.nan, level)
        mean = sample.mean(axis=0)
        se = sample.std(axis=0, ddof=1) / math.sqrt(n)
        t = stdtrit(n - 1, (1 + level) / 2)
        a = skewness(sample) / (6 * math.sqrt(n)) if correct_skew else np.zeros(())
        return cls(mean, se, mean - _willink(t, a) * se, mean - _willink(-t, a) * se, level)

    @classmethod
    def unbounded(cls, mean: Value, level: float = 0.95) -> Self:
        """A point value whose error is unknown."""
        infinite = np.full(np.shape(mean), np.inf)
        return cls(mean, infinite, -infinite, infinite, level)

    @classmethod
    def exactly(cls, value: Value, level: float = 0.95) -> Self:
        """A value that is known without error."""
        return cls(value, np.zeros(np.shape(value)), value, value, level)

    @property
    def half_width(self) -> Value:
        return (self.high - self.low) / 2

    def covers(self, value: ArrayLike) -> Value:
        """Whether the interval holds `value`, element by element for an array output."""
        inside = (self.low <= np.asarray(value)) & (np.asarray(value) <= self.high)
        return inside if inside.ndim else bool(inside)

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(
            self.mean[index], self.se[index], self.low[index], self.high[index], self.level
        )

    def __iter__(self) -> Iterator["Estimate"]:
        return (self[i] for i in range(len(self.mean)))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Estimate) and all(
            np.array_equal(mine, theirs, equal_nan=True)
            for mine, theirs in zip(vars(self).values(), vars(other).values(), strict=True)
        )

    def __float__(self) -> float:
        return float(self.mean)

    def __repr__(self) -> str:
        if np.ndim(self.mean):
            return f"[{', '.join(map(repr, self))}]"
        if math.isnan(self.mean):
            return "undefined"
        if math.isinf(self.mean) or self.half_width <= 1e-12 * abs(self.mean):
            return self.rounded(self.mean)
        return for_console(f"{self.rounded(self.mean)} ± {self.rounded(self.half_width)}")

    def rounded(self, number: float) -> str:
        """Write `number` to the precision that this interval supports."""
        if not 1e-12 * abs(self.mean) < self.half_width < math.inf:
            return f"{number:.6g}"
        if self.half_width < 1e-8:
            return f"{number:.3g}" if abs(number) < 1e-4 else f"{number:.6g}"
        decimals = 1 - math.floor(math.log10(self.half_width))
        return f"{round(number, decimals):.{max(decimals, 0)}f}"


def skewness(sample: Array) -> Value:
    n = len(sample)
    if n < 3:
        return np.zeros(())
    deviations = sample - sample.mean(axis=0)
    sd = sample.std(axis=0, ddof=1)
    standard = deviations / np.where(sd > 0, sd, 1)
    return n * (standard**3).sum(axis=0) / ((n - 1) * (n - 2))


def _willink(t: float, a: Value) -> Value:
    """(∛(1 + 6a(t − a)) − 1) / 2a, rearranged so that it also holds at a = 0."""
    root = np.cbrt(1 + 6 * a * (t - a))
    return 3 * (t - a) / (root**2 + root + 1)
