"""Processor sharing: everybody present is served at once.

The crew keeps a virtual time: the work that one customer who was always there would have had. A
customer ends when that reaches its `due`, so only the first of them needs an alarm.
"""

from bisect import insort

from models.network.customers.ranks import SERVICE_ENDS
from models.network.customers.simpy_engine.alarms import Alarm
from models.network.customers.simpy_engine.crew import Crew
from models.network.customers.simpy_engine.customer import Customer
from models.network.customers.simpy_engine.room import Room
from models.network.customers.simpy_engine.site import Site
from models.network.ties import TIE


class SharingCrew(Crew):
    def __init__(self, site: Site, index: int) -> None:
        super().__init__(site, index)
        self._virtual = self._virtual_at = self._pace = 0.0
        self._next_out: Alarm | None = None

    def receive(self, room: Room, customer: Customer) -> None:
        self.site.books.end_wait(customer, is_served=True)
        self._catch_up()
        customer.team, customer.due = self, self._virtual + customer.work
        insort(self.holders, customer, key=lambda each: each.due)
        self.site.books.note("starts", customer)
        self._divide()

    def release(self, customer: Customer) -> None:
        self._catch_up()
        self.let_go(customer)
        self._divide()

    def change_staff(self, servers: float) -> None:
        self._catch_up()
        self.servers = servers
        self._divide()

    def count_held(self) -> tuple[float, float]:
        return min(len(self.holders), self.servers), 0

    def _catch_up(self) -> None:
        self.pass_time()
        self._virtual += (self.site.env.now - self._virtual_at) * self._pace
        self._virtual_at = self.site.env.now

    def _divide(self) -> None:
        if self._next_out:
            self._next_out.cancel()
        if not self.holders:
            self._virtual = self._pace = 0.0
            return
        first, now = self.holders[0], self.site.env.now
        self._pace, left = self.count_held()[0] / len(self.holders), first.due - self._virtual
        self._next_out = Alarm(self.site.env, first.serial, lambda: self.finish(first))
        if left <= TIE * now:
            self._next_out.set(now, SERVICE_ENDS)
        elif self._pace:
            self._next_out.set(now + left / self._pace, SERVICE_ENDS)
