"""A study's [calibrate] and [sensitivity] tables, as the arguments of the functions they call."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from desim.app import schema
from desim.app.inputs import located
from desim.app.study_settings import SettingsReader
from desim.errors import InputError, unknown_name
from desim.outputs import Model, Settings, default_settings
from optimizers.calibration.figures import CalibrationProblem
from optimizers.sensitivity_analysis.analysis import METHODS
from optimizers.sensitivity_analysis.inputs import InputRanges
from optimizers.sensitivity_analysis.responses import Responses
from optimizers.variables import Variable

_USUAL_RANGES = "each ±10%"
_USUAL_OUTPUTS = "on_time", "abandoned", "time_in_system", "wait"


class InputQuestions:
    """Either table may have variables of its own, or take those of a study that has no search."""

    def __init__(self, content: schema.StudyFile, model: Model, reader: SettingsReader) -> None:
        self._content, self._model, self._reader = content, model, reader
        self._shared = {} if content.optimize else content.variables

    @property
    def has_variables(self) -> bool:
        """Whether they may give values to settings that today does not."""
        return bool(self._content.calibrate or self._content.sensitivity)

    def check(self, today: Settings, path: Path) -> None:
        if self._content.calibrate:
            asked = self.calibration(today, path)
            with located("calibrate"):
                options = {name: asked[name] for name in ("settings", "subject_to")}
                CalibrationProblem(self._model, asked["variables"], asked["observed"], **options)
        if self._content.sensitivity:
            asked = self.sensitivity(today, None)
            with located("sensitivity"):
                if asked["method"] not in METHODS:
                    raise unknown_name("method", asked["method"], METHODS)
                inputs = InputRanges(
                    self._model, asked["variables"], asked["base"], asked["settings"]
                )
                Responses(self._model, asked["outputs"], [*inputs.variables, *inputs.settings])

    def calibration(self, today: Settings, path: Path) -> dict[str, Any]:
        asked = self._content.calibrate
        if asked is None or not (tables := asked.variables or self._shared):
            raise InputError(
                f"{path} needs [calibrate.variables.NAME] and [calibrate.observed] tables."
            )
        where = "calibrate." * bool(asked.variables)
        return {
            "variables": {k: self._variable(where, k, each, today) for k, each in tables.items()},
            "observed": {name: _figure(name, given) for name, given in asked.observed.items()},
            "settings": {name: value for name, value in today.items() if name not in tables},
            "subject_to": asked.subject_to,
            "budget": asked.budget,
            "common": asked.common,
        }

    def sensitivity(
        self, base: Settings, ranges: str | None, named: Collection[str] = ()
    ) -> dict[str, Any]:
        content = self._content
        asked = content.sensitivity or schema.SensitivityTable()
        shared, fixed = self._shared, {}
        variables = ranges or asked.variables or shared or _USUAL_RANGES
        if isinstance(variables, str):
            base = default_settings(self._model) | dict(base)
            # A day's many entries of staff would bury its few other inputs.
            fixed = {k: base[k] for k in ("staff", "roster") if content.network and k in base}
        elif isinstance(variables, dict):
            where = "sensitivity." * (variables is not shared)
            variables = {
                name: each if isinstance(each, str) else self._variable(where, name, each, base)
                for name, each in variables.items()
            }
        outputs = asked.outputs or (self._network_outputs(named) if content.network else None)
        return dict(asked) | {
            "variables": variables,
            "base": base,
            "outputs": outputs,
            "settings": fixed,
        }

    def _network_outputs(self, named: Collection[str]) -> list[str]:
        """Those of its many that are `named` elsewhere, or that a planner asks about first."""
        own: Sequence[str] = getattr(self._model, "output_names", ())
        planned = getattr(self._model, "certain_outputs", {})
        random = [k for k in own if k in named and "_by_" not in k and not np.all(planned.get(k))]
        wanted = [*random, *_USUAL_OUTPUTS]
        return [name for name in dict.fromkeys(wanted) if name in own]

    def _variable(self, where: str, name: str, given: Any, today: Settings) -> Variable:
        table = _validated(schema.VariableTable, given, f"{where}variables.{name}")
        if where and table.start is not None:
            raise InputError(
                f"{where}variables.{name}: start has no use here. Put it in [settings]."
            )
        return self._reader.variable(name, table, today.get(name), today.get("demand", 1), where)


def _figure(name: str, given: Any) -> Any:
    if not isinstance(given, dict):
        return given
    table = _validated(schema.ObservedTable, given, f"calibrate.observed.{name}")
    return table.value, table.se


def _validated(kind: Any, given: Any, where: str) -> Any:
    try:
        return kind.model_validate(given)
    except ValidationError as error:
        raise InputError(f"{where}: {schema.first_error(error)}") from None
