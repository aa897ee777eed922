"""Probability distributions for times and quantities.

Parameters are keywords, so that a rate is never read as a mean. The n-th variate is always an
increasing function of the stream's n-th base variate, as in the inverse transform method. So common
random numbers stay synchronized when a parameter changes, whatever the size of the blocks drawn.
"""

import inspect
import math
import warnings
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from numbers import Real
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from desim import checks
from desim.arrays import Array
from desim.errors import InputError

_LARGEST_BLOCK = 1024
_DECLARATIONS = (
    *("is_exponential", "has_density", "is_stateless"),
    *("finite_moments", "atoms", "scaled_by", "_isf"),
)


class Distribution(ABC):
    """The base of all distributions. A subclass defines `sample`, and declares what is known of it.

    Models read these declarations, and never infer a property from the class. A subclass that
    replaces its parent's `sample` inherits only `mean` and `minimum`, and declares the rest anew.

    Attributes:
        mean, sd: its mean and standard deviation. `sd` may be infinite, or left out.
        minimum: the lower end of its support; 0 by default.
        is_exponential: whether it is memoryless, as most exact formulas require.
        has_density: whether it is continuous, so that two events never tie.
        is_stateless: whether `sample` reads only its stream, so that threads may share it.
        finite_moments(), atoms(): methods to override for a heavy tail, or finitely many values.

    Example:
        >>> import desim
        >>> class Die(desim.Distribution):
        ...     mean, sd, minimum = 3.5, (35 / 12) ** 0.5, 1
        ...     def sample(self, stream, size):
        ...         return stream.random(size) * 6 // 1 + 1
        >>> roll = Die().sampler(desim.Streams(1)["rolls"])
        >>> roll() in range(1, 7)
        True
    """

    mean: float
    sd: float
    minimum: float = 0.0
    is_exponential = False
    has_density = False
    is_stateless = False

    def __init_subclass__(cls) -> None:
        if "sample" in vars(cls) and "is_stateless" not in vars(cls):
            cls.is_stateless = False
        for name in _DECLARATIONS:
            if _is_outdated(cls, name):
                setattr(cls, name, vars(Distribution)[name])

    def finite_moments(self) -> int:
        """How many of the first four moments are finite."""
        return 1 if declared_sd(self) == math.inf else 4

    def atoms(self) -> tuple[Array, Array] | None:
        """If it has finitely many values: those in order, and where its CDF steps between them."""
        return None

    def scaled_by(self, factor: float) -> "Distribution":
        """The distribution whose draws are `factor` times these."""
        return _Scaled(self, factor)

    @abstractmethod
    def sample(self, stream: Generator, size: int) -> Array:
        """Draw the next `size` values from `stream`."""

    def sampler(self, stream: Generator) -> Callable[[], float]:
        """Return a function that gives the next value at each call.

        It reads ahead in `stream`, so give each sampler a stream of its own.
        """
        if not isinstance(stream, Generator):
            raise InputError(
                f'sampler() needs one stream, such as streams["arrivals"], not {stream!r}.'
            )
        return chain.from_iterable(Blocks(self, stream)).__next__

    def _isf(self, chances: Array) -> Array | None:
        """The inverse survival function, if it is known: the values exceeded with these chances."""
        return None

    def _set(self, **values: object) -> None:
        """Store checked or derived values on a frozen instance."""
        self.__dict__.update(values)


def declared_sd(distribution: Distribution) -> float:
    """NaN if it has none, or only that of a parent whose `sample` it has replaced."""
    owner = _sd_owner(type(distribution))
    if owner is None:
        return math.nan
    own = vars(owner).get("sd")  # a parent's constructor may have shadowed it
    return float(own if isinstance(own, Real) else getattr(distribution, "sd", math.nan))


