"""What may be asked of `watch`, checked."""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import simpy

from desim import checks
from desim.errors import InputError, unknown_name
from desim.schedule import Schedule
from desim.shifts.timetable import Timetable

PRIORITY = "priority"


@dataclass(frozen=True)
class Options:
    """classes: the word that each label has in the outputs' names. limits: for each label."""

    wait_limit: float | None = None
    limits: Mapping[Hashable, float] | None = None
    percentiles: tuple[float, ...] = ()
    counts: bool = False
    stay: bool = False
    by: str | Callable[[Any], Hashable] = PRIORITY
    classes: Mapping[Hashable, str] | None = None
    breaks: frozenset[Hashable] = frozenset()
    profile: Timetable | None = None

    @classmethod
    def checked(
        cls,
        resource: Any,
        wait_limit: Any,
        percentiles: Any,
        counts: Any,
        stay: Any,
        by: Any,
        classes: Any,
        breaks: Any,
        profile: Any,
    ) -> Self:
        words, not_customers = _classes(classes, by), frozenset(_listed(breaks))
        for label in not_customers.intersection(words or ()):
            raise InputError(f"{label!r} is among both the classes and the breaks. Keep one.")
        if (stay or not_customers) and not isinstance(resource, simpy.Resource):
            raise InputError("stay and breaks are for a Resource: a get is never released.")
        _check_by(by, resource, is_used=bool(words or not_customers))
        is_by_class = isinstance(wait_limit, Mapping)
        return cls(
            None if is_by_class or wait_limit is None else _limit(wait_limit),
            _limits(wait_limit, words or {}) if is_by_class else None,
            tuple(dict.fromkeys(map(_percent, _listed(percentiles)))),
            _yes_or_no("counts", counts),
            _yes_or_no("stay", stay),
            by,
            words,
            not_customers,
            _timetable(profile),
        )

    @property
    def has_limit(self) -> bool:
        return self.wait_limit is not None or self.limits is not None


def _listed(given: Any) -> Iterable[Any]:
    return given if isinstance(given, Iterable) and not isinstance(given, str) else [given]


def _yes_or_no(what: str, given: object) -> bool:
    if given not in (True, False):
        raise InputError(f"{what} must be True or False, not {given!r}.")
    return bool(given)


def _limit(given: object) -> float:
    return checks.non_negative("wait_limit", given)


def _percent(given: object) -> float:
    percent = checks.finite("A percentile", given)
    if not 1 <= percent < 100:
        raise InputError(
            f"percentiles are in percent, from 1 to under 100, such as 90; not {percent:g}."
        )
    return percent


def _classes(classes: Any, by: object) -> dict[Hashable, str] | None:
    if classes is None:
        return None
    if not isinstance(classes, Collection) or isinstance(classes, str) or not len(classes):
        raise InputError(
            'classes lists the labels, such as [1, 2], or names them, as in {1: "urgent", 2: '
            f'"minor"}}; not {classes!r}.'
        )
    if isinstance(classes, Mapping):
        return {label: str(word) for label, word in classes.items()}
    prefix = f"{PRIORITY}_" * (by == PRIORITY)
    return {label: prefix + str(getattr(label, "name", label)) for label in classes}


def _limits(given: Mapping[Any, Any], words: Mapping[Hashable, str]) -> dict[Hashable, float]:
    """A limit may be given under a class's label or under its name."""
    if not words:
        raise InputError("A wait_limit for each class needs classes=.")
    for key in given.keys() - words.keys() - set(words.values()):
        raise unknown_name("class in wait_limit,", key, words)
    for label in (k for k, word in words.items() if k not in given and word not in given):
        raise InputError(f"wait_limit has no limit for the class {label!r}.")
    return {label: _limit(given[label if label in given else words[label]]) for label in words}


def _check_by(by: object, resource: Any, *, is_used: bool) -> None:
    if not (isinstance(by, str) or callable(by)):
        raise InputError(f"by names an attribute of a request, or is a function of it; not {by!r}.")
    if by != PRIORITY and not is_used:
        raise InputError("by needs the labels to look for: give classes=, breaks= or both.")
    if by == PRIORITY and is_used and not isinstance(resource, simpy.PriorityResource):
        raise InputError(
            f"A {type(resource).__name__}'s requests have no priority. Label each one, as in "
            'turn.kind = "urgent", and pass by="kind".'
        )


def _timetable(profile: object) -> Timetable | None:
    match profile:
        case None:
            return None
        case Schedule():
            return Timetable.of(profile)
        case [Real() as intervals, Real() as every]:
            return Timetable(
                checks.whole("A profile's number of intervals", intervals),
                checks.positive("A profile's length of interval", every),
            )
    raise InputError(
        "profile is a Schedule, or the number of intervals and their length, such as (24, 60); "
        f"not {profile!r}."
    )
