"""A checked network, and what follows from it: all that an engine needs apart from the settings."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from desim.arrays import Array
from desim.distributions import Distribution, Empirical, Exponential
from models.network import routing as routes
from models.network.day import Day
from models.network.flows import Flows
from models.network.plan import ANY_SOURCE, NO_SOURCE
from models.network.run_length import RunLength
from models.network.staffing import Staffing
from models.network.station import Station
from models.network.ties import may_tie


@dataclass(frozen=True)
class Blueprint:
    """A network with a `day` runs for so many `days`, and any other for its `horizon`."""

    stations: Sequence[Station]
    routing: Array
    day: Day | None
    staffing: Staffing
    flows: Flows
    run_length: RunLength
    horizon: float
    days: int
    warmup: float | None
    percentiles: Sequence[float]

    @cached_property
    def own_rates(self) -> Array:
        """Each station's service rate, before the setting `rates` changes it."""
        means = [station.service.mean for station in self.stations]
        return np.array([1 / mean if mean else np.inf for mean in means])

    def stretch(self, speeds: Array) -> Array:
        """What each station's drawn service times are multiplied by."""
        own = self.own_rates
        return np.divide(own, speeds, out=np.ones_like(own), where=np.isfinite(own))

    @cached_property
    def destinations(self) -> list[Empirical]:
        return routes.destinations(self.routing)

    @cached_property
    def router(self) -> routes.Router:
        return routes.Router(self.routing, [station.name for station in self.stations])

    @cached_property
    def may_tie(self) -> bool:
        laws = (law for station in self.stations for law in (station.service, station.arrivals))
        return any(may_tie(law) for law in laws if isinstance(law, Distribution))

    @cached_property
    def regenerating_source(self) -> int:
        """Only one source may have a memory, and a cycle must start with its arrival."""
        remembering = [
            index
            for index, station in enumerate(self.stations)
            if station.arrivals is not None and not isinstance(station.arrivals, Exponential)
        ]
        if len(remembering) > 1:
            return NO_SOURCE
        return remembering[0] if remembering else ANY_SOURCE
