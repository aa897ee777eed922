"""A study's shift patterns: build them, and start from the cheapest cover of a plan by interval.

A cover is a roster that has at least the plan's staff on duty, on average, in every interval.
Finding the cheapest is a set-covering integer program. It is the usual second step after Erlang C,
and so the fair thing to compare a simulated roster with.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from desim.app import goals, plans, schema, teams
from desim.app.covering import cheapest_cover
from desim.app.inputs import Inputs, located
from desim.arrays import Array, IntArray
from desim.clock import DAY, SECONDS_IN, WEEKDAYS, format_time_of_day
from desim.data.filters import chosen_weekdays
from desim.diagnostics import Diagnostic
from desim.errors import InputError
from desim.schedule import Schedule
from optimizers.problem.expressions import parse_constraint


class Rostering:
    """Gives patterns to the teams that ask for them.

    network: with those shifts, and the cheapest cover as their people. teams: their indices.
    by_interval: the network with the plan that was covered. basis: "today" or "Erlang C".
    """

    def __init__(self, network: Any, content: schema.StudyFile, inputs: Inputs) -> None:
        tables = pattern_tables(content)
        self.teams = list(tables)
        with located("optimize"):
            texts = content.optimize.subject_to if content.optimize else []
            self._targets = [c for text in texts for c in parse_constraint(text, network.labels)]
        unstaffed = [i for i, (_, table) in tables.items() if table.servers is None]
        self.basis = "Erlang C" if unstaffed or inputs.has_erlang_c_staff else "today"
        erlang_c = {i: self._erlang_c(network, i, 1) for i in unstaffed}
        self.by_interval = _with_servers(network, erlang_c)
        shifts = {}
        for index, (where, table) in tables.items():
            with located(f"{where}.shift_patterns"):
                assert table.shift_patterns is not None
                shifts[index] = _patterns(network, index, table.shift_patterns)
        self.network = _with_servers(network, shifts)
        check_cover(self.network, is_strict=True)
        people, gap = self._cover(self.by_interval.staffing())
        for index, own in shifts.items():
            counts = people[plans.entries_of(self.network, index)[1]]
            shifts[index] = [replace(s, people=n) for s, n in zip(own, counts, strict=True)]
        self.network = _with_servers(network, shifts)
        plan = "today's staff" if self.basis == "today" else "the Erlang C plan"
        shared = any(len(teams.teams_at(network, s)) > 1 for s in _stations(network, unstaffed))
        self.note = (
            f"Of {sum(map(len, shifts.values())):,} shift patterns, the cheapest cover of {plan} "
            f"takes {self.network.roster().summary}. The study starts from that roster."
            + " Each pool is staffed as if it alone served its stations, which is generous."
            * shared
        )
        if gap:
            self.note += (
                f" It was found by rounding, and may cost up to {gap:.0%} more than the best."
            )
        inputs.notes.append(self.note)

    def erlang_c_cover(self, demand: float) -> IntArray:
        staff = {i: self._erlang_c(self.by_interval, i, demand) for i in self.teams}
        return self._cover(_with_servers(self.by_interval, staff).staffing())[0]

    def _erlang_c(self, network: Any, team: int, demand: float) -> Schedule:
        """For the work of all the team's stations, each at its strictest wait limit."""
        import models

        day, staff = network.day, np.zeros(len(network.intervals))
        for index in teams.stations_of(network, team):
            limit = network.stations[index].wait_limit
            rates = network.traffic_by_interval[index] * demand
            staff += models.erlang_c_plan(
                Schedule(rates.tolist(), day.every, day.repeat),
                service_rate=1 / max(teams.mean_service(network, index), 1e-9),
                wait_limit=min(limit.values()) if isinstance(limit, dict) else limit,
                target=goals.target_in(network, self._targets, index) or plans.DEFAULT_TARGET,
            ).values
        staff = np.ceil(staff / (1 - teams.teams(network)[team].shrinkage) - 1e-9)
        staff[-1] = max(staff[-1], not day.repeat)  # somebody sees out those left at closing
        return Schedule(staff.tolist(), day.every, day.repeat)

    def _cover(self, staff: Array) -> tuple[IntArray, float]:
        """The setting `roster` for staff[team, interval], and its gap. Listed shifts stay."""
        network, gaps = self.network, []
        people, coverage = np.array(network.defaults["roster"]), _coverage(network)
        for index in self.teams:
            own = plans.entries_of(network, index)[1]
            caps = [
                (bound * per - weights)[own]
                for _, weights, bound, per in network.setting_constraints.values()
                if per[own].any()
            ]
            on_duty = coverage[index, :, own]
            needs = staff[index] * on_duty.any(axis=1)  # nobody comes in the other intervals
            costs = np.array([shift.price for shift in teams.teams(network)[index].shifts])
            rows = np.vstack([on_duty, *caps])
            people[own], gap = cheapest_cover(costs, rows, np.r_[needs, np.zeros(len(caps))])
            gaps.append(gap)
        return people, max(gaps)


def pattern_tables(content: schema.StudyFile) -> dict[int, tuple[str, schema.TeamTable]]:
    """By the index of each team that has patterns: where its table is, and the table."""
    found = [
        (f"network.{kind}[{position}]", table)
        for kind in ("stations", "pools")
        for position, table in enumerate(getattr(content.network, kind, ()))
    ]
    return {i: each for i, each in enumerate(found) if each[1].shift_patterns is not None}


