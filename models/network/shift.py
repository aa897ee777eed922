"""A named shift in a roster."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from desim import checks
from desim.errors import InputError
from models.network.fields.names import check_name


@dataclass(frozen=True)
class Shift:
    """People who start together, take their breaks together, and leave together.

    Args:
        name: Its label in the setting `roster`.
        start: A time, or a time of day such as "08:00" if the network has a `time_unit`.
        length: From start to finish, breaks included.
        breaks: Pairs of (time after the start, length).
        cost: Of one person for one shift. `price` gives it, or by default the shift's length.
        people: How many work it, unless the setting `roster` says otherwise.

    Example:
        >>> import models
        >>> models.Shift("early", start="08:00", length=480, breaks=[(240, 30)]).spells
        [(0.0, 240.0), (270.0, 480.0)]
    """

    name: str
    _: KW_ONLY
    start: float | str
    length: float
    breaks: Sequence[Sequence[float]] = ()
    cost: float | None = None
    people: int = 1

    def __post_init__(self) -> None:
        check_name("shift", self.name)
        own = f'Shift "{self.name}":'
        checked = vars(self)
        if not isinstance(self.start, str):
            checked["start"] = checks.non_negative(f"{own} start", self.start)
        checked["length"] = checks.positive(f"{own} length", self.length)
        checked["breaks"] = self._checked_breaks(own)
        checked["people"] = checks.whole(f"{own} people", self.people, minimum=0)
        if self.cost is not None:
            checked["cost"] = checks.non_negative(f"{own} cost", self.cost)

    @property
    def price(self) -> float:
        return self.length if self.cost is None else self.cost

    @property
    def spells(self) -> list[tuple[float, float]]:
        """Its periods of work, as (from, to) after its start."""
        starts = [0.0, *(after + length for after, length in self.breaks)]
        ends = [*(after for after, _ in self.breaks), self.length]
        return list(zip(starts, ends, strict=True))

    def _checked_breaks(self, own: str) -> tuple[tuple[float, float], ...]:
        pairs = checks.numbers(f"{own} breaks", self.breaks)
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
