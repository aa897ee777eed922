"""One-at-a-time sensitivity: each input goes to the ends of its range, the others at their base.

All settings run on the same seeds, so each change is a paired difference. Sorted by size, the
changes draw a tornado chart. It shows no interaction, and nothing of what lies between the ends.
"""

from collections.abc import Sequence
from dataclasses import replace
from math import comb

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, BoolArray, IntArray
from desim.diagnostics import Diagnostic, stationarity
from desim.errors import UnstableError
from desim.estimate import Estimate
from desim.execution.jobs import Job, Outcome, require_stable
from desim.outputs import Model
from desim.run import Run, paired_difference, pairing_diagnostics
from optimizers.sensitivity_analysis.design import Analysis, Design, mean_of, root_of, stacked
from optimizers.sensitivity_analysis.inputs import InputRanges
from optimizers.sensitivity_analysis.responses import Responses


class Tornado(Design):
    """A block is one replication of every setting, the base first."""

    title, min_blocks, good_blocks = "a tornado chart", 2, 30

    def __init__(self, model: Model, inputs: InputRanges, responses: Responses) -> None:
        super().__init__(model, inputs, responses)
        self._levels = [
            np.arange(low, high + 1) if is_choice else np.array([low, high])
            for low, high, is_choice in zip(
                inputs.lower, inputs.upper, inputs.is_categorical, strict=True
            )
        ]
        self._moves = [(0, inputs.base[0])]
        self._moves += [
            (i, v) for i, own in enumerate(self._levels) for v in own if v != inputs.base[i]
        ]
        self._outcomes: list[Outcome] = []

    @property
    def block_size(self) -> int:
        return len(self._moves)

    def lay_out(self, blocks: int, rng: Generator) -> tuple[Array, IntArray]:
        points = np.tile(self.inputs.base, (blocks, self.block_size, 1))
        for call, (index, value) in enumerate(self._moves):
            points[:, call, index] = value
        self._points = points[0]
        return points, np.zeros(self.block_size, int)

    def record(self, job: Job, outcome: Outcome) -> None:
        if not self._outcomes and isinstance(outcome, UnstableError):
            outcome.add_note("That is the base of the tornado chart. Give a stable one with base=.")
            require_stable([outcome])
        self._outcomes.append(outcome)

    def analyse(self, blocks: int, level: float) -> Analysis:
        size = self.block_size
        self._level = level
        self._calls = [self._outcomes[call : blocks * size : size] for call in range(size)]
        self._runs = [self._run(call, range(blocks)) for call in range(size)]
        if (base := self._runs[0]) is None:
            require_stable(self._calls[0])
        assert base is not None
        bars = [self._bar(index) for index in range(len(self.inputs))]
        shape = len(self.inputs), len(self.responses.names)
        measures = {
            name: stacked([bar[0][k] for bar in bars], shape)
            for k, name in enumerate(("effects", "low", "high"))
        }
        statistic = self.responses.statistic(base.settings)
        values = base.per_replication(statistic)[1]
        squares = (values - mean_of(values, level).mean) ** 2 * base.n / max(base.n - 1, 1)
        summaries = {
            "base": base.estimate_statistic(statistic),
            "noise": root_of(mean_of(squares, level)),
        }
        unstable = [self._name(call) for call, run in enumerate(self._runs) if run is None]
        ends = np.stack([bar[1] for bar in bars], axis=1)
        return Analysis(measures, summaries, unstable, self._diagnostics(), ends)

    def _bar(self, index: int) -> tuple[list[Estimate], Array]:
        """The change from end to end, and from the base to each end; and the input at those ends.

        A Choice's ends are its lowest and highest options for each response. To allow for picking
        them, its intervals hold for all pairs of options at once.
        """
        levels, columns = self._levels[index], np.arange(len(self.responses.names))
        calls = [self._moves.index((index, v)) if (index, v) in self._moves else 0 for v in levels]
        level = 1 - (1 - self._level) / comb(len(calls), 2)
        shape = len(calls), len(columns)
        changes = stacked([self._difference(call, 0, level) for call in calls], shape)
        low, high = 0 * columns, 0 * columns + 1
        if self.inputs.is_categorical[index]:
            low, high = np.argsort(changes.mean, axis=0, kind="stable")[[0, -1]]
        pairs = sorted(set(zip(high.tolist(), low.tolist(), strict=True)))
        swings = [self._difference(calls[a], calls[b], level) for a, b in pairs]
        chosen = [pairs.index(pair) for pair in zip(high.tolist(), low.tolist(), strict=True)]
        swing = stacked(swings, (len(pairs), len(columns)))[chosen, columns]
        found = [swing, changes[low, columns], changes[high, columns]]
        return [replace(each, level=self._level) for each in found], levels[[low, high]]

    def _difference(self, first: int, second: int, level: float) -> Estimate:
        """Over the replications in which both had a result; infinite if one mostly had none."""
        one, other, size = self._runs[first], self._runs[second], len(self.responses.names)
        if first == second and one is not None:
            return Estimate.exactly(np.zeros(size), level)
        if one is not None and other is not None and min(one.n, other.n) < len(self._calls[0]):
            both = np.flatnonzero(self._succeeded(first) & self._succeeded(second)).tolist()
            one, other = self._run(first, both), self._run(second, both)
        if one is None or other is None:
            return Estimate.unbounded(np.full(size, np.inf), level)
        of_one, of_other = (self.responses.statistic(each.settings) for each in (one, other))
        return paired_difference(one.at_level(level), of_one, other.at_level(level), of_other)

    def _succeeded(self, call: int) -> BoolArray:
        return np.array([not isinstance(each, UnstableError) for each in self._calls[call]])

    def _run(self, call: int, blocks: Sequence[int]) -> Run | None:
        own = [self._calls[call][block] for block in blocks]
        usable = [each for each in own if not isinstance(each, UnstableError)]
        if 2 * len(usable) <= len(own):
            return None
        return Run(self.model, self.inputs.settings_at(self._points[call]), usable, 0, self._level)

    def _name(self, call: int) -> str:
        index, value = self._moves[call]
        return f"{self.inputs.names[index]} = {self.inputs.shown(index, value)}" if call else "base"

    def _diagnostics(self) -> list[Diagnostic]:
        """Each kind once: at the base if it arises there, and otherwise where it first does."""
        found: dict[object, Diagnostic] = {}
        for call, run in enumerate(self._runs):
            name, failures = self._name(call), ~self._succeeded(call)
            if failures.any():
                first = self._calls[call][failures.argmax()]
                what = f"{failures.sum()} runs had no result, and are left out. " * (
                    run is not None
                )
                code = "unstable" if run is None else "failed_runs"
                found[name] = Diagnostic(code, f"{what}{first}", context=name)
            for each in run.diagnostics if run is not None else ():
                placed = each.aside(name) if call else each
                found.setdefault(
                    (name, each.code) if each.severity == "critical" else each.key, placed
                )
        stable = {self._name(call): run for call, run in enumerate(self._runs) if run is not None}
        return stationarity.abridged(list(found.values())) + pairing_diagnostics(stable)
