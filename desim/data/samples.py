"""Rough readings of a log's first rows, to check one column against others before roles are known.

Each array has an entry for each of the layout's sampled rows, and NaN where a cell is unreadable.
"""

from collections.abc import Sequence

import numpy as np

from desim.arrays import Array
from desim.clock import DAY
from desim.data import headers, inference, times
from desim.data.columns import SheetLayout
from desim.data.options import UNITS

LIKELY_UNITS = ("seconds", "minutes", "hours", "milliseconds")
_MATERIAL = 0.2  # the share by which two means must differ to disagree
_SLACK = 5  # seconds by which two systems may time the same thing differently


def numbers(layout: SheetLayout, title: str) -> Array:
    texts = layout.sampled_cells(layout.titles.index(title))
    return np.array([next(iter(inference.plain_numbers([text])), np.nan) for text in texts])


def lengths(layout: SheetLayout, titles: Sequence[str], unit: str) -> Array:
    """The sum of some durations, in seconds. `unit` is for those whose header names none."""
    parts = []
    for title in titles:
        part = numbers(layout, title) * UNITS[headers.unit_in(title) or unit]
        for i, text in enumerate(layout.sampled_cells(layout.titles.index(title))):
            if (seconds := times.clock_seconds(text)) is not None:
                part[i] = seconds / (60 if text.count(":") == 1 and unit == "seconds" else 1)
        parts.append(part)
    return np.asarray(parts[0] + np.nansum(parts[1:], axis=0))


def clock_times(layout: SheetLayout, title: str) -> Array:
    """Seconds after midnight. A bare 0:00:00 is taken for a missing time."""
    plain = numbers(layout, title)
    known = plain[plain > 0]
    if len(known) and (unit := inference.epoch_unit(known)):
        return np.where(plain > 0, plain * UNITS[unit] % DAY, np.nan)
    found = map(times.date_and_seconds, layout.sampled_cells(layout.titles.index(title)))
    return np.array([seconds if date or seconds else None for date, seconds in found], float)


def span(layout: SheetLayout, earlier: str, later: str) -> Array:
    """The seconds from one time of day to the next, or slightly back."""
    difference = clock_times(layout, later) - clock_times(layout, earlier)
    return np.asarray((difference + DAY / 6) % DAY - DAY / 6)


def compare_times(layout: SheetLayout, first: str, second: str) -> int:
    """The number of rows in which the first is later, less those in which it is earlier."""
    ahead = numbers(layout, first) - numbers(layout, second)
    ahead = np.where(
        np.isnan(ahead), clock_times(layout, first) - clock_times(layout, second), ahead
    )
    cells = (layout.sampled_cells(layout.titles.index(title)) for title in (first, second))
    days = [times.days_between(other, one) for one, other in zip(*cells, strict=True)]
    return int(np.nansum(np.sign(ahead + DAY * np.array(days))))


def means(one: Array, other: Array) -> tuple[float, float]:
    """Over the rows that have both."""
    both = (one >= 0) & (other >= 0)
    return (float(one[both].mean()), float(other[both].mean())) if both.any() else (0, 0)


def agrees(layout: SheetLayout, titles: Sequence[str], seconds: Array) -> bool:
    """Whether a sum of durations has about the same mean, in any unit that it may be in."""
    for unit in LIKELY_UNITS:
        stated = lengths(layout, titles, unit)
        one, other = means(seconds, np.where(stated > 0, stated, np.nan))  # 0 stands for none
        rounding = 60 if (headers.unit_in(titles[0]) or unit) == "minutes" else 2 * _SLACK
        if abs(one - other) <= max(_MATERIAL * max(one, other), rounding):
            return True
    return False


def coincide(one: Array, other: Array) -> bool:
    """Whether nearly every row has the same positive length in both, but for rounding."""
    both = (one > _SLACK) & np.isfinite(other)
    close = np.abs(one - other)[both] <= _SLACK + 0.02 * one[both]
    return bool(both.sum() >= inference.MIN_TO_INFER_ORDER and close.mean() >= 0.9)


def matching_spans(
    layout: SheetLayout, title: str, timestamps: Sequence[str]
) -> list[tuple[str, str, str]]:
    """Each pair of timestamps whose difference is this duration, and the unit that makes it so."""
    clocks = {each: clock_times(layout, each) for each in timestamps}
    units = [named] if (named := headers.unit_in(title)) else LIKELY_UNITS
    readings = {unit: lengths(layout, [title], unit) for unit in units}
    return [
        (earlier, later, unit)
        for unit, seconds in readings.items()
        for earlier in timestamps
        for later in timestamps
        if earlier != later and coincide(seconds, clocks[later] - clocks[earlier])
    ]
