"""What a network can tell of its own results: which are certain, and which are doubtful."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from desim.arrays import BoolArray, Value
from desim.cycles import Cycles
from desim.distributions import Distribution, finite_moments
from desim.signs import QUEUE, TAIL, Sign
from models.network import routing as routes
from models.network.blueprint import Blueprint

_MOMENTS_FOR_AN_INTERVAL = 4  # a wait has one moment fewer than the service, and needs three
_OF_WAITING = ("wait", "wait_served", "late", "delayed", "on_time", "queue")


def of_growth(network: Blueprint, run: Cycles, second_half: Cycles) -> Iterator[Sign]:
    """Each station's mean number present, and where a straight line through the halves ends."""
    means, later = run.means()["count"], second_half.means()["count"]
    idle = 1 - run.means()["utilization"]
    for station, mean, late, empty in zip(network.stations, means, later, idle, strict=True):
        yield Sign(
            QUEUE, f"count[{station.name}]", (float(mean), float(2 * late - mean), float(empty))
        )


def of_tails(network: Blueprint) -> Iterator[Sign]:
    """Where a few very long services decide the mean wait.

    A single long service holds up a queue only if the other servers cannot carry its load.
    """
    layout, flows = network.layout, network.flows
    servers = layout.within_reach(network.staffing.resolve(None, None, None).average)
    for index, station in enumerate(layout.stations if not network.day else ()):
        places = [layout.places[i] for i in layout.places_at(index) if flows.by_place[i]]
        is_cut_short = station.capacity or station.join_chance or all(p.patience for p in places)
        if is_cut_short or flows.is_closed[index] or station.discipline == "sharing":
            continue
        laws = [place.service for place in places]
        laws += [station.breakdowns.repair] if station.breakdowns else []
        moments = min(map(finite_moments, laws))
        spare = servers[index] - math.floor(flows.traffic[index] * flows.means[index])
        if moments < _MOMENTS_FOR_AN_INTERVAL and spare <= 1 and not station.is_never_starved:
            yield Sign(TAIL, f"wait[{station.name}]", (moments,))


def certain_outputs(network: Blueprint, names: Sequence[str]) -> dict[str, Value]:
    """Marks the entries that cannot vary, so that a 0 or a 1 there needs no allowance."""
    if not _has_chance(network):
        return dict.fromkeys(names, True)
    layout, by_class = network.layout, _certain_by_class(network)
    by_team = _certain_by_team(network)
    by_station = {name: marks.all(axis=1) for name, marks in by_class.items()}
    by_station |= {name: layout.within_reach(1.0 - marks) == 0 for name, marks in by_team.items()}
    by_station["blocked"] = ~layout.by_station(_may_be_blocked(network)).astype(bool)
    never_enters = ~np.isin(range(layout.width), layout.entering)
    loses = any(
        station.capacity and (not station.blocks or _takes_from_outside(network, index))
        for index, station in enumerate(layout.stations)
    )
    found: dict[str, Value] = {
        **by_station,
        **{f"{name}_by_class": marks for name, marks in by_class.items()},
        **{f"{name}_by_pool": by_team[name][len(layout.stations) :] for name in by_team},
        "lost": not loses,
        "lost_by_class": never_enters | (not loses),
        "time_in_system_by_class": never_enters,
        "throughput_by_class": never_enters,
        "served_by_pool_by_class": ~_pools_classes(network),
        "in_queue": by_station["wait"].all(),
    }
    if network.day:
        closed = network.flows.closed_intervals(network.day)[: layout.visited]
        closed = closed.reshape(len(layout.stations), layout.width, -1).swapaxes(1, 2)
        for name, marks in (by_class | {"arrivals": by_class["count"]}).items():
            found[f"{name}_by_interval_by_class"] = own = closed | marks[:, np.newaxis]
            found[f"{name}_by_interval"] = own.all(axis=2)
    # These follow from the settings, or have bounds of their own.
    fixed = ("staff", "utilization_by", "wait_p", "time_in_system_p")
    return found | {name: True for name in names if name.startswith(fixed)}


