"""The flags of `desim draft` that describe shifts, and the study keys that they become."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from desim.app.flags import share_option
from desim.errors import InputError

_BREAK = "LENGTH@FROM-TO"
# For each key of the study: what it means.
MEANINGS = {
    "lengths": "of the shifts, breaks included",
    "every": "the step between starts",
    "days": "working days a week",
    "min_rest": "between two shifts",
    "hourly_cost": "of a paid hour",
    "shift_cost": "of each shift worked",
    "premiums": "extra pay, as a share",
    "full_time": "the paid time of one FTE",
    "part_time": "the lengths that are part-time",
    "max_part_time": "as a share of the headcount",
}


@dataclass(frozen=True)
class ShiftFlags:
    shifts: Annotated[
        str | None, Option(metavar="LENGTHS", help="Build a roster of such shifts, as in 8h,4h.")
    ]
    shift_every: Annotated[str | None, Option(help="The step between starts; 30min by default.")]
    paid_break: Annotated[
        list[str] | None,
        Option(metavar=_BREAK, help="As in 15min@90min-150min into the shift. May be repeated."),
    ]
    unpaid_break: Annotated[
        list[str] | None,
        Option(metavar=_BREAK, help="As in 30min@3h-5h. Add :8h for those shifts only."),
    ]
    independent_breaks: Annotated[
        bool | None, Option("--independent-breaks", help="Allow every combination of breaks.")
    ]
    work_days: Annotated[str | None, Option(help="Days a week: 5, or 5,3 by length.")]
    split_days_off: Annotated[
        bool | None, Option("--split-days-off", help="Days off need not be consecutive.")
    ]
    min_rest: Annotated[str | None, Option(help="The least time between shifts, as in 11h.")]
    hourly_cost: Annotated[str | None, Option(help="Of a paid hour: 20, or 20,18 by length.")]
    shift_cost: Annotated[str | None, Option(help="A fixed cost of each shift, likewise.")]
    premium: Annotated[
        list[str] | None,
        Option(help="Extra pay: 22:00-06:00=0.25 or Sat-Sun=0.5. May be repeated."),
    ]
    full_time: Annotated[str | None, Option(help="The paid time of one FTE, as in 37.5h.")]
    part_time: Annotated[str | None, Option(help="The lengths that are part-time, as in 4h,6h.")]
    max_part_time: Annotated[float | None, share_option("Their largest share of the headcount.")]


def pattern_keys(flags: ShiftFlags, duration: Callable[[str, str], Any]) -> dict[str, Any]:
    """The table `shift_patterns`; empty without --shifts. `duration` reads a flag's time."""
    given = {k: v for k, v in vars(flags).items() if v is not None and v is not False and v != []}
    if given and "shifts" not in given:
        raise InputError(f"{_flag(next(iter(given)))} needs --shifts, as in --shifts 8h,4h.")

    def times(flag: str, text: str) -> list[float]:
        return [duration(flag, each) for each in text.split(",")]

    def breaks(flag: str, texts: list[str]) -> list[dict[str, Any]]:
        found = []
        for text in texts:
            if not (parts := re.fullmatch(r"([^@]+)@([^-:]+)(?:-([^-:]+))?(?::(.+))?", text)):
                raise InputError(
                    f"{flag} must be a length and when it may start after the shift does, as in "
                    f"30min@3h-5h, not {text!r}."
                )
            length, first, last, lengths = parts.groups()
            window = [duration(flag, first), duration(flag, last or first)]
            own = {"length": duration(flag, length), "window": window, "paid": "--paid" in flag}
            found.append(own | ({"lengths": times(flag, lengths)} if lengths else {}))
        return found

    readers: dict[str, tuple[str, Callable[[str, Any], Any]]] = {
        "shifts": ("lengths", times),
        "shift_every": ("every", duration),
        "paid_break": ("breaks", breaks),
        "unpaid_break": ("breaks", breaks),
        "work_days": ("days", _numbers),
        "split_days_off": ("consecutive_days_off", lambda flag, value: False),
        "min_rest": ("min_rest", duration),
        "hourly_cost": ("hourly_cost", _numbers),
        "shift_cost": ("shift_cost", _numbers),
        "premium": ("premiums", _premiums),
        "full_time": ("full_time", duration),
        "part_time": ("part_time", times),
    }
    keys: dict[str, Any] = {}
    for name, value in given.items():
        key, read = readers.get(name, (name, lambda flag, value: value))
        found = read(_flag(name), value)
        keys[key] = keys[key] + found if key in keys else found
    return keys


def _flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def _numbers(flag: str, text: str) -> float | list[float]:
    try:
        first, *others = map(float, text.split(","))
    except ValueError:
        raise InputError(
            f"{flag} must be a number, or one for each length, not {text!r}."
        ) from None
    return [first, *others] if others else first


def _premiums(flag: str, texts: list[str]) -> dict[str, float]:
    found = {}
    for text in texts:
        if not (parts := re.fullmatch(r"(.+)=\s*(\d+\.?\d*|\.\d+)\s*(%?)\s*", text)):
            raise InputError(f"{flag} must be as in 22:00-06:00=0.25 or Sun=50%, not {text!r}.")
        if (when := parts[1].strip()) in found:
            raise InputError(f"{flag} names {when} twice.")
        found[when] = float(parts[2]) / (100 if parts[3] else 1)
    return found
