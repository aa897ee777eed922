"""A checked network, and what follows from it: all that an engine needs apart from the settings."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from desim.arrays import BoolArray
from desim.distributions import Distribution, Exponential
from desim.errors import UnstableError
from models.network import routing as routes
from models.network.counting.plan import ANY_SOURCE, NO_SOURCE, Fabric
from models.network.customers.wiring import Wiring
from models.network.day import Day
from models.network.flows import Flows, Setting
from models.network.loads import Loads
from models.network.run_length import RunLength
from models.network.staffing import Staffing
from models.network.station import Station
from models.network.structure.layout import Layout
from models.network.structure.paths import Paths
from models.network.ties import may_tie


@dataclass(frozen=True)
class Blueprint:
    """A network with a `day` runs for so many `days`, and any other for its `horizon`."""

    layout: Layout
    paths: Paths
    day: Day | None
    staffing: Staffing
    flows: Flows
    loads: Loads
    run_length: RunLength
    horizon: float
    days: int
    warmup: float | None
    percentiles: Sequence[float]

    @property
    def stations(self) -> Sequence[Station]:
        return self.layout.stations

    @cached_property
    def wiring(self) -> Wiring:
        return Wiring(self.layout)

    @cached_property
    def own_warmup(self) -> float:
        """The one that it chooses, if it is given none."""
        run = self.days * self.day.length if self.day else self.horizon
        return self.run_length.warmup(self.settling_as_described, run)

    @cached_property
    def settling_as_described(self) -> float:
        """0 if it is unstable so, since its rates or servers are then only placeholders."""
        staffing = self.staffing
        setting = Setting(self.flows.own_rates, staffing.as_described, 1.0, self.layout.capacities)
        try:
            self.loads.refuse_overload(setting, staffing, self.day)
        except UnstableError:
            return 0.0
        return self.run_length.settling(setting)

    @cached_property
    def closed_intervals(self) -> BoolArray:
        """Where nobody can arrive, as [place, interval]. With no day there is one interval."""
        return self.flows.closed_intervals(self.day or Day(1, self.horizon, repeat=True))

    @property
    def closed_by_class(self) -> BoolArray:
        """The same as [station, interval, class]."""
        closed = self.closed_intervals[: self.layout.visited]
        return closed.reshape(len(self.stations), self.layout.width, -1).swapaxes(1, 2)

    @cached_property
    def may_be_blocked(self) -> BoolArray:
        """The places that customers may be unable to leave."""
        paths, blocks = self.paths, np.array(self.layout.blocks)
        marks = np.asarray(paths.onward[:, blocks].any(axis=1))
        for index in paths.returns.nonzero()[0].tolist():
            marks[index] |= blocks[paths.home_of(index)]
        return marks

    @cached_property
    def fabric(self) -> Fabric:
        destinations = routes.destinations(self.paths.onward)
        return Fabric(self.layout.places, destinations, self.regenerating_source, self.may_tie)

    @cached_property
    def may_tie(self) -> bool:
        laws = (law for place in self.layout.places for law in (place.service, place.arrivals))
        return any(may_tie(law) for law in laws if isinstance(law, Distribution))

    @cached_property
    def regenerating_source(self) -> int:
        """Only one source may have a memory, and a cycle must start with its arrival."""
        remembering = [
            index
            for index, place in enumerate(self.layout.places)
            if place.arrivals is not None and not isinstance(place.arrivals, Exponential)
        ]
        if len(remembering) > 1:
            return NO_SOURCE
        return remembering[0] if remembering else ANY_SOURCE
