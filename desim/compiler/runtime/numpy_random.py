"""Intrinsics for numpy's random generators, on their own state, and for desim's samplers.

A Generator's methods call numpy's C functions. A RandomState's are not exported, so they are
implemented here; numpy guarantees that their streams never change.
"""

import itertools

import numpy as np

from desim.compiler.dialect import WORD, UInt32s, Words, alloca, inline
from desim.compiler.intrinsics import intrinsic
from desim.compiler.layout.objects import NumpyRng, Object, Sampler, Sequence
from desim.compiler.layout.shapes import Kind
from desim.compiler.layout.state import host_method
from desim.compiler.layout.values import MISSING, NONE, NUMPY_INT_ZERO, ZERO, Value
from desim.compiler.runtime import npyrandom as npy
from desim.compiler.runtime.invoke import call_host
from desim.compiler.runtime.mathematics import as_numpy_float, as_numpy_int
from desim.compiler.runtime.numbers import (
    FLOAT,
    INFINITY,
    INTEGER,
    canonicalize_nan,
    is_finite,
    number_kind,
    to_float,
    to_int,
)
from desim.compiler.runtime.primitives import (
    bits_of,
    call_next_double,
    exp,
    fabs,
    from_bits,
    log,
    pow,
    sqrt,
)
from desim.compiler.runtime.python_calls import PyArray
from desim.compiler.runtime.python_random import FLOAT_ONE, FLOAT_ZERO
from desim.compiler.runtime.subscripts import get_item, length_of
from desim.compiler.runtime.tags import (
    is_int,
    is_plain_number,
    kind_of,
    tag_bool,
    tag_float,
    tag_int,
    untag_float,
    untag_int,
)

Generator, RandomState = np.random.Generator, np.random.RandomState
_BINOMIAL_WORDS = 32  # more than numpy's `binomial_t` has
_REFILL = host_method("refill")


@intrinsic(itertools.chain.__next__)
def next_draw(self: Value) -> Value:
    if kind_of(self) != Kind.SAMPLER:
        return MISSING
    sampler = Sampler(self)
    if sampler.position == sampler.end:
        call_host(_REFILL, sampler.origin, sampler)
    sampler.position += WORD
    return tag_float(canonicalize_nan(from_bits(Words(sampler.position)[-1])))


@inline
def is_scalar_draw(rng: Value, size: Value) -> bool:
    return kind_of(rng) == Kind.NUMPY_RNG and size == NONE


@inline
def is_real(x: Value) -> bool:
    return number_kind(x) != 0 and is_finite(to_float(x))


@inline
def is_positive(x: Value) -> bool:
    return number_kind(x) != 0 and 0.0 < to_float(x) < INFINITY


@inline
def uniform_draw(rng: NumpyRng) -> float:
    return call_next_double(Words(rng.bitgen)[3], Words(rng.bitgen)[0])


@inline
def exponential_draw(rng: NumpyRng) -> float:
    if rng.gauss:
        return -log(1.0 - uniform_draw(rng))
    return npy.random_exponential(rng.bitgen, 1.0)


def polar_normal(rng: NumpyRng) -> float:
    """Marsaglia's polar method gives two variates, and the second is cached for the next call."""
    has_gauss, gauss = UInt32s(rng.gauss), Words(rng.gauss + WORD)
    if has_gauss[0]:
        kept = from_bits(gauss[0])
        has_gauss[0], gauss[0] = 0, 0
        return kept
    x, y, square = 0.0, 0.0, 0.0
    while square >= 1.0 or square == 0.0:
        x = 2.0 * uniform_draw(rng) - 1.0
        y = 2.0 * uniform_draw(rng) - 1.0
        square = x * x + y * y
    factor = sqrt(-2.0 * log(square) / square)
    has_gauss[0], gauss[0] = 1, bits_of(factor * x)
    return factor * y


def legacy_gamma(rng: NumpyRng, shape: float) -> float:
    """Marsaglia and Tsang's method, for a shape above 1."""
    base = shape - 1.0 / 3.0
    spread = 1.0 / sqrt(9.0 * base)
    while True:
        x = polar_normal(rng)
        cube = 1.0 + spread * x
        if cube > 0.0:
            cube = cube * cube * cube
            u = uniform_draw(rng)
            if u < 1.0 - 0.0331 * (x * x) * (x * x):
                return base * cube
            if log(u) < 0.5 * x * x + base * (1.0 - cube + log(cube)):
                return base * cube


