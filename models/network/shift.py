"""A named shift in a roster."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from desim import checks
from desim.errors import InputError
from models.network.fields.names import check_name


@dataclass(frozen=True)
class Shift:
    """People who start together, take their breaks together, and leave together.

    Args:
        name: Its label in the setting `roster`.
        start: A time, or a time of day such as "08:00" if the network has a `time_unit`. A list
            such as ["Mon 08:00", "Tue 08:00"] is a tour: the same people work each of those days.
        length: From start to finish, breaks included.
        breaks: Pairs of (time after the start, length).
        cost: Of one person for the shift or the tour. `price` gives it, or by default `paid_time`.
        people: How many work it, unless the setting `roster` says otherwise.
        unpaid: Those of the breaks that are not paid.
        fte: The full-time equivalent of one person on it. By default its `paid_time`, as a share of
            the most that a shift at its station or pool has.
        part_time, max_part_time: Whether it is part-time, and the largest share of the people at
            its station or pool who may be. The lowest that any shift there gives applies.
        time_unit: That of its times, if the network is to check that it has the same.

    Example:
        >>> import models
        >>> models.Shift("early", start="08:00", length=480, breaks=[(240, 30)]).spells
        [(0.0, 240.0), (270.0, 480.0)]
    """

    name: str
    _: KW_ONLY
    start: float | str | Sequence[float | str]
    length: float
    breaks: Sequence[Sequence[float]] = ()
    cost: float | None = None
    people: int = 1
    unpaid: Sequence[Sequence[float]] = ()
    fte: float | None = None
    part_time: bool = False
    max_part_time: float | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        check_name("shift", self.name)
        own = f'Shift "{self.name}":'
        checked = vars(self)
        starts = [
            each if isinstance(each, str) else checks.non_negative(f"{own} start", each)
            for each in self.starts or [self.start]
        ]
        checked["start"] = tuple(starts) if isinstance(self.start, list | tuple) else starts[0]
        checked["length"] = checks.positive(f"{own} length", self.length)
        checked["breaks"] = self._checked_breaks(own, self.breaks)
        checked["unpaid"] = self._checked_breaks(own, self.unpaid)
        if not set(self.unpaid) <= set(self.breaks):
            raise InputError(f"{own} each pair in unpaid must also be among its breaks.")
        checked["people"] = checks.whole(f"{own} people", self.people, minimum=0)
        for name in ("cost", "fte"):
            if checked[name] is not None:
                checked[name] = checks.non_negative(f"{own} {name}", checked[name])
        if self.max_part_time is not None:
            checked["max_part_time"] = checked_share(self.max_part_time)

    @property
    def starts(self) -> Sequence[Any]:
        return self.start if isinstance(self.start, list | tuple) else [self.start]

    @property
    def paid_time(self) -> float:
        """Its length less its unpaid breaks, over all its starts."""
        return len(self.starts) * (self.length - sum(length for _, length in self.unpaid))

    @property
    def price(self) -> float:
        return self.paid_time if self.cost is None else self.cost

    @property
    def spells(self) -> list[tuple[float, float]]:
        """Its periods of work, as (from, to) after its start."""
        starts = [0.0, *(after + length for after, length in self.breaks)]
        ends = [*(after for after, _ in self.breaks), self.length]
        return list(zip(starts, ends, strict=True))

    def _checked_breaks(self, own: str, given: object) -> tuple[tuple[float, float], ...]:
        pairs = checks.numbers(f"{own} breaks", given)
        if pairs.size and (pairs.ndim != 2 or pairs.shape[1] != 2):
            raise InputError(
                f"{own} breaks must be pairs of (time after the start, length), as in [(240, 30)]."
            )
        breaks, free_from = sorted((a, b) for a, b in pairs.reshape(-1, 2).tolist()), 0.0
        rounding = 1e-9 * self.length
        for after, length in breaks:
            checks.positive(f"{own} a break's length", length)
            if not (free_from - rounding <= after and after + length <= self.length + rounding):
                raise InputError(
                    f"{own} the break from {after:g} to {after + length:g} overlaps another, or "
                    f"lies outside the shift. Count from the shift's start, 0 to {self.length:g}."
                )
            free_from = after + length
        return tuple(breaks)


def checked_share(max_part_time: object) -> float:
    share = checks.non_negative("max_part_time", max_part_time)
    if share > 1:
        raise InputError(f"max_part_time is a share from 0 to 1, such as 0.25, not {share:g}.")
    return share
