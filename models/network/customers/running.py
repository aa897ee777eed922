"""One replication on an engine that follows each customer."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from desim.arrays import Array, BoolArray, without_empty_end
from desim.cycles import Cycles
from desim.cycles.percentiles import Percentile, bins_for, percentile_name
from desim.cycles.stretches import ROWS_A_RUN, Stretches
from desim.streams import Streams
from models.network.blueprint import Blueprint
from models.network.customers import outputs
from models.network.customers.arrivals import arrivals
from models.network.customers.itineraries import Itineraries, itineraries
from models.network.customers.ledger import Ledger
from models.network.customers.plan import CustomerPlan, Timetable
from models.network.day import Day
from models.network.flows import Setting

# Histograms run from this share of the model's shortest time to this multiple of its longest.
_FINEST, _WIDEST = 2.0**-8, 2.0**20
# Those who are still there at the end are followed for up to so many runs and warm-ups.
_RUNS_TO_FOLLOW = 100


def output_names(network: Blueprint) -> list[str]:
    return outputs.output_names(
        by_day=network.day is not None,
        closes=network.day is not None and not network.day.repeat,
        has_roster=any(station.shifts for station in network.stations),
        percentiles=network.percentiles,
    )


def run(
    simulate: Callable[[CustomerPlan, Iterator[Itineraries]], Ledger],
    network: Blueprint,
    setting: Setting,
    streams: Streams,
) -> Cycles:
    plan, stretches = _plan(network, setting)
    table, stretch = plan.timetable, network.stretch(setting.speeds)
    coming = arrivals(network.stations, table.day, table.days, setting.demand, streams)
    ledger = simulate(plan, itineraries(coming, network.stations, network.router, stretch, streams))
    return _read(ledger, network, setting, plan, stretches)


def _plan(network: Blueprint, setting: Setting) -> tuple[CustomerPlan, Stretches]:
    staffing, servers = network.staffing, setting.staff.servers
    day = network.day or Day(1, network.horizon / ROWS_A_RUN, repeat=True)
    days, ends = (network.days, staffing.ends) if network.day else (ROWS_A_RUN, day.edges[1:])
    settling, warmup_days, deadline = 0.0, 0, math.inf
    if day.repeat:
        settling = network.run_length.settling(setting, setting.staff.average)
        usual = network.run_length.warmup(settling, days * day.length)
        warmup = usual if network.warmup is None else network.warmup
        warmup_days = math.ceil(warmup / day.length - 1e-9)
        deadline = (warmup_days + days) * day.length + _RUNS_TO_FOLLOW * max(
            days * day.length, usual
        )
    table = Timetable(
        day,
        ends,
        staffing.intervals,
        _with_late_stayers(network, servers),
        warmup_days,
        days,
        min(days, ROWS_A_RUN),
    )
    unit = "days" if network.day else "batches"
    stretches = Stretches(unit, not day.repeat, warmup_days * day.length, settling)

    times = [1 / network.flows.arrival_rates.sum(), *(1 / network.own_rates).tolist()]
    lowest = float(_FINEST * min(filter(None, times)))
    bins = bins_for(lowest, _WIDEST * max(times)) if network.percentiles else 0
    return CustomerPlan(network.stations, table, deadline, bins, lowest), stretches


def _with_late_stayers(network: Blueprint, servers: Array) -> Array:
    """While a station is closed, its last staff are there for whoever is left, unpaid."""
    staying = [index for index, station in enumerate(network.stations) if station.stays_late]
    if not (staying and network.day):
        return servers
    present = servers.copy()
    closed = network.flows.by_interval(network.day)[:, network.staffing.intervals] == 0
    for index in staying:
        kept = np.flatnonzero((servers[:, index] > 0) | ~closed[index])
        if len(kept):
            latest = kept[kept.searchsorted(np.arange(len(servers)), side="right") - 1]
            present[:, index] = servers[latest, index]
    return present


def _read(
    ledger: Ledger, network: Blueprint, setting: Setting, plan: CustomerPlan, stretches: Stretches
) -> Cycles:
    table, servers = plan.timetable, setting.staff.servers
    days = table.days_in_rows
    ratios = outputs.overall(ledger, setting.staff.average)
    if day := network.day:
        staff = network.staffing.by_interval(servers)
        ratios |= outputs.of_days(ledger, days, day.every, staff, setting.staff.cost)
        ratios |= outputs.by_interval(
            ledger, days, day.every, staff, closed_intervals(network, day)
        )
    percentiles = {}
    for output, counts in outputs.histograms(ledger).items():
        for percent in network.percentiles:
            name = percentile_name(output, percent)
            ratios[name] = counts, counts.sum(axis=-1)
            percentiles[name] = Percentile(percent / 100, plan.lowest, plan.bins)
    wanted = {name: ratios[name] for name in output_names(network)}
    return Cycles(
        totals={name: totals for name, (totals, _) in wanted.items()},
        lengths=days * table.day.length,
        count=table.days,
        divisors={name: divisor for name, (_, divisor) in wanted.items() if divisor is not None},
        occupancy={"in_system": without_empty_end(ledger.occupancy[:-1])},
        percentiles=percentiles,
        stretches=stretches,
    )


def closed_intervals(network: Blueprint, day: Day) -> BoolArray:
    """Where nobody can arrive, as [station, interval]."""
    outside = np.array([day.arrival_rates(station) for station in network.stations])
    from_inside = network.flows.traffic @ network.routing > 0
    return np.asarray((outside == 0) & ~from_inside[:, np.newaxis])
