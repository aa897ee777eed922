"""A higher class interrupts a lower one at its own station."""

from collections.abc import Mapping

from models.network.customers.ranks import PREEMPTS
from models.network.customers.simpy_engine.alarms import Alarm
from models.network.customers.simpy_engine.crew import Crew
from models.network.customers.simpy_engine.customer import Customer
from models.network.customers.simpy_engine.room import Room


class Preemption:
    """`resampled` gives the reserve of each place, if work is drawn afresh."""

    def __init__(self, room: Room, resampled: Mapping[int, int]) -> None:
        self._room, self._site, self._resampled = room, room.site, resampled
        self._look = Alarm(room.site.env, room.site.plan.wiring.order[room.index], self._interrupt)
        room.on_offer.append(lambda: self._look.ask(PREEMPTS))
        for crew in {crew for place in room.places for crew in self._crews(place)}:
            crew.after_looking.append(self._ask_if_any_wait)

    def _ask_if_any_wait(self, _: Crew) -> None:
        if self._room.queued or any(self._room.suspended.values()):
            self._look.ask(PREEMPTS)

    def _interrupt(self) -> None:
        room = self._room
        for place in room.places:
            line = room.suspended[place] or room.waiting[place]
            if line and (victim := self._victim(place)):
                customer, crew = line[0], victim.team
                crew.suspend(victim)
                if room.station.preempt == "restart":
                    victim.work = victim.visit.work
                elif room.station.preempt == "resample":
                    victim.work = self._site.draws[self._resampled[victim.visit.place]]()
                crew.start(customer, room.call(customer))
                return

    def _victim(self, place: int) -> Customer | None:
        """Of the lowest class, the latest to begin, on a server who could serve this place."""
        crews = self._crews(place)
        if any(crew.is_free for crew in crews):
            return None  # that server has yet to choose
        lower = [
            customer
            for crew in crews
            if len(crew.holders) == crew.usable  # while it is over, no service may begin
            for customer in crew.working
            if customer.station == self._room.index and customer.visit.place > place
        ]
        return max(lower, key=lambda each: (each.visit.place, each.turn), default=None)

    def _crews(self, place: int) -> list[Crew]:
        return [self._site.teams[skill.team] for skill in self._site.plan.layout.skills[place]]
