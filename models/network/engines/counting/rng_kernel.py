"""Exponential times and routes, sampled inside a kernel, bit for bit as their `sample` would.

So a run needs no Python between its start and its end, and other threads can have the GIL.
"""

from typing import Any, NamedTuple

import numpy as np

from desim.arrays import Array, IntArray
from models.compiling import inline, kernel, noinline
from models.compiling.intrinsics import apply_loop

BY_PYTHON, EXPONENTIAL, ROUTES = range(3)
# A stream, and its part of the table of draws. `words` is the state of numpy's SFC64 generator.
# `rate` is how many draws it gives in a unit of time; `drawn` and `pending` count its blocks.
BUFFER = np.dtype(
    [("words", np.uint64, 4)]
    + [(name, np.float64) for name in ("mean", "time_scale", "rate")]
    + [(name, np.int64) for name in ("kind", "end", "first_route", "end_route", "drawn", "pending")]
)
CHUNK = 256  # draws at a time, which stay in the processor's cache
_FEW_ROUTES, _WARM_UP_ROUNDS = 12, 12
_3, _11, _24, _40 = map(np.uint64, (3, 11, 24, 40))


class KernelRng(NamedTuple):
    """The kernel's random variates: one table, viewed as times (`draws`) and as nodes (`targets`).

    routes, cdf: the atoms and the CDF steps of each station's routing, one after another.
    log_loop, log_data: numpy's own logarithm, since it rounds in its own way on some processors.
    """

    buffers: Any
    draws: Array
    targets: IntArray
    routes: IntArray
    cdf: Array
    horizon: float
    longest_block: int
    log_loop: int
    log_data: int


@inline
def block_size(rng: KernelRng, rate: float, now: float) -> int:
    """About what is still needed, since draws left over are wasted time."""
    span = rng.horizon * 1.15 - now if now < rng.horizon else rng.horizon / 4
    return int(min(rate * span, rng.longest_block - 64)) + 64


@noinline
def refill(rng: KernelRng, index: int, now: float) -> int:
    """Returns where the new draws begin, which is the buffer's end if Python must sample them."""
    buffer = rng.buffers[index]
    if buffer.kind == BY_PYTHON:
        return int(buffer.end)
    if not buffer.drawn:
        _warm_up(buffer.words)
    # Blocks are counted as if Python drew them, since they decide where a stream is left.
    if not buffer.pending:
        buffer.pending = block_size(rng, buffer.rate, now)
        buffer.drawn += buffer.pending
    start = buffer.end - min(buffer.pending, CHUNK)
    buffer.pending -= buffer.end - start
    values = rng.draws[start : buffer.end]
    _fill_uniformly(buffer.words, values)
    if buffer.kind == EXPONENTIAL:
        _to_times(rng, buffer, values)
    else:
        _to_targets(rng, buffer, values, rng.targets[start : buffer.end])
    return int(start)


@kernel
def fill_words(state: Any, words: Any) -> None:
    """What an SFC64 generator's `random_raw` gives, several times as fast."""
    a, b, c, count = state[0], state[1], state[2], state[3]
    for i in range(len(words)):
        words[i], a, b, c, count = _next(a, b, c, count)
    state[0], state[1], state[2], state[3] = a, b, c, count


@inline
def _next(a: Any, b: Any, c: Any, count: Any) -> tuple[Any, Any, Any, Any, Any]:
    """A step of SFC64 (Doty-Humphrey): its output, and then its state."""
    word = a + b + count
    return word, b ^ (b >> _11), c + (c << _3), (c << _24 | c >> _40) + word, count + np.uint64(1)


@inline
def _warm_up(words: Any) -> None:
    words[3] = 1
    for _ in range(_WARM_UP_ROUNDS):
        _, words[0], words[1], words[2], words[3] = _next(words[0], words[1], words[2], words[3])


@inline
def _fill_uniformly(words: Any, values: Array) -> None:
    a, b, c, count = words[0], words[1], words[2], words[3]
    for i in range(len(values)):
        word, a, b, c, count = _next(a, b, c, count)
        values[i] = np.int64(word >> _11) * 2.0**-53
    words[0], words[1], words[2], words[3] = a, b, c, count


@inline
def _to_times(rng: KernelRng, buffer: Any, values: Array) -> None:
    for i in range(len(values)):
        values[i] = 1 - values[i]
    apply_loop(rng.log_loop, rng.log_data, values)
    scale, time_scale = -buffer.mean, buffer.time_scale
    for i in range(len(values)):
        values[i] = values[i] * scale * time_scale


@inline
def _to_targets(rng: KernelRng, buffer: Any, uniforms: Array, targets: IntArray) -> None:
    """`targets` is the memory of `uniforms`."""
    routes = rng.routes[buffer.first_route : buffer.end_route]
    cdf = rng.cdf[buffer.first_route : buffer.end_route - 1]
    if len(routes) > _FEW_ROUTES:
        for i in range(len(targets)):
            low, high = 0, len(cdf)
            while low < high:
                middle = (low + high) >> 1
                low, high = (middle + 1, high) if uniforms[i] >= cdf[middle] else (low, middle)
            targets[i] = routes[low]
        return
    # A speed trick: one pass for each step compiles to vector code.
    passed = rng.targets[:CHUNK]
    for i in range(len(targets)):
        passed[i] = 0
    for step in cdf:
        for i in range(len(targets)):
            passed[i] += uniforms[i] >= step
    for i in range(len(targets)):
        targets[i] = routes[np.uint64(passed[i])]
