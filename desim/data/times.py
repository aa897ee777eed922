"""Read durations such as 0:12:30, and timestamps in their common spellings, as seconds."""

import datetime
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from desim.data.numbers import Entry
from desim.data.sheets import Sheet

_DAY = 86_400
_CLOCK = re.compile(
    r"(?<![\d:.])(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([ap])?(?(4)\.?\s?m\.?)"
    r"\s*(Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_WORDED_DATE = re.compile(r"(?=.*[A-Za-z]{3})(?=(?:\D*\d+){2}\D*$)[\w ,./-]{7,40}")


def is_clock(text: str) -> bool:
    return bool(_CLOCK.match(text))


def is_time_of_day(text: str) -> bool:
    """Whether a clock reading has a.m., p.m. or a zone, which no duration does."""
    found = _CLOCK.match(text)
    return bool(found and (found[4] or found[5]))


def is_date(text: str) -> bool:
    date = _split(text)[0]
    return bool(date) and any(_day_number(date, first) for first in (True, False))


def read_durations(sheet: Sheet, entries: Sequence[Entry], clock: str | None) -> list[float]:
    seconds = []
    for row, cell in entries:
        found = _CLOCK.match(text := str(cell).strip())
        if not found or found[4] or found[5]:
            raise sheet.error(row, f'"{text[:40]}" is not a duration like the others (h:mm:ss).')
        if found[3] is None and clock is None:
            raise sheet.error(
                row,
                f'"{text}" is ambiguous: hours and minutes, or minutes and seconds. Set clock to '
                '"h:mm" or "m:ss", or kind to "timestamps" for times of day.',
            )
        seconds.append(_seconds(found) / (60 if found[3] is None and clock == "m:ss" else 1))
    return seconds


def read_timestamps(sheet: Sheet, entries: Sequence[Entry], dates: str | None) -> list[float]:
    """Seconds since the first entry's midnight."""
    parts = [_split(str(cell).strip()) for _, cell in entries]
    day_first = _order(sheet, entries, [date for date, _ in parts], dates)
    first_date, first_clock = parts[0]
    origin, zoned = _day_number(first_date, day_first) or 0, bool(first_clock and first_clock[5])
    seconds = []
    for (row, cell), (date, clock) in zip(entries, parts, strict=True):
        day = _day_number(date, day_first) if date else 0
        if day is None or bool(date) != bool(first_date) or (clock and int(clock[1]) > 24):
            raise sheet.error(row, f'"{str(cell)[:40]}" is not a timestamp like the others.')
        if clock and first_clock and bool(clock[5]) != zoned:
            raise sheet.error(row, "some timestamps have a time zone, and some do not.")
        seconds.append((day - origin) * _DAY + (_seconds(clock) if clock else 0))
        if not date and len(seconds) > 1 and seconds[-1] < seconds[-2] - _DAY / 8:
            raise sheet.error(
                row, f'"{cell}" goes back in time. If a new day starts, add the dates.'
            )
    return seconds


def _split(text: str) -> tuple[str, re.Match[str] | None]:
    clock = _CLOCK.search(text) if len(text) < 80 else None
    return (text[: clock.start()].rstrip(" ,T_") if clock else text), clock


def _seconds(clock: re.Match[str]) -> float:
    hours, minutes, seconds, half, zone = clock.groups()
    hour = int(hours) % 12 + 12 * (half in "pP") if half else int(hours)
    total = 3600 * hour + 60 * int(minutes) + (float(seconds.replace(",", ".")) if seconds else 0)
    digits = re.sub(r"\D", "", zone) if zone else ""
    if digits:
        total -= (-1 if "-" in zone else 1) * (3600 * int(digits[:2]) + 60 * int(digits[2:] or 0))
    return total


@lru_cache(maxsize=100_000)
def _day_number(text: str, day_first: bool) -> int | None:
    """None unless this is a valid date. Dots, as in 3.4.2026, always put the day first."""
    from dateutil import parser

    try:
        if found := _NUMERIC_DATE.fullmatch(text):
            a, b, c = int(found[1]), int(found[3]), int(found[4])
            if len(found[1]) == 4:
                return datetime.date(a, b, c).toordinal()
            day, month = (a, b) if day_first or found[2] == "." else (b, a)
            return datetime.date(c + 2000 * (c < 100), month, day).toordinal()
        if _WORDED_DATE.fullmatch(text):
            date: datetime.date = parser.parse(
                text, default=datetime.datetime(2000, 1, 1), dayfirst=True
            )
            return date.toordinal()
    except (ValueError, OverflowError):
        pass
    return None


def _order(sheet: Sheet, entries: Sequence[Entry], texts: list[str], dates: str | None) -> bool:
    """Whether the day comes first: as told, or as the dates show, unless it makes no difference."""
    if dates is not None:
        return dates == "day-first"
    distinct = [text for text in dict.fromkeys(texts) if text]
    readings = [[_day_number(text, first) for text in distinct] for first in (True, False)]
    if any(None in reading for reading in readings):
        return readings[0].count(None) <= readings[1].count(None)
    differences = np.subtract(*np.array(readings))
    if len(set(differences.tolist())) > 1:
        text = distinct[int(np.flatnonzero(differences)[0])]
        raise sheet.error(
            entries[texts.index(text)][0],
            f'"{text}" is ambiguous: the day or the month could come first. '
            'Set dates to "day-first" or "month-first".',
        )
    return True
