"""The result of a calibration."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from desim.comparison import Sweep, compare
from desim.diagnostics import Diagnosed, Diagnostic, formatted, warn_of
from desim.display.tables import Table, Tabular, estimate_fields, show_value
from desim.errors import InputError, unknown_name
from desim.estimate import Estimate
from desim.files import FilePath, to_json
from desim.origin import Origin
from desim.outputs import Settings
from optimizers.calibration.figures import CalibrationProblem
from optimizers.problem import setting_rows
from optimizers.variables import Choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VERDICT_CODES = "mismatch", "several_solutions", "not_identified"
_IMPRECISE = 3  # times the data's error


@dataclass(eq=False, repr=False)
class Calibration(Tabular, Diagnosed):
    """What `calibrate` returns. For an array variable, each figure about it is an array too.

    Attributes:
        x: The settings that fit best.
        intervals: For each variable, an `Estimate` that allows for the data's error and the
            simulation's. For a `Choice` it is of the option's position.
        identified: For each variable, whether the figures pin it down. None is, under a mismatch.
        combinations: An `Estimate` for each sum or product of unidentified variables that they fix.
        matches, p_value: Whether the best fit is within chance of the figures. None if interrupted.
        degrees_of_freedom: The figures that test the model, beyond those that fix the variables.
        at_odds: Under a mismatch, the figures that are to blame.
        observed, simulated: Each figure's `Estimate`: as given, and at the best fit.
        plausible: About twenty settings that fit. The best comes first, and then those at the ends
            of each variable's interval.
        calls, seed, message, warnings, diagnostics, interrupted, problem: How it went.

    Example:
        >>> from optimizers import Real, calibrate
        >>> sides = {"a": Real(1, 9), "b": Real(1, 9)}
        >>> fit = calibrate(lambda streams, a, b: a * b, sides, {"value": (12, 0.1)}, seed=1)
        >>> fit.identified, list(fit.combinations)
        ({'a': False, 'b': False}, ['a * b'])
    """

    x: dict[str, Any]
    intervals: dict[str, Estimate]
    identified: dict[str, Any]
    combinations: dict[str, Estimate]
    matches: bool | None
    p_value: float
    degrees_of_freedom: int
    at_odds: list[str]
    observed: dict[str, Estimate]
    simulated: dict[str, Estimate]
    plausible: list[dict[str, Any]]
    calls: int
    seed: int
    message: str
    diagnostics: list[Diagnostic]
    interrupted: bool
    problem: CalibrationProblem
    origin: Origin = field(default_factory=Origin)

    def sweep(self, settings: Settings | None = None, **options: Any) -> Sweep:
        """Simulate a decision at each plausible setting, to see whether it holds at all of them.

        Args:
            settings: The decision. It replaces fixed settings, or variables, of the same names.
            **options: As for `desim.compare`, such as `n` and `workers`.

        Returns:
            A `desim.Sweep`, with a `Run` for each of the `plausible` settings.

        Example:
            >>> from optimizers import Real, calibrate
            >>> def desk(streams, care, nurses=2):
            ...     return {"load": care / nurses}
            >>> fit = calibrate(desk, {"care": Real(1, 9)}, {"load": (2, 0.1)}, seed=1)
            >>> all(run["load"].high < 1 for run in fit.sweep({"nurses": 5}, n=2))
            True
        """
        if not self.plausible:
            raise InputError("An interrupted calibration has no plausible settings.")
        scenarios = {
            f"plausible setting {number}": {**self.problem.settings, **each, **(settings or {})}
            for number, each in enumerate(self.plausible, 1)
        }
        found = compare(self.problem.model, scenarios, **{"seed": self.seed, **options})
        own = [each for each in self.diagnostics if each.code == "mismatch"]
        for name in sorted(self.x.keys() & dict(settings or {})):
            text = f'The settings replace the fitted "{name}", so its uncertainty has no part here.'
            own.append(Diagnostic("fit_replaced", text))
        warn_of(own)
        return Sweep(list(found.values()), list(self.x), own + found.diagnostics, found.common)

    def variables_table(self) -> Table:
        """A row for each entry of each variable, and for each combination that is fixed."""
        if not self.matches:  # an interval assumes that the model is right
            return Table(["variable", "best fit"], setting_rows(self.problem, self.x))
        rows = []
        for record in self._variable_records():
            each, options = record["interval"], record["options"]
            value, interval = _rounded(each, each.mean), _ends(each)
            if options or not (each.low % 1 or each.high % 1 or each.mean % 1):
                value, interval = record["value"], options or f"{each.low:g} to {each.high:g}"
            rows.append(
                [record["variable"], value, interval, "yes" if record["identified"] else "no"]
            )
        rows += [[k, _rounded(v, v.mean), _ends(v), "yes"] for k, v in self.combinations.items()]
        return Table(["variable", "best fit", f"{self._level:.0%} interval", "identified"], rows)

    def figures_table(self) -> Table:
        """A row for each observed number."""
        rows = [[*row, "at odds" * (row[0] in self.at_odds)] for row in self._figure_rows()]
        return Table(["figure", "observed", "simulated", ""], rows)

    def verdict(self) -> str:
        """A sentence on the test of fit, unless it failed, which a diagnostic then explains."""
        if not self.matches:
            return ""
        if not self.degrees_of_freedom:
            return "The figures can be matched. That does not test the model, as none is to spare."
        if vague := [name for name in self.observed if self._is_imprecise(name)]:
            return (
                f"No mismatch shows (p = {self.p_value:.2g}), but the test is weak: the "
                f"simulation's error in \"{vague[0]}\" is far above the data's. Raise the budget."
            )
        return f"The model matches the figures within their errors (p = {self.p_value:.2g})."

    def _is_imprecise(self, figure: str) -> bool:
        of_data, own = (each[figure].half_width for each in (self.observed, self.simulated))
        return bool(np.any((own > _IMPRECISE * of_data) & (of_data > 0)))

    def table(self) -> Table:
        """The verdict, the variables and the figures, as printed."""
        first = formatted(each for each in self.diagnostics if each.code in VERDICT_CODES)
        caption = f"{self.calls:,} calls, seed {self.seed}, {self._level:.0%} intervals."
        notes = [caption, self.message, *(each for each in self.warnings if each not in first)]
        headline = [self.verdict(), *(each for each in self.warnings if each in first)]
        own, figures = self.variables_table(), [self.figures_table()]
        return Table(
            own.columns, own.rows, [*filter(None, notes)], figures, [*filter(None, headline)]
        )

    def records(self) -> list[dict[str, Any]]:
        """A row for each variable, each combination, and each figure as observed and simulated."""
        rows = [
            {"kind": "variable", "name": each["variable"], **estimate_fields(each["interval"])}
            | {"value": each["value"], "identified": each["identified"]}
            for each in self._variable_records()
        ]
        estimates = [("combination", *each) for each in self.combinations.items()]
        for name, observed, simulated in self._figure_rows():
            estimates += [("observed", name, observed), ("simulated", name, simulated)]
        return rows + [
            {
                "kind": kind,
                "name": name,
                **estimate_fields(each),
                "value": each.mean,
                "identified": None,
            }
            for kind, name, each in estimates
        ]

    def to_json(self, path: FilePath | None = None) -> str:
        """The result as JSON text, also written to `path` if given."""
        fields = {k: v for k, v in self.stored_fields().items() if k != "problem"}
        return to_json("calibration", fields, path)

    def plot(self, name: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
        """Draw observed beside simulated: one figure in its own units, or else all of them."""
        from optimizers.calibration import plots

        if name is None and len(self.observed) > 1:
            return plots.plot_all(self._figure_rows(), self.at_odds, ax)
        name = next(iter(self.observed)) if name is None else name
        for figure in (each for each in self.problem.figures if each.name == name):
            labels = figure.labels if figure.value.size > 1 else [name]
            return plots.plot_one(name, labels, self.observed[name], self.simulated[name], ax)
        raise unknown_name("observed figure", name, self.observed)

    @property
    def _level(self) -> float:
        return next(iter(self.intervals.values())).level

    def _variable_records(self) -> list[dict[str, Any]]:
        problem = self.problem
        rows = setting_rows(problem, self.x, self.intervals, self.identified, *self.plausible)
        is_choice = problem.layout.mask(Choice)
        return [
            {"variable": name, "value": value, "interval": interval, "identified": bool(identified)}
            | {"options": " or ".join(dict.fromkeys(map(show_value, others))) * bool(choice)}
            for (name, value, interval, identified, *others), choice in zip(
                rows, is_choice, strict=True
            )
        ]

    def _figure_rows(self) -> list[tuple[str, Estimate, Estimate]]:
        return [
            (name, self.observed[each.name][index], self.simulated[each.name][index])
            if each.value.ndim
            else (name, self.observed[each.name], self.simulated[each.name])
            for each in self.problem.figures
            for name, index in zip(each.names, np.ndindex(each.value.shape), strict=True)
            if not np.isnan(each.value[index])
        ]


def _ends(estimate: Estimate) -> str:
    return f"{_rounded(estimate, estimate.low)} to {_rounded(estimate, estimate.high)}"


def _rounded(estimate: Estimate, number: float) -> str:
    """One end of a very lopsided interval keeps its own digits."""
    is_small = 1e-6 < abs(number) / (estimate.half_width or 1) < 0.2
    return f"{number:.2g}" if is_small and estimate.low > 0 else estimate.rounded(number)
