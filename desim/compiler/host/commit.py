"""Commit a run: apply the changes that it listed to the Python objects that existed before it."""

from collections import deque
from contextlib import suppress
from itertools import chain, count, cycle
from types import CellType
from typing import Any, NamedTuple

from desim.compiler.dialect import WORD
from desim.compiler.host import rng_state
from desim.compiler.host.classes import find_in_mro
from desim.compiler.host.cursors import move_cycle, move_iterator
from desim.compiler.ir import NOTHING
from desim.compiler.proxies import GeneratorProxy
from desim.cpython.objects import replace_in_tuple


class WriteSet(NamedTuple):
    """Everything that a run would change.

    old, new: objects with their contents. `new` has those that only the host can fill.
    variables: each changed global or class attribute, as its owner, name and value.
    read: the owner and name of each one that was used, changed or not.
    generators: the Python generators that proxies now replace.
    in_tuples: where a tuple holds such a generator, with its proxy.
    ending: the exception that ended the run, usually StopSimulation.
    """

    old: list[tuple[Any, Any]]
    new: list[tuple[Any, Any]]
    variables: list[tuple[Any, str, Any]]
    read: list[tuple[Any, str]]
    calendar: list[Any]
    event_id: int
    generators: list[Any]
    in_tuples: list[tuple[tuple[Any, ...], int, GeneratorProxy]]
    ending: BaseException | None


def write_back(writes: WriteSet, env: Any) -> None:
    for obj, position in writes.old:
        if type(obj) is cycle:  # it reads its list, which may be about to change
            move_cycle(obj, position)
    fill([*writes.old, *writes.new])
    env._queue[:], env._eid = writes.calendar, count(writes.event_id)
    for owner, name, value in writes.variables:
        if isinstance(owner, dict):
            owner[name] = value
        else:
            setattr(owner, name, value)
    for place in writes.in_tuples:
        replace_in_tuple(*place)
    for generator in writes.generators:
        generator.close()


def fill(changes: list[tuple[Any, Any]]) -> None:
    """Set the objects' contents, calling no method of the model's except to hash keys."""
    dicts, iterators = [], []
    for obj, contents in changes:
        if type(obj) is CellType:
            obj.cell_contents = contents
            if contents is NOTHING:
                del obj.cell_contents
        elif type(contents) is dict:
            _set_attributes(obj, contents)
        elif type(contents) is str:  # the name of a deleted attribute, which may be set again next
            with suppress(AttributeError):
                object.__delattr__(obj, contents)
        elif isinstance(obj, dict):
            dicts.append((obj, contents))
        elif isinstance(obj, list):
            list.__setitem__(obj, slice(None), contents)
        elif isinstance(obj, deque):
            deque.clear(obj)
            deque.extend(obj, contents)
        elif type(obj) is GeneratorProxy:
            obj.state = contents
        elif type(obj) is chain and (blocks := rng_state.blocks_behind(obj)):
            block, unread = contents
            blocks.replace_unread(block[len(block) - unread // WORD :])
        elif type(obj) is not cycle:
            iterators.append((obj, contents))
    for obj, contents in dicts:  # by now their keys can be hashed
        _set_entries(obj, contents[::2], contents[1::2])
    for obj, position in iterators:
        move_iterator(obj, position)


def _set_attributes(obj: Any, attributes: dict[str, Any]) -> None:
    cls = type(obj)
    if not hasattr(cls, "__slots__") and not isinstance(obj, BaseException | dict):
        if attributes:
            obj.__dict__.update(attributes)
        return
    for name, value in attributes.items():
        slot = find_in_mro(cls, name)[1]
        if hasattr(slot, "__objclass__") and hasattr(slot, "__set__"):
            slot.__set__(obj, value)
        else:
            obj.__dict__[name] = value


def _set_entries(obj: dict[Any, Any], keys: list[Any], values: list[Any]) -> None:
    """The caller of `env.run` may be looping over this dict, so it is cleared only if need be."""
    pairs = zip(dict.keys(obj), keys, strict=False)
    has_same_keys = all(
        a is b or (type(a) is type(b) and type(a) in (int, float) and a == b) for a, b in pairs
    )
    if not has_same_keys or dict.__len__(obj) > len(keys):
        dict.clear(obj)
    dict.update(obj, zip(keys, values, strict=True))
