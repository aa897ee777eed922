"""Observe SimPy's own resources, without changing how a model uses them or the order of events.

Models do not keep to `request`, `put` and `get`. They write `_capacity`, sort a queue, edit `items`
or replace a list outright, so it is the lists and the attributes themselves that are observed.
"""

from collections.abc import Callable, Hashable
from functools import lru_cache
from typing import Any, cast

import simpy

_EDITS = ("append", "remove", "pop", "insert", "extend", "clear")
_OPERATORS = ("__setitem__", "__delitem__", "__iadd__", "__imul__")


class Reporting:
    """Mixed into a list, so that any edit calls `edited`.

    That is slow, so a subclass overrides the few methods that SimPy itself calls.
    """

    def edited(self, before: list[Any]) -> None:
        """Called with what the list held."""

    def __reduce_ex__(self, protocol: Any) -> Any:
        return list, (list(self),)  # type: ignore[call-overload]  # a copy must not report


def _reporting(name: str) -> Callable[..., Any]:
    def edit(self: Any, *arguments: Any) -> Any:
        before = list(self)
        result = getattr(super(Reporting, self), name)(*arguments)
        self.edited(before)
        return result

    return edit


for _name in (*_EDITS, *_OPERATORS):
    setattr(Reporting, _name, _reporting(_name))


def reporting_kind(kind: Any) -> Any:
    """A base for a list in place of one of this kind, which may be reporting already."""
    return kind if issubclass(kind, Reporting) else _with_reporting(cast(Any, kind))


@lru_cache(maxsize=64)
def _with_reporting(kind: type) -> type:
    return type(kind.__name__, (Reporting, kind), {})


def newcomers(after: Any, before: Any) -> list[Any]:
    known = dict.fromkeys(map(identity, before))
    return [each for each in after if identity(each) not in known]


def identity(request: Any) -> Hashable:
    """A model may put anything in a queue. An event is its own key, since `id` does not compile."""
    return request if isinstance(request, simpy.Event) else id(request)


def swap_list(resource: Any, attribute: str, reporting: Callable[[Any], type]) -> None:
    """Replace a list, and any that the model later puts in its place, by one that reports.

    `reporting` makes the new list's class from the old one's.
    """
    state = vars(resource)
    given: Any = None
    ours: Any = []

    def adopt() -> None:
        nonlocal given, ours
        given, before = state[attribute], list(ours)
        ours = reporting(type(given))()
        super(Reporting, ours).extend(given)
        vars(ours).update(getattr(given, "__dict__", {}))
        # A Resource knows its queue by two names.
        state.update({name: ours for name, value in state.items() if value is given})
        ours.edited(before)

    def assigned(name: str) -> None:
        if state.get(name, state) is given:
            state[name] = ours
        elif name == attribute and not isinstance(state[name], type(ours)):
            adopt()

    adopt()
    on_assignment(resource, assigned)


def on_assignment(resource: Any, observer: Callable[[str], None]) -> None:
    """Call `observer` with an attribute's name, whenever one is set.

    From then on a Store also calls its `_readers`, whenever its `items` are reached for.
    """
    if "_observers" not in vars(resource):
        vars(resource).update(_observers=[], _readers=[])
        resource.__class__ = _observable(resource.__class__)
    resource._observers.append(observer)


@lru_cache(maxsize=64)
def _observable(kind: Any) -> Any:
    def __setattr__(self: Any, name: str, value: object) -> None:
        kind.__setattr__(self, name, value)
        for observer in self._observers:
            observer(name)

    def items(self: Any) -> Any:
        for reader in self._readers:
            reader()
        return self.__dict__["items"]

    members: dict[str, Any] = {"__setattr__": __setattr__, "__module__": kind.__module__}
    if issubclass(kind, simpy.Store) and not hasattr(kind, "items"):
        members["items"] = property(items, lambda self, value: vars(self).update(items=value))
    return type(kind)(kind.__name__, (kind,), members)
