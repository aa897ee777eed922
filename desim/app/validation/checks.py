"""The validation checks: does the model reproduce today, and does a plan hold in a replay?

A check fails only if a difference is both beyond the range of the model's runs and material.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from desim.app import goals
from desim.app.inputs import Inputs
from desim.app.teams import mean_service
from desim.app.units import in_unit, within_words
from desim.app.validation.replay import Ranges, Replayer, RunRange, observed_outputs
from desim.data.staffing import infer_staffing
from desim.diagnostics import Diagnostic
from desim.display.tables import Table
from desim.errors import InputError, unknown_name
from desim.outputs import Settings
from desim.outputs.declarations import MEASURES
from optimizers import Problem

# A difference beyond chance is reported only if it could also change a decision.
_MATERIAL_SHARE, _MATERIAL_RATIO, _MATERIAL_WAIT = 0.05, 1.3, 0.2
_RANGE = "In brackets: the range over simulation runs as long as the log."
_FEW_QUEUES = 0.5
_STAFF_LOWER_BOUND = Diagnostic(
    "staff_lower_bound",
    "Today's staff is the most who were seen serving at once. As customers seldom queued, more may "
    "have been on duty.",
)


@dataclass(frozen=True)
class ValidationCheck:
    """The `finding` of one that has not `passed` becomes a critical diagnostic with this `code`."""

    code: Literal["validation", "replay"]
    table: Table
    figures: dict[str, Any]
    finding: str
    passed: bool


class Validator:
    """Makes those checks that a network's data allow."""

    def __init__(self, network: Any, inputs: Inputs, unit: str | None) -> None:
        self._network, self._unit = network, unit
        self._replayer = Replayer(network, inputs.fitted_inputs)
        self._logged, self._observed = 0, dict[str, float]()
        if inputs.log is None:
            return
        name = inputs.log_station
        if name is not None and name not in network.labels:
            raise unknown_name("log.station", name, network.labels)
        if name is None or network.labels.index(name) not in self._replayer.stations:
            if not any(each.station == name for each in inputs.fitted_inputs):
                raise InputError('No station uses the [log]. Write arrivals = { source = "log" }.')
            return
        self._logged = network.labels.index(name)
        limit = network.stations[self._logged].wait_limit
        if isinstance(limit, Mapping):
            raise InputError("A [log] has no classes, so its station needs one wait_limit for all.")
        self._observed = observed_outputs(inputs.log, limit)
        inferred = infer_staffing(inputs.log)
        is_todays = inferred and np.array_equal(inferred.counts, network.staffing()[self._logged])
        if inferred and is_todays and inferred.share_with_queues < _FEW_QUEUES:
            inputs.diagnostics.append(_STAFF_LOWER_BOUND)
        if network.stations[self._logged].patience is None:
            self._observed.pop("abandoned", None)

    def checks(
        self, today: Settings | None, settings: Settings | None, problem: Problem | None, seed: int
    ) -> list[ValidationCheck]:
        """`today` is None if today's staff is not known. Another demand has no log to replay."""
        network, replayer, found = self._network, self._replayer, []

        def replayed(settings: Settings, index: int) -> _StationReplay:
            return _StationReplay(replayer.replay(settings, seed), network, index, self._unit)

        if self._observed and today is not None and today.get("demand", 1) == 1:
            found.append(replayed(today, self._logged).check_today(self._observed))
            if repr(settings) == repr(today):
                return found
        if replayer.stations and settings is not None and settings.get("demand", 1) == 1:
            stations = goals.stations_with_wait_limit(network, problem) or replayer.stations
            for index in stations[: goals.MAX_VALIDATED_STATIONS]:
                target = goals.service_level_target(network, problem, index)
                found.append(replayed(settings, index).check_plan(target))
        return found


