"""Dotted names such as "ward.beds", which reach into nested objects, dicts and lists."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from copy import deepcopy
from typing import Any

import numpy as np

from desim.adapting import patching
from desim.adapting.derivations import derivations
from desim.errors import InputError, unknown_name

_MOST_LISTED = 200


def children(parent: Any) -> dict[str, Any]:
    """Each key that `parent` has, by its text."""
    if isinstance(parent, Mapping):
        return {str(key): key for key in parent}
    if isinstance(parent, list | tuple | np.ndarray) and not hasattr(parent, "_fields"):
        return {str(index): index for index in range(len(parent))}
    if isinstance(parent, str | int | float | None):
        return {}
    return {name: name for name in getattr(parent, "_fields", None) or patching.parameters(parent)}


def child(parent: Any, key: Any) -> Any:
    is_item = isinstance(parent, Mapping) or not isinstance(key, str)
    return parent[key] if is_item else getattr(parent, key)


def steps(root: Any, path: Sequence[str], name: str) -> list[tuple[Any, Any]]:
    """Each object on the `path`, with its key that leads on. The `name` is for errors."""
    found: list[tuple[Any, Any]] = []
    for part in path:
        keys = children(root)
        if part not in keys:
            before = name.split(".")[: len(name.split(".")) - len(path) + len(found)]
            if not keys:
                raise InputError(f'"{".".join(before)}" has no parts, so "{name}" names nothing.')
            known = [".".join([*before, each]) for each in list(keys)[:_MOST_LISTED]]
            raise unknown_name("setting", ".".join([*before, part]), known)
        found.append((root, keys[part]))
        root = child(root, keys[part])
    return found


@contextmanager
def patched_path(root: Any, path: Sequence[str], name: str, value: Any) -> Iterator[None]:
    """Put the value in place for a while. A tuple on the way is replaced whole."""
    *above, (parent, key) = steps(root, path, name)
    while isinstance(parent, tuple) and above:
        value, (parent, key) = _tuple_with(parent, key, value), above.pop()
    old = patching.own_value(parent, key)
    patching.assign(parent, key, value)
    try:
        yield
    finally:
        patching.assign(parent, key, old)


def copy_with(original: Any, path: Sequence[str], name: str, value: Any) -> Any:
    box = [original]
    with patched_path(box, ["0", *path], name, value):
        return deepcopy(box[0])


def _tuple_with(old: Any, key: Any, value: Any) -> Any:
    return (
        old._replace(**{key: value})
        if isinstance(key, str)
        else (*old[:key], value, *old[key + 1 :])
    )


@contextmanager
def refusing_stale(
    root: Any,
    name: str,
    settings: Mapping[str, Any],
    is_read: Collection[str] | None,
    *,
    skipped: int = 0,
    only_early: bool = False,
) -> Iterator[None]:
    """Refuse a setting if the run has used a value that was derived from the old one.

    Enter it before the setting is put in place. A model that works the value out again is fine.

    is_read: the attributes that the model reads, if that is known.
    skipped: how many parts of the name lead to `root`.
    only_early: the setting was a further keyword of the constructor, which may have used it.
    """
    parts = [name] if "." in name and not skipped and name in children(root) else name.split(".")
    way, watched = steps(root, parts[skipped:], name), []
    if only_early or not is_equal(child(*way[-1]), settings[name]):
        for depth, (owner, _) in enumerate(way[: 1 if only_early else None], skipped):
            watched += [
                (owner, each.target, getattr(owner, each.target))
                for each in derivations(type(owner))  # type: ignore[arg-type]
                if each.depends_on(tuple(parts[depth:]))
                and (each.is_early or not only_early)
                and hasattr(owner, each.target)
                and (is_read is None or each.target in is_read)
                and ".".join([*parts[:depth], each.target]) not in settings
            ]
    yield
    for owner, target, value in watched:
        if getattr(owner, target) is value:
            kind = type(owner).__name__
            raise InputError(
                f'{kind} works out "{target}" from "{name}" when it is made, so "{target}" does '
                f'not follow the setting. Set "{target}" too; or make "{parts[-1]}" an argument '
                f"of {kind}, and have it built for each call with scenario={kind}."
            )


@contextmanager
def setting_on(
    root: Any,
    name: str,
    settings: Mapping[str, Any],
    is_read: Collection[str] | None,
    skipped: int = 0,
) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(refusing_stale(root, name, settings, is_read, skipped=skipped))
        stack.enter_context(patched_path(root, name.split(".")[skipped:], name, settings[name]))
        yield


def is_equal(first: Any, second: Any) -> bool:
    if type(first) is type(second) and type(first) in (int, float):  # a speed trick
        return first is second or bool(first == second)
    return first is second or bool(np.array_equal(first, second))
