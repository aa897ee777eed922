"""Parse durations such as 0:12:30, and timestamps in their common formats, into seconds."""

import datetime
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np

from desim.clock import DAY, HOUR, WEEKDAYS
from desim.data.numbers import Entry
from desim.data.options import OPTION, ReadOptions
from desim.data.sheets import Worksheet

# Spreadsheets count days from 1899. These are the years 1990 to 2050.
SERIAL_DAYS = (32_874, 54_789)
_CLOCK = re.compile(
    r"(?<![\d:.])(\d+):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?\s*([ap])?(?(4)\.?\s?m\.?)"
    r"\s*(Z|UTC|GMT|(?:UTC|GMT)?[-+]\d\d(?::?\d\d)?)?$",
    re.IGNORECASE,
)
_DOTTED = re.compile(r"[012]?\d\.[0-5]\d\.[0-5]\d")
_RANGE_END = r"([012]?\d)(?:[:.]?([0-5]\d)(?::[0-5]\d)?)?\s*([ap]m)?"
_RANGE = re.compile(rf"{_RANGE_END}\s*(?:[-–~]|to)\s*{_RANGE_END}", re.IGNORECASE)
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/.]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_DAY_AND_MONTH = re.compile(r"(\d{1,2})([-/.]) ?(\d{1,2})\.?")
_WEEKDAY = re.compile(rf"({'|'.join(WEEKDAYS)})[a-z]*\b[ ,.]*", re.IGNORECASE)
# Every pattern of weekdays and leap days occurs in 28 years. The first is a leap year.
_YEARS = range(2000, 2028)
_WORDED_DATE = re.compile(r"(?=.*[A-Za-z]{3})(?=(?:\D*\d+){2}\D*$)[\w ,./-]{7,40}")


def is_clock(text: str) -> bool:
    return bool(_CLOCK.match(text))


def is_time_of_day(text: str) -> bool:
    """Whether a clock reading has a.m., p.m. or a zone, which no duration does."""
    found = _CLOCK.match(text)
    return bool(found and (found[4] or found[5]))


def is_date(text: str) -> bool:
    date = split(text)[0]
    return bool(date) and any(day_number(date, first) for first in (True, False))


def as_date(text: str) -> str | None:
    """A date that was written as a number: 20260413, 260413, or a spreadsheet's 46125."""
    if not re.fullmatch(r"\d{5,6}|\d{8}", text):
        return None
    if len(text) == len("46125"):
        day = np.datetime64("1899-12-30") + np.timedelta64(int(text), "D")
        return str(day) if SERIAL_DAYS[0] <= int(text) <= SERIAL_DAYS[1] else None
    full = text if text[6:] else f"{19 if text > '7' else 20}{text}"
    date = f"{full[:4]}-{full[4:6]}-{full[6:]}"
    return date if is_date(date) else None


def has_clock(text: str) -> bool:
    """Whether a timestamp has a time of day, other than the midnight that a bare date is given."""
    clock = split(text)[1]
    return bool(clock and local_seconds(clock))


def is_dotted(text: str) -> bool:
    return bool(_DOTTED.fullmatch(text))


def with_colons(texts: list[str]) -> list[str]:
    """Times such as 07.45.10, if there are too many among them that cannot be dates."""
    dotted = [text for text in texts[:500] if is_dotted(text)]
    if 2 * len(dotted) <= len(texts[:500]) or sum(map(is_date, dotted)) >= 0.9 * len(dotted):
        return texts
    return [text.replace(".", ":") if is_dotted(text) else text for text in texts]


def range_ends(text: str) -> tuple[str, str] | None:
    """The two times of "08:00-08:30" or "8 - 9 am"."""
    found = _RANGE.fullmatch(text)
    if not found or not ((found[2] and found[5]) or found[3] or found[6]):
        return None
    hour, minutes, meridiem, end_hour, end_minutes, end_meridiem = found.groups("")
    if end_meridiem and not meridiem:  # 11-12 pm begins in the morning
        crosses = int(hour) % 12 > int(end_hour) % 12
        meridiem = end_meridiem if not crosses else "pm" if end_meridiem[0] in "aA" else "am"
    return f"{hour}:{minutes or '00'}{meridiem}", f"{end_hour}:{end_minutes or '00'}{end_meridiem}"


def clock_seconds(text: str) -> float | None:
    """A reading such as 8:30, as hours and minutes."""
    found = _CLOCK.match(text)
    return _seconds(found) if found else None


def date_and_seconds(text: str) -> tuple[str, float | None]:
    """A timestamp's date as it is written, and its time of day."""
    date, clock = split(text)
    return date, _seconds(clock) if clock else None


def days_between(earlier: str, later: str) -> int:
    """Under the order of day and month that puts two timestamps closest. 0 without two dates."""
    one, other = split(earlier)[0], split(later)[0]
    pairs = [(day_number(one, first), day_number(other, first)) for first in (True, False)]
    return min((end - start for start, end in pairs if start and end), key=abs, default=0)


