"""Combinations across a network that have no clear meaning, each with its reason."""

import math
from collections.abc import Iterator, Mapping

import numpy as np

from desim.errors import InputError
from models.network import routing as routes
from models.network.day import Day
from models.network.station import Station
from models.network.structure.layout import Layout
from models.network.structure.paths import Paths
from models.network.structure.places import NO_WORK


def refuse_unclear(layout: Layout, paths: Paths, day: Day | None) -> None:
    for find in (_unserved, _in_forks, _at_choices, _blocked_with_no_server, _endless_rounds):
        for reason in find(layout, paths):
            raise InputError(reason[:1].upper() + reason[1:])
    for station in layout.stations:
        if day and not day.repeat and station.service_batch and station.service_batch.needed > 1:
            raise InputError(
                f"{station.title}: at closing, the last batch might never fill. Give its "
                "service_batch a longest_wait."
            )


def _stations_reached(layout: Layout, paths: Paths) -> Iterator[tuple[int, Station]]:
    for index in np.flatnonzero(paths.reached[: layout.visited]).tolist():
        yield index, layout.stations[index // layout.width]


def _unserved(layout: Layout, paths: Paths) -> Iterator[str]:
    for index, station in _stations_reached(layout, paths):
        place = layout.places[index]
        if isinstance(station.service, Mapping) and place.service is NO_WORK:
            yield f"{place.words} has no service time, though the class can come there. Add one."
        if not layout.skills[index]:
            yield (
                f"no pool serves {place.words}, though the class can come there. Add it to what "
                f"one of these serves: {', '.join(station.pools)}."
            )


def _in_forks(layout: Layout, paths: Paths) -> Iterator[str]:
    for index, station in _stations_reached(layout, paths):
        if index not in paths.in_forks:
            continue
        loses = {
            "a patience": layout.places[index].patience,
            "a join_chance": station.join_chance,
            "a capacity": station.capacity and not station.blocks,
        }
        for cause in (cause for cause in loses if loses[cause]):
            yield (
                f"{station.title} has {cause}, so it could lose a task of "
                f"{layout.places[paths.in_forks[index]].words}, whose join would wait for ever."
            )


def _at_choices(layout: Layout, paths: Paths) -> Iterator[str]:
    for place in layout.places:
        stations = [layout.stations[branch // layout.width] for branch in place.branches]
        if place.chooses and len({s.when_full for s in stations if s.capacity}) > 1:
            yield (
                f"{place.words}: if all of its stations are full, some would block and others "
                "lose. Give them the same when_full."
            )


def _blocked_with_no_server(layout: Layout, paths: Paths) -> Iterator[str]:
    """Only a customer who holds a server can be held back."""
    for index in np.flatnonzero(paths.reached).tolist():
        place = layout.places[index]
        shares = not place.branches and layout.stations[place.station].discipline == "sharing"
        if not (shares or place.forks):
            continue
        following = [*place.branches, *paths.onward[index].nonzero()[0].tolist()]
        if paths.returns[index] and (home := paths.home_of(index)) is not None:
            following.append(home)
        for target in following:
            ahead = layout.places[target]
            options = [layout.places[i] for i in ahead.branches] if ahead.chooses else [ahead]
            stations = [layout.stations[each.station] for each in options if not each.branches]
            if stations and all(station.blocks for station in stations):
                yield (
                    f"{stations[0].title} blocks, but those who come from "
                    f"{'the join of ' * (place.forks and target not in place.branches)}"
                    f"{place.words} hold no server to be blocked on. Put a station with unlimited "
                    "room between the two."
                )


def _endless_rounds(layout: Layout, paths: Paths) -> Iterator[str]:
    """A population must spend time before anything can send it back to its start."""
    takes_time = np.array([place.service.mean > 0 for place in layout.places])
    for start in layout.sources:
        place = layout.places[start]
        if takes_time[start]:
            continue
        at_once = routes.reached_from(
            paths.visits * ~takes_time[:, np.newaxis], np.arange(len(takes_time)) == start
        )
        stations = [
            layout.stations[i // layout.width] for i in at_once[: layout.visited].nonzero()[0]
        ]
        may_turn_back = any(
            s.patience or s.join_chance or (s.capacity and not s.blocks) for s in stations
        )
        if place.population == math.inf or may_turn_back or not takes_time[at_once].any():
            yield (
                f"{place.words} takes no time, so its population could come round without end at "
                "one instant. Give it a service time."
            )
