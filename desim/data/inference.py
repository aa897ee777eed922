"""Type inference: whether a column holds durations, timestamps, dates, intervals or counts."""

import re
from collections.abc import Sequence

import numpy as np

from desim.arrays import Array
from desim.clock import DAY, HOUR
from desim.data import headers, times
from desim.data.columns import SheetLayout, mostly
from desim.data.filters import weekday_of
from desim.data.numbers import is_number

MIN_TO_INFER_ORDER = 12  # so many values are not in order by chance

_UNIX_SECONDS = (0.9e9, 2.6e9)  # the years 1998 to 2052
_DURATIONS = ("gap", "wait", "wrap_up", "hold", "service", "work")
_WITH_UNIT = re.compile(r"(?i)[\d.,]+ ?(s|secs?|seconds|m|mins?|minutes)")
_DAY_LABEL = re.compile(r"(?i)(day ?)?\d{1,3}")


def is_ordered(values: Array) -> bool:
    """Whether nearly every step goes the same way, as in a log with a few rows out of place."""
    steps = np.sign(np.diff(values))
    steps = steps[steps != 0]
    return len(steps) > 2 and abs(steps.mean()) >= 0.6 + 1.2 / len(steps)


def clock_kind(layout: SheetLayout, position: int) -> str | None:
    """Whether readings such as 10:24:10 are "timestamps" or "durations". None if it is unclear."""
    sample, title = layout.sample(position), layout.titles[position]
    if any(map(times.is_time_of_day, sample)):
        return "timestamps"
    values = np.array([s for text in sample if (s := times.clock_seconds(text)) is not None])
    if values.max() > DAY + HOUR:
        return "durations"
    ordered, middle = is_ordered(values), np.median(values[values > 0]) if values.any() else 0
    if headers.names_a_timestamp(title) and (ordered or middle >= HOUR):
        return "timestamps"
    surely_ordered = ordered and len(np.unique(values)) >= MIN_TO_INFER_ORDER
    late = middle >= 5 * HOUR
    if headers.names_a_duration(title):
        return None if surely_ordered else "durations"
    if not (surely_ordered or late):
        return "durations"
    by_name = late and headers.words_of(title) == "time"
    return "timestamps" if by_name or (late and ordered and date_columns(layout)) else None


def epoch_unit(values: Array) -> str | None:
    """The unit of plain numbers that look like a spreadsheet's or Unix's timestamps."""
    low, high = values.min(), values.max()
    if low <= 0 or high >= 1.2 * low or low == high:
        return None
    if times.SERIAL_DAYS[0] <= low and high <= times.SERIAL_DAYS[1]:
        return "days" if (values.round(3) != values).any() else None
    for unit, factor in (("seconds", 1), ("milliseconds", 1000)):
        if _UNIX_SECONDS[0] <= low / factor and high / factor <= _UNIX_SECONDS[1]:
            return unit
    return None


def plain_numbers(sample: Sequence[str]) -> Array:
    """A rough reading of a sample, good enough to tell what kind of numbers it holds."""
    plain = (text.replace(",", ".") for text in sample)
    return np.array([float(text) for text in plain if re.fullmatch(r"-?\d{1,18}(\.\d+)?", text)])


def date_columns(layout: SheetLayout) -> list[int]:
    """Those with a date and no time of day; failing that, those that name or number the days."""
    dated, labelled = [], []
    for position, title in enumerate(layout.titles):
        sample, named = layout.sample(position), headers.suggests(title, "date")
        if not sample or headers.suggests(title, "birth"):
            continue
        if mostly(times.is_date, sample):
            dated += [position] * (not any(map(times.has_clock, sample)))
        elif named and all(map(times.as_date, sample)):
            dated.append(position)
        elif mostly(lambda text: weekday_of(text) is not None, sample) or (
            named and len(title.split()) < 3 and all(map(_DAY_LABEL.fullmatch, sample))
        ):
            labelled.append(position)
    return dated or labelled


def interval_columns(layout: SheetLayout) -> list[int]:
    """Those that step through the day at an even pace, or hold ranges such as 08:00-08:30."""
    return [j for j in range(len(layout.titles)) if _holds_intervals(layout, j)]


