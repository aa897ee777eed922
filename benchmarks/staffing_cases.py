"""Synthetic days, weeks and rosters to staff. Times are in minutes, but for the emergency day."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

import models
from desim import Exponential, Schedule
from desim.app import load_study
from models import Break, QueueNetwork, Shift, Station, shift_patterns

SERVICE_LEVEL = "on_time_by_interval"


class Team(NamedTuple):
    """Its shifts, and what Erlang C is told of its work. price: of an hour, beside other teams."""

    shifts: Sequence[Shift]
    arrivals: Schedule
    service_mean: float
    wait_limit: float
    price: float = 1

    def erlang_c(self) -> Schedule:
        rate = 1 / self.service_mean
        return models.erlang_c_plan(
            self.arrivals, service_rate=rate, wait_limit=self.wait_limit, target=0.8
        )


class RosterCase(NamedTuple):
    """`build` makes the network from each team's servers. `output` must be 0.8 throughout."""

    build: Callable[..., QueueNetwork]
    teams: list[Team]
    output: str = SERVICE_LEVEL

    @property
    def network(self) -> QueueNetwork:
        return self.build(*(team.shifts for team in self.teams))

    @property
    def by_interval(self) -> QueueNetwork:
        return self.build(*(team.erlang_c() for team in self.teams))


def bundled(name: str) -> QueueNetwork:
    return replace(load_study(name).model, percentiles=())


def week(every: int) -> QueueNetwork:
    """A desk that never closes: two peaks a day, a busy Monday, and a quiet weekend."""
    hour = (np.arange(24 * 60 // every) + 0.5) * every / 60
    day = (
        0.35
        + 4.6 * np.exp(-(((hour - 10.5) / 2.6) ** 2))
        + 3.8 * np.exp(-(((hour - 16) / 3.4) ** 2))
    )
    calls = Schedule(np.outer([1.3, 1.1, 1, 1, 1.05, 0.7, 0.55], day).ravel(), every=every)
    staff = Team([], calls, 6, 1 / 3).erlang_c()
    return QueueNetwork(
        [_phones(calls, staff, 6, 5)], days=10, time_unit="minutes", opens="Mon 00:00"
    )


def _phones(calls: Any, servers: Any, service: float, patience: float, **more: Any) -> Station:
    return Station(
        "phones",
        Exponential(mean=service),
        arrivals=calls,
        servers=servers,
        patience=Exponential(mean=patience),
        wait_limit=1 / 3,
        **more,
    )


def _restaffed(network: QueueNetwork, shifts: Sequence[Shift]) -> RosterCase:
    [own] = network.stations
    team = Team(shifts, own.arrivals, own.service.mean, own.wait_limit)
    return RosterCase(
        lambda servers: replace(network, stations=[replace(own, servers=servers)]), [team]
    )


def lunches() -> RosterCase:
    """17 starts with four lunch times each. A person costs 1."""
    calls = Schedule(
        0.3 + 2 * np.sin(np.pi * (np.arange(33) + 0.5) / 33) ** 2, every=30, repeat=False
    )
    shifts = [
        Shift(f"{j}-{k}", start=30 * j, length=510, breaks=[(180 + 30 * k, 30)], cost=1)
        for j in range(17)
        for k in range(4)
    ]
    return _restaffed(QueueNetwork([_phones(calls, 1, 6, 2)], days=50), shifts)


def part_timers() -> RosterCase:
    lunch = Break(30, window=(180, 300))
    shifts = shift_patterns("08:00", "20:00", [480, 240], 60, breaks=[lunch], max_part_time=0.4)
    return _restaffed(bundled("call-centre"), shifts)


def emergency() -> RosterCase:
    shifts = shift_patterns("00:00", "00:00", [4, 8], 2, shift_cost=0.5, time_unit="hours")
    return _restaffed(replace(bundled("emergency"), days=200), shifts)


def tours() -> RosterCase:
    shifts = shift_patterns("00:00", "00:00", [480], 120, days=5, premiums={"22:00-06:00": 0.25})
    return _restaffed(week(60), shifts)


def two_skills() -> RosterCase:
    english = bundled("call-centre").stations[0].arrivals
    welsh = Schedule(0.25 * np.array(english.values)[::-1], every=30, repeat=False)

    def build(single: Any, both: Any) -> QueueNetwork:
        pools = [
            models.Pool("English only", servers=single, serves=["English"]),
            models.Pool("bilingual", servers=both, serves=["Welsh", "English"], prefers=["Welsh"]),
        ]
        calls = {"English": english, "Welsh": welsh}
        phones = _phones(calls, 1, 4, 5, pools=[each.name for each in pools])
        clock = {"time_unit": "minutes", "opens": "08:00"}
        return QueueNetwork([phones], classes=list(calls), pools=pools, days=20, **clock)

    teams = [
        Team(shift_patterns("08:00", "20:00", [360, 240], 60, hourly_cost=p), calls, 4, 1 / 3, p)
        for calls, p in [(english, 1), (welsh, 1.2)]
    ]
    return RosterCase(build, teams, "on_time_by_interval_by_class")


def clinic() -> RosterCase:
    """Two stations in a row, so the first one's staff decide when the second gets its work."""
    rates = np.array([20, 34, 42, 36, 26, 22, 26, 32, 30, 20, 14, 10]) / 60
    patients = Schedule(rates, every=60, repeat=False)
    steps = [("triage", 8, 5, 1), ("doctor", 20, 15, 2.5)]

    def build(*servers: Any) -> QueueNetwork:
        stations = [
            Station(
                name,
                Exponential(mean=mean),
                arrivals=patients if name == "triage" else None,
                servers=own,
                wait_limit=limit,
            )
            for (name, mean, limit, _), own in zip(steps, servers, strict=True)
        ]
        clock = {"time_unit": "minutes", "opens": "08:00"}
        return QueueNetwork(stations, {"triage": {"doctor": 1}}, days=100, **clock)

    teams = [
        Team(shift_patterns("08:00", "20:00", [480, 240], 60, hourly_cost=p), patients, mean, w, p)
        for _, mean, w, p in steps
    ]
    return RosterCase(build, teams)


ROSTERS = {
    "68 shifts with a lunch": lunches,
    "Call centre, 40% part-time at most": part_timers,
    "Emergency day, 4 and 8 hours": emergency,
    "A week of five-day tours": tours,
    "Two skills": two_skills,
    "Triage, then a doctor": clinic,
}
