"""Keeps the ledger, and the event log if one is asked for."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from operator import mul

from desim.arrays import Array
from desim.cycles.percentiles import bin_of
from models.network.customers import ledger as columns
from models.network.customers.event_log import Entry
from models.network.customers.ledger import Ledger
from models.network.customers.plan import CustomerPlan
from models.network.customers.simpy_engine.customer import Customer
from models.network.ties import TIE, TiedEnvironment


class Spells:
    """The time that some levels have spent at each of their combinations, since it was taken."""

    def __init__(self) -> None:
        self.changed = 0.0
        self._times: defaultdict[tuple[float, ...], float] = defaultdict(float)

    def add(self, now: float, levels: tuple[float, ...]) -> None:
        self._times[levels] += now - self.changed
        self.changed = now

    def take(self) -> Mapping[tuple[float, ...], float]:
        times, self._times = self._times, defaultdict(float)
        return times

    def add_areas(self, totals: Array, columns: Sequence[int]) -> None:
        """Take the times, and add each level's integral to its column."""
        if times := self.take():
            for column, levels in zip(columns, zip(*times, strict=True), strict=True):
                if any(levels):
                    totals[column] += sum(map(mul, levels, times.values()))


class Books:
    def __init__(
        self, plan: CustomerPlan, env: TiedEnvironment, ledger: Ledger, log: list[Entry] | None
    ) -> None:
        self._plan, self._env, self.ledger, self._log = plan, env, ledger, log
        self.day = self.row = self.interval = self.present = 0
        self.is_closed = False
        self._occupancy = Spells()

    def enter(self, rank: int) -> None:
        self.ledger.journeys[self.row, rank, columns.ENTERED] += 1
        self.pass_time()
        self.present += 1

    def leave(self, row: int, rank: int, ending: int, stay: float | None) -> None:
        self.pass_time()
        self.present -= 1
        self.ledger.journeys[row, rank, ending] += 1
        if stay is not None:
            self.ledger.journeys[row, rank, columns.STAYED] += stay
            self._observe(row, self._plan.layout.visited + rank, stay)

    def arrive(self, customer: Customer) -> None:
        customer.joined, customer.row = self._env.now, self.row
        customer.totals = self.ledger.visits[self.row, customer.visit.place, self.interval]
        customer.totals[columns.ARRIVED] += 1
        self.note("arrives", customer)

    def turn_away(self, customer: Customer, baulks: bool) -> None:
        customer.totals[columns.BAULKED if baulks else columns.LOST] += 1
        customer.totals[columns.DELAYED] += 1
        self.note("baulks" if baulks else "is lost", customer)

    def end_wait(self, customer: Customer, is_served: bool) -> None:
        now, totals, place = self._env.now, customer.totals, customer.visit.place
        wait = now - customer.joined
        self._observe(customer.row, place, wait)
        if wait or not is_served:
            totals[columns.DELAYED] += 1
            totals[columns.WAITED if is_served else columns.WAITED_IN_VAIN] += wait
        totals[columns.STARTED if is_served else columns.ABANDONED] += 1
        if is_served and wait <= self._plan.layout.places[place].wait_limit + TIE * now:
            totals[columns.ON_TIME] += 1

    def complete(self, customer: Customer) -> None:
        layout = self._plan.layout
        customer.totals[columns.COMPLETED] += 1
        if (pool := customer.team.index - len(layout.stations)) >= 0:
            self.ledger.served[customer.row, pool, customer.visit.place % layout.width] += 1
        self.note("finishes", customer)

    def note(self, event: str, customer: Customer | None, team: int | None = None) -> None:
        if self._log is None:
            return
        if customer is None:
            self._log.append(Entry(self.day, self._env.now, None, None, team, event))
        else:
            team = customer.team.index if customer.team else team
            place = customer.visit.place
            self._log.append(Entry(self.day, self._env.now, customer.number, place, team, event))

    def note_with_riders(self, event: str, leader: Customer) -> None:
        rider = None if self._log is None else leader
        while rider:
            self.note(event, rider, leader.team.index)
            rider = rider.rider

    def pass_time(self) -> None:
        """Call this before anyone enters or leaves."""
        self._occupancy.add(self._env.now, (self.present,))

    def settle(self) -> None:
        self.pass_time()
        times = self._occupancy.take()
        if not self.is_closed:
            self.ledger = self.ledger.with_room_for(int(max(times)[0]))
            for (present,), time in times.items():
                self.ledger.occupancy[self.row, int(present)] += time

    def _observe(self, row: int, histogram: int, time: float) -> None:
        if bins := self._plan.bins:
            self.ledger.histograms[row, histogram, bin_of(time, self._plan.lowest, bins)] += 1
