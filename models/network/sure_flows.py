"""The flow that each place must serve, however many are lost or give up elsewhere."""

import math
from functools import cached_property

import numpy as np

from desim.arrays import Array, BoolArray
from desim.distributions import Exponential
from models.network import routing as routes
from models.network.flows import Flows
from models.network.structure.layout import Layout
from models.network.structure.paths import Paths


class SureFlows:
    """By place. What passes a place that may lose customers is unknown, and so is left out."""

    def __init__(self, layout: Layout, paths: Paths, flows: Flows) -> None:
        self._layout, self._paths, self._flows = layout, paths, flows

    @cached_property
    def _keeps(self) -> tuple[BoolArray, BoolArray]:
        """Whether each place serves all who come from another, and all who come from outside."""
        layout = self._layout
        inside, outside = np.ones((2, len(layout.places)), bool)
        for index, place in enumerate(layout.places):
            if place.branches:
                branches = list(place.branches)
                inside[index], outside[index] = inside[branches].all(), outside[branches].all()
                continue
            station = layout.stations[place.station]
            # Work that is drawn afresh at each interruption may take far less than its mean.
            resampled = station.preempt == "resample" and not isinstance(place.service, Exponential)
            holds = not (place.patience or station.join_chance or (resampled and place.rank))
            inside[index] = holds and (station.capacity is None or station.blocks)
            outside[index] = holds and station.capacity is None
        return inside, outside

    @cached_property
    def _visits(self) -> Array:
        """After a choice, only what follows every one of its stations is sure."""
        visits = self._paths.visits.copy()
        for index, place in enumerate(self._layout.places):
            if place.chooses:
                visits[index] = visits[list(place.branches)].min(axis=0)
        return np.asarray(visits * self._keeps[0])

    @cached_property
    def from_outside(self) -> Array:
        return routes.traffic_rates(self._visits, self._flows.arrival_rates * self._keeps[1])

    def from_machines(self, capacity: Array) -> Array:
        """From stations that are never starved. `capacity` is the most that each can serve."""
        flows = np.zeros(len(self._layout.places))
        for station, following in self._free_machines:
            flows += capacity[station] * following
        return flows

    @cached_property
    def _free_machines(self) -> list[tuple[int, Array]]:
        """Never-starved stations that nothing holds back, and the flow that a service sends on."""
        layout, flows, found = self._layout, self._flows, []
        for start in layout.sources:
            place = layout.places[start]
            own = list(layout.places_at(place.station))
            is_alone = not (flows.arrival_rates + flows.by_place @ self._paths.visits)[own].any()
            is_alone &= sum(layout.places[each].population > 0 for each in own) == 1
            is_free = not self._paths.onward[start, layout.blocks].any()
            if (
                place.population == math.inf
                and is_alone
                and is_free
                and layout.teams[place.station].has_servers
            ):
                sent = routes.traffic_rates(self._visits, self._visits[start])
                found.append((place.station, sent))
        return found
