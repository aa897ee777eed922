"""Locate a sheet's header and data rows, find a column, and collect its non-missing cells."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import TypeVar

import numpy as np

from desim.arrays import Array, IntArray
from desim.data import times
from desim.data.headers import unit_in
from desim.data.numbers import Entry, is_number, read_numbers, tidy
from desim.data.options import OPTION, ReadOptions
from desim.data.sheets import BadCellsError, Cell, Worksheet, filled
from desim.errors import InputError, unknown_name

_T = TypeVar("_T")

_TOP_ROWS = 200
_SAMPLED_ROWS = 500
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "-", "--", "–", "—", "?"}
_ERROR = re.compile(r"#[A-Z/0_]+[!?]")
_UNIT = re.compile(r"[dmyhs:/.-]+|secs?|mins?|(second|minute|hour)s", re.IGNORECASE)
_SUMMARY = re.compile(r"\s*(grand |sub)?(totals?|sum|average|mean)\s*:?\s*", re.IGNORECASE)


class Omission(str):
    """A note on rows that were left out, or only partly used."""


@dataclass(frozen=True, eq=False)
class SheetLayout:
    """A sheet, the row of its headers if it has any, and the first row that may hold data.

    kept: the rows that filters have left, if any applied.
    headers: those of the header row, joined with the units in a row of their own.
    """

    sheet: Worksheet
    header: int | None
    first: int
    kept: IntArray | None = None
    headers: list[Cell] | None = None

    @cached_property
    def header_cells(self) -> list[Cell]:
        return self.headers or ([] if self.header is None else self.sheet.rows[self.header])

    @cached_property
    def titles(self) -> list[str]:
        """A name for every column."""
        top = self.sheet.rows[self.header or 0 : self.first + _TOP_ROWS]
        given = list(map(_title, self.header_cells))
        width = max(map(filled, [*top, self.header_cells]))
        return [t or f"column {j + 1}" for j, t in enumerate((given + [""] * width)[:width])]

    @cached_property
    def body(self) -> IntArray:
        """The rows under the header that hold anything, and that no filter has left out."""
        if self.kept is not None:
            return self.kept
        grid = self.sheet.rows
        rows = np.arange(self.first, len(grid))
        blank = rows[~grid.starts_with_digit(0, rows)]
        for position in range(grid.widths.max()):
            if not len(wide := blank[grid.widths[blank] > position]):
                break
            used = [bool(str(cell).strip()) for cell in grid.column(position, wide)]
            blank = np.setdiff1d(blank, wide[used], True)
        return np.setdiff1d(rows, blank, True)

    def without(self, rows: Sequence[int] | IntArray) -> "SheetLayout":
        return replace(self, kept=self.body[~np.isin(self.body, rows)])

    def cells(self, position: int) -> list[Cell]:
        """One for each row of the body."""
        return self.sheet.rows.column(position, self.body)

    def text_cells(self, position: int) -> Iterator[tuple[int, str]]:
        """The rows of the body whose cell does not start with a digit, and those cells."""
        rows = self.body[~self.sheet.rows.starts_with_digit(position, self.body)]
        return zip(rows.tolist(), map(str, self.sheet.rows.column(position, rows)), strict=True)

    def empty_rows(self, position: int) -> list[int]:
        return [row for row, text in self.text_cells(position) if is_missing(text)]

    @cached_property
    def asides(self) -> dict[str, list[int]]:
        """The rows of the body that are not data, by their kind."""
        found: dict[str, list[int]] = {}
        for row, lead in self.text_cells(0):
            if lead[:1] == "#" and not lead[1:2].isalnum():
                kind = "comment"
            elif lead[-1:] > "9" and _SUMMARY.fullmatch(lead):
                kind = "summary row"
            elif lead in self.header_cells[:1] and self.sheet.rows[row] == self.header_cells:
                kind = "repeated header"
            else:
                continue
            found.setdefault(kind, []).append(row)
        return found

    def sampled_cells(self, position: int) -> list[str]:
        """A column's first cells as text, empty ones included."""
        cells = self.sheet.rows.column(position, self.body[:_SAMPLED_ROWS])
        texts = ["" if text.casefold() in _MISSING else text for text in map(cell_text, cells)]
        fixed = iter(times.with_colons(list(filter(None, texts))))
        return [text and next(fixed) for text in texts]

    def sample(self, position: int) -> list[str]:
        """The first cells of a column that hold something, as text."""
        return list(filter(None, self.sampled_cells(position)))

    def positions_where(self, test: Callable[[str], object]) -> list[int]:
        """The columns in which most cells pass `test`."""
        return [j for j in range(len(self.titles)) if mostly(test, self.sample(j))]

    def position_of(self, column: str | int) -> int:
        """From a header, or a number counted from 1."""
        file, titles = self.sheet.name, self.titles
        if isinstance(column, str):
            matches = [j for j, title in enumerate(titles) if title == column] or [
                j for j, title in enumerate(titles) if normalize(title) == normalize(column)
            ]
            if len(matches) > 1:
                raise InputError(f'{file}: two columns are named "{column}". Give a number.')
            if matches:
                return matches[0]
            if not column.strip().isdecimal():
                raise InputError(f"{file}: {unknown_name('column', column, titles)}")
        if not 1 <= int(column) <= len(titles):
            raise InputError(f"{file} has columns 1 to {len(titles)}, not {column}.")
        return int(column) - 1

    def positions_in(self, total: str | int) -> list[int]:
        """The columns of a sum such as "talk+hold". A header with a plus in it is one column."""
        known, names = set(map(normalize, self.titles)), list[str]()
        pieces = str(total).split("+")
        while pieces:
            fits = (
                n for n in range(len(pieces), 1, -1) if normalize("+".join(pieces[:n])) in known
            )
            count = next(fits, 1)
            names.append("+".join(pieces[:count]).strip())
            del pieces[:count]
        positions = [self.position_of(name) for name in names] if names[1:] else []
        if len(set(positions)) < len(positions):
            raise InputError(f'{self.sheet.name}: "{total}" names a column twice.')
        return positions or [self.position_of(total)]

    def titles_in(self, total: str | int) -> list[str]:
        return [self.titles[position] for position in self.positions_in(total)]

    def column(self, position: int) -> "Column":
        return _collect(self, position)

    def named(self, column: str | int) -> "Column":
        """By its header, or its number counted from 1."""
        return self.column(self.position_of(column))