def _holds_intervals(layout: SheetLayout, position: int) -> bool:
    sample = layout.sample(position)
    if mostly(times.range_ends, sample) or holds_hours(layout, position):
        return True
    clocks = [re.search(r"\d?\d:\d\d.*", text) for text in sample]
    values = [times.clock_seconds(found[0]) for found in clocks if found]
    if len(values) < 3 or None in values:
        return False
    steps = np.diff(np.unique(np.array(values, float)))
    even = len(steps) > 1 and steps.min() >= 60 and np.mean(steps == steps.min()) >= 0.8
    # A busy log that is rounded to minutes is even too, but its rows repeat their times.
    return bool(even and (steps.min() >= 300 or np.mean(np.diff(np.array(values)) == 0) < 0.02))


def holds_hours(layout: SheetLayout, position: int) -> bool:
    sample = layout.sample(position)
    words = headers.words_of(layout.titles[position])
    named = re.fullmatch(r"(arrival )?(hour|hr|hora)( of( the)? day)?", words)
    return bool(named and sample) and all(text.isdecimal() and int(text) <= 24 for text in sample)


def count_kind(layout: SheetLayout, position: int, *, as_arrivals: bool) -> str | None:
    """Whether plain numbers are "counts" or "rates" for intervals, going by the header."""
    title, sample = layout.titles[position], layout.sample(position)
    if not mostly(is_number, sample):
        return None
    if headers.suggests(title, "rate") and not headers.suggests(title, "service", "abandoned"):
        return "rates"
    if headers.names_a_duration(title) or headers.unit_in(title) or holds_hours(layout, position):
        return None
    if headers.suggests(title, "count"):
        whole = not (plain_numbers(sample) % 1).any()
        return "counts" if whole or interval_columns(layout) else None
    if as_arrivals or headers.suggests(title, "people"):
        return "counts" if interval_columns(layout) else None
    return None


def timestamp_columns(layout: SheetLayout) -> list[str]:
    return [title for j, title in enumerate(layout.titles) if _holds_timestamps(layout, j)]


def _holds_timestamps(layout: SheetLayout, position: int) -> bool:
    sample, title = layout.sample(position), layout.titles[position]
    if mostly(times.is_date, sample):
        return any(map(times.has_clock, sample))
    if mostly(times.is_clock, sample):
        kind = clock_kind(layout, position)
        return kind == "timestamps" or (kind is None and not headers.names_a_duration(title))
    numbers = plain_numbers(sample)
    if not mostly(is_number, sample) or len(numbers) < 3 or headers.suggests(title, "label"):
        return False
    order = np.arange(len(numbers))
    jitter = 1e-9 * (order % 2)  # a constant column has no correlation
    rising = np.corrcoef(order, numbers + jitter)[0, 1] > 0.8
    if epoch_unit(numbers) == "days":
        return True
    return headers.names_a_timestamp(title) and (rising or is_ordered(numbers))


def duration_columns(layout: SheetLayout, meaning: str) -> list[str]:
    """Those that hold durations, under a header that speaks of one of `_DURATIONS`."""
    found = []
    for position, title in enumerate(layout.titles):
        meanings = [each for each in _DURATIONS if headers.suggests(title, each)]
        if "service" in meanings and headers.suggests(title, "handle", "talk"):
            meanings = [m for m in meanings if m not in ("hold", "wrap_up")]  # "talk and hold"
        if meanings[:1] != [meaning] or headers.names_a_timestamp(title):
            continue
        is_time = headers.unit_in(title) or headers.suggests(title, "time")
        is_tally = not is_time and headers.suggests(title, "count", "tally")
        if is_tally or headers.suggests(title, "label") or headers.names_a_share(title):
            continue
        sample = layout.sample(position)
        if meaning in ("hold", "wrap_up") and not is_time and set(sample) <= {"0", "1"}:
            continue
        is_clock = mostly(times.is_clock, sample) and clock_kind(layout, position) == "durations"
        # Cells such as "12 s" cannot be read, which is better said than passed over.
        has_units = mostly(_WITH_UNIT.fullmatch, sample)
        found += [title] * (is_clock or has_units or mostly(is_number, sample))
    return found


def is_measured(layout: SheetLayout, title: str) -> bool:
    """Whether a column surely holds times as they were, and not codes or estimates."""
    is_time = headers.unit_in(title) or headers.suggests(title, "time", "handle")
    is_clock = mostly(times.is_clock, layout.sample(layout.titles.index(title)))
    return bool(is_time or is_clock) and not headers.suggests(title, "expected", "planned")
