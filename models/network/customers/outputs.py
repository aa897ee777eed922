"""The outputs of a customer-level run, read from its ledger.

Each is a total and what it is divided by, so that pooling runs pools their counts.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from desim.arrays import NEGLIGIBLE, Array, BoolArray, without_empty_end
from desim.cycles.percentiles import percentile_name
from models.network import totals
from models.network.customers import ledger as columns
from models.network.customers.ledger import Ledger

# An output's totals, and their divisors; None for an average over time.
Ratios: TypeAlias = dict[str, tuple[Array, Array | None]]

BY_INTERVAL = (
    "arrivals",
    "staff",
    "on_time",
    "abandoned",
    "delayed",
    "wait",
    "queue",
    "utilization",
)
_OF_CUSTOMERS = ("on_time", "abandoned", "delayed", "wait_served")
_OF_A_DAY = ("staff_time", "overtime")
_WITH_PERCENTILES = ("wait", "time_in_system")


def output_names(
    *, by_day: bool, closes: bool, has_roster: bool, percentiles: Sequence[float]
) -> list[str]:
    names = [*totals.OUTPUTS, *_OF_CUSTOMERS]
    names += [percentile_name(name, each) for name in _WITH_PERCENTILES for each in percentiles]
    if by_day:
        names += [*_OF_A_DAY, *["after_hours"] * closes, *["staff_cost"] * has_roster]
        names += [f"{name}_by_interval" for name in BY_INTERVAL]
    return names


def overall(ledger: Ledger, servers: Array) -> Ratios:
    """The outputs of the whole run. `servers` are each station's, averaged over time."""
    visits = ledger.visits[:-1].sum(axis=2)
    areas = ledger.areas[:-1, :, :-1].sum(axis=2)
    journeys = ledger.journeys[:-1]
    entered, turned_away = journeys[:, columns.ENTERED], journeys[:, columns.TURNED_AWAY]
    admitted = visits[..., columns.ARRIVED] - visits[..., columns.LOST]
    return {
        "in_system": (areas[..., columns.PRESENT].sum(axis=1), None),
        "in_queue": (areas[..., columns.QUEUE].sum(axis=1), None),
        "time_in_system": (journeys[:, columns.STAYED], entered - turned_away),
        "throughput": (journeys[:, columns.DEPARTED], None),
        "service_throughput": (visits[..., columns.COMPLETED].sum(axis=1), None),
        "lost": (turned_away + journeys[:, columns.LOST_INSIDE], entered),
        "sum_sqrt": (areas[..., columns.SQRT].sum(axis=1), None),
        "sum_squares": (areas[..., columns.SQUARE].sum(axis=1), None),
        "count": (areas[..., columns.PRESENT], None),
        "utilization": (_per_server(areas[..., columns.BUSY], servers), None),
        "late": (admitted - visits[..., columns.ON_TIME], admitted),
        "wait_served": (visits[..., columns.WAITED], visits[..., columns.STARTED]),
        **_of_visits(visits),
    }


def of_days(ledger: Ledger, days: Array, every: float, staff: Array, cost: float) -> Ratios:
    """Amounts a day. Each row has so many `days`, and `staff` is as [station, interval]."""
    areas, each_day = ledger.areas[:-1], days[:, np.newaxis]
    paid = np.where(np.isinf(staff), 0, staff)
    return {
        "staff_time": (each_day * paid.sum(axis=1) * every, days),
        "overtime": (areas[:, :, :-1, columns.OVERTIME].sum(axis=2), days),
        "after_hours": (areas[:, :, -1, columns.BUSY], days),
        "staff_cost": (days * cost, days),
    }


def by_interval(
    ledger: Ledger, days: Array, every: float, staff: Array, closed: BoolArray
) -> Ratios:
    """`closed` marks the stations and intervals in which nobody can arrive.

    Where nobody came, nobody was late. One customer who is served at once stands in: in full where
    that is certain, and elsewhere with too little weight to count as an observation.
    """
    visits, areas = ledger.visits[:-1].copy(), ledger.areas[:-1, :, :-1]
    arrivals = visits[..., columns.ARRIVED].copy()
    stand_in = np.where(closed, 1, NEGLIGIBLE)
    for column in (columns.ARRIVED, columns.STARTED, columns.ON_TIME):
        visits[..., column] += stand_in
    found = {
        "arrivals": (arrivals, days),
        "staff": (np.multiply.outer(days, np.where(np.isinf(staff), 0, staff)), days),
        "queue": (areas[..., columns.QUEUE], days * every),
        "utilization": (_per_server(areas[..., columns.BUSY], staff), days * every),
        **_of_visits(visits),
    }
    return {f"{name}_by_interval": found[name] for name in BY_INTERVAL}


def histograms(ledger: Ledger) -> dict[str, Array]:
    """The counts behind each kind of percentile, without the empty bins at their end."""
    counts = without_empty_end(ledger.histograms[:-1])
    return dict(zip(_WITH_PERCENTILES, (counts[:, :-1], counts[:, -1]), strict=True))


def _of_visits(visits: Array) -> Ratios:
    arrived = visits[..., columns.ARRIVED]
    waited = visits[..., columns.WAITED] + visits[..., columns.WAITED_IN_VAIN]
    return {
        "wait": (waited, visits[..., columns.STARTED] + visits[..., columns.ABANDONED]),
        "on_time": (visits[..., columns.ON_TIME], arrived),
        "abandoned": (visits[..., columns.ABANDONED], arrived),
        "delayed": (visits[..., columns.DELAYED], arrived),
    }


def _per_server(busy: Array, servers: Array) -> Array:
    """Where no servers are scheduled, utilization is 0, and any work shows as overtime."""
    return np.divide(busy, servers, out=np.zeros_like(busy), where=servers > 0)
