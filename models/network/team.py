"""What a station's own servers and a pool have in common: numbers, shifts and breakdowns."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING

from desim import checks
from desim.errors import InputError, unknown_name
from desim.schedule import Schedule
from desim.shifts.resource import SHIFT_ENDS
from models.network.breakdowns import Breakdowns
from models.network.shift import Shift
from models.network.structure.names import check_name


class Team:
    """Servers who are all alike. A dataclass that derives from this declares the fields."""

    if TYPE_CHECKING:
        name: str
        servers: float | Schedule | Sequence[Shift]
        shift_end: str
        stays_late: bool
        breakdowns: Breakdowns | None

    @property
    def title(self) -> str:
        """As an error opens: Station "till"."""
        return f'{self.noun.title()} "{self.name}"'

    @property
    def noun(self) -> str:
        raise NotImplementedError

    @property
    def fewest_servers(self) -> int:
        """That a fixed number may be."""
        return 1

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

    def _check_team(self) -> None:
        check_name(self.noun, self.name)
        own = f"{self.title}:"
        vars(self)["servers"] = self._checked_servers(own)
        if self.stays_late and not self.is_scheduled:
            raise InputError(f"{own} stays_late needs servers that follow a Schedule, or shifts.")
        if self.shift_end not in SHIFT_ENDS:
            where = f'shift_end at {self.noun} "{self.name}",'
            raise unknown_name(where, self.shift_end, SHIFT_ENDS)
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
