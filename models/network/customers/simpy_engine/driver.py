"""Runs the SimPy network to the end, and explains why if it cannot get there."""

import math
from collections import Counter
from collections.abc import Iterable
from itertools import count, groupby

from models.network.customers import stalls
from models.network.customers.event_log import Entry
from models.network.customers.ledger import Ledger, empty_ledger
from models.network.customers.plan import Chances, CustomerPlan
from models.network.customers.ranks import STAFF_CHANGES
from models.network.customers.simpy_engine.books import Books
from models.network.customers.simpy_engine.customer import first_visits
from models.network.customers.simpy_engine.network import Arrival, Network
from models.network.customers.simpy_engine.site import Site
from models.network.ties import TiedEnvironment


def simulate(plan: CustomerPlan, chances: Chances, log: list[Entry] | None = None) -> Ledger:
    ledger, numbers = empty_ledger(plan), count(1)
    draws = [law.sampler(stream) for law, stream in chances.reserves.all]
    rounds = [first_visits(plan.layout, blocks) for blocks in chances.rounds]
    arrivals = first_visits(plan.layout, chances.outside)

    def opened() -> Network:
        env = TiedEnvironment()
        site = Site(plan, env, Books(plan, env, ledger, log), draws)
        return Network(site, chances.reserves, rounds, numbers)

    if plan.timetable.day.repeat:
        return _run_on(opened(), arrivals)
    by_day = groupby(arrivals, key=lambda arrival: arrival[0])
    next_day, coming = next(by_day)
    for day in range(plan.timetable.days):
        ledger = _run_one_day(opened(), day, coming if day == next_day else ())
        if day == next_day:
            next_day, coming = next(by_day)
    return ledger


def _run_one_day(network: Network, day: int, arrivals: Iterable[Arrival]) -> Ledger:
    env, books, plan = network.env, network.books, network.site.plan
    env.process(network.timekeeper([day]))
    source = env.process(network.source(arrivals))
    while True:
        if books.is_closed and env.peek() > env.edge and not source.is_alive:
            if not books.present:
                network.settle()
                return books.ledger
            if env.peek() >= plan.deadline:
                raise stalls.why_stopped(plan, _standstill(network))
        env.step()


def _run_on(network: Network, arrivals: Iterable[Arrival]) -> Ledger:
    """Run all the days, and then on until those who came in them have left."""
    env, plan = network.env, network.site.plan
    table = plan.timetable
    env.process(network.timekeeper(count()))
    env.process(network.source(arrivals))
    gone = env.event()
    for day in count():
        day_end = env.at(day * table.day.length + table.ends[-1], STAFF_CHANGES + 1)
        env.run(day_end | gone)
        if gone.triggered:
            break
        if env.now > plan.deadline:
            raise stalls.why_stopped(plan, _standstill(network))
        lines = (gate.line for gate in network.gates.values() if gate.line)
        if any(line[0].since < env.now - table.day.length for line in lines):
            stalls.refuse_deadlock(plan, _standstill(network))
        if day + 1 == table.warmup_days + table.days:
            env.all_of(list(network.journeys)).callbacks.append(gone.trigger)
    return network.books.ledger


def _standstill(network: Network) -> stalls.Standstill:
    site = network.site
    blocked = [
        stalls.Blocked(c.station, c.team.index, [room.index for room in rooms], since)
        for gate in network.gates.values()
        for c, rooms, since, _ in gate.line
    ]
    queued = [c for room in site.rooms for line in room.waiting.values() for c in line]
    set_aside = [c for room in site.rooms for line in room.suspended.values() for c in line]
    served = [c for crew in site.teams for c in (*crew.holders, *crew.in_overtime)]
    working = [each for each in served if not each.is_blocked]
    sharing = [c for c in working if site.rooms[c.station].station.discipline == "sharing"]
    impatient = [each for each in queued if each.visit.patience < math.inf]
    return stalls.Standstill(
        site.books.day,
        blocked,
        Counter(each.visit.place for each in (*queued, *set_aside, *sharing)),
        {each.station for each in (*working, *impatient)},
    )
