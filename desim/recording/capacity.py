"""Utilization, of servers whose number may change."""

import math
from typing import Any

import numpy as np

from desim.recording.book import Ratio, Sheet
from desim.recording.hooks import on_assignment
from desim.recording.meters import Level


class Capacity:
    """A Resource's number of servers, which a schedule or the model itself may change."""

    def __init__(self, resource: Any, level: Level) -> None:
        self.level, self._first, self._has_changed = level, resource.capacity, False
        self.on_break: Level | None = None
        level.value = self._first

        def look(changed: str) -> None:
            if resource.capacity != level.value:
                self._has_changed = True
                level.set(resource._env.now, resource.capacity)

        on_assignment(resource, look)

    def mean(self, sheet: Sheet) -> float:
        return float(sheet.column(self.level).sum() / sheet.lengths.sum())

    def utilization(self, sheet: Sheet, busy: Level) -> Ratio:
        """Busy time over time on duty, and 0 if there was none of that or no limit to it."""
        if self._first and not (self._has_changed or self.on_break):
            return Ratio(sheet.column(busy) / self._first)
        on_duty = sheet.column(self.level) - (sheet.column(self.on_break) if self.on_break else 0)
        if not 0 < on_duty.sum() < math.inf:
            return Ratio(np.zeros_like(sheet.lengths))
        # On this scale the rows can be pooled with those of a run whose capacity did not change.
        scale = self._first if 0 < self._first < math.inf else 1
        return Ratio(sheet.column(busy) / scale, on_duty / scale)
