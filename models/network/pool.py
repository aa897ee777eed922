"""Servers who work at several stations, or for some classes only."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from desim import checks
from desim.errors import InputError
from desim.schedule import Schedule
from models.network.breakdowns import Breakdowns
from models.network.shift import Shift
from models.network.structure.names import checked_names
from models.network.team import Team


@dataclass(frozen=True)
class Pool(Team):
    """Servers for the stations that name this pool in their `pools`.

    A skill is a class, a station, or one class at one station, as in "urgent at triage".

    serves: a list of skills, or a dict that gives each a speed; at 0.8, work of 4 takes 5. By
        default the pool serves everybody at its stations, at speed 1.
    prefers: the skills that a freed server turns to first, in order. Among the others it takes
        whoever has waited longest, unless the station has a discipline of its own.
    servers, shift_end, stays_late, breakdowns: as for a Station. A pool may have no servers.
    """

    name: str
    _: KW_ONLY
    servers: float | Schedule | Sequence[Shift] = 1
    serves: Sequence[str] | Mapping[str, float] | None = None
    prefers: Sequence[str] = ()
    shift_end: str = "finish"
    stays_late: bool = False
    breakdowns: Breakdowns | None = None

    def __post_init__(self) -> None:
        self._check_team()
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

    @property
    def noun(self) -> str:
        return "pool"

    @property
    def fewest_servers(self) -> int:
        return 0
