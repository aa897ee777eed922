"""An adapter for models that draw from the global `random` or `numpy.random` generators."""

import ctypes
import inspect
import random
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from desim.outputs import Model
from desim.streams import Streams

_GLOBAL_RNG_LOCK = threading.RLock()  # threads share the global generators
_OTHER_THREADS_RNG = random.Random()
_TWISTER_BYTES = 4 * (624 + 1)  # MT19937's state in C: its 32-bit words, and its position


def seed_globals(function: Callable[..., Any]) -> Model:
    """Make a reproducible model of a function that draws from the global generators.

    Each call seeds them from its streams, and restores them afterwards. All draws share one
    sequence, so common random numbers help less than with a named stream for each purpose.

    Args:
        function: called as `function(**settings)`. It may also take `streams` first.

    Returns:
        A model, for `replicate`, `compare` or an optimizer.

    Example:
        >>> import random, desim
        >>> model = desim.seed_globals(lambda: random.random())
        >>> model(desim.Streams(seed=1)) == model(desim.Streams(seed=1))
        True
    """
    return _GloballySeeded(function)


@contextmanager
def globals_seeded(streams: Streams) -> Iterator[None]:
    """Seed the global generators for a while. One thread at a time is let in."""
    with _GLOBAL_RNG_LOCK, _other_threads_redirected(), _numpy_restored():
        python_state = random.getstate()
        try:
            random.seed(_seed_words(streams, "random").tobytes())
            np.random.seed(_seed_words(streams, "numpy.random"))  # noqa: NPY002
            yield
        finally:
            random.setstate(python_state)


def _seed_words(streams: Streams, name: str) -> NDArray[np.uint32]:
    """Eight 32-bit draws. A speed trick: those of a new stream are halves of its raw words."""
    if type(streams) is Streams and name not in streams.opened:
        return streams[name].bit_generator.random_raw(4).astype("<u8").view("<u4")
    return streams[name].integers(2**32, size=8).astype("<u4")


@contextmanager
def _numpy_restored() -> Iterator[None]:
    """A speed trick: `get_state` and `set_state` take 0.1 ms each, so the bytes are copied instead.

    They leave out the normal variate that numpy may have cached. Drawing one reveals it.
    """
    bits, legacy = np.random.mtrand.get_bit_generator(), vars(np.random.mtrand)["_rand"]
    if type(bits) is not np.random.MT19937:
        state = legacy.get_state(legacy=False)
        try:
            yield
        finally:
            legacy.set_state(state)
        return
    address = bits.ctypes.state_address
    saved, normal = ctypes.string_at(address, _TWISTER_BYTES), legacy.standard_normal()
    was_cached = ctypes.string_at(address, _TWISTER_BYTES) == saved
    try:
        yield
    finally:
        ctypes.memmove(address, saved, _TWISTER_BYTES)
        np.random.mtrand.set_bit_generator(bits)  # which empties the cache
        if was_cached:
            legacy.set_state((*legacy.get_state()[:3], 1, normal))


@contextmanager
def _other_threads_redirected() -> Iterator[None]:
    """Dask's own threads call `random.choice` and `random.sample` while a model runs.

    Each such call would shift the model's sequence. They all go through one private method, which
    is monkey-patched to send the threads that already exist to a generator of their own.
    """
    others = {thread.ident for thread in threading.enumerate()} - {threading.get_ident()}
    shared = vars(random)["_inst"]
    if not others or "_randbelow" in vars(shared):
        yield
        return
    original = shared._randbelow
    shared._randbelow = lambda n: (
        _OTHER_THREADS_RNG.randrange(n) if threading.get_ident() in others else original(n)
    )
    try:
        yield
    finally:
        del shared._randbelow


@dataclass(frozen=True)
class _GloballySeeded:  # journals store this name, and the field's
    function: Callable[..., Any]

    def __getstate__(self) -> dict[str, Any]:
        return {"function": self.function}  # the same whether or not it has been called

    @property
    def __signature__(self) -> inspect.Signature:
        signature = inspect.signature(self.function)
        if self._takes_streams:
            return signature
        streams = inspect.Parameter("streams", inspect.Parameter.POSITIONAL_ONLY)
        return signature.replace(parameters=[streams, *signature.parameters.values()])

    @cached_property
    def _takes_streams(self) -> bool:
        return next(iter(inspect.signature(self.function).parameters), None) == "streams"

    def __call__(self, streams: Streams, /, **settings: Any) -> Any:
        with globals_seeded(streams):
            return self.function(*[streams] * self._takes_streams, **settings)
