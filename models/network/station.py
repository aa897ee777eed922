"""One station of a network."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real

from desim import checks
from desim.distributions import Distribution, Exponential, as_non_negative
from desim.errors import InputError, unknown_name
from desim.schedule import Schedule
from desim.shifts.resource import SHIFT_ENDS as SHIFT_ENDS
from models.network.shift import Shift


@dataclass(frozen=True)
class Station:
    """Identical servers behind one first-come, first-served queue.

    service: the law of one service time.
    servers: a number, `math.inf`, a Schedule of numbers, or a list of Shifts.
    arrivals: the law of the time between arrivals from outside, or a Schedule of Poisson rates.
    capacity: the most customers present, those in service included. Any more are lost.
    wait_limit: a customer whose service begins within this time is on time, and any other is late.
    patience: the law of how long a customer will wait for service to begin.
    shift_end: what happens if the staff falls below the number who are busy. With "finish",
        services go on, and none begins until fewer than the new number are in progress. With
        "handover", the latest to begin are suspended, and resume before any new one. With
        "overtime", their servers finish them and leave, and the others carry on meanwhile.
    stays_late: where the staff falls to 0, as for a night, the last ones stay to serve those who
        are still there. Without it, those wait until the staff is back.
    """

    name: str
    service: Distribution
    _: KW_ONLY
    servers: float | Schedule | Sequence[Shift] = 1
    arrivals: Distribution | Schedule | None = None
    capacity: int | None = None
    wait_limit: float = 0.0
    patience: Distribution | None = None
    shift_end: str = "finish"
    stays_late: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"A station's name must be some text, not {self.name!r}.")
        own = f'Station "{self.name}":'
        checked = vars(self)
        checked["service"] = as_non_negative(f"{own} the service time", self.service)
        checked["servers"] = self._checked_servers(own)
        checked["wait_limit"] = checks.non_negative(f"{own} wait_limit", self.wait_limit)
        if self.capacity is not None:
            checked["capacity"] = checks.whole(f"{own} capacity", self.capacity)
        if isinstance(self.arrivals, Schedule):
            for i, rate in enumerate(self.arrivals.values):
                what = f"{own} the arrival rate in {self.arrivals.interval_name(i)}"
                checks.non_negative(what, rate)
        elif self.arrivals is not None:
            checked["arrivals"] = as_non_negative(f"{own} the time between arrivals", self.arrivals)
            checks.positive(f"{own} the mean time between arrivals", self.arrivals.mean)
        if self.patience is not None:
            checked["patience"] = as_non_negative(f"{own} the patience", self.patience)
        if self.stays_late and not isinstance(self.servers, Schedule | tuple):
            raise InputError(f"{own} stays_late needs servers that follow a Schedule, or shifts.")
        if self.shift_end not in SHIFT_ENDS:
            raise unknown_name(f'shift_end at station "{self.name}",', self.shift_end, SHIFT_ENDS)

    @property
    def arrival_rate(self) -> float:
        """Averaged over the day, if it changes."""
        if isinstance(self.arrivals, Schedule):
            return self.arrivals.mean
        return 0.0 if self.arrivals is None else 1 / self.arrivals.mean

    @property
    def is_memoryless(self) -> bool:
        return isinstance(self.service, Exponential) and isinstance(
            self.arrivals, Exponential | None
        )

    @property
    def shifts(self) -> Sequence[Shift]:
        return self.servers if isinstance(self.servers, tuple) else ()

    def _checked_servers(self, own: str) -> object:
        servers = self.servers
        if isinstance(servers, Schedule):
            for i, count in enumerate(servers.values):
                checks.whole(f"{own} the servers in {servers.interval_name(i)}", count, minimum=0)
            return servers
        if isinstance(servers, list | tuple):
            if not servers or not all(isinstance(shift, Shift) for shift in servers):
                raise InputError(
                    f"{own} a list of servers must hold Shifts. For a number in each interval, "
                    "use desim.Schedule([...], every=...)."
                )
            return tuple(servers)
        if isinstance(servers, Real) and servers == math.inf:
            return math.inf
        return checks.whole(f"{own} servers", servers)
