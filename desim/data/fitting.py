"""fit: which distribution describes these observed times?"""

import json
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from desim import checks
from desim.arrays import Array
from desim.data.observations import Observations, Reading, read_observations
from desim.distributions import Deterministic, Distribution
from desim.doubts.cycles import serial_correlation
from desim.errors import InputError, unknown_name, warn
from desim.files import FilePath, to_json
from desim.tables import Table, Tabular

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from desim.data.likelihood import Candidate

_FEWEST = 5
_ENOUGH = 30


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Tabular):
    """The `candidates` by name, from the lowest AIC up. `best` is the first one's distribution."""

    values: Array
    name: str
    candidates: Mapping[str, "Candidate"]
    notes: Sequence[str]
    warnings: Sequence[str]

    @property
    def best(self) -> Distribution:
        first = next(iter(self.candidates.values()), None)
        return first.distribution if first else Deterministic(value=float(self.values[0]))

    @property
    def summary(self) -> dict[str, float]:
        values = self.values
        return {
            "count": len(values),
            "mean": float(values.mean()),
            "sd": float(values.std(ddof=1)),
            "minimum": float(values.min()),
            "median": float(np.median(values)),
            "maximum": float(values.max()),
            "zeros": int((values == 0).sum()),
        }

    @property
    def study_line(self) -> str:
        """The best fit as a study file takes it, after `service =` or `arrivals =`."""
        pairs = {"distribution": type(self.best).__name__.lower(), **_parameters(self.best)}
        return f"{{ {', '.join(f'{key} = {json.dumps(value)}' for key, value in pairs.items())} }}"

    def table(self) -> Table:
        least = min((each.aic for each in self.candidates.values()), default=0)
        rows = [
            [
                name,
                ", ".join(
                    f"{key} {value:.4g}" for key, value in _parameters(each.distribution).items()
                ),
                f"{each.aic:.1f}",
                f"{each.aic - least:.1f}",
                f"{each.distance:.3f}",
            ]
            for name, each in self.candidates.items()
        ]
        figures = ", ".join(
            f"{key} {value:{',' if isinstance(value, int) else '.4g'}}"
            for key, value in self.summary.items()
        )
        notes = [f"{self.name}: {figures}.", *self.notes, *self.warnings]
        columns = ["distribution", "parameters", "AIC", "above best", "K-S distance"]
        return Table(columns, rows, [*notes, f"For a study: service = {self.study_line}"])

    def records(self) -> list[dict[str, Any]]:
        return [
            {"distribution": name, "aic": each.aic, "distance": each.distance}
            | _parameters(each.distribution)
            for name, each in self.candidates.items()
        ]

    def to_json(self, path: FilePath | None = None) -> str:
        content = {
            "summary": self.summary,
            "candidates": self.records(),
            "study_line": self.study_line,
            "notes": self.notes,
            "warnings": self.warnings,
        }
        return to_json("fit", content, path)

    def plot(self, figure: "Figure | None" = None) -> "Figure":
        """Draw a histogram and a Q-Q plot, with the three best candidates."""
        from desim.data.plots import plot_fit

        return plot_fit(self.values, self.name, list(self.candidates.values())[:3], figure)


def fit(data: ArrayLike | FilePath, column: str | int | None = None, **reading: Any) -> Fit:
    """Fit distributions to durations: a list of them, or a `column` of a CSV or spreadsheet file.

    For a file, `reading` may give sheet, kind, unit, decimal, dates, clock and max_gap.
    """
    known = [field.name for field in fields(Reading)]
    for option in reading.keys() - set(known):
        raise unknown_name("option", option, known)
    if isinstance(data, str | os.PathLike):
        observed = read_observations(data, column, Reading(**reading))
    elif column is not None or reading:
        raise InputError("column and the reading options are for files. Pass the durations alone.")
    else:
        observed = Observations(checks.numbers("The data", data), "the data", [])
    found = fit_observations(observed)
    for message in found.warnings:
        warn(message)
    return found


def fit_observations(observed: Observations) -> Fit:
    from desim.data.likelihood import candidates

    values = observed.values
    if values.ndim != 1 or not (np.isfinite(values) & (values >= 0)).all():
        raise InputError("The data must be a flat list of finite, non-negative times.")
    if len(values) < _FEWEST:
        raise InputError(f"A fit needs at least {_FEWEST} observations, not {len(values)}.")
    ranked = candidates(values) if np.ptp(values) > 1e-9 * values.max() else []
    doubts = dependence_doubts(values)
    if len(values) < _ENOUGH:
        doubts.append(f"{len(values)} observations are too few to tell the candidates apart.")
    if ranked and ranked[0].distance > max(1.36 / math.sqrt(len(values)), 0.02):
        doubts.append(
            'No candidate fits well. Use the data themselves: distribution = "empirical".'
        )
    return Fit(values, observed.name, {each.name: each for each in ranked}, observed.notes, doubts)


def dependence_doubts(values: Array) -> list[str]:
    correlation = serial_correlation(values, false_alarm=0.01) if len(values) >= 10 else 0
    if abs(correlation) < 0.05:
        return []
    return [
        f"The observations are autocorrelated (lag 1: {correlation:.2f}), but a simulation draws "
        "them independently, so it may misjudge queues. Look for rush hours or a trend."
    ]


def _parameters(distribution: Distribution) -> dict[str, float]:
    names = [field.name for field in fields(distribution)]  # type: ignore[arg-type]
    return {name: float(f"{getattr(distribution, name):.6g}") for name in names}
