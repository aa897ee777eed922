"""One replication on a counting engine."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, IntArray
from desim.cycles import Cycles
from desim.cycles.batching import is_adequate_warmup
from desim.outputs import Outputs, point_values
from desim.streams import Streams
from models.network.analysis.spec import NetworkSpec
from models.network.analysis.traffic import Setting
from models.network.outputs import diagnostics
from models.network.structure.fifo_network import NO_SOURCE, FifoNetwork
from models.regeneration import RegenerativeEngine, run_batches, run_cycles


@dataclass(frozen=True)
class CountingPlan:
    """A network at one setting. `time_scale` multiplies each station's sampled service times."""

    network: FifoNetwork
    traffic: Array
    servers: IntArray
    time_scale: Array
    streams: Streams
    outputs: Collection[str]

    def stream(self, purpose: str, index: int) -> Generator:
        return self.streams[self.network.stream_name(purpose, index)]


def run(
    start: Callable[[CountingPlan, float], RegenerativeEngine],
    network: NetworkSpec,
    outputs: Collection[str],
    setting: Setting,
    streams: Streams,
) -> Cycles | Outputs:
    """Regenerative cycles where the network gives enough of them, and otherwise a warm-up."""
    horizon, source = network.horizon, network.regenerating_source
    fifo, stations = network.fifo_network, network.stations_at(setting)
    plan = CountingPlan(
        fifo if stations is fifo.stations else replace(fifo, stations=stations),
        network.flows.traffic * setting.demand,
        setting.staff.servers[0].astype(np.int64),
        network.flows.time_scale(setting.rates),
        streams,
        outputs,
    )
    regenerates = source != NO_SOURCE and not network.run_length.seldom_empty(setting, horizon)
    if regenerates and not network.warmup:
        cycles = run_cycles(start(plan, horizon), horizon)
        return diagnostics.reported(network, setting, cycles)

    settling, warmup = network.run_length.settling(setting), network.warmup
    if warmup is None:
        warmup = _chosen_warmup(network, settling)
    batches = run_batches(start(plan, warmup + horizon), warmup, settling, horizon)
    batches = diagnostics.reported(network, setting, batches)
    return point_values(batches) if source == NO_SOURCE else batches


def _chosen_warmup(network: NetworkSpec, settling: float) -> float:
    """A network that never regenerates keeps its usual warm-up, so seeds keep their numbers."""
    usual, least = network.usual_warmup, min(settling, network.default_settling)
    is_enough = is_adequate_warmup(usual, least, network.horizon)
    return usual if network.regenerating_source == NO_SOURCE and is_enough else network.auto_warmup
