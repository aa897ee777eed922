"""What a command writes: to the terminal, and to the files that it was asked for."""

import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import Progress

from desim.app.workbooks import sheet_of, workbook_bytes
from desim.console import for_console
from desim.diagnostics import Diagnostic
from desim.display.spreadsheets import csv_text
from desim.display.tables import Table, printable
from desim.errors import InputError
from desim.files import write_atomically

_STANDARD_OUTPUT = Path("-")
_SPREADSHEETS = (".xlsx", ".xls", ".xlsm", ".xlsb", ".xltx", ".ods", ".fods", ".numbers")
_TABULAR = ("csv", "roster", "events")  # the flags whose makers give records


class Destinations:
    """The files to write, by flag. "-" is standard output, which then carries nothing else.

    A file that cannot be written, or is `protected`, is refused here, before a long run.
    Relative paths are from `directory`, wherever a model moves the process to.
    """

    def __init__(
        self, protected: Iterable[Path | None], directory: Path = Path(), /, **paths: Path | None
    ) -> None:
        self._paths: dict[str, Path] = {}
        self.shows_table = _STANDARD_OUTPUT not in paths.values()
        taken = {path.resolve() for path in protected if path}
        for name, given in paths.items():
            if not given:
                continue
            _check_suffix(name, given)
            path = directory.absolute() / given
            if path.resolve() in taken:
                raise InputError(f"{given} is already one of this command's files. Name another.")
            taken.add(path.resolve())
            writable = os.access(path if path.exists() else path.parent, os.W_OK)
            if given != _STANDARD_OUTPUT and (path.is_dir() or not writable):
                raise InputError(f"{given} cannot be written. Check that its folder exists.")
            self._paths[name] = given if given == _STANDARD_OUTPUT else path

    def deliver(
        self,
        result: Any,
        table: Table,
        above: Iterable[Diagnostic] = (),
        **makers: Callable[[], Any],
    ) -> None:
        """Show the table under the diagnostics `above` it, and write each file by its maker.

        A maker gives text, or records for a table. One named as "roster_sheets" gives a workbook's.
        """
        for line in warning_lines(above):
            print(for_console(line), file=sys.stdout if self.shows_table else sys.stderr)
        if self.shows_table:
            show(table)
        makers = {"json": result.to_json, "csv": result.records, **makers}
        for name, path in self._paths.items():
            if path.suffix.lower() == ".xlsx":
                own = makers.get(f"{name}_sheets")
                sheets = (
                    own()
                    if own
                    else [sheet_of(name.replace("csv", "result").title(), makers[name]())]
                )
                write_atomically(path, workbook_bytes(sheets))
                continue
            text = csv_text(makers[name]()) if name in _TABULAR else makers[name]()
            text += "\n" * (name in ("json", "checks"))
            if path == _STANDARD_OUTPUT:
                _write_as_utf8(text)
            else:
                write_atomically(path, text)


def _check_suffix(flag: str, path: Path) -> None:
    """A spreadsheet program would call any other content under such a name corrupt."""
    suffix = path.suffix.lower()
    if suffix in _SPREADSHEETS and not (suffix == ".xlsx" and flag in _TABULAR):
        kinds = ".xlsx or .csv" if flag in _TABULAR else ".html" if flag == "report" else ".json"
        raise InputError(f"--{flag} cannot write a {suffix} file. Name one that ends in {kinds}.")


def warning_lines(diagnostics: Iterable[Diagnostic]) -> list[str]:
    return [printable(f"Warning: {each}") for each in diagnostics]


def _write_as_utf8(text: str) -> None:
    """The same bytes as in a file, whatever the console's encoding."""
    sys.stdout.flush()
    if hasattr(sys.stdout, "buffer"):
        sys.stdout.buffer.write(text.encode())
    else:
        sys.stdout.write(text)


def show(table: Table, widest: int = 250) -> None:
    print(table.text(shutil.get_terminal_size().columns if sys.stdout.isatty() else widest))


def print_paragraphs(texts: Iterable[str]) -> None:
    print(for_console("\n".join(printable(text) for text in texts if text)), end="\n\n")


def print_note(text: str) -> None:
    """Print to standard error what is not part of the result."""
    print(printable(text), file=sys.stderr)


@contextmanager
def progress_bar(task: str, total: int) -> Iterator[Callable[[int], None]]:
    if not sys.stderr.isatty():
        yield lambda calls: None
        return
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        row = bar.add_task(task, total=total)
        yield lambda calls: bar.update(row, completed=calls)