@intrinsic(Generator.random, RandomState.random, RandomState.random_sample)
def draw_random(self: Value, size: Value = NONE) -> Value:
    return tag_float(uniform_draw(NumpyRng(self))) if is_scalar_draw(self, size) else MISSING


@intrinsic(RandomState.rand)
def draw_rand(self: Value) -> Value:
    return draw_random(self, NONE)


@intrinsic(Generator.exponential, RandomState.exponential)
@inline
def draw_exponential(self: Value, scale: Value = FLOAT_ONE, size: Value = NONE) -> Value:
    if not is_scalar_draw(self, size) or not is_positive(scale):
        return MISSING
    return tag_float(to_float(scale) * exponential_draw(NumpyRng(self)))


@intrinsic(Generator.standard_exponential, RandomState.standard_exponential)
def draw_standard_exponential(self: Value, size: Value = NONE) -> Value:
    return draw_exponential(self, FLOAT_ONE, size)


@intrinsic(Generator.uniform, RandomState.uniform)
def draw_uniform(
    self: Value, low: Value = FLOAT_ZERO, high: Value = FLOAT_ONE, size: Value = NONE
) -> Value:
    if not is_scalar_draw(self, size) or not is_real(low) or not is_real(high):
        return MISSING
    width = to_float(high) - to_float(low)
    if not 0.0 < width < INFINITY:
        return MISSING
    return tag_float(npy.random_uniform(NumpyRng(self).bitgen, to_float(low), width))


@intrinsic(Generator.normal, RandomState.normal)
def draw_normal(
    self: Value, loc: Value = FLOAT_ZERO, scale: Value = FLOAT_ONE, size: Value = NONE
) -> Value:
    if not is_scalar_draw(self, size) or not is_real(loc) or not is_positive(scale):
        return MISSING
    if NumpyRng(self).gauss:
        return tag_float(to_float(loc) + to_float(scale) * polar_normal(NumpyRng(self)))
    return tag_float(npy.random_normal(NumpyRng(self).bitgen, to_float(loc), to_float(scale)))


@intrinsic(Generator.standard_normal, RandomState.standard_normal)
def draw_standard_normal(self: Value, size: Value = NONE) -> Value:
    return draw_normal(self, FLOAT_ZERO, FLOAT_ONE, size)


@intrinsic(RandomState.randn)
def draw_randn(self: Value) -> Value:
    return draw_standard_normal(self, NONE)


@intrinsic(Generator.lognormal, RandomState.lognormal)
def draw_lognormal(
    self: Value, mean: Value = FLOAT_ZERO, sigma: Value = FLOAT_ONE, size: Value = NONE
) -> Value:
    if not is_scalar_draw(self, size) or not is_real(mean) or not is_positive(sigma):
        return MISSING
    if NumpyRng(self).gauss:
        return tag_float(exp(untag_float(draw_normal(self, mean, sigma, NONE))))
    return tag_float(npy.random_lognormal(NumpyRng(self).bitgen, to_float(mean), to_float(sigma)))


@intrinsic(Generator.triangular, RandomState.triangular)
def draw_triangular(
    self: Value, left: Value, mode: Value, right: Value, size: Value = NONE
) -> Value:
    if not (is_scalar_draw(self, size) and is_real(left) and is_real(mode) and is_real(right)):
        return MISSING
    a, b, c = to_float(left), to_float(mode), to_float(right)
    is_valid = a <= b <= c > a
    return tag_float(npy.random_triangular(NumpyRng(self).bitgen, a, b, c)) if is_valid else MISSING


@intrinsic(Generator.gamma, RandomState.gamma)
def draw_gamma(self: Value, shape: Value, scale: Value = FLOAT_ONE, size: Value = NONE) -> Value:
    if not is_scalar_draw(self, size) or not is_positive(shape) or not is_positive(scale):
        return MISSING
    if not NumpyRng(self).gauss:
        return tag_float(npy.random_gamma(NumpyRng(self).bitgen, to_float(shape), to_float(scale)))
    if to_float(shape) <= 1.0:
        return MISSING
    return tag_float(to_float(scale) * legacy_gamma(NumpyRng(self), to_float(shape)))


