"""Shift patterns: every shift that a site's working rules allow, for a roster to choose among.

A pattern fixes a length, a start and the time of each break. In a week it also fixes the working
days, and is then called a tour. Choosing how many people work each pattern is the set-covering
formulation of shift scheduling (Dantzig, 1954).

All arithmetic here is in whole minutes, counted from the midnight that begins a working day.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from itertools import combinations, islice, pairwise, product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from desim import checks
from desim.arrays import Array
from desim.clock import SECONDS_IN, WEEKDAYS, Clock, format_time_of_day, seconds_after_midnight
from desim.data.filters import chosen_weekdays
from desim.errors import InputError
from models.network.roster import days_in_words
from models.network.shift import Shift, checked_share

MAX_PATTERNS = 5000
_DAY, _WEEK = 1440, 7 * 1440
_PART_TIME_BELOW = 0.8  # of full time, as 30 hours are of 37.5

ByLength: TypeAlias = float | Sequence[float] | Mapping[float, float]
ByWeekday: TypeAlias = str | Mapping[str, str]
_Hours: TypeAlias = dict[int, tuple[int, int]]  # by weekday, when it opens and closes


@dataclass(frozen=True)
class Break:
    """A break that `shift_patterns` staggers within a window.

    Args:
        length: How long it lasts.
        window: Its earliest and its latest start, counted from the start of the shift.
        paid: Whether it counts as paid time, for the cost and the FTE.
        lengths: The lengths of shift that have it. By default, all that would go on after it even
            if it began at its latest.
        every: The step between its possible starts. By default its length, or the step between
            shifts if that is less.

    Example:
        >>> import models
        >>> lunch = models.Break(30, window=(180, 240))
        >>> shifts = models.shift_patterns("09:00", "17:00", [480], breaks=[lunch])
        >>> [shift.name for shift in shifts]
        ['09:00-17:00 break 12:00', '09:00-17:00 break 12:30', '09:00-17:00 break 13:00']
    """

    length: float
    _: KW_ONLY
    window: Sequence[float]
    paid: bool = False
    lengths: Sequence[float] | None = None
    every: float | None = None

    def __post_init__(self) -> None:
        checks.positive("A break's length", self.length)
        window = checks.numbers("A break's window", self.window)
        if window.shape != (2,) or not 0 < window[0] <= window[1] < np.inf:
            raise InputError(
                "A break's window is its earliest and its latest start after the shift's own, as "
                f"in (180, 300), not {self.window!r}."
            )


class _PlacedBreak(NamedTuple):
    after: int
    length: int
    paid: bool


class _Pattern(NamedTuple):
    starts: tuple[tuple[int, int], ...]  # each weekday that is worked, and the start on it
    length: int
    breaks: tuple[_PlacedBreak, ...]

    @property
    def paid(self) -> int:
        unpaid = sum(each.length for each in self.breaks if not each.paid)
        return len(self.starts) * (self.length - unpaid)


def shift_patterns(
    opens: ByWeekday,
    closes: ByWeekday,
    lengths: Sequence[float],
    every: float | None = None,
    *,
    breaks: Sequence[Break] = (),
    independent_breaks: bool = False,
    days: ByLength | None = None,
    consecutive_days_off: bool = True,
    min_rest: float = 0,
    hourly_cost: ByLength = 1,
    shift_cost: ByLength = 0,
    premiums: Mapping[str, float] | None = None,
    full_time: float | None = None,
    part_time: Sequence[float] | None = None,
    max_part_time: float | None = None,
    wrap: bool = True,
    name: str = "",
    time_unit: str = "minutes",
) -> list[Shift]:
    """All the shifts that these rules allow, to give as the `servers` of a Station or a Pool.

    `days`, `hourly_cost` and `shift_cost` take one number, a list in the order of `lengths`, or a
    dict by length.

    Args:
        opens, closes: Times of day; the same for a desk that never closes. For a week either may be
            a dict, as in {"Mon-Fri": "08:00", "Sat": "10:00"}. A day that is left out is closed.
        lengths: Of the shifts, breaks included.
        every: The step between starts; half an hour by default. The start that ends at closing
            time is always among them.
        breaks: A list of Breaks. Whoever takes one early takes the others early too, which keeps
            them evenly spaced. `independent_breaks` allows every combination.
        days: Working days a week, which makes each pattern a weekly tour; 5 by default if the hours
            are given by weekday. A tour keeps its start, but for days whose hours rule that out,
            when it takes the nearest that fits.
        consecutive_days_off: Whether a tour's days off must follow each other.
        min_rest: The least time between two shifts of a tour.
        hourly_cost, shift_cost: The cost of a paid hour, and any fixed cost of each shift worked.
            By default a pattern costs its paid hours.
        premiums: Extra pay as a share of `hourly_cost`, as in {"22:00-06:00": 0.25, "Sun": 0.5}.
            Those that overlap add up.
        full_time: The paid time of one full-time equivalent (FTE), in the day or the week. By
            default, the most that any pattern has.
        part_time: The lengths that count as part-time. By default, those with under 80% of the
            most paid time.
        max_part_time: The largest share of the headcount that may be part-time. A Problem in which
            `roster` is a variable keeps to it.
        wrap: Whether a shift may run on from the end of the day, or of Sunday, into the start.
        name: Put before each pattern's name, to tell two lists apart at one station.
        time_unit: Of all these times. It must be the network's.

    Returns:
        A list of at most 5,000 Shifts. Each has one person, but under `max_part_time` the part-time
        ones have none. `QueueNetwork.roster` shows who works what.

    Example:
        >>> import models
        >>> shifts = models.shift_patterns("08:00", "17:00", lengths=[480, 240], every=60)
        >>> len(shifts), shifts[1].name, shifts[1].cost
        (8, '09:00-17:00', 8.0)
    """
    unit = _Unit(time_unit)
    sizes = unit.lengths("lengths", lengths)
    step = 30 if every is None else unit.minutes("every", every)
    _check_lengths(sizes, step, unit)
    is_week = days is not None or not (isinstance(opens, str) and isinstance(closes, str))
    hours = _opening_hours(opens, closes, is_week)
    workdays = unit.by_length("days", min(5, len(hours)) if days is None else days, sizes)
    rest = unit.minutes("min_rest", min_rest) if min_rest else 0
    windows = _break_windows(breaks, sizes, step, unit)

    patterns: list[_Pattern] = []
    for length in sizes:
        own = f"Shifts of {unit.words(length)}"
        fits = _start_ranges(own, hours, length, step, is_week, wrap)
        tours = _tours(own, fits, workdays[length], consecutive_days_off) if is_week else [(0,)]
        starts = _starts(own, tours, fits, step, length + rest)
        placed = _placements(own, windows[length], independent_breaks)
        patterns += islice(
            (_Pattern(s, length, b) for s in starts for b in placed), MAX_PATTERNS + 1
        )
    if len(patterns) > MAX_PATTERNS:
        raise InputError(
            f"These rules allow over {MAX_PATTERNS:,} shift patterns. Take a longer step between "
            "starts, fewer lengths, or narrower windows for the breaks"
            + ", or let the breaks move together" * independent_breaks
            + ", or keep days off consecutive" * (is_week and not consecutive_days_off)
            + "."
        )

    most = max(each.paid for each in patterns)
    one_fte = most if full_time is None else unit.minutes("full_time", full_time)
    short = {each.length for each in patterns if each.paid < _PART_TIME_BELOW * most}
    short = short if part_time is None else set(unit.lengths("part_time", part_time, among=sizes))
    if max_part_time is not None and checked_share(max_part_time) < 1 and short == set(sizes):
        raise InputError("Every length is part-time, so no roster can keep to max_part_time.")
    rates = unit.by_length("hourly_cost", hourly_cost, sizes)
    fixed = unit.by_length("shift_cost", shift_cost, sizes)
    pay = _cumulative_pay(premiums or {}, is_week)

    def as_shift(pattern: _Pattern) -> Shift:
        length, is_capped = pattern.length, pattern.length in short and max_part_time is not None
        cost = rates[length] * _weighted_hours(pattern, pay) + fixed[length] * len(pattern.starts)
        starts = [
            f"{WEEKDAYS[(d + s // _DAY) % 7]} " * is_week + _time(s) for d, s in pattern.starts
        ]
        spans = {each: (unit.of(each.after), unit.of(each.length)) for each in pattern.breaks}
        return Shift(
            f"{name} {_name(pattern, is_week)}".strip(),
            start=starts if is_week else starts[0],
            length=unit.of(length),
            breaks=list(spans.values()),
            unpaid=[span for each, span in spans.items() if not each.paid],
            cost=round(cost, 9),
            people=int(not is_capped),
            fte=pattern.paid / one_fte,
            part_time=length in short,
            max_part_time=max_part_time,
            time_unit=time_unit,
        )

    return [as_shift(p) for p in patterns if not (max_part_time == 0 and p.length in short)]


class _Unit:
    """Converts the user's times to whole minutes, and back."""

    def __init__(self, name: str) -> None:
        self._clock = Clock(name)
        self.name, self._seconds = name, SECONDS_IN[name]

    def minutes(self, what: str, time: object) -> int:
        minutes = checks.positive(what, time) * self._seconds / 60
        if abs(minutes - round(minutes)) > 0.05 or not 1 <= round(minutes) <= _WEEK:
            raise InputError(
                f"{what} must be whole minutes, and a week at most, not {time} {self.name}."
            )
        return round(minutes)

    def of(self, minutes: int) -> float:
        return minutes * 60 / self._seconds

    def words(self, minutes: int) -> str:
        return self._clock.in_words(self.of(minutes))

    def lengths(self, what: str, given: object, among: Sequence[int] = ()) -> list[int]:
        found = [self.minutes(what, each) for each in checks.numbers(what, given).ravel().tolist()]
        for length in (each for each in found if among and each not in among):
            raise InputError(f"{what} has {self.of(length):g}, which is not among the lengths.")
        return found

    def by_length(self, what: str, given: Any, lengths: Sequence[int]) -> dict[int, float]:
        keys = lengths
        if isinstance(given, Mapping):
            keys, given = self.lengths(what, list(given), lengths), list(given.values())
        values = list(given) if np.ndim(given) else [given] * len(lengths)
        if len(values) != len(lengths):
            raise InputError(f"{what} needs one number, or one for each of {len(lengths)} lengths.")
        return {k: checks.non_negative(what, v) for k, v in zip(keys, values, strict=True)}


