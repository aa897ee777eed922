"""Steady-state values of a Jackson network, whose stations behave as independent M/M/1 queues."""

from collections.abc import Sequence

import numpy as np

from desim.arrays import Array, IntArray
from desim.distributions import Exponential
from desim.errors import InputError
from desim.outputs import Outputs
from models.network.station import Station


def exact_outputs(
    stations: Sequence[Station], traffic: Array, rates: Array, servers: IntArray
) -> Outputs:
    for station, count in zip(stations, servers, strict=True):
        laws = [station.service, station.arrivals or station.service]
        if count > 1 or station.capacity or not all(isinstance(law, Exponential) for law in laws):
            raise InputError(f'No exact formula holds: station "{station.name}" is not M/M/1.')
    load = traffic / rates
    count = load / (1 - load)
    throughput = sum(station.arrival_rate for station in stations)
    limits = np.array([station.wait_limit for station in stations])
    return {
        "in_system": float(count.sum()),
        "in_queue": float((count - load).sum()),
        "time_in_system": float(count.sum() / throughput),
        "throughput": throughput,
        "service_throughput": float(traffic.sum()),
        "lost": 0.0,
        "sum_sqrt": sum(_mean_root(each) for each in load),
        "sum_squares": float((count * (1 + load) / (1 - load)).sum()),
        "count": count,
        "utilization": load,
        "wait": count / rates,
        "late": load * np.exp((traffic - rates) * limits),
    }


def _mean_root(load: float) -> float:
    """E√Z for a geometric Z."""
    states = np.arange(min(40 / (1 - load), 1e6))
    return float((1 - load) * (np.sqrt(states) * load**states).sum())