@lru_cache(maxsize=256)
def _sd_owner(cls: type) -> type | None:
    """The class that answers for `sd`, or `object` if each instance does."""
    samplers = _classes_with_sample(cls)
    if len(samplers) < 2:
        return object
    for each in cls.__mro__[: cls.__mro__.index(samplers[1])]:
        if "sd" in vars(each) or "sd" in inspect.get_annotations(each):
            return object if "sd" in vars(each).get("__dataclass_fields__", ()) else each
        if "__init__" in vars(each) and samplers[-1].__module__ != __name__:
            return object
    return None


def _is_outdated(cls: type, name: str) -> bool:
    """Whether it inherits this declaration from a class that samples in another way."""
    owner = next(each for each in cls.__mro__ if name in vars(each))
    return _classes_with_sample(owner)[:1] not in ([], _classes_with_sample(cls)[:1])


def _classes_with_sample(cls: type) -> list[type]:
    own = [each for each in cls.__mro__ if "sample" in vars(each)]
    return [each for each in own if not hasattr(vars(each)["sample"], "__isabstractmethod__")]


class Blocks:
    """A sampler's draws, in growing blocks. Compiled code can take over in the middle of one."""

    def __init__(self, law: Distribution, stream: Any) -> None:
        stream = stream.at_call_site() if hasattr(stream, "at_call_site") else stream  # a split one
        self.law, self.stream, self.size = law, stream, 64  # journals store these names
        self._current: Iterator[float] = iter(())
        self._waiting: Array = np.empty(0)

    def __iter__(self) -> "Blocks":
        return self

    def __next__(self) -> Iterator[float]:
        values, self._waiting = self._waiting, np.empty(0)
        block: list[float] = (values if len(values) else self.draw()).tolist()
        self._current = iter(block)
        return self._current

    def draw(self) -> Array:
        size, self.size = self.size, min(2 * self.size, _LARGEST_BLOCK)
        return self.law.sample(self.stream, size)

    def unread(self) -> Array:
        return np.concatenate([list(copy(self._current)), self._waiting])

    def replace_unread(self, values: Array) -> None:
        deque(self._current, maxlen=0)
        self._waiting = values


@dataclass(frozen=True, init=False)
class Exponential(Distribution):
    """The exponential distribution: memoryless times, as between Poisson arrivals.

    Args:
        mean, rate: exactly one of these. Each is the reciprocal of the other.

    Example:
        >>> import desim
        >>> desim.Exponential(rate=4).mean
        0.25
    """

    mean: float
    is_exponential = has_density = is_stateless = True

    def __init__(self, *, mean: float | None = None, rate: float | None = None) -> None:
        if (mean is None) == (rate is None):
            raise InputError("Exponential takes either mean= or rate=, and exactly one of them.")
        if mean is None:
            rate = checks.positive("Exponential's rate", rate)
            mean = 1 / rate
        mean = checks.positive("Exponential's mean", mean)
        self._set(mean=mean, sd=mean)

    @property
    def rate(self) -> float:
        return 1 / self.mean

    def scaled_by(self, factor: float) -> Distribution:
        return Exponential(mean=self.mean * factor)

    def sample(self, stream: Generator, size: int) -> Array:
        # A speed trick: numpy's vectorized logarithm, in place, beats its exponential sampler.
        values = stream.random(size)
        np.log(np.subtract(1, values, out=values), out=values)
        values *= -self.mean
        return values

    def _isf(self, chances: Array) -> Array:
        return -self.mean * np.log(chances)


@dataclass(frozen=True, kw_only=True)
class Deterministic(Distribution):
    """A constant.

    Args:
        value: what every draw gives.

    Example:
        >>> import desim
        >>> desim.Deterministic(value=3).sd
        0.0
    """

    value: float
    is_stateless = True

    def __post_init__(self) -> None:
        value = checks.finite("Deterministic's value", self.value)
        self._set(value=value, mean=value, sd=0.0, minimum=value)

    def sample(self, stream: Generator, size: int) -> Array:
        return np.full(size, self.value)

    def atoms(self) -> tuple[Array, Array]:
        return np.array([self.value]), np.empty(0)


