"""Points between stations at which a customer chooses a queue, or splits into tasks.

Routing leads to a junction as to a station, and customers may arrive at one from outside. It takes
no time, and has no outputs.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeAlias

from desim.errors import InputError, unknown_name
from models.network.structure.by_class import ArrivalLaws, Laws, check_source
from models.network.structure.names import check_name, checked_names

COUNTINGS = ("present", "waiting")


@dataclass(frozen=True)
class Shortest:
    """Customers join whichever of some stations has the fewest, and then stay in that queue.

    A full station is chosen only if all are full. Chance settles a tie.

    counting: those "present", or only those "waiting".
    arrivals, batch: from outside, as for a Station.
    """

    name: str
    _: KW_ONLY
    among: Sequence[str]
    counting: str = "present"
    arrivals: ArrivalLaws = None
    batch: Laws = None

    def __post_init__(self) -> None:
        _check(self, "among")
        if self.counting not in COUNTINGS:
            raise unknown_name(f'counting at "{self.name}",', self.counting, COUNTINGS)

    @property
    def title(self) -> str:
        return f'Junction "{self.name}"'

    @property
    def branches(self) -> Sequence[str]:
        return self.among


@dataclass(frozen=True)
class Fork:
    """A customer splits into a task for each of some stations, and goes on when all are done.

    join: a name for the point at which the tasks meet. Routing must lead every task to it, and
        routing from it says where the customer goes next.
    arrivals, batch: from outside, as for a Station.
    """

    name: str
    _: KW_ONLY
    into: Sequence[str]
    join: str | None = None
    arrivals: ArrivalLaws = None
    batch: Laws = None

    def __post_init__(self) -> None:
        _check(self, "into")
        if not isinstance(self.join, str) or not self.join:
            raise InputError(
                f"{self.title} has no join, so nothing says when its customer goes on. Name one, "
                f'as in join="done", and route each of its tasks to it: {{"{self.into[0]}": '
                '{"done": 1}}.'
            )

    @property
    def title(self) -> str:
        return f'Fork "{self.name}"'

    @property
    def branches(self) -> Sequence[str]:
        return self.into


Junction: TypeAlias = Shortest | Fork


def _check(junction: Junction, branches: str) -> None:
    check_name("junction", junction.name)
    own, checked = f"{junction.title}:", vars(junction)
    checked[branches] = checked_names(f"{own} {branches}", checked[branches])
    if len(junction.branches) < 2:
        raise InputError(f"{own} {branches} must name two or more stations.")
    check_source(junction.title, checked)
