"""The customer-level network as a SimPy model: a process for each customer, and a timekeeper.

This is the engine to read and to extend. The compiled one follows the same sample path.
"""

import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import count, groupby
from typing import Any, NamedTuple

import simpy
from simpy.events import ProcessGenerator

from desim.arrays import Array
from desim.cycles.percentiles import bin_of
from models.network.customers import ledger as columns
from models.network.customers.itineraries import Itineraries
from models.network.customers.ledger import Ledger, empty_ledger
from models.network.customers.plan import (
    ARRIVES,
    GIVES_UP,
    SERVICE_ENDS,
    STAFF_CHANGES,
    CustomerPlan,
)
from models.network.flows import left_at_closing
from models.network.station import Station
from models.network.ties import TIE, TiedEnvironment


class Visit(NamedTuple):
    station: int
    work: float
    patience: float


@dataclass(eq=False)
class Customer:
    serial: int
    day: int
    entered: float
    visits: list[Visit]
    work: float = 0.0  # what is left of the present service
    due: float = 0.0  # when that service will end
    turn: simpy.Event = field(init=False)  # fires when a server takes the customer
    process: simpy.Process = field(init=False)


class Node:
    """One station: its servers, and the customers who are there."""

    def __init__(self, station: Station, env: TiedEnvironment) -> None:
        self.station, self.env = station, env
        self.servers = 0.0
        self.waiting: deque[Customer] = deque()
        self.suspended: deque[Customer] = deque()
        self.serving: list[Customer] = []  # in the order in which they began
        self.in_overtime: list[Customer] = []  # with servers who no longer count
        self.changed = 0.0
        self.areas: Any = None  # the part of the ledger that time now adds to

    @property
    def present(self) -> int:
        return sum(map(len, (self.waiting, self.suspended, self.serving, self.in_overtime)))

    def pass_time(self) -> None:
        """Call this before anything here changes."""
        if span := self.env.now - self.changed:
            present, beyond = self.present, max(len(self.serving) - self.servers, 0)
            self.areas[columns.PRESENT] += span * present
            self.areas[columns.QUEUE] += span * len(self.waiting)
            self.areas[columns.BUSY] += span * (len(self.serving) + len(self.in_overtime))
            self.areas[columns.OVERTIME] += span * (beyond + len(self.in_overtime))
            self.areas[columns.SQRT] += span * math.sqrt(present)
            self.areas[columns.SQUARE] += span * present**2
        self.changed = self.env.now

    def join(self, customer: Customer) -> None:
        self.pass_time()
        customer.turn = self.env.event()
        self.waiting.append(customer)
        self.fill_servers()

    def give_up(self, customer: Customer) -> None:
        self.pass_time()
        self.waiting.remove(customer)

    def release(self, customer: Customer) -> None:
        self.pass_time()
        (self.serving if customer in self.serving else self.in_overtime).remove(customer)
        self.fill_servers()

    def fill_servers(self) -> None:
        while len(self.serving) < self.servers and (line := self.suspended or self.waiting):
            customer = line.popleft()
            customer.due = self.env.now + customer.work
            self.serving.append(customer)
            customer.turn.succeed()

    def change_staff(self, servers: float) -> None:
        self.servers = servers
        # A service that ends at this very instant needs no server any longer.
        unfinished = [customer for customer in self.serving if customer.due > self.env.edge]
        if self.station.shift_end != "finish" and len(unfinished) > servers:
            for customer in reversed(unfinished[int(servers) :]):
                self.serving.remove(customer)
                if self.station.shift_end == "overtime":
                    self.in_overtime.append(customer)
                else:
                    self.suspend(customer)
        self.fill_servers()

    def suspend(self, customer: Customer) -> None:
        customer.work, customer.turn = customer.due - self.env.now, self.env.event()
        self.suspended.appendleft(customer)
        customer.process.interrupt()


