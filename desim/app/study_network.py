"""Build the network that a study describes, with its schedules and shifts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import models
from desim.app import schema
from desim.app.inputs import Inputs, place
from desim.errors import InputError
from desim.schedule import Schedule

_SCHEDULE_KEYS = {"rates", "counts", "every", "repeat"}


def build_network(table: schema.Network, inputs: Inputs) -> models.QueueNetwork:
    places = [f"network.stations[{position}]" for position in range(len(table.stations))]
    options = [
        _station_options(where, station, inputs)
        for where, station in zip(places, table.stations, strict=True)
    ]
    day = next((o["arrivals"] for o in options if isinstance(o.get("arrivals"), Schedule)), None)
    stations, targets = [], {}
    for where, own in zip(places, options, strict=True):
        if isinstance(own.get("servers"), list | dict):
            with place(f"{where}.servers"):
                own["servers"], targets[own["name"]] = _staff(own["servers"], day)
        with place(where):
            stations.append(models.Station(**own))
    with place("network.routing"):
        routing = inputs.routing(table.routing, [station.name for station in stations])
    with place("network"):
        given = table.given(stations=stations, routing=routing, time_unit=inputs.time_unit)
        network = models.QueueNetwork(**given)
    planned = [_with_plan(network, each, targets.get(each.name)) for each in stations]
    return replace(network, stations=planned) if any(targets.values()) else network


def _station_options(where: str, station: schema.Station, inputs: Inputs) -> dict[str, Any]:
    options = station.given()
    for key in ("arrivals", "service", "patience"):
        if (table := options.get(key)) is not None:
            with place(f"{where}.{key}"):
                scheduled = key == "arrivals" and not _SCHEDULE_KEYS.isdisjoint(table)
                options[key] = _arrival_schedule(table) if scheduled else inputs.distribution(table)
    if "shifts" in options:
        if "servers" in options:
            raise InputError(f"{where}: Give either servers or shifts, not both.")
        with place(f"{where}.shifts"):
            options["servers"] = tuple(models.Shift(**s.given()) for s in options.pop("shifts"))
    return options


def _arrival_schedule(given: Mapping[str, Any]) -> Schedule:
    table = schema.ArrivalSchedule.model_validate(given)
    if table.counts is not None and table.rates is None:
        return Schedule([count / table.every for count in table.counts], table.every, table.repeat)
    if table.rates is not None and table.counts is None:
        return Schedule(table.rates, table.every, table.repeat)
    raise InputError("Give either rates, per unit of time, or counts, per interval.")


def _staff(given: Any, day: Schedule | None) -> tuple[Schedule, float | None]:
    """The schedule, and the target of the Erlang C plan if that is to fill it in."""
    table = schema.StaffSchedule.model_validate(
        {"staff": given} if isinstance(given, list) else given
    )
    if (table.staff is None) == (table.erlang_c is None):
        raise InputError("Give either staff, a number for each interval, or erlang_c, a target.")
    timing: dict[str, Any] = ({"every": day.every, "repeat": day.repeat} if day else {}) | {
        key: value for key, value in table.given().items() if key in ("every", "repeat")
    }
    if table.staff is not None and "every" in timing:
        return Schedule(table.staff, **timing), None
    if day is None:
        raise InputError(
            "No station has arrivals by interval, so give the staff with its timing, as in "
            "{ staff = [2, 4, 3], every = 60 }."
        )
    return Schedule([0] * len(day.values), **timing), table.erlang_c


def _with_plan(
    network: models.QueueNetwork, station: models.Station, target: float | None
) -> models.Station:
    if target is None:
        return station
    return replace(station, servers=network.erlang_c_plan(target, station=station.name))
