"""The cells of a sheet, by row and by column."""

from collections.abc import Iterable, Sequence
from itertools import chain, islice, pairwise
from typing import overload

import numpy as np

from desim.arrays import BoolArray, IntArray
from desim.data.workbooks import Cell

_BLOCK = 10_000  # rows


class Grid(Sequence[list[Cell]]):
    """`widths` has the number of cells in each row."""

    def __init__(self, rows: list[list[Cell]]) -> None:
        self._rows = rows
        self.widths: IntArray = np.fromiter(map(len, rows), np.int64)

    @staticmethod
    def of_text(rows: Iterable[list[str]]) -> "Grid":
        return _PackedGrid(rows)

    def __len__(self) -> int:
        return len(self.widths)

    @overload
    def __getitem__(self, index: int) -> list[Cell]: ...
    @overload
    def __getitem__(self, index: slice) -> list[list[Cell]]: ...
    def __getitem__(self, index: int | slice) -> list[Cell] | list[list[Cell]]:
        found = range(len(self))[index]
        return self._row(found) if isinstance(found, int) else list(map(self._row, found))

    def _row(self, index: int) -> list[Cell]:
        return self._rows[index]

    def column(self, position: int, rows: IntArray) -> list[Cell]:
        """A row that is too short gives an empty cell."""
        picked = map(self._rows.__getitem__, rows.tolist())
        return [row[position] if position < len(row) else "" for row in picked]

    def starts_with_digit(self, position: int, rows: IntArray) -> BoolArray:
        """For speed: such a cell is not empty, a marker, an error or a label."""
        cells = self.column(position, rows)
        return np.array([isinstance(c, float) or "0" <= c[:1] <= "9" for c in cells], bool)


class _PackedGrid(Grid):
    """To save memory: one string and the cells' offsets take a fifth of what lists of them do."""

    def __init__(self, rows: Iterable[list[str]]) -> None:
        texts, widths, sizes = [], [np.zeros(0, np.int64)], [np.zeros(1, np.int32)]
        remaining, digits = iter(rows), []
        while block := list(islice(remaining, _BLOCK)):
            cells = list(chain.from_iterable(block))
            texts.append("".join(cells))
            sizes.append(np.fromiter(map(len, cells), np.int32))
            characters = np.frombuffer(f"{texts[-1]} ".encode("ascii", "replace"), np.uint8)
            leading = characters[sizes[-1].cumsum() - sizes[-1]]
            digits.append((leading >= ord("0")) & (leading <= ord("9")) & (sizes[-1] > 0))
            widths.append(np.fromiter(map(len, block), np.int64))
        self._text, self.widths = "".join(texts), np.concatenate(widths)
        self._offsets = np.concatenate(sizes).cumsum(dtype=np.int32)
        self._digits = np.concatenate([*digits, [False]])
        self._firsts = self.widths.cumsum() - self.widths

    def _row(self, index: int) -> list[Cell]:
        first = self._firsts[index]
        edges = self._offsets[first : first + self.widths[index] + 1].tolist()
        return [self._text[start:end] for start, end in pairwise(edges)]

    def column(self, position: int, rows: IntArray) -> list[Cell]:
        text, cells = self._text, list[Cell]()
        for block in np.split(rows, range(_BLOCK, len(rows), _BLOCK)):
            present = self.widths[block] > position
            at = (self._firsts[block] + position) * present
            edges = zip(
                self._offsets[at].tolist(), self._offsets[at + present].tolist(), strict=True
            )
            cells += [text[start:end] for start, end in edges]
        return cells

    def starts_with_digit(self, position: int, rows: IntArray) -> BoolArray:
        present = self.widths[rows] > position
        return np.asarray(present & self._digits[(self._firsts[rows] + position) * present])
