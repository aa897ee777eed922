"""The parts of a handle time, which is talk plus hold plus wrap-up, among a log's columns."""

from typing import NamedTuple

from desim.data import headers, samples
from desim.data.columns import SheetLayout
from desim.data.inference import duration_columns


class HandleTimeParts(NamedTuple):
    """`service` is the talk and any hold. `wait` is a hold that comes before the answer.

    choices: each column or sum that could be the service.
    """

    service: list[str]
    wrap_up: list[str]
    wait: list[str]
    choices: list[str]


def handle_time_parts(layout: SheetLayout) -> HandleTimeParts:
    services, holds, wrap_ups = (
        [t for t in duration_columns(layout, meaning) if not headers.suggests(t, "extreme")]
        for meaning in ("service", "hold", "wrap_up")
    )
    talks = [title for title in services if headers.suggests(title, "talk")]
    if len(talks) != 1:
        return HandleTimeParts([], wrap_ups, [], services)
    waits = [title for title in holds if _precedes_answer(layout, title, talks[0])]
    holds = [] if headers.suggests(talks[0], "hold") else [t for t in holds if t not in waits]
    service = talks + holds
    sums, others = (service, service + wrap_ups[:1]), [t for t in services if t not in talks]
    # Another column that is just the sum of these parts shows that they are all there is.
    is_whole = any(_distance(layout, each, [title]) <= 0.02 for each in sums for title in others)
    rivals = [] if is_whole else others + talks * (len(holds) > 1)
    choices = ["+".join(service), *rivals]
    return HandleTimeParts(service, wrap_ups, waits, choices)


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
