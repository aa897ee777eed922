"""Buffer what a run prints and logs until it commits. After a rollback, SimPy would repeat it.

Text and log records share one buffer, because a handler may write to standard output too.
"""

import os
import pickle
import sys
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any

_MAX_IN_MEMORY = 4096  # entries
_Entry = str | tuple[int, tuple[Any, ...]]  # text, or an action's number and its arguments
_entries: list[_Entry] = []
_spilled: list[IO[bytes]] = []
_actions: dict[Callable[..., Any], int] = {}


def is_discarded() -> bool:
    return sys.stdout is None or getattr(sys.stdout, "name", None) == os.devnull


def write(strings: list[str], separator: str | None, end: str | None, is_stdout: bool) -> None:
    line = (" " if separator is None else separator).join(strings)
    line += "\n" if end is None else end
    if is_stdout:
        _add(line)
    else:
        defer(sys.stderr.write, line)


def defer(action: Callable[..., Any], *arguments: Any) -> None:
    """Call it when the run commits. The arguments must be constants that can be pickled."""
    _add((_actions.setdefault(action, len(_actions)), arguments))


def is_deferred(action: Callable[..., Any]) -> bool:
    return action in _actions


def _add(entry: _Entry) -> None:
    _entries.append(entry)
    if len(_entries) == _MAX_IN_MEMORY:
        if not _spilled:
            _spilled.append(tempfile.TemporaryFile())  # noqa: SIM115
        pickle.dump(_entries, _spilled[0])
        _entries.clear()


def _all_entries() -> Iterator[_Entry]:
    for file in _spilled:
        end = file.tell()
        file.seek(0)
        while file.tell() < end:
            yield from pickle.load(file)
    yield from _entries


def release(*, is_printed: bool) -> None:
    try:
        actions = list(_actions)
        for entry in _all_entries() if is_printed else ():
            if isinstance(entry, str):
                sys.stdout.write(entry)
            else:
                actions[entry[0]](*entry[1])
    finally:
        _entries.clear()
        _actions.clear()
        if _spilled:
            _spilled.pop().close()