@dataclass(frozen=True)
class Column:
    """The `cells` that hold something, and their `rows`. `notes` count what was left out."""

    layout: SheetLayout
    position: int
    name: str
    rows: IntArray
    cells: list[Cell]
    notes: list[str]

    @property
    def sheet(self) -> Worksheet:
        return self.layout.sheet

    @cached_property
    def sample(self) -> list[str]:
        return [cell_text(cell) for cell in self.cells[:_SAMPLED_ROWS]]

    def parsed(self, parse: Callable[[list[Entry]], Sequence[float]]) -> Array:
        """A value for each cell. For speed, `parse` sees each distinct cell only once."""
        distinct, codes = factorize(self.cells)
        rows = self.rows[np.unique(codes, return_index=True)[1]]
        try:
            return np.array(parse(list(zip(rows.tolist(), distinct, strict=True))), float)[codes]
        except BadCellsError as error:
            bad = self.rows[np.isin(rows, error.rows)[codes]]
            raise self.bad_cells(bad, error.cause) from None

    def numbers(self, decimal: str | None) -> Array:
        return self.parsed(lambda entries: read_numbers(self.sheet, entries, decimal))

    def holds(self, test: Callable[[str], object]) -> bool:
        return mostly(test, self.sample)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether it holds neither clock times nor dates."""
        return not (self.holds(times.is_clock) or self.holds(times.is_date))

    def error(self, cause: str, entry: int | np.integer = 0) -> InputError:
        return self.sheet.error(self.rows[entry], cause)

    def bad_cells(self, rows: IntArray, cause: str) -> BadCellsError:
        """`cause` is what is wrong in the first of the rows."""
        count = f"{len(rows):,} such cell{'s' * (len(rows) > 1)} ({format_rows(rows)})"
        return self.sheet.bad_cells(rows.tolist(), f'{cause} "{self.name}" has {count}.')

    def empty_error(self, rows: IntArray) -> BadCellsError:
        cause = f'"{self.name}" is empty. Fill it, or delete the row.'
        return self.sheet.bad_cells(rows.tolist(), cause)

    def reject(self, options: ReadOptions, what: str, *names: str) -> None:
        """Raise if any of the named options was given. `what` says why it cannot apply here."""
        options.reject(self.sheet.name, f'"{self.name}" {what}', *names)


def format_rows(rows: Sequence[int] | IntArray) -> str:
    """The first few, numbered as a spreadsheet program would."""
    return f"row {', '.join(str(row + 1) for row in rows[:5])}{', ...' * (len(rows) > 5)}"


def factorize(items: Sequence[_T]) -> tuple[list[_T], IntArray]:
    """The distinct items in order of appearance, and each item's index among them."""
    index = {item: i for i, item in enumerate(dict.fromkeys(items))}
    return list(index), np.fromiter(map(index.__getitem__, items), np.int64, len(items))


