"""The default horizon and warm-up, from the network's time scales and before any simulation.

The settling time is how long the network takes to forget that it started empty. It is taken to be
some mean sojourn times, plus some relaxation times of its slowest queue.
"""

import math
from functools import cached_property

import numpy as np

from desim.arrays import Array
from desim.cycles.batching import is_adequate_warmup
from desim.distributions import Distribution
from desim.streams import Streams
from models.network.analysis.stability import Stability
from models.network.analysis.traffic import Flows, Setting, ratio
from models.network.structure.day import Day

_CUSTOMERS_PER_CALL = 10_000
_SOJOURNS_PER_CALL = 500
_FEWEST_DAYS, _MOST_DAYS = 10, 1000

# The initial bias falls by a factor of e in about one sojourn time, or one relaxation time of the
# slowest queue. The second is a bound, so fewer of them are needed.
_SOJOURNS_TO_SETTLE, _RELAXATIONS_TO_SETTLE = 10, 3
_MOST_VARIABILITY = 100  # stands in for a variance that is infinite

# The loads a warm-up covers. A large station can run at a higher load still: its spare servers are
# then this margin times the root of its busy ones (square-root staffing).
_HIGH_AT_THE_BUSIEST, _HIGH_ELSEWHERE, _LEAN_MARGIN = 0.95, 0.8, 0.25
_SETTLING_MARGIN, _FEWEST_FILLINGS, _MORE_ROOM = 2, 4, 4

# A system below these numbers of busy servers empties seldom only if it is near saturation. It
# keeps its cycles, which show that where a warm-up would hide it.
_MANY_AT_A_STATION, _MANY_IN_ALL = 4, 10
_FEW_CYCLES = 30
_SAMPLED_CUSTOMERS = 2000


