"""Coverage: which settings put how many people on duty in each interval of a day or a week.

It is the matrix of a set-covering problem (Dantzig, 1954). A model that declares it lets a search
change all intervals at once, since each mostly affects its own customers and their neighbours.
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np
from numpy.typing import ArrayLike

from desim import checks
from desim.arrays import Array
from desim.errors import InputError
from desim.outputs import Outputs


@dataclass(frozen=True, eq=False)
class Coverage:
    """The value of a model's attribute `coverage`, or of that argument of `adapt`.

    Args:
        settings: For each setting that staffs the model, the people that one unit of each of its
            entries puts on duty, as [interval, entry] or [team, interval, entry]. A number n
            stands for n intervals with an entry each.
        repeat: Whether the first interval follows the last, as in a `Schedule`.
        planned: A function of the settings that gives any outputs which the plan alone fixes,
            such as its cost. They must be linear in it.

    Example:
        >>> import desim
        >>> shifts = [[1, 0], [1, 1], [0, 1]]  # two shifts that overlap in the second interval
        >>> desim.Coverage({"roster": shifts, "floaters": 3}, repeat=False).intervals
        3
    """

    settings: Mapping[str, ArrayLike]
    _: KW_ONLY
    repeat: bool = True
    planned: Callable[..., Outputs] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.settings, Mapping) or not self.settings:
            raise InputError('Coverage takes a dict by setting, such as {"staff": 24}.')
        counts = {name: self.of(name).shape[1] for name in self.settings}
        if len(set(counts.values())) > 1:
            raise InputError(f"The settings of a Coverage differ in their intervals: {counts}.")

    @property
    def intervals(self) -> int:
        return int(self.of(next(iter(self.settings))).shape[1])

    def of(self, setting: str) -> Array:
        """As [team, interval, entry]."""
        what = f'The coverage of "{setting}"'
        given = checks.numbers(what, self.settings[setting])
        if given.ndim == 0:
            given = np.eye(checks.whole(what, given.item()))
        if given.ndim not in (2, 3) or not (np.isfinite(given) & (given >= 0)).all():
            raise InputError(
                f"{what} must be a number of intervals, or a table of people on duty as "
                "[interval, entry], with nothing negative."
            )
        return given.reshape(-1, *given.shape[-2:])
