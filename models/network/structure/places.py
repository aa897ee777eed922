"""A station or a junction as one class of customers sees it."""

from collections.abc import Mapping
from dataclasses import dataclass

from desim.distributions import Deterministic, Distribution
from desim.schedule import Schedule
from models.network.structure.by_class import ArrivalLaws, Laws, of_class

NO_STATION = -1
NO_WORK = Deterministic(value=0)


@dataclass(frozen=True)
class Place:
    """name: that of its random streams. words: how an error speaks of it.

    station: its index, or NO_STATION at a junction. rank: its class's index; 0 is the highest.
    branches: at a junction, the places that it leads to. forks: whether it leads to all of them.
    counts_waiting: whether a choice among them goes by those who wait, and not by all present.
    """

    name: str
    words: str
    station: int
    rank: int
    service: Distribution = NO_WORK
    arrivals: Distribution | Schedule | None = None
    batch: Distribution | None = None
    patience: Distribution | None = None
    wait_limit: float = 0.0
    population: float = 0
    capacity: int | None = None
    branches: tuple[int, ...] = ()
    forks: bool = False
    counts_waiting: bool = False

    @property
    def title(self) -> str:
        """Its `words`, as an error opens with them."""
        return self.words[0].upper() + self.words[1:]

    @property
    def chooses(self) -> bool:
        return bool(self.branches) and not self.forks

    @property
    def arrival_rate(self) -> float:
        return arrival_rate_of(self.arrivals, self.batch)

    @property
    def batch_size(self) -> float:
        return self.batch.mean if self.batch else 1.0


def arrival_rate_of(arrivals: ArrivalLaws, batch: Laws) -> float:
    """Of customers, of all classes, averaged over any day."""
    if isinstance(arrivals, Mapping):
        return sum(arrival_rate_of(arrivals[name], of_class(batch, name)) for name in arrivals)
    if arrivals is None:
        return 0.0
    rate = arrivals.mean if isinstance(arrivals, Schedule) else 1 / arrivals.mean
    return rate * batch.mean if isinstance(batch, Distribution) else rate
