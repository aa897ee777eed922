"""One station of a network."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from desim import checks
from desim.distributions import Distribution, Exponential, as_non_negative
from desim.errors import InputError, unknown_name
from desim.schedule import Schedule
from models.network.breakdowns import Breakdowns
from models.network.service_batch import ServiceBatch
from models.network.shift import Shift
from models.network.structure.by_class import ArrivalLaws, Laws, all_of, check_source, each_checked
from models.network.structure.names import checked_names
from models.network.structure.places import arrival_rate_of
from models.network.team import Team

DISCIPLINES = ("fifo", "lifo", "random", "priority", "sharing")
PREEMPTIONS = (None, "resume", "restart", "resample")
WHEN_FULL = ("lose", "block")


@dataclass(frozen=True)
class Station(Team):
    """A queue, and the servers who take customers from it.

    In a network with classes, `service`, `arrivals`, `patience`, `wait_limit`, `batch` and
    `population` may be dicts by class.

    service: the law of one service time.
    servers: a number, `math.inf`, a Schedule of numbers, or a list of Shifts.
    arrivals: the law of the time between arrivals from outside, or a Schedule of Poisson rates.
    capacity: the most customers present, those in service included.
    wait_limit: a customer whose service begins within this time is on time, and any other is late.
    patience: the law of how long a customer will wait for service to begin.
    shift_end: what happens if the staff falls below the number who are busy. With "finish",
        services go on, and none begins until fewer than the new number are in progress. With
        "handover", the latest to begin are suspended, and resume before any new one. With
        "overtime", their servers finish them and leave, and the others carry on meanwhile.
    stays_late: where the staff falls to 0, as for a night, the last ones stay to serve those who
        are still there. Without it, those wait until the staff is back.
    discipline: who is served next: "fifo", "lifo", "random", or "priority" by class. With
        "sharing", each of n present is served at once, at speed min(1, servers / n).
    preempt: a higher class interrupts a lower, which will "resume" its work, "restart" the same
        work, or "resample" it.
    when_full: a customer from another station who finds this one full is lost, or with "block"
        keeps its server there until this one has room. One from outside is always lost.
    batch: the law of how many arrive together from outside.
    join_chance: the chance of joining when 0, 1, 2, ... are present. Past its end, nobody joins.
    population: so many customers start here, and begin again when they come back or leave. With
        `math.inf`, a server here never lacks work.
    breakdowns: how its servers fail.
    service_batch: how many a server takes together.
    pools: names of Pools that serve here in place of its own servers. An arrival tries them in
        this order.
    """

    name: str
    service: Distribution | Mapping[str, Distribution]
    _: KW_ONLY
    servers: float | Schedule | Sequence[Shift] = 1
    arrivals: ArrivalLaws = None
    capacity: int | None = None
    wait_limit: float | Mapping[str, float] = 0.0
    patience: Laws = None
    shift_end: str = "finish"
    stays_late: bool = False
    discipline: str = "fifo"
    preempt: str | None = None
    when_full: str = "lose"
    batch: Laws = None
    join_chance: Sequence[float] | None = None
    population: float | Mapping[str, float] | None = None
    breakdowns: Breakdowns | None = None
    service_batch: ServiceBatch | None = None
    pools: Sequence[str] = ()

    def __post_init__(self) -> None:
        self._check_team()
        own, checked = f"{self.title}:", vars(self)
        for key, what, check in (
            ("service", "the service time", as_non_negative),
            ("wait_limit", "wait_limit", checks.non_negative),
            ("patience", "the patience", as_non_negative),
            ("population", "population", _population),
        ):
            if checked[key] is not None or key in ("service", "wait_limit"):
                checked[key] = each_checked(check, self.title, what, checked[key])
        checked["pools"] = checked_names(f"{own} pools", self.pools)
        check_source(self.title, checked)
        if self.capacity is not None:
            checked["capacity"] = checks.whole(f"{own} capacity", self.capacity)
        if self.join_chance is not None:
            checked["join_chance"] = _chances(f"{own} join_chance", self.join_chance)
        if not isinstance(self.service_batch, ServiceBatch | None):
            raise InputError(f"{own} service_batch must be models.ServiceBatch(least=, most=).")
        choices = {"discipline": DISCIPLINES, "preempt": PREEMPTIONS, "when_full": WHEN_FULL}
        for key, known in choices.items():
            if checked[key] not in known:
                raise unknown_name(f'{key} at station "{self.name}",', checked[key], known)
        for reason in self._unclear():
            raise InputError(f"{own} {reason}")

    @property
    def noun(self) -> str:
        return "station"

    @property
    def has_servers(self) -> bool:
        return not self.pools

    @property
    def arrival_rate(self) -> float:
        """Of customers from outside, averaged over the day if it changes."""
        return arrival_rate_of(self.arrivals, self.batch)

    @property
    def is_memoryless(self) -> bool:
        laws = (*all_of(self.service), *all_of(self.arrivals))
        return all(isinstance(law, Exponential) for law in laws)

    @property
    def blocks(self) -> bool:
        return self.when_full == "block"

    @property
    def is_never_starved(self) -> bool:
        return math.inf in all_of(self.population)

    def _unclear(self) -> Iterator[str]:
        """Why its keywords have no clear meaning together."""
        if self.discipline == "sharing":
            unshared = ("preempt", "patience", "pools", "service_batch", "breakdowns")
            for key in (key for key in unshared if getattr(self, key)):
                yield (
                    f'with discipline="sharing" nobody waits or holds a server, so {key} has no '
                    "meaning. Leave out one of the two."
                )
            if self.shift_end != "finish":
                yield "with sharing, fewer staff only slow everybody down. Leave shift_end out."
        if self.preempt and self.discipline != "priority":
            yield 'preempt needs discipline="priority", which says who may interrupt whom.'
        if self.service_batch and self.preempt:
            yield "a service batch may mix classes, so it has no one priority to pre-empt by."
        if self.service_batch and isinstance(self.service, Mapping):
            yield "a service batch may mix classes, so they need one service time for all."
        if self.blocks and self.capacity is None:
            yield 'when_full="block" is said of the station that is full, so it needs a capacity.'
        if self.blocks and self.join_chance:
            yield "with join_chance customers may turn away, but blocking holds them. Use one."
        if self.pools:
            usual = {"servers": 1, "shift_end": "finish", "stays_late": False, "breakdowns": None}
            for key in (key for key in usual if getattr(self, key) != usual[key]):
                yield f"its servers come from pools, so give {key} to a Pool, and not here."
        if self.population:
            yield from self._unclear_at_start()

    def _unclear_at_start(self) -> Iterator[str]:
        for key in ("patience", "join_chance"):
            if getattr(self, key):
                yield (
                    f"its population begins again here at once, so {key} would send a customer "
                    "round for ever. Start the population at another station."
                )
        if not self.is_never_starved:
            if self.capacity is not None and not self.blocks:
                yield 'its population cannot be lost here. Use when_full="block", or no capacity.'
        elif self.servers == math.inf or self.discipline == "sharing" or self.service_batch:
            yield (
                "an infinite population feeds each free server with one customer, so it cannot "
                "have infinite servers, sharing or a service batch. Give a large number instead."
            )
        elif all_of(self.population).count(math.inf) > 1:
            yield "nothing says which class a free server takes. Make only one population infinite."


def _population(what: str, size: Any) -> float:
    return math.inf if isinstance(size, float) and size == math.inf else checks.whole(what, size, 0)


def _chances(what: str, given: Any) -> tuple[float, ...]:
    chances = checks.numbers(what, given)
    if chances.ndim != 1 or not chances.any() or not ((chances >= 0) & (chances <= 1)).all():
        raise InputError(
            f"{what} must list chances from 0 to 1, one for each number present, as in "
            f"[1, 1, 0.5, 0], not {given!r}."
        )
    return tuple(chances.tolist())
