"""Monkey-patch settings onto a holder (a class, module, object or dict) for one call."""

import inspect
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from contextlib import ExitStack, contextmanager
from dataclasses import is_dataclass
from types import (
    BuiltinFunctionType,
    MemberDescriptorType,
    MethodType,
    MethodWrapperType,
    ModuleType,
)
from typing import Any

from desim.errors import InputError, warn

_CONTAINERS = (list, dict, set, deque)
_CODE = (type, ModuleType, BuiltinFunctionType, MethodType, MethodWrapperType)
_ABSENT = object()


@contextmanager
def patched(target: object, name: str, value: object) -> Iterator[None]:
    """Like `unittest.mock.patch.object`, whose module is slow to import."""
    original = getattr(target, name)
    setattr(target, name, value)
    try:
        yield
    finally:
        setattr(target, name, original)


def checked(holder: object) -> object:
    has_state = hasattr(holder, "__dict__") or hasattr(holder, "__slots__")
    if inspect.isroutine(holder) or not (has_state or isinstance(holder, MutableMapping)):
        raise InputError(
            "settings_on takes the class, module, object or dict that holds the parameters, or a "
            f"list of them; not {holder!r}."
        )
    return holder


def members(holder: Any) -> dict[str, Any]:
    """Its values by name, inherited ones too. No property is run."""
    if isinstance(holder, Mapping):
        return {name: value for name, value in holder.items() if isinstance(name, str)}
    if isinstance(holder, ModuleType):
        return dict(vars(holder))
    is_class, known = isinstance(holder, type), dict[str, Any]()
    for cls in reversed((holder if is_class else type(holder)).__mro__):
        known |= vars(cls)
    if not is_class and type(holder).__dictoffset__:
        known |= {k: v for k, v in vars(holder).items() if not _is_settable(known.get(k))}
    found = {name: known.get(name) for name in dir(holder)}
    for name, value in found.items():
        if type(value) is MemberDescriptorType:
            found[name] = getattr(holder, name, value)
    return found


def parameters(holder: object) -> dict[str, Any]:
    """Its public data. Its code is left out, so that a misspelling gets a useful hint."""
    return {k: v for k, v in members(holder).items() if not k.startswith("_") and not _is_code(v)}


def keywords_among(parameters: Iterable[inspect.Parameter]) -> list[str]:
    return [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]


@contextmanager
def patched_settings(holder: Any, settings: Mapping[str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(_resetting_accumulators(holder, parameters(holder)))
        for name, value in settings.items():
            stack.callback(assign, holder, name, own_value(holder, name))
            assign(holder, name, value)
        if isinstance(holder, type) and is_dataclass(holder):
            stack.enter_context(_patched_defaults(holder.__init__, settings))
        yield
        for name, value in settings.items():
            if own_value(holder, name) is not value:
                warn(
                    f'The model itself assigns to "{name}" as it runs. If it does so before using '
                    "it, the setting has no effect."
                )


def _is_code(value: object) -> bool:
    return isinstance(value, _CODE) or hasattr(type(value), "__get__")


def _is_settable(member: object) -> bool:
    """Whether it is a data descriptor, such as a property, which hides an instance's own value."""
    return member is not None and hasattr(type(member), "__set__") and _is_code(member)


def own_value(holder: Any, name: Any) -> Any:
    """Its own value, and not one that it inherits."""
    if isinstance(holder, Mapping):
        return holder.get(name, _ABSENT)
    if not isinstance(name, str):
        return holder[name] if name < len(holder) else _ABSENT
    if isinstance(getattr(type(holder), name, None), MemberDescriptorType):
        return getattr(holder, name, _ABSENT)
    return vars(holder).get(name, _ABSENT)


def assign(holder: Any, name: Any, value: object) -> None:
    """Bypasses the holder's own `__setattr__`, since parameters are often frozen."""
    if isinstance(holder, MutableMapping):
        holder.update({name: value}) if value is not _ABSENT else holder.pop(name, None)
        return
    if not isinstance(name, str):
        holder[name] = value
        return
    base: Any = type if isinstance(holder, type) else object
    if value is not _ABSENT:
        base.__setattr__(holder, name, value)
    elif own_value(holder, name) is not _ABSENT:
        base.__delattr__(holder, name)


@contextmanager
def _resetting_accumulators(holder: Any, data: Mapping[str, Any]) -> Iterator[None]:
    """A list that starts empty, or a count at 0, would otherwise feed each run into the next."""
    empty = {name: own_value(holder, name) for name, value in data.items() if _is_empty(value)}
    tables = [value for value in data.values() if isinstance(value, dict) and value is not holder]
    cells = [(table, key, v) for table in tables for key, v in table.items() if _is_empty(v)]
    try:
        yield
    finally:
        for name, value in empty.items():
            if own_value(holder, name) is not value:
                assign(holder, name, value)
        for table, key, value in cells:
            table[key] = value
        for value in [*(data[name] for name in empty), *(value for *_, value in cells)]:
            if isinstance(value, _CONTAINERS):
                value.clear()


def _is_empty(value: object) -> bool:
    return isinstance(value, (int, float, *_CONTAINERS)) and not value


@contextmanager
def _patched_defaults(initializer: Any, settings: Mapping[str, Any]) -> Iterator[None]:
    """A dataclass has copied its attributes into the defaults of its `__init__`."""
    code, defaults = initializer.__code__, initializer.__defaults__ or ()
    names = code.co_varnames[code.co_argcount - len(defaults) : code.co_argcount]
    keywords = {k: settings.get(k, v) for k, v in (initializer.__kwdefaults__ or {}).items()}
    with (
        patched(initializer, "__defaults__", tuple(map(settings.get, names, defaults))),
        patched(initializer, "__kwdefaults__", keywords),
    ):
        yield
