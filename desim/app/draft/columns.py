"""What a draft takes each of a log's columns for, and which it leaves unused."""

import re
from dataclasses import replace
from functools import partial

import numpy as np

from desim.app.draft.findings import DraftedInput, DraftOptions, stated_service
from desim.app.schema import LogTable
from desim.app.study_log import reading_of, roles_of
from desim.clock import SECONDS_IN
from desim.data import headers, times
from desim.data.bad_rows import without_bad_rows
from desim.data.columns import SheetLayout, mostly
from desim.data.durations import Durations, read_total
from desim.data.filters import conditions, filter_rows
from desim.data.log import DURATION_ROLES, ColumnRoles, Log
from desim.data.options import ReadOptions
from desim.data.role_units import infer_units
from desim.data.roles import NONE, infer_roles
from desim.errors import InputError

MEANINGS = {
    "arrival": "when each customer came",
    "gap": "the time since the customer before",
    "count": "the arrivals in each interval",
    "start": "when service began",
    "end": "when the customer left",
    "wait": "how long each waited",
    "service": "how long each service took",
    "wrap_up": "how long each wrap-up took",
    "abandoned": "those who abandoned",
    "queued": "when each joined the queue",
    "agent": "who served each",
    "caller": "who each customer was",
    "staff": "the staff in each interval",
    "service_level": "the service level achieved",
    "asa": "the ASA achieved",
}


def infer_columns(
    layout: SheetLayout, table: LogTable, options: DraftOptions
) -> tuple[LogTable, DraftedInput | None]:
    """The table with every role and unit; and for a table of counts, any service that it gives."""
    reading = reading_of(table, options.time_unit)
    skip = bool(table.skip_bad_rows)
    (kept, _), _ = without_bad_rows(layout, partial(filter_rows, options=reading), skip=skip)
    given = roles_of(table) if options.staff is None else replace(roles_of(table), staff=NONE)
    roles = infer_roles(kept, given, reading, with_service=options.service_mean is None)
    if given.service_level is None and _is_for_another_limit(roles.service_level, options):
        roles = replace(roles, service_level=None)
    if given.asa is None and _lacks_unit(kept, roles, table):
        roles = replace(roles, asa=None)
    units, averages = infer_units(kept, roles, table.unit, reading), None
    if roles.count is not None and roles.service is not None:
        read = partial(_average_service, roles, reading, units, options)
        averages, notes = without_bad_rows(kept, read, skip=skip)
        averages = replace(averages, summary=" ".join([averages.summary, *notes]))
        roles = replace(roles, service=None, wrap_up=None)
        units = {role: unit for role, unit in units.items() if role not in DURATION_ROLES}
        if not (roles.asa and mostly(times.is_clock, kept.sample(kept.position_of(roles.asa)))):
            table = table.model_copy(update={"clock": None})
    return table.model_copy(update=vars(roles) | {"unit": units}), averages


def _is_for_another_limit(title: str | int | None, options: DraftOptions) -> bool:
    """As "Answered within 30s" is, if the wait limit is 20 seconds."""
    limit = re.search(r"(\d+) ?(s\b|sec|min|$)", headers.words_of(str(title)))
    wanted = (options.wait_limit or 0) * SECONDS_IN[options.time_unit]
    return (
        limit is not None and abs(int(limit[1]) * (60 if limit[2] == "min" else 1) - wanted) > 0.5
    )


def _lacks_unit(layout: SheetLayout, roles: ColumnRoles, table: LogTable) -> bool:
    """Whether the ASA would need a question of its own, which a figure to check is not worth."""
    if roles.asa is None or roles.service is not None or "asa" in table.unit:
        return False
    sample = layout.sample(layout.position_of(roles.asa))
    if mostly(times.is_clock, sample):
        return table.clock is None and sample[0].count(":") == 1
    return headers.unit_in(str(roles.asa)) is None


def _average_service(
    roles: ColumnRoles,
    reading: ReadOptions,
    units: dict[str, str],
    options: DraftOptions,
    layout: SheetLayout,
) -> DraftedInput:
    """The AHT: the sum of the means of the service and the wrap-up, weighted by the counts."""
    if options.service_mean is not None:
        raise InputError("Give either --service or --service-mean, not both.")
    counts = layout.named(roles.count or "")
    offered = Durations(counts.rows, counts.numbers(reading.decimal), None)
    names = {role: str(name) for role in ("service", "wrap_up") if (name := getattr(roles, role))}
    mean = 0.0
    for role, name in names.items():
        part = read_total(layout, name, replace(reading, unit=units.get(role), kind="durations"))
        weights = np.nan_to_num(offered.at(part.rows))
        if part.values.min() < 0 or not weights @ (part.values if role == "service" else weights):
            raise layout.sheet.error(part.rows[0], f'"{name}" gives no mean service time.')
        if headers.suggests(name, "total") and np.corrcoef(weights, part.values)[0, 1] > 0.7:
            raise InputError(
                f'{layout.sheet.name}: "{name}" rises with "{counts.name}", so it seems to hold '
                "totals and not averages. Divide it by the calls handled, or give --service-mean."
            )
        mean += np.average(part.values, weights=weights)
    column = "+".join(names.values())
    stated = stated_service(float(f"{mean:.4g}"), options, f'from the averages in "{column}"')
    return replace(stated, column=column)


def describe_roles(table: LogTable) -> list[tuple[str, str]]:
    """Each role in words, and its column."""
    roles = roles_of(table).given()
    return [(MEANINGS[role], re.sub("=$", " is empty", str(name))) for role, name in roles.items()]


def unused_columns(
    layout: SheetLayout, table: LogTable, log: Log, service: DraftedInput
) -> list[str]:
    rules = [table.abandoned] * (table.count is None and table.abandoned is not None)
    named = [name for name, _, _ in conditions(rules) + conditions(table.where)]
    roles = replace(roles_of(table), abandoned=None) if rules else roles_of(table)
    names = (*named, *roles.given().values(), *filter(None, [service.column]))
    used = {*log.time_columns, *(title for name in names for title in layout.titles_in(name))}
    return [title for title in layout.titles if title not in used]
