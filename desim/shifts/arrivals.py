"""Poisson arrivals at a rate that changes through the day."""

import math
import random
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np
import simpy

from desim.errors import InputError
from desim.schedule import Schedule
from desim.shifts.timetable import TIE, Timetable, check_schedule


def arrivals(
    env: simpy.Environment, schedule: Schedule, stream: np.random.Generator | None = None
) -> Iterator[simpy.Event]:
    """An event for each Poisson arrival, at the `schedule`'s rates per unit of time.

        for arrival in desim.arrivals(env, calls, streams["calls"]):
            yield arrival
            env.process(call())

    A new rate takes effect exactly at its boundary. Without a `stream`, draws come from `random`.
    """
    check_schedule(env, schedule, "arrival rates", "desim.Schedule([0.5, 2, 1], every=60)")
    for index, rate in enumerate(schedule.values):
        if not 0 <= rate < math.inf:
            raise InputError(
                f"The arrival rate in {schedule.interval_name(index)} must be finite and at "
                f"least 0, not {rate:g}."
            )
    if not isinstance(stream, np.random.Generator | None):
        raise InputError(f'arrivals draws from a stream, as in streams["calls"], not {stream!r}.')
    draw = (lambda: random.expovariate(1)) if stream is None else stream.standard_exponential
    if not schedule.repeat:  # so that env.run() lasts the whole day, and time averages cover it
        env.timeout(max(schedule.length - env.now, 0))
    return _events(env, _times(schedule, env.now, draw))


def _times(schedule: Schedule, start: float, draw: Callable[[], float]) -> Iterator[float]:
    """Each comes when a unit exponential's worth of arrivals has been expected since the last."""
    rates, first = schedule.values, Timetable.of(schedule).steps(start)
    if not any(rates):
        return
    time, needed = start, draw()
    for step in count(first) if schedule.repeat else range(max(first, 0), len(rates)):
        rate, end = rates[step % len(rates)], (step + 1) * schedule.every
        while needed < rate * (end - time):
            time, needed = time + needed / rate, draw()
            yield time
        time, needed = end, needed - rate * (end - time)


def _events(env: simpy.Environment, times: Iterator[float]) -> Iterator[simpy.Event]:
    for time in times:
        if env.now - time > TIE * env.now:
            raise InputError(
                f"An arrival was due at {time:g}, but the loop over arrivals came back for it at "
                f"{env.now:g}. Start each customer with env.process(), and do not wait for it."
            )
        arrival = env.timeout(max(time - env.now, 0))
        yield arrival
        if not arrival.processed and time - env.now > TIE * time:
            raise InputError("Wait for each arrival before taking the next: `yield arrival`.")
