"""What a run prints is kept until it has ended well. Otherwise SimPy would print it again."""

import os
import shutil
import sys
import tempfile
from typing import IO

_MOST_IN_MEMORY = 1 << 20
_kept: list[IO[str]] = []


def is_discarded() -> bool:
    return sys.stdout is None or getattr(sys.stdout, "name", None) == os.devnull


def note(texts: list[str], separator: str | None, end: str | None) -> None:
    if not _kept:
        _kept.append(
            tempfile.SpooledTemporaryFile(  # noqa: SIM115
                _MOST_IN_MEMORY, "w+", encoding="utf-8", newline="", errors="surrogatepass"
            )
        )
    line = (" " if separator is None else separator).join(texts)
    _kept[0].write(line + ("\n" if end is None else end))


def release(*, is_printed: bool) -> None:
    if _kept:
        with _kept.pop() as file:
            if is_printed:
                file.seek(0)
                shutil.copyfileobj(file, sys.stdout)
