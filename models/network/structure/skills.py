"""Which teams may serve each class at each station, how fast, and how gladly."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

from desim.errors import InputError, unknown_name
from models.network.pool import Pool
from models.network.station import Station
from models.network.structure.names import AT, station_and_class


class Skill(NamedTuple):
    """A freed server turns to the lowest `level` at which anybody waits."""

    team: int
    place: int
    speed: float
    level: int


def skills_by_place(
    stations: Sequence[Station], pools: Sequence[Pool], classes: Sequence[str]
) -> list[list[Skill]]:
    """For each place at a station, its skills in the order in which an arrival tries them."""
    width, known = max(len(classes), 1), [pool.name for pool in pools]
    for station in stations:
        for name in set(station.pools) - set(known):
            raise unknown_name(f'pool at station "{station.name}",', name, known)
        if station.discipline == "priority" and not classes:
            raise InputError(
                f'{station.title}: discipline="priority" goes by class, but the network has none. '
                "Give it classes=[...], with the highest priority first."
            )
    pooled = {
        pool.name: _PoolReader(pool, stations, classes).skills(len(stations) + number)
        for number, pool in enumerate(pools)
    }
    found = []
    for place, (index, rank) in enumerate(product(range(len(stations)), range(width))):
        station = stations[index]
        own = Skill(index, place, 1.0, rank * (station.discipline == "priority"))
        shared = [pooled[name][place] for name in station.pools if place in pooled[name]]
        found.append(shared if station.pools else [own])
    return found


class _PoolReader:
    def __init__(self, pool: Pool, stations: Sequence[Station], classes: Sequence[str]) -> None:
        self._pool, self._stations, self._classes = pool, stations, classes
        self._width = max(len(classes), 1)
        self._own = {s.name: index for index, s in enumerate(stations) if pool.name in s.pools}
        if not self._own:
            raise InputError(
                f'{pool.title} serves nowhere. Give its stations pools=["{pool.name}"].'
            )

    def skills(self, team: int) -> dict[int, Skill]:
        speeds, pool = self._speeds(), self._pool
        preferred = [self._places(skill, "prefers") for skill in pool.prefers]
        for skill, places in zip(pool.prefers, preferred, strict=True):
            if not places & speeds.keys():
                raise InputError(f'{pool.title} prefers "{skill}", which it does not serve.')
        found = {}
        for place, speed in speeds.items():
            station, rank = divmod(place, self._width)
            liking = next((n for n, own in enumerate(preferred) if place in own), len(preferred))
            priority = rank * (self._stations[station].discipline == "priority")
            found[place] = Skill(team, place, speed, liking * self._width + priority)
        for index in self._own.values():
            self._check(index, [found[p] for p in sorted(found) if p // self._width == index])
        return found

    def _speeds(self) -> dict[int, float]:
        """A speed for one class at one station overrules those for the class or the station."""
        serves = self._pool.serves
        given = serves if isinstance(serves, Mapping) else dict.fromkeys(self._own, 1.0)
        wide = {k: v for k, v in given.items() if k in self._own or k in self._classes}
        speeds = {
            place: speed
            for skill, speed in given.items()
            if skill not in wide
            for place in self._places(skill, "serves")
        }
        overruled = set(speeds)
        for skill, speed in wide.items():
            for place in self._places(skill, "serves") - overruled:
                if speeds.setdefault(place, speed) != speed:
                    station, rank = divmod(place, self._width)
                    both = f"{self._classes[rank]}{AT}{self._stations[station].name}"
                    raise InputError(
                        f'{self._pool.title} has two speeds for "{both}". Give that its own.'
                    )
        return speeds

    def _places(self, skill: str, key: str) -> set[int]:
        if skill in self._classes:
            rank = self._classes.index(skill)
            return {index * self._width + rank for index in self._own.values()}
        where = f'what pool "{self._pool.name}" {key},'
        names = [station.name for station in self._stations]
        if AT not in skill and skill not in names:
            raise unknown_name(f"class or station in {where}", skill, [*self._classes, *names])
        station, name = station_and_class(skill, names, self._classes, where)
        if station not in self._own:
            raise InputError(
                f'{self._pool.title} {key} "{skill}", but station "{station}" does not list it in '
                "its pools."
            )
        ranks = range(self._width) if name is None else [self._classes.index(name)]
        return {self._own[station] * self._width + rank for rank in ranks}

    def _check(self, index: int, skills: Sequence[Skill]) -> None:
        """`skills` are the pool's at one station, from the highest class down."""
        station, pool = self._stations[index], f'pool "{self._pool.name}"'
        levels = [skill.level for skill in skills]
        if not skills:
            raise InputError(f"{station.title} lists {pool}, which serves nobody there.")
        if station.preempt and levels != sorted(levels):
            raise InputError(
                f"{station.title}: {pool} prefers a class that a higher one would pre-empt at "
                "once. Order what it prefers as the classes are ordered."
            )
        is_partial = len(skills) < self._width or len({skill.speed for skill in skills}) > 1
        if station.service_batch and is_partial:
            raise InputError(
                f"{station.title}: a service batch may mix classes, so {pool} must serve all of "
                "them there, at one speed."
            )
