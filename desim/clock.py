"""Convert between model time, which starts at 0, and times of day such as "Mon 08:30"."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from desim.errors import InputError, unknown_name

HOUR, DAY = 3600, 86_400
SECONDS_IN = {"seconds": 1, "minutes": 60, "hours": HOUR, "days": DAY}
DAY_NAMES = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
WEEKDAYS = tuple(name[:3] for name in DAY_NAMES)
LABEL_CHARACTERS = 44  # that fit side by side under a plot
_TIME = re.compile(rf"(?:({'|'.join(WEEKDAYS)}) +)?([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")


@dataclass(frozen=True)
class Clock:
    """Model time is counted in `unit`, from the time of day `opens`."""

    unit: str
    opens: str = "00:00"

    def __post_init__(self) -> None:
        if not isinstance(self.unit, str) or self.unit not in SECONDS_IN:
            raise unknown_name("time_unit", self.unit, SECONDS_IN)
        _parse("opens", self.opens)

    def names(self, times: list[float]) -> list[str]:
        """Each time on the clock; with its day, if they span more than one or `opens` has one."""
        weekday, opening = _parse("opens", self.opens)
        instants = [opening + round(time * SECONDS_IN[self.unit]) for time in times]
        if len(set(instants)) < len(instants):  # less than a second apart
            return [f"{time:g}" for time in times]
        width = len("00:00:00" if any(instant % 60 for instant in instants) else "00:00")
        names = []
        for instant in instants:
            day, seconds = divmod(instant, DAY)
            name = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"[:width]
            if weekday is not None and instants[-1] - opening < 7 * DAY:
                name = f"{WEEKDAYS[(weekday + day) % 7]} {name}"
            elif instants[-1] - opening >= DAY:
                name = f"day {day + 1} {name}"
            names.append(name)
        return names

    def in_words(self, duration: float, digits: int = 3) -> str:
        """In the largest unit of which there is at least one, such as "20 seconds"."""
        seconds = duration * SECONDS_IN[self.unit] * (1 + 1e-9)
        unit = next((u for u in reversed(SECONDS_IN) if seconds >= SECONDS_IN[u]), "seconds")
        number = f"{float(f'{seconds / SECONDS_IN[unit]:.{digits}g}'):g}"
        return f"{number} {unit.removesuffix('s') if number == '1' else unit}"

    def moment(self, time: float) -> tuple[int | None, int]:
        """The weekday, if `opens` has one, and the seconds since the first day's midnight."""
        weekday, opening = _parse("opens", self.opens)
        seconds = opening + round(time * SECONDS_IN[self.unit])
        return None if weekday is None else (weekday + seconds // DAY) % 7, seconds

    def time_of(self, what: str, text: str) -> float:
        """The model time at which the clock first shows `text`."""
        (first_day, opening), (day, seconds) = _parse("opens", self.opens), _parse(what, text)
        if day is None:
            return (seconds - opening) % DAY / SECONDS_IN[self.unit]
        if first_day is None:
            raise InputError(f'{what} names a weekday, so opens needs one too, as in "Mon 00:00".')
        return ((day - first_day) * DAY + seconds - opening) % (7 * DAY) / SECONDS_IN[self.unit]


def label_places(labels: Sequence[str]) -> range:
    """Which intervals to label under a plot: whole days, or a step that divides their number."""
    least = math.ceil(len(labels) * max(map(len, labels)) / LABEL_CHARACTERS)
    next_day = [i for i, label in enumerate(labels) if i and label[-5:] == labels[0][-5:]]
    steps = [k for k in next_day if k >= least] or [
        k for k in range(least, 2 * least) if len(labels) % k == 0
    ]
    return range(0, len(labels), [*steps, least][0])


def format_time_of_day(seconds: float) -> str:
    """The time of day, to the minute, so many seconds after some midnight."""
    minutes = int(seconds % DAY // 60)
    return f"{minutes // 60:02}:{minutes % 60:02}"


def seconds_after_midnight(what: str, text: str) -> int:
    return DAY if text == "24:00" else _parse(what, text)[1]


def _parse(what: str, text: object) -> tuple[int | None, int]:
    """The weekday, if there is one, and the seconds since midnight."""
    found = _TIME.fullmatch(text.strip().title()) if isinstance(text, str) else None
    if found is None:
        raise InputError(
            f'{what} must be a time of day such as "08:30" or "Mon 08:30", not {text!r}.'
        )
    day, hours, minutes, seconds = found.groups()
    weekday = None if day is None else WEEKDAYS.index(day)
    return weekday, 3600 * int(hours) + 60 * int(minutes) + int(seconds or 0)
