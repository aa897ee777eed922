"""What a reader of a network's outputs might not expect."""

from collections.abc import Iterator

import numpy as np

from models.network import routing as routes
from models.network.blueprint import Blueprint


def of_customers(network: Blueprint) -> Iterator[str]:
    layout = network.layout
    if network.day:
        closed = network.closed_intervals
        if (closed[network.paths.reached] if layout.rules else closed).any():
            yield "In an interval with no arrivals nobody is late, so on_time is 1."
    if late := [name for rank, name in enumerate(layout.classes) if rank not in layout.entering]:
        yield (
            "A whole stay counts under the class in which it began, so the stays and throughput "
            f"of {', '.join(late)} show as 0."
        )
    for station in layout.stations:
        if station.join_chance and station.join_chance[-1]:
            yield (
                f"{station.title}: nobody joins once {len(station.join_chance)} are present, where "
                "its join_chance ends."
            )
    if looped := _may_deadlock(network):
        yield (
            f"Customers can block each other round {', '.join(looped)}. Unless they are too few to "
            "fill that loop, it will deadlock some day, and these figures hold only until then."
        )


def _may_deadlock(network: Blueprint) -> list[str]:
    """The blocking stations that may come to wait for themselves: by routes, or a shared pool."""
    layout, paths = network.layout, network.paths
    blocking = [index for index, station in enumerate(layout.stations) if station.blocks]
    waits_for = np.zeros((len(layout.stations),) * 2, bool)
    for index in np.flatnonzero(network.may_be_blocked[: layout.visited]).tolist():
        ahead = paths.onward[index].nonzero()[0].tolist()
        ahead += (
            [home] if paths.returns[index] and (home := paths.home_of(index)) is not None else []
        )
        targets = [b // layout.width for i in ahead for b in layout.places[i].branches or [i]]
        own = layout.stations[index // layout.width]
        for station, other in enumerate(layout.stations):
            if other is own or set(other.pools) & set(own.pools):
                waits_for[station, [each for each in targets if each in blocking]] = True
    return [
        f'"{layout.stations[index].name}"'
        for index in blocking
        if routes.reached_from(waits_for * 1.0, waits_for[index])[index]
    ]
