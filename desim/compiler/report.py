"""What the compiler did during one call of a model, and why it fell back to SimPy if it did."""

import linecache
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from desim.errors import OWN_PACKAGES
from desim.execution.ownership import is_installed


class SourceLine(NamedTuple):
    file: str
    line: int

    @property
    def is_user_code(self) -> bool:
        is_generated = self.file.startswith(("<string>", "<frozen"))
        return not (is_generated or self.file.startswith(OWN_PACKAGES) or is_installed(self.file))

    def __str__(self) -> str:
        source = linecache.getline(self.file, self.line).strip()
        return f"{self.file}, line {self.line}" + (f":\n    {source}" if source else "")


# By the reason, which completes "This line ...", the lines that it applies to.
Obstacles: TypeAlias = tuple[tuple[str, tuple[SourceLine, ...]], ...]


class Fallback(NamedTuple):
    """Why a run was left to SimPy.

    reason: completes the sentence "This line ...".
    traceback: innermost function first.
    is_partial: the model compiles but has itself resumed a process in Python, which `strict`
        allows.
    exception: the class of the model's own exception in which machine code ended, by name.
    obstacles: the other lines that would stop the compiler.
    """

    reason: str
    traceback: tuple[SourceLine, ...] = ()
    is_partial: bool = False
    exception: str | None = None
    obstacles: Obstacles = ()

    def __str__(self) -> str:
        first = next((each for each in self.traceback if each.is_user_code), None)
        others = []
        for reason, lines in self.obstacles:
            if lines := tuple(each for each in lines if each != first):
                subject = "This line" if len(lines) == 1 else "Each of these lines"
                others.append("\n".join([*map(str, lines), f"{subject} {reason}."]))
        heading = ["Other lines would stop the compiler too, if they are reached."] * bool(others)
        return "\n\n".join([self._cause(), *heading, *others])

    def _cause(self) -> str:
        lines = [each for each in self.traceback if each.is_user_code] or self.traceback[-1:]
        if not lines:
            return f"It {self.reason}."
        innermost = self.traceback[0]
        is_in_library = innermost != lines[0] and is_installed(innermost.file)
        if is_in_library and not innermost.file.startswith(OWN_PACKAGES):
            return f"{lines[0]}\nThis line runs {Path(innermost.file).name}, which {self.reason}."
        return f"{lines[0]}\nThis line {self.reason}."


_NO_RUN = Fallback("never calls env.run(), which is where the compiler takes over")


@dataclass
class CallReport:
    """What is asked of one call of a compiled model, and its counters and outcomes.

    needs_check: check it against SimPy even if it takes no new path.
    call_timer: makes the calls into Python, given the function and its arguments.
    scans: the obstacles that have been found beside each fallback, in any call of the model.
    runs, events: the runs made in machine code, and the events that they scheduled.
    simpy_runs, simpy_events, simpy_seconds: the same of SimPy's runs, and their CPU time.
    run_seconds: the CPU time in `env.run`. machine_seconds: the part in the compiled event loop.
    python_calls: operations that were delegated to Python.
    caller: the model's function that asked for the last compiled run.
    is_in_simpy: SimPy makes any further runs, as after a check, which leaves its own generators.
    difference: the mismatch that a check against SimPy found.
    """

    needs_check: bool = False
    call_timer: Callable[..., Any] | None = None
    scans: dict[Fallback, Obstacles] = field(default_factory=dict)
    runs: int = 0
    events: int = 0
    simpy_runs: int = 0
    simpy_events: int = 0
    simpy_seconds: float = 0.0
    run_seconds: float = 0.0
    machine_seconds: float = 0.0
    last_run_ended: float | None = None
    python_calls: int = 0
    caller: str = ""
    is_in_simpy: bool = False
    difference: str | None = None
    fallback: Fallback | None = None

    def why_in_simpy(self, strict: bool = False) -> str | None:
        """What to tell the user, if the compiler could not make every run."""
        if self.difference:
            return (
                f"Machine code and SimPy disagreed on {self.difference}. Please report this. "
                "These results, and all further ones, are SimPy's."
            )
        if self.fallback and self.fallback.is_partial:
            return f"The model's later runs were made in SimPy. {self.fallback}"
        if self.fallback or not (self.runs or self.is_in_simpy):
            outcome = "" if strict else ", so it ran in SimPy"
            return f"The model could not be compiled{outcome}. {self.fallback or _NO_RUN}"
        return None
