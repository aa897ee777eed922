"""Random inputs that are sampled on demand, such as breakdowns, absences and redials.

Each has a stream of its own, so a server has the same breakdowns whatever the settings.
"""

from numpy.random import Generator

from desim.arrays import Array
from desim.distributions import Distribution, Empirical, Exponential, Uniform
from desim.errors import InputError
from desim.streams import Streams
from models.network.analysis.traffic import Flows, Setting
from models.network.engines.customers.shrinkage import HANDLE_TIMES_A_PICK, Absences, places_for
from models.network.structure.layout import NetworkLayout

FIRST_UPTIME, UPTIME, REPAIR = range(3)  # a server's samplers, counted from its first
REDIAL, DELAY, PATIENCE = range(3)  # a pair's, for redials
_UNIFORM = Uniform(low=0, high=1)
_MOST_BREAKABLE = 10_000
_SAMPLED_UPTIMES = 1000


class Samplers:
    """Each sampler's distribution and stream, in `all`. The other attributes are positions in it.

    order: by station, for service in random order. work: by pair, if work is resampled.
    breakdowns: by server group, the first of each server's three samplers.
    redials: by pair, the first of its three. absences: by server group, with their rules.
    """

    def __init__(self, flows: Flows, setting: Setting, servers: Array, streams: Streams) -> None:
        layout, time_scale = flows.layout, flows.time_scale(setting.rates)
        self.all: list[tuple[Distribution, Generator]] = []
        self.order: dict[int, int] = {}
        self.work: dict[int, int] = {}
        self.breakdowns: dict[int, list[int]] = {}
        self.redials: dict[int, int] = {}
        self.absences: dict[int, Absences] = {}
        self._streams = streams
        for index in setting.staff.shrinkage.nonzero()[0].tolist():
            name, places = layout.groups[index].name, places_for(servers[:, index].max())
            draws = self._add(_UNIFORM, f"absences/{name}")
            gaps = Exponential(mean=HANDLE_TIMES_A_PICK * _handle_time(flows, index) / places)
            self._add(gaps, f"absence ticks/{name}")
            self.absences[index] = Absences(setting.staff.shrinkage[index], places, draws)
        if not layout.rules:
            return
        check_breakable_count(layout, servers)
        for index, station in enumerate(layout.stations):
            if station.discipline == "random":
                self.order[index] = self._add(_UNIFORM, f"order/{station.name}")
            for each in layout.pairs_at(index) if station.preempt == "resample" else ():
                pair = layout.pairs[each]
                distribution = pair.service.scaled_by(time_scale[index])
                self.work[each] = self._add(distribution, f"resampled/{pair.name}")
            for each in layout.pairs_at(index):
                if station.redial and (patience := (pair := layout.pairs[each]).patience):
                    self.redials[each] = self._add(_UNIFORM, f"redial/{pair.name}")
                    self._add(station.redial.delay, f"redial delay/{pair.name}")
                    self._add(patience.scaled_by(setting.patience), f"redial patience/{pair.name}")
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


def _handle_time(flows: Flows, group: int) -> float:
    """The mean over the group's skills; or, if they take no time, the time between arrivals."""
    pairs = [s.pair for skills in flows.layout.skills for s in skills if s.group == group]
    return float(flows.work[pairs].sum() / max(len(pairs), 1) or 1 / flows.entry_rate)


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
