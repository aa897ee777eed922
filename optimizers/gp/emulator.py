"""An emulator: a Gaussian process for each of several mean outputs, refined in waves.

As in history matching (Vernon, Goldstein and Bower, 2010), each wave simulates the points that are
still of interest, and the next fit keeps only the data around them. A model that is far from smooth
over its whole range is thus emulated well where it matters. What is emulated is the scorer's
`terms`, flattened into one vector.
"""

from itertools import zip_longest
from typing import NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray, IntArray, Value, positions_of
from optimizers.evaluator import BudgetExhausted, Evaluator
from optimizers.geometry.points import uniform_points, unique_rows
from optimizers.geometry.space import Space
from optimizers.gp.basis import Basis, EncodedPoints, InputBox
from optimizers.gp.loop import on_one_thread
from optimizers.gp.mean_model import MeanModel
from optimizers.gp.process import Hyperprior, TrainingData, squared_distances

MIN_WAVES = 3
_WAVES, _WAVES_IF_NOISELESS = 6, 10
_MAX_WAVE, _MAX_ROWS = 48, 200  # points in one wave, and in one fit
_LEAST = 0.02  # of a range's upper end. One that starts lower is shifted, to take its logarithm.
_REACH = 2.5  # a fit keeps the rows within so many half-widths of its wave
_NEARER_TO_UNSTABLE = 0.6  # a point is ruled out below this ratio of distances


def smallest_wave(variables: int) -> int:
    return min(2 * variables + 4, _MAX_WAVE)


