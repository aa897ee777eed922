"""Options for reading a file, which settle what type inference cannot."""

from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from desim import checks
from desim.clock import SECONDS_IN
from desim.errors import InputError, unknown_name

UNITS = {"milliseconds": 0.001, **SECONDS_IN}
_COLUMN_FLAGS = ("wrap_up", "service_level", "asa")  # the bare flag would read as a value
_CHOICES = {
    "kind": ("durations", "timestamps", "counts", "rates"),
    "unit": tuple(UNITS),
    "time_unit": tuple(SECONDS_IN),
    "decimal": (".", ","),
    "dates": ("day-first", "month-first"),
    "clock": ("h:mm", "m:ss", "hhmm"),
}


class _OptionNames:
    """An option in errors: `OPTION.max_gap` is "max_gap", or "--max-gap" under `AS_FLAGS`."""

    def __getitem__(self, option: str) -> str:
        if not AS_FLAGS.get():
            return option
        return "--" + option.replace("_", "-") + "-column" * (option in _COLUMN_FLAGS)

    def __getattr__(self, option: str) -> str:
        if option.startswith("_"):  # such as __wrapped__, for which doctest looks
            raise AttributeError(option)
        return self[option]


OPTION, AS_FLAGS = _OptionNames(), ContextVar("options_as_flags", default=False)


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """docs/reference/data-files.md explains each option.

    unit: what plain numbers are counted in. time_unit: what everything is converted to. Without a
        time_unit plain numbers stay as they are, and clock times become `unit`, or else minutes.
    date, since, interval: other columns, which hold the dates, the times at which durations began,
        and the intervals that counts belong to.
    """

    sheet: str | None = None
    kind: str | None = None
    unit: str | None = None
    time_unit: str | None = None
    decimal: str | None = None
    dates: str | None = None
    clock: str | None = None
    max_gap: float | None = None
    date: str | int | None = None
    since: str | int | None = None
    interval: str | int | None = None
    every: float | None = None
    where: str | Sequence[str] | Mapping[str, object] | None = None
    weekdays: str | Sequence[str] | None = None
    working_days: bool = False  # whether the small hours count as the weekday before

    def __post_init__(self) -> None:
        for option, allowed in _CHOICES.items():
            if getattr(self, option) not in (*allowed, None):
                raise unknown_name(option, getattr(self, option), allowed)
        for option in ("max_gap", "every"):
            if getattr(self, option) is not None:
                checks.positive(option, getattr(self, option))
        for option in ("date", "since", "interval"):
            check_column(option, getattr(self, option))

    @property
    def target(self) -> str:
        """The unit that times are given in, where they have to be converted."""
        return self.time_unit or self.unit or "minutes"

    def reject(self, file: str | Path, reason: str, *options: str) -> None:
        """Raise an error if any of the `options` was given, since none of them can apply."""
        for option in options:
            if getattr(self, option) is not None:
                name = OPTION[option]
                raise InputError(f"{file}: {name} cannot apply, as {reason}. Leave {name} out.")


def check_column(option: str, given: object) -> None:
    if not isinstance(given, str | int | None):
        raise InputError(f"{option} must be a header or a number, not {given!r}.")
