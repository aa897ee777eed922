"""Rare, heavy events that a model declares: a breakdown, a long service, a large batch.

Runs that have met too few of them give a mean that is too low and an interval that is too narrow,
and nothing in their outputs shows it. But the model knows the events' rates and sizes. By the rule
of three, any set of events of which fewer than 3.7 are expected in all the runs together may be
missing from them. So the interval must reach as far as the largest 3.7 expected events would move
the mean. That margin shrinks as replications are added, and is dropped once the noise hides it.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray, Value
from desim.diagnostics import Diagnostic
from desim.diagnostics.statistics import RARE, RunStatistic

SERVICE, BATCH, REPAIR, DEMAND = range(4)
_CAUSES = ("long services", "large batches", "breakdowns", "surges of demand")
# What the events add: to the number present, to the number waiting, and to the share of time for
# which the station is disturbed. A run's own count, queue and utilization stand beside them.
EFFECTS = PRESENT, WAITING, DISTURBED = range(3)
_EVENTS_PER_RUN = 4.0 ** np.arange(-10, 4)

_MAY_BE_MISSING = -math.log(0.025)
_FEW = 0.3  # the largest events' share of what ten times as many add; 0.1 if all are alike
_NEGLIGIBLE, _LARGE = 0.02, 0.2  # as shares of a mean
_SAFETY = 1.5  # the effects are approximate
_HARDLY_MET, _LEAST_SHARE = 0.7, 1e-4  # the largest event's share of what the largest 3.7 add
_NOISE_OF_ONE_RUN = 0.1


class Exposure(NamedTuple):
    """A station's rare events. In a statistic, a run's own means come first and the curves last.

    The curves have, for each effect and each of _EVENTS_PER_RUN, the base-10 logarithm of what so
    many of the largest events add to the long-run mean.
    """

    station: float
    stations: float
    cause: float
    flow: float
    entry_rate: float


class Shortfall:
    """What some runs of one station may have missed, by effect.

    margin: the most that they may have missed. bias: what they typically have.
    """

    def __init__(self, name: str, rows: Sequence[Sequence[float]]) -> None:
        self.name, self._runs = name, len(rows)
        start, end = len(EFFECTS), len(EFFECTS) + len(Exposure._fields)
        self.exposure = Exposure(*rows[0][start:end])
        self._curves = np.reshape(rows[0][end:], (len(EFFECTS), -1))
        seen = np.array([row[:start] for row in rows])
        self.seen, self._noise = seen.mean(axis=0), half_width(seen)
        self.margin = self._margin(self._runs)
        self.bias = self._largest(1 / self._runs) * (self.margin > 0)

    @property
    def relative(self) -> Array:
        """Each margin that the noise does not hide, as a share of the mean that was seen."""
        margin = self.margin * stands_out(self.bias, self.margin, self.seen, self._noise)
        with np.errstate(divide="ignore"):
            return np.asarray(np.divide(margin, self.seen, out=0 * margin, where=margin > 0))

    def diagnose(self, moves_an_output: bool) -> list[Diagnostic]:
        """Events that hardly move the queue may still be most of a small share, such as `lost`."""
        is_large = self.margin > _SAFETY * np.fmin(2 * self._noise, _LARGE * self.seen)
        marked, harmless = is_large & (self.relative > 0), _NEGLIGIBLE * self.seen
        least = max(_HARDLY_MET * self.margin[DISTURBED] / _SAFETY, _LEAST_SHARE)
        if moves_an_output and self.bias[DISTURBED] > least:
            marked[DISTURBED], harmless[DISTURBED] = True, _LARGE * self.margin[DISTURBED]
        if not marked.any():
            return []
        enough = self._runs
        while (self._margin(enough) > harmless).any():
            enough = math.ceil(1.25 * enough)
        effect = int(marked.argmax())
        added, seen = f"{self.margin[effect]:.2g}", f"{self.seen[effect]:.3g}"
        what = (
            f"add {added} to its mean of {seen}",
            f"add {added} to the mean queue of {seen}",
            f"disturb it for a further {100 * self.margin[effect]:.2g}% of the time",
        )[effect]
        text = (
            f'"{self.name}" depends on rare {_CAUSES[int(self.exposure.cause)]}, and the runs are '
            f"too short to have met enough of them. They could {what}, so intervals and verdicts "
            f"allow for that. Use about {rounded_up(enough):,} replications, or runs "
            f"{rounded_up(enough / self._runs):,} times as long."
        )
        return [Diagnostic("rare_heavy_event", text, self.name)]

    def _margin(self, runs: int) -> Array:
        margin = self._largest(_MAY_BE_MISSING / runs)
        return np.where(
            margin > _FEW * self._largest(10 * _MAY_BE_MISSING / runs), _SAFETY * margin, 0
        )

    def _largest(self, events: float) -> Array:
        logs = [np.interp(math.log(events), np.log(_EVENTS_PER_RUN), own) for own in self._curves]
        found = 10 ** np.array(logs) * min(events / _EVENTS_PER_RUN[0], 1)
        return np.where(found > 1e-15, found, 0)


def largest_first(effects: Array, rates: Array, length: float) -> Array:
    """The curves for runs of this `length`. `effects` has one event's area along its last axis."""
    order = np.argsort(-effects, axis=-1)
    added = (np.take_along_axis(effects, order, axis=-1) * rates[order]).cumsum(axis=-1)
    counts, added = (each.reshape(-1, len(rates)) for each in (rates[order].cumsum(axis=-1), added))
    found = [
        np.interp(_EVENTS_PER_RUN / length, np.append(0, x), np.append(0, y))
        for x, y in zip(counts, added, strict=True)
    ]
    logs = np.log10(np.clip(found, 1e-20, None)).round(2)  # short, as journals store them
    return np.reshape(logs, (*effects.shape[:-1], -1))


def shortfalls(replications: Sequence[Sequence[RunStatistic]]) -> list[Shortfall]:
    gathered: dict[str, list[tuple[float, ...]]] = {}
    for reported in replications:
        for kind, output, values in reported:
            if kind == RARE:
                gathered.setdefault(output, []).append(values)
    return [own for name, rows in gathered.items() if (own := Shortfall(name, rows)).margin.any()]


def stands_out(bias: Value, margin: Value, mean: Value, noise: Value) -> BoolArray:
    """Whether the bias exceeds a standard error, where `noise` is an interval's half-width."""
    return np.asarray((bias > noise / 2) & (margin > _NEGLIGIBLE / 4 * np.abs(mean)))


def half_width(values: Array) -> Array:
    """Roughly, that of the mean of these replications."""
    values = np.nan_to_num(values)
    if len(values) < 2:
        return np.asarray(_NOISE_OF_ONE_RUN * np.abs(values[0]))
    return np.asarray(2 * values.std(axis=0, ddof=1) / math.sqrt(len(values)))


def rounded_up(number: float) -> int:
    """To two digits."""
    unit = 10 ** max(math.floor(math.log10(number)) - 1, 0)
    return int(math.ceil(number / unit) * unit)
