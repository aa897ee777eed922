"""Rows with a cell that cannot be read: count them all, then refuse the file or leave them out."""

from collections.abc import Callable
from typing import TypeVar

from desim.data.columns import Omission, SheetLayout, format_rows
from desim.data.options import OPTION
from desim.data.sheets import BadCellsError
from desim.errors import InputError

_T = TypeVar("_T")

_MAX_SHARE = (
    0.05  # more suggest a wrong column or format, and leaving them out would bias the rates
)
_MAX_ROUNDS = 20


def without_bad_rows(
    layout: SheetLayout, read: Callable[[SheetLayout], _T], *, skip: bool
) -> tuple[_T, list[str]]:
    """What `read` gives once no row is bad, and a note of those left out."""
    total, bad, first = len(layout.body), list[int](), ""
    for _ in range(_MAX_ROUNDS):
        try:
            found = read(layout.without(bad) if bad else layout)
        except BadCellsError as error:
            bad, first = sorted({*bad, *error.rows}), first or str(error)
            if len(bad) <= max(_MAX_SHARE * total, 1):
                continue
            break
        except InputError:
            if skip or not bad:
                raise
        else:
            if skip or not bad:
                note = f"Left out, as a cell cannot be read: {len(bad):,} ({format_rows(bad)})."
                return found, [Omission(note)] if bad else []
        raise InputError(
            f"{first} In all, {len(bad):,} of {total:,} rows cannot be read. To leave out such "
            f"rows, set {OPTION.skip_bad_rows}."
        )
    raise InputError(
        f"{first} At least {len(bad):,} of {total:,} rows cannot be read: too many to skip."
    )
