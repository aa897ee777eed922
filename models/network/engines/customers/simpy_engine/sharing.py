"""Processor sharing: everybody present is served at once.

The group keeps a virtual time: the service that a permanent customer would have received. A
customer finishes when that reaches its `due`, so only the first of them needs a timer.
"""

from bisect import insort

from models.network.engines.customers.ranks import SERVICE_ENDS
from models.network.engines.customers.simpy_engine.context import RunContext, Timer
from models.network.engines.customers.simpy_engine.customer import Customer
from models.network.engines.customers.simpy_engine.room import WaitingRoom
from models.network.engines.customers.simpy_engine.servers import Servers
from models.network.engines.ties import TIE


class SharingServers(Servers):
    def __init__(self, run: RunContext, index: int) -> None:
        super().__init__(run, index)
        self._virtual = self._virtual_at = self._pace = 0.0
        self._next_out: Timer | None = None

    def receive(self, room: WaitingRoom, customer: Customer) -> None:
        self.run.monitor.end_wait(customer, is_served=True)
        self._catch_up()
        customer.group, customer.due = self, self._virtual + customer.work
        insort(self.holders, customer, key=lambda each: each.due)
        self.run.monitor.log("starts", customer)
        self._reschedule()

    def release(self, customer: Customer) -> None:
        self._catch_up()
        self.release_server(customer)
        self._reschedule()

    def change_staff(self, servers: float) -> None:
        self._catch_up()
        self.servers = servers
        self._reschedule()

    def count_held(self) -> tuple[float, float]:
        return min(len(self.holders), self.servers), 0

    def _catch_up(self) -> None:
        self.update_areas()
        self._virtual += (self.run.env.now - self._virtual_at) * self._pace
        self._virtual_at = self.run.env.now

    def _reschedule(self) -> None:
        if self._next_out:
            self._next_out.cancel()
        if not self.holders:
            self._virtual = self._pace = 0.0
            return
        first, now = self.holders[0], self.run.env.now
        self._pace, left = self.count_held()[0] / len(self.holders), first.due - self._virtual
        self._next_out = Timer(self.run.env, first.serial, lambda: self.finish(first))
        if left <= TIE * now:
            self._next_out.set(now, SERVICE_ENDS)
        elif self._pace:
            self._next_out.set(now + left / self._pace, SERVICE_ENDS)
