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

from desim.console import for_console
from desim.diagnostics import Diagnostic
from desim.display.spreadsheets import csv_text
from desim.display.tables import Table, printable
from desim.errors import InputError
from desim.files import write_atomically

_STANDARD_OUTPUT = Path("-")


class Destinations:
    """The files to write, by flag. "-" is standard output, which then carries nothing else.

    A file that cannot be written, or is `protected`, is refused here, before a long run.
    """

    def __init__(self, protected: Iterable[Path | None], **paths: Path | None) -> None:
        self._paths = {name: path for name, path in paths.items() if path}
        self.shows_table = _STANDARD_OUTPUT not in paths.values()
        taken = {path.resolve() for path in protected if path}
        for path in self._paths.values():
            if path.resolve() in taken:
                raise InputError(f"{path} is already one of this command's files. Name another.")
            taken.add(path.resolve())
            writable = os.access(path if path.exists() else path.parent, os.W_OK)
            if path != _STANDARD_OUTPUT and (path.is_dir() or not writable):
                raise InputError(f"{path} cannot be written. Check that its folder exists.")

    def deliver(
        self,
        result: Any,
        table: Table,
        above: Iterable[Diagnostic] = (),
        **makers: Callable[[], str],
    ) -> None:
        """Show the table under the diagnostics `above` it, and write each file by its maker."""
        for line in warning_lines(above):
            print(for_console(line), file=sys.stdout if self.shows_table else sys.stderr)
        if self.shows_table:
            show(table)
        makers = {"json": result.to_json, "csv": lambda: csv_text(result.records()), **makers}
        for name, path in self._paths.items():
            text = makers[name]() + "\n" * (name in ("json", "checks"))
            if path == _STANDARD_OUTPUT:
                _write_as_utf8(text)
            else:
                write_atomically(path, text)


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
