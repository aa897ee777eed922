"""The result of a sensitivity analysis."""

from collections.abc import Iterator, Mapping
from dataclasses import astuple
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.arrays import Array, IntArray
from desim.diagnostics import Diagnosed, Diagnostic, formatted
from desim.display.tables import Table, Tabular, estimate_fields
from desim.errors import InputError, unknown_name
from desim.estimate import Estimate
from desim.files import FilePath, to_json
from optimizers.confirmation.spending import z_score
from optimizers.experiment import Experiment
from optimizers.sensitivity_analysis.design import Analysis
from optimizers.sensitivity_analysis.inputs import InputRanges
from optimizers.sensitivity_analysis.responses import Responses

if TYPE_CHECKING:
    from matplotlib.axes import Axes

HEADINGS = {
    "tornado": {"low": "change at low", "high": "change at high", "effects": "low to high"},
    "morris": {"effects": "mu*", "mu": "mu", "sigma": "sigma"},
    "sobol": {"first_order": "first-order", "total": "total"},
}
_NOTABLE = 0.1  # of the largest effect
_MOST_PRINTED, _MOST_PRINTED_IF_NAMED = 4, 12  # responses


class ByInput(Mapping[str, Estimate]):
    """One output's `Estimate` for each input. An array variable's name gives an array."""

    def __init__(self, inputs: InputRanges, estimates: Estimate) -> None:
        self._inputs, self._estimates = inputs, estimates
        self._places: dict[str, Any] = {}
        for name, own in inputs.positions.items():
            self._places |= {f"{name}[{i}]": at for i, at in enumerate(own.ravel()) if own.ndim}
            self._places[name] = own
        self._places |= {name: i for i, name in enumerate(inputs.names)}

    def __getitem__(self, name: str) -> Estimate:
        if name not in self._places:
            raise unknown_name("input", name, self._inputs.names)
        return self._estimates[self._places[name]]

    def __iter__(self) -> Iterator[str]:
        return iter(self._inputs.names)

    def __len__(self) -> int:
        return len(self._inputs)

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __repr__(self) -> str:
        return repr(dict(self))


