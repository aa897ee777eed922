"""The parts of a handle time, which is talk plus hold plus wrap-up, among a log's columns."""

from typing import NamedTuple

from desim.data import headers, samples
from desim.data.columns import SheetLayout
from desim.data.inference import duration_columns


class HandleTimeParts(NamedTuple):
    """`service` is the talk and any hold. `wait` is a hold that comes before the answer."""

    service: list[str]
    wrap_up: list[str]
    wait: list[str]


def handle_time_parts(layout: SheetLayout) -> HandleTimeParts:
    services, holds, wrap_ups = (
        [t for t in duration_columns(layout, meaning) if not headers.suggests(t, "extreme")]
        for meaning in ("service", "hold", "wrap_up")
    )
    talks = [title for title in services if headers.suggests(title, "talk")]
    others = [title for title in services if title not in talks]
    if len(talks) != 1 or not all(headers.suggests(title, "handle") for title in others):
        return HandleTimeParts([], wrap_ups, [])
    if holds and _precedes_answer(layout, holds[0], talks[0]):
        return HandleTimeParts(talks, wrap_ups, holds)
    holds = [] if headers.suggests(talks[0], "hold") else holds
    parts = HandleTimeParts(talks + holds, wrap_ups, [])
    # A handle time beside the talk can be split only if the log has all of its parts.
    sums = (parts.service, parts.service + wrap_ups[:1])
    if len(holds) > 1 or (others and min(_distance(layout, s, others[:1]) for s in sums) > 0.02):
        return parts._replace(service=[])
    return parts


def includes_wrap_up(layout: SheetLayout, parts: HandleTimeParts, whole: list[str]) -> bool:
    """A handle time does, unless it is nearer to the service alone."""
    if not parts.service:
        return True
    wrapped = parts.service + parts.wrap_up[:1]
    return _distance(layout, wrapped, whole) <= _distance(layout, parts.service, whole)


def _distance(layout: SheetLayout, one: list[str], other: list[str]) -> float:
    """The relative difference between the means of two sums, in the unit that makes it least."""
    pairs = (
        samples.means(samples.lengths(layout, one, unit), samples.lengths(layout, other, unit))
        for unit in samples.LIKELY_UNITS
    )
    return min(abs(first - second) / (max(first, second) or 1) for first, second in pairs)


def _precedes_answer(layout: SheetLayout, hold: str, talk: str) -> bool:
    """Callers who never talked to anybody can have been on hold only in the queue."""
    unanswered = ~(samples.lengths(layout, [talk], "seconds") > 0)
    held = samples.lengths(layout, [hold], "seconds")[unanswered] > 0
    return bool(held.sum() >= 3 and held.mean() > 0.5)
