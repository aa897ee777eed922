"""How many servers each server group has through the day, and the settings that change that.

Staffing is piecewise constant. In a segment of the day, neither the interval nor any group's staff
changes. A network with no schedule has one segment.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from desim import checks
from desim.arrays import Array
from desim.errors import InputError
from desim.schedule import Schedule
from models.network.pool import ServerGroup
from models.network.shift import Shift
from models.network.structure.day import Day

MAX_SERVERS = 1_000_000
_ROUNDING = 1e-9  # as a share of the day

# For errors: what each setting needs a station to have, and what its entries stand for.
STAFF_SETTINGS = {
    "servers": ("a finite number of servers", "stations{} with a fixed number of servers"),
    "staff": ("servers=desim.Schedule(...)", "intervals, scheduled stations{} one after another"),
    "roster": ("a list of Shifts as its servers", "shifts"),
}


class Staff(NamedTuple):
    """The servers as [segment, group], perhaps infinite; their daily mean; the shifts' cost."""

    servers: Array
    average: Array
    cost: float


class _SettingEntry(NamedTuple):
    """One entry of a setting: its label, how an error names it, its default and its minimum."""

    label: str
    subject: str
    default: float
    least: int = 0


class Staffing:
    """The day's segments, by their `ends` and `intervals`, and the staff that settings give them.

    fixed: the groups that the setting `servers` applies to. defaults: each setting's values.
    """

    def __init__(self, groups: Sequence[ServerGroup], day: Day | None) -> None:
        self._groups, self._day = groups, day
        self.fixed = [i for i, each in enumerate(groups) if _is_fixed(each)]
        self.scheduled = [i for i, each in enumerate(groups) if isinstance(each.servers, Schedule)]
        self._shifts = [(i, shift) for i, each in enumerate(groups) for shift in each.shifts]
        self._entries = entries = self._describe_settings()
        self.defaults = {k: np.array([e.default for e in v], float) for k, v in entries.items()}
        self._least = {k: np.array([e.least for e in v]) for k, v in entries.items()}

        work_periods = [self._work_periods(groups[i], shift) for i, shift in self._shifts]
        self.ends = _segment_ends(day, work_periods) if day else np.ones(1)
        self.durations = np.diff(self.ends, prepend=0)
        middles = self.ends - self.durations / 2
        self.intervals = (middles // (day.every if day else 1)).astype(np.int64)
        self._on_duty = [
            ((own[:, :1] < middles) & (middles < own[:, 1:])).any(axis=0) for own in work_periods
        ]
        self._infinite = np.zeros((len(self.ends), len(groups)))
        self._infinite[:, [each.servers == math.inf for each in groups]] = math.inf
        self.default = self.resolve(None, None, None)

    def labels(self, setting: str) -> list[str]:
        return [entry.label for entry in self._entries[setting]]

    def resolve(
        self, servers: ArrayLike | None, staff: ArrayLike | None, roster: ArrayLike | None
    ) -> Staff:
        table, cost = self._infinite.copy(), 0.0
        table[:, self.fixed] = self._checked("servers", self._without_infinite(servers))
        counts, people = self._checked("staff", staff), self._checked("roster", roster)
        if self.scheduled:
            table[:, self.scheduled] = counts.reshape(len(self.scheduled), -1).T[self.intervals]
        for (group, shift), on_duty, count in zip(self._shifts, self._on_duty, people, strict=True):
            table[on_duty, group] += count
            cost += count * shift.price
        if (table[self._infinite == 0].reshape(len(table), -1).sum(axis=1) > MAX_SERVERS).any():
            raise InputError(
                f"A network can have at most {MAX_SERVERS:,} servers in all. For a station where "
                "nobody ever waits, use servers=math.inf."
            )
        return Staff(table, self.durations @ table / self.ends[-1], cost)

    def by_interval(self, servers: Array) -> Array:
        """The mean number of servers, as [group, interval]."""
        firsts = np.flatnonzero(np.diff(self.intervals, prepend=-1))
        shares = self.durations / np.add.reduceat(self.durations, firsts)[self.intervals]
        return np.add.reduceat(servers * shares[:, np.newaxis], firsts).T

    def _without_infinite(self, servers: ArrayLike | None) -> ArrayLike | None:
        """Also accept an entry for every station, if those of infinite-server ones are infinite."""
        if servers is None or len(self.fixed) == len(self._groups):
            return servers
        given = checks.numbers("servers", servers)
        infinite = np.isinf(self._infinite[0])
        whole_list = given.shape == infinite.shape and (given[infinite] == math.inf).all()
        return given[~infinite] if whole_list else given

    def _checked(self, setting: str, given: ArrayLike | None) -> Array:
        entries, least = self._entries[setting], self._least[setting]
        if given is None:
            return self.defaults[setting]
        needs, meaning = STAFF_SETTINGS[setting]
        if not entries:
            raise InputError(
                f"The setting {setting} applies to no station of this network. It needs one with "
                f"{needs}."
            )
        values = np.atleast_1d(checks.numbers(setting, given))
        if values.shape != (len(entries),):
            pools = " and pools" * any(group.noun == "pool" for group in self._groups)
            raise InputError(
                f"{setting} needs one entry for each of the {len(entries)} "
                f"{meaning.format(pools)}, but its shape is {values.shape}."
            )
        for i in (~(values >= least) | (values != values.round()) | np.isinf(values)).nonzero()[0]:
            checks.whole(entries[i].subject, values[i], entries[i].least)
        return values

    def _describe_settings(self) -> dict[str, list[_SettingEntry]]:
        entries: dict[str, list[_SettingEntry]] = {setting: [] for setting in STAFF_SETTINGS}
        for group in self._groups:
            own = f"{group.title}:"
            if isinstance(group.servers, int) and _is_fixed(group):
                least = group.fewest_servers
                entry = _SettingEntry(group.name, f"{own} servers", group.servers, least)
                entries["servers"].append(entry)
            if isinstance(group.servers, Schedule) and (day := self._day):
                prefix = f"{group.name} " * (len(self.scheduled) > 1)
                entries["staff"] += [
                    _SettingEntry(
                        prefix + day.labels[i], f"{own} the staff in {day.interval_name(i)}", count
                    )
                    for i, count in enumerate(group.servers.values)
                ]
            for shift in group.shifts:
                if shift.name in (entry.label for entry in entries["roster"]):
                    raise InputError(
                        f'Two shifts are named "{shift.name}". Give each its own name.'
                    )
                subject = f'{own} the people on shift "{shift.name}"'
                entries["roster"].append(_SettingEntry(shift.name, subject, shift.people))
        return entries

    def _work_periods(self, group: ServerGroup, shift: Shift) -> Array:
        """Rows of (from, to) in which the shift serves. On a repeating day they may wrap round."""
        day, own = self._day, f'{group.title}: shift "{shift.name}"'
        assert day is not None
        if not isinstance(shift.start, str):
            start = shift.start
        elif day.clock is None:
            raise InputError(f'{own} starts at "{shift.start}", so the network needs a time_unit.')
        else:
            start = day.clock.time_of(f"{own}: start", shift.start)
        latest_end = start + day.length if day.repeat else day.length
        if start >= day.length or start + shift.length > latest_end + _ROUNDING * day.length:
            raise InputError(
                f"{own} runs from time {start:g} to {start + shift.length:g}, which does not fit "
                f"the day: its last is {day.interval_name(day.intervals - 1)}, ending at "
                f"{day.length:g}. Shorten the shift, or add intervals to the schedules."
            )
        work_periods = start + np.array(shift.spells)
        return np.vstack([work_periods, work_periods - day.length]).clip(0, day.length)


def _is_fixed(group: ServerGroup) -> bool:
    return group.has_servers and isinstance(group.servers, int)


def _segment_ends(day: Day, work_periods: Sequence[Array]) -> Array:
    """The ends of the intervals, and any other time at which a shift comes or goes."""
    ends = day.edges.tolist()
    for time in sorted({time for own in work_periods for time in own.ravel().tolist()}):
        if np.abs(np.subtract(ends, time)).min() > _ROUNDING * day.length:
            ends.append(time)
    return np.sort(ends)[1:]