@intrinsic(Generator.weibull, RandomState.weibull)
def draw_weibull(self: Value, a: Value, size: Value = NONE) -> Value:
    if not is_scalar_draw(self, size) or not is_positive(a):
        return MISSING
    if NumpyRng(self).gauss:
        return tag_float(pow(exponential_draw(NumpyRng(self)), 1.0 / to_float(a)))
    return tag_float(npy.random_weibull(NumpyRng(self).bitgen, to_float(a)))


@intrinsic(Generator.beta)
def draw_beta(self: Value, a: Value, b: Value, size: Value = NONE) -> Value:
    if not is_scalar_draw(self, size) or not is_positive(a) or not is_positive(b):
        return MISSING
    return tag_float(npy.random_beta(NumpyRng(self).bitgen, to_float(a), to_float(b)))


@intrinsic(Generator.binomial)
def draw_binomial(self: Value, n: Value, p: Value, size: Value = NONE) -> Value:
    if not is_scalar_draw(self, size) or not is_int(n) or untag_int(n) < 0 or not is_real(p):
        return MISSING
    if not 0.0 <= to_float(p) <= 1.0:
        return MISSING
    constants = Words(alloca(_BINOMIAL_WORDS))  # numpy's cache of them, marked as empty
    constants[0] = 0
    return tag_int(npy.random_binomial(NumpyRng(self).bitgen, to_float(p), untag_int(n), constants))


@intrinsic()
def is_vector(value: Value) -> Value:
    """Whether it is an array of one dimension."""
    is_array = kind_of(value) == Kind.ARRAY
    return tag_bool(is_array and PyArray(Object(value).origin).dimensions & 0xFF == 1)


@intrinsic(Generator.poisson, RandomState.poisson)
def draw_poisson(self: Value, lam: Value = FLOAT_ONE, size: Value = NONE) -> Value:
    if not is_scalar_draw(self, size) or not is_positive(lam) or to_float(lam) > 1e9:
        return MISSING
    return tag_int(npy.random_poisson(NumpyRng(self).bitgen, to_float(lam)))


@intrinsic(Generator.integers, RandomState.randint)
def draw_integer(self: Value, low: Value, high: Value = NONE, size: Value = NONE) -> Value:
    if high == NONE:
        low, high = ZERO, low
    if not is_scalar_draw(self, size) or not number_kind(low) & number_kind(high) & INTEGER:
        return MISSING
    first, span, drawn = to_int(low), to_int(high) - to_int(low) - 1, Words(alloca(1))
    if span < 0 or fabs(to_float(low)) + fabs(to_float(high)) > 2e9:
        return MISSING
    is_legacy = NumpyRng(self).gauss != 0
    npy.random_bounded_uint64_fill(NumpyRng(self).bitgen, first, span, 1, is_legacy, drawn)
    return tag_int(drawn[0]) if is_legacy else Value(NUMPY_INT_ZERO + drawn[0])


@intrinsic()
def choice_index(rng: Value, count: Value, probabilities: Value) -> Value:
    """The index that `choice` would pick, or None if numpy must validate these probabilities."""
    if probabilities == NONE:
        return tag_int(to_int(draw_integer(rng, ZERO, count, NONE)))
    is_sequence = kind_of(probabilities) in (Kind.TUPLE, Kind.LIST, Kind.ARRAY)
    if not is_sequence or length_of(probabilities) != count:
        return NONE
    total, running = 0.0, 0.0
    for index in range(untag_int(count)):
        probability = get_item(probabilities, tag_int(index))
        if not number_kind(probability) or not to_float(probability) >= 0.0:
            return NONE
        total += to_float(probability)
    if not fabs(total - 1.0) < 1e-10:
        return NONE
    draw = uniform_draw(NumpyRng(rng))
    for index in range(untag_int(count)):
        running += to_float(get_item(probabilities, tag_int(index)))
        if draw < running / total:
            return tag_int(index)
    return count


@intrinsic()
def choice_number(options: Value, position: Value) -> Value:
    """The item as `np.array(options)` would hold it, or None unless all are ints or floats."""
    kinds = 0
    for index in range(Sequence(options).length):
        option = Sequence(options).items[index]
        if not is_plain_number(option):
            return NONE
        kinds |= number_kind(option)
    option = Sequence(options).items[untag_int(position)]
    return as_numpy_float(option) if kinds & FLOAT else as_numpy_int(option)
