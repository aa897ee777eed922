"""Random inputs that are sampled on demand: breakdowns, random order, and resampled work.

Each has a stream of its own, so a server has the same breakdowns whatever the settings.
"""

from numpy.random import Generator

from desim.arrays import Array
from desim.distributions import Distribution, Empirical, Uniform
from desim.errors import InputError
from desim.streams import Streams
from models.network.structure.layout import NetworkLayout

FIRST_UPTIME, UPTIME, REPAIR = range(3)  # a server's samplers, counted from its first
_MOST_BREAKABLE = 10_000
_SAMPLED_UPTIMES = 1000


class Samplers:
    """Each sampler's distribution and stream, in `all`. The other attributes are positions in it.

    order: by station, for service in random order. work: by pair, if work is resampled.
    breakdowns: by server group, the first of each server's three samplers.
    """

    def __init__(
        self, layout: NetworkLayout, servers: Array, time_scale: Array, streams: Streams
    ) -> None:
        self.all: list[tuple[Distribution, Generator]] = []
        self.order: dict[int, int] = {}
        self.work: dict[int, int] = {}
        self.breakdowns: dict[int, list[int]] = {}
        self._streams = streams
        if not layout.rules:
            return
        check_breakable_count(layout, servers)
        for index, station in enumerate(layout.stations):
            if station.discipline == "random":
                self.order[index] = self._add(Uniform(low=0, high=1), f"order/{station.name}")
            for each in layout.pairs_at(index) if station.preempt == "resample" else ():
                pair = layout.pairs[each]
                distribution = pair.service.scaled_by(time_scale[index])
                self.work[each] = self._add(distribution, f"resampled/{pair.name}")
        for index in layout.group_order.argsort().tolist():
            group = layout.groups[index]
            if group.breakdowns is None:
                continue
            count = int(servers[:, index].max())
            uptime, self.breakdowns[index] = group.breakdowns.uptime, []
            first = _residual(uptime, streams[f"uptime/{group.name}"])
            for server in (f"{group.name}/{number}" for number in range(count)):
                self.breakdowns[index].append(self._add(first, f"first uptime/{server}"))
                self._add(uptime, f"uptime/{server}")
                self._add(group.breakdowns.repair, f"repair/{server}")

    def _add(self, distribution: Distribution, stream: str) -> int:
        self.all.append((distribution, self._streams[stream]))
        return len(self.all) - 1


def check_breakable_count(layout: NetworkLayout, servers: Array) -> None:
    """Each server that can break down has three streams of its own."""
    for index, group in enumerate(layout.groups):
        if group.breakdowns is not None and servers[:, index].max() > _MOST_BREAKABLE:
            raise InputError(f"{group.title}: at most {_MOST_BREAKABLE:,} can break down.")


def _residual(uptime: Distribution, stream: Generator) -> Distribution:
    """The residual life, as seen at a random time. New servers would bias every short run."""
    if uptime.is_exponential:
        return uptime
    lengths = uptime.sample(stream, _SAMPLED_UPTIMES)
    return _ResidualLife(Empirical(values=lengths, weights=lengths)) if lengths.any() else uptime


class _ResidualLife(Distribution):
    def __init__(self, whole: Empirical) -> None:
        self._whole, self.mean = whole, whole.mean / 2

    def sample(self, stream: Generator, size: int) -> Array:
        (lengths, cdf), (which, part) = self._whole.atoms(), stream.random((size, 2)).T
        found: Array = lengths[cdf.searchsorted(which, side="right")] * part
        return found
