"""Blocking after service: a customer keeps its server until its next station has room."""

from collections.abc import Sequence
from typing import NamedTuple

import simpy
from simpy.events import ProcessGenerator

from models.network.engines.customers.ranks import UNBLOCKS
from models.network.engines.customers.simpy_engine.context import RunContext, Timer
from models.network.engines.customers.simpy_engine.customer import Customer
from models.network.engines.customers.simpy_engine.room import WaitingRoom


class BlockedEntry(NamedTuple):
    customer: Customer
    targets: Sequence[WaitingRoom]
    since: float
    released: simpy.Event


class BlockedLine:
    """The line of customers blocked by a station, or by several among which they choose."""

    def __init__(self, run: RunContext, serial: int) -> None:
        self._run, self._timer = run, Timer(run.env, serial, self._release)
        self.line: list[BlockedEntry] = []

    def pass_through(self, customer: Customer, targets: Sequence[WaitingRoom]) -> ProcessGenerator:
        """Wait until one of the targets has room, and those who were blocked earlier have gone."""
        if any(room.has_room for room in targets):
            if not self.line:
                return
            self.defer()
        customer.group.set_blocked(customer, True)
        self._run.monitor.log("is blocked", customer)
        self.line.append(BlockedEntry(customer, targets, self._run.env.now, self._run.env.event()))
        yield self.line[-1].released

    def defer(self) -> None:
        if self.line:
            self._timer.defer(UNBLOCKS)

    def _release(self) -> None:
        for position, (customer, targets, _, released) in enumerate(self.line):
            if any(room.has_room for room in targets):
                del self.line[position]
                customer.group.set_blocked(customer, False)
                self.defer()
                released.succeed()
                return
