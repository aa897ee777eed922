"""Skills: which groups may serve each station-class pair, at what speed and preference."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

from desim.errors import InputError, unknown_name
from models.network.fields.names import AT, station_and_class
from models.network.pool import Pool
from models.network.station import Station


class Skill(NamedTuple):
    """A freed server takes a customer from the lowest `level` at which anybody waits."""

    group: int
    pair: int
    speed: float
    level: int


def skills_by_pair(
    stations: Sequence[Station], pools: Sequence[Pool], classes: Sequence[str]
) -> list[list[Skill]]:
    """For each pair at a station, its skills in the order in which an arrival tries them."""
    n_classes, known = max(len(classes), 1), [pool.name for pool in pools]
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
    for pair, (index, rank) in enumerate(product(range(len(stations)), range(n_classes))):
        station = stations[index]
        own = Skill(index, pair, 1.0, rank * (station.discipline == "priority"))
        shared = [pooled[name][pair] for name in station.pools if pair in pooled[name]]
        found.append(shared if station.pools else [own])
    return found


class _PoolReader:
    def __init__(self, pool: Pool, stations: Sequence[Station], classes: Sequence[str]) -> None:
        self._pool, self._stations, self._classes = pool, stations, classes
        self._n_classes = max(len(classes), 1)
        self._own = {s.name: index for index, s in enumerate(stations) if pool.name in s.pools}
        if not self._own:
            raise InputError(
                f'{pool.title} serves nowhere. Give its stations pools=["{pool.name}"].'
            )

    def skills(self, group: int) -> dict[int, Skill]:
        speeds, pool = self._speeds(), self._pool
        preferred = [self._pairs(skill, "prefers") for skill in pool.prefers]
        for skill, pairs in zip(pool.prefers, preferred, strict=True):
            if not pairs & speeds.keys():
                raise InputError(f'{pool.title} prefers "{skill}", which it does not serve.')
        found = {}
        for pair, speed in speeds.items():
            station, rank = divmod(pair, self._n_classes)
            choice = next((n for n, own in enumerate(preferred) if pair in own), len(preferred))
            priority = rank * (self._stations[station].discipline == "priority")
            found[pair] = Skill(group, pair, speed, choice * self._n_classes + priority)
        for index in self._own.values():
            self._check(index, [found[p] for p in sorted(found) if p // self._n_classes == index])
        return found

    def _speeds(self) -> dict[int, float]:
        """A speed for one class at one station overrules those for the class or the station."""
        serves = self._pool.serves
        given = serves if isinstance(serves, Mapping) else dict.fromkeys(self._own, 1.0)
        wide = {k: v for k, v in given.items() if k in self._own or k in self._classes}
        speeds = {
            pair: speed
            for skill, speed in given.items()
            if skill not in wide
            for pair in self._pairs(skill, "serves")
        }
        overruled = set(speeds)
        for skill, speed in wide.items():
            for pair in self._pairs(skill, "serves") - overruled:
                if speeds.setdefault(pair, speed) != speed:
                    station, rank = divmod(pair, self._n_classes)
                    both = f"{self._classes[rank]}{AT}{self._stations[station].name}"
                    raise InputError(
                        f'{self._pool.title} has two speeds for "{both}". Give that its own.'
                    )
        return speeds

    def _pairs(self, skill: str, key: str) -> set[int]:
        if skill in self._classes:
            rank = self._classes.index(skill)
            return {index * self._n_classes + rank for index in self._own.values()}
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
        ranks = range(self._n_classes) if name is None else [self._classes.index(name)]
        return {self._own[station] * self._n_classes + rank for rank in ranks}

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
        is_partial = len(skills) < self._n_classes or len({skill.speed for skill in skills}) > 1
        if station.service_batch and is_partial:
            raise InputError(
                f"{station.title}: a service batch may mix classes, so {pool} must serve all of "
                "them there, at one speed."
            )