def check_cover(network: Any, *, is_strict: bool) -> list[Diagnostic]:
    """Refuse shifts that leave a station unstaffed for a whole interval in which customers come.

    Not if its wait limit lets them wait for the next shift. If it has none, and so perhaps no
    promise to keep, this is only a warning unless `is_strict`.
    """
    if "roster" not in network.defaults:
        return []
    is_covered, warnings = _coverage(network).sum(axis=2) > 0, []
    for index, station in enumerate(network.stations):
        own = teams.teams_at(network, index)
        shifts = [teams.teams(network)[i].shifts for i in own]
        if not all(shifts):
            continue
        covered, limit = is_covered[own].any(axis=0), station.wait_limit
        limit = min(limit.values()) if isinstance(limit, dict) else limit
        missed = [
            int(interval)
            for interval in np.flatnonzero(~covered & (network.traffic_by_interval[index] > 0))
            if _until_covered(network.day, covered, interval) > limit
        ]
        if missed:
            others = f" The same goes for {len(missed) - 1} more." * (len(missed) > 1)
            text = (
                f"{station.title}: customers arrive in {network.day.interval_name(missed[0])}, but "
                f"no shift covers it.{others} "
                + _reason(network, [shift for each in shifts for shift in each], missed[0])
            )
            if is_strict or limit:
                raise InputError(text)
            warnings.append(Diagnostic("uncovered_interval", text))
    return warnings


def _until_covered(day: Any, covered: Array, interval: np.intp) -> float:
    later = np.flatnonzero(np.tile(covered, 1 + day.repeat)[interval:])
    return float(later[0] * day.every) if len(later) else np.inf


def _reason(network: Any, shifts: Sequence[Any], interval: int) -> str:
    day = network.day
    starts, lengths = np.array(
        [(day.time_of("start", start), shift.length) for shift in shifts for start in shift.starts]
    ).T
    middle = (interval + 0.5) * day.every
    if ((middle - starts) % day.length < lengths).any():
        return "Every shift at work then is on a break. Stagger the breaks, in a wider window."
    before, after = middle - starts - lengths, starts - middle
    before, after = (gap % day.length if day.repeat else gap[gap > 0] for gap in (before, after))
    sides = [
        f"{words} {teams.time_in_words(network, (middle + sign * gap.min()) % day.length)}"
        for words, sign, gap in (("last ends at", -1, before), ("next starts at", 1, after))
        if len(gap)
    ]
    return (
        f"None is at work then: the {', and the '.join(sides)}. Add a shift, or give the patterns "
        "longer hours, more days or a length that fits."
    )


def _coverage(network: Any) -> Array:
    """As [team, interval, shift]."""
    coverage: Array = network._spec.staffing.coverage()["roster"]
    return coverage


def _stations(network: Any, indices: Sequence[int]) -> list[int]:
    return [station for index in indices for station in teams.stations_of(network, index)]


def _with_servers(network: Any, servers: dict[int, Any]) -> Any:
    found = [
        replace(team, servers=servers[index]) if index in servers else team
        for index, team in enumerate(teams.teams(network))
    ]
    count = len(network.stations)
    return replace(network, stations=found[:count], pools=found[count:]) if servers else network


def _patterns(network: Any, team: int, table: schema.PatternsTable) -> list[Any]:
    """The hours, the unit, and whether there is a week, all default to the network's."""
    import models

    day = network.day
    if day.clock is None:
        raise InputError("Shift patterns need a time_unit at the top of the study.")
    seconds, weekday = round(day.length * SECONDS_IN[day.clock.unit]), day.clock.moment(0)[0]
    is_week = seconds > DAY
    if is_week and (weekday is None or seconds > 7 * DAY):
        raise InputError(
            "Shift patterns need a day, or a week at most that opens on a weekday, as in "
            'opens = "Mon 00:00" under [network].'
        )
    given = table.given(breaks=[models.Break(**each.given()) for each in table.breaks])
    if not is_week and (
        "days" in given or any(isinstance(v, dict) for v in (table.opens, table.closes))
    ):
        raise InputError(
            "Working days need arrivals for each weekday, but these are for a single day. Leave "
            "them out, or read the log as weekly."
        )
    opens, closes = _arrival_hours(network, team)
    if is_week:  # a time that is given for all days applies to those on which customers come
        named = next((v for v in (table.opens, table.closes) if isinstance(v, dict)), None)
        days = opens if named is None else [WEEKDAYS[d] for k in named for d in chosen_weekdays(k)]
        for key, found in (("opens", opens), ("closes", closes)):
            if not isinstance(own := given.get(key), dict):
                given[key] = {name: own or found[name] for name in days if own or name in found}
    else:
        given = {"opens": next(iter(opens.values())), "closes": next(iter(closes.values()))} | given
    wrap = day.repeat and seconds in (DAY, 7 * DAY)
    return models.shift_patterns(**given, wrap=wrap, time_unit=day.clock.unit)


def _arrival_hours(network: Any, team: int) -> tuple[dict[str, str], dict[str, str]]:
    """By weekday, from the first interval with arrivals to the last. Days begin at `opens`."""
    day, opens, closes = network.day, dict[str, str](), dict[str, str]()
    comes = network.traffic_by_interval[teams.stations_of(network, team)].any(axis=0)
    first_day, opening = day.clock.moment(0)
    for interval in np.flatnonzero(comes).tolist() or range(day.intervals):
        start, end = (day.clock.moment(edge)[1] for edge in day.edges[interval : interval + 2])
        name = WEEKDAYS[((first_day or 0) + (start - opening) // DAY) % 7]
        opens.setdefault(name, format_time_of_day(start))
        closes[name] = format_time_of_day(end)
    return opens, closes
