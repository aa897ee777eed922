"""Which interval of the day a model's time falls in. The day opens at time 0."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import simpy

from desim.errors import InputError
from desim.schedule import Schedule

# Times that differ by this share are one instant: 0.1 + 0.2 and 0.3, say.
TIE = 1e-12


@dataclass(frozen=True)
class Timetable:
    """So many `intervals`, each `every` long, once or over and over."""

    intervals: int
    every: float
    repeat: bool = True

    @classmethod
    def of(cls, schedule: Schedule) -> Self:
        return cls(len(schedule.values), schedule.every, schedule.repeat)

    @property
    def length(self) -> float:
        return self.intervals * self.every

    def steps(self, time: float) -> int:
        """How many intervals have ended by this time."""
        return math.floor(time / self.every * (1 + TIE))

    def interval(self, time: float) -> int | None:
        """None once a day that does not repeat has closed."""
        steps = self.steps(time)
        return steps % self.intervals if self.repeat or 0 <= steps < self.intervals else None

    def spans(self, start: float, end: float) -> Iterator[tuple[int, float]]:
        """Each interval that this stretch passes through, with the time spent in it."""
        step = self.steps(start)
        while start < end and (self.repeat or step < self.intervals):
            until = min((step + 1) * self.every, end)
            yield step % self.intervals, until - start
            start, step = until, step + 1


def check_schedule(env: object, schedule: object, what: str, example: str) -> None:
    if not isinstance(env, simpy.Environment):
        raise InputError(f"The model's simpy.Environment comes first, not {env!r}.")
    if not isinstance(schedule, Schedule):
        raise InputError(f"The {what} must be a Schedule, such as {example}, not {schedule!r}.")
