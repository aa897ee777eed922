"""One station of a network."""

from dataclasses import KW_ONLY, dataclass

from desim import checks
from desim.distributions import Distribution, Exponential, as_non_negative
from desim.errors import InputError


@dataclass(frozen=True)
class Station:
    """Identical servers behind one first-come, first-served queue.

    service: the law of one service time.
    arrivals: the law of the time between arrivals from outside, if there are any.
    capacity: the most customers present, those in service included. Any more are lost.
    wait_limit: the output `late` is the share of customers who queue for longer than this.
    """

    name: str
    service: Distribution
    _: KW_ONLY
    servers: int = 1
    arrivals: Distribution | None = None
    capacity: int | None = None
    wait_limit: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A station's name must be some text, not {self.name!r}.")
        own = f'Station "{self.name}":'
        checked = vars(self)
        checked["service"] = as_non_negative(f"{own} the service time", self.service)
        checked["servers"] = checks.whole(f"{own} servers", self.servers)
        checked["wait_limit"] = checks.non_negative(f"{own} wait_limit", self.wait_limit)
        if self.capacity is not None:
            checked["capacity"] = checks.whole(f"{own} capacity", self.capacity)
        if self.arrivals is not None:
            checked["arrivals"] = as_non_negative(f"{own} the time between arrivals", self.arrivals)
            checks.positive(f"{own} the mean time between arrivals", self.arrivals.mean)

    @property
    def arrival_rate(self) -> float:
        return 0.0 if self.arrivals is None else 1 / self.arrivals.mean

    @property
    def is_memoryless(self) -> bool:
        return isinstance(self.service, Exponential) and isinstance(
            self.arrivals, Exponential | None
        )
