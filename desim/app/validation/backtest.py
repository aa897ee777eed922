"""Two checks on a log's own days: whether the model reproduces them, and whether it predicts them.

A back-test fits the model to the earlier half of the days, and predicts the later half. Their
service is predicted from their own arrivals and staff, and then with their own handle time too. So
a change in the volume or in the AHT is told apart from a wrong model.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from desim.app.fitted_inputs import FittedInput
from desim.app.schema import LogTable
from desim.app.study_demand import planned_arrivals
from desim.app.study_log import work_in
from desim.app.units import figure_clause, figure_words, in_unit
from desim.app.validation import lost_time
from desim.app.validation.days import DayReplay, Discrepancy
from desim.app.validation.finding import ValidationCheck
from desim.arrays import Array, BoolArray
from desim.data.input_models import fit_input
from desim.data.log import Log
from desim.data.periods import describe_days, select_days
from desim.display.tables import Table
from desim.errors import InputError
from desim.outputs.declarations import MEASURES

_FEWEST_DAYS = 4
_MATERIAL_VOLUME, _CLEAR_SES = 0.1, 2.6
_REPLAY = "The replay has each day's own arrivals and staff."


def check_days(log: Log, table: LogTable, staff: Array, station: Any, seed: int) -> ValidationCheck:
    """Whether the `station`, with this `staff` by day and interval, gives the log's service."""
    replay, unit = DayReplay(log, staff, station, seed), log.arrivals.unit
    found = replay.compare(replay.station)
    off = lost_time.at_odds(found, station)
    name = (off or [lost_time.figure_to_fit(replay)])[0]
    comparison = (
        f"{figure_clause(name, found[name].observed, station.wait_limit, unit)} in the log, "
        f"against {figure_words(name, found[name].replayed, unit)} in the model"
    )
    shown = Table(["today", "observed", "trace-driven replay"], _rows(found, unit), [_REPLAY])
    check = ValidationCheck("validation", shown, _figures(found, "replayed"), "", not off)
    if not off:
        finding = f"The model is in line with today: {comparison}."
        if table.calibrated and lost_time.lost_share(station):
            fit = lost_time.calibrate_lost_time(replay, replay.station, table.calibrated)
            lost = fit._replace(share=lost_time.lost_share(station)).in_words(work_in(table))
            finding = f"{lost} With that, {comparison}."
        return replace(check, finding=finding)
    if lost_time.shortfall(name, found[name]) < 0 < station.shrinkage and not table.calibrated:
        finding = (
            f"With the stated shrinkage of {station.shrinkage:.0%}, the model is worse than today: "
            f"{comparison}. Its plan has more staff than the log alone calls for."
        )
        return replace(check, finding=finding, severity="warning")
    advice = lost_time.advice(replay)
    return replace(check, finding=f"The model does not reproduce today: {comparison}. {advice}")


def backtest(
    log: Log,
    table: LogTable,
    staff: Array | None,
    station: Any,
    fitted: Sequence[FittedInput],
    seed: int,
) -> ValidationCheck | None:
    """Without `staff`, only the volume is tested. `fitted` are the inputs from the log."""
    if len(log.bins.days) < _FEWEST_DAYS or log.bins.averaged:
        return None
    is_early = _earlier_half(log)
    early, late = select_days(log, is_early), select_days(log, ~is_early)
    volume, by_interval = _volume(early, late, table, log)
    if not math.isfinite(volume.replayed):
        return None
    change = volume.observed / volume.replayed - 1
    is_off = abs(volume.observed - volume.replayed) > _CLEAR_SES * volume.se
    is_off &= abs(change) > _MATERIAL_VOLUME
    came = f"{abs(change):.0%} {'more' if change > 0 else 'fewer'} came than"
    sentences = [
        f"Back-test: fitted on the first {is_early.sum():,} days and tried on the last "
        f"{(~is_early).sum():,}, where {came if abs(change) >= 0.005 else 'as many came as'} it "
        "forecast."
    ]
    advice = "Demand has changed, so plan from recent weeks or a forecast."
    if table.volume == "latest":
        advice = "The plan follows the trend only up to the last day. Beyond it, give a forecast."
    sentences += [advice] * bool(is_off and not table.forecast)
    columns = ["back-test", "observed", "predicted"]
    rows = [["arrivals a day", f"{volume.observed:,.0f}", f"{volume.replayed:,.0f}"]]
    figures = _figures({"arrivals": volume}, "predicted")
    if staff is not None:
        fit = _fitted_to(DayReplay(early, staff[is_early], station, seed), fitted, table)
        later = _LaterDays(DayReplay(late, staff[~is_early], fit, seed), fitted)
        sentences += later.sentences()
        columns += ["with their AHT"] * (later.given_aht is not None)
        rows += later.rows()
        figures = _figures({"arrivals": volume, **later.found}, "predicted")
        figures |= _figures(later.given_aht, "given_aht") if later.given_aht else {}
        figures["observed"] |= {"arrivals": volume.observed}
        is_off |= bool(later.off)
    note = (
        f"Of the days {describe_days(late.bins)}. An interval's mean arrivals differed from the "
        f"forecast by {by_interval:.0%}, on average."
    )
    shown = Table(columns, rows, [note])
    return ValidationCheck("backtest", shown, figures, " ".join(sentences), not is_off, "warning")


