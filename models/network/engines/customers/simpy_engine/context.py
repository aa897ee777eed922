"""What all parts of one run share: its context, and timers."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import simpy

from models.network.engines.customers.plan import CustomerPlan
from models.network.engines.customers.simpy_engine.monitor import Monitor
from models.network.engines.ties import TiedEnvironment


@dataclass
class RunContext:
    """One run's shared parts. `draws` are the samplers; `rooms` and `groups` are added later."""

    plan: CustomerPlan
    env: TiedEnvironment
    monitor: Monitor
    draws: Sequence[Callable[[], float]]
    sequence: Iterator[int] = field(default_factory=count)
    rooms: list[Any] = field(default_factory=list)
    groups: list[Any] = field(default_factory=list)


class Timer:
    """A cancellable event that calls `action`. `serial` orders it among ties of its kind."""

    __slots__ = ("_action", "_env", "_event", "_kind", "_serial")

    def __init__(self, env: TiedEnvironment, serial: int, action: Callable[[], object]) -> None:
        self._env, self._serial, self._action = env, serial, action
        self._event: simpy.Event | None = None
        self._kind = 0

    @property
    def is_set(self) -> bool:
        return self._event is not None

    def set(self, time: float, kind: int) -> float:
        """Returns the time at which it will fire."""
        self._event, self._kind = self._env.at(time, kind + self._serial), kind
        self._event.callbacks.append(self._fire)
        return self._env.now if time <= self._env.edge else time

    def defer(self, kind: int) -> None:
        """Fire later in this instant. Of two such requests, the earlier in rank stands."""
        if not self.is_set or kind < self._kind:
            self.set(self._env.now, kind)

    def cancel(self) -> None:
        self._event = None

    def _fire(self, event: simpy.Event) -> None:
        if event is self._event:
            self._event = None
            self._action()
