"""Parse a column's numbers, inferring whether its decimal mark is a point or a comma."""

import math
import re
from collections.abc import Sequence

from desim.data.options import OPTION
from desim.data.sheets import Cell, Worksheet

Entry = tuple[int, Cell]  # a row's index, and its cell

_SPACING = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": " ", "'": " "}
)
_SPACING |= {wide: chr(wide - 0xFEE0) for wide in range(0xFF0B, 0xFF1A)}  # full-width digits
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_FORMS = {
    mark: re.compile(
        rf"[-+]?(?:\d+|[1-9]\d{{0,2}}(?:[{other} ]\d{{3}})+|(?=[{mark}]\d))"
        rf"(?:[{mark}]\d*)?{_EXPONENT}"
    )
    for mark, other in (".,", ",.")
}


def tidy(cell: str) -> str:
    """Strip the spaces, and the ="..." or leading apostrophe that make a spreadsheet keep text."""
    text = cell.strip().removeprefix("'")
    text = text[2:-1] if text.startswith('="') and text.endswith('"') else text
    return text if text.isascii() and "'" not in text else text.translate(_SPACING).strip("\u200b ")


def is_number(cell: Cell) -> bool:
    return isinstance(cell, float) or any(form.fullmatch(tidy(cell)) for form in _FORMS.values())


def read_numbers(sheet: Worksheet, entries: Sequence[Entry], decimal: str | None) -> list[float]:
    texts = [(row, tidy(cell)) for row, cell in entries if isinstance(cell, str)]
    mark = decimal or _decimal_mark(sheet, texts)
    plain = str.maketrans({" ": None, "." if mark == "," else ",": None, mark: "."})
    fits, tidied, values = _FORMS[mark].fullmatch, iter(texts), []
    bad: dict[int, str] = {}
    for row, cell in entries:
        if isinstance(cell, float):
            values.append(cell)
            continue
        text = next(tidied)[1]
        if not fits(text):
            other_mark = f'does not use the decimal mark "{mark}" of the others'
            cause = other_mark if is_number(text) else "is not a number"
            bad[row] = f'"{cell.strip()[:40]}" {cause}. Correct it, or empty the cell.'
            continue
        values.append(float(text.translate(plain)))
        if math.isinf(values[-1]):
            bad[row] = f'"{text[:40]}" is too large.'
    if bad:
        raise sheet.bad_cells(list(bad), next(iter(bad.values())))
    return values


def _decimal_mark(sheet: Worksheet, texts: Sequence[tuple[int, str]]) -> str:
    """Only 1,234 and 1.234 can be read both ways. Any other number with a mark settles it."""
    ambiguous, bare = None, False
    for row, text in texts:
        if "." not in text and "," not in text:
            bare = True
            continue
        marks = [mark for mark, form in _FORMS.items() if form.fullmatch(text)]
        if len(marks) == 1:
            return marks[0]
        if marks and (ambiguous is None or ("," in text and "," not in ambiguous[1])):
            ambiguous = row, text
    if ambiguous is None:
        return "."
    row, text = ambiguous
    mark, semicolons = "," if "," in text else ".", sheet.delimiter == ";"
    # Semicolons go with decimal commas. There, 850 beside 1.234 suggests thousands.
    if (mark == "." and not semicolons) or (semicolons and not bare):
        return mark
    raise sheet.error(
        row,
        f'"{text}" is ambiguous: it could be {text.replace(mark, "")} or '
        f'{text.replace(mark, ".")}. Set {OPTION.decimal} to "." or ",".',
    )
