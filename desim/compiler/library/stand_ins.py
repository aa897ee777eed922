"""Stand-ins: compiled objects that take the place of a Python object, such as a DataFrame.

A stand-in does the common operations itself. Wherever Python needs the real object, as an argument
or after the run, the runtime calls its `_python_object`, which first brings that object up to date.
"""

from typing import Any


class Handle:
    """An object that compiled code holds without unboxing it."""

    __slots__ = ("target",)

    def __init__(self, target: Any) -> None:
        self.target = target

    def __getitem__(self, key: Any) -> Any:
        return self.target[key]

    def __setitem__(self, key: Any, value: Any) -> None:
        self.target[key] = value


def target_of(handle: Handle, attribute: str) -> Any:
    return getattr(handle.target, attribute)


class StandIn:
    """`isinstance` and `type` report it as the `original`. Its own names start with `_`."""

    __slots__ = ()
    original: Any

    def _python_object(self) -> Handle:
        raise NotImplementedError
