"""Times of day, such as "08:30" or "Mon 08:30", for a model whose own time starts at 0."""

import re
from dataclasses import dataclass

from desim.errors import InputError, unknown_name

SECONDS_IN = {"seconds": 1, "minutes": 60, "hours": 3600, "days": 86400}
_WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_DAY = SECONDS_IN["days"]
_TIME = re.compile(rf"(?:({'|'.join(_WEEKDAYS)}) +)?([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d))?")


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
        moments = [opening + round(time * SECONDS_IN[self.unit]) for time in times]
        if len(set(moments)) < len(moments):  # less than a second apart
            return [f"{time:g}" for time in times]
        width = len("00:00:00" if any(moment % 60 for moment in moments) else "00:00")
        names = []
        for moment in moments:
            day, seconds = divmod(moment, _DAY)
            name = f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"[:width]
            if weekday is not None and moments[-1] - opening < 7 * _DAY:
                name = f"{_WEEKDAYS[(weekday + day) % 7]} {name}"
            elif moments[-1] - opening >= _DAY:
                name = f"day {day + 1} {name}"
            names.append(name)
        return names

    def in_words(self, duration: float) -> str:
        """In the largest unit of which there is at least one, such as "20 seconds"."""
        seconds = duration * SECONDS_IN[self.unit] * (1 + 1e-9)
        unit = next((u for u in reversed(SECONDS_IN) if seconds >= SECONDS_IN[u]), "seconds")
        number = f"{seconds / SECONDS_IN[unit]:.3g}"
        return f"{number} {unit.removesuffix('s') if number == '1' else unit}"

    def time_of(self, what: str, text: str) -> float:
        """The model time at which the clock first shows `text`."""
        (first_day, opening), (day, seconds) = _parse("opens", self.opens), _parse(what, text)
        if day is None:
            return (seconds - opening) % _DAY / SECONDS_IN[self.unit]
        if first_day is None:
            raise InputError(f'{what} names a weekday, so opens needs one too, as in "Mon 00:00".')
        return ((day - first_day) * _DAY + seconds - opening) % (7 * _DAY) / SECONDS_IN[self.unit]


def _parse(what: str, text: object) -> tuple[int | None, int]:
    """The weekday, if there is one, and the seconds since midnight."""
    found = _TIME.fullmatch(text.strip().title()) if isinstance(text, str) else None
    if found is None:
        raise InputError(
            f'{what} must be a time of day such as "08:30" or "Mon 08:30", not {text!r}.'
        )
    day, hours, minutes, seconds = found.groups()
    weekday = None if day is None else _WEEKDAYS.index(day)
    return weekday, 3600 * int(hours) + 60 * int(minutes) + int(seconds or 0)
