"""Sheets of typed cells, as an Excel workbook. Text is stored as text, never as a formula."""

import io
import math
import textwrap
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, NamedTuple

from desim.errors import InputError

COUNT, DECIMAL, MONEY, PERCENT, TIME = "#,##0", "#,##0.0", "#,##0.00", "0.0%", "hh:mm"
_MAX_ROWS, _MAX_CHARACTERS, _MAX_WIDTH = 1_048_576, 32_767, 60
_LINE_HEIGHT = 15  # in points
_STYLES: dict[str, dict[str, Any]] = {
    "": {},
    "header": {"bold": True, "bg_color": "#DDE7F0", "bottom": 1, "text_wrap": True},
    "title": {"bold": True, "font_size": 13},
    "alert": {"font_color": "#9C1C0C", "bg_color": "#FDECE8"},
}


class Styled(NamedTuple):
    """A value with a number format, and the style "header", "title" or "alert" if it has one."""

    value: Any
    format: str = "General"
    style: str = ""


class Sheet(NamedTuple):
    """A row is a list of Cells or plain values, or else one text that wraps across the sheet.

    frozen: how many columns stay in view, with the first row as a header. None for neither.
    """

    name: str
    rows: Sequence[Sequence[Any] | Styled]
    frozen: int | None = None


def sheet_of(name: str, records: Sequence[Mapping[str, Any]], frozen: int = 1) -> Sheet:
    """A header, and a row for each record."""
    columns = list({key: None for record in records for key in record})
    rows = [[record.get(key) for key in columns] for record in records]
    return Sheet(name, [[Styled(key, style="header") for key in columns], *rows], frozen)


def workbook_bytes(sheets: Sequence[Sheet]) -> bytes:
    import xlsxwriter

    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        for sheet in sheets:
            if len(sheet.rows) > _MAX_ROWS:
                raise InputError(f"A sheet holds at most {_MAX_ROWS:,} rows. Write CSV instead.")
            _write(book, sheet)
    return content.getvalue()


def _write(book: Any, sheet: Sheet) -> None:
    page, formats = book.add_worksheet(sheet.name), {}

    def format_of(cell: Styled, **more: Any) -> Any:
        key = (cell.format, cell.style, *more.items())
        if key not in formats:
            own = {"num_format": cell.format, "valign": "top", **_STYLES[cell.style], **more}
            formats[key] = book.add_format(own)
        return formats[key]

    cells = {
        (i, j): cell
        for i, row in enumerate(sheet.rows)
        if not isinstance(row, Styled)
        for j, each in enumerate(row)
        for cell in [each if isinstance(each, Styled) else Styled(each)]
        if cell.value is not None
    }
    widths = [8] * (1 + max((j for _, j in cells), default=0))
    numeric = {j for (_, j), cell in cells.items() if isinstance(cell.value, Real)}
    for (i, j), cell in cells.items():
        widths[j] = min(max(widths[j], _width(cell, bool(sheet.frozen))), _MAX_WIDTH)
        if not isinstance(cell.value, Real):
            side = {"align": "right"} if j in numeric else {"align": "left", "indent": int(j > 0)}
            text = str(cell.value)[:_MAX_CHARACTERS]
            page.write_string(i, j, text, format_of(cell, **side, text_wrap=True))
        elif math.isfinite(cell.value):
            page.write_number(i, j, cell.value, format_of(cell))
    for j, width in enumerate(widths):
        page.set_column(j, j, width)
    for i, row in enumerate(sheet.rows):
        if isinstance(row, Styled):  # a merged cell does not grow to fit its text
            text, wrapped = row.value[:_MAX_CHARACTERS], format_of(row, text_wrap=True)
            page.merge_range(i, 0, i, max(len(widths) - 1, 1), "", wrapped)
            page.write_string(i, 0, text, wrapped)
            scale = 1.3 if row.style == "title" else 1
            page.set_row(
                i, _LINE_HEIGHT * scale * len(textwrap.wrap(text, int(sum(widths) / scale)))
            )
    if sheet.frozen is not None:
        page.set_row(0, 2 * _LINE_HEIGHT)  # for headers that wrap
        page.freeze_panes(1, sheet.frozen)
        page.autofilter(0, 0, len(sheet.rows) - 1, len(widths) - 1)
        page.repeat_rows(0)
    page.set_landscape()
    page.fit_to_pages(1, 0)


def _width(cell: Styled, has_filter: bool) -> int:
    """In characters. A header may wrap between words, and leaves room for its filter's button."""
    if isinstance(cell.value, Real):
        return 12 if cell.format == "General" and cell.value % 1 else len(f"{cell.value:,.2f}") + 2
    if cell.style == "header" and has_filter:
        return max(map(len, textwrap.wrap(str(cell.value), 14, break_long_words=False) or [""])) + 4
    return len(str(cell.value)) + 3