class Network:
    """One run from empty: a day that closes, or all the days of a pattern that repeats."""

    def __init__(self, plan: CustomerPlan, ledger: Ledger) -> None:
        self.plan, self.timetable, self.ledger = plan, plan.timetable, ledger
        self.env = TiedEnvironment()
        self.nodes = [Node(station, self.env) for station in plan.stations]
        self.present: set[Customer] = set()
        self.row = self.interval = self.occupancy_row = 0
        self.changed = 0.0

    def journey(self, customer: Customer) -> ProcessGenerator:
        """A customer's whole stay."""
        row = self.row
        self.ledger.journeys[row, columns.ENTERED] += 1
        self.pass_time()
        self.present.add(customer)
        ending = columns.DEPARTED
        for number, visit in enumerate(customer.visits):
            if number:  # moving on is an arrival, so it comes after every service that ends now
                yield self.env.at(self.env.now, ARRIVES + customer.serial)
            node = self.nodes[visit.station]
            totals = self.ledger.visits[self.row, visit.station, self.interval]
            totals[columns.ARRIVED] += 1
            if node.present >= (node.station.capacity or math.inf):
                totals[[columns.LOST, columns.DELAYED]] += 1
                ending = columns.LOST_INSIDE if number else columns.TURNED_AWAY
                break
            if not (yield from self.wait(customer, visit, totals)):
                ending = columns.GAVE_UP
                break
            yield from self.be_served(customer)
            node.release(customer)
            totals[columns.COMPLETED] += 1
        self.pass_time()
        self.present.remove(customer)
        self.ledger.journeys[row, ending] += 1
        if ending != columns.TURNED_AWAY:
            self.ledger.journeys[row, columns.STAYED] += self.env.now - customer.entered
            self.observe(row, len(self.nodes), self.env.now - customer.entered)

    def wait(
        self, customer: Customer, visit: Visit, totals: Array
    ) -> Generator[simpy.Event, Any, bool]:
        """Queue until service begins or patience ends. Returns whether service began."""
        env, node, joined, row = self.env, self.nodes[visit.station], self.env.now, self.row
        customer.work = visit.work
        node.join(customer)
        if not customer.turn.triggered:
            totals[columns.DELAYED] += 1
            yield customer.turn | env.at(joined + visit.patience, GIVES_UP + customer.serial)
        wait = env.now - joined
        self.observe(row, visit.station, wait)
        if not customer.turn.triggered:
            node.give_up(customer)
            totals[columns.ABANDONED] += 1
            totals[columns.WAITED_IN_VAIN] += wait
            return False
        totals[columns.STARTED] += 1
        totals[columns.WAITED] += wait
        totals[columns.ON_TIME] += wait <= node.station.wait_limit + TIE * env.now
        return True

    def be_served(self, customer: Customer) -> ProcessGenerator:
        while True:
            try:
                yield self.env.at(customer.due, SERVICE_ENDS + customer.serial)
                return
            except simpy.Interrupt:  # the server's shift has ended
                yield customer.turn

    def source(self, customers: Iterable[Customer]) -> ProcessGenerator:
        for customer in customers:
            yield self.env.at(customer.entered, ARRIVES + customer.serial, is_exact=True)
            customer.entered = self.env.now
            customer.process = self.env.process(self.journey(customer))

    def timekeeper(self, days: Iterable[int]) -> ProcessGenerator:
        """Step through the phases of these days, and then close."""
        table = self.timetable
        for elapsed, day in enumerate(days):
            for end, interval, servers in zip(
                table.ends, table.intervals, table.servers, strict=True
            ):
                self.turn_to(table.row_of(day), interval)
                for node, number in zip(self.nodes, servers, strict=True):
                    node.change_staff(number)
                yield self.env.at(elapsed * table.day.length + end, STAFF_CHANGES, is_exact=True)
        self.turn_to(self.row, self.interval, closed=True)

    def turn_to(self, row: int, interval: int, closed: bool = False) -> None:
        """Count whatever happens from now on under this row and interval."""
        self.pass_time()
        self.row, self.interval = row, interval
        self.occupancy_row = self.timetable.rows if closed else row
        for index, node in enumerate(self.nodes):
            node.pass_time()
            node.areas = self.ledger.areas[row, index, interval + closed]

    def pass_time(self) -> None:
        """Call this before anyone enters or leaves."""
        if len(self.present) >= self.ledger.occupancy.shape[1]:
            self.ledger = self.ledger.with_room_for(2 * len(self.present))
        self.ledger.occupancy[self.occupancy_row, len(self.present)] += self.env.now - self.changed
        self.changed = self.env.now

    def observe(self, row: int, histogram: int, time: float) -> None:
        if self.plan.bins:
            self.ledger.histograms[
                row, histogram, bin_of(time, self.plan.lowest, self.plan.bins)
            ] += 1

    def run_one_day(self, day: int, customers: Iterable[Customer]) -> None:
        self.env.process(self.timekeeper([day]))
        self.env.process(self.source(customers))
        while self.env.peek() < math.inf:
            self.env.step()
        for node in self.nodes:
            if node.present:
                raise left_at_closing(node.station.name, self.timetable.day)

    def run_on(self, customers: Iterable[Customer]) -> None:
        """Run all the days, and then on until those who came in them have left."""
        table, env = self.timetable, self.env
        env.process(self.timekeeper(count()))
        env.process(self.source(customers))
        last = table.warmup_days + table.days - 1
        env.run(env.at(last * table.day.length + table.ends[-1], STAFF_CHANGES + 1))
        gone = env.all_of([customer.process for customer in self.present])
        env.run(gone | env.at(self.plan.deadline, STAFF_CHANGES + 1))
        if not gone.triggered:
            longest = max(self.nodes, key=lambda node: len(node.waiting))
            raise self.plan.overloaded(self.nodes.index(longest))


def simulate(plan: CustomerPlan, blocks: Iterator[Itineraries]) -> Ledger:
    ledger, customers = empty_ledger(plan), _customers(blocks)
    if plan.timetable.day.repeat:
        network = Network(plan, ledger)
        network.run_on(customers)
        return network.ledger
    by_day = groupby(customers, key=lambda customer: customer.day)
    next_day, coming = next(by_day)
    for day in range(plan.timetable.days):
        network = Network(plan, ledger)
        network.run_one_day(day, coming if day == next_day else ())
        ledger = network.ledger
        if day == next_day:
            next_day, coming = next(by_day)
    return ledger


def _customers(blocks: Iterable[Itineraries]) -> Iterator[Customer]:
    serials = count()
    for days, times, firsts, (stations, work, patience, _) in blocks:
        visits = list(map(Visit, stations.tolist(), work.tolist(), patience.tolist()))
        ends = [*firsts[1:].tolist(), len(visits)]
        for day, time, first, end in zip(days.tolist(), times.tolist(), firsts, ends, strict=True):
            yield Customer(next(serials), day, time, visits[first:end])
