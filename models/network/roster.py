"""A roster: who works which shift, and what that comes to in headcount, FTE and cost.

A full-time equivalent (FTE) is the paid time of one full-time person, so two people who each work
half as long are a headcount of 2 and 1 FTE.
"""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from desim.clock import DAY, HOUR, SECONDS_IN, WEEKDAYS, format_time_of_day
from desim.display.tables import Table, Tabular
from models.network.pool import ServerGroup
from models.network.shift import Shift
from models.network.structure.day import Day


class Duty(NamedTuple):
    """One day of a shift. Times are seconds after that day's midnight; with no clock, model time.

    day: "Mon" or "day 2", and nothing if the schedule has one day. breaks: (from, to, is paid).
    """

    day: str
    start: float
    end: float
    breaks: list[tuple[float, float, bool]]


class Line(NamedTuple):
    """The `people`, by their numbers, who work one shift. `fte` is that of each."""

    team: str
    people: range
    shift: Shift
    duties: list[Duty]
    fte: float


class Roster(Tabular):
    """The people on a network's shifts. `QueueNetwork.roster` makes one.

    It prints a row for each shift that someone works. `records()` and `to_pandas()` have one for
    each person and working day.

    Attributes:
        headcount, part_time: How many people work, and how many of them part-time.
        fte: Their full-time equivalents. Where shifts do not say, the one with the most paid time
            at its station or pool is 1.
        paid_hours, cost: Of them all. Without a `time_unit`, `paid_hours` is in the model's time.
        lines: For each shift that is worked, its `team`, `people`, `shift` and `duties`.

    Example:
        >>> import desim, models
        >>> shifts = models.shift_patterns("00:00", "08:00", lengths=[480, 240], every=240)
        >>> calls = desim.Schedule([1, 2], every=240, repeat=False)
        >>> desk = models.Station("desk", desim.Exponential(mean=1), arrivals=calls, servers=shifts)
        >>> roster = models.QueueNetwork([desk], time_unit="minutes").roster(roster=[2, 0, 1])
        >>> roster.headcount, roster.fte, roster.records()[-1]["from"]
        (3, 2.5, '04:00')
    """

    def __init__(self, groups: Sequence[ServerGroup], day: Day, people: Iterable[float]) -> None:
        self._day, counts = day, map(int, people)
        self.lines: list[Line] = []
        self.headcount = 0
        for group in groups:
            most = max((shift.paid_time for shift in group.shifts), default=0) or 1
            for shift in group.shifts:
                if count := next(counts):
                    numbers = range(self.headcount + 1, self.headcount + count + 1)
                    fte = shift.paid_time / most if shift.fte is None else shift.fte
                    self.lines.append(Line(group.name, numbers, shift, self._duties(shift), fte))
                    self.headcount += count
        lines = self.lines
        self.part_time = sum(len(line.people) for line in lines if line.shift.part_time)
        self.fte = round(sum(len(line.people) * line.fte for line in lines), 9)
        self.paid_hours = self.hours(sum(len(line.people) * line.shift.paid_time for line in lines))
        self.cost = round(sum(len(line.people) * line.shift.price for line in lines), 9)

    @property
    def summary(self) -> str:
        """As "12 people (3 part-time), 10.5 FTE"."""
        who = "1 person" if self.headcount == 1 else f"{self.headcount:,} people"
        part_time = f" ({self.part_time:,} part-time)" * bool(self.part_time)
        return f"{who}{part_time}, {round(self.fte, 2):,g} FTE"

    def hours(self, time: float) -> float:
        """A time of the model's, in hours if it has a unit."""
        clock = self._day.clock
        return round(time * SECONDS_IN[clock.unit] / HOUR if clock else time, 9)

    def fields(self, duty: Duty) -> dict[str, str]:
        """Its start, its end and its breaks, as text."""
        has_unpaid = any(line.shift.unpaid for line in self.lines)
        breaks = [
            f"{self._time(start)}-{self._time(end)}" + " (paid)" * (paid and has_unpaid)
            for start, end, paid in duty.breaks
        ]
        times = {"from": self._time(duty.start), "to": self._time(duty.end)}
        return times | {"breaks": ", ".join(breaks)}

    def records(self) -> list[dict[str, Any]]:
        """A row for each person and working day."""
        days = [
            (line, [{"day": duty.day} | self.fields(duty) for duty in line.duties])
            for line in self.lines
        ]
        return [
            {"person": person, "station": line.team, "shift": line.shift.name, **fields}
            | {"paid_hours": self.hours(line.shift.paid_time / len(own))}
            for line, own in days
            for person in line.people
            for fields in own
        ]

    def table(self) -> Table:
        """Columns that would say nothing are left out."""
        several_teams, rows = len({line.team for line in self.lines}) > 1, []
        for line in self.lines:
            first, last, shift = line.people[0], line.people[-1], line.shift
            alike: dict[tuple[str, ...], list[str]] = {}
            for duty in line.duties:
                alike.setdefault(tuple(self.fields(duty).values()), []).append(duty.day)
            who = [f"{first}" + f"-{last}" * (last > first), line.team * several_teams]
            who.append(shift.name * (shift.time_unit is None))  # a pattern's name repeats the row
            paid = f"{round(self.hours(shift.paid_time), 2):g}"
            for times, days in alike.items():
                rows.append([*who, _joined(days), *times, paid])
                who, paid = ["", "", ""], ""
        paid = "paid hours" if self._day.clock else "paid time"
        columns = ["person", "team", "shift", "days", "from", "to", "breaks", paid]
        kept = [i for i in range(len(columns)) if not rows or any(row[i] for row in rows)]
        total = f"{self.summary}; {self.paid_hours:,.7g} {paid}, at a cost of {self.cost:,.9g}."
        return Table([columns[i] for i in kept], [[row[i] for i in kept] for row in rows], [total])

    def _duties(self, shift: Shift) -> list[Duty]:
        clock, duties = self._day.clock, []
        scale = SECONDS_IN[clock.unit] if clock else 1
        for start in sorted(self._day.time_of("start", each) for each in shift.starts):
            day = ""
            if clock:
                weekday, seconds = clock.moment(start)
                if round(self._day.length * scale) > DAY:
                    day = f"day {seconds // DAY + 1}" if weekday is None else WEEKDAYS[weekday]
                start = seconds % DAY
            breaks = [
                (start + a * scale, start + (a + length) * scale, (a, length) not in shift.unpaid)
                for a, length in shift.breaks
            ]
            duties.append(Duty(day, start, start + shift.length * scale, breaks))
        return duties

    def _time(self, time: float) -> str:
        return format_time_of_day(round(time)) if self._day.clock else f"{time:.10g}"


def _joined(days: Sequence[str]) -> str:
    return days_in_words(map(WEEKDAYS.index, days)) if days[0] in WEEKDAYS else ", ".join(days)


def days_in_words(weekdays: Iterable[int]) -> str:
    """As "Mon-Fri", "Sat-Wed" or "Mon,Wed-Thu"."""
    days, runs = set(weekdays), []
    for first in sorted(day for day in days if (day - 1) % 7 not in days):
        count = next(k for k in range(7) if (first + k) % 7 not in days)
        runs.append(WEEKDAYS[first] + f"-{WEEKDAYS[(first + count - 1) % 7]}" * (count > 1))
    return ",".join(runs) or "Mon-Sun"
