"""A result in plain sentences, claiming no more than its intervals support."""

import numpy as np

from desim.app.study import Study
from desim.app.summaries import interval, setting_rows
from desim.estimate import Estimate
from desim.tables import show_value
from optimizers import Result
from optimizers.fallback import Evidence

_NETWORK_OUTPUTS = {
    "in_system": "the mean number of customers present",
    "in_queue": "the mean number of customers waiting",
    "time_in_system": "a customer's mean time in the system",
    "throughput": "the throughput",
    "lost": "the share of customers lost",
}
_MOST_NAMED_CHANGES = 3


def output_words(study: Study, text: str) -> str:
    return _NETWORK_OUTPUTS.get(text, text) if study.network else text


def with_interval(estimate: Estimate) -> str:
    mean = estimate.rounded(estimate.mean)
    if not np.isfinite(estimate.half_width):
        return f"{mean} (with no interval)"
    if estimate.rounded(estimate.low) == estimate.rounded(estimate.high):
        return mean
    return f"{mean} ({estimate.level:.0%} interval {interval(estimate)})"


def recommendation(study: Study, result: Result) -> tuple[str, bool]:
    """One or two sentences, and whether the reader should hesitate."""
    subject = output_words(study, result.problem.objective.text)
    before = "today" if study.starts_today else "the starting point"
    change, gain = _change(study, result), result.improvement
    value = with_interval(result.value)
    statuses = {text: verdict.status for text, verdict in result.constraints.items()}
    broken = [text for text, status in statuses.items() if status == "violated"]
    if broken:
        seen = Evidence(result.samples, {}).saw_feasible
        opening = "No setting was confirmed to meet" if seen else "No setting was found that meets"
        return f"{opening} {' and '.join(broken)}. At the nearest, {subject} is {value}.", True
    if not np.isfinite(result.value.half_width):
        return (
            f"The search's best guess, which has not been confirmed: {change or 'change nothing'}.",
            True,
        )
    if not change:
        return (
            f"Keep the settings of {before}: nothing better was found, and {subject} is {value}.",
            False,
        )

    unclear = [text for text, status in statuses.items() if status == "unclear"]
    caveat = f" The runs could not show for sure that {' and '.join(unclear)} holds." * bool(
        unclear
    )
    opening = f"{change[0].upper()}{change[1:]}: {subject} becomes {value}"
    if np.isinf(gain.mean):
        return f"{opening}, where {before} is unstable.{caveat}", bool(unclear)
    if gain.low > 0:
        return f"{opening}, a gain of {with_interval(gain)} over {before}.{caveat}", bool(unclear)
    if result.problem.output_constraints and gain.high < 0:
        loss = with_interval(Estimate(-gain.mean, gain.se, -gain.high, -gain.low, gain.level))
        return (
            f"{opening}, which is {loss} worse than {before}, to meet the constraints.{caveat}",
            True,
        )
    return (
        f"No change was shown to beat {before}. The best guess is to {change}: {subject} becomes "
        f"{value}, and the gain is {with_interval(gain)}.{caveat}",
        True,
    )


def _change(study: Study, result: Result) -> str:
    problem = result.problem
    changed = [
        row
        for row in setting_rows(problem, problem.start, result.x)
        if show_value(row[1]) != show_value(row[2])
    ]
    if len(changed) > _MOST_NAMED_CHANGES:
        return f"change the {len(changed)} settings shown below"
    if study.network and list(problem.variables) == ["servers"]:
        return " and ".join(
            f"{'add' if new > old else 'remove'} {abs(new - old)} "
            f"server{'s' * int(abs(new - old) > 1)} at {name}"
            for name, old, new in zip(
                study.network.labels, problem.start["servers"], result.x["servers"], strict=True
            )
            if new != old
        )
    return " and ".join(
        f"change {name} from {show_value(old)} to {show_value(new)}" for name, old, new in changed
    )
