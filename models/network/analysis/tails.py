"""What the tails of a network's distributions do to its queues, before any simulation.

A long service or a repair takes a server away, and a large batch brings a backlog at once. A fluid
approximation (Newell, 1982) gives the area that one such event adds under each queue: the backlog
rises while the other servers fall behind, and then drains at the spare capacity. Times the events'
rate, that is their part in the long-run mean. `desim.diagnostics.heavy_events` decides whether the
runs have met enough of them.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from desim.diagnostics.heavy_events import BATCH, REPAIR, SERVICE, Exposure, largest_first
from desim.tails import HEAVY, Tail, tail_of
from models.network.analysis.stability import Stability
from models.network.analysis.traffic import Flows, Setting, ratio
from models.network.structure import routing as routes
from models.network.structure.day import Day

_MOMENTS_FOR_AN_INTERVAL = 4  # a wait has one moment fewer than the service, and needs three
_FEW_BREAKDOWNS = 3  # of one server in one run
_RARE_ROUTE = 0.01  # of the customers; the setting `rates` may make its services long
_LEAST_SLACK = 0.1  # where the offered load is 1 or more, but some of it is lost on the way
_MOST_REMEMBERED = 64


class Source(NamedTuple):
    """A distribution whose draws may be events. `owner` is its pair; for repairs, its group."""

    cause: int
    station: int
    owner: int
    tail: Tail


class Events(NamedTuple):
    """A column for each kind and size: `out` servers are away for `time`, or a `burst` arrives."""

    cause: IntArray
    station: IntArray
    rate: Array
    time: Array
    out: Array
    burst: Array


class Findings(NamedTuple):
    """By station: its number of finite moments, if too few; its exposure, with the curves."""

    moments: dict[int, int]
    exposures: dict[int, tuple[float, ...]]


class Tails:
    def __init__(
        self, flows: Flows, stability: Stability, day: Day | None, days: int, horizon: float
    ) -> None:
        self._layout, self._flows, self._stability = flows.layout, flows, stability
        self._length = days * day.length if day else horizon
        self._closing = day.length if day and not day.repeat else math.inf
        self._sources = list(self._find_sources())
        self.matter = bool(self._sources)
        self._found: dict[bytes, Findings] = {}

    def at(self, setting: Setting) -> Findings:
        parts = setting.rates, setting.staff.average, setting.capacities, [setting.demand]
        key = np.concatenate(parts).tobytes()
        if (found := self._found.get(key)) is None:
            if len(self._found) >= _MOST_REMEMBERED:
                self._found = {}
            with np.errstate(all="ignore"):
                found = Findings(self._few_moments(setting), self._exposures(setting))
            self._found[key] = found
        return found

    def _find_sources(self) -> Iterator[Source]:
        """Ordinary variability is left to the sample, which shows it."""
        layout, flows = self._layout, self._flows
        ordinary = self._ordinary(flows.means)
        for index, pair in enumerate(layout.pairs):
            if pair.batch and pair.arrival_rate:
                tail, station = tail_of(pair.batch), layout.target_stations(index)[0]
                rate = pair.arrival_rate / pair.batch_size
                if tail.is_heavy(1, rate / flows.traffic[station]):
                    yield Source(BATCH, station, index, tail)
            if index >= layout.n_queues or not (flow := flows.by_pair[index]):
                continue
            station, service = pair.station, pair.service
            is_rare = flows.traffic[station] < _RARE_ROUTE * flows.entry_rate
            if service.is_exponential and service.mean < 2 * ordinary[station] and not is_rare:
                continue
            tail = tail_of(service)
            if is_rare or tail.is_heavy(ordinary[station], flow / flows.traffic[station]):
                yield Source(SERVICE, station, index, tail)
        for index, group in enumerate(layout.groups):
            if (failures := group.breakdowns) is None:
                continue
            used = layout.over_groups(np.eye(len(layout.groups))[index]) * flows.traffic
            station, tail, repair = int(used.argmax()), tail_of(failures.repair), failures.repair
            is_rare = self._length < _FEW_BREAKDOWNS * (failures.uptime.mean + repair.mean)
            is_long = repair.mean > HEAVY * flows.means[station]
            if used.any() and (is_rare or is_long or tail.is_heavy(repair.mean, 1)):
                yield Source(REPAIR, station, index, tail)

    def _ordinary(self, services: Array) -> Array:
        """A station's mean service, or that of a whole sojourn if the station is seldom visited."""
        return np.fmin(services, self._flows.traffic @ services / self._flows.entry_rate)

    def _few_moments(self, setting: Setting) -> dict[int, int]:
        """The stations at which a heavy tail dominates the mean wait.

        A single long service holds up a queue only if the other servers cannot carry its load.
        """
        layout, found = self._layout, dict[int, int]()
        for cause, index, _, (_, _, moments) in self._sources:
            if moments >= _MOMENTS_FOR_AN_INTERVAL or self._closing < math.inf:
                continue
            servers = layout.over_groups(setting.staff.average)[index]
            busy = self._flows.traffic[index] * setting.demand / setting.rates[index]
            is_held = servers < math.inf if cause == BATCH else servers - math.floor(busy) <= 1
            if is_held and not self._is_sharing[index]:
                is_unlimited = self._rooms(setting, self._flows.traffic) == math.inf
                for station in np.flatnonzero(self._held_by[:, index] & is_unlimited).tolist():
                    found[station] = min(moments, found.get(station, moments))
        return found

    def _exposures(self, setting: Setting) -> dict[int, tuple[float, ...]]:
        by_pair, loads = self._flows.at(setting), self._stability.offered(setting)
        events = self._events(setting, by_pair, loads)
        if not len(events.rate):
            return {}
        flows, found = self._layout.by_station(by_pair), {}
        effects = np.nan_to_num(self._effects(setting, events, flows, loads), posinf=0)
        entry_rate = self._flows.entry_rate * flows.sum() / self._flows.traffic.sum()
        curves = largest_first(effects, events.rate, self._length).swapaxes(0, 1)
        is_rare = events.rate * self._length < 1
        causes = events.cause[(effects[0] * events.rate * (is_rare + 1e-9)).argmax(axis=1)]
        for i in np.flatnonzero(effects.any(axis=(0, 2)) & (flows > 0)).tolist():
            exposure = Exposure(i, len(flows), causes[i], flows[i], entry_rate)
            found[i] = (*map(float, exposure), *curves[i].ravel().tolist())
        return found

    def _events(self, setting: Setting, by_pair: Array, loads: Array) -> Events:
        layout, scale = self._layout, self._flows.time_scale(setting.rates)
        ordinary, columns = self._ordinary(1 / setting.rates), []
        for cause, station, owner, (sizes, chances, _) in self._sources:
            if cause == SERVICE:
                sizes, rate = sizes * scale[station], by_pair[owner]
                chances = chances * (sizes > HEAVY * ordinary[station])
            elif cause == BATCH:
                pair = layout.pairs[owner]
                rate = pair.arrival_rate / pair.batch_size * setting.demand
                chances = chances * (sizes > HEAVY)
            elif failures := layout.groups[owner].breakdowns:
                running = min(loads[station], 1) if failures.clock == "working" else 1
                rate = setting.staff.average[owner] * running
                rate /= failures.uptime.mean + failures.repair.mean
            ones = np.ones_like(sizes)
            columns.append([cause * ones, station * ones, rate * chances, sizes])
        table = np.hstack(columns)
        causes, stations, rates, sizes = table[:, table[2] > 0]
        stations, is_batch = stations.astype(int), causes == BATCH
        single = Events(
            causes, stations, rates, sizes * ~is_batch, ~is_batch * 1.0, sizes * is_batch
        )
        return _with_overlaps(single, layout.over_groups(setting.staff.average), loads)

    def _effects(self, setting: Setting, events: Events, flows: Array, loads: Array) -> Array:
        """What one event adds to each time integral, as [effect, station, event]."""
        layout, source, every = self._layout, events.station, np.arange(len(events.rate))
        servers = layout.over_groups(setting.staff.average)
        capacity = self._flows.work_capacity(setting.staff.average) * setting.rates
        is_pooled = [bool(station.pools) for station in layout.stations]
        inflow = np.where(is_pooled, np.fmax(loads * capacity, flows), flows)
        rooms = self._rooms(setting, inflow)
        slack = capacity * np.fmax(np.where(loads < 1, 1 - loads, 0), 1 / rooms.clip(min=1))
        slack = np.where(slack > 0, slack, _LEAST_SLACK * capacity)[:, np.newaxis]
        inflow, rooms, capacity = (each[:, np.newaxis] for each in (inflow, rooms, capacity))

        # At the source: the share of its flow that backs up, or else the queue that it settles at.
        load, count, left = loads[source], servers[source], servers[source] - events.out
        strained = np.where(left > 0, load * count / left, np.inf)
        (queue, delayed), (usual, before) = _mmc(strained, left), _mmc(load, count)
        time, ceiling = events.time, np.where(strained < 1, queue - usual, np.inf)
        if (sharing := self._is_sharing[source] & (load < 1)).any():  # it only slows the others
            ceiling = np.where(sharing, np.fmin(ceiling, usual + load), ceiling)
            time = np.where(sharing, time / (1 - load), time)
        arrived = inflow * np.fmin(time, self._closing)
        drift = np.fmin(np.hypot(arrived * (1 - 1 / strained).clip(min=0), arrived**0.5), arrived)
        is_own, is_held = np.equal.outer(range(len(flows)), source), self._held_by[:, source]
        peak = np.fmin(np.fmin(drift, ceiling) * is_held + events.burst * is_own, rooms)

        # The stations ahead get the backlog as fast as it drains, and may need longer for it.
        visits = self._visits[source].T
        passed = np.fmin(peak.max(axis=0) * visits * ~is_held, rooms)
        longest = np.fmin(self._flows.patiences, self._closing)[:, np.newaxis]
        draining = np.fmin((peak + passed) / slack, longest + (peak + passed) / capacity)
        lag = (draining - draining[source, every]).clip(min=0) * ~is_held

        filling = np.where(drift > 0, np.fmin(peak / drift, 1), 0) * time
        waiting = peak * (time - filling / 2 + draining / 2) + passed * lag / 2
        waiting *= flows[:, np.newaxis] / inflow * np.isfinite(capacity)
        serving = time * (events.cause == SERVICE) * is_own
        serving += (
            np.fmin(events.burst, rooms + servers[:, np.newaxis])
            * visits
            / setting.rates[:, np.newaxis]
        )
        share = np.where((strained < 1) & (events.out > 0), delayed - before, 1).clip(min=1 / count)
        disturbed = (time + draining) * share * is_held + draining * (lag > 0)
        disturbed = (disturbed + events.burst / inflow * is_own) * np.isfinite(capacity)
        waiting = np.nan_to_num(waiting)
        return np.array([waiting + serving, waiting * ~self._is_sharing[:, np.newaxis], disturbed])

    def _rooms(self, setting: Setting, flows: Array) -> Array:
        """The longest that each queue can get."""
        rooms = np.fmin(setting.capacities, flows * self._flows.patiences)
        return np.asarray(np.fmin(rooms, self._fixed_rooms))

    @cached_property
    def _fixed_rooms(self) -> Array:
        rooms = np.array(
            [len(each.join_chance or ()) or math.inf for each in self._layout.stations]
        )
        rooms[self._flows.is_closed] = rooms[self._flows.is_closed].clip(max=self._flows.population)
        return np.where([each.is_never_starved for each in self._layout.stations], 0, rooms)

    @cached_property
    def _is_sharing(self) -> BoolArray:
        return np.array([station.discipline == "sharing" for station in self._layout.stations])

    @cached_property
    def _steps(self) -> Array:
        """The routing among stations as [from, to], through any junctions."""
        layout, visits = self._layout, self._flows.paths.visits
        queues, junctions = slice(layout.n_queues), slice(layout.n_queues, None)
        onward = routes.traffic_rates(visits[junctions, junctions].T, visits[junctions, queues])
        moves = visits[queues, queues] + visits[queues, junctions] @ onward
        moves = layout.by_station(layout.by_station(moves * self._flows.by_pair[queues, None]).T).T
        return ratio(moves, self._flows.traffic[:, np.newaxis])

    @cached_property
    def _visits(self) -> Array:
        """About what share of one station's customers comes to another, as [from, to]."""
        itself = np.eye(len(self._steps))
        return np.asarray(np.linalg.inv(itself - 0.999 * self._steps).clip(0, 1).round(6))

    @cached_property
    def _held_by(self) -> BoolArray:
        """Whether a station is held up with another, by blocking or by a pool: [station, other]."""
        stations = self._layout.stations
        direct = (self._steps > 0) & [station.blocks for station in stations]
        for pool in self._layout.pools:
            members = [pool.name in station.pools for station in stations]
            direct |= np.outer(members, members)
        return np.array(
            [
                routes.reached_from(direct.astype(float), own)
                for own in np.eye(len(direct), dtype=bool)
            ]
        )


def _with_overlaps(events: Events, servers: Array, loads: Array) -> Events:
    """Where one server can be spared, add the events in which enough are away to overload it."""
    from scipy.special import gammaln

    count = servers[events.station]
    needed = np.floor(count * (1 - loads[events.station]) + 1e-9) + 1
    away = np.bincount(events.station, events.rate * events.time)[events.station] * (1 - 1 / count)
    chance = np.exp((needed - 1) * np.log(away) - gammaln(needed)).clip(max=1)
    overlaps = events._replace(rate=events.rate * chance, time=events.time / needed, out=needed)
    kept = (needed > 1) & (needed <= count) & (chance > 0) & (events.time > 0)
    return Events._make(np.r_[old, new[kept]] for old, new in zip(events, overlaps, strict=True))


def _mmc(load: Array, servers: Array) -> tuple[Array, Array]:
    """Sakasegawa's (1977) approximations of an M/M/c queue's length, and of the chance of delay."""
    delayed = load ** (np.sqrt(2 * (servers + 1)) - 1)
    return delayed * load / (1 - load), delayed
