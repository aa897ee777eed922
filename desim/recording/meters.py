"""The two kinds of measurement: a level that holds over time, and a tally of observations.

A meter keeps the totals since they were last taken, so its memory does not grow with the run.
"""

# A level that leaves 0, 1, ..., MAX_STATE is no longer tracked state by state.
MAX_STATE = 1000


class Level:
    """A time-weighted value. Nothing before `counts_from` counts."""

    __slots__ = ("area", "changed", "path", "time_in", "value")

    def __init__(self, counts_from: float, *, trace: bool) -> None:
        self.value, self.changed = 0.0, counts_from
        self.area = 0.0
        self.time_in: dict[float, float] | None = {}
        self.path: list[tuple[float, float]] | None = [] if trace else None

    def set(self, now: float, value: float) -> None:
        spell = now - self.changed
        if spell > 0:
            self.area += spell * self.value
            self.changed = now
            time_in = self.time_in
            if time_in is not None:
                if self.value in time_in:
                    time_in[self.value] += spell
                elif 0 <= self.value <= MAX_STATE and self.value % 1 == 0:
                    time_in[self.value] = spell
                else:
                    self.time_in = None
        self.value = value
        if self.path is not None:
            self.path.append((now, value))

    def settle(self, now: float) -> None:
        """Count the current value up to `now`."""
        path, self.path = self.path, None
        self.set(now, self.value)
        self.path = path

    def clear(self) -> None:
        self.area = 0.0
        if self.time_in is not None:
            self.time_in = {}


class Tally:
    """Observations that each count once, unless made before `counts_from`."""

    __slots__ = ("count", "counts_from", "path", "total")

    def __init__(self, counts_from: float, *, trace: bool) -> None:
        self.counts_from = counts_from
        self.total, self.count = 0.0, 0
        self.path: list[tuple[float, float]] | None = [] if trace else None

    def add(self, now: float, value: float) -> None:
        if now >= self.counts_from:
            self.total += value
            self.count += 1
        if self.path is not None:
            self.path.append((now, value))

    def clear(self) -> None:
        self.total, self.count = 0.0, 0
