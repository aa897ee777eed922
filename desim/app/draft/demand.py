"""What a draft takes for the demand: odd days, a trend, redials, and the variation of days."""

import numpy as np

from desim.app.draft.findings import DraftedInput, DraftOptions
from desim.app.schema import LogTable
from desim.app.units import in_unit
from desim.clock import SECONDS_IN
from desim.data.input_models import fit_input
from desim.data.log import Log
from desim.data.observations import Observations
from desim.data.periods import day_names, has_dates
from desim.data.redials import estimate_redials
from desim.data.trend import daily_volume
from desim.distributions import Exponential
from desim.errors import InputError

_ALPHA, _LEAST_VARIATION = 0.005, 0.02
_USUAL_REDIAL_DELAY = 600  # seconds
_MOST_NAMED = 6


def without_odd_days(log: Log, table: LogTable) -> tuple[LogTable, str]:
    """Odd quiet days, such as holidays, are left out unless the user has listed the days to omit.

    Odd busy days stay, since a plan has to meet such days too. The sentence names both kinds.
    """
    if table.without:
        return table.model_copy(update={"without": [d for d in table.without if d != "none"]}), ""
    bins, volume = log.bins, daily_volume(log.bins)
    quiet, busy = (day_names(bins, bins.days[each]) for each in (volume.quiet, volume.busy))
    sentences = [f"Far busier than usual, and kept: {_some(busy)}."] * bool(busy)
    if quiet and has_dates(bins):
        table = table.model_copy(update={"without": quiet})
        sentences.append(
            f"Far quieter than usual, and left out: {_some(quiet)}. --without none keeps them."
        )
    elif quiet:
        sentences.append(f"Far quieter than usual, and kept: {_some(quiet)}.")
    return table, " ".join(sentences)


def _some(days: list[str]) -> str:
    others = len(days) - _MOST_NAMED
    return ", ".join(days[:_MOST_NAMED]) + f" and {others} more" * (others > 0)


def with_trend(log: Log, table: LogTable) -> tuple[LogTable, str]:
    """Where the volume has a trend, the plan is for its latest level."""
    if (trend := daily_volume(log.bins).trend) is None:
        return table, ""
    change, weeks = 1 / trend[0] - 1, (np.ptp(log.bins.days) + 1) / 7
    sentence = (
        f"Volume {'rose' if change > 0 else 'fell'} by {abs(change):.0%} in {weeks:.0f} weeks."
    )
    if table.volume == "mean" or table.forecast:
        return table, sentence
    return table.model_copy(update={"volume": "latest"}), (
        f"{sentence} The plan is for the level of the last day. If the trend goes on, give a "
        "--forecast."
    )


def redial(log: Log, options: DraftOptions, has_patience: bool) -> DraftedInput | None:
    import models

    chance, delay, unit = options.redial, options.redial_delay, options.time_unit
    if chance == 0 or not (chance or has_patience):
        return None
    if not has_patience:
        raise InputError("--redial needs the customers' patience. Give --patience too.")
    if (found := estimate_redials(log)) is None and chance is None:
        return None
    source = "as given"
    if found and chance is None:
        chance, source = round(found.chance, 3), "by their ids"
    delay = delay or (found.delay if found else _USUAL_REDIAL_DELAY / SECONDS_IN[unit])
    summary = (
        f"{chance:.0%} of those who abandon try again, {source}, after {in_unit(delay, unit)} on "
        "average. The arrival rates are of first attempts."
    )
    detail = found and (
        f"Within an hour, {found.after_abandoning:.0%} of those who abandoned came again, and "
        f"{found.after_service:.0%} of those who were served."
    )
    assert chance is not None
    delays = DraftedInput.of(Exponential(mean=delay), "")
    rule = models.Redial(chance=chance, delay=delays.distribution)
    return DraftedInput({"chance": chance, "delay": delays.value}, summary, detail or "", rule)


def day_variation(planned: Observations, options: DraftOptions) -> DraftedInput | None:
    if (given := options.day_variation) is not None:
        return DraftedInput(given, f"Days vary by {given:.0%}, as given.")
    assert planned.profile is not None
    p_value, variation = planned.profile.day_overdispersion
    if p_value >= _ALPHA or variation < _LEAST_VARIATION:
        return None
    summary = f"A day's volume varies by {variation:.0%}, beyond its pattern and beyond chance."
    return DraftedInput(round(min(variation, 1), 3), summary)


def arrivals(planned: Observations, table: LogTable) -> DraftedInput:
    summary, profile = fit_input(planned, "schedule", as_arrivals=True).summary, planned.profile
    assert profile is not None
    rates = profile.hourly_by_label()
    is_flat = len(set(rates.values())) == 1
    steady = "The rate is the same all day." if is_flat else "The rate seems to change a little."
    if profile.is_steady:
        steady = "This one interval is taken as a steady rate, so its queue does not start empty."
    steady = " ".join(
        [profile.describe_change() or steady, *(planned.notes if table.forecast else ())]
    )
    listed = [
        f"{label}={float(f'{rate:.3g}'):g}".replace(" ", "\xa0")  # so that it is not wrapped
        for label, rate in rates.items()
    ]
    summary = f"From {table.forecast}: " * bool(table.forecast) + summary
    summary += f" {steady}"
    return DraftedInput({"source": "log"}, summary, f"Arrivals an hour: {', '.join(listed)}")
