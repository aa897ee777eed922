"""Keeps the ledger, and the event log if one is asked for."""

from collections.abc import Sequence

from desim.cycles.percentiles import bin_of
from models.network.customers import ledger as columns
from models.network.customers.event_log import Entry
from models.network.customers.ledger import Ledger
from models.network.customers.plan import CustomerPlan
from models.network.customers.simpy_engine.customer import Customer
from models.network.ties import TIE, TiedEnvironment


class Areas:
    """The integrals over time of a few levels, since they were last taken."""

    def __init__(self, env: TiedEnvironment, size: int) -> None:
        self._env, self._sums, self.changed = env, [0.0] * size, 0.0

    def add(self, levels: Sequence[float]) -> None:
        span, self.changed = self._env.now - self.changed, self._env.now
        self._sums = [total + span * level for total, level in zip(self._sums, levels, strict=True)]

    def take(self) -> list[float]:
        taken, self._sums = self._sums, [0.0] * len(self._sums)
        return taken


class Books:
    def __init__(
        self, plan: CustomerPlan, env: TiedEnvironment, ledger: Ledger, log: list[Entry] | None
    ) -> None:
        self._plan, self._env, self.ledger, self._log = plan, env, ledger, log
        self.day = self.row = self.interval = self.present = 0
        self.is_closed = False
        self._changed = 0.0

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

    def pass_time(self) -> None:
        """Call this before anyone enters or leaves, and before the row changes."""
        if self.present >= self.ledger.occupancy.shape[1]:
            self.ledger = self.ledger.with_room_for(2 * self.present)
        if not self.is_closed:
            self.ledger.occupancy[self.row, self.present] += self._env.now - self._changed
        self._changed = self._env.now

    def _observe(self, row: int, histogram: int, time: float) -> None:
        if bins := self._plan.bins:
            self.ledger.histograms[row, histogram, bin_of(time, self._plan.lowest, bins)] += 1
