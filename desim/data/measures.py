"""What a table of counts reports beside them: staff, abandonment, service level and ASA."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from desim.arrays import Array, IntArray
from desim.data import headers, times
from desim.data.columns import Column, SheetLayout, cell_text, format_rows, mostly
from desim.data.durations import Durations, read_durations
from desim.data.numbers import is_number
from desim.data.options import OPTION, ReadOptions

# Each role, and its key in `BinnedArrivals.measures`.
MEASURES = {
    "staff": "staff",
    "abandoned": "abandoned",
    "service_level": "on_time",
    "asa": "wait_served",
}


def measure_columns(layout: SheetLayout, role: str) -> list[str]:
    """The likeliest columns for a role: what happened before what was planned, and counts first."""
    found = {}
    for position, title in enumerate(layout.titles):
        sample = layout.sample(position)
        meaning = next(
            (
                m
                for m in ("asa", "service_level", "abandoned", "staff")
                if headers.suggests(title, m)
            ),
            None,
        )
        if meaning != role or headers.suggests(title, "expected", "extreme"):
            continue
        is_timed = headers.suggests(title, "time", "wait", "handle", "talk") or headers.unit_in(
            title
        )
        is_share = headers.names_a_share(title) or any(text.endswith("%") for text in sample)
        if (role in ("staff", "abandoned") and is_timed) or (role in ("staff", "asa") and is_share):
            continue
        if role == "service_level" and headers.suggests(title, "abandoned", "late"):
            continue
        if role == "staff" and re.search(r"\b(per|calls|id|name|cost)\b", headers.words_of(title)):
            continue
        if mostly(_is_value, sample) or (role == "asa" and mostly(times.is_clock, sample)):
            is_plain = role != "abandoned" or not headers.suggests(title, "part")
            found[title] = (
                not headers.suggests(title, "planned"),
                is_plain,
                is_share == (role == "service_level"),
                headers.suggests(title, "actual"),
            )
    return [title for title, rank in found.items() if rank == max(found.values())]


def read_measure(
    layout: SheetLayout,
    role: str,
    name: str | int,
    offered: Durations,
    options: ReadOptions,
    notes: list[str],
) -> Array:
    """A value for each row of `offered`, in the form that `BinnedArrivals.measures` has."""
    column, has_percent_signs = _readable(layout, name, notes)
    found = read_durations(column, options if role == "asa" else replace(options, time_unit=None))
    if role in ("asa", "staff"):
        return found.converted("seconds" if role == "asa" else None).at(offered.rows)
    values, counts = found.at(offered.rows), offered.values
    form = "percentages" if has_percent_signs else _form(column, role, values, counts)
    notes.append(f'"{column.name}" was read as {form}.')
    if form == "counts":
        shares = values / np.where(counts > 0, counts, np.nan)
        return values if role == "abandoned" else np.asarray(shares.clip(max=1))
    shares = values / (100 if form == "percentages" else 1)
    if (shares > 1).any():
        row = offered.rows[np.nanargmax(shares)]
        raise layout.sheet.error(
            row, f'"{column.name}" is over 100%. Correct it, or set {OPTION[role]} to "none".'
        )
    return shares * counts if role == "abandoned" else shares


def bin_measures(
    measures: Mapping[str, Array],
    offered: Array,
    cells: tuple[IntArray, IntArray],
    shape: tuple[int, ...],
) -> dict[str, Array]:
    """Where rows share a bin, each mean is weighted by what it is a mean over."""

    def total(values: Array) -> Array:
        found = np.zeros(shape)
        np.add.at(found, cells, values)
        return found

    answered = (offered - np.nan_to_num(measures.get("abandoned", 0))).clip(min=0)
    binned = {}
    for key, values in measures.items():
        weights = {"on_time": offered, "wait_served": answered}.get(key, np.ones(len(offered)))
        weight = total(weights * np.isfinite(values))
        if key == "abandoned":
            binned[key] = np.where(weight > 0, total(np.where(offered > 0, values, 0)), np.nan)
        else:
            weighted = total(weights * np.nan_to_num(values))
            binned[key] = weighted / np.where(weight > 0, weight, np.nan)
    return binned


def _is_value(text: str) -> bool:
    return is_number(text.removesuffix("%")) and not text.startswith("-")


def _readable(layout: SheetLayout, name: str | int, notes: list[str]) -> tuple[Column, bool]:
    """Without the cells such as #DIV/0!, which reports have where nobody called, and without %."""
    position = layout.position_of(name)
    texts = [cell_text(cell) for cell in layout.cells(position)]
    usable = np.array([_is_value(text) or times.is_clock(text) for text in texts])
    column = layout.without(layout.body[~usable]).column(position)
    if len(unread := layout.body[~usable & np.array(list(map(bool, texts)))]):
        rows = format_rows(unread)
        notes.append(
            f'"{column.name}" has no usable number in {len(unread):,} of its cells ({rows}).'
        )
    cells = [
        each.strip().removesuffix("%") if isinstance(each, str) else each for each in column.cells
    ]
    return replace(column, cells=cells), any(text.endswith("%") for text in texts)


def _form(column: Column, role: str, values: Array, counts: Array) -> str:
    """Whether plain numbers are "counts", "shares" or "percentages"."""
    known = np.isfinite(values)
    values, counts = values[known], counts[known]
    is_share, is_whole = headers.names_a_share(column.name), not (values % 1).any()
    if values.max(initial=0) <= 1 and (is_share or not is_whole or role == "service_level"):
        return "shares"
    if is_share or np.mean(values > counts) > 0.05:
        return "percentages"
    if role == "abandoned":
        return "counts" if is_whole or (counts % 1).any() else "percentages"
    # A count of those answered in time rises with the volume, and a percentage does not.
    rises = (
        len(values) > 2 and values.std() * counts.std() and np.corrcoef(values, counts)[0, 1] > 0.7
    )
    is_count = rises or values.max() > 100 or headers.suggests(column.name, "was served", "count")
    return "counts" if is_whole and is_count else "percentages"
