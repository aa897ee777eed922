"""Infer each column's role in a log from its header and cells. An ambiguity is an error."""

from collections import Counter
from functools import cached_property, cmp_to_key, partial
from itertools import chain

import numpy as np

from desim.data import headers, inference, samples
from desim.data.columns import SheetLayout
from desim.data.filters import conditions, is_condition, normalize_cell
from desim.data.handle_time import HandleTimeParts, handle_time_parts, includes_wrap_up
from desim.data.identifiers import activity_columns, id_columns
from desim.data.inference import duration_columns, is_measured
from desim.data.log import DURATION_ROLES, ColumnRoles
from desim.data.measures import MEASURES, measure_columns
from desim.data.options import OPTION, ReadOptions
from desim.errors import InputError

NONE = "none"  # given for a role, to say that no column has it
_YES, _NO = {"y", "yes", "true", "t", "1"}, {"n", "no", "false", "f", "0"}
_MAX_SITES = 50


def infer_roles(
    layout: SheetLayout, given: ColumnRoles, options: ReadOptions, *, with_service: bool = True
) -> ColumnRoles:
    """The `given` roles stand, and the rest are filled in.

    with_service: False if the user has stated the handle time, so that no column need give it.
    """
    roles = _RoleInference(layout, given, options)
    roles.check_single_queue()
    if roles.infer_count():
        roles.infer_measures()
        if with_service:
            roles.infer_average_service()
    else:
        roles.infer_timestamps()
        roles.infer_wait()
        roles.infer_service(needed=with_service)
        roles.infer_abandonment()
        roles.infer_ids()
    return ColumnRoles(**{role: name for role, name in roles.found.items() if name != NONE})


