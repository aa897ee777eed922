"""The real frame behind a stand-in. These functions run in Python."""

from collections import namedtuple
from collections.abc import Iterator
from functools import lru_cache
from types import FunctionType
from typing import Any

import numpy as np
import pandas as pd

from desim.compiler.dialect import Unsupported
from desim.compiler.layout.values import Scalar
from desim.compiler.library.stand_ins import Handle
from desim.compiler.tables import blocks
from desim.compiler.tables.blocks import VERSION, arrays, is_copy_on_write

# What a column of each dtype stores without changing it.
_ACCEPTED = {
    np.dtype(float): Scalar.FLOATS | Scalar.INTS | Scalar.NANS,
    np.dtype(np.int64): Scalar.INTS,
    np.dtype(bool): Scalar.BOOLS,
}
_KEYS = {"int64": Scalar.INTS, "float64": Scalar.FLOATS | Scalar.INTS}
# How often a write has moved a table's memory, which outdates cached arrays. Compiled code reads it
# through a read-only view, which the undo log and the check leave alone.
_moves = np.zeros(1, np.int64)
MOVES = np.broadcast_to(_moves, 1)


def is_table(cls: type) -> bool:
    return cls in (pd.DataFrame, pd.Series) and VERSION in (2, 3)


def contents(obj: Any) -> list[Any] | None:
    """All that shows of a table or an index, as lists and arrays. None for other objects."""
    if isinstance(obj, pd.Index):
        return [type(obj).__name__, list(obj.names), *_values(obj._values)]
    if isinstance(obj, pd.Series):
        return [obj.name, contents(obj.index), *_values(obj._values)]
    if isinstance(obj, pd.DataFrame):
        columns = [_values(array) for array in arrays(obj)]
        return [contents(obj.index), contents(obj.columns), *columns]
    return None


def _values(array: Any) -> list[Any]:
    return [str(array.dtype), array.copy() if array.dtype in _ACCEPTED else list(array)]


# Reading


def axis(handle: Handle, name: str) -> tuple[int, int, int, list[Any] | None]:
    """Its length; the kinds of key that a dict finds as pandas does; and its start, or labels."""
    index = getattr(handle.target, name)
    if type(index) is pd.RangeIndex and index.step == 1:
        return len(index), Scalar.INTS, index.start, None
    keys = _KEYS.get(index.dtype.name, 0)
    if type(index) not in (pd.Index, pd.RangeIndex) or not index.is_unique:
        keys = 0
    elif not keys and (index.dtype == object or isinstance(index.dtype, pd.StringDtype)):
        are_plain = {type(each) for each in index.tolist()} <= {str, int}
        keys = (Scalar.STR | Scalar.NUMPY_STR | Scalar.INT) * are_plain
    elif keys and index.hasnans:
        keys = 0
    return len(index), keys, 0, index.tolist() if keys else []


def column(handle: Handle, number: int) -> Any:
    """A view that machine code can index, or else a handle that Python indexes."""
    table = handle.target
    array = table._values if table.ndim == 1 else table._get_column_array(number)
    return array.view() if array.dtype in _ACCEPTED else Handle(array)


def accepted(handle: Handle) -> tuple[list[int], list[Any]]:
    """For each column, the kinds of scalar that it stores as they are, and a number's class."""
    columns = arrays(handle.target)
    classes = [each.dtype.type if each.dtype in _ACCEPTED else None for each in columns]
    return [accepted_by(each) for each in columns], classes


def accepted_by(array: Any) -> int:
    if isinstance(array.dtype, pd.StringDtype):
        return Scalar.STR
    if array.dtype != object:
        return _ACCEPTED.get(array.dtype, 0)
    # pandas 2 ignores a column of missing values when it appends, so only it may change that.
    return Scalar.ANY if VERSION > 2 else (Scalar.ANY - Scalar.MISSING) * has_values(array)


def has_values(array: Any) -> bool:
    return bool(len(array)) and not (pd.isna(array[:1]).all() and pd.isna(array).all())


def select(handle: Handle, accessor: str, key: Any) -> Handle | None:
    """A column or a row, if the key selects one."""
    found = get(handle.target, accessor, key)
    return Handle(found) if type(found) is pd.Series else None


def get(table: Any, accessor: str, key: Any) -> Any:
    return (getattr(table, accessor) if accessor else table)[key]


def class_member(cls: type, name: str) -> Any:
    """A function that the model has added to the class, or whether pandas has such a method."""
    member = getattr(cls, name, None)
    if type(member) is FunctionType and not member.__globals__["__name__"].startswith("pandas."):
        return member
    return type(member) is FunctionType


def call(obj: Any, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, ...]:
    """The result; whether that is `obj`, which must keep its one stand-in; and whether it is an
    iterator, which comes as a handle."""
    if name in ("query", "eval") and "@" in str(args[:1]):
        raise Unsupported(f"names a variable with @ in {name}(). Compare the column itself")
    result = getattr(obj, name)(*args, **kwargs)
    if isinstance(result, Iterator):
        return Handle(result), False, True
    return (None, True, False) if result is obj else (result, False, False)


def next_item(iterator: Handle) -> tuple[Any, ...]:
    """In a tuple, which is empty at the end."""
    for item in iterator.target:
        if isinstance(item, tuple) and type(item) is not tuple:
            return (_row_class(type(item).__name__, item._fields)._make(item),)  # type: ignore[attr-defined]
        if type(item) is tuple and item and type(item[-1]) is pd.Series:
            return ((*item[:-1], item[-1].copy(deep=False)),)  # or the iterator would hold it too
        return (item,)
    return ()


def is_same_cell(a: Any, b: Any) -> bool:
    return a is b or repr(a) == repr(b)


@lru_cache(maxsize=64)
def _row_class(name: str, fields: tuple[str, ...]) -> Any:
    """pandas makes a class for each call, and the runtime would make a shape for each."""
    return namedtuple(name, fields, rename=True, module="pandas")


# Writing


def put(table: Any, accessor: str, key: Any, value: Any) -> None:
    (getattr(table, accessor) if accessor else table)[key] = value


def prepare_to_write(handle: Handle) -> None:
    table = handle.target
    if table.ndim == 1 and not is_copy_on_write() and table._is_view:
        raise Unsupported(
            "assigns to a Series that is a view of other data. Assign to its frame, as in "
            "df.at[row, column] = value, or to a copy() of it"
        )
    _moves[0] += blocks.unshare(table)


def copy(handle: Handle) -> Handle:
    return Handle(blocks.copy(handle.target))


def separate(handle: Handle) -> Handle:
    """Another Series for the same selection, as pandas would have made each time."""
    series = handle.target
    return Handle(series.copy(deep=not (is_copy_on_write() or series._is_view)))


def detach(handle: Handle) -> None:
    """As adding a row would, leave any views of the frame with its old memory."""
    handle.target._update_inplace(blocks.copy(handle.target))


def extend(handle: Handle, labels: list[Any], rows: list[list[Any]], in_place: bool) -> Handle:
    frame = handle.target
    result = blocks.extended(frame, extended_index(frame.index, labels, len(rows)), rows)
    if in_place:
        frame._update_inplace(result)
    return handle if in_place else Handle(result)


def extended_index(index: Any, labels: list[Any], count: int) -> Any:
    if type(index) is pd.RangeIndex:
        return pd.RangeIndex(index.start, index.start + len(index) + count, name=index.name)
    return pd.Index([*index.tolist(), *labels[:count]], dtype=index.dtype, name=index.name)
