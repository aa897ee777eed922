"""A team's servers at work: whom they take, and how they let go."""

from collections.abc import Callable
from itertools import groupby

from models.network.customers import ledger as columns
from models.network.customers.ranks import GATHERS, SERVES, SERVICE_ENDS
from models.network.customers.simpy_engine.alarms import Alarm
from models.network.customers.simpy_engine.books import Spells
from models.network.customers.simpy_engine.customer import Customer
from models.network.customers.simpy_engine.room import Room
from models.network.customers.simpy_engine.site import Site

_COLUMNS = [
    columns.HELD,
    columns.OVERTIME,
    columns.BLOCKED,
    columns.BROKEN,
    columns.BLOCKED_AND_BROKEN,
]


class Crew:
    """holders: the customers who hold its servers, in the order in which they began.

    in_overtime: those whose servers no longer count. after_looking: who else then has a look.
    """

    def __init__(self, site: Site, index: int) -> None:
        wiring = site.plan.wiring
        self.site, self.index, self.team = site, index, site.plan.layout.teams[index]
        self.servers = 0.0
        self.holders: list[Customer] = []
        self.in_overtime: list[Customer] = []
        self.blocked = 0
        self.look = Alarm(site.env, wiring.order[index], self._look)
        self.after_looking: list[Callable[[Crew], object]] = []
        self._is_simple = wiring.is_simple[index]
        self._kind = GATHERS if wiring.gathers[index] else SERVES
        self._levels = [
            [(site.rooms[skill.place // site.plan.layout.width], skill.place) for skill in skills]
            for _, skills in groupby(wiring.skills[index], key=lambda skill: skill.level)
        ]
        self._speeds = {skill.place: skill.speed for skill in wiring.skills[index]}
        self._spells = Spells()
        # A station counts the pools' servers who are held there, and those who are blocked.
        is_pool = index >= len(site.rooms)
        rooms = {room.index for level in self._levels for room, _ in level if is_pool}
        self._at_stations = {station: Spells() for station in rooms}

    @property
    def usable(self) -> float:
        return self.servers

    @property
    def is_free(self) -> bool:
        return len(self.holders) < self.usable

    @property
    def working(self) -> list[Customer]:
        return [customer for customer in self.holders if not customer.is_blocked]

    def receive(self, room: Room, customer: Customer) -> None:
        """A customer has been admitted to the station of which this is the own crew."""
        if self._is_simple and self.is_free:
            self.site.books.end_wait(customer, is_served=True)
            self.start(customer)
        else:
            room.queue(customer)

    def start(self, customer: Customer, is_resumed: bool = False) -> None:
        self.pass_time()
        customer.speed = self._speeds[self.site.plan.wiring.lines[customer.visit.place]]
        customer.team, customer.turn = self, next(self.site.tickets)
        self.holders.append(customer)
        self.end_at(customer, self.site.env.now + customer.work / customer.speed)
        self.site.books.note_with_riders("resumes" if is_resumed else "starts", customer)

    def end_at(self, customer: Customer, time: float) -> None:
        customer.alarm = Alarm(self.site.env, customer.serial, lambda: self.finish(customer))
        customer.due = customer.alarm.set(time, SERVICE_ENDS)

    def finish(self, customer: Customer) -> None:
        self.site.books.complete(customer)
        customer.outcome.succeed(True)

    def release(self, customer: Customer) -> None:
        """The customer departs. A batch unloads in order, each taking over the server in turn."""
        rider, customer.rider = customer.rider, None
        if rider:
            self.hand_on(customer, rider)
        else:
            self.let_go(customer)
            self.wake()

    def hand_on(self, customer: Customer, rider: Customer) -> None:
        among = self.holders if customer in self.holders else self.in_overtime
        among.remove(customer)
        among.append(rider)
        customer.team, rider.team = None, self
        self.end_at(rider, self.site.env.now)

    def let_go(self, customer: Customer) -> None:
        self.pass_time()
        (self.in_overtime if customer in self.in_overtime else self.holders).remove(customer)
        customer.team = None

    def suspend(self, customer: Customer) -> None:
        customer.alarm.cancel()
        customer.work = (customer.due - self.site.env.now) * customer.speed
        self.site.books.note_with_riders("is interrupted", customer)
        self.let_go(customer)
        self.site.rooms[customer.station].set_aside(customer)

    def set_blocked(self, customer: Customer, is_blocked: bool) -> None:
        self.pass_time()
        customer.is_blocked = is_blocked
        self.blocked += 1 if is_blocked else -1

    def change_staff(self, servers: float) -> None:
        self.servers = servers
        if self.team.shift_end != "finish":
            # A service that ends at this very instant needs no server any longer.
            unfinished = [each for each in self.working if each.due > self.site.env.edge]
            surplus = len(self.holders) - len(self.working) + len(unfinished) - self.usable
            for customer in unfinished[::-1][: int(max(surplus, 0))]:
                if self.team.shift_end == "handover":
                    self.suspend(customer)
                else:
                    self.holders.remove(customer)
                    self.in_overtime.append(customer)
        self.wake()

    def wake(self) -> None:
        """A simple team takes the first in line at once. Any other looks later in this instant."""
        if not self._is_simple:
            self.look.ask(self._kind)
            return
        [[(room, line)]] = self._levels
        while self.is_free and (queue := room.suspended[line] or room.waiting[line]):
            customer = queue[0]
            self.start(customer, room.call(customer))

    def _look(self) -> None:
        customer = self._next_in_turn() if self.is_free else None
        if customer:
            room = self.site.rooms[customer.station]
            is_resumed = room.call(customer)
            if room.station.service_batch and not is_resumed:
                self._fill_batch(room, customer)
            self.start(customer, is_resumed)
        if customer and self.is_free:
            self.wake()
        else:
            for action in self.after_looking:
                action(self)

    def _next_in_turn(self) -> Customer | None:
        """At the best level at which anybody can begin: the interrupted, or else the longest wait.

        That customer's station then picks by its own order.
        """
        for level in self._levels:
            resuming, heads = [], []
            for room, line in level:
                if room.suspended[line]:
                    resuming.append(room.suspended[line][0])
                elif room.waiting[line] and room.is_ready():
                    heads.append(room.waiting[line][0])
            if resuming or heads:
                first: Customer = min(resuming or heads, key=lambda customer: customer.ticket)
                room = self.site.rooms[first.station]
                return first if resuming else room.next_from([n for r, n in level if r is room])
        return None

    def _fill_batch(self, room: Room, last: Customer) -> None:
        assert room.station.service_batch
        seats = room.station.service_batch.most - 1
        for level in self._levels:
            lines = [line for other, line in level if other is room]
            while seats and any(room.waiting[line] for line in lines):
                last.rider = last = room.next_from(lines)
                room.call(last)
                seats -= 1

    def count_broken(self) -> tuple[int, int]:
        """How many on duty are broken, and how many of those hold a blocked customer."""
        return 0, 0

    def count_held(self) -> tuple[float, float]:
        """How many servers are held, and how many of those are beyond the staff on duty."""
        counted, late = len(self.holders), len(self.in_overtime)
        return counted + late, max(counted - self.servers, 0) + late

    def pass_time(self) -> None:
        """Call this before anything about its servers changes."""
        now = self.site.env.now
        if self._spells.changed < now:
            self._spells.add(now, (*self.count_held(), self.blocked, *self.count_broken()))
            for station, spells in self._at_stations.items():
                here = [c for c in (*self.holders, *self.in_overtime) if c.station == station]
                spells.add(now, (len(here), sum(c.is_blocked for c in here)))

    def settle(self) -> None:
        books = self.site.books
        self.pass_time()
        areas = books.ledger.areas[books.row, :, books.interval + books.is_closed]
        self._spells.add_areas(areas[self.index], _COLUMNS)
        for station, spells in self._at_stations.items():
            spells.add_areas(areas[station], (columns.HELD, columns.BLOCKED))
