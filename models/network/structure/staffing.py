"""How many servers each server group has through the day, and the settings that change that.

Staffing is piecewise constant. In a segment of the day, neither the interval nor any group's staff
changes. A network with no schedule has one segment.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from desim import checks
from desim.arrays import Array, IntArray
from desim.errors import InputError
from desim.schedule import Schedule
from models.network.fields.names import repeated
from models.network.pool import ServerGroup, checked_shrinkage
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
    """The servers as [segment, group], perhaps infinite, and the shifts' cost.

    average: each group's daily mean, less those who are absent through its `shrinkage`.
    """

    servers: Array
    average: Array
    cost: float
    shrinkage: Array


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
        times = np.vstack([np.zeros((0, 2)), *work_periods])
        self.ends = _segment_ends(day, times) if day else np.ones(1)
        self.durations = np.diff(self.ends, prepend=0)
        middles = self.ends - self.durations / 2
        self.intervals = (middles // (day.every if day else 1)).astype(np.int64)
        # For each period of work: its shift and group, and the segments where it starts and ends.
        self._shift_of = np.repeat(np.arange(len(work_periods)), [len(p) for p in work_periods])
        self._group_of = np.array([i for i, _ in self._shifts], np.int64)[self._shift_of]
        self._comes, self._goes = np.searchsorted(middles, times.T)
        self._prices = np.array([shift.price for _, shift in self._shifts])
        self._infinite = np.zeros((len(self.ends), len(groups)))
        self._infinite[:, [each.servers == math.inf for each in groups]] = math.inf
        self._shrinkage = np.array([each.shrinkage for each in groups])
        self.default = self.resolve(None, None, None)

    def labels(self, setting: str) -> list[str]:
        return [entry.label for entry in self._entries[setting]]

    def resolve(
        self,
        servers: ArrayLike | None,
        staff: ArrayLike | None,
        roster: ArrayLike | None,
        extra_staff: int | None = None,
        shrinkage: float | None = None,
    ) -> Staff:
        table, cost = self._infinite.copy(), 0.0
        table[:, self.fixed] = self._checked("servers", self._without_infinite(servers))
        counts, people = self._checked("staff", staff), self._checked("roster", roster)
        if self.scheduled:
            table[:, self.scheduled] = counts.reshape(len(self.scheduled), -1).T[self.intervals]
        if self._shifts:
            table += self._on_duty(people[self._shift_of], self._group_of, len(self._groups))
            cost = (people * self._prices).cumsum()[-1]  # in order, so no BLAS changes a digit
        if extra_staff is not None:
            extra = checks.whole("extra_staff", extra_staff, -MAX_SERVERS)
            table = np.where(table > 0, (table + extra).clip(min=1), 0)
        if (table[self._infinite == 0].reshape(len(table), -1).sum(axis=1) > MAX_SERVERS).any():
            raise InputError(
                f"A network can have at most {MAX_SERVERS:,} servers in all. For a station where "
                "nobody ever waits, use servers=math.inf."
            )
        shares = self._shrinkage if shrinkage is None else self._with_shrinkage(shrinkage)
        return Staff(table, self.durations @ table / self.ends[-1] * (1 - shares), cost, shares)

    def by_interval(self, servers: Array) -> Array:
        """The mean number of servers, as [group, interval]."""
        firsts = np.flatnonzero(np.diff(self.intervals, prepend=-1))
        shares = self.durations / np.add.reduceat(self.durations, firsts)[self.intervals]
        return np.add.reduceat(servers * shares[:, np.newaxis], firsts).T

    def coverage(self) -> dict[str, Array]:
        """The mean staff that one unit of each entry adds, as [group, interval, entry].

        It has each of the settings `servers`, `staff` and `roster` that applies.
        """
        intervals = self._day.intervals if self._day else 1
        found = {
            setting: np.zeros((len(self._groups), intervals, len(entries)))
            for setting, entries in self._entries.items()
            if entries
        }
        for entry, group in enumerate(self.fixed):
            found["servers"][group, :, entry] = 1
        for position, group in enumerate(self.scheduled):
            found["staff"][group] = np.eye(
                intervals, len(self._least["staff"]), position * intervals
            )
        if self._shifts:
            alone = self._on_duty(np.ones(len(self._shift_of)), self._shift_of, len(self._shifts))
            groups = [group for group, _ in self._shifts]
            found["roster"][groups, :, np.arange(len(groups))] = self.by_interval(alone)
        return found

    def part_time_caps(self) -> dict[str, tuple[str, Array, float, Array]]:
        """Each group's `max_part_time`, in the form of a model's `setting_constraints`."""
        found, owners = {}, np.array([group for group, _ in self._shifts])
        is_part_time = np.array([shift.part_time for _, shift in self._shifts])
        for index, group in enumerate(self._groups):
            caps = [each.max_part_time for each in group.shifts if each.max_part_time is not None]
            if caps and (is_part_time & (own := owners == index)).any():
                name = "part-time share" + f" of {group.name}" * (not own.all())
                found[name] = "roster", 1.0 * (is_part_time & own), min(caps), 1.0 * own
        return found

    def _with_shrinkage(self, share: float) -> Array:
        """It replaces that of the groups that have one. If none has, it applies to all."""
        applies = self._shrinkage > 0
        if not applies.any():
            applies = np.array([each.may_shrink for each in self._groups])
        if not applies.any():
            raise InputError(
                "The setting shrinkage applies to no station of this network. It needs a finite "
                "number of servers, with no breakdowns or sharing."
            )
        return np.asarray(applies * checked_shrinkage("shrinkage", share))

    def _on_duty(self, people: Array, columns: IntArray, width: int) -> Array:
        """Add up the `people` of each period of work in its column, as [segment, column]."""
        size = (len(self.ends) + 1) * width
        comes, goes = (
            np.bincount(segments * width + columns, people, size)
            for segments in (self._comes, self._goes)
        )
        return (comes - goes).reshape(-1, width)[:-1].cumsum(axis=0)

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
        is_shared = repeated(shift.name for _, shift in self._shifts) is not None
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
                label = f"{group.name} " * is_shared + shift.name
                subject = f'{own} the people on shift "{shift.name}"'
                entries["roster"].append(_SettingEntry(label, subject, shift.people))
            if (twice := repeated(shift.name for shift in group.shifts)) is not None:
                raise InputError(f'Two shifts are named "{twice}". Give each its own name.')
        return entries

    def _work_periods(self, group: ServerGroup, shift: Shift) -> Array:
        """Rows of (from, to) in which the shift serves. On a repeating day they may wrap round."""
        day, own = self._day, f'{group.title}: shift "{shift.name}"'
        assert day is not None
        if day.clock and shift.time_unit not in (None, day.clock.unit):
            raise InputError(
                f"{own} is in {shift.time_unit}, but the network in {day.clock.unit}. Give the "
                f'shifts time_unit="{day.clock.unit}", and their times in that.'
            )
        starts = sorted(day.time_of(f"{own}: start", each) for each in shift.starts)
        start, rounding = starts[-1], _ROUNDING * day.length
        latest_end = start + day.length if day.repeat else day.length
        if start >= day.length or start + shift.length > latest_end + rounding:
            raise InputError(
                f"{own} runs from time {start:g} to {start + shift.length:g}, which does not fit "
                f"the day: its last is {day.interval_name(day.intervals - 1)}, ending at "
                f"{day.length:g}. Shorten the shift, or add intervals to the schedules."
            )
        if any(
            b - a < shift.length - rounding for a, b in pairwise([*starts, starts[0] + day.length])
        ):
            raise InputError(f"{own} starts again before it has ended. Move its starts apart.")
        work_periods = np.add.outer(starts, shift.spells).reshape(-1, 2)
        return np.vstack([work_periods, work_periods - day.length]).clip(0, day.length)


def _is_fixed(group: ServerGroup) -> bool:
    return group.has_servers and isinstance(group.servers, int)


def _segment_ends(day: Day, times: Array) -> Array:
    """The ends of the intervals, and any other time at which a shift comes or goes."""
    rounding, times = _ROUNDING * day.length, np.unique(times)
    times = times[np.abs(times - (times / day.every).round() * day.every) > rounding]
    distinct = times[np.diff(times, prepend=-np.inf) > rounding]
    return np.sort(np.concatenate([day.edges[1:], distinct]))