class _StationReplay:
    """One station's outputs on the log's arrivals and on the model's."""

    def __init__(
        self, replay: Iterable[Ranges], network: Any, index: int, unit: str | None
    ) -> None:
        self._logged, self._modelled = (side[index] if side else None for side in replay)
        self._figures = {"replayed": self._logged, "modelled": self._modelled}
        self._station, self._unit = network.stations[index], unit
        limit = self._station.wait_limit
        self._scale = (0 if isinstance(limit, dict) else limit) or mean_service(network, index) / 2
        self._at = goals.at_station(network, index)

    def check_today(self, observed: dict[str, float]) -> ValidationCheck:
        logged, modelled = self._logged, self._modelled
        rows = [self._row(name, self._number(name, value)) for name, value in observed.items()]
        table = Table(["today", "observed", "trace-driven replay", "model"], rows, [_RANGE])
        check = partial(
            ValidationCheck, "validation", table, {"observed": observed, **self._figures}
        )
        opening = "The model does not reproduce today"
        if not modelled:
            cause = "with today's staff its queue grows without end"
            return check(f"{opening}: {cause}. Check the staff and the service times.", False)
        off = [name for name, value in observed.items() if self._differs(name, value, modelled)]
        name = (off or ["wait_served"])[0]
        comparison = (
            f"{self._clause(name, observed[name])} in the log, against "
            f"{self._number(name, modelled[name].mean)} in the model"
        )
        if not off:
            is_close = abs(observed[name] - modelled[name].mean) <= 0.2 * observed[name]
            reason = ". That difference is small, or within chance for this log" * (not is_close)
            return check(f"The model is in line with today: {comparison}{reason}.", True)
        advice = "Today's staff may be wrong, or spend time on other work. Do not rely on its plan."
        if logged and not self._differs(name, observed[name], logged):
            advice = (
                "It does in a trace-driven replay, so the model's arrivals are unlike the log's."
            )
        return check(f"{opening}: {comparison}. {advice}", False)

    def check_plan(self, target: float | None) -> ValidationCheck:
        logged, modelled = self._logged, self._modelled
        names = ["on_time"] * bool(self._station.wait_limit or target) + ["wait_served"]
        names += ["abandoned"] * (self._station.patience is not None)
        rows = list(map(self._row, names))
        table = Table(["these settings", "trace-driven replay", "model"], rows, [_RANGE])
        check = partial(ValidationCheck, "replay", table, self._figures)
        opening = "In a trace-driven replay of the log"
        if not logged:
            return check(f"{opening}, the queue grows without end.", False)
        name, value = names[0], logged[names[0]].mean
        finding = f"{opening}, {self._clause(name, value)}"
        if modelled and not (target and value >= target):
            is_worse = (value < modelled[name].mean) == (name == "on_time")
            if is_worse and self._differs(name, value, modelled):
                expected = self._number(name, modelled[name].mean)
                return check(f"{finding}, where the model expects {expected}.", False)
        if target and value < target:
            finding += f", which misses the target of {target:.0%}"
            if modelled:
                finding += f". The model's runs of that length give {self._range(name, modelled)}"
        return check(f"{finding}.", True)

    def _row(self, name: str, *observed: str) -> list[str]:
        ranges = (self._range(name, side) for side in (self._logged, self._modelled))
        return [MEASURES[name].label + self._at, *observed, *ranges]

    def _number(self, name: str, value: float, *, bare: bool = False) -> str:
        is_time = MEASURES[name].kind == "time"
        return in_unit(value, None if bare else self._unit) if is_time else f"{value:.0%}"

    def _clause(self, name: str, value: float) -> str:
        within = f" {within_words(self._station.wait_limit, self._unit)}" * (name == "on_time")
        return f"the {MEASURES[name].label}{self._at} is {self._number(name, value)}{within}"

    def _range(self, name: str, side: dict[str, RunRange] | None) -> str:
        if side is None:
            return "overloaded"
        low, high = (self._number(name, end, bare=True) for end in side[name][1:])
        return f"{self._number(name, side[name].mean)} ({low} to {high})"

    def _differs(self, name: str, value: float, side: dict[str, RunRange]) -> bool:
        mean, low, high = side[name]
        if low <= value <= high:
            return False
        if name != "wait_served":
            return abs(value - mean) > _MATERIAL_SHARE
        small, large = sorted([value, mean])
        return bool(
            large > _MATERIAL_RATIO * small and large - small > _MATERIAL_WAIT * self._scale
        )
