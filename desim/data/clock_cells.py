"""Parse a column of timestamps, by splitting each cell into its date and its time of day.

A speed trick: cells that differ only in their digits have the same shape, so the regular expression
is run on one of them, and numpy reads the digits of them all. Any other cell is parsed on its own.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from desim.arrays import Array, BoolArray, IntArray
from desim.clock import DAY, HOUR
from desim.data import times
from desim.data.columns import Column, cell_text, factorize
from desim.data.options import ReadOptions
from desim.data.sheets import Cell

_Bytes = NDArray[np.uint8]

_BLOCK = 50_000  # cells at a time, to limit the memory
_FEWEST_ALIKE = 20
_MAX_DIGITS = 15  # that a float holds exactly
_ZEROED = str.maketrans("123456789", "0" * 9)


class ClockCells(NamedTuple):
    """`codes` index the distinct `dates`, as written. Then, for each cell:

    seconds: since midnight on the local clock; NaN without a time. zones: the seconds to add for
        UTC; NaN without a zone. overrun: whether the hour is past 24.
    """

    dates: list[str]
    codes: IntArray
    seconds: Array
    zones: Array
    overrun: BoolArray


def parse_timestamps(
    column: Column, options: ReadOptions, *, exact: bool = False
) -> tuple[Array, Array, int]:
    """Local seconds since the first cell's midnight, what to add for UTC, and that date or 0.

    exact: the dates themselves matter, and not just the days between them.
    """
    dates, codes, seconds, zones, overrun = split_cells(column.cells)
    rows = column.rows[np.unique(codes, return_index=True)[1]].tolist()
    exact = exact or bool(options.weekdays)
    first_rows = dict(zip(dates, rows, strict=True))
    day_first = times.is_day_first(column.sheet, first_rows, options, exact=exact)
    numbers = times.day_numbers(list(filter(None, dates)), day_first)
    days = np.array([numbers.get(date, 0) for date in dates], float)[codes]
    timed, is_dated = np.isfinite(seconds), np.mean(days == 0) < 0.5
    if (bad := np.isnan(days) | ((days > 0) != is_dated) | overrun).any():
        cause = f'"{str(column.cells[bad.argmax()])[:40]}" is not a timestamp like the others.'
        date = dates[codes[bad.argmax()]]
        if numbers.get(date, 0) is None and times.day_number(date, day_first):
            advice = "Correct it, or the order of day and month, which dates sets."
            cause = f'"{date[:40]}" has a weekday that does not fit. {advice}'
        raise column.bad_cells(column.rows[bad], cause)
    zoned = np.isfinite(zones)
    for entry in np.flatnonzero(timed & (zoned != zoned[timed.argmax()]))[:1]:
        raise column.error("some timestamps have a time zone, and some do not.", entry)
    return (days - days[0]) * DAY + np.nan_to_num(seconds), np.nan_to_num(zones), int(days[0])


def parse_dates(column: Column, options: ReadOptions, *, exact: bool = False) -> tuple[Array, int]:
    """As the seconds and origin of `parse_timestamps`, but also from numbers such as 20260413."""
    distinct, codes = factorize(column.cells)
    texts = [times.as_date(text) or text for text in map(cell_text, distinct)]
    written = replace(column, cells=[texts[code] for code in codes.tolist()])
    seconds, _, origin = parse_timestamps(written, options, exact=exact)
    return seconds, origin


def holds_dates(column: Column) -> bool:
    return column.holds(lambda text: times.is_date(times.as_date(text) or text))


def split_cells(cells: Sequence[Cell]) -> ClockCells:
    count, dates = len(cells), dict[str, int]()
    seconds, zones = np.full((2, count), np.nan)
    found = ClockCells([], np.zeros(count, np.int64), seconds, zones, np.zeros(count, bool))
    for first in range(0, count, _BLOCK):
        texts = list(map(str.strip, map(str, cells[first : first + _BLOCK])))
        left = np.ones(len(texts), bool)
        for shape, members, characters in _common_shapes(texts):
            left[members[_split_alike(shape, characters, first + members, found, dates)]] = False
        for i in np.flatnonzero(left).tolist():
            date, clock = times.split(texts[i])
            found.codes[first + i] = dates.setdefault(date, len(dates))
            if clock:
                seconds[first + i] = times.local_seconds(clock)
                zones[first + i] = times.zone_seconds(clock[5]) if clock[5] else np.nan
                found.overrun[first + i] = int(clock[1]) > 24
    # In order of appearance, as the first date is the origin of the others.
    order = np.unique(found.codes, return_index=True)[1].argsort()
    written = list(dates)
    return found._replace(dates=[written[i] for i in order], codes=order.argsort()[found.codes])


def _common_shapes(texts: list[str]) -> Iterator[tuple[str, IntArray, _Bytes]]:
    """Each with the indices of its cells, and a row of characters for each of those."""
    joined = "\0".join(texts) + "\0"
    characters = np.frombuffer(joined.encode("ascii", "replace"), np.uint8)
    ends = np.flatnonzero(characters == 0)
    if len(ends) > len(texts):
        return
    shapes, codes = factorize(joined[:-1].translate(_ZEROED).split("\0"))
    for code in np.flatnonzero(np.bincount(codes) >= _FEWEST_ALIKE):
        shape, members = shapes[code], np.flatnonzero(codes == code)
        if shape and shape.isascii():
            windows = sliding_window_view(characters, len(shape))
            yield shape, members, windows[ends[members] - len(shape)]


def _distinct(characters: _Bytes) -> tuple[list[str], IntArray]:
    """As `factorize` for rows of characters, which may be empty."""
    padded = np.pad(characters, ((0, 0), (0, 1)))
    texts, codes = np.unique(padded.view(f"S{padded.shape[1]}").ravel(), return_inverse=True)
    return [text.decode() for text in texts], codes


def _split_alike(
    shape: str, characters: _Bytes, at: IntArray, found: ClockCells, dates: dict[str, int]
) -> BoolArray:
    """Fill in the cells whose minutes and seconds are below 60, and say which they were."""
    date, clock = times.split(shape)
    if not clock or max(len(clock[1]), len(clock[3] or "")) > _MAX_DIGITS - 4:
        return np.zeros(len(at), bool)
    digits = characters - ord("0")

    def number(group: int) -> Array:
        places = [j for j in range(*clock.span(group)) if shape[j] == "0"]
        whole = digits[:, places] @ 10 ** np.arange(len(places), dtype=np.int64)[::-1]
        decimals = len(re.split("[.,]", f"{clock[group] or ''}.")[1])
        return np.asarray(whole / 10**decimals)

    hours, minutes, seconds = map(number, (1, 2, 3))
    valid = (minutes < 60) & (seconds < 60)
    at, kept = at[valid], characters[valid]
    found.overrun[at] = hours[valid] > 24
    hours = hours % 12 + 12 * (clock[4] in "pP") if clock[4] else hours
    found.seconds[at] = (HOUR * hours + 60 * minutes + seconds)[valid]
    written, codes = _distinct(kept[:, : len(date)])
    found.codes[at] = np.array([dates.setdefault(d, len(dates)) for d in written], int)[codes]
    if clock[5]:
        written, codes = _distinct(kept[:, clock.start(5) :])
        found.zones[at] = np.array(list(map(times.zone_seconds, written)))[codes]
    return valid
