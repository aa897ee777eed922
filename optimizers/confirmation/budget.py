"""The diagnostic that a budget was too small, which names one that would do."""

import math
from collections.abc import Sequence

from desim.diagnostics import Diagnostic
from desim.diagnostics.heavy_events import rounded_up
from optimizers.confirmation.runs import ConfirmationRuns
from optimizers.evaluator import Evaluator
from optimizers.gp.loop import free_variables

SMALL_BUDGET = "small_budget"
_TOO_FEW, _ENOUGH, _ENOUGH_IF_CONSTRAINED = 10, 40, 100  # calls for each variable
_UNSPENT = 4  # calls for each variable, beyond which a search has stopped of itself
_SAFETY = 2  # times the runs that would just decide
_TO_MOVE, _TO_MOVE_PER_VARIABLE = 200, 20  # calls, at least, to find and test a safer point
_MANY_VARIABLES = 30
_MIN_GROWTH, _MAX_GROWTH = 6.0, 200.0  # of the sample, for that
_MARGIN_IN_WIDTHS = 6  # so that the margin takes under half of the way from a limit to zero


def too_small_to_search(evaluator: Evaluator, budget: int) -> list[Diagnostic]:
    count = 0 if evaluator.local_model else free_variables(evaluator)
    if budget >= _TOO_FEW * count or evaluator.remaining > _UNSPENT * (count + 1):
        return []
    enough = count * (_ENOUGH_IF_CONSTRAINED if evaluator.constrained else _ENOUGH)
    text = (
        f"The budget of {budget:,} is too small for {count} variable{'s' * (count > 1)}, so the "
        f"answer may be far from the best. About {rounded_up(enough):,} would do."
    )
    return [Diagnostic(SMALL_BUDGET, text)]


def too_small_to_decide(trials: Sequence[ConfirmationRuns], untested: int = 0) -> list[Diagnostic]:
    """For those that are unclear only for lack of runs, and so many `untested` points."""
    calls, names = untested * _TO_MOVE / 2, dict[str, None]()
    for trial in (each for each in trials if each.is_open):
        unclear = {name: trial.runs_to_decide(name) for name in trial.named("unclear")}
        is_explained = any(each.code == "rare_heavy_event" for each in trial.run.diagnostics)
        if is_explained or not any(unclear.values()):
            continue
        needed = _SAFETY * max(filter(None, unclear.values()))
        # Where an event has not been seen, only more runs can bound it. Otherwise a move may.
        never_seen = trial.problem.names & trial.run.rare_event_outputs
        if trial.problem.space.directions.size and not never_seen:
            to_move = _calls_to_move(trial)
            needed = min(max(needed, to_move / 2), to_move)
        calls, names = calls + needed, names | dict.fromkeys(unclear)
    if not calls:
        return []
    more = f" and {len(names) - 1} more" * (len(names) > 1)
    tasks = [f'decide "{name}"{more}' for name in list(names)[:1]]
    tasks += [f"confirm {untested} further point{'s' * (untested > 1)}"] * bool(untested)
    enough = rounded_up(calls)
    text = (
        f"The budget was too small to {', or to '.join(tasks)}. About {enough:,} more calls "
        f"should do: decide({enough}), or --decide {enough} on the command line."
    )
    return [Diagnostic(SMALL_BUDGET, text)]


def _calls_to_move(trial: ConfirmationRuns) -> float:
    """Enough for a margin that is modest, beside both today's interval and each limit's size."""
    growth = _MIN_GROWTH
    for verdict in (trial.verdicts[name] for name in trial.named("unclear")):
        size, width = abs(verdict.value.mean) + abs(verdict.slack.mean), verdict.slack.half_width
        if size > 0 and math.isfinite(width):
            growth = max(growth, min((_MARGIN_IN_WIDTHS * width / size) ** 2, _MAX_GROWTH))
    least = _TO_MOVE + _TO_MOVE_PER_VARIABLE * min(trial.problem.space.size, _MANY_VARIABLES)
    return float(max(least, growth * len(trial.outcomes)))
