"""Steady-state values of a network whose stations behave as independent queues.

That holds for a Jackson network, and for any station that exchanges no customers with the others.
"""

from collections.abc import Sequence

import numpy as np

from desim.arrays import Array, IntArray
from desim.distributions import Exponential
from desim.errors import InputError
from desim.outputs import Outputs
from models import queues
from models.network.station import Station


def exact_outputs(
    stations: Sequence[Station], routing: Array, traffic: Array, rates: Array, servers: IntArray
) -> Outputs:
    """With a station that is M/G/1, only the outputs that are means of counts and times."""
    alone = (routing.sum(axis=0) + routing.sum(axis=1) == 0).tolist()
    each = list(map(_queue, stations, traffic.tolist(), rates.tolist(), servers.tolist(), alone))
    count = np.array([queue.in_system for queue in each])
    arrivals = sum(station.arrival_rate for station in stations)
    lost = float(traffic @ [queue.lost for queue in each])
    outputs: Outputs = {
        "in_system": float(count.sum()),
        "in_queue": sum(queue.in_queue for queue in each),
        "time_in_system": float(count.sum() / (arrivals - lost)),
        "throughput": arrivals - lost,
        "service_throughput": sum(queue.throughput for queue in each),
        "lost": lost / arrivals,
        "count": count,
        "utilization": np.array([queue.utilization for queue in each]),
        "wait": np.array([queue.wait for queue in each]),
    }
    markov = [queue for queue in each if isinstance(queue, queues.MarkovQueue)]
    if len(markov) == len(each):
        outputs["sum_sqrt"] = sum(queue.moment(0.5) for queue in markov)
        outputs["sum_squares"] = sum(queue.moment(2) for queue in markov)
        limits = [station.wait_limit for station in stations]
        outputs["late"] = np.array(list(map(queues.MarkovQueue.late, markov, limits)))
    return outputs


def _queue(
    station: Station, flow: float, rate: float, servers: int, alone: bool
) -> queues.QueueMeans:
    if not isinstance(station.arrivals, Exponential | None):
        reason = "arrivals that are not Poisson"
    elif station.is_memoryless:
        if station.capacity is None:
            return queues.mmc(arrival_rate=flow, service_rate=rate, servers=servers)
        if alone:
            return queues.mmck(
                arrival_rate=flow, service_rate=rate, servers=servers, capacity=station.capacity
            )
        reason = "finite room, and exchanges customers with other stations"
    elif alone and servers == 1 and station.capacity is None:
        spread = station.service.sd / (station.service.mean or 1)
        return queues.mg1(arrival_rate=flow, service_mean=1 / rate, service_sd=spread / rate)
    else:
        reason = "service times that are not exponential, and is no lone M/G/1 queue"
    raise InputError(
        f'No exact formula holds for this network: station "{station.name}" has {reason}. '
        "Simulate it with desim.replicate."
    )
