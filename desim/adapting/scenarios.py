"""`scenario=`: a class or factory of parameter objects, of which each call gets a new one."""

import inspect
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

from desim.adapting import nesting, patching
from desim.adapting.derivations import derivations, keys_derived_from
from desim.errors import InputError
from desim.outputs import default_arguments


@dataclass(frozen=True)
class ScenarioFactory:
    """A setting goes to the factory if it takes that keyword, and otherwise onto what it makes."""

    factory: Callable[..., Any]

    def __getstate__(self) -> dict[str, Any]:
        return {"factory": self.factory}  # the example may not be able to travel to a worker

    @cached_property
    def _parameters(self) -> list[inspect.Parameter]:
        try:
            return list(inspect.signature(self.factory).parameters.values())
        except (TypeError, ValueError):
            raise InputError(
                "scenario takes a class or a function that makes the parameters, not "
                f"{self.factory!r}. For an object that exists already, use settings_on."
            ) from None

    @cached_property
    def _arguments(self) -> list[str]:
        return patching.keywords_among(self._parameters)

    @property
    def _takes_any(self) -> bool:
        return any(each.kind is each.VAR_KEYWORD for each in self._parameters)

    @cached_property
    def _example(self) -> Any:
        """One with the default settings, which shows the attributes; None if it needs others."""
        needs = set(self._arguments) - default_arguments(self.factory).keys()
        return None if needs else self.factory()

    @cached_property
    def names(self) -> list[str] | None:
        """The settings that it takes, or None if they cannot be known."""
        if self._example is None:
            return None if self._takes_any else self._arguments
        return list(dict.fromkeys([*self._arguments, *patching.parameters(self._example)]))

    @cached_property
    def defaults(self) -> dict[str, Any]:
        held = {} if self._example is None else patching.parameters(self._example)
        own = derivations(type(self._example))  # type: ignore[arg-type]
        derived = {each.target for each in own for name in held if each.depends_on((name,))}
        numbers = {k: v for k, v in held.items() if isinstance(v, Real) and k not in derived}
        return numbers | default_arguments(self.factory)

    def takes(self, name: str) -> bool:
        return self.names is None or name.partition(".")[0] in self.names

    def check(self, name: str) -> None:
        root, *path = name.split(".")
        if path and (base := self._default_of(root)) is not None:
            nesting.steps(base, path, name)

    @contextmanager
    def built(self, settings: Mapping[str, Any], is_read: Collection[str] | None) -> Iterator[Any]:
        keywords, later = dict[str, Any](), []
        for name in sorted(settings, key=lambda each: each.count(".")):
            root, *path = name.split(".")
            base = keywords.get(root, self._default_of(root)) if path else None
            # What was derived within a nested object is not made again, so that is set and checked.
            is_data = not path or (base is not None and not derivations(type(base)))  # type: ignore[arg-type]
            if (root in self._arguments or self._takes_any) and is_data:
                keywords[root] = (
                    nesting.copy_with(base, path, name, settings[name]) if path else settings[name]
                )
            else:
                later.append(name)
        made = self.factory(**keywords)
        self._refuse_stale(made, settings, later, is_read)
        with ExitStack() as stack:
            for name in later:
                stack.enter_context(nesting.setting_on(made, name, settings, is_read))
            for name in settings.keys() - {*later}:
                root = name.partition(".")[0]
                if root not in self._arguments and root in nesting.children(made):
                    stack.enter_context(
                        nesting.refusing_stale(made, name, settings, is_read, only_early=True)
                    )
            yield made

    def _refuse_stale(
        self, made: Any, given: Mapping[str, Any], later: list[str], is_read: Collection[str] | None
    ) -> None:
        """Of what no constructor works out: a class's defaults, and a factory's entries."""
        kind, own = type(made), derivations(type(made))  # type: ignore[arg-type]
        for name, value in given.items():
            if name in self.defaults and nesting.is_equal(value, self.defaults[name]):
                continue
            is_unseen = name in later and inspect.isfunction(self.factory)
            stale = [*keys_derived_from(self.factory, name)] if is_unseen else []
            stale += [
                each.target
                for each in own
                if each.is_default
                and each.depends_on(tuple(name.split(".")))
                and getattr(made, each.target, None) is getattr(kind, each.target, None)
                and (is_read is None or each.target in is_read)
            ]
            for target in (each for each in stale if each not in given):
                raise InputError(
                    f'The scenario works out "{target}" from the default of "{name}", so it does '
                    f'not follow the setting. Set "{target}" too, or work it out in a constructor.'
                )

    def _default_of(self, root: str) -> Any:
        """The argument's own default, unless the factory makes a new one each time."""
        given = default_arguments(self.factory).get(root)
        if nesting.children(given) or self._example is None:
            return given
        return patching.parameters(self._example).get(root)
