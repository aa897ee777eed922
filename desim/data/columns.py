"""Find one column of a sheet, below any title and header, and collect its cells."""

import re
import unicodedata
from collections import Counter
from dataclasses import dataclass

from desim.data import times
from desim.data.numbers import Entry, is_number, tidy
from desim.data.sheets import Cell, Sheet, filled
from desim.errors import InputError, unknown_name

_TOP_ROWS = 200
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "nan", "null", "none", "-", "--", "–", "—", "?"}
_SUMMARY = re.compile(r"\s*(grand |sub)?(totals?|sum|average|mean)\s*:?\s*", re.IGNORECASE)


@dataclass(frozen=True)
class Column:
    """`entries` are the cells that hold something. `notes` count what was left out."""

    sheet: Sheet
    name: str
    entries: list[Entry]
    notes: list[str]


def simplified(name: Cell) -> str:
    """A header as compared: regardless of case, spacing, underscores and how accents are stored."""
    text = f"{name:g}" if isinstance(name, float) else unicodedata.normalize("NFKC", name)
    return re.sub(r"[\s_\u200b-]+", "", text).casefold()


def find_column(sheets: list[Sheet], column: str | int | None) -> Column:
    """`column` is a header, a position counted from 1, or None if only one column has values."""
    if isinstance(column, str):
        named = [(sheet, *place) for sheet in sheets if (place := _by_name(sheet, column))]
        if len(named) > 1:
            raise InputError(f'{named[0][0].name} and another both have "{column}". Set sheet.')
        if named:
            return _collect(*named[0])
        if not column.strip().isdecimal():
            raise _not_found(sheets[0], column)
    sheet = sheets[0]
    first = _first_data_row(sheet)
    position = _position(sheet, first, column)
    while (header := _header_above(sheet, first)) is not None:
        if not _is_spoilt_value(sheet, header, position):
            break
        first = header
    return _collect(sheet, header, position, first)


def _is_spoilt_value(sheet: Sheet, row: int, position: int) -> bool:
    """Whether what stands above the first value is a faulty value, and so not to be passed over."""
    text = "".join(map(str, sheet.rows[row][position : position + 1])).strip().casefold()
    if text and (text in (*_MISSING, "inf") or re.match(r"#[a-z/0]+[!?]|[-+<>~]?\d", text)):
        return True
    return _header_above(sheet, row) is not None and bool(re.search(r"\s\d[\d.,]*$", text))


def _is_value(cell: Cell) -> bool:
    return is_number(cell) or times.is_clock(str(cell).strip()) or times.is_date(str(cell).strip())


