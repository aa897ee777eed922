"""A frame's memory. pandas keeps it as *blocks*, each an array that holds some of the columns.

How the columns are grouped, and whether a block is stored by row or by column, decides the order in
which `df.sum()` adds, and so its last bit. pandas' own `copy` and constructors change both, so the
functions here work on its private block manager, and keep both as they are.
"""

from typing import Any

import numpy as np
import pandas as pd

VERSION = int(pd.__version__.partition(".")[0])


def is_copy_on_write() -> bool:
    return VERSION > 2 or pd.get_option("mode.copy_on_write") is True


def arrays(table: Any) -> list[Any]:
    """One for each column."""
    if table.ndim == 1:
        return [table._values]
    return [table._get_column_array(number) for number in range(table.shape[1])]


def layout(frame: Any) -> tuple[Any, ...]:
    return tuple(
        (*each.mgr_locs.as_array.tolist(), _order(each.values)) for each in frame._mgr.blocks
    )


def _order(values: Any) -> Any:
    """None if it cannot be told yet."""
    if not isinstance(values, np.ndarray) or values.ndim == 1 or len(values) == 1:
        return "C"
    if values.shape[1] < 2:
        return None
    return "F" if abs(values.strides[0]) < abs(values.strides[1]) else "C"


def copy(table: Any) -> Any:
    return _from_blocks(table, [_copied(each.values) for each in table._mgr.blocks], table.axes)


def unshare(table: Any) -> bool:
    """Before a write, with copy-on-write. Returns whether any memory has moved.

    A table that shares a block is most often a temporary, which Python would have freed by now,
    and pandas would then write in place. So here it is the other table that takes a copy.
    """
    shared = [
        each for each in table._mgr.blocks if is_copy_on_write() and each.refs.has_reference()
    ]
    own = {id(None), *map(id, table._mgr.blocks)}
    others = [
        ref() for each in shared for ref in each.refs.referenced_blocks if id(ref()) not in own
    ]
    if any(isinstance(each, pd.Index) for each in others):
        table._update_inplace(copy(table))
        return True
    for block in others:
        block.refs.referenced_blocks[:] = [
            r for r in block.refs.referenced_blocks if r() is not block
        ]
        block.values, block.refs = _copied(block.values), type(block.refs)(block)
    return bool(others)


def extended(frame: Any, index: Any, rows: list[list[Any]]) -> Any:
    columns = list(zip(*rows, strict=True))
    blocks = [
        _joined(each.values, [columns[number] for number in each.mgr_locs])
        for each in frame._mgr.blocks
    ]
    return _from_blocks(frame, blocks, [index, frame.columns])


def _joined(values: Any, columns: list[tuple[Any, ...]]) -> Any:
    if isinstance(values, np.ndarray):
        length = values.shape[1]
        result = np.empty((len(columns), length + len(columns[0])), values.dtype, _order(values))
        result[:, :length], result[:, length:] = values, columns
        return result
    more = pd.array([each for column in columns for each in column], values.dtype)
    if values.ndim == 1:
        return values._concat_same_type([values, more])
    return values._concat_same_type([values, more.reshape(len(columns), -1)], axis=1)


def _copied(values: Any) -> Any:
    return values.copy("K") if isinstance(values, np.ndarray) else values.copy()


def _from_blocks(table: Any, values: list[Any], axes: list[Any]) -> Any:
    pairs = zip(table._mgr.blocks, values, strict=True)
    return _made(table, [block.make_block_same_class(each) for block, each in pairs], axes)


def _made(table: Any, blocks: list[Any], axes: list[Any]) -> Any:
    manager = type(table._mgr).from_blocks(blocks, axes[::-1])
    return table._constructor_from_mgr(manager, manager.axes)


class Snapshot:
    """A table's entry in the undo log. It is restored in place, for the sake of any views."""

    def __init__(self, table: Any) -> None:
        self._table, self._axes = table, table.axes
        self._blocks = [
            (type(each), each.values, each.values.copy(), each.mgr_locs, each.refs)
            for each in table._mgr.blocks
        ]

    def restore(self) -> None:
        blocks, own = [], {id(None), *map(id, self._table._mgr.blocks)}
        for cls, values, saved, placement, refs in self._blocks:
            if is_copy_on_write() and {id(each()) for each in refs.referenced_blocks} - own:
                values, refs = saved, None  # a table that the run made keeps what it has
            elif not isinstance(values, np.ndarray) or values.flags.writeable:
                values[:] = saved
            blocks.append(cls(values, placement, self._table.ndim, refs))
        self._table._update_inplace(_made(self._table, blocks, self._axes))
