"""The work that reaches each station, and whether its servers can ever keep up with it."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray
from desim.errors import UnstableError
from models.network import routing as routes
from models.network.day import Day
from models.network.staffing import Staff, Staffing
from models.network.station import Station
from models.regeneration import STABILITY_MARGIN

_ROUNDING = 1e-13


class Setting(NamedTuple):
    """A network's settings, checked and with defaults filled in. `speeds` are service rates."""

    speeds: Array
    staff: Staff
    demand: float


class Flows:
    """Rates are at a demand of 1, and averaged over the day."""

    def __init__(self, stations: Sequence[Station], routing: Array) -> None:
        self._stations, self._routing = stations, routing
        self.arrival_rates = np.array([station.arrival_rate for station in stations])

    @cached_property
    def traffic(self) -> Array:
        """Each station's total arrival rate if no customer is lost."""
        flows = routes.traffic_rates(self._routing, self.arrival_rates)
        flows.flags.writeable = False
        return flows

    @cached_property
    def sure(self) -> Array:
        """The flow that a station must serve however many are lost or give up elsewhere."""
        keeps_all = np.array([s.capacity is None and s.patience is None for s in self._stations])
        return routes.traffic_rates(self._routing * keeps_all, self.arrival_rates * keeps_all)

    @cached_property
    def most_load(self) -> Array:
        """The highest stable load. Where nothing is left to chance, a load of 1 leaves no queue."""
        return np.where(self._by_chance, 1 / (1 + STABILITY_MARGIN), 1 + _ROUNDING)

    def refuse_overload(self, setting: Setting, staffing: Staffing, day: Day | None) -> None:
        """Raise an UnstableError if some station would never clear its customers."""
        if day is not None:
            self._refuse_unattended(setting.staff.servers, day)
            if not day.repeat:
                return
        capacity = _capacity(setting)
        if (self.sure * setting.demand < capacity * (1 - 2 * STABILITY_MARGIN)).all():
            return
        loads = ratio(self.sure * setting.demand, capacity)
        # The edge lies a little beyond `most_load`, so that a setting right on that is let through.
        worst = int((loads / self.most_load).argmax())
        if loads[worst] <= self.most_load[worst] * (
            1 + 0.9 * STABILITY_MARGIN * self._by_chance[worst]
        ):
            return
        flow = self.sure[worst] * setting.demand
        opening = (
            f'Station "{self._stations[worst].name}" is unstable: customers arrive at '
            f"{_figure(flow)} but it serves at most {_figure(capacity[worst])} "
            f"(load {loads[worst]:.2f})"
        )
        if day is None:
            raise UnstableError(f"{opening}. Raise its rate or add a server.")
        served = staffing.by_interval(setting.staff.servers)[worst] * setting.speeds[worst]
        busiest = int((self.by_interval(day)[worst] * setting.demand - served).argmax())
        raise UnstableError(
            f"{opening}, averaged over a day that repeats, so its queue grows without end. "
            f"It falls furthest behind in {day.interval_name(busiest)}. Add staff, or give it a "
            "patience."
        )

    def loads(self, setting: Setting) -> Array:
        return ratio(self.traffic * setting.demand, _capacity(setting))

    def by_interval(self, day: Day) -> Array:
        """The traffic as [station, interval], as if customers passed on at once."""
        outside = np.array([day.arrival_rates(station) for station in self._stations])
        return routes.traffic_rates(self._routing, outside)

    def _refuse_unattended(self, servers: Array, day: Day) -> None:
        """Customers who are sure to find nobody, now or later, and will not give up."""
        for index, station in enumerate(self._stations):
            if station.patience is not None or not self.traffic[index]:
                continue
            if not servers[:, index].any():
                raise UnstableError(
                    f'Station "{station.name}" has no servers in any interval, so its customers '
                    "would wait for ever. Add staff, or give it a patience."
                )
            if not day.repeat and not servers[-1, index] and self.by_interval(day)[index, -1] > 0:
                raise left_at_closing(station.name, day, "would be")

    @cached_property
    def _by_chance(self) -> BoolArray:
        """Which stations have a random time or route, at or anywhere before them."""
        split = ((self._routing > 0) & (self._routing < 1)).any(axis=0)
        own = [
            getattr(station.service, "sd", None) != 0
            or not isinstance(station.servers, int)
            or (station.arrivals is not None and getattr(station.arrivals, "sd", None) != 0)
            for station in self._stations
        ]
        return routes.reached_from(self._routing, np.logical_or(split, own))


def left_at_closing(station: str, day: Day, tense: str = "were") -> UnstableError:
    return UnstableError(
        f'Customers {tense} left at station "{station}" at closing with nobody to serve them: it '
        f"has no servers at the end of {day.interval_name(day.intervals - 1)}. The last staff stay "
        "until all have gone, so keep at least one."
    )


def ratio(work: Array, capacity: Array) -> Array:
    """No work is no load, even where there are no servers."""
    with np.errstate(divide="ignore"):
        return np.divide(work, capacity, out=np.zeros(len(work)), where=work > 0)


def _capacity(setting: Setting) -> Array:
    servers = setting.staff.average
    return np.multiply(setting.speeds, servers, out=np.zeros_like(servers), where=servers > 0)


def _figure(rate: float) -> str:
    """Two decimals, or more for a rate that they would round away."""
    return f"{rate:.2f}" if rate >= 1 else f"{rate:#.3g}"
