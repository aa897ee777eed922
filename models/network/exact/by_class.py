"""Steady-state means by class: priorities (Cobham), open BCMP networks, and closed ones."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from desim.arrays import Array
from desim.distributions import Exponential
from desim.outputs import Outputs
from models import queues
from models.network import routing as routes
from models.network.blueprint import Blueprint
from models.network.exact.closed import closed_means
from models.network.exact.plain import no_formula
from models.network.flows import Setting, ratio
from models.network.station import Station
from models.network.structure.places import Place

_UNSOLVED = ("capacity", "patience", "batch", "join_chance", "breakdowns", "service_batch", "pools")


def exact_by_class(network: Blueprint, setting: Setting) -> Outputs:
    layout, flows = network.layout, network.flows
    for reason in _obstacles(network, setting.staff.average):
        raise no_formula(reason)
    work = flows.work * flows.stretch(setting.speeds).repeat(layout.width)
    servers = setting.staff.average
    if layout.sources:
        traffic, count, entries, stays = _closed(network, work, servers)
    else:
        traffic, count, entries, stays = _open(network, setting, work, servers)
    shape = len(layout.stations), layout.width
    served, present, busy = (each.reshape(shape) for each in (traffic, count, traffic * work))
    queued = (present - busy).clip(min=0)
    queued[[s.discipline == "sharing" for s in layout.stations]] = 0
    found: Outputs = {
        "in_system": float(count.sum()),
        "time_in_system": float(count.sum() / entries.sum()),
        "throughput": float(entries.sum()),
        "service_throughput": float(traffic.sum()),
        "lost": 0.0,
        "count": present.sum(axis=1),
        "served": served.sum(axis=1),
        "utilization": busy.sum(axis=1) / servers,
        "time_in_system_by_class": ratio(stays, entries),
        "throughput_by_class": entries,
        "count_by_class": present,
        "served_by_class": served,
    }
    if any(station.preempt for station in layout.stations):  # some of those not served have begun
        return found
    return found | {
        "in_queue": float(queued.sum()),
        "wait": ratio(queued.sum(axis=1), served.sum(axis=1)),
        "wait_by_class": ratio(queued, served),
    }


def _open(
    network: Blueprint, setting: Setting, work: Array, servers: Array
) -> tuple[Array, Array, Array, Array]:
    """The flow and the mean count by place; the entries and their mean count by class of entry."""
    layout, traffic = network.layout, network.flows.at(setting)
    visit = np.zeros(len(traffic))
    for index, station in enumerate(layout.stations):
        own = [each for each in layout.places_at(index) if traffic[each]]
        if own:
            places = [layout.places[each] for each in own]
            visit[own] = _visit_times(station, places, traffic[own], work[own], servers[index])
    outside = network.flows.arrival_rates * setting.demand
    to_the_end = routes.traffic_rates(network.paths.visits.T, visit)
    entries, stays = (
        x.reshape(-1, layout.width).sum(axis=0) for x in (outside, outside * to_the_end)
    )
    return traffic, traffic * visit, entries, stays


def _closed(network: Blueprint, work: Array, servers: Array) -> tuple[Array, Array, Array, Array]:
    layout, visits = network.layout, network.flows.per_round
    starts = [layout.places[start] for start in layout.sources]
    sizes, ranks = [int(p.population) for p in starts], [p.rank for p in starts]
    demands = layout.by_station((visits * work).T).T
    rounds, present = closed_means(demands, servers.tolist(), sizes)
    count = visits * work * ratio(present, demands).repeat(layout.width, axis=1)
    entries, stays = np.array([rounds, sizes]) @ np.eye(layout.width)[ranks]
    return rounds @ visits, count.sum(axis=0), entries, stays


def _visit_times(
    station: Station, places: Sequence[Place], flows: Array, work: Array, servers: float
) -> Array:
    """Each class's mean time at a station of an open network, from the highest class down."""
    load = float(flows @ work)
    if servers == math.inf or not load:
        return work
    like_mmc = queues.mmc(arrival_rate=load, service_rate=1, servers=int(servers))
    if _has_product_form(station, places):
        return work * like_mmc.time_in_system
    # The work that an arrival finds in service, as a time: over all servers if they are alike.
    squares = work**2 * [1 + (p.service.sd / (p.service.mean or 1)) ** 2 for p in places]
    found = flows @ squares / 2 if servers == 1 else like_mmc.late() * work[0] / servers
    if station.discipline != "priority":
        return np.asarray(work + found / (1 - load))
    up_to = (flows * work).cumsum() / servers
    above = np.r_[0, up_to[:-1]]
    if not station.preempt:
        return np.asarray(work + found / ((1 - above) * (1 - up_to)))
    if servers == 1:
        return np.asarray((work + (flows * squares).cumsum() / 2 / (1 - up_to)) / (1 - above))
    # The highest so many classes never notice the others, so together they form an M/M/c queue.
    counts = [
        queues.mmc(arrival_rate=each * servers, service_rate=1, servers=int(servers)).in_system
        for each in up_to
    ]
    return np.diff(counts, prepend=0) / flows


def _has_product_form(station: Station, places: Sequence[Place]) -> bool:
    if station.discipline == "sharing" or station.servers == math.inf:
        return True
    return _are_alike(places) and (station.discipline != "priority" or len(places) == 1)


def _are_alike(places: Sequence[Place]) -> bool:
    first = places[0].service
    return isinstance(first, Exponential) and all(place.service == first for place in places)


def _obstacles(network: Blueprint, servers: Array) -> Iterator[str]:
    layout, paths = network.layout, network.paths
    for junction in layout.junctions:
        yield f'it has the junction "{junction.name}"'
    if layout.sources and network.flows.arrival_rates.any():
        yield "it has both a population and arrivals"
    for index, station in enumerate(layout.stations):
        own, has = list(layout.places_at(index)), f'station "{station.name}" has'
        yield from (f"{has} {key}" for key in _UNSOLVED if getattr(station, key))
        places = [layout.places[each] for each in own if paths.reached[each]]
        if station.is_never_starved:
            yield f"{has} an infinite population"
        if not all(isinstance(place.arrivals, Exponential | None) for place in places):
            yield f"{has} arrivals that are not Poisson"
        if not places or _has_product_form(station, places):
            continue
        if layout.sources or paths.visits[own].any() or paths.visits[:, own].any():
            yield (
                f"{has} priorities, or service times that are not one exponential law for all, and "
                "it is not a lone station of an open network"
            )
        if servers[index] > 1 and not _are_alike(places):
            yield f"{has} several servers, and not one exponential service time for all"
        is_memoryless = all(isinstance(place.service, Exponential) for place in places)
        if station.preempt == "restart" or (station.preempt == "resample" and not is_memoryless):
            yield f'{has} preempt="{station.preempt}"'