def notes(network: Blueprint) -> Iterator[str]:
    """What a reader of the outputs might not expect."""
    layout = network.layout
    if (
        network.day
        and network.flows.closed_intervals(network.day)[
            network.paths.reached if layout.classes else ...
        ].any()
    ):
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


def _certain_by_class(network: Blueprint) -> dict[str, BoolArray]:
    """As [station, class]."""
    layout = network.layout
    shape = len(layout.stations), layout.width
    unvisited = (network.flows.by_place[: layout.visited] == 0).reshape(shape)
    inflow = layout.by_station(network.flows.by_place @ network.paths.visits)

    def each_station(marks: Sequence[object]) -> BoolArray:
        return np.array([[bool(mark)] for mark in marks])

    no_wait = unvisited | each_station(
        [
            ((s.servers == math.inf or s.discipline == "sharing")
            and not (s.capacity or s.join_chance or s.service_batch))
            or (s.is_never_starved and not inflow[i] and not s.arrival_rate and layout.width == 1)
            for i, s in enumerate(layout.stations)
        ]
    )
    patient = np.reshape([p.patience is None for p in layout.places[: layout.visited]], shape)
    return dict.fromkeys(_OF_WAITING, no_wait) | {
        "count": unvisited,
        "served": unvisited,
        "utilization": unvisited
        | each_station([s.servers == math.inf or s.is_never_starved for s in layout.stations]),
        "abandoned": no_wait | patient,
        "baulked": unvisited | each_station([not s.join_chance for s in layout.stations]),
    }


def _certain_by_team(network: Blueprint) -> dict[str, BoolArray]:
    layout, teams = network.layout, network.layout.teams
    reached, blocked = network.paths.reached, _may_be_blocked(network)
    is_used, is_blocked = np.zeros((2, len(teams)), bool)
    for skill in (skill for skills in layout.skills for skill in skills):
        is_used[skill.team] |= reached[skill.place]
        is_blocked[skill.team] |= blocked[skill.place]
    keeps_time = [not t.is_scheduled or (t.shift_end == "handover") for t in teams]
    return {
        "overtime": ~is_used | (keeps_time & ~is_blocked),
        "broken": np.array([team.breakdowns is None for team in teams]),
        "blocked": ~is_blocked,
    }


def _may_be_blocked(network: Blueprint) -> BoolArray:
    """By place."""
    paths, blocks = network.paths, np.array(network.wiring.blocks)
    at_home = [bool(share) and blocks[paths.home_of(i)] for i, share in enumerate(paths.returns)]
    return np.asarray(paths.onward[:, blocks].any(axis=1) | at_home)


def _takes_from_outside(network: Blueprint, station: int) -> bool:
    places = network.layout.places
    return any(
        place.arrival_rate and station in (places[i].station for i in (index, *place.branches))
        for index, place in enumerate(places)
    )


def _pools_classes(network: Blueprint) -> BoolArray:
    layout = network.layout
    serves = np.zeros((len(layout.teams), layout.width), bool)
    for skill in (skill for skills in layout.skills for skill in skills):
        serves[skill.team, skill.place % layout.width] |= network.paths.reached[skill.place]
    return serves[len(layout.stations) :]


def _may_deadlock(network: Blueprint) -> list[str]:
    """The blocking stations that may come to wait for themselves: by routes, or a shared pool."""
    layout, paths = network.layout, network.paths
    blocking = [index for index, station in enumerate(layout.stations) if station.blocks]
    waits_for = np.zeros((len(layout.stations),) * 2, bool)
    for index in np.flatnonzero(_may_be_blocked(network)[: layout.visited]).tolist():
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


def _has_chance(network: Blueprint) -> bool:
    layout = network.layout
    laws = [
        law for p in layout.places for law in (p.service, p.arrivals, p.patience, p.batch) if law
    ]
    is_fixed = all(isinstance(law, Distribution) and getattr(law, "sd", None) == 0 for law in laws)
    draws = any(s.join_chance or s.discipline == "random" for s in layout.stations)
    draws |= any(team.breakdowns for team in layout.teams)
    return draws or not (is_fixed and np.isin(network.paths.visits, (0, 1)).all())
