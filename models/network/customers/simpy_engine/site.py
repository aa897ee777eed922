"""What all parts of one run share."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

from models.network.customers.plan import CustomerPlan
from models.network.customers.simpy_engine.books import Books
from models.network.ties import TiedEnvironment


@dataclass
class Site:
    """draws: a sampler for each reserve. rooms, teams: filled in once they have been made."""

    plan: CustomerPlan
    env: TiedEnvironment
    books: Books
    draws: Sequence[Callable[[], float]]
    tickets: Iterator[int] = field(default_factory=count)
    rooms: list[Any] = field(default_factory=list)
    teams: list[Any] = field(default_factory=list)
