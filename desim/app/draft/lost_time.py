"""What a draft takes for wrap-up and shrinkage: what is stated or measured, and then calibrated."""

from dataclasses import dataclass, field, replace
from typing import Any

from desim.app.draft.findings import DraftedInput, DraftOptions
from desim.app.units import in_unit
from desim.app.validation import lost_time as lost
from desim.app.validation.days import DayReplay
from desim.app.validation.lost_time import LostTime, Reading
from desim.arrays import Array
from desim.data.agents import Services, wrap_up_between
from desim.data.log import Log
from desim.distributions import Empirical, Exponential, Lognormal

_CLEAR_SES, _LEAST_LOST = 3, 0.02
_PATIENCE_ROUNDS = 3


@dataclass(frozen=True)
class DraftedLostTime:
    """inputs: keys of the station. calibrated: which was fitted. scenarios: the other reading."""

    inputs: dict[str, DraftedInput] = field(default_factory=dict)
    calibrated: Reading | None = None
    scenarios: dict[str, dict[str, float]] = field(default_factory=dict)


def draft_lost_time(
    log: Log, station: Any, staff: Array | None, options: DraftOptions, work: str
) -> DraftedLostTime:
    """`station` has the service and the patience. `staff` is by day and interval, if known."""
    inputs, wrap_up = {}, _known_wrap_up(log, options)
    if wrap_up:
        inputs["wrap_up"], station = wrap_up, replace(station, wrap_up=wrap_up.distribution)
    if options.shrinkage is not None:
        summary = f"Shrinkage {options.shrinkage:.0%}, as given."
        summary += " It stands for any wrap-up too, unless --wrap-up gives that." * (not wrap_up)
        return DraftedLostTime(inputs | {"shrinkage": DraftedInput(options.shrinkage, summary)})
    if staff is None or not (replay := DayReplay(log, staff, station, seed=1)).observed:
        return DraftedLostTime(inputs)
    station, services = replay.station, Services.of(log)
    fits_patience = log.customers is None and options.patience is None and station.patience
    if fits_patience and (fitted := lost.with_fitted_patience(replay, station)):
        station, inputs["patience"] = fitted, _patience(fitted, replay, options)
        if list(replay.observed) == ["abandoned"]:
            return DraftedLostTime(inputs)
    if not wrap_up and services and (gaps := wrap_up_between(services, log)):
        station = replace(station, wrap_up=Lognormal(mean=gaps[0], sd=max(gaps[1], gaps[0] / 10)))
    name = lost.figure_to_fit(replay)
    found = replay.compare(station)[name]
    is_measured = bool(station.wrap_up and not wrap_up)
    if lost.shortfall(name, found) < _CLEAR_SES * found.se and not is_measured:
        return DraftedLostTime(inputs)

    readings: list[Reading] = ["shrinkage", "wrap_up"]
    if wrap_up or services or log.customers is None:  # an export's AHT has the wrap-up in it
        readings = ["shrinkage" if lost.shortfall(name, found) > 0 else "wrap_up"]
    fits = {each: _calibrated(replay, station, each, "patience" in inputs) for each in readings}
    fits = {k: v for k, v in fits.items() if lost.explains(replay, v) and v.share >= _LEAST_LOST}
    if not fits:
        return DraftedLostTime(inputs)
    reading, *others = fits
    if others and _needs_more_staff(replay, fits[others[0]], fits[reading], options):
        reading, others = others[0], [reading]
    inputs = _inputs(fits[reading], reading, bool(others), work, options) | inputs
    if "patience" in inputs:
        inputs["patience"] = _patience(fits[reading].station, replay, options)
    return DraftedLostTime(inputs, reading, _scenario(fits, others[0]) if others else {})


def _known_wrap_up(log: Log, options: DraftOptions) -> DraftedInput | None:
    if options.wrap_up is not None:
        summary = f"Mean wrap-up {in_unit(options.wrap_up, options.time_unit)}, as given."
        return DraftedInput.of(Exponential(mean=options.wrap_up), summary)
    if log.wrap_up is None:
        return None
    times = Empirical(values=log.wrap_up.values)
    mean = in_unit(times.mean, options.time_unit)
    summary = f"{len(log.wrap_up.values):,} observations, with mean {mean}."
    return DraftedInput({"source": "log", "distribution": "empirical"}, summary, distribution=times)


def _calibrated(replay: DayReplay, station: Any, reading: Reading, with_patience: bool) -> LostTime:
    """An export shows no patience, so that and the lost time are fitted in turn."""
    fit = lost.calibrate_lost_time(replay, station, reading)
    for _ in range(_PATIENCE_ROUNDS * with_patience):
        station = lost.with_fitted_patience(replay, fit.station) or fit.station
        fit = lost.calibrate_lost_time(replay, station, reading)
    return fit


def _needs_more_staff(
    replay: DayReplay, first: LostTime, second: LostTime, options: DraftOptions
) -> bool:
    targets = {
        "on_time": options.service_level,
        "wait_served": options.asa,
        "abandoned": options.max_abandoned,
    }
    target = targets[lost.figure_to_fit(replay)]
    return bool(target and lost.needs_more_staff(replay, first.station, second.station, target))


def _inputs(
    fit: LostTime, reading: Reading, is_ambiguous: bool, work: str, options: DraftOptions
) -> dict[str, DraftedInput]:
    station, inputs = fit.station, {}
    summary = f"{fit.in_words(work)} That much makes the model reproduce the log."
    if is_ambiguous:
        noun = "absence" if reading == "shrinkage" else "wrap-up"
        summary += (
            f" The log cannot tell wrap-up from absence, so it is taken as {noun}, which needs "
            "more staff."
        )
    if station.wrap_up and reading == "shrinkage":
        summary += f" It is the wrap-up, and a shrinkage of {station.shrinkage:.0%}."
    if "breaks" in options.patterns:
        summary += " It includes today's short breaks, so give the shifts only the long ones."
    detail = "To overrule it, draft with --shrinkage or --wrap-up, or edit it here."
    if station.wrap_up:
        mean = in_unit(station.wrap_up.mean, options.time_unit)
        measured = f"Mean {mean}, from each server's gaps between services while customers waited."
        words = (summary, detail) if reading == "wrap_up" else (measured,)
        inputs["wrap_up"] = DraftedInput.of(station.wrap_up, *words)
    if reading == "shrinkage":
        inputs["shrinkage"] = DraftedInput(round(station.shrinkage, 3), summary, detail)
    return inputs


def _patience(station: Any, replay: DayReplay, options: DraftOptions) -> DraftedInput:
    mean = station.patience.mean
    summary = f"Mean {in_unit(mean, options.time_unit)}, fitted to the abandonment rate."
    if list(replay.observed) == ["abandoned"]:
        summary += (
            " Lost time would raise that rate too, and none is assumed. To tell the two apart, "
            "measure the service level or the ASA, or give --patience."
        )
    return DraftedInput.of(Exponential(mean=mean), summary)


def _scenario(fits: dict[Reading, LostTime], other: Reading) -> dict[str, dict[str, float]]:
    """The settings that turn the drafted station into the `other` reading."""
    stretch = 1 / (1 - fits["wrap_up"].share)
    if other == "wrap_up":
        return {"the lost time is wrap-up": {"shrinkage": 0, "handle_time": round(stretch, 3)}}
    shrinkage = round(fits["shrinkage"].share, 3)
    return {
        "the lost time is absence": {"shrinkage": shrinkage, "handle_time": round(1 / stretch, 3)}
    }
