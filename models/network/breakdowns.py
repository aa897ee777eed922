"""Servers that fail and are repaired."""

from dataclasses import dataclass

from desim import checks
from desim.distributions import Distribution, as_non_negative
from desim.errors import unknown_name

CLOCKS = ("always", "working")


@dataclass(frozen=True, kw_only=True)
class Breakdowns:
    """Each server fails by itself, and its repair begins at once.

    An interrupted customer resumes its work on the next server that is free, before any new one.

    uptime: the law of the time from a repair to the next failure.
    repair: the law of one repair time.
    clock: the uptime runs "always", or only while the server is "working".
    """

    uptime: Distribution
    repair: Distribution
    clock: str = "always"

    def __post_init__(self) -> None:
        checked = vars(self)
        checked["uptime"] = as_non_negative("The uptime between breakdowns", self.uptime)
        checked["repair"] = as_non_negative("The repair time", self.repair)
        checks.positive("The mean uptime between breakdowns", self.uptime.mean)
        if self.clock not in CLOCKS:
            raise unknown_name("clock of breakdowns", self.clock, CLOCKS)

    @property
    def availability(self) -> float:
        """The share of time for which a server that never lacks work can do it."""
        return self.uptime.mean / (self.uptime.mean + self.repair.mean)
