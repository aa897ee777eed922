"""A higher class interrupts a lower one at its own station."""

from collections.abc import Mapping

from models.network.engines.customers.ranks import PREEMPTS
from models.network.engines.customers.simpy_engine.context import Timer
from models.network.engines.customers.simpy_engine.customer import Customer
from models.network.engines.customers.simpy_engine.room import WaitingRoom
from models.network.engines.customers.simpy_engine.servers import Servers


class Preemption:
    """`resampled` gives each pair's sampler, if interrupted work is resampled."""

    def __init__(self, room: WaitingRoom, resampled: Mapping[int, int]) -> None:
        self._room, self._run, self._resampled = room, room.run, resampled
        self._timer = Timer(room.run.env, room.run.plan.policy.order[room.index], self._interrupt)
        room.on_enqueue.append(lambda: self._timer.defer(PREEMPTS))
        for group in {group for pair in room.pairs for group in self._groups(pair)}:
            group.after_dispatch.append(self._defer_if_any_wait)

    def _defer_if_any_wait(self, _: Servers) -> None:
        if self._room.queued or any(self._room.suspended.values()):
            self._timer.defer(PREEMPTS)

    def _interrupt(self) -> None:
        room = self._room
        for pair in room.pairs:
            line = room.suspended[pair] or room.waiting[pair]
            if line and (victim := self._victim(pair)):
                customer, group = line[0], victim.group
                group.suspend(victim)
                if room.station.preempt == "restart":
                    victim.work = victim.visit.work
                elif room.station.preempt == "resample":
                    victim.work = self._run.draws[self._resampled[victim.visit.pair]]()
                group.start(customer, room.dequeue(customer))
                return

    def _victim(self, pair: int) -> Customer | None:
        """Of the lowest class, the latest to begin, on a server who could serve this pair."""
        groups = self._groups(pair)
        if any(group.is_free for group in groups):
            return None  # that server has yet to choose
        lower = [
            customer
            for group in groups
            if len(group.holders) == group.usable  # while it is over, no service may begin
            for customer in group.working
            if customer.station == self._room.index and customer.visit.pair > pair
        ]
        return max(lower, key=lambda each: (each.visit.pair, each.start_order), default=None)

    def _groups(self, pair: int) -> list[Servers]:
        return [self._run.groups[skill.group] for skill in self._run.plan.layout.skills[pair]]
