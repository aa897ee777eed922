"""What a draft takes each of a log's columns for, and which it leaves unused."""

import re
from dataclasses import replace

import numpy as np

from desim.app.draft.findings import DraftedInput, DraftOptions, stated_service
from desim.app.schema import LogTable
from desim.app.study_log import reading_of, roles_of
from desim.data.columns import SheetLayout
from desim.data.durations import read_durations
from desim.data.filters import filter_rows
from desim.data.log import ColumnRoles, Log
from desim.data.numbers import read_numbers
from desim.data.options import ReadOptions
from desim.data.roles import duration_columns, infer_roles, infer_units
from desim.errors import InputError

MEANINGS = {
    "arrival": "when each customer came",
    "gap": "the time since the customer before",
    "count": "the arrivals in each interval",
    "start": "when service began",
    "end": "when the customer left",
    "wait": "how long each waited",
    "service": "how long each service took",
    "abandoned": "those who abandoned",
}


def infer_columns(
    layout: SheetLayout, table: LogTable, options: DraftOptions
) -> tuple[LogTable, DraftedInput | None]:
    """The table with every role and unit; and for a table of counts, any service that it gives."""
    reading = reading_of(table, options.time_unit)
    kept, _ = filter_rows(layout, reading)
    roles = infer_roles(kept, roles_of(table), reading)
    if roles.count is not None and roles.service is None and options.service_mean is None:
        titles = duration_columns(kept, "service")
        if len(titles) > 1:
            raise InputError(f"{kept.sheet.name}: Set --service to one of {', '.join(titles)}.")
        roles = replace(roles, service=next(iter(titles), None))
    units, averages = infer_units(kept, roles, table.unit, reading), None
    if roles.count is not None and roles.service is not None:
        averages = _average_service(
            kept, roles, replace(reading, unit=units.pop("service", None)), options
        )
        roles, table = replace(roles, service=None), table.model_copy(update={"clock": None})
    return table.model_copy(update=vars(roles) | {"unit": units}), averages


def _average_service(
    layout: SheetLayout, roles: ColumnRoles, reading: ReadOptions, options: DraftOptions
) -> DraftedInput:
    if options.service_mean is not None:
        raise InputError("Give either --service or --service-mean, not both.")
    counts, column = layout.named(roles.count or ""), layout.named(roles.service or "")
    averages = read_durations(column, reading).converted(options.time_unit)
    _, here, there = np.intersect1d(counts.rows, averages.rows, return_indices=True)
    weights = np.array(read_numbers(layout.sheet, counts.entries, reading.decimal))[here]
    if not (weights @ averages.values[there] > 0 and averages.values.min() >= 0):
        raise column.error(f'"{column.name}" gives no mean service time.')
    mean = float(f"{np.average(averages.values[there], weights=weights):.4g}")
    stated = stated_service(mean, options, f'from the averages in "{column.name}"')
    return replace(stated, column=layout.titles[column.position])


def describe_roles(table: LogTable) -> list[tuple[str, str]]:
    """Each role in words, and its column."""
    roles = roles_of(table).given()
    return [(MEANINGS[role], re.sub("=$", " is empty", str(name))) for role, name in roles.items()]


def unused_columns(
    layout: SheetLayout, table: LogTable, log: Log, service: DraftedInput
) -> list[str]:
    conditions = (table.abandoned or "", *(table.where or ()))
    used = {*roles_of(table).given().values(), *log.time_columns, service.column}
    return [
        title
        for title in layout.titles
        if title not in used and not any(each.startswith(title) for each in conditions)
    ]
