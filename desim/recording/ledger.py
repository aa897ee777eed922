"""Follow each customer through a resource: from joining its queue to being served, or leaving.

The moves of one instant are read together, once it is over. By then the model has put its label on
a request that was granted at once, and a request that was only moved along the queue is back in it.
"""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import simpy

from desim.errors import InputError
from desim.recording.book import Addition
from desim.recording.groups import Group
from desim.recording.hooks import identity, newcomers, reporting_kind, swap_list
from desim.recording.meters import Level
from desim.recording.options import Options

_NO_LABEL = object()


@dataclass(slots=True, eq=False)
class Visit:
    """One request. After a pre-emption, a customer's next request carries on the same stay."""

    request: Any
    asked: float
    arrived: float | None  # None for one who was in service before the watch began
    groups: tuple[Group, ...] | None = None  # none at all for a break
    limit: float | None = None
    queued: bool = False
    holds: int = 0  # how many servers
    counted: tuple[bool, int] = (False, 0)  # the last two, as the groups know them
    is_granted: bool = False
    is_released: bool = False
    has_waited: bool = False  # whether this request's own wait has been counted
    has_begun: bool = False


class Ledger:
    """`everyone` counts all customers, and each of the `classes` those with its label.

    on_break: the number of servers that are held by requests which are not customers.
    """

    def __init__(
        self,
        resource: Any,
        queue: str,
        options: Options,
        everyone: Group,
        classes: Mapping[Hashable, Group],
        on_break: Level | None = None,
    ) -> None:
        self._resource, self._env, self._options = resource, resource._env, options
        self._everyone, self._classes, self._on_break = everyone, classes, on_break
        self._has_servers = isinstance(resource, simpy.Resource)
        self._visits: dict[Hashable, Visit] = {}
        self._moved: dict[Visit, None] = {}
        self._instant = self._env.now
        self._fault: ValueError | None = None
        self.requests = self.labelled = 0
        swap_list(resource, queue, lambda kind: _telling(kind, resource, queue, self._in_queue))
        if self._has_servers:
            swap_list(resource, "users", lambda k: _telling(k, resource, "users", self._in_users))

    def catch_up(self) -> None:
        if self._fault:
            raise self._fault
        self._count_moves()

    def _count_moves(self) -> None:
        """Those of the last instant at which there were any."""
        moved, self._moved, now = self._moved, {}, self._instant
        thrown_out: dict[object, Visit] = {}
        for visit in moved:
            if visit.groups is None:
                self._arrive(visit, thrown_out)
            self._count(visit, now)
            if visit.queued or visit.holds or self._is_suspended(visit):
                continue
            del self._visits[identity(visit.request)]
            process = getattr(visit.request, "proc", None)
            if not visit.has_begun:
                for group in visit.groups or ():
                    group.give_up(now, visit.asked, visit.limit)
            elif visit.is_released or not visit.is_granted or process in thrown_out:
                self._leave(visit, now)
            else:
                thrown_out[process] = visit
        for visit in thrown_out.values():
            self._leave(visit, now)

    def waiting(self, group: Group) -> list[Visit]:
        """Those in the queue whose service has never begun."""
        return [v for v in self._visits.values() if not v.has_begun and group in (v.groups or ())]

    def additions(self) -> Iterator[Addition]:
        for group in {self._everyone: None, **dict.fromkeys(self._classes.values())}:
            for visit in self.waiting(group):
                yield from group.still_waiting(self._env.now, visit.asked, visit.limit)

    def _visit(self, request: Any) -> Visit:
        now = self._env._now
        if now != self._instant:
            try:
                self._count_moves()
            except ValueError as error:  # SimPy would swallow it, if this is a release
                self._fault = self._fault or error
            self._instant = now
        visit = self._visits.get(identity(request))
        if visit is None:
            visit = self._visits[identity(request)] = Visit(request, now, now)
        self._moved[visit] = None
        return visit

    def _in_queue(self, request: Any, is_in: bool) -> None:
        self._visit(request).queued = is_in
        if is_in and self._fault:
            raise self._fault

    def _in_users(self, request: Any, is_in: bool) -> None:
        is_known = identity(request) in self._visits
        visit, resource = self._visit(request), self._resource
        if not is_known and getattr(request, "usage_since", 0) is not None:
            visit.arrived, visit.has_waited, visit.has_begun = None, True, True
        visit.holds, visit.is_granted = resource.users.count(request), True
        if not is_in:  # SimPy keeps a release in this queue while it deals with it
            visit.is_released = any(each.request is request for each in resource.get_queue)

    def _arrive(self, visit: Visit, thrown_out: dict[object, Visit]) -> None:
        visit.groups = self._groups_of(visit)
        if visit.has_begun or not visit.groups:
            return
        if earlier := thrown_out.pop(visit.request.proc, None):
            visit.arrived, visit.has_begun = earlier.arrived, True
            return
        for group in visit.groups:
            group.arrive(visit.asked)

    def _groups_of(self, visit: Visit) -> tuple[Group, ...]:
        options, request = self._options, visit.request
        visit.limit = options.wait_limit
        if not (options.classes or options.breaks) or not isinstance(request, simpy.Event):
            return (self._everyone,)
        by = options.by
        label = getattr(request, by, _NO_LABEL) if isinstance(by, str) else by(request)
        self.requests += 1
        self.labelled += label is not _NO_LABEL
        if label in options.breaks:
            return ()
        if not options.classes:
            return (self._everyone,)
        if label not in self._classes:
            found = f'no "{by}"' if label is _NO_LABEL else f"the label {label!r}"
            raise InputError(
                f'A request for "{self._everyone.name}" at time {visit.asked:g} has {found}, but '
                f"the classes are {list(self._classes)}. Label each request as soon as it is "
                "made, and list every label in classes= or breaks=."
            )
        if options.limits:
            visit.limit = options.limits[label]
        return self._everyone, self._classes[label]

    def _count(self, visit: Visit, now: float) -> None:
        groups, (queued, held) = visit.groups or (), visit.counted
        visit.counted = visit.queued, visit.holds
        for group in groups:
            group.change(now, visit.queued - queued, visit.holds - held)
        if not groups and self._on_break is not None:
            self._on_break.set(now, self._on_break.value + visit.holds - held)
        if not (self._has_servers or visit.queued):
            visit.is_granted = visit.is_released = visit.request.triggered and visit.request.ok
        if visit.is_granted and not visit.has_waited:
            for group in groups:
                group.grant(now, visit.asked, visit.limit, is_first=not visit.has_begun)
            visit.has_waited = visit.has_begun = True

    def _leave(self, visit: Visit, now: float) -> None:
        if visit.arrived is not None:
            for group in visit.groups or ():
                group.leave(now, visit.arrived)

    def _is_suspended(self, visit: Visit) -> bool:
        return visit.request in getattr(self._resource, "suspended", ())


def _telling(kind: Any, resource: Any, attribute: str, moved: Any) -> type:
    """A list that calls `moved(request, is_in)`, unless the model has replaced it by another."""

    class Telling(reporting_kind(kind)):  # type: ignore[misc]
        def append(self, request: Any) -> None:
            kind.append(self, request)
            self.tell(moved, request, True)

        def pop(self, index: int = -1) -> Any:
            request = kind.pop(self, index)
            self.tell(moved, request, False)
            return request

        def remove(self, request: Any) -> None:
            kind.remove(self, request)
            self.tell(moved, request, False)

        def edited(self, before: list[Any]) -> None:
            super().edited(before)
            for request in newcomers(before, self):
                self.tell(moved, request, False)
            for request in self:
                self.tell(moved, request, True)

        def tell(self, whom: Any, request: Any, is_in: bool) -> None:
            if self is getattr(resource, attribute):
                whom(request, is_in)

    return Telling
