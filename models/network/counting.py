"""One replication on an engine that counts customers and does not tell them apart."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from desim.cycles import Cycles
from desim.cycles.stretches import Stretches
from desim.distributions import Distribution, scaled
from desim.outputs import Outputs
from desim.streams import Streams
from models.network.blueprint import Blueprint
from models.network.flows import Setting
from models.network.plan import NO_SOURCE, Plan
from models.network.station import Station
from models.regeneration import Engine, run_after_warmup, run_batches, run_cycles


def run(
    start: Callable[[Plan, float], Engine], network: Blueprint, setting: Setting, streams: Streams
) -> Cycles | Outputs:
    """Regenerative cycles where the network gives enough of them, and otherwise a warm-up."""
    servers, horizon, source = (
        setting.staff.servers[0],
        network.horizon,
        network.regenerating_source,
    )
    plan = Plan(
        at_demand(network, setting.demand),
        network.destinations,
        network.flows.traffic * setting.demand,
        servers.astype(np.int64),
        network.stretch(setting.speeds),
        source,
        streams,
        network.may_tie,
    )
    regenerates = source != NO_SOURCE and not network.run_length.seldom_empty(setting, horizon)
    if regenerates and not network.warmup:
        return run_cycles(start(plan, horizon), horizon)

    settling = network.run_length.settling(setting, servers)
    if source == NO_SOURCE:
        warmup = usual_warmup(network)
        if Stretches("batches", False, warmup, settling).is_settled(horizon):
            return run_after_warmup(start(plan, warmup + horizon), warmup, horizon)
    warmup = (
        network.run_length.warmup(settling, horizon) if network.warmup is None else network.warmup
    )
    return run_batches(start(plan, warmup + horizon), warmup, settling, horizon)


def usual_warmup(network: Blueprint) -> float:
    """That of a network which never regenerates, unless its own times call for more."""
    return network.horizon / 10 if network.warmup is None else network.warmup


def at_demand(network: Blueprint, demand: float) -> list[Station]:
    """The stations, with arrivals `demand` times as frequent."""
    return [
        replace(station, arrivals=scaled(station.arrivals, 1 / demand))
        if demand != 1 and isinstance(station.arrivals, Distribution)
        else station
        for station in network.stations
    ]
