"""Diagnoses a stalled run: a deadlock, no server left, or a queue that never clears.

A deadlock is permanent, so the engines need not watch for one. They take a snapshot when a
customer has been blocked for a whole day or batch, and when they can go no further.
"""

from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from desim.errors import UnstableError
from models.network.analysis.stability import left_at_closing
from models.network.engines.customers.plan import CustomerPlan


class Blocked(NamedTuple):
    """A customer who holds a server of `group` at `station`, until one of `targets` has room."""

    station: int
    group: int
    targets: Sequence[int]
    since: float


class Stall(NamedTuple):
    """A snapshot of a run that may be deadlocked.

    waiting: how many are at each pair without a server, the interrupted included.
    moving: the stations at which somebody is in service, or will abandon.
    """

    day: int
    blocked: Sequence[Blocked]
    waiting: Counter[int]
    moving: Collection[int]


def check_deadlock(plan: CustomerPlan, stall: Stall) -> None:
    layout, stuck = plan.layout, _stuck(plan, stall)
    waits_for: dict[int, set[int]] = {station: set() for station in stuck}
    for each in stall.blocked:
        if each.station in stuck or stuck.issuperset(each.targets):
            waits_for.setdefault(each.station, set()).update(each.targets)
    for pair in stall.waiting:
        if (station := layout.pairs[pair].station) in stuck:
            groups = {skill.group for skill in layout.skills[pair]}
            holding = {each.station for each in stall.blocked if each.group in groups}
            waits_for[station] |= holding - {station}
    # Those that nobody waits for are only held up by the deadlock, and are no part of it.
    core = set(waits_for)
    while (wanted := core & set().union(*(waits_for[station] for station in core))) != core:
        core = wanted
    if not core:
        return
    time = max(each.since for each in stall.blocked if each.station in core)
    names = ", ".join(f'"{layout.stations[station].name}"' for station in sorted(core))
    day = "" if plan.timetable.day.repeat else f" of day {stall.day + 1}"
    raise UnstableError(
        f"Deadlock at time {time:.6g}{day}, at station{'s' * (len(core) > 1)} {names}: servers "
        "are held by customers who wait for room that only those servers could make. Add room "
        'there, or give one of them when_full="lose".'
    )


def diagnose(plan: CustomerPlan, stall: Stall) -> UnstableError:
    check_deadlock(plan, stall)
    layout, table = plan.layout, plan.timetable
    for pair in sorted(stall.waiting) if not table.day.repeat else ():
        if not any(table.servers[-1, skill.group] for skill in layout.skills[pair]):
            return left_at_closing(layout.stations[pair // layout.n_classes].name, table.day)
    longest = max(sorted(stall.waiting), key=stall.waiting.__getitem__, default=0)
    station = layout.stations[longest // layout.n_classes]
    if station.service_batch and stall.waiting[longest] < station.service_batch.needed:
        return UnstableError(
            f"{station.title}: its service batch never filled. Lower its least, or give it a "
            "longest_wait."
        )
    title = layout.pairs[longest].title
    return UnstableError(
        f"{title} is unstable: its queue grew so long, or moved so slowly, "
        "that the run could not follow its customers to the end. Raise its rate or add servers."
    )


def _stuck(plan: CustomerPlan, stall: Stall) -> set[int]:
    """The full stations from which nobody can ever leave."""
    layout, table = plan.layout, plan.timetable
    most = table.servers.max(axis=0) if table.day.repeat else table.servers[-1]  # who are to come
    queued = Counter[int]()
    for pair, count in stall.waiting.items():
        queued[pair // layout.n_classes] += count
    stuck = {target for each in stall.blocked for target in each.targets} - set(stall.moving)
    while True:
        held = [each for each in stall.blocked if stuck.issuperset(each.targets)]
        draining = {each.station for each in stall.blocked if not stuck.issuperset(each.targets)}
        holders = Counter(each.group for each in held)
        for pair in stall.waiting:
            batch = layout.stations[station := pair // layout.n_classes].service_batch
            has_server = any(most[s.group] > holders[s.group] for s in layout.skills[pair])
            if has_server and queued[station] >= (batch.needed if batch else 1):
                draining.add(station)
        if not stuck & draining:
            return stuck
        stuck -= draining
