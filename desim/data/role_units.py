"""The units of a log's plain numbers, from the user, the headers, or the timestamps beside them."""

from collections.abc import Mapping

import numpy as np

from desim.data import headers, inference, samples
from desim.data.columns import SheetLayout, mostly
from desim.data.log import DURATION_ROLES, ColumnRoles
from desim.data.numbers import is_number
from desim.data.options import OPTION, ReadOptions
from desim.errors import InputError

_TIMESTAMPS = ("arrival", "start", "end")
_LIKE_SERVICE = ("wrap_up", "asa")  # in its unit, unless they name their own


def infer_units(
    layout: SheetLayout, roles: ColumnRoles, given: Mapping[str, str], options: ReadOptions
) -> dict[str, str]:
    """The unit of each role that holds plain numbers. `given[""]` is for those that name none."""
    plain = _plain_columns(layout, roles, options)
    named = {role: unit for role, title in plain.items() if (unit := headers.unit_in(title))}
    units = named | {role: unit for role, unit in given.items() if role}
    followers = [r for r in _LIKE_SERVICE if r in plain and r not in units and "service" in plain]
    unknown = [role for role in plain if role not in (*units, *followers)]
    if "" in given:
        targets = unknown or followers or list(plain) or ["count"] * (roles.count is not None)
        if not targets:
            raise InputError(
                f"{OPTION.unit} cannot apply, as no column that is used holds plain numbers."
            )
        units |= dict.fromkeys(targets, given[""])
    for role in (role for role in unknown if role not in units):
        units[role] = _unit_from_timestamps(layout, plain[role])
    return units | {role: units["service"] for role in followers if role not in units}


def _plain_columns(layout: SheetLayout, roles: ColumnRoles, options: ReadOptions) -> dict[str, str]:
    """For each role with times as plain numbers, its column. Of a sum, one that names a unit."""
    plain: dict[str, str] = {}
    for role, name in roles.given().items():
        if role not in (*_TIMESTAMPS, *DURATION_ROLES, "gap", "asa"):
            continue
        for position in layout.positions_in(name):
            sample = layout.sample(position)
            numbers = inference.plain_numbers(sample)
            on_clock = options.clock == "hhmm" or (len(numbers) and inference.epoch_unit(numbers))
            is_plain = mostly(is_number, sample) and not (role in _TIMESTAMPS and on_clock)
            if is_plain and not (role in plain and headers.unit_in(plain[role])):
                plain[role] = layout.titles[position]
    return plain


def _unit_from_timestamps(layout: SheetLayout, title: str) -> str:
    spans = samples.matching_spans(layout, title, inference.timestamp_columns(layout))
    if len(units := {unit for _, _, unit in spans}) == 1:
        return units.pop()
    typical = np.median(inference.plain_numbers(layout.sample(layout.position_of(title))))
    raise InputError(
        f'{layout.sheet.name}: which unit is "{title}" in? A typical value is {typical:.4g}. '
        f'Set {OPTION.unit} to "seconds", "minutes", "hours" or "days".'
    )
