"""A station's room: who is present, and the lines in which they wait."""

import math
from collections import deque
from collections.abc import Callable, Sequence

from models.network.customers import ledger as columns
from models.network.customers.ranks import BATCH_DUE, GATHERS, GIVES_UP, SERVES, TRY_BITS
from models.network.customers.simpy_engine.alarms import Alarm
from models.network.customers.simpy_engine.books import Spells
from models.network.customers.simpy_engine.customer import Customer
from models.network.customers.simpy_engine.site import Site

_COLUMNS = [columns.PRESENT, columns.QUEUE, columns.SQRT, columns.SQUARE]


class Room:
    """on_offer, on_room: what else to do when somebody stands in line, and when somebody leaves."""

    def __init__(self, site: Site, index: int, pick: Callable[[], float] | None) -> None:
        layout, wiring = site.plan.layout, site.plan.wiring
        self.site, self.index, self._pick = site, index, pick
        self.station, self.capacity = layout.stations[index], float(site.plan.capacities[index])
        self.places = layout.places_at(index)
        self.waiting: dict[int, deque[Customer]] = {wiring.lines[p]: deque() for p in self.places}
        self.suspended: dict[int, deque[Customer]] = {line: deque() for line in self.waiting}
        self.present = self.queued = 0
        self.on_offer: list[Callable[[], object]] = []
        self.on_room: list[Callable[[], object]] = []
        self._lines, self._by_class = wiring.lines, [0] * layout.width
        self._spells, self._class_spells = Spells(), Spells() if layout.classes else None
        self._batch_due = Alarm(site.env, wiring.order[index], lambda: self.offer(self.places[0]))

    @property
    def has_room(self) -> bool:
        return self.present < self.capacity

    def baulks(self, customer: Customer) -> bool:
        if not (chances := self.station.join_chance):
            return False
        return self.present >= len(chances) or customer.visit.chance >= chances[self.present]

    def admit(self, customer: Customer) -> None:
        self._count(customer, 1)
        customer.station, customer.work = self.index, customer.visit.work
        customer.is_new, customer.outcome = False, self.site.env.event()

    def vacate(self, customer: Customer) -> None:
        self._count(customer, -1)
        for action in self.on_room:
            action()

    def queue(self, customer: Customer) -> None:
        self.waiting[self._lines[customer.visit.place]].append(customer)
        self.queued += 1
        customer.ticket = next(self.site.tickets)
        if customer.visit.patience < math.inf:
            customer.alarm = Alarm(self.site.env, customer.serial, lambda: self._give_up(customer))
            customer.alarm.set(customer.joined + customer.visit.patience, GIVES_UP)
        self.offer(customer.visit.place)

    def set_aside(self, customer: Customer) -> None:
        """One who was interrupted goes to the head of its line."""
        self.suspended[self._lines[customer.visit.place]].appendleft(customer)
        self.offer(customer.visit.place)

    def offer(self, place: int) -> None:
        """Ask each team that has a free server to look, in the order in which they are tried."""
        kind = GATHERS if self.station.service_batch else SERVES
        for position, skill in enumerate(self.site.plan.layout.skills[place]):
            if (team := self.site.teams[skill.team]).is_free:
                team.look.ask(kind + (position << TRY_BITS))
        for action in self.on_offer:
            action()

    def call(self, customer: Customer) -> bool:
        """Take the customer out of its line, to be served. Returns whether it had begun before."""
        line = self._lines[customer.visit.place]
        if customer in self.suspended[line]:
            self.suspended[line].remove(customer)
            return True
        self._end_wait(customer, is_served=True)
        return False

    def next_from(self, lines: Sequence[int]) -> Customer:
        """By the station's discipline. Priorities have already chosen the lines."""
        queues = [self.waiting[line] for line in lines if self.waiting[line]]
        if self._pick:
            everyone = [customer for queue in queues for customer in reversed(queue)]
            return everyone[int(self._pick() * len(everyone))]
        if self.station.discipline == "lifo":
            return max((queue[-1] for queue in queues), key=lambda customer: customer.ticket)
        return min((queue[0] for queue in queues), key=lambda customer: customer.ticket)

    def is_ready(self) -> bool:
        """Whether a free server may begin. If a batch must fill first, an alarm is set for it."""
        batch = self.station.service_batch
        if batch is None or self.queued >= batch.least:
            return True
        due = min(line[0].joined for line in self.waiting.values() if line) + batch.longest_wait
        if self.site.env.edge < due < math.inf and not self._batch_due.is_set:
            self._batch_due.set(due, BATCH_DUE)
        return due <= self.site.env.edge

    def settle(self) -> None:
        books = self.site.books
        self._pass_time()
        areas = books.ledger.areas[books.row, self.index, books.interval + books.is_closed]
        self._spells.add_areas(areas, _COLUMNS)
        if self._class_spells:
            visits = books.ledger.visits[books.row, :, books.interval, columns.OF_CLASS]
            self._class_spells.add_areas(visits.copy() if books.is_closed else visits, self.places)

    def _give_up(self, customer: Customer) -> None:
        self._end_wait(customer, is_served=False)
        self.site.books.note("gives up", customer)
        self.vacate(customer)
        customer.outcome.succeed(False)

    def _end_wait(self, customer: Customer, is_served: bool) -> None:
        self._pass_time()
        self.waiting[self._lines[customer.visit.place]].remove(customer)
        self.queued -= 1
        if customer.alarm:
            customer.alarm.cancel()
        self.site.books.end_wait(customer, is_served)

    def _count(self, customer: Customer, change: int) -> None:
        self._pass_time()
        self.present += change
        self._by_class[customer.visit.place - self.places.start] += change

    def _pass_time(self) -> None:
        now, present = self.site.env.now, self.present
        if self._spells.changed < now:
            self._spells.add(now, (present, self.queued, math.sqrt(present), present * present))
            if self._class_spells:
                self._class_spells.add(now, tuple(self._by_class))
