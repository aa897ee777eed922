"""Guards: tests that Python has not changed what one run has retained for the next.

Only importable classes and modules are retained. Those that a call defines for itself would be
different ones next time, and retaining them would keep each call's results alive.
"""

import sys
from operator import is_
from types import FunctionType
from typing import Any

from desim.compiler.host.allow_list import HEAP_TYPE, IMMUTABLE_TYPE
from desim.execution.ownership import is_importable

_KNOWN_METACLASSES = ("builtins", "abc", "enum", "typing", "pydantic")  # by their package
# The names of modules that have been replaced, as a script's is each time that it runs.
_replaced: set[str] = set()


class Guards:
    def __init__(self) -> None:
        self._classes: dict[int, tuple[type, tuple[Any, ...], dict[str, Any]]] = {}
        self._modules: dict[str, dict[str, Any]] = {}
        self._functions: dict[FunctionType, tuple[Any, ...]] = {}

    def add_module(self, names: dict[str, Any]) -> bool:
        """Returns whether it may be retained."""
        name = names.get("__name__")
        if type(name) is not str or name in _replaced or _globals_of(name) is not names:
            return False
        self._modules[name] = names
        return True

    def add_class(self, cls: type) -> bool:
        """Returns whether it may be retained."""
        if _is_frozen(cls):
            return True
        if type(cls).__module__.partition(".")[0] not in _KNOWN_METACLASSES:
            return False
        if not (is_importable(cls) and self.add_module(_globals_of(cls.__module__))):
            return False
        for each in cls.__mro__:
            if id(each) not in self._classes and not _is_frozen(each):
                self._classes[id(each)] = each, _identity(each), vars(each).copy()
        return True

    def add_function(self, function: FunctionType) -> None:
        self._functions[function] = _parts(function)

    def hold(self) -> bool:
        replaced = {n for n, names in self._modules.items() if _globals_of(n) is not names}
        _replaced.update(replaced)
        return (
            not replaced
            and all(_is_unchanged(*each) for each in self._classes.values())
            and all(_are_same(_parts(each), parts) for each, parts in self._functions.items())
        )


def _globals_of(name: str) -> Any:
    return getattr(sys.modules.get(name), "__dict__", {})


def _is_frozen(cls: type) -> bool:
    return cls.__flags__ & (HEAP_TYPE | IMMUTABLE_TYPE) != HEAP_TYPE


def _are_same(these: Any, those: Any) -> bool:
    """Commit replaces the numbers in `__kwdefaults__` by equal ones."""
    return len(these) == len(those) and all(
        a is b or (type(a) is type(b) and type(a) in (int, float) and repr(a) == repr(b))
        for a, b in zip(these, those, strict=True)
    )


def _parts(function: FunctionType) -> tuple[Any, ...]:
    keywords = function.__kwdefaults__
    return function.__code__, function.__defaults__, keywords, *(keywords or {}).values()


def _identity(cls: type) -> tuple[Any, ...]:
    return cls.__mro__, cls.__name__, cls.__qualname__


def _is_unchanged(cls: type, identity: tuple[Any, ...], before: dict[str, Any]) -> bool:
    """Its data may change, as settings do, since each run loads those anew."""
    now = cls.__dict__
    if _identity(cls) != identity or now.keys() != before.keys():
        return False
    if all(map(is_, now.values(), before.values())):
        return True
    for name, value in now.items():
        if value is not before[name]:
            has_descriptor = any(hasattr(type(each), "__get__") for each in (value, before[name]))
            if has_descriptor or name.startswith("__"):
                return False
            before[name] = value
    return True