def parse_durations(
    sheet: Worksheet, entries: Sequence[Entry], options: ReadOptions
) -> list[float]:
    parsed, bad, clock = [], {}, options.clock
    for row, cell in entries:
        found = _CLOCK.match(text := str(cell).strip())
        if not found or found[4] or found[5]:
            bad[row] = f'"{text[:40]}" is not a duration like the others (h:mm:ss).'
            continue
        if found[3] is None and clock is None:
            other = f', or {OPTION.kind} to "timestamps" for times of day' * (not options.kind)
            raise sheet.error(
                row,
                f'"{text}" is ambiguous: hours and minutes, or minutes and seconds. Set '
                f'{OPTION.clock} to "h:mm" or "m:ss"{other}.',
            )
        parsed.append((_seconds(found), found[3] is None))
    if bad:
        raise sheet.bad_cells(list(bad), next(iter(bad.values())))
    if clock != "m:ss":
        return [seconds for seconds, _ in parsed]
    # A spreadsheet takes a typed 2:30 for hours and minutes, and 25:30 too, and adds ":00".
    full = [seconds for seconds, is_short in parsed if not is_short]
    padded = not any(seconds % 60 for seconds in full)
    if len(full) == len(parsed) and not padded:
        cause = 'clock "m:ss" cannot apply, as the times have three parts. Leave it out.'
        raise sheet.error(entries[0][0], cause)
    padded &= len(full) == len(parsed) or min(full, default=0) >= DAY
    return [seconds / (60 if is_short or padded else 1) for seconds, is_short in parsed]


def split(text: str) -> tuple[str, re.Match[str] | None]:
    """A timestamp's date as it is written, and its clock reading."""
    clock = _CLOCK.search(text) if len(text) < 80 else None
    return (text[: clock.start()].rstrip(" ,T_") if clock else text), clock


def local_seconds(clock: re.Match[str]) -> float:
    hours, minutes, seconds, meridiem, _ = clock.groups()
    hour = int(hours) % 12 + 12 * (meridiem in "pP") if meridiem else int(hours)
    return HOUR * hour + 60 * int(minutes) + (float(seconds.replace(",", ".")) if seconds else 0)


def _seconds(clock: re.Match[str]) -> float:
    """In UTC, if it has a zone."""
    return local_seconds(clock) + (zone_seconds(clock[5]) if clock[5] else 0)


def zone_seconds(zone: str) -> int:
    """What to add for UTC."""
    digits = re.sub(r"\D", "", zone) or "0"
    return (1 if "-" in zone else -1) * (HOUR * int(digits[:2]) + 60 * int(digits[2:] or 0))


def day_numbers(texts: list[str], day_first: bool) -> dict[str, int | None]:
    """Dates with a weekday and no year are put in the years that make their weekdays right."""
    days = {text: _checked_day(text, day_first) for text in dict.fromkeys(texts)}
    possible = {}
    for text, day in days.items():
        if day and (named := _WEEKDAY.match(text)) and day != day_number(text, day_first, 2001):
            weekday = WEEKDAYS.index(named[1].title())
            every = (day_number(text, day_first, year) for year in _YEARS)
            possible[text] = [each for each in every if each and (each - 1) % 7 == weekday]
    choices = [
        {text: min(own, key=lambda day: abs(day - first)) for text, own in possible.items()}
        for first in next(iter(possible.values()), ())
    ]
    best = min(choices, key=lambda each: max(each.values()) - min(each.values()), default={})
    first = next(iter(best.values()), 0)
    return days | {text: day if abs(day - first) <= 366 else None for text, day in best.items()}


def _checked_day(text: str, day_first: bool) -> int | None:
    """As `day_number`, but None if a date with a year does not fall on the weekday it names."""
    day, named = day_number(text, day_first), _WEEKDAY.match(text)
    if day and named and day == day_number(text, day_first, 2001):
        return day if WEEKDAYS[(day - 1) % 7] == named[1].title() else None
    return day


@lru_cache(maxsize=100_000)
def day_number(text: str, day_first: bool, year: int = _YEARS[0]) -> int | None:
    """None unless this is a valid date. Dots, as in 3.4.2026, always put the day first.

    year: for a date that gives none.
    """
    from dateutil import parser

    digits = text[named.end() :] if (named := _WEEKDAY.match(text)) else text
    if named and (short := _DAY_AND_MONTH.fullmatch(digits)):
        digits = short[2].join([short[1], short[3], str(year)])
    try:
        if found := _NUMERIC_DATE.fullmatch(digits):
            a, b, c = int(found[1]), int(found[3]), int(found[4])
            if len(found[1]) == 4:
                return datetime.date(a, b, c).toordinal()
            day, month = (a, b) if day_first or found[2] == "." else (b, a)
            century = 2000 if c < 70 else 1900 if c < 100 else 0
            return datetime.date(century + c, month, day).toordinal()
        if _WORDED_DATE.fullmatch(text):
            date: datetime.date = parser.parse(
                text, default=datetime.datetime(year, 1, 1), dayfirst=day_first
            )
            return date.toordinal()
    except (ValueError, OverflowError):
        pass
    return None


def is_day_first(
    sheet: Worksheet, dates: Mapping[str, int], options: ReadOptions, *, exact: bool
) -> bool:
    """Whether the day comes first: as given or as the dates show. It may make no difference.

    dates: each with a row that has it. exact: the dates matter, and not just the days between them.
    """
    if options.dates is not None:
        return options.dates == "day-first"
    distinct = [text for text in dates if is_date(text)]
    parsed = [[_checked_day(text, first) for text in distinct] for first in (True, False)]
    if any(None in days for days in parsed):
        return parsed[0].count(None) <= parsed[1].count(None)
    differences = np.subtract(*np.array(parsed))
    if len(set(differences.tolist())) > 1 or (exact and differences.any()):
        text = distinct[int(np.flatnonzero(differences)[0])]
        raise sheet.error(
            dates[text],
            f'"{text}" is ambiguous: the day or the month could come first. '
            f'Set {OPTION.dates} to "day-first" or "month-first".',
        )
    return True
