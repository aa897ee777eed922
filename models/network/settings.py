"""A network's settings: their defaults, their checks, and the ranges in which they are stable."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from desim import checks
from desim.arrays import Array
from desim.errors import InputError, UnstableError
from models.network.blueprint import Blueprint
from models.network.flows import Setting, ratio
from models.regeneration import STABILITY_MARGIN

_NAMES = ("rates", "servers", "staff", "roster", "demand")


def resolve(
    network: Blueprint,
    rates: ArrayLike | None = None,
    servers: ArrayLike | None = None,
    staff: ArrayLike | None = None,
    roster: ArrayLike | None = None,
    demand: float | None = None,
) -> Setting:
    return Setting(
        network.own_rates if rates is None else _checked_rates(network, rates),
        network.staffing.resolve(servers, staff, roster),
        1.0 if demand is None else _above_zero("demand", demand, "nobody comes"),
    )


def defaults(network: Blueprint) -> dict[str, Any]:
    rates = np.where(np.isinf(network.own_rates), 1, network.own_rates).tolist()
    counts = {name: network.staffing.own(name).astype(int).tolist() for name in _NAMES[1:4]}
    return {"rates": rates, **{name: own for name, own in counts.items() if own}, "demand": 1.0}


def limits(network: Blueprint, varying: Collection[str]) -> dict[str, tuple[Array, float]]:
    flows, staffing, day = network.flows, network.staffing, network.day
    must_keep_up = (day is None or day.repeat) and len(set(varying) & set(_NAMES)) < 2
    work = flows.sure / flows.most_load * must_keep_up
    servers = resolve(network).staff.average
    least = {
        "rates": np.maximum(ratio(work, servers), STABILITY_MARGIN),
        "servers": np.ceil(work / network.own_rates).clip(min=1)[staffing.fixed],
        "staff": 0 * staffing.own("staff"),
        "roster": 0 * staffing.own("roster"),
        "demand": np.array([STABILITY_MARGIN]),
    }
    return {name: (low, np.inf) for name, low in least.items() if len(low)}


def _checked_rates(network: Blueprint, given: ArrayLike) -> Array:
    speeds, stations = np.atleast_1d(checks.numbers("rates", given)), network.stations
    if speeds.shape != (len(stations),):
        raise InputError(
            f"rates needs one entry for each of the {len(stations)} stations, "
            f"but its shape is {speeds.shape}."
        )
    for i in (~((speeds > 0) & (speeds < np.inf))).nonzero()[0].tolist():
        _above_zero(f'Station "{stations[i].name}": rate', speeds[i], "it serves nobody")
    return speeds


def _above_zero(what: str, value: Any, consequence: str) -> float:
    # An optimizer may try the end of a range, and should be able to step away.
    if np.ndim(value) == 0 and value == 0:
        raise UnstableError(f"{what} is 0, so {consequence}. Raise it.")
    return checks.positive(what, value)
