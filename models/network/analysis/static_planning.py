"""The static planning LP (Harrison), for servers who can take each other's work.

With pools or a choice of queues, a station has no load of its own. The linear program allocates
each pair's flow among the groups that can serve it, to minimize the load of the busiest group.
"""

import math
from itertools import groupby
from typing import NamedTuple

import numpy as np

from desim.arrays import Array
from models.network.structure.layout import NetworkLayout

_CACHE_SIZE = 64


class _Activity(NamedTuple):
    """A `group` serving the customers of a `pair`, at a `station`, in a mean `time` each."""

    pair: int
    group: int
    station: int
    time: float


class StaticPlanningLP:
    """Groups that share work, directly or not, form a component, numbered by its first group."""

    def __init__(self, layout: NetworkLayout) -> None:
        self._layout, activities = layout, _activities(layout)
        self._component: dict[int, int] = {}
        for _, own in groupby(activities, key=lambda activity: activity.pair):
            groups = {activity.group for activity in own}
            if len(groups) > 1 or max(groups) >= len(layout.stations):
                self._merge(groups)
        self._activities = [each for each in activities if each.group in self._component]
        self._solved: dict[bytes, dict[int, float]] = {}

    def loads(
        self, flows: Array, time_scale: Array, servers: Array
    ) -> dict[int, tuple[float, int]]:
        """By station, the load and the number of its busiest component. `flows` are by pair."""
        key = np.concatenate([flows, time_scale, servers]).tobytes()
        if key not in self._solved:
            if len(self._solved) > _CACHE_SIZE:
                self._solved.clear()
            self._solved[key] = self._solve(flows, time_scale, servers)
        found: dict[int, tuple[float, int]] = {}
        for activity in self._activities:
            component = self._component[activity.group]
            own = self._solved[key][component], component
            found[activity.station] = max(found.get(activity.station, own), own)
        return found

    def groups_in(self, component: int) -> list[str]:
        groups = enumerate(self._layout.groups)
        return [group.name for index, group in groups if self._component.get(index) == component]

    def _merge(self, groups: set[int]) -> None:
        merged = {self._component.get(group, group) for group in groups}
        for group in groups | {each for each, own in self._component.items() if own in merged}:
            self._component[group] = min(merged)

    def _solve(self, flows: Array, time_scale: Array, servers: Array) -> dict[int, float]:
        """The variables are each activity's share of its pair's flow, and the components' loads."""
        from scipy.optimize import linprog
        from scipy.sparse import coo_array

        loads = dict.fromkeys(self._component.values(), 0.0)
        wanted = [activity for activity in self._activities if flows[activity.pair]]
        activities = [activity for activity in wanted if servers[activity.group]]
        pairs = {pair: row for row, pair in enumerate(dict.fromkeys(o.pair for o in activities))}
        if activities:
            groups, components = np.array(list(self._component.items())).T
            names, columns = np.unique(components, return_inverse=True)
            pair, group, station, time = map(np.array, zip(*activities, strict=True))
            shares, size = np.arange(len(activities)), len(activities) + len(names)
            work = flows[pair] * time * time_scale[station] / servers[group]
            rows = [pairs[each] for each in pair]
            found = linprog(
                np.r_[0 * shares, np.ones(len(names))],
                A_ub=coo_array(
                    (
                        np.r_[work, -np.ones(len(groups))],
                        (np.r_[group, groups], np.r_[shares, len(activities) + columns]),
                    ),
                    (len(servers), size),
                ),
                b_ub=np.zeros(len(servers)),
                A_eq=coo_array((np.ones(len(activities)), (rows, shares)), (len(pairs), size)),
                b_eq=np.ones(len(pairs)),
            )
            least = found.x[len(activities) :] if found.success else np.full(len(names), math.inf)
            loads |= dict(zip(names.tolist(), least.tolist(), strict=True))
        return loads | {self._component[o.group]: math.inf for o in wanted if o.pair not in pairs}


def _activities(layout: NetworkLayout) -> list[_Activity]:
    found = []
    for index, pair in enumerate(layout.pairs):
        for target in () if pair.forks else pair.branches or (index,):
            ahead = layout.pairs[target]
            batch = layout.stations[ahead.station].service_batch
            for skill in layout.skills[target]:
                power = skill.speed * layout.groups[skill.group].availability
                time = ahead.handle_time / power / (batch.most if batch else 1)
                found.append(_Activity(index, skill.group, ahead.station, time))
    return found