@dataclass(frozen=True, kw_only=True)
class Uniform(Distribution):
    """The continuous uniform distribution.

    Args:
        low, high: the ends of its support.

    Example:
        >>> import desim
        >>> desim.Uniform(low=2, high=6).mean
        4.0
    """

    low: float
    high: float
    has_density = is_stateless = True

    def __post_init__(self) -> None:
        low = checks.finite("Uniform's low", self.low)
        high = checks.finite("Uniform's high", self.high)
        if low > high:
            raise InputError(f"Uniform needs low <= high, but has low={low:g}, high={high:g}.")
        self._set(mean=(low + high) / 2, sd=(high - low) / math.sqrt(12), minimum=low)

    def sample(self, stream: Generator, size: int) -> Array:
        return stream.uniform(self.low, self.high, size)

    def _isf(self, chances: Array) -> Array:
        return self.high - chances * (self.high - self.low)


@dataclass(frozen=True, kw_only=True)
class Triangular(Distribution):
    """The triangular distribution, for a time that is known only by a three-point estimate.

    Args:
        low, mode, high: the least, the most likely and the greatest value.

    Example:
        >>> import desim
        >>> desim.Triangular(low=1, mode=2, high=6).mean
        3.0
    """

    low: float
    mode: float
    high: float
    has_density = is_stateless = True

    def __post_init__(self) -> None:
        low, mode, high = (
            checks.finite(f"Triangular's {name}", getattr(self, name))
            for name in ("low", "mode", "high")
        )
        if not low <= mode <= high or low == high:
            raise InputError(
                "Triangular needs low <= mode <= high and low < high, "
                f"but has low={low:g}, mode={mode:g}, high={high:g}."
            )
        variance = ((high - low) ** 2 + (mode - low) ** 2 + (high - mode) ** 2) / 36
        self._set(mean=(low + mode + high) / 3, sd=math.sqrt(variance), minimum=low)

    def sample(self, stream: Generator, size: int) -> Array:
        return stream.triangular(self.low, self.mode, self.high, size)

    def _isf(self, chances: Array) -> Array:
        width, falling = self.high - self.low, self.high - self.mode
        below = self.low + np.sqrt((1 - chances) * width * (width - falling))
        return np.where(below < self.mode, below, self.high - np.sqrt(chances * width * falling))


@lru_cache(maxsize=16)
def _gamma_quantiles(shape: float, chances: bytes) -> Array:
    """For speed: inversion is slow, and common random numbers ask for the same block again."""
    from scipy.special import gammaincinv

    return np.asarray(gammaincinv(shape, np.frombuffer(chances)))


@dataclass(frozen=True, kw_only=True)
class Gamma(Distribution):
    """The gamma distribution. Its shape is (mean / sd)²; an integer shape gives Erlang's.

    Args:
        mean, sd: its mean and standard deviation.

    Example:
        >>> import desim
        >>> desim.Gamma(mean=4, sd=2).sample(desim.Streams(1)["service"], 3).shape
        (3,)
    """

    mean: float
    sd: float
    has_density = is_stateless = True

    def __post_init__(self) -> None:
        checks.positive("Gamma's mean", self.mean)
        checks.positive("Gamma's sd", self.sd)

    def sample(self, stream: Generator, size: int) -> Array:
        # By inversion: numpy's rejection sampler is faster, but loses the coupling across shapes.
        shape = (self.mean / self.sd) ** 2
        return _gamma_quantiles(shape, stream.random(size).tobytes()) * (self.mean / shape)

    def _isf(self, chances: Array) -> Array:
        from scipy.special import gammainccinv

        shape = (self.mean / self.sd) ** 2
        return np.asarray(gammainccinv(shape, chances) * (self.mean / shape))