class Sensitivity(Tabular, Diagnosed):
    """What `sensitivity` returns. Each measure is read as `effects[output][input]`, an `Estimate`.

    Attributes:
        effects: For a tornado, the change from the input's low end to its high one. For Morris, μ*,
            the mean size of the change across its range. For Sobol, the total index.
        low, high: For a tornado, the change from the base to each end.
        mu, sigma: For Morris, the mean and the standard deviation of the elementary effects.
        first_order, total: For Sobol, its shares of the variance: alone, and with interactions.
        noise: For each output, the standard deviation of one replication at fixed inputs.
        base, sd: Each output at a tornado's base; and for Sobol, its mean's sd over the ranges.
        unstable: Conditions on the inputs that cover all the calls in which the model was unstable.
        method, calls, seed, warnings, diagnostics, interrupted: How it went.

    Example:
        >>> from optimizers import Real, sensitivity
        >>> ranges = {"a": Real(0, 1), "b": Real(0, 1)}
        >>> found = sensitivity(lambda streams, a, b: 3 * a + b, ranges, "sobol", seed=1)
        >>> round(found.first_order["value"]["a"].mean, 2)
        0.9
    """

    def __init__(
        self,
        method: str,
        inputs: InputRanges,
        responses: Responses,
        analysis: Analysis,
        experiment: Experiment,
        diagnostics: list[Diagnostic],
    ) -> None:
        self.method, self.calls, self.seed = method, experiment.calls, experiment.seed
        self.interrupted, self.diagnostics = experiment.interrupted, diagnostics
        self.unstable, self.origin = analysis.unstable, experiment.origin
        self.inputs, self.responses, self._analysis = inputs, responses, analysis

    effects = property(lambda self: self._measure("effects"))
    low = property(lambda self: self._measure("low"))
    high = property(lambda self: self._measure("high"))
    mu = property(lambda self: self._measure("mu"))
    sigma = property(lambda self: self._measure("sigma"))
    first_order = property(lambda self: self._measure("first_order"))
    total = property(lambda self: self._measure("total"))
    noise = property(lambda self: self._summary("noise"))
    base = property(lambda self: self._summary("base"))
    sd = property(lambda self: self._summary("sd"))

    def ranking(self, name: str | None = None) -> list[str]:
        """The inputs, from the one that matters most to an output, such as "wait[till]"."""
        return [self.inputs.names[i] for i in self._order(self._column(name))]

    def important(self, name: str | None = None) -> list[str]:
        """Those of the `ranking` with a clear effect, of at least a tenth of the largest."""
        column, level = self._column(name), self._analysis.measures["effects"].level
        stricter = z_score(1 - (1 - level) / (2 * len(self.inputs))) / z_score(level)
        is_shown = np.zeros(len(self.inputs), bool)
        for key in self._analysis.measures.keys() & {"effects", "low", "high"}:
            each = self._analysis.measures[key][:, column]
            with np.errstate(invalid="ignore"):
                margin = np.where(each.mean > 0, each.mean - each.low, each.high - each.mean)
                margin = np.maximum(margin, z_score(level) * each.se)  # it may be cut off at 0
                is_shown |= np.isfinite(each.mean) & (np.abs(each.mean) > stricter * margin)
        sizes = self._sizes(column)
        is_notable = sizes >= _NOTABLE * sizes.max()
        return [self.inputs.names[i] for i in self._order(column) if is_shown[i] and is_notable[i]]

    def table(self, name: str | None = None) -> Table:
        """A table for one output, or each entry of an array; by default for the first few."""
        names = self.responses.names
        shown = self.leading() if name is None else [names[i] for i in self._columns(name)]
        first, *others = (self.table_of(each) for each in shown)
        critical = formatted(each for each in self.diagnostics if each.severity == "critical")
        level = self._analysis.measures["effects"].level
        notes = [f"\n{self.calls:,} calls, seed {self.seed}, {level:.0%} intervals."]
        notes += ["Interrupted: this is from the calls made so far."] * self.interrupted
        if name is None and (hidden := self._outputs_without(shown)):
            notes.append(f"Other outputs, not shown in full: {', '.join(hidden)}.")
        notes += [each for each in self.warnings if each not in critical]
        return Table(first.columns, first.rows, notes, others, [*critical, *first.headline])

    def leading(self) -> list[str]:
        """The responses shown by default: those that vary, and single numbers if any do."""
        names, positions = self.responses.names, self.responses.positions.values()
        if self.responses.were_named:
            return names[:_MOST_PRINTED_IF_NAMED]
        varying = [i for i in range(len(names)) if self._sizes(i).any()]
        single = [own.item() for own in positions if own.size == 1 and own.item() in varying]
        return [names[i] for i in (single or varying or [0])[:_MOST_PRINTED]]

    def table_of(self, name: str) -> Table:
        """For one response: its inputs in order, under a sentence on its level and its noise."""
        column, headings = self._column(name), HEADINGS[self.method]
        cell = _index_cell if self.method == "sobol" else _cell
        rows = [
            [self.inputs.names[i], self._range(i, column)]
            + [cell(self._analysis.measures[key][i, column]) for key in headings]
            for i in self._order(column)
        ]
        return Table(["input", "range", *headings.values()], rows, headline=[self._about(column)])

    def records(self) -> list[dict[str, Any]]:
        """A row for each output, input and measure. Those of an output alone have no input."""
        found = []
        for column, output in enumerate(self.responses.names):
            rows = [
                (name, key, self._analysis.measures[key][i, column])
                for i, name in enumerate(self.inputs.names)
                for key in HEADINGS[self.method]
            ]
            rows += [("", key, each[column]) for key, each in self._analysis.summaries.items()]
            found += [
                {"output": output, "input": name, "measure": key, **estimate_fields(each)}
                for name, key, each in rows
            ]
        return found

    def to_json(self, path: FilePath | None = None) -> str:
        """The result as JSON text, also written to `path` if given."""
        inputs = self.inputs
        ends = np.array([inputs.lower, inputs.base, inputs.upper]).T
        content = {
            "method": self.method,
            "inputs": {
                name: {
                    k: inputs.value(i, v)
                    for k, v in zip(("low", "base", "high"), ends[i], strict=True)
                }
                for i, name in enumerate(inputs.names)
            },
            **{key: self._measure(key) for key in self._analysis.measures},
            **{key: self._summary(key) for key in self._analysis.summaries},
            **{
                k: getattr(self, k)
                for k in ("unstable", "calls", "seed", "interrupted", "warnings")
            },
        }
        return to_json("sensitivity", content, path)

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the inputs that matter most to one output, such as "wait[till]", with intervals."""
        from optimizers.sensitivity_analysis import plots

        column = self._column(name)
        order, name = self._order(column)[: plots.MOST_INPUTS], self.responses.names[column]
        measures = {k: each[order, column] for k, each in self._analysis.measures.items()}
        inputs = [self.inputs.names[i] for i in order]
        if self._analysis.ends is not None:
            ends = [
                [self.inputs.shown(i, own[i, column]) for i in order] for own in self._analysis.ends
            ]
            base = self._analysis.summaries["base"][column]
            return plots.plot_tornado(name, inputs, measures, ends, base, ax)
        plot = plots.plot_morris if self.method == "morris" else plots.plot_sobol
        return plot(name, inputs, measures, ax)

    def _measure(self, key: str) -> dict[str, ByInput]:
        whole = self._found(self._analysis.measures, key)
        # An entry without a range has place -1, and so the row of zeros that is added here.
        mean, se, low, high = (np.pad(each, [(0, 1), (0, 0)]) for each in astuple(whole)[:4])
        whole = Estimate(mean, se, low, high, whole.level)
        return {
            k: ByInput(self.inputs, whole[:, own]) for k, own in self.responses.positions.items()
        }

    def _summary(self, key: str) -> dict[str, Estimate]:
        whole = self._found(self._analysis.summaries, key)
        return {name: whole[own] for name, own in self.responses.positions.items()}

    def _found(self, estimates: Mapping[str, Estimate], key: str) -> Estimate:
        if key not in estimates:
            has = ", ".join([*self._analysis.measures, *self._analysis.summaries])
            raise InputError(f'method="{self.method}" gives no "{key}". It gives {has}.')
        return estimates[key]

    def _columns(self, name: str) -> list[int]:
        names, positions = self.responses.names, self.responses.positions
        if name in positions:
            return list(positions[name].ravel())
        by_place = {
            f"{k}[{i}]": at for k, own in positions.items() for i, at in enumerate(own.ravel())
        }
        if name not in names and name not in by_place:
            raise unknown_name("output", name, [*positions, *names])
        return [names.index(name) if name in names else int(by_place[name])]

    def _column(self, name: str | None) -> int:
        column, *others = self._columns(self.leading()[0] if name is None else name)
        if others:
            raise InputError(
                f'"{name}" is an array. Name an entry, such as "{self.responses.names[column]}".'
            )
        return column

    def _sizes(self, column: int) -> Array:
        """Each input's importance, on a linear scale. An unstable end has no part in it."""
        means = {k: each.mean[:, column] for k, each in self._analysis.measures.items()}
        sizes = np.abs([means[k] for k in ("effects", "low", "high") if k in means])
        sizes = np.where(np.isfinite(sizes), sizes, 0).max(axis=0)
        return np.asarray(np.sqrt(sizes) if self.method == "sobol" else sizes)

    def _order(self, column: int) -> IntArray:
        return np.argsort(-self._sizes(column), kind="stable")

    def _range(self, index: int, column: int) -> str:
        if self._analysis.ends is None:
            return self.inputs.shown_range(index)
        low, high = (self.inputs.shown(index, v) for v in self._analysis.ends[:, index, column])
        return f"{low} to {high}, from {self.inputs.shown(index, self.inputs.base[index])}"

    def _about(self, column: int) -> str:
        name = self.responses.names[column]
        own = {key: each[column] for key, each in self._analysis.summaries.items()}
        noise = f"One replication's noise has sd {own['noise'].mean:.3g}"
        if "base" in own:
            return f"{name} is {own['base']} at the base. {noise}."
        if "sd" in own and (whole := own["sd"].mean ** 2 + own["noise"].mean ** 2) > 0:
            noise += f", which is {own['noise'].mean ** 2 / whole:.0%} of all the variance"
            return f"The mean of {name} has sd {own['sd']} over the ranges. {noise}."
        return f"Effects on {name}, across each whole range. {noise}."

    def _outputs_without(self, shown: list[str]) -> list[str]:
        names = self.responses.names
        positions = self.responses.positions.items()
        return [k for k, own in positions if any(names[i] not in shown for i in own.ravel())]


def _cell(estimate: Estimate) -> Estimate | str:
    if np.isinf(estimate.mean):
        return "unstable"
    if np.isinf(estimate.high) and np.isfinite(estimate.low):
        return f"{estimate.mean:.3g} or more"
    return estimate


def _index_cell(index: Estimate) -> str:
    """With both ends, as they are cut off at 0 and 1."""
    if np.isnan(index.mean):
        return "undefined"
    return f"{index.mean:.3f} ({index.low:.3f} to {index.high:.3f})"
