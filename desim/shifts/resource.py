"""A SimPy resource with shifts. Its rules at the end of a shift are the networks' rules."""

import math
from itertools import chain
from typing import Any

import simpy
from simpy.events import URGENT

from desim.errors import InputError, unknown_name
from desim.schedule import Schedule
from desim.shifts.timetable import TIE, Timetable, check_schedule

SHIFT_ENDS = ("finish", "handover", "overtime")


class ScheduledResource(simpy.PriorityResource):
    """A resource whose capacity follows a `schedule`. Requests may have a priority, or not.

    `shift_end` says what happens when the staff falls while too many are busy:

    "finish": nobody is interrupted, and no service begins until fewer than the staff are busy.
    "overtime": the latest services to begin are finished by servers who no longer count.
    "handover": those services are suspended, and resume before any new one. Time the work with
        `yield resource.work(request, duration)`, since a timeout cannot be paused.

    Staff change before anything else happens at that instant. After a day that does not repeat,
    the last staff stay.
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
        self._timetable = Timetable.of(schedule)
        self._overtime: dict[Any, float] = {}  # each with the time at which it began
        self._work: dict[Any, _Work] = {}
        self._paused: dict[Any, None] = {}  # those who have lost time to a handover
        self._suspended_at: dict[Any, float] = {}
        self._is_asleep = False
        super().__init__(env, 1)
        self._change_staff(self._timetable.steps(env.now))

    def work(self, request: Any, duration: float) -> simpy.Event:
        """Like `env.timeout(duration)`, but its clock stops while the service is suspended."""
        if request not in self.users and request not in self.suspended:
            raise InputError("work() is for a request that has been granted: yield it first.")
        if not duration >= 0:
            raise InputError(f"A duration cannot be negative, but is {duration!r}.")
        work = self._work[request] = _Work(self._env, duration)
        if request not in self.suspended:
            work.resume()
        return work

    def _do_put(self, event: Any) -> Any:
        if self._is_asleep:
            self._is_asleep = False
            self._set_staff(self._timetable.steps(self._env.now))
        if self.suspended or self._counted >= self._capacity:
            return False
        self.users.append(event)
        event.usage_since = self._env.now
        event.succeed()
        return True  # several servers may have come on at once

    def _do_get(self, event: Any) -> None:
        request = event.request
        if request in self.suspended:  # the customer has left, and is seen to
            self._restore(request)
        if self._work.pop(request, None) is None and request in self._paused:
            raise InputError(
                'With shift_end="handover" a service can be suspended, which env.timeout() would '
                "not notice. Time it with `yield resource.work(request, duration)`."
            )
        self._paused.pop(request, None)
        if self._overtime.pop(request, None) is None and request in self.users:
            self._recall_one()
        super()._do_get(event)
        self._resume()

    @property
    def _counted(self) -> int:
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
        if self.shift_end != "finish" and self._counted > self._capacity:
            self._send_home()
        if len(set(values)) > 1 if repeat else step < len(values):
            _ShiftChange(self, step + 1)

    def _send_home(self) -> None:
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

    def _recall_one(self) -> None:
        """A timeout's end cannot be foreseen. If it falls on the change, that server was free."""
        now = self._env.now
        just_sent = [r for r, since in self._overtime.items() if now - since <= TIE * now]
        if just_sent and self._counted <= self._capacity:
            del self._overtime[just_sent[-1]]

    def _resume(self) -> None:
        while self.suspended and self._counted < self._capacity:
            request = self.suspended[0]
            self._restore(request)
            if request in self._work:
                self._work[request].resume()

    def _restore(self, request: Any) -> None:
        self.users.append(request)
        self.suspended.remove(request)
        if self._env.now > self._suspended_at.pop(request):
            self._paused[request] = None


class _ShiftChange(simpy.Event):
    def __init__(self, resource: ScheduledResource, step: int) -> None:
        super().__init__(resource._env)
        self.resource, self._step = resource, step
        self._ok, self._value = True, None
        self.callbacks.append(self._happen)
        self.env.schedule(self, URGENT, max(step * resource.schedule.every - self.env.now, 0))

    def _happen(self, _: object) -> None:
        """Stop when only shifts are left to simulate, or `env.run()` would never end."""
        events = chain([self], (entry[-1] for entry in self.env._queue))
        if self.resource.schedule.repeat and all(map(_is_idle_shift, events)):
            self.resource._is_asleep = True
        else:
            self.resource._change_staff(self._step)


def _is_idle_shift(event: object) -> bool:
    return isinstance(event, _ShiftChange) and not (
        event.resource.put_queue or event.resource.suspended
    )


class _Work(simpy.Event):
    """Happens once it has run for its whole duration."""

    def __init__(self, env: simpy.Environment, duration: float) -> None:
        super().__init__(env)
        self._left, self._due = duration, math.inf
        self._timer: simpy.Event | None = None

    def ends_by(self, time: float) -> bool:
        return abs(self._due - time) <= TIE * time

    def resume(self) -> None:
        if not self.triggered:
            self._due, self._timer = self.env.now + self._left, self.env.timeout(self._left)
            self._timer.callbacks.append(self._ring)

    def pause(self) -> None:
        self._left, self._due, self._timer = self._due - self.env.now, math.inf, None

    def _ring(self, timer: simpy.Event) -> None:
        if timer is self._timer:
            self.succeed()
