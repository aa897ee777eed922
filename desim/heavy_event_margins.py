"""How far the rare events that a model declares could move each of its outputs.

The model reports their effect on each station's queue. A standard output follows from that by its
kind: a time by Little's law, and a share or a rate by the time for which the station is disturbed.
Any other output is the user's own function of those, so it gets only a bound on its relative bias.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from desim.arrays import Array, Value, unwrap
from desim.cycles import Cycles
from desim.diagnostics import ENDLESS, Diagnostic
from desim.diagnostics.heavy_events import (
    DISTURBED,
    PRESENT,
    WAITING,
    Shortfall,
    half_width,
    stands_out,
)
from desim.labels import parse_name
from desim.outputs.declarations import Measure, measure_of


class HeavyEventMargins:
    """`samples` has each output's value in each replication. `certain` marks what cannot vary.

    Its methods take the `cycles` of all replications, if the model returns any.
    """

    def __init__(
        self,
        shortfalls: Sequence[Shortfall],
        samples: Mapping[str, Array],
        certain: Mapping[str, Value],
    ) -> None:
        self._shortfalls, self._samples, self._certain = shortfalls, samples, certain

    def diagnose(self, cycles: Cycles | None) -> list[Diagnostic]:
        moves = any(self.changes(cycles)) or self.bias_bound(self._samples, cycles) > 0
        return [found for each in self._shortfalls for found in each.diagnose(moves)]

    def changes(self, cycles: Cycles | None) -> Iterator[tuple[str, Value]]:
        """The standard outputs that could move beyond their noise, and how far up or down."""
        for name, values in self._samples.items() if self._shortfalls else ():
            measure = measure_of(name)
            if measure is None or not _has_margin(name, measure, cycles):
                continue
            mean = np.nan_to_num(values).mean(axis=0)
            bias, margin = (self._size(name, measure, mean, part) for part in ("bias", "margin"))
            if cycles is not None and name in cycles.percentiles:
                bias, margin = (_percentile_rise(cycles, name, share) for share in (bias, margin))
            else:
                margin = margin * ~np.asarray(self._certain.get(name, False))
            margin = margin * stands_out(bias, margin, mean, half_width(values))
            for sign in (measure.disturbed or ()) if margin.any() else ():
                room = np.inf if measure.kind != "share" else 1 - mean if sign > 0 else mean
                yield name, unwrap(sign * np.clip(room, 0, margin))

    def bias_bound(self, names: Collection[str], cycles: Cycles | None) -> float:
        """For those of these outputs that have no margin."""
        bound = 0.0
        for name in names if self._shortfalls else ():
            if (measure := measure_of(name)) and _has_margin(name, measure, cycles):
                continue
            relative = max(each.relative.max() for each in self._shortfalls)
            if relative and measure and (measure.tail_sensitive or measure.needs == "percentiles"):
                return np.inf  # a square, or a percentile without its histogram, has no such bound
            values = np.nan_to_num(self._samples[name])
            mean, bound = values.mean(axis=0), max(bound, relative)
            if values.min() >= 0 and values.max() <= 1:  # it may be a share
                bias = sum(each.bias[DISTURBED] for each in self._shortfalls)
                margin = sum(each.margin[DISTURBED] for each in self._shortfalls)
                moved = stands_out(bias, margin, mean, half_width(values)) & (mean > 0)
                bound = max(bound, margin / np.min(mean, where=moved, initial=np.inf))
        return float(bound)

    def _size(self, name: str, measure: Measure, mean: Array, part: str) -> Array:
        """The shortfalls' `part` in an output's own terms; for a percentile, as a share."""
        effect = DISTURBED
        if measure.tail_sensitive:
            effect = WAITING if measure.varies_with == "waiting" else PRESENT
        sizes, relative = np.zeros((2, int(max(s.exposure.stations for s in self._shortfalls))))
        for each in self._shortfalls:
            own, size = each.exposure, getattr(each, part)[effect]
            flow = own.flow if measure.per_station else own.entry_rate
            is_wait = measure.tail_sensitive and measure.kind == "time"
            sizes[int(own.station)] += size / flow if is_wait else size
            relative[int(own.station)] = size / (each.seen[effect] or np.inf)
        is_by_station = "pool" not in parse_name(name)[1] and mean.shape[:1] == sizes.shape
        if measure.per_station and is_by_station:
            sizes, relative = (x.reshape(-1, *[1] * (mean.ndim - 1)) for x in (sizes, relative))
        elif measure.per_station:
            sizes, relative = sizes.max(), relative.max()
        else:
            sizes = sizes.sum() if measure.tail_sensitive else sizes.max()
            relative = sizes / (mean.mean() or np.inf)
        if measure.tail_sensitive:  # a class or an interval that waits longer also suffers more
            return np.asarray(np.fmax(sizes, relative * mean))
        is_share = measure.kind == "share" or measure.needs == "percentiles"
        return np.asarray(sizes * (np.ones_like(mean) if is_share else mean))


def _has_margin(name: str, measure: Measure, cycles: Cycles | None) -> bool:
    if measure.needs == "percentiles":
        return cycles is not None and name in cycles.percentiles
    return measure.disturbed is not None


def _percentile_rise(cycles: Cycles, name: str, share: Array) -> Array:
    """If this `share` of the customers joined the top; without bound if they would fill it."""
    percentile, counts = cycles.percentiles[name], cycles.totals[name].sum(axis=0)
    rise = np.zeros(share.shape)
    for each in np.unique(share[share > 0]).tolist():
        level = percentile.share / max(1 - each, 1e-9)
        higher = replace(percentile, share=level).value(counts) if level < 1 else ENDLESS
        rise = np.where(share == each, higher - percentile.value(counts), rise)
    return np.asarray(np.nan_to_num(rise))
