"""The seven-node network in other simulators, each written in the way its own manual suggests.

Every function prepares a model and returns a function that runs it and counts the services.
"""

import random
from collections.abc import Callable

import numpy as np
import simpy

import models

NETWORK = models.seven_node_network()
ROUTING: list[list[float]] = np.asarray(NETWORK.routing).tolist()
ARRIVAL_RATE = 10 / 7
RATES = [3.6092, 4.5499, 5.8895, 4.6648, 5.6332, 6.1539, 4.4995]


def textbook_simpy(horizon: float) -> Callable[[], float]:
    """A process per customer, a Resource per station, and random.expovariate."""

    def run() -> float:
        env, rng, services = simpy.Environment(), random.Random(1), 0
        stations = [simpy.Resource(env) for _ in RATES]

        def customer(node: int | None) -> simpy.events.ProcessGenerator:
            nonlocal services
            while node is not None:
                with stations[node].request() as turn:
                    yield turn
                    yield env.timeout(rng.expovariate(RATES[node]))
                services += 1
                draw, row, node = rng.random(), ROUTING[node], None
                for target, share in enumerate(row):
                    draw -= share
                    if draw < 0:
                        node = target
                        break

        def source(node: int) -> simpy.events.ProcessGenerator:
            while True:
                yield env.timeout(rng.expovariate(ARRIVAL_RATE))
                env.process(customer(node))

        for node in range(len(RATES)):
            env.process(source(node))
        env.run(until=horizon)
        return services

    return run


def with_ciw(horizon: float) -> Callable[[], float]:
    import ciw

    network = ciw.create_network(
        arrival_distributions=[ciw.dists.Exponential(ARRIVAL_RATE) for _ in RATES],
        service_distributions=[ciw.dists.Exponential(rate) for rate in RATES],
        routing=ROUTING,
        number_of_servers=[1] * len(RATES),
    )

    def run() -> float:
        ciw.seed(1)
        simulation = ciw.Simulation(network)
        simulation.simulate_until_max_time(horizon)
        return len(simulation.get_all_records())

    return run


def with_cimba(horizon: float) -> Callable[[], float]:
    from cimba_network import prepare

    return prepare(horizon)
