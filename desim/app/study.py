"""A study: a model, and the questions that its file asks about it."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from desim.app import schema
from desim.app.bundled import bundled_studies
from desim.app.inputs import Inputs, construct, place
from desim.app.study_models import build_model
from desim.comparison import Comparison, compare
from desim.errors import InputError, unknown_name
from desim.files import FilePath
from desim.labels import axes_of
from desim.outputs import check_settings, checked_settings
from desim.replication import replicate
from desim.run import Run
from optimizers import Choice, Integer, Problem, Real, Result, solve
from optimizers.method import Method, check_handles
from optimizers.registry import resolve_method
from optimizers.variables import Variable

_TYPES = {"real": Real, "integer": Integer, "choice": Choice}
_COUNTS = ("servers", "staff", "roster")
_ENTRIES = {"staff": "interval", "roster": "shift"}


class Study:
    """What `load_study` returns. Its methods take the options of the functions that they call.

    today: the settings before any change. problem: None if the study has no [optimize] table.
    network: the model, if it is a network. notes: what reading the study's data involved.
    """

    def __init__(self, path: Path, content: schema.StudyFile) -> None:
        self.path, self._content = path, content
        self.title = content.title or path.stem
        inputs = Inputs(path.parent, content.time_unit)
        self.model = build_model(content, inputs)
        self.network: Any = self.model if content.network else None
        self.files, self.notes = [path, *inputs.files], inputs.notes

        self._fixed = self._settings("settings", content.settings)
        starts = {
            name: each.start for name, each in content.variables.items() if each.start is not None
        }
        self._starts = self._settings("variables", starts)
        self.today = self._fixed | self._starts
        self.scenarios = {
            name: self.today | self._settings(f"scenarios.{name}", settings, self.today)
            for name, settings in content.scenarios.items()
        }
        self.problem: Problem | None = None
        self.starts_today = True
        if content.optimize is not None:
            self.problem = self._problem(content.optimize)
            with place("optimize"):
                self._method = self._chosen_method(content.optimize)
                check_handles(self._method, self.problem)

    @property
    def budget(self) -> int:
        return self._content.optimize.budget if self._content.optimize else 0

    @property
    def replications(self) -> int:
        return self._content.simulate.replications

    def check(self) -> None:
        """Raise what simulating today's settings, or any scenario, would raise."""
        with place(str(self.path)):
            for name, settings in self.scenarios.items():
                with place(f"scenarios.{name}"):
                    checked_settings(self.model, settings)
            if self.network or self.problem is None:
                checked_settings(self.model, self._to_simulate())

    def simulate(self, scenario: str | None = None, **options: Any) -> Run:
        """`desim.replicate` at today's settings, or at a scenario's."""
        if scenario is not None and scenario not in self.scenarios:
            raise unknown_name("scenario", scenario, self.scenarios)
        settings = self._to_simulate() if scenario is None else self.scenarios[scenario]
        defaults = {"n": self.replications, "precision": self._content.simulate.precision}
        return replicate(self.model, settings, **self._options(defaults, options))

    def compare(self, **options: Any) -> Comparison:
        """`desim.compare` of the scenarios."""
        if len(self.scenarios) < 2:
            raise InputError(f"{self.path} needs two or more [scenarios.NAME] tables to compare.")
        for name, settings in self.scenarios.items():
            with place(f"{self.path}: scenarios.{name}"):
                checked_settings(self.model, settings)
        return compare(
            self.model, self.scenarios, **self._options({"n": self.replications}, options)
        )

    def optimize(self, **options: Any) -> Result:
        """`optimizers.solve` of the problem."""
        asked = self._content.optimize
        if self.problem is None or asked is None:
            raise InputError(f"{self.path} needs [variables.NAME] and [optimize] tables.")
        defaults = {
            "method": self._method,
            "budget": asked.budget,
            "confirm": asked.confirm,
            "common": asked.common,
        }
        return solve(self.problem, **self._options(defaults, options))

    def _options(self, defaults: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
        return {"seed": self._content.seed, **defaults} | {
            k: v for k, v in given.items() if v is not None
        }

    def _to_simulate(self) -> dict[str, Any]:
        """Today's settings. Only a network has values of its own for variables without a start."""
        return self.today if self.network or not self.problem else self.problem.start | self.today

    def _settings(
        self, where: str, given: Mapping[str, Any], base: Mapping[str, Any] = {}
    ) -> dict[str, Any]:
        settings = {}
        for name, value in given.items():
            with place(f"{where}.{name}"):
                check_settings(self.model, [name])
                settings[name] = self._by_label(name, value, base.get(name))
        return settings

    def _by_label(self, setting: str, value: Any, others: Any = None) -> Any:
        """For a network, turn {label = value} into a list in which the others keep theirs."""
        if not (self.network and isinstance(value, dict) and np.ndim(self._default(setting))):
            return value
        [labels] = axes_of(setting, self.network.labels)
        for name in value.keys() - set(labels):
            raise unknown_name(_ENTRIES.get(setting, "station"), name, labels)
        kept = others if np.shape(others) == (len(labels),) else self._default(setting)
        return [value.get(label, own) for label, own in zip(labels, kept, strict=True)]

    def _default(self, setting: str) -> Any:
        if setting not in self.network.defaults:
            self.network.check(**{setting: []})  # which says why it does not apply
        return self.network.defaults[setting]

    def _variable(self, name: str, table: schema.Variable) -> Variable:
        with place(f"variables.{name}"):
            check_settings(self.model, [name])
            if table.type not in _TYPES:
                raise unknown_name("type", table.type, _TYPES)
            options = {k: v for k, v in table.given().items() if k not in ("type", "start")}
            kind = (
                "choice"
                if "options" in options
                else "integer"
                if self.network and name in _COUNTS
                else "real"
            )
            if self.network:
                options = {"size": len(own) if np.ndim(own := self._default(name)) else None} | {
                    key: self._by_label(name, value) for key, value in options.items()
                }
            variable: Variable = construct(_TYPES[table.given().get("type", kind)], options)
            return variable

    def _problem(self, asked: schema.Optimize) -> Problem:
        variables = {
            name: self._variable(name, each) for name, each in self._content.variables.items()
        }

        def starting_at(start: Mapping[str, Any]) -> Problem:
            return Problem(
                self.model,
                variables,
                start=start,
                minimize=asked.minimize,
                maximize=asked.maximize,
                subject_to=asked.subject_to,
                settings=self._fixed,
            )

        if self.network and variables.keys() - self._starts.keys():
            with suppress(InputError):  # today may be unstable, or outside the constraints
                return starting_at(
                    {name: self.network.defaults[name] for name in variables} | self._starts
                )
        self.starts_today = variables.keys() == self._starts.keys()
        with place("optimize"):
            return starting_at(self._starts)

    @staticmethod
    def _chosen_method(asked: schema.Optimize) -> Method:
        method: Method = construct(type(resolve_method(asked.method)), asked.options)
        return method


def load_study(path: FilePath) -> Study:
    """Read a study file, or the bundled study of that name.

    A study that names a Python file runs that file.
    """
    file, bundled = Path(path), bundled_studies()
    if not file.is_file():
        if str(path) in bundled:
            file = bundled[str(path)]
        elif not file.exists():
            nearby = [str(each) for each in sorted(file.parent.glob("*.toml"))]
            raise unknown_name("study", path, [*nearby, *bundled])
    content = schema.read_study_file(file)
    with place(str(file)):
        return Study(file, content)
