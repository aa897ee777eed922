"""Turn a study's tables into distributions and routing, reading the files that they name."""

import inspect
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from desim import distributions
from desim.app.routing_file import read_routing
from desim.app.schema import DataSource, RoutingFile, first_mistake
from desim.data.fitting import dependence_doubts, fit_observations
from desim.data.observations import Reading, read_observations
from desim.distributions import Distribution, Empirical
from desim.errors import InputError, unknown_name

_FITTED = ("exponential", "gamma", "lognormal", "weibull", "uniform", "triangular")
_FAMILIES = {
    name: getattr(distributions, name.title()) for name in (*_FITTED, "deterministic", "empirical")
}


@contextmanager
def place(where: str) -> Iterator[None]:
    """Put the place in the study file in front of any complaint about input."""
    try:
        yield
    except ValidationError as error:
        raise InputError(f"{where}: {first_mistake(error)}") from None
    except InputError as error:
        raise type(error)(f"{where}: {error}") from None


def construct(kind: Any, options: Mapping[str, Any]) -> Any:
    """Call `kind` with options from a file, naming any that is unknown or missing."""
    parameters = inspect.signature(kind).parameters
    for name in options:
        if name not in parameters:
            raise unknown_name("key", name, parameters)
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in options:
            raise InputError(f'The key "{name}" is required.')
    try:
        return kind(**options)
    except TypeError as error:
        raise InputError(f"A value has the wrong type ({error}).") from None


class Inputs:
    """Reads what a study refers to, relative to its folder.

    files: those that were read. notes: what reading them involved.
    """

    def __init__(self, folder: Path, time_unit: str | None = None) -> None:
        self._folder, self.time_unit = folder, time_unit
        self.files: list[Path] = []
        self.notes: list[str] = []

    def path(self, name: str) -> Path:
        self.files.append(self._folder / name.replace("\\", "/"))
        return self.files[-1]

    def distribution(self, table: Mapping[str, Any]) -> Distribution:
        if "file" in table or "column" in table:
            return self._from_data(DataSource.model_validate(table))
        parameters = dict(table)
        family = parameters.pop("distribution", None)
        if family is None:
            for key in parameters.keys() - {"mean", "sd", "rate", "low", "mode", "high", "value"}:
                raise unknown_name("key", key, ["distribution", "file"])
            raise InputError(
                'Give a distribution, as in { distribution = "exponential", mean = 2 }.'
            )
        if str(family).lower() not in _FAMILIES:
            raise unknown_name("distribution", family, _FAMILIES)
        built: Distribution = construct(_FAMILIES[family.lower()], parameters)
        return built

    def routing(self, given: Any, names: Sequence[str]) -> Any:
        if isinstance(given, str):
            given = {"file": given}
        if not (isinstance(given, dict) and isinstance(given.get("file"), str)):
            return given
        source = RoutingFile.model_validate(given)
        return read_routing(self.path(source.file), names, source.sheet, source.decimal)

    def _from_data(self, source: DataSource) -> Distribution:
        family, choices = source.distribution.lower(), ("empirical", "fit", *_FITTED)
        if family not in choices:
            raise unknown_name("distribution", family, choices)
        if not isinstance(source.column, str | int | None):
            raise InputError(f"column must be a header or a number, not {source.column!r}.")
        options = {
            k: v for k, v in source.given().items() if k not in ("file", "column", "distribution")
        }
        if self.time_unit and options.setdefault("unit", self.time_unit) != self.time_unit:
            raise InputError(
                f'unit = "{source.unit}" differs from the time_unit of the study, which is '
                f"{self.time_unit}. Leave unit out."
            )
        observed = read_observations(self.path(source.file), source.column, Reading(**options))
        if family == "empirical":
            law: Distribution = Empirical(values=observed.values)
            doubts, used = dependence_doubts(observed.values), "drawn as they are"
        else:
            fitted = fit_observations(observed)
            if family != "fit" and family not in fitted.candidates:
                raise InputError(f'No {family} distribution fits these data. Use "empirical".')
            law = fitted.best if family == "fit" else fitted.candidates[family].distribution
            doubts, used = list(fitted.warnings), f"fitted as {type(law).__name__.lower()}"
        summary = f"{len(observed.values):,} observations, {used}, with mean {law.mean:.4g}."
        self.notes.append(
            " ".join([f'{source.file}, "{observed.name}":', summary, *observed.notes, *doubts])
        )
        return law
