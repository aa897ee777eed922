"""Calibrate lost time: the share of staffed time that must go elsewhere to give a log's waits.

It can be read as absences (shrinkage), or as wrap-up after each service. Either is raised step by
step, under common random numbers, until a replay of the log gives the service that it shows. The
range holds every share at which the two are within their sampling error.
"""

from bisect import bisect
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from desim.app.validation.days import DayReplay, Discrepancy
from desim.app.validation.finding import is_material
from desim.distributions import Exponential

Reading: TypeAlias = Literal["shrinkage", "wrap_up"]

MOST_LOST = 0.6
_STEP, _Z = 0.04, 1.96
_HANDLE_TIME_FACTORS = np.geomspace(0.3, 3, 64).tolist()
_PATIENCES = np.geomspace(0.05, 50, 255).tolist()  # as multiples of the mean service time
_CLEAR_SES, _MATERIAL_RATIO = 2.6, 1.5


class LostTime(NamedTuple):
    """The `station` that fits, and in all the share of staffed time that is not spent serving.

    is_reached: whether any share gives the log's figure. If none does, this is the nearest.
    """

    station: Any
    share: float
    low: float
    high: float
    is_reached: bool

    def in_words(self, work: str) -> str:
        return (
            f"About {self.share:.0%} of staffed time is not spent on {work} "
            f"({self.low:.0%} to {self.high:.0%})."
        )


def lost_share(station: Any) -> float:
    service, wrap_up = station.service.mean, station.wrap_up.mean if station.wrap_up else 0
    return float(1 - (1 - station.shrinkage) * service / (service + wrap_up))


def figure_to_fit(replay: DayReplay) -> str:
    """The service level, unless it is so near 0 or 1 that it says little."""
    level = replay.observed.get("on_time")
    if level and replay.station.wait_limit and 0.05 < level.mean < 0.99:
        return "on_time"
    return next(name for name in ("wait_served", "abandoned", "on_time") if name in replay.observed)


def shortfall(name: str, found: Discrepancy) -> float:
    """By how much the log's service is worse than the replay's."""
    return (found.replayed - found.observed) * (1 if name == "on_time" else -1)


def with_lost_time(station: Any, reading: Reading, share: float) -> Any:
    if reading == "shrinkage":
        return replace(station, shrinkage=share)
    mean, shape = station.service.mean * share / (1 - share), station.wrap_up or Exponential(mean=1)
    return replace(station, wrap_up=shape.scaled_by(mean / shape.mean) if share else None)


def calibrate_lost_time(replay: DayReplay, station: Any, reading: Reading) -> LostTime:
    """The `station` keeps whatever lost time it has of the other reading."""
    name, shares, gaps, errors = figure_to_fit(replay), [], [], []
    for share in np.arange(0, MOST_LOST + _STEP / 2, _STEP).tolist():
        found = replay.compare(with_lost_time(station, reading, share))[name]
        shares.append(share)
        gaps.append(shortfall(name, found))
        errors.append(found.se)
        if gaps[-1] < -_Z * errors[np.abs(gaps).argmin()]:
            break
    margin = _Z * errors[np.abs(gaps).argmin()]
    fits = np.interp([0, -margin, margin], np.maximum.accumulate(np.negative(gaps)), shares)
    best, low, high = (with_lost_time(station, reading, share) for share in fits.tolist())
    is_reached = gaps[0] >= -margin and min(gaps) <= 0
    return LostTime(best, lost_share(best), lost_share(low), lost_share(high), bool(is_reached))


def with_fitted_patience(replay: DayReplay, station: Any) -> Any:
    """With the exponential patience that gives the log's abandonment rate; None if none does."""

    def with_patience(multiple: float) -> Any:
        return replace(station, patience=Exponential(mean=multiple * station.service.mean))

    def excess(multiple: float) -> float:
        return shortfall("abandoned", replay.compare(with_patience(multiple))["abandoned"])

    place = bisect(_PATIENCES, 0.0, key=excess)
    return with_patience(_PATIENCES[place]) if 0 < place < len(_PATIENCES) else None


def at_odds(found: Mapping[str, Discrepancy], station: Any) -> list[str]:
    """The figures in which a replay differs from the log, both clearly and materially."""
    scale = station.wait_limit or station.service.mean / 2
    return [
        name
        for name, (observed, replayed, se) in found.items()
        if abs(observed - replayed) > _CLEAR_SES * se
        and is_material(name, observed, replayed, scale, _MATERIAL_RATIO)
        and (name != "abandoned" or station.patience)
    ]


def explains(replay: DayReplay, fit: LostTime) -> bool:
    """Whether it gives the log's other figures too."""
    return fit.is_reached and not at_odds(replay.compare(fit.station), fit.station)


def advice(replay: DayReplay) -> str:
    """What to do about a station that does not reproduce the log."""
    name, fit = figure_to_fit(replay), calibrate_lost_time(replay, replay.station, "shrinkage")
    if explains(replay, fit):
        return f"It would with shrinkage = {fit.station.shrinkage:.2f}."
    if shortfall(name, replay.compare(fit.station)[name]) < 0 == fit.station.shrinkage:
        return (
            "These staff could not give such service even with no lost time. Measure the staff on "
            "duty in each interval, and whether a server is occupied for the whole of a service. "
            "Check too what each column was taken for."
        )
    return (
        "No lost time explains the log, so its waits may not be for a server. Measure when each "
        "customer was ready to be served, when each server began and finished, and the staff on "
        "duty in each interval. Check too what each column was taken for."
    )


def needs_more_staff(replay: DayReplay, first: Any, second: Any, target: float) -> bool:
    """Whether the `first` gives worse service, at the load where the `second` meets the target.

    The target is of the figure that is fitted.
    """
    name = figure_to_fit(replay)

    def badness(station: Any, factor: float) -> float:
        found = replay.compare(station, handle_time=factor)[name]
        return -shortfall(name, found._replace(observed=target))

    place = bisect(_HANDLE_TIME_FACTORS[:-1], 0.0, key=partial(badness, second))
    return badness(first, _HANDLE_TIME_FACTORS[place]) > badness(
        second, _HANDLE_TIME_FACTORS[place]
    )
