"""The replications of one setting, and the estimates that they give."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.arrays import Array, Value
from desim.cycles import Cycles, Statistic
from desim.cycles.ratios import around
from desim.errors import InputError, ModelError, unknown_name
from desim.estimate import Estimate
from desim.files import FilePath, to_json
from desim.labels import axes_of
from desim.outputs import Model, Outputs, Settings, point_values
from desim.tables import Table, Tabular, entries, estimate_fields, split_tables

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Run(Tabular, Mapping[str, Estimate]):
    """`run[name]` is an output's Estimate.

    If the model returned cycles they are pooled, and the intervals are regenerative. Otherwise
    the replications are the sample. `warnings` lists reasons to distrust the intervals.
    """

    def __init__(
        self,
        model: Model,
        settings: Settings,
        outcomes: Sequence[Outputs | Cycles],
        seed: int,
        level: float,
    ) -> None:
        self.settings, self.seed, self.level = dict(settings), seed, level
        self.n = len(outcomes)
        self.labels: Sequence[str] = getattr(model, "labels", ())
        self.notes: Sequence[str] = getattr(model, "notes", ())
        self._outcomes = outcomes
        self._parts = [outcome for outcome in outcomes if isinstance(outcome, Cycles)]
        if 0 < len(self._parts) < self.n:
            raise ModelError("The model returned Cycles in some replications but not in others.")
        self._names = list(self.cycles.totals if self._parts else self.samples)
        self.warnings = self._doubts()

    @cached_property
    def cycles(self) -> Cycles:
        """The cycles of all replications together."""
        if not self._parts:
            raise InputError("This model returns plain outputs, so the run has no cycles.")
        return Cycles.pool(self._parts)

    @cached_property
    def samples(self) -> dict[str, Array]:
        """Each output's value in each replication; NaN where a replication did not observe it."""
        rows = [point_values(outcome) for outcome in self._outcomes]
        shapes: dict[str, tuple[int, ...]] = {}
        for row in rows:
            for name, value in row.items():
                if shapes.setdefault(name, np.shape(value)) != np.shape(value):
                    raise ModelError(f'Output "{name}" changes its length between replications.')
        return {
            name: np.array([row[name] if name in row else np.full(shape, np.nan) for row in rows])
            for name, shape in shapes.items()
        }

    def __getitem__(self, name: str) -> Estimate:
        if name not in self._names:
            raise unknown_name("output", name, self._names)
        if self._parts:
            return self.cycles.quiet_estimate(name, self.level)
        return _from_defined(self.samples[name], self.level)

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def estimate_statistic(self, statistic: Statistic) -> Estimate:
        """Estimate a function of the outputs: of steady-state means, or else per replication."""
        if self._parts:
            return self.cycles.estimate_statistic(statistic, self.level)
        return _from_defined(self.per_replication(statistic)[1], self.level)

    def per_replication(self, statistic: Statistic) -> tuple[Value, Array]:
        """The statistic, and one value (for cycles, a pseudo-value) per replication."""
        if self._parts:
            return statistic(self._by_replication.means()), self._by_replication.pseudo_values(
                statistic
            )
        columns = self.samples.items()
        values = np.array([statistic({k: v[i] for k, v in columns}) for i in range(self.n)])
        return _from_defined(values, self.level).mean, values

    def table(self) -> Table:
        split = {name: self[name] for name in self if len(axes_of(name, self.labels)) > 1}
        rows = [
            [name, each, f"{each.rounded(each.low)} to {each.rounded(each.high)}"]
            for name, each in entries({k: self[k] for k in self if k not in split}, self.labels)
        ]
        basis = (
            self.cycles.basis() if self._parts else f"{self.n:,} replication{'s' * (self.n > 1)}"
        )
        caption = f"From {basis}, seed {self.seed}."
        columns = ["output", "estimate", f"{self.level:.0%} interval"]
        notes = [caption, *self.notes, *self.warnings]
        return Table(columns, rows, notes, split_tables(split, self.labels))

    def records(self) -> list[dict[str, Any]]:
        return [
            {"output": name, **estimate_fields(each)} for name, each in entries(self, self.labels)
        ]

    def summary(self) -> dict[str, Any]:
        """What `to_json` stores."""
        return {
            "settings": self.settings,
            "n": self.n,
            "seed": self.seed,
            "outputs": dict(self),
            "warnings": self.warnings,
        }

    def to_json(self, path: FilePath | None = None) -> str:
        return to_json("run", self.summary(), path)

    def plot(
        self,
        name: str,
        *,
        exact: float | None = None,
        index: int | None = None,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw one output's running estimate with its band. `index` picks from an array output."""
        if self._parts:
            return self.cycles.plot(name, self.level, exact=exact, index=index, ax=ax)
        from desim.plots import checkpoints, plot_running

        self[name]
        counts = checkpoints(self.n)
        running = [_from_defined(self.samples[name][:count], self.level) for count in counts]
        return plot_running(counts, running, "replications", name, exact, index, ax)

    @cached_property
    def _by_replication(self) -> Cycles:
        return Cycles.pool([part.grouped(1) for part in self._parts])

    def _doubts(self) -> list[str]:
        if self._parts:
            return self.cycles.doubts()
        found = []
        if self.n == 1:
            found.append("One replication gives no interval. Run more, or return cycles.")
        for name, values in self.samples.items():
            missing = int(np.isnan(values).reshape(self.n, -1).any(axis=1).sum())
            if missing:
                found.append(
                    f'"{name}" had no observations in {missing} of {self.n} replications. '
                    "It is undefined in those, and they are left out of its estimate."
                )
        return found


def paired_difference(
    first: Run, of_first: Statistic, second: Run, of_second: Statistic
) -> Estimate:
    """Estimate one run's statistic minus another's, pairing their replications in order."""
    mean_first, values_first = first.per_replication(of_first)
    mean_second, values_second = second.per_replication(of_second)
    spread = _from_defined(values_first - values_second, first.level)
    return around(mean_first - mean_second, spread)


def _from_defined(values: Array, level: float) -> Estimate:
    """Student's interval, from those replications in which each entry is defined."""
    if not np.isnan(values).any():
        return Estimate.from_sample(values, level)
    columns = values.reshape(len(values), -1).T
    each = [Estimate.from_sample(column[~np.isnan(column)], level) for column in columns]
    fields = np.array([[e.mean, e.se, e.low, e.high] for e in each]).T
    mean, se, low, high = fields.reshape(4, *values.shape[1:])
    return Estimate(mean, se, low, high, level)