@dataclass(frozen=True, kw_only=True)
class Lognormal(Distribution):
    """The lognormal distribution, which has the long right tail of many service times.

    Args:
        mean, sd: those of its values, not of their logarithms.

    Example:
        >>> import desim
        >>> desim.Lognormal(mean=5, sd=3).mean
        5
    """

    mean: float
    sd: float
    has_density = is_stateless = True

    def __post_init__(self) -> None:
        checks.positive("Lognormal's mean", self.mean)
        checks.non_negative("Lognormal's sd", self.sd)

    def sample(self, stream: Generator, size: int) -> Array:
        variance = math.log1p((self.sd / self.mean) ** 2)
        return stream.lognormal(math.log(self.mean) - variance / 2, math.sqrt(variance), size)

    def _isf(self, chances: Array) -> Array:
        from scipy.special import ndtri

        variance = math.log1p((self.sd / self.mean) ** 2)
        return np.asarray(self.mean * np.exp(-math.sqrt(variance) * ndtri(chances) - variance / 2))


@dataclass(frozen=True, kw_only=True)
class Weibull(Distribution):
    """The Weibull distribution, as of times to failure.

    Args:
        shape, scale: as in P(X > x) = exp(-(x / scale) ** shape).

    Example:
        >>> import desim
        >>> desim.Weibull(shape=1, scale=8).mean
        8.0
    """

    shape: float
    scale: float
    has_density = is_stateless = True

    def __post_init__(self) -> None:
        shape = checks.positive("Weibull's shape", self.shape)
        scale = checks.positive("Weibull's scale", self.scale)
        try:
            first, second = math.gamma(1 + 1 / shape), math.gamma(1 + 2 / shape)
        except OverflowError:
            raise InputError(f"Weibull's shape {shape:g} is too small to work with.") from None
        self._set(mean=scale * first, sd=scale * math.sqrt(max(second - first**2, 0)))

    def sample(self, stream: Generator, size: int) -> Array:
        return self.scale * stream.weibull(self.shape, size)

    def _isf(self, chances: Array) -> Array:
        return self.scale * (-np.log(chances)) ** (1 / self.shape)


@dataclass(frozen=True, init=False, repr=False)
class Empirical(Distribution):
    """The empirical distribution of a sample, or any distribution on finitely many values.

    Args:
        values: those that it takes.
        weights: their relative probabilities; equal by default.

    Example:
        >>> import desim
        >>> desim.Empirical(values=[1, 5], weights=[3, 1]).mean
        2.0
    """

    values: tuple[float, ...]
    weights: tuple[float, ...] | None
    is_stateless = True

    def __init__(self, *, values: ArrayLike, weights: ArrayLike | None = None) -> None:
        points = checks.numbers("Empirical's values", values)
        if points.ndim != 1 or not points.size or not np.isfinite(points).all():
            raise InputError("Empirical's values must be a non-empty list of finite numbers.")
        mass = np.ones_like(points) if weights is None else _checked_weights(weights, points.size)
        mean = float(np.average(points, weights=mass))
        self._set(
            values=tuple(points.tolist()),
            weights=None if weights is None else tuple(mass.tolist()),
            mean=mean,
            sd=math.sqrt(np.average((points - mean) ** 2, weights=mass)),
            minimum=float(points[mass > 0].min()),
        )

    def __repr__(self) -> str:
        if len(self.values) > 30:
            return f"Empirical({len(self.values)} values, mean {self.mean:.4g})"
        return f"Empirical(values={self.values}, weights={self.weights})"

    def atoms(self) -> tuple[Array, Array]:
        return self.steps

    @cached_property
    def steps(self) -> tuple[Array, Array]:
        points = np.array(self.values)
        mass = np.ones_like(points) if self.weights is None else np.array(self.weights)
        order = np.argsort(points)
        order = order[mass[order] > 0]
        return points[order], np.cumsum(mass[order])[:-1] / mass.sum()

    def sample(self, stream: Generator, size: int) -> Array:
        points, jumps = self.steps
        uniforms = stream.random(size)
        if self.weights is None:  # a speed trick: a binary search costs several times the draw
            uniforms *= len(points)
            return points.take(uniforms.astype(np.intp))
        return points.take(jumps.searchsorted(uniforms, side="right"))


