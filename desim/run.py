"""The replications of one setting, and the estimates that they give."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cached_property
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.arrays import Array, Value
from desim.cycles import Cycles, Statistic
from desim.cycles.ratios import around
from desim.doubts.runs import ENDLESS, RunDoubts
from desim.errors import InputError, ModelError, unknown_name
from desim.estimate import Estimate
from desim.files import FilePath, to_json
from desim.intervals import is_two_valued, sound_estimate, unseen_chance
from desim.labels import axes_of
from desim.outputs import Model, Outputs, Settings, point_values
from desim.quantity import quantity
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
        elsewhere: Mapping[str, Array] | None = None,
    ) -> None:
        """`elsewhere` has values of outputs at other settings, which show how large they get."""
        self.settings, self.seed, self.level = dict(settings), seed, level
        self.n = len(outcomes)
        self.labels: Sequence[str] = getattr(model, "labels", ())
        self.notes: Sequence[str] = getattr(model, "notes", ())
        self._outcomes = outcomes
        self._parts = [outcome for outcome in outcomes if isinstance(outcome, Cycles)]
        if 0 < len(self._parts) < self.n:
            raise ModelError("The model returned Cycles in some replications but not in others.")
        self._names = list(self.cycles.totals if self._parts else self.samples)
        self._doubts = RunDoubts(model, outcomes, self.samples, elsewhere or {})

    @cached_property
    def warnings(self) -> list[str]:
        return self._doubts.texts(self.cycles if self._parts else None)

    @property
    def unvaried(self) -> set[str]:
        """The outputs that may be counting an event which has not come."""
        return set(self._doubts.events)

    def leeway(self, names: Collection[str]) -> float:
        """By what share the warnings say that these outputs may be off; infinite for any amount."""
        return self._doubts.leeway(names, self.cycles if self._parts else None)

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
            found = self.cycles.quiet_estimate(name, self.level)
        else:
            found = sound_estimate(self.samples[name], self.level)
        return _widened(found, *self.allowances(itemgetter(name), [name]))

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def estimate_statistic(self, statistic: Statistic) -> Estimate:
        """Estimate a function of the outputs: of steady-state means, or else per replication."""
        if self._parts:
            found = self.cycles.estimate_statistic(statistic, self.level)
        else:
            found = sound_estimate(self.per_replication(statistic)[1], self.level)
        return _widened(found, *self.allowances(statistic))

    def per_replication(self, statistic: Statistic) -> tuple[Value, Array]:
        """The statistic, and one value (for cycles, a pseudo-value) per replication."""
        return quantity(statistic, self._whole_replications)

    def allowances(
        self, statistic: Statistic, names: Collection[str] | None = None
    ) -> tuple[Value, Value]:
        """How far down and up the statistic may be moved by what the runs did not get to see.

        That is an event that never came, or the end of a wait. `names` are the outputs that matter.
        """
        changes = {k: v for k, v in self._doubts.changes.items() if names is None or k in names}
        if not changes:
            return 0.0, 0.0
        chance = unseen_chance(self.cycles.count if self._parts else self.n, self.level)
        # For cycles the event moves the means a little. Otherwise it changes a few replications.
        within, across = (chance, 1.0) if self._parts else (1.0, chance)
        base = self._whole_replications[0] if not self._parts else self.cycles.means()
        usual = statistic(base)
        shifts = np.nan_to_num(
            [
                statistic({**base, k: base[k] + within * change}) - usual
                for k, change in changes.items()
            ]
        )
        shifts = np.where(np.abs(shifts) > np.sqrt(ENDLESS), np.copysign(np.inf, shifts), shifts)
        return across * shifts.clip(max=0).sum(axis=0), across * shifts.clip(min=0).sum(axis=0)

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
        running = [sound_estimate(self.samples[name][:count], self.level) for count in counts]
        return plot_running(counts, running, "replications", name, exact, index, ax)

    @cached_property
    def _whole_replications(self) -> Sequence[Any]:
        """Each as one row of cycles, or with every output that any of them has."""
        if self._parts:
            return [part.grouped(1) for part in self._parts]
        return [{name: own[i] for name, own in self.samples.items()} for i in range(self.n)]


def paired_difference(
    first: Run, of_first: Statistic, second: Run, of_second: Statistic
) -> Estimate:
    """Estimate one run's statistic minus another's, pairing their replications in order."""
    mean_first, values_first = first.per_replication(of_first)
    mean_second, values_second = second.per_replication(of_second)
    differences = values_first - values_second
    found = around(mean_first - mean_second, sound_estimate(differences, first.level))
    (down, up), (other_down, other_up) = first.allowances(of_first), second.allowances(of_second)
    # Two yes-or-no outputs that always agreed may yet disagree.
    agreed = is_two_valued(values_first) & (differences == differences[0]).all(axis=0)
    room = np.where(agreed, np.ptp(values_first, axis=0) * unseen_chance(first.n, first.level), 0)
    return _widened(found, down - other_up - room, up - other_down + room)


def _widened(found: Estimate, down: Value, up: Value) -> Estimate:
    if not (np.any(down) or np.any(up)):
        return found
    se = np.fmax(found.se, (up - down) / 4)  # a 95% interval spans about four standard errors
    return Estimate(found.mean, se, found.low + down, found.high + up, found.level)
