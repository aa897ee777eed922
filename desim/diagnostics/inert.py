"""Inert settings: those that change no output, as a misspelt name or an overwritten value does.

Under common random numbers a setting that never reaches the model gives identical outputs, to the
last bit. So no statistical test is needed, only calls that differ in that setting alone.
"""

import zlib
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np

from desim.diagnostics import Diagnostic

Call = tuple[Hashable, Hashable, int]  # all else that was given; the setting's value; a digest


def digest(outputs: Mapping[str, object]) -> int:
    """Equal for identical outputs."""
    return zlib.crc32(b"".join(np.asarray(value).tobytes() for value in outputs.values()))


def unchanged_groups(calls: Iterable[Call]) -> list[set[Hashable]] | None:
    """The sets of values that gave identical outputs; or None if the setting ever changed one."""
    digests: dict[Hashable, int] = {}
    values = defaultdict[Hashable, set[Hashable]](set)
    for rest, value, own in calls:
        if digests.setdefault(rest, own) != own:
            return None
        values[rest].add(value)
    return [each for each in values.values() if len(each) > 1]


def among(scenarios: Sequence[tuple[Mapping[str, str], int]]) -> list[Diagnostic]:
    """Each scenario has its settings as text, and a digest of all its replications."""
    found = []
    for name in dict.fromkeys(name for settings, _ in scenarios for name in settings):
        alone = [
            (frozenset(each for each in settings.items() if each[0] != name), settings.get(name), d)
            for settings, d in scenarios
        ]
        with_others = [(own, value, own) for _, value, own in alone]
        if unchanged_groups(alone) is not None and unchanged_groups(with_others):
            found.append(inert_setting(name))
    return found


def inert_setting(name: str) -> Diagnostic:
    text = (
        f'Changing "{name}" changed no output in any paired run, so it may not reach the model. '
        "Check its spelling, and that the model reads it."
    )
    return Diagnostic("inert_setting", text)