class _RoleInference:
    def __init__(self, layout: SheetLayout, given: ColumnRoles, options: ReadOptions) -> None:
        self._layout, self._options = layout, options
        self._given = given.given()
        self.found = {role: str(name) for role, name in self._given.items()}
        for role, name in self._given.items():
            is_rule = role == "abandoned" and name not in layout.titles and is_condition(str(name))
            if name == NONE or is_rule:
                continue
            if role in DURATION_ROLES:
                self.found[role] = "+".join(layout.titles_in(name))
            else:
                self.found[role] = layout.titles[layout.position_of(name)]

    def _unused(self, titles: list[str]) -> list[str]:
        named = {role: name for role, name in self.found.items() if name != NONE}
        sums = [self._layout.titles_in(named[role]) for role in DURATION_ROLES if role in named]
        taken = {*named.values(), *chain(*sums)}
        return [title for title in titles if taken.isdisjoint([title, *title.split("+")])]

    def _choose(self, role: str, titles: list[str]) -> None:
        """Give the role to the only one of the columns, unless it is settled."""
        if role in self.found or not (titles := self._unused(titles)):
            return
        if len(titles) > 1:
            names = " or ".join(f'"{title}"' for title in titles)
            raise self._error(f'Set {OPTION[role]} to {names}, or to "{NONE}".')
        self.found[role] = titles[0]

    def _has(self, *roles: str) -> bool:
        return all(self.found.get(role, NONE) != NONE for role in roles)

    def check_single_queue(self) -> None:
        """Several places, or several steps of one visit, must not be planned as one queue."""
        layout = self._layout
        chosen = {layout.position_of(name) for name, _, _ in conditions(self._options.where)}
        steps = activity_columns(layout)
        steps = (
            [] if chosen.intersection(steps) or inference.interval_columns(layout) else steps[:1]
        )
        for position, title in enumerate(layout.titles):
            if position in chosen or title in self.found.values():
                continue
            timed = headers.suggests(title, "duration", "wait", "clock", "arrival", "start", "end")
            if position not in steps and (timed or not headers.suggests(title, "site")):
                continue
            values = self._values(position)
            if 1 < len(values) <= _MAX_SITES:
                raise self._error(
                    f'"{title}" has {len(values)} values ({", ".join(values[:6])}), which '
                    f'may be separate queues. Set {OPTION.where} to "{title}={values[0]}" to plan '
                    f'for one, or to "{title}=*" to pool them.'
                )

    def infer_count(self) -> bool:
        layout = self._layout
        if self.found.keys() & {"arrival", "gap", "count"}:
            return self.found.get("count", NONE) != NONE
        if not (inference.interval_columns(layout) or self._options.interval):
            return False
        counting = [
            title
            for position, title in enumerate(layout.titles)
            if inference.count_kind(layout, position, as_arrivals=False)
        ]
        offered = [title for title in counting if headers.suggests(title, "offered")]
        plain = [t for t in counting if not headers.suggests(t, *MEASURES)]
        if len(counting) > 1 and not any(
            headers.suggests(t, "was served", "handle") for t in plain
        ):
            counting = plain or counting
        if len(offered or counting) == 1:
            self.found["count"] = (offered or counting)[0]
            return True
        if counting or not self._timestamps:
            raise self._error(
                f"it seems to count arrivals by interval. Set {OPTION.count} to the column that "
                f"does. It has: {', '.join(layout.titles)}."
            )
        if not (duration_columns(layout, "service") or len(self._timestamps) > 1):
            raise self._error(
                f"its times are evenly spaced. Set {OPTION.count} to the column that counts "
                f"arrivals, or {OPTION.arrival} to the times if each row is one customer."
            )
        return False

    def infer_measures(self) -> None:
        for role in MEASURES:
            self._choose(role, measure_columns(self._layout, role))

    def infer_average_service(self) -> None:
        """Beside counts, the whole handle time is better than its parts."""
        parts, titles = handle_time_parts(self._layout), duration_columns(self._layout, "service")
        whole = [title for title in titles if headers.suggests(title, "handle")]
        whole = [title for title in whole if not headers.suggests(title, "extreme", "expected")]
        averages = [title for title in whole if not headers.suggests(title, "total")]
        self._choose("service", averages or whole or parts.choices)
        self._infer_wrap_up(parts)

    def infer_timestamps(self) -> None:
        """Up to three are told apart by their order in time, and two also need their names."""
        found, ordered = self.found, self._timestamps
        if "gap" in found:
            return
        if not ordered and "arrival" not in found:
            gaps = duration_columns(self._layout, "gap")
            if len(gaps) != 1:
                raise self._error(
                    f"no column looks like arrival times. Set {OPTION.arrival} to their column, "
                    f"{OPTION.gap} to the time between them, or {OPTION.count} to their number in "
                    f"each interval. It has: {', '.join(self._layout.titles)}."
                )
            found["gap"] = gaps[0]
            return
        if len(ordered) > 3 and "arrival" not in found and not self._infer_arrival_from_wait():
            raise self._error(
                f"it has {len(ordered)} columns of times ({', '.join(ordered)}). Set "
                f"{OPTION.arrival} to when a customer joined the queue, and {OPTION.start} and "
                f"{OPTION.end} to the times of service."
            )
        if len(ordered) == 3:
            proposed = dict(zip(("arrival", "start", "end"), ordered, strict=True))
            self._check_names(*ordered)
            if found.get("arrival") == ordered[1] and headers.suggests(ordered[2], "start"):
                proposed = self._pair(*ordered[1:])
        elif len(ordered) == 2:
            proposed = self._pair(*ordered)
        else:
            proposed = {"arrival": ordered[0]} if len(ordered) == 1 else {}
        taken = set(found.values())
        for role, title in proposed.items():
            if title not in taken or role == "arrival":
                found.setdefault(role, title)

    def _infer_arrival_from_wait(self) -> bool:
        """The arrival is the time that lies one wait before the start of the service."""
        layout, stamps = self._layout, self._timestamps
        waits, services = (duration_columns(layout, role) for role in ("wait", "service"))
        if len(waits) != 1 or len(services) != 1 or self._given.keys() & {"start", "end", "wait"}:
            return False
        starts = {start for start, _, _ in samples.matching_spans(layout, services[0], stamps)}
        spans = samples.matching_spans(layout, waits[0], stamps)
        # A time of joining the queue is missing for all who did not have to wait.
        whole = {t for t in stamps if np.isfinite(samples.clock_times(layout, t)).mean() > 0.98}
        arrivals = {earlier for earlier, later, _ in spans if later in starts} & whole
        if len(arrivals) == 1:
            self.found["arrival"] = arrivals.pop()
        return "arrival" in self.found

    def _check_names(self, first: str, middle: str, last: str) -> None:
        """The middle one of three times is the start of service, unless the headers deny it."""
        if self._given.keys() & {"start", "end"} or middle in self.found.values():
            return
        is_start = headers.suggests(middle, "start", "wait")  # as the end of a wait is
        if headers.suggests(middle, "end", "after") and not is_start:
            other = f"when it ended. Set {OPTION.start} to it, or {OPTION.end} to it"
        elif "arrival" in self._given or is_start or headers.suggests(first, "arrival"):
            return
        elif headers.suggests(middle, "arrival") and (
            headers.suggests(first, "planned") or headers.suggests(last, "start")
        ):
            other = f"when the customer came. Set {OPTION.start} to it, or {OPTION.arrival} to it"
        else:
            return
        raise self._error(
            f'"{middle}" lies between "{first}" and "{last}", so it could be when service began, '
            f"but its name suggests {other}."
        )

    def _pair(self, earlier: str, later: str) -> dict[str, str]:
        if headers.suggests(later, "start") and not headers.suggests(later, "end"):
            return {"arrival": earlier, "start": later}
        waits = "wait" in self.found or duration_columns(self._layout, "wait")
        is_arrival = waits or headers.suggests(earlier, "arrival")
        if headers.suggests(earlier, "start") and not is_arrival:
            return {"arrival": earlier, "start": earlier, "end": later}
        if headers.suggests(later, "end") or self.found.keys() & {"start", "end"}:
            return {"arrival": earlier, "end": later}
        raise self._error(
            f'"{later}" could be when service begins or ends. Set {OPTION.start} to it, or '
            f"{OPTION.end} to it."
        )

    def infer_wait(self) -> None:
        """A column of waits, where the timestamps do not give the same."""
        waits = duration_columns(self._layout, "wait") or handle_time_parts(self._layout).wait
        if not self._has("start"):
            self._choose("wait", waits)
        elif self._has("arrival") and self.found["arrival"] != self.found["start"]:
            self._check_span("wait", "arrival", "start", [[title] for title in waits])

    def infer_service(self, *, needed: bool) -> None:
        parts, services = handle_time_parts(self._layout), duration_columns(self._layout, "service")
        if not self._has("start", "end") or ("end" not in self._given and self._span_holds(parts)):
            self._choose("service", parts.choices)
        elif needed:
            sums = [parts.service, parts.service + parts.wrap_up] * bool(parts.service)
            titles = services or self._other_lengths()
            self._check_span("service", "start", "end", sums + [[title] for title in titles])
        if needed:
            self._infer_wrap_up(parts)

    def _other_lengths(self) -> list[str]:
        """Those such as "Duration" or "ExamSecs", unless they are the length of the whole stay."""
        layout = self._layout
        stay = samples.span(
            layout, self.found["arrival" if self._has("arrival") else "start"], self.found["end"]
        )
        return [
            title
            for title in duration_columns(layout, "work")
            if not samples.agrees(layout, [title], stay)
        ]

    def _span_holds(self, parts: HandleTimeParts) -> bool:
        """Whether the time from start to end includes the wrap-up, which would then count twice."""
        if not (parts.service and parts.wrap_up):
            return False
        span = samples.span(self._layout, self.found["start"], self.found["end"])
        whole = parts.service + parts.wrap_up[:1]
        return any(
            samples.coincide(samples.lengths(self._layout, whole, unit), span)
            for unit in samples.LIKELY_UNITS
        )

    def _infer_wrap_up(self, parts: HandleTimeParts) -> None:
        """A handle time includes the wrap-up, unless its parts show that it does not."""
        layout, found = self._layout, self.found
        if self._has("service"):
            titles = layout.titles_in(found["service"])
            is_whole = any(headers.suggests(title, "handle") for title in titles)
            if is_whole and includes_wrap_up(layout, parts, titles):
                return
        elif not self._has("start", "end") or self._span_holds(parts):
            return
        self._choose("wrap_up", parts.wrap_up)

    def _check_span(self, role: str, earlier: str, later: str, sums: list[list[str]]) -> None:
        """Ask if two timestamps give one length, and every column of such lengths another."""
        layout, start, end = self._layout, self.found[earlier], self.found[later]
        sums = [
            each for each in sums if self._unused(each) == each and is_measured(layout, each[0])
        ]
        if not sums or self._given.keys() & {role, later}:
            return
        span = samples.span(layout, start, end)
        if any(samples.agrees(layout, titles, span) for titles in sums):
            return
        titles = sums[0]
        timed, stated = min(
            (samples.means(span, samples.lengths(layout, titles, u)) for u in samples.LIKELY_UNITS),
            key=lambda pair: abs(np.log((pair[0] + 1) / (pair[1] + 1))),
        )
        name = "+".join(titles)
        raise self._error(
            f'the {role} could be "{end}" minus "{start}", about {timed / 60:.3g} minutes, or '
            f'"{name}", about {stated / 60:.3g}. Set {OPTION[later]} to "{end}" for the first, or '
            f'{OPTION[role]} to "{name}" for the second.'
        )

    def infer_ids(self) -> None:
        for role in ("agent", "caller"):
            if role not in self.found and (titles := self._unused(id_columns(self._layout, role))):
                self.found[role] = titles[0]

    def infer_abandonment(self) -> None:
        layout, named = self._layout, self.found.get("abandoned")
        if named is None or named in layout.titles:
            self._infer_condition(named)
        if self._has("abandoned", "arrival") and len(self._timestamps) > 3:
            joined = [
                title
                for title in self._unused(self._timestamps)
                if headers.suggests(title, "queue") and headers.suggests(title, "start", "arrival")
            ]
            self._choose("queued", joined)

    def _infer_condition(self, named: str | None) -> None:
        """From the outcomes or flags in any column, or in the `named` one."""
        layout = self._layout
        for position, title in enumerate(layout.titles):
            meanings = [
                m for m in ("abandoned", "was served", "outcome") if headers.suggests(title, m)
            ]
            if title == named:
                meanings = [*(meanings or ["abandoned"]), "outcome"]
            elif named or not meanings or title in self.found.values():
                continue
            values = self._values(position)
            if meanings[0] != "outcome" and set(map(normalize_cell, values)) <= _YES | _NO:
                flags = _YES if meanings[0] == "abandoned" else _NO
                picked = [v for v in values if normalize_cell(v) in flags]
            else:
                picked = [
                    v for v in values if "outcome" in meanings and headers.suggests(v, "abandoned")
                ]
            if picked:
                self.found["abandoned"] = f"{title}={'|'.join(picked)}"
                return
        if named:
            raise self._error(
                f'it is not clear which values of "{named}" mean that a customer abandoned. Set '
                f'{OPTION.abandoned} to a condition, such as "{named}=HANG".'
            )
        self._infer_from_missing_start()

    def _infer_from_missing_start(self) -> None:
        """Rows with an end but no start of service are abandonments."""
        start, end = self.found.get("start", NONE), self.found.get("end", NONE)
        if NONE in (start, end) or start == self.found.get("arrival"):
            return
        unstarted, unended = map(
            self._layout.empty_rows, map(self._layout.position_of, (start, end))
        )
        if set(unstarted) - set(unended):
            self.found["abandoned"] = f"{start}="

    @cached_property
    def _timestamps(self) -> list[str]:
        """The titles of the columns of timestamps, from the earliest to the latest."""
        layout = self._layout
        lengths = [self.found.get(role, NONE) for role in ("gap", *DURATION_ROLES)]
        taken = {title for name in lengths if name != NONE for title in layout.titles_in(name)}
        titles = [title for title in inference.timestamp_columns(layout) if title not in taken]
        return sorted(titles, key=cmp_to_key(partial(samples.compare_times, layout)))

    def _values(self, position: int) -> list[str]:
        """The column's distinct values, the most common first."""
        cells = Counter(self._layout.cells(position))
        texts = (f"{c:.15g}" if isinstance(c, float) else c.strip() for c, _ in cells.most_common())
        return [t for t in dict.fromkeys(texts) if t and t != self._layout.titles[position]]

    def _error(self, text: str) -> InputError:
        return InputError(f"{self._layout.sheet.name}: {text}")
