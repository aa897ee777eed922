"""A stand-in for a random number generator, which gives each place that draws its own stream.

With one generator for everything, a setting that changes the order of events also changes which
number goes to which purpose. With a stream for each purpose, two settings see the same arrivals and
the same work (common random numbers). The streams are independent, so no mean changes.
"""

import random
from collections.abc import Callable
from operator import attrgetter
from typing import Any

import numpy as np

from desim.cpython import call_sites
from desim.streams import open_stream

Random, Generator, RandomState = random.Random, np.random.Generator, np.random.RandomState
_NOT_DRAWS = ("seed", "getstate", "setstate", "get_state", "set_state", "spawn", "bit_generator")


def open_site(kind: str, root: int, site: int) -> Any:
    if kind == "Random":
        return Random(f"{root}:{site}")
    stream = open_stream(root, site, "call site")
    return stream if kind == "Generator" else RandomState(stream.bit_generator)


class SplitGenerator:
    """It takes its `root` seed from `source`, which also serves whatever is not a draw.

    places: for each root, its places in the order of first use. A model may give two generators one
        seed so that their draws are equal. The second then follows the first's streams.
    """

    kind = ""

    def __init__(self, source: Any, places: dict[int, list[int]] | None) -> None:
        self._source, self._places = source, places
        self._streams: dict[int, Any] = {}
        self._root = 0
        self._take_root()

    def at_call_site(self) -> Any:
        """The real generator for the place of this call."""
        site = call_sites.current()
        return self._streams.get(site) or self._open(site)

    def seed(self, *arguments: Any, **keywords: Any) -> None:
        self._source.seed(*arguments, **keywords)
        self._take_root()

    def _take_root(self) -> None:
        self._streams = {}
        if self._places is not None:
            halves = self._source.random(), self._source.random()
            self._root = int(halves[0] * 2**23) << 23 | int(halves[1] * 2**23)

    def _open(self, site: int) -> Any:
        if self._places is None:  # no call with split streams is under way
            return self._source
        order = self._places.setdefault(self._root, [])
        if len(order) == len(self._streams):
            order.append(site)
        stream = self._streams[site] = open_site(self.kind, self._root, order[len(self._streams)])
        return stream


def _draw(name: str) -> Callable[..., Any]:
    current = call_sites.current

    def draw(self: SplitGenerator, /, *arguments: Any, **keywords: Any) -> Any:
        site = current()
        method = getattr(self._streams.get(site) or self._open(site), name)
        return method(*arguments, **keywords) if keywords else method(*arguments)

    draw.__name__ = name
    return draw


def draws_of(real: type) -> list[str]:
    public = (name for name in dir(real) if not name.startswith("_") and name not in _NOT_DRAWS)
    return [name for name in public if callable(getattr(real, name))]


def _stand_in(real: type) -> type[SplitGenerator]:
    """With `__class__`, scipy and pandas take it for the real thing."""
    members: dict[str, Any] = {name: _draw(name) for name in draws_of(real)}
    others = (name for name in _NOT_DRAWS if hasattr(real, name) and name != "seed")
    members |= {name: property(attrgetter(f"_source.{name}")) for name in others}
    members |= {"kind": real.__name__, "__class__": property(lambda self: real)}
    return type(f"Split{real.__name__}", (SplitGenerator,), members | {"__module__": __name__})


SplitRandom, SplitNumpy, SplitRandomState = map(_stand_in, (Random, Generator, RandomState))
STAND_INS = {Random: SplitRandom, Generator: SplitNumpy, RandomState: SplitRandomState}