class _LaterDays:
    """The service that the earlier days' model predicts. `off` are the figures that it misses."""

    def __init__(self, replay: DayReplay, fitted: Sequence[FittedInput]) -> None:
        self._station, self._unit = replay.station, replay.log.arrivals.unit
        self._own = _refitted(replay.station, replay.log, fitted, ("service", "wrap_up"))
        # The earlier days, to which the model was fitted, have about as much error again.
        found = replay.compare(self._station)
        self.found = {
            name: each._replace(se=each.se * math.sqrt(2)) for name, each in found.items()
        }
        self.given_aht = replay.compare(self._own) if self._own is not self._station else None
        self.off = lost_time.at_odds(self.found, self._station)

    def sentences(self) -> list[str]:
        if not self.found:
            return []
        name, unit = next(iter(self.off or self.found)), self._unit
        observed, predicted, _ = self.found[name]
        sentences = [
            "Given their arrivals and staff, it predicts that "
            f"{figure_clause(name, predicted, self._station.wait_limit, unit)}, and the log has "
            f"{figure_words(name, observed, unit)}."
        ]
        if self.off and self.given_aht and not lost_time.at_odds(self.given_aht, self._own):
            change = _aht(self._own) / _aht(self._station) - 1
            sentences.append(
                f"The cause is that the AHT {'rose' if change > 0 else 'fell'} by {abs(change):.0%}"
                f": with their own, it predicts "
                f"{figure_words(name, self.given_aht[name].replayed, unit)}."
            )
        return sentences + ["If that change lasts, plan from the last weeks alone."] * bool(
            self.off
        )

    def rows(self) -> list[list[str]]:
        rows = _rows(self.found, self._unit)
        if self.given_aht is None:
            return rows
        given = (row[-1] for row in _rows(self.given_aht, self._unit))
        handle_times = (in_unit(_aht(each), self._unit) for each in (self._own, self._station))
        return [
            ["AHT", *handle_times],
            *([*row, each] for row, each in zip(rows, given, strict=True)),
        ]


def _aht(station: Any) -> float:
    return float(station.service.mean + (station.wrap_up.mean if station.wrap_up else 0))


def _fitted_to(replay: DayReplay, fitted: Sequence[FittedInput], table: LogTable) -> Any:
    station = _refitted(replay.station, replay.log, fitted, ("service", "wrap_up", "patience"))
    if table.calibrated and replay.observed:
        return lost_time.calibrate_lost_time(replay, station, table.calibrated).station
    return station


def _earlier_half(log: Log) -> BoolArray:
    """In whole weeks where there are two or more, so that both halves have every weekday."""
    days = log.bins.days - log.bins.days[0]
    span = days[-1] + 1
    is_early: BoolArray = days < 7 * max(round(span / 14), 1)
    is_even = span > 11 and min(is_early.mean(), 1 - is_early.mean()) >= 0.25
    return is_early if is_even else np.arange(len(days)) < len(days) / 2


def _volume(early: Log, late: Log, table: LogTable, whole: Log) -> tuple[Discrepancy, float]:
    """The later days' mean arrivals and their forecast; and its mean error by interval."""
    assert whole.arrivals.profile is not None
    early = replace(
        early, arrivals=replace(early.arrivals, weekly=whole.arrivals.profile.by_weekday)
    )
    profile = planned_arrivals(early, table).profile
    assert profile is not None
    expected = profile.predict(late.bins)
    known = np.isfinite(expected).all(axis=1)
    if not known.any():
        return Discrepancy(np.nan, np.nan, np.nan), np.nan
    counts, expected = late.bins.counts[known], expected[known]
    errors = (counts - expected).sum(axis=1)
    se = errors.std() * math.sqrt(1 / max(len(errors) - 1, 1) + 1 / len(early.bins.days))
    by_interval = np.abs((counts - expected).sum(axis=0)).sum() / counts.sum()
    return Discrepancy(counts.sum() / len(counts), expected.sum() / len(counts), se), by_interval


def _refitted(station: Any, log: Log, fitted: Sequence[FittedInput], keys: Sequence[str]) -> Any:
    """An input of which these days show too little stays as it is."""
    for each in fitted:
        if each.key in keys and (observed := getattr(log, each.key)) is not None:
            try:
                refit = fit_input(observed, each.input_model.family)
            except InputError:
                continue
            station = replace(station, **{each.key: refit.distribution})
    return station


def _rows(found: Mapping[str, Discrepancy], unit: str | None) -> list[list[str]]:
    return [
        [MEASURES[name].label, *(figure_words(name, value, unit) for value in each[:2])]
        for name, each in found.items()
    ]


def _figures(found: Mapping[str, Discrepancy], side: str) -> dict[str, Any]:
    return {
        "observed": {name: each.observed for name, each in found.items()},
        side: {name: each.replayed for name, each in found.items()},
    }
