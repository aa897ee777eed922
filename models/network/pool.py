"""Server groups. Each has identical servers: a station's own, or a pool that stations share."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import TYPE_CHECKING

from desim import checks
from desim.errors import InputError, unknown_name
from desim.schedule import Schedule
from desim.shifts.resource import SHIFT_ENDS
from models.network.breakdowns import Breakdowns
from models.network.fields.names import check_name, checked_names
from models.network.shift import Shift


def checked_shrinkage(what: str, given: object) -> float:
    share = checks.non_negative(what, given)
    if share >= 1:
        raise InputError(f"{what} must be under 1, as in 0.3 for 30%, not {share:g}.")
    return share


class ServerGroup:
    """Identical servers. A dataclass that derives from this declares the fields."""

    if TYPE_CHECKING:
        noun: str
        fewest_servers: int
        name: str
        servers: float | Schedule | Sequence[Shift]
        shift_end: str
        stays_late: bool
        breakdowns: Breakdowns | None
        shrinkage: float

    @property
    def title(self) -> str:
        """How an error names it: Station "till"."""
        return f'{self.noun.title()} "{self.name}"'

    @property
    def has_servers(self) -> bool:
        return True

    @property
    def shifts(self) -> Sequence[Shift]:
        return self.servers if isinstance(self.servers, tuple) else ()

    @property
    def is_scheduled(self) -> bool:
        return isinstance(self.servers, Schedule | tuple)

    @property
    def availability(self) -> float:
        return self.breakdowns.availability if self.breakdowns else 1.0

    @property
    def may_shrink(self) -> bool:
        """Whether its servers could have shrinkage."""
        return self.has_servers and self.servers != math.inf and not self.breakdowns

    def _check_servers(self) -> None:
        check_name(self.noun, self.name)
        own = f"{self.title}:"
        vars(self)["servers"] = self._checked_servers(own)
        if self.stays_late and not self.is_scheduled:
            raise InputError(f"{own} stays_late needs servers that follow a Schedule, or shifts.")
        if self.shift_end not in SHIFT_ENDS:
            where = f'shift_end at {self.noun} "{self.name}",'
            raise unknown_name(where, self.shift_end, SHIFT_ENDS)
        vars(self)["shrinkage"] = checked_shrinkage(f"{own} shrinkage", self.shrinkage)
        if self.shrinkage and (self.breakdowns or self.servers == math.inf):
            raise InputError(
                f"{own} shrinkage needs a finite number of servers, who have no breakdowns."
            )
        if self.breakdowns is None:
            return
        if not isinstance(self.breakdowns, Breakdowns):
            raise InputError(f"{own} breakdowns must be models.Breakdowns(uptime=, repair=).")
        if self.servers == math.inf:
            raise InputError(f"{own} infinite servers cannot break down. Give their number.")
        if self.shift_end == "overtime":
            raise InputError(
                f'{own} with shift_end="overtime" the next shift needs servers of its own, while '
                'breakdowns belong to a fixed set of them. Use "finish" or "handover".'
            )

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
        return checks.whole(f"{own} servers", servers, self.fewest_servers)


@dataclass(frozen=True)
class Pool(ServerGroup):
    """Servers for the stations that name this pool in their `pools`: skills-based routing.

    A skill is a class, a station, or one class at one station, as in "urgent at triage".

    Args:
        name: Its name in the stations' `pools`.
        serves: A list of skills, or a dict that gives each a speed; at 0.8, work of 4 takes 5. By
            default the pool serves everybody at its stations, at speed 1.
        prefers: The skills that a freed server looks at first, in order. Among the others it takes
            whoever has waited longest, unless the station has a discipline of its own.
        servers, shift_end, stays_late, breakdowns, shrinkage: As for a Station. A pool may have
            no servers.

    Example:
        >>> import desim, models
        >>> times = desim.Exponential(mean=1)
        >>> desks = [models.Station(name, times, arrivals=times, pools=["clerks"]) for name in "ab"]
        >>> clerks = models.Pool("clerks", servers=4)
        >>> models.QueueNetwork(desks, pools=[clerks]).loads().round(6).tolist()
        [0.5, 0.5]
    """

    name: str
    _: KW_ONLY
    servers: float | Schedule | Sequence[Shift] = 1
    serves: Sequence[str] | Mapping[str, float] | None = None
    prefers: Sequence[str] = ()
    shift_end: str = "finish"
    stays_late: bool = False
    breakdowns: Breakdowns | None = None
    shrinkage: float = 0.0

    noun, fewest_servers = "pool", 0

    def __post_init__(self) -> None:
        self._check_servers()
        own, checked = f"{self.title}:", vars(self)
        if self.servers == math.inf:
            raise InputError(
                f"{own} a pool needs a finite number of servers. Where nobody ever waits, give "
                "the station servers=math.inf."
            )
        checked["prefers"] = checked_names(f"{own} prefers", self.prefers)
        if self.serves is not None:
            speeds = self.serves if isinstance(self.serves, Mapping) else {}
            checked["serves"] = {
                skill: checks.positive(f'{own} the speed for "{skill}"', speeds.get(skill, 1))
                for skill in checked_names(f"{own} serves", self.serves)
            }
