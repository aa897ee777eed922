"""The performance metrics whose input uncertainty is reported: those that a manager asks about."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from desim.app import goals
from desim.app.units import within_words
from desim.estimate import Estimate
from desim.outputs import Outputs
from optimizers import Problem


@dataclass(frozen=True)
class Metric:
    """The entry `index` of an `output`, with the simulation's `estimate` of it.

    label: its name in tables and sentences. json_name: its name under --checks, if that differs.
    """

    label: str
    output: str
    index: Any
    estimate: Estimate
    json_name: str = ""
    unit: str = ""
    is_share: bool = False
    minimum: float = 0
    target: float | None = None

    def value(self, outputs: Outputs) -> float:
        """In one replication. An overloaded model has no outputs, and gets the worst value."""
        if not outputs:
            return float(self.output == "abandoned") if self.is_share else np.inf
        if self.output not in outputs:  # the counting engines give only the complement
            return 1 - float(np.asarray(outputs["late"])[self.index])
        return float(np.asarray(outputs[self.output])[self.index])


def scalar_metrics(outputs: Mapping[str, Estimate]) -> Iterator[Metric]:
    """Every single number, for a model that is not a network."""
    for name, estimate in outputs.items():
        if not np.ndim(estimate.mean):
            yield Metric(name.replace("_", " "), name, (), estimate, minimum=-np.inf)


def network_metrics(
    network: Any, problem: Problem | None, outputs: Mapping[str, Estimate], unit: str
) -> Iterator[Metric]:
    limited = goals.stations_with_wait_limit(network, problem)[: goals.MAX_VALIDATED_STATIONS]
    if (levels := goals.service_level(outputs)) is not None:
        for i in limited:
            at = goals.at_station(network, i)
            target = goals.service_level_target(network, problem, i)
            limit = network.stations[i].wait_limit
            within = "on time" if isinstance(limit, Mapping) else within_words(limit, unit)
            label, name = f"service level{at}", f"served {within}{at}"
            yield Metric(label, "on_time", i, levels[i], name, is_share=True, target=target)
    for i in limited or range(min(len(network.stations), goals.MAX_VALIDATED_STATIONS)):
        at = goals.at_station(network, i)
        yield Metric(f"mean wait{at}", "wait", i, outputs["wait"][i], unit=unit)
        if network.stations[i].patience is not None:
            label, share = f"abandonment rate{at}", outputs["abandoned"][i]
            yield Metric(label, "abandoned", i, share, f"give up{at}", is_share=True)
    yield Metric("time in system", "time_in_system", (), outputs["time_in_system"], unit=unit)


def interval_metrics(
    network: Any, problem: Problem | None, outputs: Mapping[str, Estimate]
) -> Iterator[Metric]:
    """The service level in each open interval, where the study has a target for each."""
    name = "on_time_by_interval"
    for i in range(len(network.stations)) if goals.is_by_interval(problem) else ():
        if target := goals.service_level_target(network, problem, i):
            for j in np.flatnonzero(outputs["arrivals_by_interval"].mean[i]).tolist():
                label = network.intervals[j] + goals.at_station(network, i)
                yield Metric(label, name, (i, j), outputs[name][i, j], is_share=True, target=target)
