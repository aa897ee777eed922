"""What a network can tell of its own results: which are certain, and which are doubtful."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from desim.arrays import Value
from desim.cycles import Cycles
from desim.distributions import Distribution, finite_moments
from desim.schedule import Schedule
from desim.signs import QUEUE, TAIL, Sign
from models.network.blueprint import Blueprint
from models.network.customers.running import closed_intervals

_MOMENTS_FOR_AN_INTERVAL = 4  # a wait has one moment fewer than the service, and needs three
_OF_WAITING = ("wait", "wait_served", "late", "delayed", "on_time", "queue", "utilization")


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
    for station, flow in zip(network.stations, network.flows.traffic, strict=True):
        is_cut_short = station.capacity is not None or station.patience is not None
        if flow and isinstance(station.servers, int) and not is_cut_short and not network.day:
            moments = finite_moments(station.service)
            spare = max(station.servers - math.floor(flow * station.service.mean), 1)
            if moments < _MOMENTS_FOR_AN_INTERVAL and spare == 1:
                yield Sign(TAIL, f"wait[{station.name}]", (moments,))


def certain_outputs(network: Blueprint, names: Sequence[str]) -> dict[str, Value]:
    """Marks the entries that cannot vary, so that a 0 or a 1 there needs no allowance."""
    stations = network.stations
    if not _has_chance(network):
        return dict.fromkeys(names, True)
    unvisited = network.flows.traffic == 0
    no_wait = unvisited | [s.servers == math.inf and s.capacity is None for s in stations]
    by_station = dict.fromkeys(_OF_WAITING, no_wait) | {
        "count": unvisited,
        "abandoned": no_wait | [s.patience is None for s in stations],
        "overtime": unvisited
        | [
            not isinstance(s.servers, Schedule | tuple) or s.shift_end == "handover"
            for s in stations
        ],
    }
    found: dict[str, Value] = by_station | {
        "lost": all(station.capacity is None for station in stations),
        "in_queue": no_wait.all(),
    }
    if network.day:
        closed = closed_intervals(network, network.day)
        for name, marks in (by_station | {"arrivals": unvisited}).items():
            found[f"{name}_by_interval"] = closed | marks[:, np.newaxis]
    # These follow from the settings, or have bounds of their own.
    fixed = ("staff", "utilization_by", "wait_p", "time_in_system_p")
    return found | {name: True for name in names if name.startswith(fixed)}


def _has_chance(network: Blueprint) -> bool:
    laws = (law for s in network.stations for law in (s.service, s.arrivals, s.patience) if law)
    is_fixed = all(isinstance(law, Distribution) and getattr(law, "sd", None) == 0 for law in laws)
    return not (is_fixed and np.isin(network.routing, (0, 1)).all())
