"""Build the network that a study describes, with its schedules and shifts."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import models
from desim.app import schema
from desim.app.inputs import Inputs, place
from desim.app.units import size_question
from desim.errors import InputError
from desim.schedule import Schedule

_SCHEDULE_KEYS = {"rates", "counts", "every", "repeat"}
_FEWEST_CUSTOMERS, _FEWEST_SERVICES = 30, 10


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
        given = table.given(stations=stations, routing=routing, **_clock(table, inputs))
        network = models.QueueNetwork(**given)
    if any(targets.values()):
        network = replace(
            network, stations=[_with_plan(network, s, targets.get(s.name)) for s in stations]
        )
    _question_sizes(network, table, inputs)
    return (
        network if network.intervals or table.horizon is not None else _long_enough(network, inputs)
    )


def _clock(table: schema.Network, inputs: Inputs) -> dict[str, str | None]:
    """A day that came from data brings its own unit and opening time."""
    if inputs.opens is None:
        return {"time_unit": inputs.time_unit}
    if table.opens not in (None, inputs.opens):
        raise InputError(
            f'opens is "{table.opens}", but the data open at {inputs.opens}. Leave it out.'
        )
    return {"time_unit": inputs.units.unit, "opens": inputs.opens}


def _question_sizes(network: models.QueueNetwork, table: schema.Network, inputs: Inputs) -> None:
    staffed = {station.name for station in table.stations if station.servers is not None}
    unit = inputs.units.unit
    if unit and (question := size_question(network, inputs.measurements, staffed, unit)):
        if inputs.time_unit:
            raise InputError(question)
        inputs.doubts.append(f"{question} Set time_unit too.")


def _long_enough(network: models.QueueNetwork, inputs: Inputs) -> models.QueueNetwork:
    """The usual horizon stays, unless it is far too short for the model's own times."""
    horizon = float(network.horizon)
    customers = horizon * sum(station.arrival_rate for station in network.stations)
    services = horizon / max(max(station.service.mean for station in network.stations), 1e-300)
    if customers >= _FEWEST_CUSTOMERS and services >= _FEWEST_SERVICES:
        return network
    scaled = replace(network, horizon="auto")
    inputs.notes.append(
        f"No horizon is given, and {horizon:g} is too short for these times. "
        f"It is {scaled.horizon:,.0f}."
    )
    return scaled


def _station_options(where: str, station: schema.Station, inputs: Inputs) -> dict[str, Any]:
    options = station.given()
    for key in ("arrivals", "service", "patience"):
        if (table := options.get(key)) is not None:
            with place(f"{where}.{key}"):
                listed = key == "arrivals" and "file" not in table and _SCHEDULE_KEYS & table.keys()
                options[key] = (
                    _arrival_schedule(table) if listed else inputs.law(table, key, station.name)
                )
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
