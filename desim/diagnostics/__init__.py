"""Diagnostics: the statistical checks behind every warning on a result.

A confidence interval rests on assumptions: a steady state, independent observations, a finite
variance, repeatable calls. Each module here tests some of them on plain arrays, and reports a
failure as a `Diagnostic`. Code reads its fields, and only display turns it into a sentence.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, Self

from desim.errors import warn

ENDLESS = 1e100  # stands for a wait that may never end, where an infinity would give NaNs


@dataclass(frozen=True)
class Diagnostic:
    """One warning, as data. A result's `warnings` are its `diagnostics` as strings.

    Attributes:
        code: which check raised it, such as "few_cycles".
        text: what is wrong, and what to do.
        output: the output that it concerns, if it concerns just one.
        severity: "note" if the intervals still hold, "warning" if they may not, and "critical"
            if the result should not be acted on.
        context: where it arose, such as a scenario's name. It is printed before the text.

    Example:
        >>> import desim
        >>> run = desim.replicate(lambda streams: streams["x"].random(), n=1, seed=1)
        >>> [each.code for each in run.diagnostics]
        ['one_replication']
    """

    code: str
    text: str
    output: str | None = None
    severity: Literal["note", "warning", "critical"] = "warning"
    context: str = ""

    @property
    def key(self) -> tuple[str, str | None]:
        """Equal for two diagnostics that differ only in their figures or their context."""
        return self.code, self.output

    def at(self, context: str) -> Self:
        """The same diagnostic in another `context`."""
        return replace(self, context=context)

    def aside(self, context: str) -> Self:
        """The same, for a setting that is not the answer, so it is at most a warning."""
        severity = "warning" if self.severity == "critical" else self.severity
        return replace(self, context=context, severity=severity)

    def __str__(self) -> str:
        return f"{self.context}: {self.text}" if self.context else self.text


class Diagnosed:
    """A result that has `diagnostics`."""

    diagnostics: list[Diagnostic]

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to distrust the result, as sentences. It is one list, which a user may edit."""
        return formatted(self.diagnostics)

    def stored_fields(self) -> dict[str, Any]:
        """Its attributes as JSON results hold them, with `warnings` for `diagnostics`."""
        fields = {k: v for k, v in vars(self).items() if k not in ("diagnostics", "origin")}
        return fields | {"warnings": self.warnings}


def formatted(diagnostics: Iterable[Diagnostic]) -> list[str]:
    return [str(each) for each in diagnostics]


def warn_of(diagnostics: Iterable[Diagnostic]) -> None:
    """Issue each as a `SimulationWarning`."""
    for each in diagnostics:
        warn(str(each))
