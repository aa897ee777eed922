"""The adapter for a function or class, and for the holders of its parameters (`settings_on`)."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any, NamedTuple, Self

from desim.adapting import patching
from desim.adapting.binding_analysis import BindingAnalysis, BindingHazard, is_same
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

    @classmethod
    def of(cls, function: Callable[..., Any], settings_on: object) -> Self:
        if isinstance(function, type) and not callable(getattr(function, "run", None)):
            raise InputError(
                f"{function.__name__} has no method called run. Adapt a function that makes one, "
                "runs it, and returns its results."
            )
        given = settings_on if isinstance(settings_on, list | tuple) else [settings_on]
        holders = [] if settings_on is None else [patching.checked(each) for each in given]
        home = model_namespace(function)
        callee = cls(function, tuple(_HOME if is_same(each, home) else each for each in holders))
        _ = callee._analysis  # now, before a call has changed the holders
        return callee

    @cached_property
    def _analysis(self) -> "_CalleeAnalysis":
        try:
            parameters = list(inspect.signature(self.function).parameters.values())
        except (TypeError, ValueError):
            raise InputError(f"adapt cannot tell what {self.function!r} takes.") from None
        takes_streams = bool(parameters) and parameters[0].name == "streams"
        by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
        arguments = [each.name for each in parameters[takes_streams:] if each.kind in by_name]
        held = [list(patching.parameters(each)) for each in self._holders]
        takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters)
        names = None if takes_any else list(dict.fromkeys(chain(arguments, *held)))
        hazards = BindingAnalysis(self.function, self._holders).hazards(held) if held else {}
        return _CalleeAnalysis(takes_streams, arguments, held, names, hazards)

    @property
    def takes_streams(self) -> bool:
        return self._analysis.takes_streams

    @property
    def names(self) -> list[str] | None:
        """The settings that it takes, or None if it takes any."""
        return self._analysis.names

    @property
    def defaults(self) -> dict[str, Any]:
        held = {k: v for each in self._holders for k, v in patching.parameters(each).items()}
        return held | default_arguments(self.function)

    def check(self, names: Collection[str], what: str) -> None:
        for name in names:
            if self.names is not None and name not in self.names:
                raise unknown_name(what, name, self.names)
            if name not in self._analysis.arguments:
                for hazard in self._analysis.hazards.get(name, ()):
                    if hazard.copy not in names:
                        raise InputError(hazard.text)

    @contextmanager
    def running(self, streams: Streams, settings: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
        """Yields what was returned, and the instance if any, with the settings still in place."""
        analysis, arguments = self._analysis, dict(settings)
        with ExitStack() as stack:
            for holder, names in zip(self._holders, analysis.held, strict=True):
                own = {name: value for name, value in settings.items() if name in names}
                stack.enter_context(patching.patched_settings(holder, own))
                for name in own.keys() - set(analysis.arguments):
                    arguments.pop(name, None)
            made = self.function(*[streams] * analysis.takes_streams, **arguments)
            yield (made.run() if isinstance(self.function, type) else made), made

    def holder_values(self) -> dict[str, Any]:
        """The holders' current values, among which a model may have left its results."""
        return {k: v for holder in self._holders for k, v in patching.members(holder).items()}

    @property
    def _holders(self) -> list[Any]:
        function = self.function
        return [model_namespace(function) if isinstance(h, str) else h for h in self.settings_on]


class _CalleeAnalysis(NamedTuple):
    """held: each holder's parameters. hazards: why setting one of them would have no effect."""

    takes_streams: bool
    arguments: list[str]
    held: list[list[str]]
    names: list[str] | None
    hazards: Mapping[str, list[BindingHazard]]
