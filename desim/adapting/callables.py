"""The adapter for a function or class, and for the holders of its parameters (`settings_on`)."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import chain
from typing import Any, NamedTuple, Self

from desim.adapting import nesting, patching
from desim.adapting.binding_analysis import BindingAnalysis, BindingHazard, is_same
from desim.adapting.scenarios import ScenarioFactory
from desim.errors import InputError, unknown_name
from desim.execution.ownership import model_namespace
from desim.outputs import default_arguments
from desim.streams import Streams

# Stands for the function's own globals. In a script or a notebook they hold much that has nothing
# to do with the model, and that should be neither compared by a journal nor sent to a worker.
_HOME = "its own module"


@dataclass(frozen=True)
class Callee:
    """Journals store this class's name and its fields, so the analysis is kept outside them."""

    function: Callable[..., Any]
    settings_on: tuple[Any, ...] = ()
    scenario: ScenarioFactory | None = None
    method: str = "run"

    @classmethod
    def of(cls, function: Callable[..., Any], settings_on: object, scenario: Any) -> Self:
        function, method = _class_of(function) or (function, "run")
        if (own := _class_in(function)) and not callable(getattr(own, method, None)):
            raise InputError(
                f"{own.__name__} has no method called run. Adapt the method that makes one "
                f"run, as in adapt({own.__name__}.simulate)."
            )
        given = settings_on if isinstance(settings_on, list | tuple) else [settings_on]
        holders = [] if settings_on is None else [patching.checked(each) for each in given]
        home = model_namespace(function)
        held = tuple(_HOME if is_same(each, home) else each for each in holders)
        callee = cls(
            function, held, None if scenario is None else ScenarioFactory(scenario), method
        )
        _ = callee._analysis  # now, before a call has changed the holders
        return callee

    def __getstate__(self) -> dict[str, Any]:
        """A default may not be able to travel to a worker, which has the function's own."""
        return {k: v for k, v in vars(self).items() if k != "_default_arguments"}

    @cached_property
    def _analysis(self) -> "_CalleeAnalysis":
        parameters, scenario = _parameters_of(self.function), self.scenario
        takes_streams = bool(parameters) and parameters[0].name == "streams"
        if scenario and len(parameters) == takes_streams:
            raise InputError("The model takes no argument, so it cannot be given a scenario.")
        arguments = patching.keywords_among(parameters[takes_streams + bool(scenario) :])
        takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
        of_method = []
        if (own := _class_in(self.function)) and not takes_any:
            of_method = patching.keywords_among(_parameters_of(getattr(own, self.method))[1:])
        held = [list(patching.parameters(each)) for each in self._holders]
        of_scenario = scenario.names if scenario else []
        names = None
        if of_scenario is not None and (scenario or not takes_any):
            names = list(dict.fromkeys(chain(arguments, of_method, of_scenario, *held)))
        analysis = BindingAnalysis(self.function, self._holders) if held or scenario else None
        hazards = analysis.hazards(held) if analysis and held else {}
        is_read = analysis.attributes_read if analysis else None
        return _CalleeAnalysis(takes_streams, arguments, of_method, held, names, hazards, is_read)

    @property
    def takes_streams(self) -> bool:
        return self._analysis.takes_streams

    @property
    def names(self) -> list[str] | None:
        """The settings that it takes, dotted ones apart; or None if it takes any."""
        return self._analysis.names

    @property
    def defaults(self) -> dict[str, Any]:
        held = {k: v for each in self._holders for k, v in patching.parameters(each).items()}
        return held | (self.scenario.defaults if self.scenario else {}) | self._default_arguments

    @property
    def homes(self) -> list[Any]:
        """Where the model keeps its variables."""
        factory = [model_namespace(self.scenario.factory)] if self.scenario else []
        return [each for each in (model_namespace(self.function), *factory, *self._holders) if each]

    def check(self, names: Collection[str], what: str) -> None:
        analysis = self._analysis
        for name in names:
            root, *path = self._parts(name)
            if self.names is not None and root not in self.names:
                raise unknown_name(what, root, self.names)
            if path and self.scenario and self.scenario.takes(name):
                self.scenario.check(name)
            elif path and root in self.defaults:
                nesting.steps(self.defaults[root], path, name)
            if root not in analysis.arguments and not path:
                for hazard in analysis.hazards.get(name, ()):
                    if hazard.copy not in names:
                        raise InputError(hazard.text)

    @contextmanager
    def running(self, streams: Streams, settings: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
        """Yields what was returned, and the instance if any, with the settings still in place."""
        analysis, taken = self._analysis, set[str]()
        with ExitStack() as stack:
            for holder, names in zip(self._holders, analysis.held, strict=True):
                own = {k: v for k, v in settings.items() if self._parts(k)[0] in names}
                plain = {k: v for k, v in own.items() if k in names}
                for name in plain:
                    stack.enter_context(nesting.refusing_stale(holder, name, own, analysis.is_read))
                stack.enter_context(patching.patched_settings(holder, plain))
                for name in own.keys() - plain.keys():
                    stack.enter_context(nesting.setting_on(holder, name, own, analysis.is_read))
                taken.update(own)
            first: list[Any] = [streams] * analysis.takes_streams
            if self.scenario:
                own = {k: v for k, v in settings.items() if self._is_for_scenario(k, taken)}
                first.append(stack.enter_context(self.scenario.built(own, analysis.is_read)))
                taken.update(own)
            arguments, of_method = self._arguments(settings, taken)
            made = self.function(*first, **arguments)
            is_class = _class_in(self.function) is not None
            yield (getattr(made, self.method)(**of_method) if is_class else made), made

    def _is_for_scenario(self, name: str, taken: Collection[str]) -> bool:
        assert self.scenario is not None
        if self.scenario.names is not None:
            return self.scenario.takes(name)
        return name not in (*taken, *self._analysis.arguments, *self._analysis.of_method)

    def _arguments(
        self, settings: Mapping[str, Any], taken: Collection[str]
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        """The keywords of the function or the class, and those of its method."""
        analysis, given = self._analysis, dict[str, Any]()
        for name in sorted(settings, key=lambda each: each.count(".")):
            root, *path = self._parts(name)
            if not path:
                given[name] = settings[name]
            elif name not in taken:
                if (base := given.get(root, self._default_arguments.get(root))) is None:
                    raise InputError(
                        f'"{root}" has no default in which to set "{name}". Give it too.'
                    )
                given[root] = nesting.copy_with(base, path, name, settings[name])
        others = {*taken, *analysis.of_method} - {*analysis.arguments}
        arguments = {name: value for name, value in given.items() if name not in others}
        return arguments, {name: given[name] for name in analysis.of_method if name in given}

    def _parts(self, name: str) -> list[str]:
        """A name with a dot in it is a path, unless the model takes it as it is."""
        root, *path = name.split(".")
        known = self.names or [*self._analysis.arguments, *chain(*self._analysis.held)]
        is_whole = name in known or (self.names is None and root not in known and not self.scenario)
        return [name] if is_whole else [root, *path]

    @cached_property
    def _default_arguments(self) -> dict[str, Any]:
        analysis, function = self._analysis, self.function
        method = getattr(_class_in(function), self.method) if analysis.of_method else None
        found = default_arguments(method) if method else {}
        found |= default_arguments(function)
        return {k: v for k, v in found.items() if k in (*analysis.arguments, *analysis.of_method)}

    def holder_values(self) -> dict[str, Any]:
        """The holders' current values, among which a model may have left its results."""
        return {k: v for holder in self._holders for k, v in patching.members(holder).items()}

    @property
    def _holders(self) -> list[Any]:
        function = self.function
        return [model_namespace(function) if isinstance(h, str) else h for h in self.settings_on]


class _CalleeAnalysis(NamedTuple):
    """held: each holder's parameters. hazards: why setting one of them would have no effect.

    is_read: the attributes that the model reads, if that is known.
    """

    takes_streams: bool
    arguments: list[str]
    of_method: list[str]
    held: list[list[str]]
    names: list[str] | None
    hazards: Mapping[str, list[BindingHazard]]
    is_read: Collection[str] | None


def _parameters_of(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):
        raise InputError(f"adapt cannot tell what {function!r} takes.") from None


def _class_in(function: Callable[..., Any]) -> type | None:
    """The class that it is, or whose arguments it fixes."""
    if isinstance(function, partial):
        return _class_in(function.func)
    return function if isinstance(function, type) else None


def _class_of(function: Callable[..., Any]) -> tuple[type, str] | None:
    """For a method such as `Runner.run_single`, its class and its name."""
    if not inspect.isfunction(function) or function.__code__.co_varnames[:1] != ("self",):
        return None
    owner = function.__globals__.get(function.__qualname__.partition(".")[0])
    is_its_class = isinstance(owner, type) and getattr(owner, function.__name__, None) is function
    return (owner, function.__name__) if is_its_class and isinstance(owner, type) else None
