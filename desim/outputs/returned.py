"""The names in whatever a model returns: a dict, a dataclass, a named tuple, or a row of pandas."""

import sys
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from desim.errors import ModelError


def named_values(returned: Any) -> dict[str, Any] | None:
    """Each value under its name, or None for a number or an array that has no names."""
    found = _pairs(returned)
    if found is None:
        return None
    pairs = [(str(name), value) for name, value in found]
    named = dict(pairs)
    if len(named) < len(pairs):
        [(name, _)] = Counter(name for name, _ in pairs).most_common(1)
        raise ModelError(f'The model returned two outputs called "{name}". Rename one of them.')
    return named


def _pairs(returned: Any) -> Iterable[tuple[Any, Any]] | None:
    if isinstance(returned, Mapping):
        return returned.items()
    if is_dataclass(returned) and not isinstance(returned, type):
        return [(each.name, getattr(returned, each.name)) for each in fields(returned)]
    if isinstance(returned, tuple) and hasattr(returned, "_fields"):
        return zip(returned._fields, returned, strict=True)
    pandas = sys.modules.get("pandas")  # a model that has not loaded it has not used it
    if pandas and isinstance(returned, pandas.Series) and _are_names(returned.index):
        return [(_joined(label), value) for label, value in returned.items()]
    is_one_row = pandas and isinstance(returned, pandas.DataFrame) and len(returned) == 1
    if is_one_row and _are_names(returned.columns):
        return zip(map(_joined, returned.columns), _only_row(returned), strict=True)
    return None


def _only_row(frame: Any) -> Iterable[Any]:
    """Each value keeps its column's type. A speed trick: a Series for each column is slow."""
    if all(each == np.float64 for each in frame.dtypes.tolist()):
        return list(frame.to_numpy()[0])
    return [column.iloc[0] for _, column in frame.items()]


def _are_names(labels: Iterable[object]) -> bool:
    """Labels that are all numbers or times only give positions."""
    return any(isinstance(label, str | tuple) for label in labels)


def _joined(label: object) -> object:
    """pandas labels the mean of the waits ("wait", "mean")."""
    return "_".join(map(str, label)) if isinstance(label, tuple) else label
