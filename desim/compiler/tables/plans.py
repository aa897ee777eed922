"""Which new rows may be buffered.

pandas' rules for a new row's dtypes and missing values are many, and differ between versions. So
none is restated here. The first row of each signature is added by pandas itself, to a copy of the
frame. If that leaves the schema as it was, its *plan* says what pandas stored in each column, and
later rows of that signature follow the plan.
"""

import warnings
from typing import Any, NamedTuple

import pandas as pd

from desim.compiler.layout.values import Scalar
from desim.compiler.library.stand_ins import Handle
from desim.compiler.tables import backing, blocks

_MAX_PLANS = 4096


class ColumnFill(NamedTuple):
    """How one column of a new row is filled.

    source: the position of its value among those given, or -1 if it gets the `constant`.
    convert: the class that pandas turns the value into, if it does.
    """

    source: int
    convert: Any = None
    constant: Any = None


class Signature(NamedTuple):
    """form: how the row is added. keys: its values' columns, if not all in order.

    kinds: a `Scalar` for each value. label: the one for its label.
    """

    form: tuple[Any, ...]
    keys: tuple[Any, ...] | None
    kinds: tuple[int, ...]
    label: int


_plans: dict[tuple[Any, ...], list[tuple[Any, ...]] | None] = {}


def plan(
    handle: Handle, signature: tuple[Any, ...], label: Any, values: list[Any]
) -> list[tuple[Any, ...]] | None:
    """A `ColumnFill` for each column, as a plain tuple; or None if pandas must add such rows."""
    index = handle.target.index
    if handle.target.attrs or (type(index) is pd.RangeIndex and index.step != 1):
        return None
    key = _schema(handle.target), signature
    if key not in _plans:
        if len(_plans) == _MAX_PLANS:
            _plans.clear()
        _plans[key] = _try(handle.target, Signature(*signature), label, values)
    found = _plans[key]
    return found and list(found)


def record(form: str, keys: tuple[Any, ...], values: list[Any]) -> Handle:
    """A frame of one row, in one of the ways that models write it."""
    cells = dict(zip(keys, values, strict=True))
    if form == "records":
        return Handle(pd.DataFrame([cells]))
    if form == "columns":
        return Handle(pd.DataFrame({key: [value] for key, value in cells.items()}))
    if form == "scalars":
        return Handle(pd.DataFrame(cells, index=[0]))
    return Handle(pd.DataFrame([values], columns=list(keys)))


def _schema(frame: Any) -> tuple[Any, ...]:
    axes = [(type(each), each.dtype, *each.names) for each in frame.axes]
    arrays = blocks.arrays(frame)
    filled = [each.dtype != object or backing.has_values(each) for each in arrays]
    is_default = type(frame.index) is pd.RangeIndex and frame.index.start == 0
    dtypes = [each.dtype for each in arrays]
    return *axes, *frame.columns.tolist(), *dtypes, *filled, is_default, blocks.layout(frame)


def _try(
    frame: Any, signature: Signature, label: Any, values: list[Any]
) -> list[tuple[Any, ...]] | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            result = _add_row(blocks.copy(frame), signature, label, values)
    except (ValueError, TypeError, KeyError, AttributeError):  # the real frame will raise it too
        return None
    if _schema(result) != _schema(frame) or len(result) != len(frame) + 1:
        return None
    if frame.index.dtype == object and type(result.index[-1]) is not type(label):
        return None
    keys, steps = list(signature.keys or frame.columns), []
    for name, array in zip(frame.columns, blocks.arrays(result), strict=True):
        source = keys.index(name) if name in keys else -1
        if source < 0 or signature.kinds[source] & Scalar.MISSING:
            steps.append(ColumnFill(-1, constant=array[-1]))
        elif array.dtype != object and not signature.kinds[source] & backing.accepted_by(array):
            return None  # whether it fits may depend on the value
        else:
            is_kept = array.dtype != object or type(array[-1]) is type(values[source])
            steps.append(ColumnFill(source, None if is_kept else type(array[-1])))
    return [tuple(each) for each in steps]


def _add_row(frame: Any, signature: Signature, label: Any, values: list[Any]) -> Any:
    (way, *details), keys = signature.form, signature.keys or ()
    if way == "concat":
        return pd.concat([frame, record(details[0], keys, values).target], ignore_index=True)
    if way == "method":
        return getattr(frame, details[0])(dict(zip(keys, values, strict=True)), ignore_index=True)
    if way == "cell":
        backing.put(frame, details[0], (label, keys[0]), values[0])
    else:
        row = dict(zip(keys, values, strict=True)) if keys else details[0](values)
        frame.loc[(label, slice(None)) if way == "slice" else label] = row
    return frame
