"""Turn a CSV, TSV or spreadsheet file into rows of cells. All reading of users' files is here."""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import index
from pathlib import Path
from typing import SupportsIndex

from desim.data.grid import Grid
from desim.data.options import OPTION
from desim.data.workbooks import Cell as Cell
from desim.data.workbooks import is_workbook, read_grids, shows_errors
from desim.errors import InputError

MAX_DATA_BYTES = 200_000_000

_BOMS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_NO_DELIMITER = "\x1f"
_LONE_NUMBER = re.compile(r"\s*[-+]?[\d.: ]*\d(,\d+)*(\.\d+)?([eE][-+]?\d+)?\s*")


class BadCellsError(InputError):
    """Cells that cannot be read, in a column that otherwise can. `cause` is that of the first."""

    def __init__(self, message: str, rows: Sequence[int] = (), cause: str = "") -> None:
        super().__init__(message)
        self.rows, self.cause = rows, cause


@dataclass(frozen=True)
class Worksheet:
    """`rows[i]` is row i + 1, as a spreadsheet program would number it."""

    name: str
    rows: Grid
    delimiter: str = ""
    hides_errors: bool = False
    title: str = ""  # within a workbook

    def error(self, row: SupportsIndex, cause: str) -> InputError:
        return InputError(f"{self.name}, row {index(row) + 1}: {cause}")

    def bad_cells(self, rows: Sequence[int], cause: str) -> BadCellsError:
        return BadCellsError(str(self.error(rows[0], cause)), rows, cause)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        with path.open("rb") as file:
            if path.stat().st_size <= limit and len(data := file.read(limit + 1)) <= limit:
                return data
    except (OSError, ValueError) as error:
        raise InputError(f"{path} cannot be read: {getattr(error, 'strerror', error)}.") from None
    raise InputError(f"{path} is larger than the limit of {limit // 10**6} MB.")


def decode(data: bytes, name: str, expected: str = "") -> str:
    """Text in any common encoding. An `expected` word helps to tell legacy code pages apart."""
    encoding = next((encoding for mark, encoding in _BOMS if data.startswith(mark)), "utf-8")
    head = data[:1000]
    if encoding == "utf-8" and head.count(0) > len(head) // 4:
        encoding = "utf-16-be" if head[::2].count(0) > head[1::2].count(0) else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = _with_windows_bytes(data) if encoding.startswith("utf-8") else "\0"
        if encoding == "utf-8" and expected.casefold() not in text[:100_000].casefold():
            text = _in_another_code_page(data, expected) or text
    text = text.rstrip("\0\x1a") if text.strip("\0") else text
    if "\0" in text:
        raise InputError(f"{name} is not a text file, or is damaged. Save it as UTF-8.")
    text = text.replace("\ufeff", "")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_sheets(
    path: Path, sheet: str | None = None, decimal: str | None = None, expected: str = ""
) -> list[Worksheet]:
    """The file's sheets that hold anything; a text file has one."""
    data = _unpacked(read_bytes(path, MAX_DATA_BYTES), path)
    if is_workbook(data):
        grids, sheets = read_grids(data, str(path), sheet), []
        hides = not shows_errors(data)
        for title, rows in grids.items():
            name = f'{path}, sheet "{title}"' if len(grids) > 1 else str(path)
            sheets.append(Worksheet(name, Grid(rows), hides_errors=hides, title=title))
    elif sheet is not None:
        raise InputError(
            f"{path}: {OPTION.sheet} cannot apply, as this is a text file. Leave {OPTION.sheet} "
            "out."
        )
    else:
        text = decode(data, str(path), expected)
        del data  # to lower the peak memory
        sheets = [_delimited(text, str(path), decimal)]
    sheets = [each for each in sheets if any(map(filled, each.rows))]
    if not sheets:
        raise InputError(f"{path} is empty.")
    return sheets


def filled(row: list[Cell]) -> int:
    """The position of the last cell that holds anything; 0 for an empty row."""
    width = len(row)
    while width and not str(row[width - 1]).strip():
        width -= 1
    return width


def _unpacked(data: bytes, path: Path) -> bytes:
    if not data.startswith(b"\x1f\x8b"):
        return data
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MAX_DATA_BYTES + 1)
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{path} cannot be unpacked ({error}).") from None
    if len(data) > MAX_DATA_BYTES:
        raise InputError(f"{path} unpacks to more than the limit of {MAX_DATA_BYTES // 10**6} MB.")
    return data


def _with_windows_bytes(data: bytes) -> str:
    """UTF-8 where it is valid and Windows-1252 elsewhere, which also suits a mix of the two."""
    windows = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    return data.decode("utf-8", "surrogateescape").translate(windows)


def _in_another_code_page(data: bytes, expected: str) -> str | None:
    from charset_normalizer import from_bytes

    guesses = [match.encoding for match in from_bytes(data[:100_000])]
    for encoding in ["mac_roman", "cp850", *guesses]:
        if expected.casefold() in data[:100_000].decode(encoding, "replace").casefold():
            return data.decode(encoding, "replace")
    return None


def _delimited(text: str, name: str, decimal: str | None) -> Worksheet:
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    if declared:
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _delimiter(text, name, decimal)
    rows = Grid.of_text(_records(text, name, delimiter))
    sheet = Worksheet(name, rows, delimiter)
    # An unclosed quote swallows the rest of the file into one cell.
    if rows and rows[-1] and "\n" in str(rows[-1][-1]).strip() and text.count('"') % 2:
        raise sheet.error(len(rows) - 1, "a quote is not closed.")
    return sheet


def _records(text: str, name: str, delimiter: str) -> Iterator[list[str]]:
    # In pieces, since StringIO takes four bytes for each character.
    pieces = re.finditer(r"(?s).{1,1000000}[^\n]*\n?", text)
    lines = chain.from_iterable(io.StringIO(piece[0]) for piece in pieces)
    count = 0
    try:
        for row in csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False):
            count += 1
            yield row
    except csv.Error as error:
        raise InputError(f"{name}, row {count + 1}: a quote is not closed ({error}).") from None


def _delimiter(text: str, name: str, decimal: str | None) -> str:
    """The first of tab, semicolon, bar and comma that splits most lines into the same fields."""
    lines = [line for line in text[:60_000].split("\n")[:300] if line.strip()]
    unquoted = [re.sub(r'"[^"]*"', '""', line) for line in lines]
    for delimiter in "\t;|":
        if sum(delimiter in line for line in unquoted) > len(lines) / 2:
            return delimiter
    if sum("," in line for line in unquoted) == 0:
        return _NO_DELIMITER if '"' not in text[:60_000] else ","

    # One column of numbers such as 3,5 looks just like two columns of whole numbers.
    numbers = [i for i, line in enumerate(unquoted) if _LONE_NUMBER.fullmatch(line)]
    commas = Counter(unquoted[i].count(",") for i in numbers)
    if len(numbers) < (len(lines) - 3) * 0.6 or not numbers:
        return ","
    if numbers[0] > 0:  # then the header tells
        return "," if "," in unquoted[numbers[0] - 1] and not commas[0] else _NO_DELIMITER
    if decimal == "," or commas[0]:
        return _NO_DELIMITER
    if decimal is None and set(commas) == {1} and not any("." in unquoted[i] for i in numbers):
        raise InputError(
            f'{name}, row 1: "{lines[0]}" could be one number with a decimal comma, or two '
            f'columns. Set {OPTION.decimal} to "," or ".", or add a header row.'
        )
    return ","
