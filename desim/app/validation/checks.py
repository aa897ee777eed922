"""The validation checks: does the model reproduce today, and does a plan hold in a replay?

A check fails only if a difference is both beyond the range of the model's runs and material.
"""

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from desim.app import goals
from desim.app.inputs import Inputs
from desim.app.study_demand import planned_arrivals
from desim.app.teams import mean_service
from desim.app.units import figure_clause, figure_words
from desim.app.validation.backtest import backtest, check_days
from desim.app.validation.finding import ValidationCheck, is_material
from desim.app.validation.observed import Tallies, observed_tallies
from desim.app.validation.replay import Ranges, Replayer, RunRange
from desim.data.input_models import fit_input
from desim.data.staffing import InferredStaffing, infer_staffing
from desim.diagnostics import Diagnostic
from desim.display.tables import Table
from desim.errors import InputError, unknown_name
from desim.estimate import Estimate
from desim.outputs import Settings
from desim.outputs.declarations import MEASURES
from optimizers import Problem

_MATERIAL_RATIO = 1.3
_RANGE = "In brackets: the range over simulation runs as long as the log."
_FEW_QUEUES = 0.5
_STAFF_SETTINGS = {"servers", "staff", "roster"}
_STAFF_LOWER_BOUND = Diagnostic(
    "staff_lower_bound",
    "Today's staff is the most who were seen serving at once. As customers seldom queued, more may "
    "have been on duty.",
)


