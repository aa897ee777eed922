"""Blocking after service: a customer keeps its server until its next station has room."""

from collections.abc import Sequence
from typing import NamedTuple

import simpy
from simpy.events import ProcessGenerator

from models.network.customers.ranks import UNBLOCKS
from models.network.customers.simpy_engine.alarms import Alarm
from models.network.customers.simpy_engine.customer import Customer
from models.network.customers.simpy_engine.room import Room
from models.network.customers.simpy_engine.site import Site


class Held(NamedTuple):
    customer: Customer
    targets: Sequence[Room]
    since: float
    released: simpy.Event


class Gate:
    """The customers who are blocked by a station, or by several among which they choose."""

    def __init__(self, site: Site, serial: int) -> None:
        self._site, self._look = site, Alarm(site.env, serial, self._release)
        self.line: list[Held] = []

    def pass_through(self, customer: Customer, targets: Sequence[Room]) -> ProcessGenerator:
        """Wait until one of the targets has room, and those who were blocked earlier have gone."""
        if any(room.has_room for room in targets):
            if not self.line:
                return
            self.ask()
        customer.team.set_blocked(customer, True)
        self._site.books.note("is blocked", customer)
        self.line.append(Held(customer, targets, self._site.env.now, self._site.env.event()))
        yield self.line[-1].released

    def ask(self) -> None:
        if self.line:
            self._look.ask(UNBLOCKS)

    def _release(self) -> None:
        for position, (customer, targets, _, released) in enumerate(self.line):
            if any(room.has_room for room in targets):
                del self.line[position]
                customer.team.set_blocked(customer, False)
                self.ask()
                released.succeed()
                return
