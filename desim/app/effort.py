"""Say at once if a command is going to run for very long."""

import time
from collections.abc import Callable
from typing import Any

from desim.app.plans import interval_length
from desim.clock import Clock

LONG_SECONDS = 600

# For a visit, a period or a step, on an ordinary core. They need only be right within a few-fold.
_COMPILED_SECONDS, _INTERPRETED_SECONDS = 6e-8, 6e-6
_TO_JUDGE_PACE = 5  # seconds


def expected_seconds(model: Any, calls: int) -> float | None:
    """For a built-in model, from the number of events that its description implies."""
    if not type(model).__module__.startswith("models."):
        return None
    if hasattr(model, "stations"):
        length = (
            model.days * len(model.intervals) * interval_length(model)
            if model.intervals
            else model.horizon
        )
        events = float(model.traffic.sum()) * (length + (model.warmup or 0))
    elif hasattr(model, "months"):
        events = model.months * (1 + 1 / model.demand_gap.mean)
    else:
        events = getattr(model, "periods", 0) or getattr(model, "steps", 0)
    is_compiled = getattr(model, "engine", "simpy") != "simpy"
    return float(calls * events * (_COMPILED_SECONDS if is_compiled else _INTERPRETED_SECONDS))


def notice(seconds: float | None) -> str:
    """Nothing for a run that is short."""
    if seconds is None or seconds < LONG_SECONDS:
        return ""
    years = seconds / (365 * 86_400)
    rough = f"{years:,.0f} years" if years > 2 else Clock("seconds").in_words(seconds, digits=1)
    return (
        f"This will take roughly {rough}. For less, shorten each replication or run fewer. "
        "Ctrl-C stops it, and --journal keeps what has been done."
    )


def pace_watcher(calls: int, say: Callable[[str], None]) -> Callable[[int], None]:
    """For a model whose cost shows only as it runs. Call it with the number of calls made."""
    began, said = time.monotonic(), False

    def watch(done: int) -> None:
        nonlocal said
        elapsed = time.monotonic() - began
        # The first call may have paid for imports and compiling.
        is_clear = elapsed > _TO_JUDGE_PACE * (1 if done > 2 else 12)
        if not said and is_clear and (text := notice(elapsed * (calls - done) / max(done, 1))):
            said = True
            say(text)

    return watch
