"""Ask the Recorders that a model makes to trace one output, without editing the model."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple


class Following(NamedTuple):
    name: str
    recorders: list[Any]


_following: ContextVar[Following | None] = ContextVar("following", default=None)


@contextmanager
def following(name: str) -> Iterator[list[Any]]:
    """Yields a list of the Recorders that are made."""
    asked = Following(name, [])
    token = _following.set(asked)
    try:
        yield asked.recorders
    finally:
        _following.reset(token)


def announce(recorder: object) -> str | None:
    """Returns the name that a new Recorder should trace, if any."""
    asked = _following.get()
    if asked is None:
        return None
    asked.recorders.append(recorder)
    return asked.name