class Validator:
    """Makes those checks that a network's data allow.

    observed: the service that the log shows, at the station with the index `logged`.
    """

    def __init__(self, network: Any, inputs: Inputs, unit: str | None) -> None:
        self._network, self._unit, self._inputs = network, unit, inputs
        self._replayer = Replayer(network, inputs.fitted_inputs)
        self.logged, self.observed = 0, Tallies()
        self._inferred: InferredStaffing | None = None
        self._by_day, self._of_days = False, dict[str, list[ValidationCheck]]()
        if inputs.log is None or inputs.log_table is None:
            return
        name = inputs.log_station
        if name is not None and name not in network.labels:
            raise unknown_name("log.station", name, network.labels)
        if not any(each.station == name for each in inputs.fitted_inputs):
            raise InputError('No station uses the [log]. Write arrivals = { source = "log" }.')
        self.logged = network.labels.index(name)
        station = network.stations[self.logged]
        self._by_day = inputs.log_table.backtest is not None and _can_replay_days(network, inputs)
        if not self._by_day and self.logged not in self._replayer.stations:
            return
        if isinstance(station.wait_limit, Mapping):
            raise InputError("A [log] has no classes, so its station needs one wait_limit for all.")
        self.observed = observed_tallies(inputs.log, station.wait_limit)
        self._inferred = inferred = infer_staffing(inputs.log)
        is_todays = inferred and np.array_equal(inferred.counts, network.staffing()[self.logged])
        if inferred and is_todays and inferred.share_with_queues < _FEW_QUEUES:
            inputs.diagnostics.append(_STAFF_LOWER_BOUND)

    @cached_property
    def planned_volume(self) -> str:
        """A sentence on the demand that the model has, if that is not the log's mean."""
        log, table = self._inputs.log, self._inputs.log_table
        fitted = [each.input_model for each in self._inputs.from_log if each.key == "arrivals"]
        if not (log and table and fitted and (table.forecast or table.volume == "latest")):
            return ""
        mean = planned_arrivals(log, table.model_copy(update={"volume": None}), self._redial)
        usual = fit_input(mean, fitted[0].family, as_arrivals=True).distribution
        change = (fitted[0].distribution.mean / usual.mean) ** (1 if self._network.day else -1) - 1
        source = table.forecast or "the latest level of the log's trend"
        side = "above" if change > 0 else "below"
        return f"The demand is that of {source}, {abs(change):.0%} {side} the log's mean."

    @property
    def _redial(self) -> Any:
        return self._network.stations[self.logged].redial

    def as_logged(self, outputs: Mapping[str, Estimate]) -> dict[str, Estimate]:
        """Today's simulated `outputs`, with the log's own figures wherever it shows them."""
        found, log = dict(outputs), self._inputs.log
        shown: dict[str, Any] = {name: tally.mean for name, tally in self.observed.items()}
        if log and log.arrivals.profile and "on_time" in shown and self._network.intervals:
            sums, counts = map(log.arrivals.profile.total, self.observed["on_time"])
            if len(sums) == len(self._network.intervals):
                shown["on_time_by_interval"] = np.where(counts, sums / counts.clip(min=1), 1)
        for name in shown.keys() & found.keys():
            own = found[name]
            mean, se, low, high = (np.array(each) for each in (own.mean, own.se, own.low, own.high))
            mean[self.logged] = low[self.logged] = high[self.logged] = shown[name]
            se[self.logged] = 0
            found[name] = Estimate(mean, se, low, high, own.level)
        return found

    def check_today(self, today: Settings | None, seed: int) -> list[ValidationCheck]:
        """`today` is None if today's staff is not known. Another demand has no log to replay."""
        today = today if today is not None and today.get("demand", 1) == 1 else None
        if self._by_day:
            key = repr((seed, today))
            if key not in self._of_days:
                self._of_days[key] = self._check_days(today, seed)
            return self._of_days[key]
        station, log = self._network.stations[self.logged], self._inputs.log
        if not (self.observed and log) or today is None:
            return []
        # A wait that was rounded to the limit may as well have been a little more.
        observed = {k: v.mean for k, v in observed_tallies(log, station.wait_limit, 0.5).items()}
        if station.patience is None:
            observed.pop("abandoned", None)
        return [self._replayed(today, self.logged, seed).check_today(observed)]

    def check_plan(
        self, today: Settings | None, settings: Settings | None, problem: Problem | None, seed: int
    ) -> list[ValidationCheck]:
        network, logged = self._network, self._replayer.stations
        is_checked = self.observed and not self._by_day and repr(settings) == repr(today)
        if is_checked or not logged or settings is None or settings.get("demand", 1) != 1:
            return []
        stations = goals.stations_with_wait_limit(network, problem) or logged
        return [
            self._replayed(settings, i, seed).check_plan(
                goals.service_level_target(network, problem, i)
            )
            for i in stations[: goals.MAX_VALIDATED_STATIONS]
        ]

    def _replayed(self, settings: Settings, index: int, seed: int) -> "_StationReplay":
        return _StationReplay(
            self._replayer.replay(settings, seed), self._network, index, self._unit
        )

    def _check_days(self, today: Settings | None, seed: int) -> list[ValidationCheck]:
        log, table, [station] = self._inputs.log, self._inputs.log_table, self._network.stations
        assert log and table and log.arrivals.profile  # noqa: PT018
        staff, found = None, list[ValidationCheck | None]()
        if self.observed and today is not None and today.keys() <= _STAFF_SETTINGS:
            usual, inferred = self._network.staffing(**today)[0], self._inferred
            staff = log.arrivals.profile.each_day(usual)
            if inferred and inferred.by_day is not None and np.array_equal(inferred.counts, usual):
                staff = inferred.by_day
            found.append(check_days(log, table, staff, station, seed))
            staff = staff if found[0] and found[0].passed else None
        if table.backtest:
            found.append(backtest(log, table, staff, station, self._inputs.from_log, seed))
        return list(filter(None, found))


def _can_replay_days(network: Any, inputs: Inputs) -> bool:
    is_scheduled = any(each.input_model.family == "schedule" for each in inputs.from_log)
    can = is_scheduled and len(network.stations) == 1 and not (network.pools or network.classes)
    if not can and inputs.log_table and inputs.log_table.backtest:
        raise InputError(
            "log.backtest is for a single station, with no classes or pools, whose arrivals are "
            "the log's schedule. Leave it out."
        )
    return can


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

    def _number(self, name: str, value: float) -> str:
        return figure_words(name, value, self._unit)

    def _clause(self, name: str, value: float) -> str:
        return figure_clause(name, value, self._station.wait_limit, self._unit, self._at)

    def _range(self, name: str, side: dict[str, RunRange] | None) -> str:
        if side is None:
            return "overloaded"
        mean, low, high = (self._number(name, each) for each in side[name])
        if unit := mean.partition(" ")[2]:
            low, high = (end.removesuffix(f" {unit}") for end in (low, high))
        return f"{mean} ({low} to {high})"

    def _differs(self, name: str, value: float, side: dict[str, RunRange]) -> bool:
        mean, low, high = side[name]
        is_inside = low <= value <= high
        return not is_inside and is_material(name, value, mean, self._scale, _MATERIAL_RATIO)
