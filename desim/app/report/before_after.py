"""Tables of the start beside the answer: the settings, and outputs by station, class and pool."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from desim.app import goals
from desim.app.report import html
from desim.app.report.outputs import outputs_table
from desim.app.report.recommendation import setting_words
from desim.app.report.words import capitalized
from desim.app.study import Study
from desim.app.summaries import roster_totals, with_baseline
from desim.app.units import with_unit
from desim.display.tables import Table, entries
from desim.outputs.declarations import measure_of
from optimizers import Result

_SERVER_STATES = {"utilization": "working", "blocked": "blocked", "broken": "broken"}
_MAX_ROWS = 40


def before_and_after(study: Study, result: Result) -> str:
    parts = [html.table(each) for each in _tables(study, result)]
    if result.outputs and not study.network:
        labels = getattr(study.model, "labels", ())
        old = dict(entries(result.start_outputs, labels))
        rows = [[name, old.get(name), each] for name, each in entries(result.outputs, labels)]
        table = Table(["output", study.start_name, "best found"], rows, [_note(result)])
        parts.append(outputs_table(study, with_baseline(study, table)))
    return html.section("Before and after" if study.has_baseline else "The answer", *parts)


def _note(result: Result) -> str:
    return (
        "From fresh simulations that played no part in the search. "
        f"± gives a {result.value.level:.0%} confidence interval."
    )


def _tables(study: Study, result: Result) -> list[Table]:
    before, network = study.start_name, study.network
    in_roster = ("staff", "roster") if network and result.outputs else ()
    rows = [
        [with_unit(capitalized(setting_words(study, name)), study.naming.unit(name)), *values]
        for name, *values in goals.answer_rows(result, without=in_roster)
    ]
    totals = [[capitalized(name), *values] for name, *values in roster_totals(study, result)]
    tables = [
        with_baseline(study, Table(["setting", before, "best found"], rows)),
        with_baseline(study, Table(["", before, "best found"], totals)),
    ]
    if not (network and (new := result.outputs)):
        return tables

    def add(corner: str, places: Sequence[Any], outputs: Mapping[str, str], *notes: str) -> None:
        """A row for each (index, label) in `places`, and two columns for each of the outputs."""
        sides = {before: study.start_outputs(result)} if study.has_baseline else {}
        sides["after"] = new
        outputs = {
            k: study.naming.heading(k) if k in study.naming.labels else v
            for k, v in outputs.items()
        }
        columns = [(name, when) for name in outputs if name in new for when in sides]
        rows = [[label, *(_cell(sides[when], k, i) for k, when in columns)] for i, label in places]
        tables.append(
            Table([corner, *(f"{outputs[k]}, {when}" for k, when in columns)], rows, notes)
        )

    stations, wait = (
        list(enumerate(network.labels)),
        with_unit("mean wait", study.time_unit or study.naming.unit("wait")),
    )
    has_limit = any(station.wait_limit for station in network.stations)
    if len(stations) > 1 or not has_limit:
        is_staff = has_limit or network.intervals  # and not machines
        busy = "occupancy" if is_staff else "utilization"
        add("station", stations, {"utilization": busy, "wait": wait}, _note(result))
    if network.classes:
        visited = [
            ((i, k), network.classes[k] + goals.at_station(network, i))
            for i, k in np.argwhere(new["count_by_class"].mean > 0)
        ]
        outputs = {"wait_by_class": wait}
        outputs |= {"on_time_by_class": "service level"} if has_limit else {}
        cut = [f"The first {_MAX_ROWS} of {len(visited)}."] * (len(visited) > _MAX_ROWS)
        add("class", visited[:_MAX_ROWS], outputs, *cut)
    if "blocked" in new or "broken" in new:
        add("share of time at", stations, _SERVER_STATES)
    if network.pools:
        states = {
            f"{k}_by_pool": v for k, v in (_SERVER_STATES | {"utilization": "occupancy"}).items()
        }
        add("pool", list(enumerate(pool.name for pool in network.pools)), states)
    return tables


def _cell(outputs: Mapping[str, Any], name: str, index: Any) -> Any:
    if not outputs:
        return None
    value, measure = outputs[name][index], measure_of(name)
    if not measure or measure.kind != "share":
        return value
    is_by_class = isinstance(index, tuple)
    return f"{value.mean:.1%} ± {value.half_width:.1%}" if is_by_class else f"{value.mean:.0%}"
