"""The notes under a network's results, and the statistics that it reports for diagnostics."""

import math
from collections.abc import Iterator

import numpy as np

from desim.cycles import Cycles
from desim.diagnostics.statistics import QUEUE, RELAXATION, TAIL, WARMUP, RunStatistic
from models.network.analysis.spec import NetworkSpec
from models.network.structure.fifo_network import NO_SOURCE

_MOMENTS_FOR_AN_INTERVAL = 4  # a wait has one moment fewer than the service, and needs three


def notes(network: NetworkSpec, tracks_customers: bool) -> Iterator[str]:
    if not tracks_customers and network.regenerating_source == NO_SOURCE:
        yield (
            "With two or more sources that are not Poisson the network never regenerates, so each "
            f"replication discards a warm-up of {network.usual_warmup:g}"
            f"{' or more' * (network.warmup is None)} and the replications are the sample."
        )
    layout = network.layout
    if network.day:
        closed = network.closed_intervals
        if (closed[network.paths.reached] if layout.rules else closed).any():
            yield "In an interval with no arrivals nobody is late, so on_time is 1."
    if late := [name for rank, name in enumerate(layout.classes) if layout.never_entering[rank]]:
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
            f"Customers can block each other round {', '.join(looped[:10])}. Unless they are too "
            "few to fill that loop, it will deadlock some day, and these figures hold only until "
            "then."
        )


def _may_deadlock(network: NetworkSpec) -> list[str]:
    """The blocking stations on a cycle of the wait-for graph, by routing or by a shared pool."""
    layout, paths = network.layout, network.paths
    if not network.may_be_blocked.any():
        return []
    from scipy.sparse.csgraph import connected_components

    held_for = np.zeros((len(layout.stations),) * 2, bool)
    for index in np.flatnonzero(network.may_be_blocked[: layout.n_queues]).tolist():
        ahead = paths.matrix[index].nonzero()[0].tolist()
        ahead += [paths.reference_of(index)] if paths.return_shares[index] else []
        targets = [station for pair in ahead for station in layout.target_stations(pair)]
        held_for[index // layout.n_classes, targets] = True
    held_for &= [station.blocks for station in layout.stations]
    waits_for = held_for.copy()
    for pool in layout.pools:
        served = [pool.name in station.pools for station in layout.stations]
        waits_for[served] |= held_for[served].any(axis=0)
    _, loops = connected_components(waits_for, connection="strong")
    is_looped = (np.bincount(loops)[loops] > 1) | waits_for.diagonal()
    return [f'"{layout.stations[index].name}"' for index in np.flatnonzero(is_looped)]


def growth_statistics(
    network: NetworkSpec, run: Cycles, second_half: Cycles
) -> Iterator[RunStatistic]:
    """Each station's mean count, and the end of a straight line through the run's halves."""
    means, later = run.means()["count"], second_half.means()["count"]
    idle = 1 - run.means()["utilization"]
    for station, mean, late, empty in zip(network.stations, means, later, idle, strict=True):
        yield RunStatistic(
            QUEUE, f"count[{station.name}]", (float(mean), float(2 * late - mean), float(empty))
        )


def warmup_statistics(network: NetworkSpec, run: Cycles) -> Iterator[RunStatistic]:
    """The chosen warm-up, and any that was too short. A caller may keep only the means."""
    if run.stretches is None or run.stretches.independent:
        return
    warmup = run.stretches.warmup
    if network.warmup is None:
        yield RunStatistic(WARMUP, "", (warmup,))
    if run.has_short_warmup:
        length = float(run.lengths.sum())
        yield RunStatistic(RELAXATION, "in_system", (run.stretches.settling, warmup, length))


def tail_statistics(network: NetworkSpec) -> Iterator[RunStatistic]:
    """The stations at which heavy-tailed service times dominate the mean wait.

    A single long service holds up a queue only if the other servers cannot carry its load.
    """
    layout, flows = network.layout, network.flows
    servers = layout.over_groups(network.staffing.default.average)
    for index, station in enumerate(layout.stations if not network.day else ()):
        pairs = [layout.pairs[i] for i in layout.pairs_at(index) if flows.by_pair[i]]
        is_cut_short = station.capacity or station.join_chance or all(p.patience for p in pairs)
        if is_cut_short or flows.is_closed[index] or station.discipline == "sharing":
            continue
        distributions = [pair.service for pair in pairs]
        distributions += [station.breakdowns.repair] if station.breakdowns else []
        moments = min(distribution.finite_moments() for distribution in distributions)
        spare = servers[index] - math.floor(flows.traffic[index] * flows.means[index])
        if moments < _MOMENTS_FOR_AN_INTERVAL and spare <= 1 and not station.is_never_starved:
            yield RunStatistic(TAIL, f"wait[{station.name}]", (moments,))
