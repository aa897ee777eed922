"""Customers who begin again when they leave, and servers who never lack work."""

import math
from collections.abc import Callable

from models.network.customers.ranks import FEEDS, RETURNS
from models.network.customers.simpy_engine.alarms import Alarm
from models.network.customers.simpy_engine.crew import Crew
from models.network.customers.simpy_engine.site import Site


class Population:
    """`begin` sends one customer on its way. So many are `owed` as have yet to begin."""

    def __init__(self, site: Site, place: int, serial: int, begin: Callable[[], object]) -> None:
        layout = site.plan.layout
        self._site, self._begin, self._owed = site, begin, layout.places[place].population
        self._room = site.rooms[layout.places[place].station]
        self._crews = [site.teams[skill.team] for skill in layout.skills[place]]
        self._look = Alarm(site.env, serial, self._feed)
        if self._room.capacity < math.inf:
            self._room.on_room.append(self._ask)
        if self._owed < math.inf:
            self._ask()
        else:
            for crew in {site.teams[s.team] for p in self._room.places for s in layout.skills[p]}:
                crew.after_looking.append(self._ask_if_idle)

    def take_back(self) -> None:
        if self._owed < math.inf:
            self._owed += 1
            self._ask()

    def _ask(self) -> None:
        if self._owed:
            self._look.ask(RETURNS if self._owed < math.inf else FEEDS)

    def _ask_if_idle(self, crew: Crew) -> None:
        if crew.is_free:
            self._ask()

    def _feed(self) -> None:
        if self._site.books.is_closed or not self._owed or not self._room.has_room:
            return
        if self._owed < math.inf:
            self._owed -= 1
            self._ask()
            self._begin()
        elif any(crew.is_free for crew in self._crews):
            self._begin()
