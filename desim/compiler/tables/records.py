"""Appending by `pd.concat([df, pd.DataFrame([row])], ignore_index=True)`, with neither frame made.

This module is compiled, as a model is.
"""

from typing import Any

import pandas as pd

from desim.compiler.layout.values import Scalar
from desim.compiler.library import python_call, replaces, scalar_kind
from desim.compiler.tables.frames import Frame, ignores_index


@replaces(pd.DataFrame)
def _new_frame(*args: Any, **kwargs: Any) -> Any:
    record = _record(args[0], kwargs) if len(args) == 1 else None
    if record is not None:
        _, keys, values = record
        are_labels = all(scalar_kind(each) & Scalar.LABELS for each in keys)
        is_whole = len(dict.fromkeys(keys)) == len(values) if are_labels else False
        if is_whole and values and all(scalar_kind(each) for each in values):
            frame = Frame(None)
            frame._record = record
            return frame
    return python_call(_call, pd.DataFrame, args, kwargs)


def _record(data: Any, options: dict[str, Any]) -> tuple[str, tuple[Any, ...], list[Any]] | None:
    """The arguments of `plans.record`, if the data are one row."""
    if type(data) is dict:
        values = list(data.values())
        if not options and all(_is_single(each) for each in values):
            return "columns", tuple(data), [each[0] for each in values]
        index: Any = options.get("index")
        if len(options) == 1 and _is_single(index) and type(index[0]) is int and index[0] == 0:
            return "scalars", tuple(data), values
    elif _is_single(data):
        row, columns = data[0], options.get("columns")
        if type(row) is dict and not options:
            return "records", tuple(row), list(row.values())
        if type(row) is list and len(options) == 1 and type(columns) is list:
            return ("list", tuple(columns), list(row)) if len(row) == len(columns) else None
    return None


def _is_single(items: Any) -> bool:
    return type(items) is list and len(items) == 1


@replaces(pd.concat)
def _concat(*args: Any, **kwargs: Any) -> Any:
    parts: Any = args[0] if len(args) == 1 else None
    result = None
    if type(parts) in (list, tuple) and len(parts) == 2 and ignores_index(kwargs):
        first, second = parts
        if type(first) is pd.DataFrame and type(second) is pd.DataFrame and second._record:
            form, keys, values = second._record
            result = first._with_row(("concat", form), keys, values)
    return python_call(_call, pd.concat, args, kwargs) if result is None else result


def _call(function: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    return function(*args, **kwargs)