class WavePlan(NamedTuple):
    """So many `waves`, each of `points` with `runs` replications. The first counts as two."""

    waves: int
    points: int
    runs: int

    @classmethod
    def within(cls, calls: int, variables: int, *, noisy: bool) -> "WavePlan":
        most, least = min(4 * variables + 8, _MAX_WAVE), smallest_wave(variables)
        waves = _WAVES if noisy else _WAVES_IF_NOISELESS
        waves = int(np.clip(calls // least, MIN_WAVES, waves + 1))
        runs = max(-(-calls // (waves * most)), 1) if noisy else 1
        if calls // (waves * runs) < least:
            runs = max(runs - 1, 1)
        return cls(waves - 1, int(np.clip(calls // (waves * runs), 1, most)), runs)


class _Row(NamedTuple):
    x: Array
    means: Array
    seeds: range


class Emulator:
    """Call `explore`, and then `add_wave` for each wave. `box` holds the data of the latest fit.

    points_per_seed: common random numbers sharpen the slopes, but a mean's level needs many seeds.
    """

    box: InputBox

    def __init__(self, evaluator: Evaluator, points_per_seed: int) -> None:
        self._points_per_seed = points_per_seed
        self._evaluator, self.space = evaluator, evaluator.space
        self._prior = Hyperprior(Basis(self.space))
        self._rows: list[_Row] = []
        self._unstable: list[Array] = []
        self._fits: list[MeanModel] = []
        lower, upper = self.space.box
        self._is_positive = (
            (lower >= 0) & (upper > 0) & ~self.space.is_categorical & ~evaluator.is_log_scaled
        )
        self._shifts = (_LEAST * upper - lower).clip(min=0)
        self.positions: dict[str, IntArray] = {}  # of each term's entries, in its own shape

    def explore(self, start: Array, plan: WavePlan) -> None:
        """The first wave, over the whole space. Unstable points are replaced, for a call each."""
        evaluator = self._evaluator
        end = evaluator.calls + 3 * plan.points * plan.runs
        self._simulate(np.array([start]), plan.runs)
        while (wanted := 2 * plan.points - len(self._rows)) > 0 and evaluator.calls < end:
            points = self.least_explored(
                uniform_points(self.space, evaluator.rng, 8 * wanted), wanted
            )
            stable = points[self.is_stable(points)] if len(self._rows) > 1 else points
            before = evaluator.calls
            self._simulate(stable if len(stable) else points, plan.runs)
            if evaluator.calls == before:
                break
        if not self._rows:
            raise BudgetExhausted("No stable point was found.")
        self._fit(self._rows)

    def add_wave(self, points: Array, runs: int) -> None:
        """Simulate as many of the points as the budget allows, and fit again around them."""
        before = len(self._rows)
        self._simulate(points, runs)
        if wave := self._rows[before:]:
            self._fit(wave)

    @property
    def points(self) -> Array:
        """Those of the latest wave that were stable."""
        return np.array([each.x for each in self._wave])

    def rows_nearest(self, x: Array, count: int) -> tuple[Array, Array, float]:
        """Their points, their sample means, and their usual number of runs."""
        rows = sorted(self._rows, key=lambda row: np.abs((row.x - x) / self.space.scale).sum())[
            :count
        ]
        runs = float(np.mean([len(each.seeds) for each in rows]))
        return np.array([each.x for each in rows]), np.array([each.means for each in rows]), runs

    def means(self, points: Array) -> Array:
        """As [point, entry]."""
        inputs = self._encode(points)
        return np.column_stack([each.mean(inputs) for each in self._fits])

    def variances(self, points: Array) -> Array:
        """Of the errors of `means`."""
        inputs = self._encode(points)
        return np.column_stack([each.variance(inputs) for each in self._fits])

    def covariances(self, points: Array) -> Array:
        """Of those errors between the points, as [entry, point, point]."""
        inputs = self._encode(points)
        return np.array([each.covariance(inputs) for each in self._fits])

    def noise(self, points: Array) -> Array:
        """The variance of one replication, as [point, entry]."""
        inputs = self._encode(points)
        return np.column_stack([each.noise(inputs) for each in self._fits])

    def is_stable(self, points: Array) -> BoolArray:
        """False for a point that is clearly nearer to an unstable one than to any other."""
        if not (self._unstable and self._rows):
            return np.ones(len(points), bool)
        unit = self.box.half_width if self._fits else self.space.scale
        to_unstable, to_stable = (
            squared_distances(points / unit, np.array(others) / unit).min(axis=1)
            for others in (self._unstable, [each.x for each in self._rows])
        )
        return np.asarray(to_unstable >= _NEARER_TO_UNSTABLE**2 * to_stable)

    def least_explored(self, candidates: Array, count: int) -> Array:
        """A maximin design: each is the candidate furthest from the runs and the earlier ones."""
        if len(candidates) <= count:
            return candidates
        tried = np.array([*(each.x for each in self._rows), *self._unstable])
        places, others = self._coordinates(candidates), self._coordinates(tried)
        unit = np.ptp(np.vstack([places, others]), axis=0) + 1e-300
        nearest, chosen = squared_distances(places / unit, others / unit).min(axis=1), []
        for _ in range(count):
            chosen.append(best := int(nearest.argmax()))
            nearest = np.minimum(nearest, (((places - places[best]) / unit) ** 2).sum(axis=1))
            nearest[best] = -1
        return candidates[chosen]

    def region(self, widening: float) -> Space:
        """The part of the space within so many half-widths of the box's centre."""
        reach = np.where(self.space.is_categorical, np.inf, widening * self.box.half_width)
        return self.space.within(self.box.centre - reach, self.box.centre + reach)

    def by_key(self, vector: Array) -> dict[str, Value]:
        """A vector of entries, as the terms that it was flattened from."""
        return {key: vector[positions] for key, positions in self.positions.items()}

    def _simulate(self, points: Array, runs: int) -> None:
        """One call at each point comes first, so that an unstable point costs no more."""
        evaluator = self._evaluator
        points = points if evaluator.noisy else points[unique_rows(points)]
        points = points[: evaluator.remaining // runs]
        blocks = [evaluator.fresh(runs) for _ in points[:: self._points_per_seed]]
        seeds = [blocks[i // self._points_per_seed] for i in range(len(points))]
        is_stable = evaluator.evaluate_each(points, [each[0] for each in seeds]).stable
        later = [n for own, ok in zip(seeds, is_stable, strict=True) if ok for n in own[1:]]
        evaluator.evaluate_each(points[is_stable].repeat(runs - 1, axis=0), later)
        for i in unique_rows(np.column_stack([points, [each[0] for each in seeds]])):
            if (means := evaluator.term_means(points[i], seeds[i])) is None:
                self._unstable.append(points[i])
                continue
            self.positions = self.positions or positions_of(means)
            flat = np.concatenate([np.ravel(each) for each in means.values()])
            self._rows.append(_Row(points[i], flat, seeds[i]))

    @on_one_thread
    def _fit(self, wave: list[_Row]) -> None:
        self._wave = list(wave)
        rows = self._rows_near(self.points)
        points, values = np.array([r.x for r in rows]), np.array([r.means for r in rows])
        # Weighting a row by its own value would bias the fit, so noise grows with the last fit's.
        levels = self.means(points) if self._fits else values
        self.box = box = self._box_around(points)
        ends = np.array([box.centre - box.half_width, box.centre + box.half_width])
        low, high = self._coordinates(
            ends.clip(min=np.where(self._is_positive, self.space.box[0], -np.inf))
        )
        self._input_box = InputBox((low + high) / 2, (high - low) / 2)
        counts = np.array([len(each.seeds) for each in rows], float)
        first = np.array([each.seeds[0] for each in rows])
        is_shared = first[:, np.newaxis] == first if self._evaluator.common else np.eye(len(rows))
        blank = TrainingData(
            self._encode(points), 0 * counts, 0 * counts, is_shared / counts, counts
        )
        columns = zip(values.T, levels.T, np.array([each.means for each in wave]).T, strict=True)
        self._fits = [
            MeanModel(self._prior, blank, own, level, typical, earlier)
            for (own, level, typical), earlier in zip_longest(columns, self._fits)
        ]

    def _coordinates(self, points: Array) -> Array:
        """A positive variable is taken by its logarithm, since loads are products and ratios."""
        return np.where(self._is_positive, np.log(np.abs(points + self._shifts) + 1e-300), points)

    def _encode(self, points: Array) -> EncodedPoints:
        return self._prior.basis.encode(self._coordinates(points), self._input_box)

    def _box_around(self, points: Array) -> InputBox:
        low, high = points.min(axis=0), points.max(axis=0)
        least = np.where(self.space.is_integer, 1, 1e-9 * self.space.scale)
        return InputBox((low + high) / 2, np.maximum((high - low) / 2, least))

    def _rows_near(self, wave: Array) -> list[_Row]:
        """Those within reach of the wave, and at least as many others as it has itself."""
        box = self._box_around(wave)
        offsets = (np.array([each.x for each in self._rows]) - box.centre) / box.half_width
        distances = np.abs(offsets * ~self.space.is_categorical).max(axis=1)
        count = np.clip((distances <= _REACH).sum(), 2 * len(wave), _MAX_ROWS)
        nearest = np.lexsort([-np.arange(len(distances)), distances.clip(min=1)])[:count]
        return [self._rows[i] for i in nearest]