def is_missing(text: str) -> bool:
    return tidy(text).casefold() in _MISSING


def mostly(test: Callable[[str], object], sample: Sequence[str]) -> bool:
    first = sample[:21]
    return 2 * sum(bool(test(text)) for text in first) > len(first)


def cell_text(cell: Cell) -> str:
    return tidy(cell) if isinstance(cell, str) else f"{cell:.15g}"


def _title(cell: Cell) -> str:
    return " ".join(cell.replace("\u200b", "").split()) if isinstance(cell, str) else f"{cell:.15g}"


def normalize(name: Cell) -> str:
    """A header as compared: regardless of case, spacing, underscores and how accents are stored."""
    text = f"{name:g}" if isinstance(name, float) else unicodedata.normalize("NFKC", name)
    return re.sub(r"[\s_\u200b-]+", "", text).casefold()


def find_layout(sheet: Worksheet) -> SheetLayout:
    """A row of units under the headers becomes part of them."""
    first = _first_data_row(sheet)
    header = _header_above(sheet, first)
    above = None if header is None else _header_above(sheet, header)
    if header is None or above is None or not all(map(_is_unit, sheet.rows[header])):
        return SheetLayout(sheet, header, first)
    headers: list[Cell] = [
        f"{title} ({unit.strip(' ()[]')})" if unit_in(f"time ({unit.strip(' ()[]')})") else title
        for title, unit in zip_longest(
            sheet.rows[above], map(str, sheet.rows[header]), fillvalue=""
        )
    ]
    return SheetLayout(sheet, header, first, headers=headers)


def _is_unit(cell: Cell) -> bool:
    text = str(cell).strip(" ()[]")
    return is_missing(text) or bool(_UNIT.fullmatch(text))


def find_column(sheets: list[Worksheet], column: str | int | None) -> tuple[SheetLayout, int]:
    """`column` is a header, a position counted from 1, or None if only one column has values."""
    if isinstance(column, str):
        named = [(sheet, *found) for sheet in sheets if (found := _by_name(sheet, column))]
        if len(named) > 1:
            raise InputError(
                f'{named[0][0].name} and another both have "{column}". Set {OPTION.sheet}.'
            )
        if named:
            sheet, row, position, first = named[0]
            return SheetLayout(sheet, row, first), position
        if not column.strip().isdecimal():
            file, titles = sheets[0].name, _headers(sheets[0], _first_data_row(sheets[0]))
            if not titles:
                raise InputError(f'{file} has no header row, so give a number for "{column}".')
            raise InputError(f"{file}: {unknown_name('column', column, titles)}")
    sheet = sheets[0]
    first = _first_data_row(sheet)
    position = _position(sheet, first, column)
    while (header := _header_above(sheet, first)) is not None:
        if not _is_malformed_value(sheet, header, position):
            break
        first = header
    return SheetLayout(sheet, header, first), position


def _is_malformed_value(sheet: Worksheet, row: int, position: int) -> bool:
    """Whether the cell above the first value is a malformed value, and so not a header."""
    text = "".join(map(str, sheet.rows[row][position : position + 1])).strip().casefold()
    if text and (text in (*_MISSING, "inf") or re.match(r"#[a-z/0]+[!?]|[-+<>~]?\d", text)):
        return True
    return _header_above(sheet, row) is not None and bool(re.search(r"\s\d[\d.,]*$", text))


def _is_value(cell: Cell) -> bool:
    text = str(cell).strip()
    tests = (times.is_clock, times.is_date, times.range_ends, times.is_dotted)
    return is_number(cell) or any(test(text) for test in tests)


