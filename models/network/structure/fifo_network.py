"""A single-class network with FIFO queues and no other rule, as the counting engines see it."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from desim.distributions import Distribution, Empirical
from models.network.structure.pairs import StationClass

ANY_SOURCE, NO_SOURCE = -1, -2


@dataclass(frozen=True, eq=False)
class FifoNetwork:
    """The part that rates and servers do not change, by which engines cache their tables.

    regenerating_source: the station whose external arrivals start a cycle when they find the
        network empty; ANY_SOURCE if all are Poisson, NO_SOURCE if there are no cycles.
    may_tie: whether events can be simultaneous with positive probability.
    """

    stations: Sequence[StationClass]
    destinations: Sequence[Empirical]
    regenerating_source: int
    may_tie: bool

    @cached_property
    def order(self) -> list[int]:
        """The stations in tie-breaking order: by name, so that their listing changes nothing."""
        return sorted(range(len(self.stations)), key=lambda index: self.stations[index].name)

    @cached_property
    def arrivals(self) -> dict[int, Distribution]:
        """The interarrival distribution at each station that has one, in that order."""
        gaps = {index: self.stations[index].arrivals for index in self.order}
        return {index: own for index, own in gaps.items() if isinstance(own, Distribution)}

    def stream_name(self, purpose: str, index: int) -> str:
        """Every station has its own streams, so a change at one leaves the others' draws alone."""
        return f"{purpose}/{self.stations[index].name}"

    def first_arrivals(self, gaps: dict[int, float]) -> dict[int, float]:
        """Move each source's first arrival so that the run opens with a regeneration."""
        if self.regenerating_source == ANY_SOURCE:
            earliest = min(gaps.values())
            return {index: gap - earliest for index, gap in gaps.items()}
        return {i: 0.0 if i == self.regenerating_source else gap for i, gap in gaps.items()}