def _check_lengths(lengths: Sequence[int], step: int, unit: _Unit) -> None:
    if not lengths or len(set(lengths)) < len(lengths):
        raise InputError("lengths must list at least one length of shift, and none twice.")
    if min(lengths) < step or max(lengths) > _DAY:
        wrong = min(lengths) if min(lengths) < step else max(lengths)
        raise InputError(
            f"A shift cannot last {unit.words(wrong)}. The least is the step between starts, "
            f"{unit.words(step)}, and the most is a day. Plain numbers are in {unit.name}."
        )


def _opening_hours(opens: ByWeekday, closes: ByWeekday, is_week: bool) -> _Hours:
    """A single day counts as weekday 0. A desk that closes after midnight does so past 1,440."""
    first, last = _by_weekday("opens", opens), _by_weekday("closes", closes)
    if isinstance(opens, Mapping) and isinstance(closes, Mapping):
        for day in sorted(first.keys() ^ last.keys()):
            raise InputError(f"Only one of opens and closes has a time for {WEEKDAYS[day]}.")
    days = sorted(first.keys() & last.keys()) if is_week else [0]
    if not days:
        raise InputError("opens and closes name no day.")
    return {d: (first[d], first[d] + ((last[d] - first[d]) % _DAY or _DAY)) for d in days}


