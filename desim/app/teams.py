"""A network's servers by team: each station's own, and then each pool's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from desim.arrays import Array
from desim.clock import DAY, SECONDS_IN
from desim.estimate import Estimate


def teams(network: Any) -> list[Any]:
    """In the order of the rows of `network.staffing()`."""
    return [*network.stations, *network.pools]


def staffed(network: Any) -> list[tuple[int, Any]]:
    """Each team that has servers, with its index. A station that pools serve has none."""
    return [(index, team) for index, team in enumerate(teams(network)) if team.has_servers]


def stations_of(network: Any, team: int) -> list[int]:
    if team < len(network.stations):
        return [team]
    name = teams(network)[team].name
    return [index for index, station in enumerate(network.stations) if name in station.pools]


def teams_at(network: Any, station: int) -> list[int]:
    """The inverse of `stations_of`."""
    return [index for index, _ in staffed(network) if station in stations_of(network, index)]


def time_in_words(network: Any, time: float) -> str:
    """A time on the clock. The end of a 24-hour day is just a time of day, with no day number."""
    clock = network.day.clock
    if clock is None:
        return f"{time:.10g}"
    weekday, seconds = clock.moment(time)
    is_day_two = weekday is None and DAY + clock.moment(0)[1] <= seconds < 2 * DAY
    return str(clock.names([time - is_day_two * DAY / SECONDS_IN[clock.unit]])[0])


def mean_service(network: Any, station: int) -> float:
    """The AHT: the mean service time with its wrap-up, over the station's mix of classes."""
    own = network.stations[station]
    is_mixed = isinstance(own.service, Mapping) or own.wrap_up
    return float(1 / network.defaults["rates"][station] if is_mixed else own.service.mean)


def share_present(network: Any, station: int) -> float:
    """Of its staff, after the shrinkage of whichever of its teams has the most."""
    return float(1 - max(teams(network)[i].shrinkage for i in teams_at(network, station)))


def arrivals_at(network: Any, team: int, outputs: Mapping[str, Estimate]) -> Array:
    """By interval, at all of the team's stations."""
    return np.asarray(outputs["arrivals_by_interval"].mean[stations_of(network, team)].sum(axis=0))


def service_levels_at(network: Any, team: int, outputs: Mapping[str, Estimate]) -> list[Estimate]:
    """The service level in each interval; none if the team works at several stations."""
    [station, *others] = stations_of(network, team)
    return list(outputs["on_time_by_interval"][station]) if outputs and not others else []