def _first_data_row(sheet: Worksheet) -> int:
    """The first row with a value in it that is not just a title over wider rows."""
    top = sheet.rows[:_TOP_ROWS]
    counts = [sum(bool(str(cell).strip()) for cell in row) for row in top]
    valued = [i for i, row in enumerate(top) if any(map(_is_value, row))]
    if not valued:
        raise InputError(f"{sheet.name} has no numbers or times in its first {_TOP_ROWS} rows.")
    usual = Counter(counts[i] for i in valued).most_common(1)[0][0]
    # Lines such as "Exported,2026-03-04" may stand above a header that has no values in it.
    above = range(min(valued[len(valued) // 2], 12))
    header = next((i for i in above if counts[i] >= usual > 1 and i not in valued), -1)
    return next(i for i in valued if i > header)


def _header_above(sheet: Worksheet, first: int) -> int | None:
    return next((i for i in reversed(range(first)) if filled(sheet.rows[i])), None)


def _by_name(sheet: Worksheet, name: str) -> tuple[int, int, int] | None:
    """The header's row, the column's index, and the first row that may hold data."""
    wanted, found = normalize(name), None
    for i, row in enumerate(sheet.rows[:_TOP_ROWS]):
        matches = [j for j, cell in enumerate(row) if normalize(cell).lstrip("#") == wanted]
        exact = [j for j in matches if row[j] == name]
        if name.strip().isdecimal() and (found or all(map(_is_value, row[: filled(row)]))):
            break  # a number is a header only in a row of headers
        if len(exact or matches) > 1:
            raise sheet.error(i, f'two columns are named "{name}". Give a number as the column.')
        if matches:
            found = i, (exact or matches)[0], i + 1
        elif found and found[1] < len(row) and _is_value(row[found[1]]):
            break
    if name.strip().isdecimal() and found and found[0] >= _first_data_row(sheet) > 0:
        return None
    return found


def _headers(sheet: Worksheet, first: int) -> list[str]:
    above = _header_above(sheet, first)
    row = [] if above is None else sheet.rows[above]
    return [title for cell in row if (title := str(cell).strip())]


def _position(sheet: Worksheet, first: int, column: str | int | None) -> int:
    top = sheet.rows[first : first + _TOP_ROWS]
    if column is not None:
        if not 1 <= int(column) <= (width := max(map(filled, top))):
            raise InputError(f"{sheet.name} has columns 1 to {width}, not {column}.")
        return int(column) - 1
    valued = {j for row in top for j, cell in enumerate(row) if _is_value(cell)}
    if len(valued) > 1:
        names = ", ".join(_headers(sheet, first)) or f"1 to {max(valued) + 1}"
        raise InputError(f"{sheet.name} has several columns ({names}). Say which column to read.")
    return valued.pop()


def _collect(layout: SheetLayout, position: int) -> Column:
    sheet, rows = layout.sheet, layout.body
    title = "".join(map(str, layout.header_cells[position : position + 1])).strip()
    name = title or f"column {position + 1}"
    empty = np.isin(rows, layout.empty_rows(position))
    missing = "empty, missing or faulty cell" if sheet.hides_errors else "empty or missing cell"
    skipped, kept = {missing: rows[empty]}, ~empty
    for kind, aside in layout.asides.items():
        skipped[kind] = rows[kept & np.isin(rows, aside)]
        kept &= ~np.isin(rows, aside)
    if not kept.any():
        raise InputError(f'{sheet.name}: "{name}" holds no values.')
    notes: list[str] = []
    for kind, found in skipped.items():
        count = f"{len(found):,} {kind}{'s' * (len(found) > 1)}"
        note = f'Skipped {count} in "{name}" ({format_rows(found)}).'
        notes += [Omission(note) if kind == missing else note] * bool(len(found))
    cells = sheet.rows.column(position, rows[kept])
    if times.is_dotted(cell_text(cells[0])):
        cells = [*times.with_colons([cell_text(cell) for cell in cells])]
    column = Column(layout, position, name, rows[kept], cells, notes)
    errors = [row for row, text in layout.text_cells(position) if _ERROR.fullmatch(tidy(text))]
    if (faulty := np.isin(column.rows, errors)).any():
        error = cell_text(cells[faulty.argmax()])
        cause = f'the error "{error}" is not a number. Correct it, or empty the cell.'
        raise column.bad_cells(column.rows[faulty], cause)
    if sheet.delimiter == ",":
        _reject_split_cells(column, is_titled=bool(title))
    return column


def _reject_split_cells(column: Column, *, is_titled: bool) -> None:
    """Under a real header, more cells than titles mean that a comma has split one of them."""
    layout, grid = column.layout, column.sheet.rows
    usual = Counter(filled(grid[row]) for row in layout.body[:_TOP_ROWS]).most_common(1)[0][0]
    titled = len(layout.header_cells)
    width = titled if is_titled and (titled > 1 or usual <= 1) else usual
    wide = column.rows[grid.widths[column.rows] > width].tolist()
    if split := [row for row in wide if filled(grid[row]) > width]:
        advice = "Put quotes around a cell with a comma."
        cause = f"it has {filled(grid[split[0]])} cells, not {width}. {advice}"
        raise column.sheet.bad_cells(split, cause)
