"""A modeler's function or class, with the places in which it keeps its parameters."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Self

from desim.adapting import holders
from desim.adapting.reach import Obstacle, Reach
from desim.errors import InputError, unknown_name
from desim.execution.ownership import home_of
from desim.streams import Streams

# Stands for the function's own globals. In a script or a notebook they hold much that has nothing
# to do with the model, and that should be neither compared by a journal nor sent to a worker.
_HOME = "its own module"


@dataclass(frozen=True)
class Callee:
    """What is found out about the code is kept beside the fields, where a journal does not look."""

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
        places = [] if settings_on is None else [holders.checked(each) for each in given]
        home = home_of(function)

        def is_home(place: object) -> bool:
            return place is home or (isinstance(place, ModuleType) and vars(place) is home)

        callee = cls(function, tuple(_HOME if is_home(each) else each for each in places))
        callee._study()
        return callee

    def _study(self) -> None:
        try:
            parameters = list(inspect.signature(self.function).parameters.values())
        except (TypeError, ValueError):
            raise InputError(f"adapt cannot tell what {self.function!r} takes.") from None
        takes_streams = bool(parameters) and parameters[0].name == "streams"
        by_name = (inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY)
        held = [holders.parameters(each) for each in self._holders]
        reach = Reach(self.function, self._holders) if held else None
        vars(self)["_facts"] = _Facts(
            takes_streams,
            any(each.kind is each.VAR_KEYWORD for each in parameters),
            [each.name for each in parameters[takes_streams:] if each.kind in by_name],
            held,
            reach.obstacles(held) if reach else {},
        )

    @property
    def takes_streams(self) -> bool:
        return self._known.takes_streams

    @property
    def names(self) -> list[str] | None:
        """Of the settings that it takes, unless it takes any."""
        known = self._known
        held = (name for names in known.held for name in names)
        return None if known.takes_any else list(dict.fromkeys([*known.arguments, *held]))

    def check(self, names: Collection[str], what: str) -> None:
        known = self.names
        for name in names:
            if known is not None and name not in known:
                raise unknown_name(what, name, known)
            if name not in self._known.arguments:
                for obstacle in self._known.obstacles.get(name, ()):
                    if obstacle.copy not in names:
                        raise InputError(obstacle.text)

    @contextmanager
    def running(self, streams: Streams, settings: Mapping[str, Any]) -> Iterator[tuple[Any, Any]]:
        """Yields what was returned, and the instance if any, with the settings still in place."""
        known, arguments = self._known, dict(settings)
        with ExitStack() as stack:
            for holder, names in zip(self._holders, known.held, strict=True):
                own = {name: value for name, value in settings.items() if name in names}
                stack.enter_context(holders.setting(holder, own))
                for name in own.keys() - set(known.arguments):
                    arguments.pop(name, None)
            made = self.function(*[streams] * known.takes_streams, **arguments)
            yield (made.run() if isinstance(self.function, type) else made), made

    def leftovers(self) -> dict[str, Any]:
        """What the holders have now, among which a model may have left its results."""
        return {k: v for holder in self._holders for k, v in holders.members(holder).items()}

    @property
    def _known(self) -> "_Facts":
        return vars(self)["_facts"]  # type: ignore[no-any-return]

    @property
    def _holders(self) -> list[Any]:
        return [home_of(self.function) if isinstance(h, str) else h for h in self.settings_on]


@dataclass(frozen=True)
class _Facts:
    """held: each holder's parameters. obstacles: why setting one of them would not do."""

    takes_streams: bool
    takes_any: bool
    arguments: list[str]
    held: list[list[str]]
    obstacles: Mapping[str, list[Obstacle]]
