"""The figures of a group of customers at a resource: all of them, or one class.

A customer counts toward the share on time as soon as the answer is known: on being served, on
giving up, or when the limit passes. So neither end of the run favours those with short waits.
"""

from collections.abc import Iterator

from desim.cycles.percentiles import Percentile, bin_of, bins_for, percentile_name
from desim.recording.book import Addition, Book, Figure, Ratio, Sheet
from desim.recording.by_interval import ByInterval
from desim.recording.meters import COUNT, Level, Sums, Tally
from desim.recording.options import Options
from desim.shifts.timetable import TIE

# Replications add up only if their bins are the same, so these suit any unit of time.
_LOWEST = 2.0**-30
_BINS = bins_for(_LOWEST, 2.0**50)
_SERVED, _RENEGED, _WAITING = range(3)


class Group:
    """Adds its outputs to the `book`, as `name_on_time` and so on.

    The `waits` of a class are until service first begins. Those of the whole resource also have
    each request that follows a pre-emption, as they do when nothing more is asked of `watch`.
    """

    def __init__(
        self,
        book: Book,
        name: str,
        options: Options,
        busy: Level | None,
        queue: Level,
        waits: Tally,
        *,
        is_class: bool,
        by_interval: ByInterval | None,
    ) -> None:
        self.name, self._book, self._options = name, book, options
        self._busy, self._queue, self._waits = busy, queue, waits
        self._is_class, self.by_interval = is_class, by_interval
        self._on_time = book.tally(f"{name}_on_time", pooled=True) if options.has_limit else None
        self._wait_bins = self._histogram(f"{name}_wait")
        self._stays = book.tally(f"{name}_stay", pooled=True) if options.stay else None
        self._stay_bins = self._histogram(f"{name}_stay") if options.stay else None
        self._counts = book.sums()
        if options.counts:
            for index, word in enumerate(("served", "reneged", "waiting")):
                self._add_count(f"{name}_{word}", index)

    def change(self, now: float, in_queue: int, in_service: int) -> None:
        if in_queue:
            self._queue.set(now, self._queue.value + in_queue)
        if in_service and self._busy is not None:
            self._busy.set(now, self._busy.value + in_service)

    def arrive(self, now: float) -> None:
        if self.by_interval:
            self.by_interval.arrive(now)

    def grant(self, now: float, asked: float, limit: float | None, *, is_first: bool) -> None:
        if is_first or not self._is_class:
            self._waits.add(now, now - asked)
        if not is_first:
            return
        self._counts.add(now, _SERVED)
        if self._wait_bins:
            self._wait_bins.add(now, bin_of(now - asked, _LOWEST, _BINS))
        if self.by_interval:
            self.by_interval.end_wait(now, asked, is_served=True)
        if limit is not None:
            self._judge(now, asked, limit, is_on_time=not _is_late(now, asked, limit))

    def give_up(self, now: float, asked: float, limit: float | None) -> None:
        self._counts.add(now, _RENEGED)
        if self.by_interval:
            self.by_interval.end_wait(now, asked, is_served=False)
        if limit is not None:
            self._judge(now, asked, limit, is_on_time=False)

    def leave(self, now: float, arrived: float) -> None:
        if self._stays:
            self._stays.add(now, now - arrived)
        if self._stay_bins:
            self._stay_bins.add(now, bin_of(now - arrived, _LOWEST, _BINS))

    def still_waiting(self, now: float, asked: float, limit: float | None) -> Iterator[Addition]:
        yield self._counts, _WAITING, 1
        if self._on_time is None or limit is None or not _is_late(now, asked, limit):
            return
        if asked + limit >= self._book.counts_from:
            yield self._on_time, COUNT, 1
            yield from self.by_interval.late(asked) if self.by_interval else ()

    def _judge(self, now: float, asked: float, limit: float, *, is_on_time: bool) -> None:
        assert self._on_time is not None
        known = min(now, asked + limit)
        self._on_time.add(known, is_on_time)
        if self.by_interval:
            self.by_interval.judge(known, asked, is_on_time=is_on_time)

    def _histogram(self, output: str) -> Sums | None:
        if not self._options.percentiles:
            return None
        bins = self._book.sums()

        def read(sheet: Sheet) -> Ratio:
            counts = sheet.table(bins)
            return Ratio(counts, counts.sum(axis=1))

        for percent in self._options.percentiles:
            figure = Figure(read, pooled=True, percentile=Percentile(percent / 100, _LOWEST, _BINS))
            self._book.add_figure(percentile_name(output, percent), figure)
        return bins

    def _add_count(self, output: str, index: int) -> None:
        def read(sheet: Sheet) -> Ratio:
            return Ratio(sheet.table(self._counts, _WAITING + 1)[:, index])

        self._book.add_figure(output, Figure(read, is_count=True))


def _is_late(now: float, asked: float, limit: float) -> bool:
    """A wait of exactly the limit is in time, however the clock was rounded."""
    return now - asked > limit + TIE * abs(now)
