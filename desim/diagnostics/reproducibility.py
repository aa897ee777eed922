"""Diagnostics of the determinism checks: equal calls differ, or that could not be checked."""

from collections.abc import Sequence
from pathlib import Path

from desim.diagnostics import Diagnostic

SHARED_GENERATOR = Diagnostic(
    "shared_generator",
    "The model draws from a generator that lives on between calls. Each worker would have had a "
    "copy and repeated the others' numbers, so the calls were made in this process instead.",
    severity="note",
)
TIMEOUT_IN_PROCESS = Diagnostic(
    "timeout_in_process",
    "The model cannot be sent to another process, so timeout= could stop its Python code only, "
    "and not a hang in compiled code.",
    severity="note",
)
WORKERS_UNCHECKED = Diagnostic(
    "workers_unchecked",
    "No worker's result was checked against this process, as that would have doubled a long run.",
)
JOURNAL_UNCHECKED = Diagnostic(
    "journal_unchecked",
    "The journal's calls are too slow to rerun one as a check, so a change in a data file or a "
    "library would not have been noticed.",
)
PARTLY_CHECKED = Diagnostic(
    "journal_partly_checked",
    "The journal was written by another version of desim. The calls that were rerun agree with "
    "it, but there was not time to rerun one at each setting.",
)
FORMAT_1_UNCHECKED = Diagnostic(
    "journal_unchecked",
    "These results were read from a journal of an earlier desim, and none was rerun. Repeat the "
    "call to have them checked against today's engine.",
)


def nondeterministic(changed: Sequence[str]) -> Diagnostic:
    state = (
        f"It changes {_first_few(changed)} as it runs. If one replication feeds the next in this "
        "way, the estimates are wrong: start each call afresh. "
    )
    return Diagnostic(
        "not_reproducible",
        "The model gives different results for equal streams, so runs cannot be reproduced and "
        f"common random numbers are lost. {state if changed else ''}Draw every random number from "
        "`streams`, or wrap the model in desim.seed_globals or desim.adapt, with a seed_argument "
        "if it makes generators of its own.",
    )


def workers_differ(
    found: tuple[str, str], changed: Sequence[str], is_local: bool, by_value: bool
) -> str:
    causes = ["a value that the script set in an installed library, which workers import afresh"]
    if not by_value:
        causes.insert(0, "a value set in your modules, which could not be sent")
    if not is_local:
        causes.append("a data file, an environment variable or a library that differs there")
    causes.append(_state(changed) if changed else "a cached result that is out of date here")
    return (
        f"A worker's result differs from the same call made here: {found[0]} there, {found[1]} "
        f"here. Likely causes: {'; '.join(causes)}. Pass such values as settings, or use neither "
        "workers nor an executor."
    )


def journal_differs(path: Path, found: tuple[str, str], changed: Sequence[str]) -> str:
    causes = ["a data file that the model reads", "an installed library, or a value set in one"]
    causes += [_state(changed)] if changed else []
    return (
        f"The journal {path} belongs to another run: a stored call gave {found[0]}, and gives "
        f"{found[1]} now. Likely causes: {'; '.join(causes)}; or an edit under an unchanged "
        "version. Undo the change, or name a new journal."
    )


def outdated(path: Path, found: tuple[str, str], copy: Path) -> str:
    return (
        f"The journal {path} was written by another version of desim, and its results no longer "
        f"hold ({found[0]} then, {found[1]} now). They were moved to {copy}."
    )


def unused_calls(unused: int) -> Diagnostic:
    return Diagnostic(
        "journal_unused",
        f"{unused:,} of the journal's calls were not used. Another version of desim wrote it, and "
        "this one's search asked for different calls. The journal still holds them all.",
        severity="note",
    )


def ambiguous_keys(count: int) -> Diagnostic:
    return Diagnostic(
        "journal_ambiguous",
        f"{count:,} of the journal's calls were simulated again: it was written in format 1, which "
        "could not tell such settings apart. Results that it gave before may have been wrong.",
        severity="note",
    )


def opaque(parts: str) -> Diagnostic:
    return Diagnostic(
        "journal_unidentified",
        f'A journal cannot tell whether this has changed: {parts}. Give version="1" '
        "(--model-version), and change that text whenever it does.",
    )


def version_override(version: str, changes: str) -> Diagnostic:
    return Diagnostic(
        "journal_version_given",
        f"The journal was resumed because of version={version!r}, despite these changes: "
        f"{changes}.",
    )


def other_python(then: str) -> Diagnostic:
    return Diagnostic(
        "journal_other_python",
        f"The journal was written under Python {then}, so the model's code could not be compared. "
        "Only its plain values and the calls that were rerun were.",
    )


def unknown_python(reason: str) -> Diagnostic:
    return Diagnostic(
        "unknown_python",
        f"The journal reads the model's bytecode, but {reason}. It may miss a change to the model, "
        "or take a change of layout for one.",
    )


def shared_iterator(kind: str) -> Diagnostic:
    return Diagnostic(
        "shared_iterator",
        f"A setting holds an iterator ({kind}) that cannot be copied. Each call goes on where the "
        "last one left it, so replications are not independent. Pass a list, and make the iterator "
        "inside the model.",
    )


def check_failed(error: Exception) -> Diagnostic:
    return Diagnostic(
        "check_failed",
        f"A result could not be checked by making its call in this process. {_first_line(error)}",
    )


def not_parallel(reason: Exception) -> Diagnostic:
    return Diagnostic(
        "not_parallel",
        f"More cores would have helped, but all calls were made in this process. {reason}",
        severity="note",
    )


def pickled_by_reference(error: Exception) -> Diagnostic:
    return Diagnostic(
        "modules_reimported",
        "Your modules could not be sent to the workers as they are now, so the workers imported "
        f"their files, without any values that were set since. {_first_line(error)}",
    )


def unpicklable(names: Sequence[str]) -> Diagnostic:
    return Diagnostic(
        "modules_reimported",
        f"{_first_few(names)} cannot be sent to workers. They import it afresh, without any values "
        "that were set in it since.",
    )


def timeouts(errors: Sequence[Exception]) -> Diagnostic:
    calls = f"{len(errors):,} call{'s' * (len(errors) > 1)}"
    return Diagnostic("timeouts", f"{calls} timed out, and counted as unstable. {errors[0]}")


def _state(changed: Sequence[str]) -> str:
    return f"{_first_few(changed)}, which the model changes as it runs"


def _first_few(names: Sequence[str]) -> str:
    return ", ".join(names[:3]) + " and more" * (len(names) > 3)


def _first_line(error: Exception) -> str:
    return str(error).partition("\n")[0]