def _by_weekday(what: str, given: ByWeekday) -> dict[int, int]:
    found: dict[int, int] = {}
    for days, text in given.items() if isinstance(given, Mapping) else [("Mon-Sun", given)]:
        for day in chosen_weekdays(days):
            if day in found:
                raise InputError(f"{what} has two times for {WEEKDAYS[day]}.")
            found[day] = _minute_of(what, text)
    return found


def _minute_of(what: str, text: str) -> int:
    seconds = seconds_after_midnight(what, text)
    if seconds % 60 or text.strip()[0].isalpha():
        raise InputError(
            f'{what} must be a time such as "08:30", not {text!r}. For hours by weekday, give '
            'a table such as {"Mon-Fri": "08:30"}.'
        )
    return seconds // 60 % _DAY


def _start_ranges(
    own: str, hours: _Hours, length: int, step: int, is_week: bool, wrap: bool
) -> _Hours:
    """The first and the last start on each day that can hold a shift of this length."""
    found = {}
    for day, (opens, closes) in hours.items():
        following, end = (day + 1) % 7 * is_week, closes
        if following in hours and (following or wrap) and hours[following][0] + _DAY <= closes:
            end = max(closes, hours[following][1] + _DAY)  # it stays open into the next day
        if opens + length <= end:
            last = end - length if end - length < closes else range(opens, closes, step)[-1]
            found[day] = opens, last
    if not found:
        opens, closes = max(hours.values(), key=lambda span: span[1] - span[0])
        raise InputError(f"{own} do not fit between {_time(opens)} and {_time(closes)}.")
    return found


