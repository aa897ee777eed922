"""What the three methods have in common: blocks of calls, and what is kept of them."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, BoolArray, IntArray
from desim.diagnostics import Diagnostic, stationarity
from desim.diagnostics import samples as sample_checks
from desim.diagnostics.statistics import statistics_of
from desim.errors import UnstableError
from desim.estimate import Estimate
from desim.execution.jobs import Job, Outcome
from desim.outputs import Model, point_values
from optimizers.sensitivity_analysis import instability
from optimizers.sensitivity_analysis.inputs import InputRanges
from optimizers.sensitivity_analysis.responses import Responses


@dataclass
class Analysis:
    """What a method found.

    measures: each an Estimate as [input, response]. All methods have "effects".
    summaries: each an Estimate by response. All methods have "noise".
    ends: for a tornado, the input's entry at each end of its bar, as [end, input, response].
    """

    measures: dict[str, Estimate]
    summaries: dict[str, Estimate]
    unstable: list[str] = field(default_factory=list)
    diagnostics: list[Diagnostic] = field(default_factory=list)
    ends: Array | None = None


class Design(ABC):
    """Blocks of `block_size` calls. An analysis needs `min_blocks`, and `good_blocks` would do."""

    title: ClassVar[str]
    min_blocks: ClassVar[int]
    good_blocks: ClassVar[int]

    def __init__(self, model: Model, inputs: InputRanges, responses: Responses) -> None:
        self.model, self.inputs, self.responses = model, inputs, responses

    @property
    @abstractmethod
    def block_size(self) -> int: ...

    @abstractmethod
    def lay_out(self, blocks: int, rng: Generator) -> tuple[Array, IntArray]:
        """The points as [block, call, input], and which of its block's seeds each call has."""

    @abstractmethod
    def record(self, job: Job, outcome: Outcome) -> None:
        """Take in the next call."""

    @abstractmethod
    def analyse(self, blocks: int, level: float) -> Analysis:
        """Of the first so many blocks."""


class SampledDesign(Design):
    """A design whose blocks lie at random points, each of which is run only once or twice."""

    points: Array

    def __init__(self, model: Model, inputs: InputRanges, responses: Responses) -> None:
        super().__init__(model, inputs, responses)
        self._vectors: list[Array | None] = []
        self._is_overloaded: list[bool] = []
        self._first_failure: UnstableError | None = None

    def record(self, job: Job, outcome: Outcome) -> None:
        if isinstance(outcome, UnstableError):
            self._first_failure = self._first_failure or outcome
            self._vectors.append(None)
            self._is_overloaded.append(False)
            return
        self._vectors.append(self.responses.vector(job.settings, point_values(outcome)))
        found = stationarity.diagnose([statistics_of(outcome)])
        self._is_overloaded.append(any(each.severity == "critical" for each in found))

    def values(self, blocks: int) -> Array:
        """As [block, call, response]; NaN where a call had no result."""
        missing = np.full(len(self.responses.names), np.nan)
        rows = [missing if each is None else each for each in self._vectors]
        found = np.array(rows[: blocks * self.block_size]).reshape(blocks, self.block_size, -1)
        return np.where(np.isfinite(found), found, np.nan)

    def failed(self, blocks: int) -> BoolArray:
        """As [block, call]."""
        flags = [each is None for each in self._vectors[: blocks * self.block_size]]
        return np.array(flags).reshape(blocks, -1)

    def analysis(
        self, measures: dict[str, Estimate], first: Array, second: Array, level: float, loss: str
    ) -> Analysis:
        """`first` and `second` are runs at equal points on two seeds, as [block, ..., response].

        loss: a sentence on what the method loses by calls that had no result.
        """
        blocks, inputs = len(first), self.inputs
        squares = ((first - second) ** 2 / 2).reshape(blocks, -1, first.shape[-1])
        found = Analysis(
            measures, {"noise": root_of(mean_of(defined_mean(squares, axis=1), level))}
        )
        points, failed = self.points[:blocks].reshape(-1, len(inputs)), self.failed(blocks).ravel()
        if failed.any():
            found.unstable = instability.conditions(inputs, points, failed)
            text = (
                f"The model was unstable, or had no result, in {instability.share(failed)}. "
                f"{instability.sentence(found.unstable)} {loss} The first: {self._first_failure}"
            )
            found.diagnostics.append(Diagnostic("unstable", text))
        if (overloaded := np.array(self._is_overloaded[: len(points)])).any():
            where = instability.conditions(inputs, points, overloaded)
            found.unstable += where
            text = (
                f"A queue grew without settling in {instability.share(overloaded)}, so the outputs "
                f"there depend on the length of the run. {instability.sentence(where)}"
            )
            found.diagnostics.append(Diagnostic("growing_queue", text))
        undefined = np.isnan(self.values(blocks)).reshape(len(points), -1)[~failed]
        for i in np.flatnonzero(undefined.any(axis=0) & ~undefined.all(axis=0)):
            name = self.responses.names[i]
            text = f'"{name}" was undefined in {instability.share(undefined[:, i])}. {loss}'
            found.diagnostics.append(Diagnostic("undefined_output", text, name))
        found.diagnostics = stationarity.abridged(found.diagnostics)
        twins = np.nan_to_num([first, second])
        found.diagnostics += sample_checks.identical(
            {name: twins[..., own] for name, own in self.responses.positions.items()}
        )
        return found


def defined_mean(values: Array, axis: int = 0) -> Array:
    """Over the values that are not NaN."""
    with np.errstate(invalid="ignore"):
        return np.asarray(np.nansum(values, axis=axis) / (~np.isnan(values)).sum(axis=axis))


def mean_of(values: Array, level: float) -> Estimate:
    """Student's interval over the rows that are defined, widened toward a long tail."""
    if np.isnan(values).any() and values.ndim > 1:
        each = [mean_of(own[~np.isnan(own)], level) for own in values.reshape(len(values), -1).T]
        return stacked(each, values.shape[1:])
    usual = Estimate.from_sample(values, level)
    skewed = Estimate.from_sample(values, level, correct_skew=True)
    low, high = np.minimum(usual.low, skewed.low), np.maximum(usual.high, skewed.high)
    return Estimate(usual.mean, usual.se, low, high, level)


def root_of(variance: Estimate) -> Estimate:
    mean, low, high = np.sqrt(np.clip([variance.mean, variance.low, variance.high], 0, None))
    with np.errstate(invalid="ignore", divide="ignore"):
        se = np.where(mean > 0, variance.se / (2 * mean), np.sqrt(variance.se))
    return Estimate(mean, se, low, high, variance.level)


def stacked(estimates: list[Estimate], shape: tuple[int, ...]) -> Estimate:
    """As one Estimate, whose first axes run over the list."""
    mean, se, low, high = (
        np.reshape([getattr(each, name) for each in estimates], shape)
        for name in ("mean", "se", "low", "high")
    )
    return Estimate(mean, se, low, high, estimates[0].level)