def _checked_weights(weights: ArrayLike, size: int) -> Array:
    mass = checks.numbers("Empirical's weights", weights)
    if mass.shape != (size,):
        raise InputError(f"Empirical has {size} values but {mass.size} weights.")
    if not np.isfinite(mass).all() or mass.min() < 0 or mass.sum() == 0:
        raise InputError("Empirical's weights must be finite, non-negative and not all zero.")
    return mass


class _Scipy(Distribution):
    """A frozen scipy.stats distribution, drawn by inversion."""

    def __init__(self, frozen: Any) -> None:
        self.frozen = frozen
        self.mean, self.sd = float(frozen.mean()), float(frozen.std())
        self.minimum = float(frozen.support()[0])

    def __repr__(self) -> str:
        arguments = [*map(repr, self.frozen.args)]
        arguments += [f"{name}={value!r}" for name, value in self.frozen.kwds.items()]
        return f"scipy.stats.{self.frozen.dist.name}({', '.join(arguments)})"

    def sample(self, stream: Generator, size: int) -> Array:
        return np.asarray(self.frozen.ppf(stream.random(size)), dtype=float)

    def finite_moments(self) -> int:
        with warnings.catch_warnings(action="ignore"):
            return int(np.isfinite(self.frozen.stats("mvsk")).cumprod().sum())

    def _isf(self, chances: Array) -> Array:
        with warnings.catch_warnings(action="ignore"):
            return np.asarray(self.frozen.isf(chances), dtype=float)


class _Scaled(Distribution):
    """A multiple of `law`, a name that journals store.

    Forwarding `has_density` or `is_exponential` would change the numbers that a seed gives.
    """

    def __init__(self, law: Distribution, factor: float) -> None:
        self.law, self.factor = law, factor
        self.mean, self.minimum = factor * law.mean, factor * law.minimum
        self.sd = factor * declared_sd(law)

    def sample(self, stream: Generator, size: int) -> Array:
        return self.law.sample(stream, size) * self.factor

    def finite_moments(self) -> int:
        return self.law.finite_moments()

    def _isf(self, chances: Array) -> Array | None:
        values = self.law._isf(chances)
        return None if values is None else values * self.factor

    def atoms(self) -> tuple[Array, Array] | None:
        atoms = self.law.atoms()
        return (atoms[0] * self.factor, atoms[1]) if atoms and self.factor > 0 else None

    @property
    def is_stateless(self) -> bool:  # type: ignore[override]
        return self.law.is_stateless


def as_distribution(what: str, given: Any) -> Distribution:
    """Accept one of ours or a frozen scipy.stats distribution; `what` names it in errors."""
    if isinstance(given, Distribution):
        return given
    if not (hasattr(given, "ppf") and hasattr(given, "dist")):
        raise InputError(
            f"{what} must be a distribution, such as desim.Exponential(mean=2) or a frozen "
            f"scipy.stats one, not {given!r}."
        )
    wrapped = _Scipy(given)
    if not math.isfinite(wrapped.mean):
        raise InputError(f"{what}, {wrapped}, has no finite mean. Check its parameters.")
    if given.dist.name == "expon" and wrapped.minimum == 0:
        return Exponential(mean=wrapped.mean)  # so that models know it to be memoryless
    return wrapped


def as_non_negative(what: str, given: Any) -> Distribution:
    """Like `as_distribution`, for times and quantities that cannot fall below zero."""
    distribution = as_distribution(what, given)
    if distribution.minimum < 0:
        raise InputError(
            f"{what} cannot be negative, but {distribution} goes down to {distribution.minimum:g}."
        )
    return distribution
