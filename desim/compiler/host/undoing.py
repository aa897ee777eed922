"""Arrays, sets and random generators are changed where they lie, so their state is saved first."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from desim.compiler.dialect import Unsupported
from desim.compiler.host import randomness
from desim.compiler.host.classes import TWISTER
from desim.distributions import Blocks


class Undo:
    def __init__(self) -> None:
        self._steps: list[Callable[[], object]] = []

    def protect(self, thing: Any) -> None:
        self._steps.append(self._restorer(thing))

    def restore(self) -> None:
        """Last first, since two arrays may share memory that changed between their turns."""
        while self._steps:
            self._steps.pop()()

    def _restorer(self, thing: Any) -> Callable[[], object]:
        if isinstance(thing, np.ndarray):
            if thing.dtype.hasobject:
                raise Unsupported("uses an array of objects. Use a list")
            return partial(np.copyto, thing, thing.copy()) if thing.flags.writeable else _nothing
        if isinstance(thing, set):
            return partial(_refill, thing, thing.copy())
        if isinstance(thing, Blocks):
            self.protect(thing.stream)
            return partial(setattr, thing, "size", thing.size)
        if isinstance(thing, np.random.Generator):
            return partial(setattr, thing.bit_generator, "state", thing.bit_generator.state)
        if isinstance(thing, np.random.RandomState):
            return partial(thing.set_state, thing.get_state(legacy=False))
        if not randomness.twisters_are_readable():
            raise Unsupported("draws from `random` in a version of Python that is not known")
        return partial(TWISTER.setstate, thing, TWISTER.getstate(thing))


def _nothing() -> None:
    pass


def _refill(members: set[Any], saved: set[Any]) -> None:
    if members != saved:
        members.clear()
        members.update(saved)