def _tours(
    own: str, workable: Iterable[int], days: float, is_consecutive: bool
) -> list[tuple[int, ...]]:
    """The sets of working days."""
    count, workable = checks.whole("days", days), list(workable)
    tours = list(combinations(workable, count))
    if not tours:
        raise InputError(
            f"{own} fit the opening hours only on {days_in_words(workable)}, so nobody can work "
            f"them on {count} days a week."
        )
    if is_consecutive and len(tours) > 1:
        tours = [t for t in tours if sum((day + 1) % 7 not in t for day in t) <= 1]
    if not tours:
        raise InputError(
            f"{own} fit only on {days_in_words(workable)}, so with {count} working days the days "
            "off cannot be consecutive. Allow them to be split."
        )
    return tours


def _starts(
    own: str, tours: Sequence[tuple[int, ...]], fits: _Hours, step: int, spacing: int
) -> list[tuple[tuple[int, int], ...]]:
    """Each tour at each start. `spacing` is the least time from one of its starts to the next."""
    found: dict[tuple[tuple[int, int], ...], None] = {}
    for tour in tours:
        for start in sorted({each for day in tour for each in _grid(*fits[day], step)}):
            starts = tuple((day, min(max(start, fits[day][0]), fits[day][1])) for day in tour)
            times = [day * _DAY + each for day, each in starts]
            if min(np.diff([*times, times[0] + _WEEK])) >= spacing:
                found[starts] = None
    if not found:
        raise InputError(f"{own} leave less than min_rest between one day and the next.")
    return list(found)


def _grid(first: int, last: int, step: int) -> list[int]:
    return [*range(first, last, step), last]


