"""A SimPy resource with time-varying capacity. Its end-of-shift rules are the networks' too."""

import math
from itertools import chain
from typing import Any

import simpy
from simpy.events import URGENT

from desim.errors import InputError, unknown_name
from desim.schedule import Schedule
from desim.shifts.interval_grid import TIE, IntervalGrid, check_schedule

SHIFT_ENDS = ("finish", "handover", "overtime")


class ScheduledResource(simpy.PriorityResource):
    """A resource whose capacity follows a schedule. Requests may have a priority.

    Staff change before any simultaneous event. After a day that does not repeat, its last
    interval's staff stay.

    Args:
        env: the model's environment.
        schedule: the number of servers in each interval.
        shift_end: what happens when the staff falls below the number of busy servers.
            "finish": nobody is interrupted, and none begins until fewer than the staff are busy.
            "overtime": the latest services are finished by servers who no longer count as staff.
            "handover": those services are preempted, and resume before any new one. Time them
            with `yield resource.work(request, duration)`, since a timeout cannot be paused.

    Example:
        >>> import desim, simpy
        >>> env = simpy.Environment(initial_time=500)
        >>> desim.ScheduledResource(env, desim.Schedule([2, 4], every=480)).capacity
        4
    """

    def __init__(
        self, env: simpy.Environment, schedule: Schedule, shift_end: str = "finish"
    ) -> None:
        check_schedule(env, schedule, "servers", "desim.Schedule([2, 4, 3], every=480)")
        for index, staff in enumerate(schedule.values):
            if not (staff >= 0 and (staff == math.inf or staff % 1 == 0)):
                raise InputError(
                    f"The servers in {schedule.interval_name(index)} must be a whole number of "
                    f"at least 0, not {staff:g}."
                )
        if shift_end not in SHIFT_ENDS:
            raise unknown_name("shift_end", shift_end, SHIFT_ENDS)
        self.schedule, self.shift_end = schedule, shift_end
        self.suspended: list[Any] = []
        self._grid = IntervalGrid.of(schedule)
        self._overtime: dict[Any, float] = {}  # each with the time at which it began
        self._work: dict[Any, _PausableTimeout] = {}
        self._delayed: dict[Any, None] = {}  # requests that a handover has delayed
        self._suspended_at: dict[Any, float] = {}
        self._is_dormant = False
        super().__init__(env, 1)
        self._change_staff(self._grid.steps(env.now))

    def work(self, request: Any, duration: float) -> simpy.Event:
        """Return a timeout of `duration`, which pauses while `request` is suspended."""
        if request not in self.users and request not in self.suspended:
            raise InputError("work() is for a request that has been granted: yield it first.")
        if not duration >= 0:
            raise InputError(f"A duration cannot be negative, but is {duration!r}.")
        work = self._work[request] = _PausableTimeout(self._env, duration)
        if request not in self.suspended:
            work.resume()
        return work

    def _do_put(self, event: Any) -> Any:
        if self._is_dormant:
            self._is_dormant = False
            self._set_staff(self._grid.steps(self._env.now))
        if self.suspended or self._busy_staff >= self._capacity:
            return False
        self.users.append(event)
        event.usage_since = self._env.now
        event.succeed()
        return True  # several servers may have come on at once

    def _do_get(self, event: Any) -> None:
        request = event.request
        if request in self.suspended:  # restored first, so that monitors see it released
            self._restore(request)
        if self._work.pop(request, None) is None and request in self._delayed:
            raise InputError(
                'With shift_end="handover" a service can be suspended, which env.timeout() would '
                "not notice. Time it with `yield resource.work(request, duration)`."
            )
        self._delayed.pop(request, None)
        if self._overtime.pop(request, None) is None and request in self.users:
            self._undo_overtime()
        super()._do_get(event)
        self._resume()

    @property
    def _busy_staff(self) -> int:
        return len(self.users) - len(self._overtime)

    def _change_staff(self, step: int) -> None:
        self._set_staff(step)
        self._resume()
        self._trigger_put(None)

    def _set_staff(self, step: int) -> None:
        """`step` counts intervals from time 0."""
        values, repeat = self.schedule.values, self.schedule.repeat
        staff = values[step % len(values) if repeat else min(max(step, 0), len(values) - 1)]
        self._capacity = staff if staff == math.inf else int(staff)
        if self.shift_end != "finish" and self._busy_staff > self._capacity:
            self._remove_servers()
        if len(set(values)) > 1 if repeat else step < len(values):
            _ShiftChange(self, step + 1)

    def _remove_servers(self) -> None:
        now = self._env.now
        # A service that ends at this very instant needs no server any longer.
        ending = [request for request, work in self._work.items() if work.ends_by(now)]
        unfinished = [r for r in self.users if r not in self._overtime and r not in ending]
        for request in reversed(unfinished[int(self._capacity) :]):
            if self.shift_end == "overtime":
                self._overtime[request] = now
                continue
            self.suspended.insert(0, request)
            self._suspended_at[request] = now
            self.users.remove(request)
            if request in self._work:
                self._work[request].pause()

    def _undo_overtime(self) -> None:
        """A timeout's end is unknown in advance. If it falls on a change, its server was free."""
        now = self._env.now
        just_begun = [r for r, since in self._overtime.items() if now - since <= TIE * now]
        if just_begun and self._busy_staff <= self._capacity:
            del self._overtime[just_begun[-1]]

    def _resume(self) -> None:
        while self.suspended and self._busy_staff < self._capacity:
            request = self.suspended[0]
            self._restore(request)
            if request in self._work:
                self._work[request].resume()

    def _restore(self, request: Any) -> None:
        self.users.append(request)
        self.suspended.remove(request)
        if self._env.now > self._suspended_at.pop(request):
            self._delayed[request] = None


class _ShiftChange(simpy.Event):
    def __init__(self, resource: ScheduledResource, step: int) -> None:
        super().__init__(resource._env)
        self.resource, self._step = resource, step
        self._ok, self._value = True, None
        self.callbacks.append(self._apply)
        self.env.schedule(self, URGENT, max(step * resource.schedule.every - self.env.now, 0))

    def _apply(self, _: object) -> None:
        """Stop when only shifts are left to simulate, or `env.run()` would never end."""
        events = chain([self], (entry[-1] for entry in self.env._queue))
        if self.resource.schedule.repeat and all(map(_is_idle_shift, events)):
            self.resource._is_dormant = True
        else:
            self.resource._change_staff(self._step)


def _is_idle_shift(event: object) -> bool:
    return isinstance(event, _ShiftChange) and not (
        event.resource.put_queue or event.resource.suspended
    )


class _PausableTimeout(simpy.Event):
    """A timeout that can be paused and resumed."""

    def __init__(self, env: simpy.Environment, duration: float) -> None:
        super().__init__(env)
        self._remaining, self._due = duration, math.inf
        self._timer: simpy.Event | None = None

    def ends_by(self, time: float) -> bool:
        return abs(self._due - time) <= TIE * time

    def resume(self) -> None:
        if not self.triggered:
            self._due = self.env.now + self._remaining
            self._timer = self.env.timeout(self._remaining)
            self._timer.callbacks.append(self._on_timer)

    def pause(self) -> None:
        self._remaining, self._due, self._timer = self._due - self.env.now, math.inf, None

    def _on_timer(self, timer: simpy.Event) -> None:
        if timer is self._timer:
            self.succeed()
