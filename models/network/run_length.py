"""How long a network runs, judged from its own times before anything is simulated."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from desim.arrays import Array
from desim.distributions import Distribution, Exponential
from desim.streams import Streams
from models.network.day import Day
from models.network.flows import Flows, Setting, ratio
from models.network.station import Station

_CUSTOMERS_A_CALL = 10_000
_STAYS_A_CALL = 500
_FEWEST_DAYS, _MOST_DAYS = 10, 1000

# What a model remembers of its start falls by a factor of e in about one stay, or one relaxation
# time of its slowest queue. The second is a bound, so fewer of them are needed.
_STAYS_TO_SETTLE, _RELAXATIONS_TO_SETTLE = 10, 3
_MOST_VARIABILITY = 100  # stands in for a variance that is infinite

# A system below these numbers of busy servers empties seldom only if it is near saturation. It
# keeps its cycles, which show that where a warm-up would hide it.
_MANY_AT_A_STATION, _MANY_IN_ALL = 4, 10
_FEW_CYCLES = 30
_SAMPLED_CUSTOMERS = 2000


class RunLength:
    def __init__(self, stations: Sequence[Station], flows: Flows) -> None:
        self._stations, self._flows = stations, flows
        self._arrival_rate = float(flows.arrival_rates.sum())
        self._means = np.array([station.service.mean for station in stations])
        spreads = ratio(
            np.array([getattr(s.service, "sd", s.service.mean) for s in stations]), self._means
        )
        self._variability = np.fmin((1 + spreads**2) / 2, _MOST_VARIABILITY)

    @property
    def horizon(self) -> float:
        """Enough for many customers, and for many of their stays end to end."""
        needed = max(
            _CUSTOMERS_A_CALL / self._arrival_rate, _STAYS_A_CALL * self._stay(self._means)
        )
        return float(f"{needed:.2g}")

    def days(self, day: Day) -> int:
        needed = math.ceil(_CUSTOMERS_A_CALL / (self._arrival_rate * day.length))
        return min(max(needed, _FEWEST_DAYS), _MOST_DAYS)

    def settling(self, setting: Setting, servers: Array) -> float:
        """About how long the network takes to forget that it started empty."""
        services = 1 / setting.speeds
        loads = ratio(self._flows.traffic * setting.demand * services, servers)
        slowest = max(
            map(_relaxation, self._stations, services * self._variability, servers, loads)
        )
        return _STAYS_TO_SETTLE * self._stay(services) + _RELAXATIONS_TO_SETTLE * slowest

    def warmup(self, settling: float, run_length: float) -> float:
        """The settling time, unless that would cost far more than the run itself.

        It grows by doubling, so that nearby settings mostly share it and stay comparable.
        """
        least = _STAYS_TO_SETTLE * self._stay(self._means)
        if not least:
            return 0.0
        wanted = min(settling, max(2 * run_length, 4 * least))
        return float(f"{least * 2 ** math.ceil(math.log2(max(wanted / least, 1))):.2g}")

    def seldom_empty(self, setting: Setting, horizon: float) -> bool:
        """Whether it would give too few cycles, even if nobody ever had to wait."""
        busy = self._flows.traffic * setting.demand / setting.speeds
        if busy.max() > _MANY_AT_A_STATION or busy.sum() > _MANY_IN_ALL:
            arrivals = self._arrival_rate * setting.demand * horizon
            if arrivals * math.exp(-busy.sum()) < _FEW_CYCLES:
                return True
        for index, (arrived, work) in self._regular_sources.items():
            gone = np.maximum.accumulate(arrived + work * setting.demand / setting.speeds[index])
            if (gone[:-1] > arrived[1:] * (1 + 1e-9))[len(gone) // 10 :].all():
                return True
        return False

    def _stay(self, services: Array) -> float:
        """A customer's time in service, with more weight where a few services are very long."""
        weighted, traffic = services * self._variability, self._flows.traffic
        return float(max(traffic @ weighted / self._arrival_rate, weighted[traffic > 0].max()))

    @cached_property
    def _regular_sources(self) -> dict[int, tuple[Array, Array]]:
        """Sample arrival times and work, in mean services, for each source that is not Poisson.

        Regular arrivals can keep a station from ever emptying, though few servers are busy.
        """
        stream, samples = Streams(0)["run length"], {}
        for index, station in enumerate(self._stations):
            law = station.arrivals
            if isinstance(law, Distribution) and not isinstance(law, Exponential):
                work = station.service.sample(stream, _SAMPLED_CUSTOMERS)
                arrived = law.sample(stream, _SAMPLED_CUSTOMERS).cumsum()
                samples[index] = arrived, work / (station.service.mean or 1)
        return samples


def _relaxation(station: Station, service: float, servers: float, load: float) -> float:
    """That of an M/M/c queue, unless patience or finite room cuts the queue short first."""
    if not load or not service:
        return 0.0
    limit = station.patience.mean if station.patience else math.inf
    if not servers:
        return limit
    if station.capacity is not None:
        limit = min(limit, service * station.capacity**2 / servers)
    room_to_move = servers * (1 - math.sqrt(load)) ** 2
    return float(min(service / room_to_move if room_to_move else math.inf, limit))