def _first_data_row(sheet: Sheet) -> int:
    """The first row with a value in it that is not just a title over wider rows."""
    top = sheet.rows[:_TOP_ROWS]
    counts = [sum(bool(str(cell).strip()) for cell in row) for row in top]
    valued = [i for i, row in enumerate(top) if any(map(_is_value, row))]
    if not valued:
        raise InputError(f"{sheet.name} has no numbers or times in its first {_TOP_ROWS} rows.")
    usual = Counter(counts[i] for i in valued).most_common(1)[0][0]
    # Lines such as "Exported,2026-03-04" may stand above a header that has no values in it.
    headers = [
        i
        for i in range(min(valued[len(valued) // 2], 12))
        if counts[i] >= usual > 1 and i not in valued
    ]
    return next(i for i in valued if i > max(headers[:1], default=-1))


def _header_above(sheet: Sheet, first: int) -> int | None:
    return next((i for i in reversed(range(first)) if filled(sheet.rows[i])), None)


def _by_name(sheet: Sheet, name: str) -> tuple[int, int, int] | None:
    """The header's row, the column's index, and the first row that may hold data."""
    wanted, found = simplified(name), None
    for i, row in enumerate(sheet.rows[:_TOP_ROWS]):
        matches = [j for j, cell in enumerate(row) if simplified(cell).lstrip("#") == wanted]
        exact = [j for j in matches if row[j] == name]
        if name.strip().isdecimal() and (found or all(map(_is_value, row[: filled(row)]))):
            break  # a number is a header only in a row of headers
        if len(exact or matches) > 1:
            raise sheet.error(i, f'two columns are named "{name}". Give a number as the column.')
        if matches:
            found = i, (exact or matches)[0], i + 1
        elif found and found[1] < len(row) and _is_value(row[found[1]]):
            break
    return (
        None
        if name.strip().isdecimal() and found and found[0] >= _first_data_row(sheet) > 0
        else found
    )


def _headers(sheet: Sheet, first: int) -> list[str]:
    above = _header_above(sheet, first)
    return [] if above is None else [str(cell).strip() for cell in sheet.rows[above]]


def _not_found(sheet: Sheet, column: str) -> InputError:
    headers = list(filter(None, _headers(sheet, _first_data_row(sheet))))
    if not headers:
        return InputError(f'{sheet.name} has no header row, so give a number for "{column}".')
    return InputError(f"{sheet.name}: {unknown_name('column', column, headers)}")


def _position(sheet: Sheet, first: int, column: str | int | None) -> int:
    top = sheet.rows[first : first + _TOP_ROWS]
    if column is not None:
        if not 1 <= int(column) <= max(map(filled, top)):
            raise InputError(
                f"{sheet.name} has columns 1 to {max(map(filled, top))}, not {column}."
            )
        return int(column) - 1
    valued = {j for row in top for j, cell in enumerate(row) if _is_value(cell)}
    if len(valued) > 1:
        names = ", ".join(filter(None, _headers(sheet, first))) or f"1 to {max(valued) + 1}"
        raise InputError(f"{sheet.name} has several columns ({names}). Say which column to read.")
    return valued.pop()


def _collect(sheet: Sheet, header: int | None, position: int, first: int) -> Column:
    titles = [] if header is None else sheet.rows[header]
    title = str(titles[position]).strip() if position < len(titles) else ""
    usual = (
        Counter(map(filled, sheet.rows[first : first + _TOP_ROWS])).most_common(1)[0][0]
        if sheet.rows[first:]
        else 0
    )
    # Under a real header, more cells than titles mean that a comma has split one of them.
    width = max(len(titles), 1) if title and (len(titles) > 1 or usual <= 1) else usual
    entries: list[Entry] = []
    skipped: dict[str, list[int]] = {}
    for i, row in enumerate(sheet.rows[first:], start=first):
        cell = row[position] if position < len(row) else ""
        text = tidy(cell) if isinstance(cell, str) else "0"
        lead = row[0] if row and isinstance(row[0], str) else ""
        if text.casefold() in _MISSING:
            if filled(row):
                skipped.setdefault("empty or missing cell", []).append(i + 1)
        elif lead[:1] == "#" and not lead[1:2].isalnum():
            skipped.setdefault("comment", []).append(i + 1)
        elif position and lead[-1:] > "9" and _SUMMARY.fullmatch(lead):
            skipped.setdefault("summary row", []).append(i + 1)
        elif row == titles:
            skipped.setdefault("repeated header", []).append(i + 1)
        elif sheet.delimiter == "," and len(row) > width and filled(row) > width:
            raise sheet.error(
                i,
                f"it has {filled(row)} cells, not {width}. Put quotes around a cell with a comma.",
            )
        else:
            entries.append((i, cell))
    name = title or f"column {position + 1}"
    if not entries:
        raise InputError(f'{sheet.name}: "{name}" holds no values.')
    notes = [
        f'Skipped {len(rows):,} {kind}{"s" * (len(rows) > 1)} in "{name}" '
        f"(row {', '.join(map(str, rows[:5]))}{', ...' * (len(rows) > 5)})."
        for kind, rows in skipped.items()
    ]
    return Column(sheet, name, entries, notes)
