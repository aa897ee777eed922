"""Stagger a listed shift's break, where taking it together would leave customers with nobody."""

from dataclasses import replace
from typing import Any

import numpy as np

from desim.app import schema

_OFFSETS = (0, -1, 1, -2, 2)  # in lengths of the break
_MOST_UNSTAFFED = 0.2  # of an interval, beyond which no staff can meet a usual service level


def may_stagger(content: schema.StudyFile) -> bool:
    """Only if a search seeks a roster for targets by interval, and nothing names its shifts."""
    variable, asked = content.variables.get("roster"), content.optimize
    if variable is None or asked is None or "_by_interval" not in " ".join(asked.subject_to):
        return False
    texts = [*(asked.minimize or ()), *(asked.maximize or ()), *asked.subject_to]
    is_named = any(
        "roster" in each for each in (content.settings, *content.scenarios.values(), *texts)
    )
    is_uniform = all(np.isscalar(value) for key, value in variable.given().items() if key != "size")
    return is_uniform and variable.size is None and not is_named


def with_staggered_breaks(network: Any, notes: list[str]) -> Any:
    """Each such shift becomes several, with earlier or later breaks, which share its people."""
    stations = list(network.stations)
    for index, station in enumerate(stations):
        shifts = []
        for shift in station.shifts:
            own = _staggered(shift) if _leaves_nobody(network, index, shift) else [shift]
            shifts += own
            if len(own) > 1:
                notes.append(
                    f'Nobody would be on duty during a break of shift "{shift.name}", so its '
                    f"breaks are staggered over {len(own)} times. To choose those, list a shift "
                    "for each."
                )
        if len(shifts) > len(station.shifts):
            stations[index] = replace(station, servers=shifts)
    return network if stations == list(network.stations) else replace(network, stations=stations)


def _leaves_nobody(network: Any, index: int, shift: Any) -> bool:
    from models.network.fields.by_class import all_of

    day, shifts = network.day, network.stations[index].shifts

    def is_at_work(other: Any, time: float) -> bool:
        since = [(time - day.time_of("start", start)) % day.length for start in other.starts]
        return any(a <= each < b for each in since for a, b in other.spells)

    start = day.time_of("start", shift.starts[0])
    limit = min(all_of(network.stations[index].wait_limit), default=0)
    long = [each for each in shift.breaks if each[1] - limit > _MOST_UNSTAFFED * day.every]
    middles = [(start + after + length / 2) % day.length for after, length in long]
    return any(
        network.traffic_by_interval[index, int(time / day.every)] > 0
        and not any(is_at_work(other, time) for other in shifts)
        for time in middles
    )


def _staggered(shift: Any) -> list[Any]:
    step = max(length for _, length in shift.breaks)
    first, last = shift.breaks[0][0], sum(shift.breaks[-1])
    moves = [k * step for k in _OFFSETS if first + k * step > 0 and last + k * step < shift.length]
    if len(moves) < 2:
        return [shift]
    people = np.bincount(np.arange(shift.people) % len(moves), minlength=len(moves))
    return [
        replace(
            shift,
            name=f"{shift.name} {number}",
            breaks=[(after + move, length) for after, length in shift.breaks],
            unpaid=[(after + move, length) for after, length in shift.unpaid],
            people=int(count),
        )
        for number, (move, count) in enumerate(sorted(zip(moves, people, strict=True)), 1)
    ]