class RunLength:
    def __init__(self, flows: Flows, stability: Stability) -> None:
        self._layout, self._flows, self._stability = flows.layout, flows, stability
        self._arrival_rate, self._means = flows.entry_rate, flows.means
        pairs = self._layout.pairs[: self._layout.n_queues]
        squares = flows.averaged([_second_moment(pair.service) for pair in pairs])
        variability = np.where(self._means > 0, ratio(squares, 2 * self._means**2), 1 / 2)
        self._variability = np.fmin(
            np.where(np.isnan(squares), np.inf, variability), _MOST_VARIABILITY
        )

    @property
    def horizon(self) -> float:
        """Enough for many customers, and for many sojourn times end to end."""
        sojourn = self._sojourn_time(self._means)
        needed = max(_CUSTOMERS_PER_CALL / self._arrival_rate, _SOJOURNS_PER_CALL * sojourn)
        return float(f"{needed:.2g}")

    def days(self, day: Day) -> int:
        needed = math.ceil(_CUSTOMERS_PER_CALL / (self._arrival_rate * day.length))
        return min(max(needed, _FEWEST_DAYS), _MOST_DAYS)

    def settling(self, setting: Setting) -> float:
        servers = self._flows.work_capacity(setting.staff.average)
        loads = self._stability.offered(setting)
        return self._settling(1 / setting.rates, servers, loads, setting.capacities)

    def warmup(self, at_defaults: float, run_length: float) -> float:
        """One warm-up for all settings, since common random numbers need the same span of time.

        It covers the settling time `at_defaults` with a margin, and that at high loads, unless this
        would cost far more than the run. It is a share of the run, so that a network which is built
        anew for each setting mostly keeps it too.
        """
        settling = max(_SETTLING_MARGIN * at_defaults, self._settling_at_high_loads())
        for warmup in (run_length / 10, run_length / 2):
            if is_adequate_warmup(warmup, settling, run_length):
                return warmup
        runs = max(_FEWEST_FILLINGS * self.fill_time / run_length, 2)
        return run_length * 2.0 ** math.ceil(math.log2(runs))

    @property
    def fill_time(self) -> float:
        """The settling time at the default settings, if nobody had to wait."""
        return _SOJOURNS_TO_SETTLE * self._sojourn_time(self._means)

    def seldom_empty(self, setting: Setting, horizon: float) -> bool:
        """Whether it would give too few regenerative cycles, even if nobody had to wait."""
        busy = self._flows.traffic * setting.demand / setting.rates
        if busy.max() > _MANY_AT_A_STATION or busy.sum() > _MANY_IN_ALL:
            arrivals = self._arrival_rate * setting.demand * horizon
            if arrivals * math.exp(-busy.sum()) < _FEW_CYCLES:
                return True
        for index, (arrived, work) in self._regular_sources.items():
            gone = np.maximum.accumulate(arrived + work * setting.demand / setting.rates[index])
            if (gone[:-1] > arrived[1:] * (1 + 1e-9))[len(gone) // 10 :].all():
                return True
        return False

    def _settling(self, services: Array, servers: Array, loads: Array, capacities: Array) -> float:
        slowest = max(
            map(
                _relaxation_time,
                services * self._variability,
                services * self._batch_variability + self._outage_variability,
                servers,
                loads,
                self._queue_ranges(capacities, loads),
                self._patiences,
            )
        )
        return _SOJOURNS_TO_SETTLE * self._sojourn_time(services) + _RELAXATIONS_TO_SETTLE * slowest

    def _settling_at_high_loads(self) -> float:
        """With about as few servers as anyone would give each station, and ample room."""
        traffic = self._flows.traffic * [s.servers != math.inf for s in self._layout.stations]
        busy = traffic * self._means
        loads = np.where(traffic == traffic.max(), _HIGH_AT_THE_BUSIEST, _HIGH_ELSEWHERE)
        servers = np.minimum(busy / loads, busy + _LEAN_MARGIN * np.sqrt(busy))
        # A population's settings drift apart with time, so a long warm-up weakens their pairing.
        room = self._layout.capacities * (_MORE_ROOM if self._layout.sources else math.inf)
        return self._settling(self._means, servers, ratio(busy, servers), room)

    def _sojourn_time(self, services: Array) -> float:
        """A customer's time in service, with more weight where a few services are very long."""
        weighted, traffic = services * self._variability, self._flows.traffic
        sojourn = max(traffic @ weighted / self._arrival_rate, weighted[traffic > 0].max())
        return float(max(sojourn, self._longest_delay))

    @cached_property
    def _longest_delay(self) -> float:
        """A repair, or the wait for a service batch to fill."""
        delays = [group.breakdowns.repair.mean for group in self._layout.groups if group.breakdowns]
        for station, flow in zip(self._layout.stations, self._flows.traffic, strict=True):
            if (batch := station.service_batch) and flow:
                delays.append(min((batch.least - 1) / flow, batch.longest_wait))
        return max(delays, default=0.0)

    @cached_property
    def _batch_variability(self) -> float:
        """Half the number of a typical customer's companions, in the largest arrival batches."""
        sizes = [pair.batch for pair in self._layout.pairs if pair.batch]
        return max(((_second_moment(each) / each.mean - 1) / 2 for each in sizes), default=0.0)

    @cached_property
    def _outage_variability(self) -> Array:
        """What repairs add to the variability of work (Hopp and Spearman), as a time."""
        added = [
            (1 - group.availability) * _second_moment(distribution) / (2 * distribution.mean)
            if group.breakdowns and (distribution := group.breakdowns.repair).mean
            else 0.0
            for group in self._layout.groups
        ]
        return self._layout.over_groups(np.array(added))

    @cached_property
    def _patiences(self) -> list[float]:
        """At each station, the longest mean patience of any class that visits it."""
        means = [
            (pair.patience.mean if pair.patience else math.inf) if flow else 0.0
            for pair, flow in zip(self._layout.pairs, self._flows.by_pair, strict=True)
        ]
        return [max(means[i] for i in self._layout.pairs_at(s)) for s in range(len(self._means))]

    def _queue_ranges(self, capacities: Array, loads: Array) -> Array:
        """The range over which each station's queue length can vary."""
        layout, rooms = self._layout, capacities.copy()
        if not layout.rules:
            return rooms
        # Buffers in a line fill and drain together, over about a third of their total.
        blocking = [station.blocks for station in layout.stations]
        rooms[blocking] = max(rooms[blocking].sum() / 3, 1)
        everyone = sum(p.population for p in layout.pairs if p.population < math.inf)
        closed = np.flatnonzero(self._flows.is_closed)
        rooms[closed] = np.minimum(rooms[closed], everyone)
        if len(closed):  # the bottleneck just holds whoever is not elsewhere
            slowest = closed[loads[closed].argmax()]
            rooms[slowest] = min(rooms[slowest], math.sqrt(everyone))
        for index, station in enumerate(layout.stations):
            if station.is_never_starved:
                rooms[index] = 1
            elif station.join_chance:
                rooms[index] = min(rooms[index], len(station.join_chance))
        return rooms

    @cached_property
    def _regular_sources(self) -> dict[int, tuple[Array, Array]]:
        """By station, sampled arrival times and work, in mean services, if they are not Poisson.

        Regular arrivals can keep a station from ever emptying, though few servers are busy.
        """
        stream, samples = Streams(0)["run length"], {}
        for pair in self._layout.pairs:
            distribution = pair.arrivals
            if isinstance(distribution, Distribution) and not distribution.is_exponential:
                work = pair.service.sample(stream, _SAMPLED_CUSTOMERS)
                arrived = distribution.sample(stream, _SAMPLED_CUSTOMERS).cumsum()
                samples[pair.station] = arrived, work / (pair.service.mean or 1)
        return samples


def _second_moment(distribution: Distribution) -> float:
    """A user's distribution that declares no `sd` is given that of an exponential."""
    return distribution.mean**2 + getattr(distribution, "sd", distribution.mean) ** 2


def _relaxation_time(
    service: float, bursts: float, servers: float, load: float, room: float, patience: float
) -> float:
    """The relaxation time of an M/M/c queue, unless abandonment or finite capacity shortens it."""
    if not load or not service:
        return 0.0
    if not servers:
        return patience
    limit = patience if room == math.inf else min(patience, service * room**2 / servers)
    spectral_gap = servers * (1 - math.sqrt(load)) ** 2
    return float(min((service + bursts) / spectral_gap if spectral_gap else math.inf, limit))
