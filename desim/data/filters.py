"""Row filters: the `where` conditions, such as "site=North", and the `weekdays` option."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from operator import ge, gt, le, lt

import numpy as np

from desim.arrays import BoolArray, IntArray
from desim.clock import DAY, DAY_NAMES, WEEKDAYS
from desim.data.clock_cells import holds_dates, parse_dates
from desim.data.columns import Omission, SheetLayout, factorize, is_missing, normalize
from desim.data.numbers import is_number, read_numbers
from desim.data.options import ReadOptions
from desim.data.sheets import Cell
from desim.errors import InputError, unknown_name

_CONDITION = re.compile(r"\s*(.+?)\s*(!=|<=|>=|==|=|<|>)\s*(.*?)\s*")
_COMPARISONS = {"<": lt, "<=": le, ">": gt, ">=": ge}
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_ANY = "*"


def conditions(where: object) -> list[tuple[str, str, list[str]]]:
    """Each as a column, an operator, and its alternative values."""
    if isinstance(where, Mapping):
        listed = {k: v if isinstance(v, list | tuple) else [v] for k, v in where.items()}
        return [(str(name), "=", list(map(str, values))) for name, values in listed.items()]
    found = []
    for text in [] if where is None else where if isinstance(where, list | tuple) else [where]:
        if not (parts := _CONDITION.fullmatch(text) if isinstance(text, str) else None):
            raise InputError(f'A condition is like "site=North" or "service<500", not {text!r}.')
        found.append((parts[1], parts[2].replace("==", "="), parts[3].split("|")))
    return found


def filter_rows(layout: SheetLayout, options: ReadOptions) -> tuple[SheetLayout, list[str]]:
    """The layout without the other rows, and a note of it."""
    notes: list[str] = []
    for name, operator, values in conditions(options.where):
        if values == [_ANY]:
            layout.position_of(name)  # only to refuse an unknown column
            continue
        passing = _evaluate(layout, name, operator, values, options)
        condition, kept = f"{name} {operator} {' or '.join(values)}", passing.sum()
        if not kept:
            raise InputError(f"{layout.sheet.name}: no row has {condition}.")
        layout = replace(layout, kept=layout.body[passing])
        notes.append(Omission(f"Kept {kept:,} of {len(passing):,} rows, with {condition}."))
    return layout, notes


def matching_rows(layout: SheetLayout, condition: str, options: ReadOptions) -> IntArray:
    [parts] = conditions(condition)
    return layout.body[_evaluate(layout, *parts, options)]


def is_condition(text: str) -> bool:
    return bool(_CONDITION.fullmatch(text))


def _evaluate(
    layout: SheetLayout, name: str, operator: str, values: list[str], options: ReadOptions
) -> BoolArray:
    """For each row of the body."""
    if operator in _COMPARISONS and len(values) == 1 and _ISO_DATE.match(values[0]):
        return _compare_dates(layout, name, operator, values[0], options)
    cells, codes = factorize(layout.cells(layout.position_of(name)))
    if operator in _COMPARISONS:
        if len(values) > 1 or not is_number(values[0]) or "," in values[0]:
            raise InputError(
                f'where: "{name} {operator}" needs one plain number, such as 2.5, or a date such '
                "as 2026-03-04."
            )
        numeric = np.array(list(map(is_number, cells)))
        if not numeric.any():
            raise InputError(f'where: "{name}" holds no plain numbers to compare.')
        rows = layout.body[np.unique(codes, return_index=True)[1]].tolist()
        entries = list(compress(zip(rows, cells, strict=True), numeric))
        numbers = np.array(read_numbers(layout.sheet, entries, options.decimal))
        passing = ~numeric
        passing[numeric] = _COMPARISONS[operator](numbers, float(values[0].replace(" ", "")))
        return passing[codes]
    present = list(map(normalize_cell, cells))
    for value in values:
        if normalize_cell(value) not in present:
            known = [f"{cell:.15g}" if isinstance(cell, float) else cell for cell in cells]
            error = unknown_name(f"value of {name},", value, known[:1000])
            raise InputError(f"{layout.sheet.name}: {error}")
    wanted = set(map(normalize_cell, values))
    return np.array([(each in wanted) == (operator == "=") for each in present])[codes]


def _compare_dates(
    layout: SheetLayout, name: str, operator: str, text: str, options: ReadOptions
) -> BoolArray:
    """A limit with no time of day is compared with whole days, so that <= includes the last."""
    try:
        limit = datetime.datetime.fromisoformat(text).replace(tzinfo=None)
    except ValueError:
        raise InputError(f'where: "{text}" is not a date such as 2026-03-04.') from None
    column = layout.named(name)
    if not holds_dates(column):
        raise InputError(f'where: "{name}" holds no dates to compare.')
    seconds, origin = parse_dates(column, options, exact=True)
    # People write a date once, on the day's first row.
    written_once = not (seconds % DAY).any() and len(np.unique(seconds)) == len(seconds)
    seconds = seconds // DAY * DAY if _ISO_DATE.fullmatch(text) else seconds
    since = (limit - datetime.datetime.fromordinal(origin)).total_seconds()
    above = (column.rows.searchsorted(layout.body, side="right") - 1).clip(min=0)
    passing = _COMPARISONS[operator](seconds, since)[above]
    return np.asarray(passing if written_once else passing | (column.rows[above] != layout.body))


def normalize_cell(cell: Cell) -> str:
    """A cell as compared: 2 and 2.0 are alike, and so are "North" and " north"."""
    if isinstance(cell, float) or re.fullmatch(r"\s*-?\d+(\.\d+)?\s*", cell):
        return f"{float(cell):.15g}"
    return "" if is_missing(cell) and cell.strip().casefold() != "none" else normalize(cell)


def weekday_of(text: str) -> int | None:
    """0 for "Mon" or "monday"."""
    name = text.strip().rstrip(".").title()
    return next((i for i, day in enumerate(DAY_NAMES) if day.startswith(name) and name[2:]), None)


def chosen_weekdays(weekdays: str | Sequence[str]) -> list[int]:
    """From "Mon-Fri", "Sat,Sun" or a list."""
    chosen: list[int] = []
    for part in weekdays if isinstance(weekdays, list | tuple) else str(weekdays).split(","):
        ends = [weekday_of(name) for name in re.split("[-–]", str(part))]
        if len(ends) > 2 or ends[0] is None or ends[-1] is None:
            raise unknown_name("weekday", part, [*WEEKDAYS, "Mon-Fri"])
        chosen += [(ends[0] + step) % 7 for step in range((ends[-1] - ends[0]) % 7 + 1)]
    return chosen