def _break_windows(
    breaks: Sequence[Break], lengths: Sequence[int], step: int, unit: _Unit
) -> dict[int, list[list[_PlacedBreak]]]:
    """For each length of shift and each of its breaks, the places that the break may take."""
    if not isinstance(breaks, list | tuple) or not all(isinstance(b, Break) for b in breaks):
        raise InputError("breaks must be a list such as [models.Break(30, window=(180, 300))].")
    found: dict[int, list[list[_PlacedBreak]]] = {length: [] for length in lengths}
    for each in breaks:
        size = unit.minutes("A break's length", each.length)
        first, last = (unit.minutes("A break's window", end) for end in each.window)
        gap = min(size, step) if each.every is None else unit.minutes("A break's step", each.every)
        holders = [length for length in lengths if last + size < length]
        if each.lengths is not None:
            holders = unit.lengths("A break's lengths", each.lengths, among=lengths)
        if last + size >= (shortest := min(holders, default=max(lengths))):
            raise InputError(
                f"A break of {unit.words(size)} that may start {unit.words(last)} into the shift "
                f"does not end before a shift of {unit.words(shortest)} does."
            )
        for length in holders:
            found[length].append(
                [_PlacedBreak(t, size, each.paid) for t in _grid(first, last, gap)]
            )
    return found


def _placements(
    own: str, windows: Sequence[Sequence[_PlacedBreak]], is_independent: bool
) -> list[tuple[_PlacedBreak, ...]]:
    """The ways to place all of a shift's breaks, with some work between each two."""
    count = max(map(len, windows), default=1)
    choices: Iterable[Sequence[_PlacedBreak]] = (
        product(*windows)
        if is_independent
        else ([places[k * len(places) // count] for places in windows] for k in range(count))
    )
    ordered = (tuple(sorted(choice)) for choice in choices)
    apart = (c for c in ordered if all(a.after + a.length < b.after for a, b in pairwise(c)))
    # Two breaks that can swap places would give one pattern twice.
    found = {tuple(each[:2] for each in c): c for c in islice(apart, 100 * MAX_PATTERNS)}
    if not found:
        raise InputError(f"{own} have breaks that run into each other. Move their windows apart.")
    return list(found.values())


def _cumulative_pay(premiums: Mapping[str, float], is_week: bool) -> Array:
    """From Monday's midnight to each minute of two weeks: the minutes, weighted by premiums."""
    weights = np.ones((7, _DAY))
    for when, share in premiums.items():
        extra = checks.non_negative(f'The premium for "{when}"', share)
        if ":" in str(when):
            start, _, end = (part.strip() for part in when.partition("-"))
            first, last = (_minute_of(f'Each end of the premium "{when}"', t) for t in (start, end))
            weights[:, np.arange(first, first + ((last - first) % _DAY or _DAY)) % _DAY] += extra
        elif is_week:
            weights[chosen_weekdays(when)] += extra
        else:
            raise InputError(
                f'The premium "{when}" must be hours such as "22:00-06:00". Weekdays need a week.'
            )
    return np.concatenate([[0], np.tile(weights.ravel(), 2).cumsum()])


def _weighted_hours(pattern: _Pattern, pay: Array) -> float:
    def minutes() -> Iterator[float]:
        for start in (day * _DAY + each for day, each in pattern.starts):
            yield pay[start + pattern.length] - pay[start]
            for after, length, paid in pattern.breaks:
                yield 0 if paid else pay[start + after] - pay[start + after + length]

    return float(sum(minutes())) / 60


def _name(pattern: _Pattern, is_week: bool) -> str:
    """As "Mon-Fri 08:00-16:00 break 12:00". The breaks are those of the first hours named."""
    days: dict[int, list[int]] = {}
    for day, start in pattern.starts:
        days.setdefault(start, []).append(day)
    first, *others = (
        f"{days_in_words((day + start // _DAY) % 7 for day in own)} " * is_week
        + f"{_time(start)}-{_time(start + pattern.length)}"
        for start, own in days.items()
    )
    times = [_time(next(iter(days)) + each.after) for each in pattern.breaks]
    breaks = f" break{'s' * (len(times) > 1)} {' '.join(times)}" * bool(times)
    return "; ".join([first + breaks, *others])


def _time(minute: int) -> str:
    return format_time_of_day(60 * minute)
