"""Shrinkage as random absences. Both engines follow these rules.

At the ticks of a Poisson process, one of a fixed number of places is picked, some of them empty. A
person who is present asks for an absence with probability s, and one who is away returns with
probability 1 − s. In the long run a share s of the staff is therefore away, however busy the others
are. An absence begins when a server is free, so it interrupts no service.

The number of places seldom depends on the staff, and every tick takes the same draws. So two
settings see nearly the same absences (common random numbers).
"""

import math
from typing import NamedTuple

_FEWEST_PLACES = 8
HANDLE_TIMES_A_PICK = 3  # the mean time between two picks of one place


class Absences(NamedTuple):
    """One group's shrinkage. `sampler` gives uniform draws, and the next the gaps between ticks."""

    share: float
    places: int
    sampler: int


def places_for(most_staff: float) -> int:
    return int(2 ** math.ceil(math.log2(max(most_staff, _FEWEST_PLACES))))


def change_at_tick(share: float, pick: float, servers: int, away: int) -> int:
    """The change in the absences asked for. `pick` is uniform over the places."""
    if pick < away * (1 - share):
        return -1
    return int(servers - (servers - away) * share <= pick < servers)


def after_staff_change(share: float, uniform: float, old: int, new: int, absent: int) -> int:
    """The absences asked for, once the staff has gone from `old` to `new`. Rounding is random."""
    if new >= old:
        return absent + int((new - old) * share + uniform)
    return int(absent * new / old + uniform)
