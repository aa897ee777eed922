"""Compare the state that machine code would leave with the state that SimPy has left.

The check is made within one `env.run`, so the model itself is called only once, and need not even
be repeatable. It covers every object, list, global and generator of random numbers that was used.
"""

from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import chain
from types import CellType, FunctionType, GeneratorType, MethodType
from typing import Any

import numpy as np

from desim.compiler.host import trust
from desim.compiler.host.changes import Results
from desim.compiler.host.undoing import state_of
from desim.compiler.resumed import Cursor, Resumed
from desim.compiler.steps import NOTHING

_Pair = tuple[str, Any, Any]  # what it is, in machine code, and in SimPy
_BUILT_IN = ("builtins", "itertools", "functools", "operator", "collections")


def difference(results: Results, states: list[tuple[Any, Any]], env: Any) -> str | None:
    """The first that is found, in words. states: of what was changed where it lay."""
    calendar = sorted(env._queue, key=lambda entry: entry[:3])
    waiting = deque(_changed(results, env))
    for thing, state in states:
        waiting.append((f"the state of a {type(thing).__name__}", state, state_of(thing)))
    waiting.append(("the events to come", _timetable(results.calendar), _timetable(calendar)))
    seen: dict[tuple[int, int], _Pair] = {}  # which keeps them, so that no id is used again
    while waiting:
        what, ours, theirs = pair = waiting.popleft()
        if ours is theirs or (id(ours), id(theirs)) in seen:
            continue
        parts = _parts(what, ours, theirs)
        if parts is None:
            return f"{what}: {_shown(ours)} against {_shown(theirs)}"
        if parts:
            seen[id(ours), id(theirs)] = pair
            waiting += parts
    return None


def _timetable(calendar: list[Any]) -> list[Any]:
    return [(time, priority, event) for time, priority, _, event in calendar]


def _changed(results: Results, env: Any) -> Iterator[_Pair]:
    for owner, name, value in results.variables:
        names = owner if isinstance(owner, dict) else vars(owner)
        yield name, value, names.get(name, NOTHING)
    # A Recorder's list of the Stores to look at is longer in machine code, to the same effect.
    checks = vars(env).get("_desim_checks")
    unchecked = {id(checks), *map(id, vars(checks).values())} if checks else set()
    for thing, contents in results.old:
        if id(thing) in unchecked:
            continue
        what = f"a {type(thing).__name__}"
        if type(thing) is CellType:
            yield "a variable", [] if contents is NOTHING else [contents], _contents(thing)
        elif type(contents) is dict:
            now = _attributes(thing)
            for name, value in contents.items():
                yield f"{name} of {what}", value, now.get(name, NOTHING)
        elif isinstance(thing, list | deque | dict):
            yield what, contents, _contents(thing)


def _contents(holder: Any) -> list[Any]:
    if isinstance(holder, dict):
        return list(chain.from_iterable(dict.items(holder)))
    if isinstance(holder, CellType):
        return [holder.cell_contents] if holder != CellType() else []
    return list(next(k for k in (list, tuple, deque) if isinstance(holder, k)).__iter__(holder))


def _attributes(thing: Any) -> dict[str, Any]:
    slots = (
        n for each in type(thing).__mro__ for n in np.atleast_1d(vars(each).get("__slots__", ()))
    )
    names = [*map(str, slots), *(["args"] if isinstance(thing, BaseException) else [])]
    found = {name: getattr(thing, name, NOTHING) for name in names if not name.startswith("__")}
    return found | getattr(thing, "__dict__", {})


def _parts(what: str, ours: Any, theirs: Any) -> list[_Pair] | None:
    """What is left to compare of the two, or None if they differ in themselves."""
    kind = type(ours)
    if kind is Resumed and isinstance(theirs, GeneratorType | Resumed):
        return [] if (ours.gi_frame is None) == (theirs.gi_frame is None) else None
    if kind in (Resumed, Cursor) or (callable(ours) and not _has_attributes(ours)):
        return []  # what these do shows in the rest
    if kind is not type(theirs):
        return None
    if isinstance(ours, np.ndarray):
        return [] if ours.shape == theirs.shape and ours.tobytes() == theirs.tobytes() else None
    if isinstance(ours, float | np.floating):
        return [] if ours == theirs or (ours != ours and theirs != theirs) else None
    if trust.is_value(kind) or kind in (str, set, range, slice):
        return [] if ours == theirs or ours != ours else None
    parts: list[_Pair] = []
    if isinstance(ours, list | tuple | deque | dict):
        first, second = _contents(ours), _contents(theirs)
        if len(first) != len(second):
            return None
        parts += [(what, a, b) for a, b in zip(first, second, strict=True)]
    if _has_attributes(ours):
        now = _attributes(theirs)
        mine = _attributes(ours).items()
        parts += [(f"{name} of a {kind.__name__}", v, now.get(name, NOTHING)) for name, v in mine]
    return parts


def _has_attributes(thing: Any) -> bool:
    if isinstance(thing, type | FunctionType | MethodType | partial):
        return False
    return isinstance(thing, BaseException) or type(thing).__module__ not in _BUILT_IN


def _shown(value: Any) -> str:
    if isinstance(value, list | tuple | deque | dict):
        return f"{len(value)} items"
    return "nothing" if value is NOTHING else repr(value)[:60]
