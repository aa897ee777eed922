"""What a log shows of each of a station's inputs, and what the user has to add."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from desim import checks
from desim.app.plans import DEFAULT_TARGET
from desim.app.schema import LogTable
from desim.clock import Clock
from desim.data.fitting import MIN_OBSERVATIONS, fits_poorly, ranked_candidates
from desim.data.input_models import InputModel, fit_input
from desim.data.likelihood import FAMILIES
from desim.data.log import Log
from desim.data.observations import Observations
from desim.data.rate_profile import RateProfile
from desim.data.staffing import infer_staffing
from desim.errors import InputError
from desim.schedule import Schedule

_ENOUGH_FOR_EMPIRICAL = 200  # observations, which then describe themselves better than a fit does
_ENOUGH_FOR_SHAPE = 30
_DECISIVE_AIC_GAP = 6  # in AIC


@dataclass(frozen=True, kw_only=True)
class DraftOptions:
    """What the user asks for, and knows that the log does not show. Times are in `time_unit`."""

    wait_limit: float | None
    target: float | None = None
    asa: float | None = None
    max_abandoned: float | None = None
    max_occupancy: float | None = None
    overall: bool = False
    patience: float | None = None
    patterns: dict[str, Any] = field(default_factory=dict)
    time_unit: str = "minutes"
    service_mean: float | None = None
    service_sd: float | None = None
    staff: list[int] | None = None

    def __post_init__(self) -> None:
        Clock(self.time_unit)
        if self.wait_limit is None and self.target is not None:
            raise InputError("--target needs --wait-limit, as in --wait-limit 20s.")
        if (self.wait_limit, self.asa, self.max_abandoned) == (None, None, None):
            raise InputError("Give a target: --wait-limit, --asa or --max-abandoned.")
        for check, what, value in (
            (checks.non_negative, "The wait limit", self.wait_limit),
            (checks.fraction, "The target, a share such as 0.8,", self.target),
            (checks.fraction, "--max-abandoned, a share such as 0.05,", self.max_abandoned),
            (checks.fraction, "--max-occupancy, a share such as 0.85,", self.max_occupancy),
            (checks.positive, "--asa", self.asa),
            (checks.positive, "--patience", self.patience),
            (checks.positive, "The service mean", self.service_mean),
            (checks.positive, "The service sd", self.service_sd),
        ):
            if value is not None:
                check(what, value)

    @property
    def service_level(self) -> float:
        return self.target or DEFAULT_TARGET


@dataclass(frozen=True)
class DraftedInput:
    """A key of the station: its value, two comments on it, and its mean if it is a time."""

    value: Any
    summary: str
    detail: str = ""  # for the file only
    mean: float = 0.0
    column: str = ""  # the header that it came from, if that column has no role


def stated_service(mean: float, options: DraftOptions, source: str) -> DraftedInput:
    opening = f"Average handle time (AHT) {mean:g} {options.time_unit}, {source}"
    if options.service_sd is None:
        value = {"distribution": "exponential", "mean": mean}
        return DraftedInput(
            value, f"{opening}; assumed exponential, as no sd was given.", mean=mean
        )
    value = {"distribution": "lognormal", "mean": mean, "sd": options.service_sd}
    return DraftedInput(value, f"{opening}; assumed lognormal.", mean=mean)


def service(log: Log, table: LogTable, options: DraftOptions) -> DraftedInput:
    if options.service_mean is not None:
        return stated_service(options.service_mean, options, "as given")
    observed = log.service
    if observed is None or not observed.values.any():
        stay = f' If nobody waited, set --start to "{table.arrival}".' * bool(
            table.end and not table.start
        )
        raise InputError(
            f"{table.file} gives no service times.{stay} Set --start and --end, or --service, to "
            f"their columns. Or give --service-mean in {options.time_unit}, and --service-sd if "
            "known."
        )
    if options.service_sd is not None:
        raise InputError("--service-sd cannot apply without --service-mean. Leave it out.")
    ranked = [] if len(observed.values) >= _ENOUGH_FOR_EMPIRICAL else ranked_candidates(observed)
    # A bounded distribution would rule out any service longer than those few that were seen.
    best = next((each for each in ranked if not FAMILIES[each.name].bounded), None)
    mean = observed.values.mean()
    fits = best and not fits_poorly(best, len(observed.values))
    if best and fits and abs(best.distribution.mean - mean) < 0.02 * mean:
        return _from_log(fit_input(observed, best.name))
    return _from_log(fit_input(observed, "empirical"))


def patience(log: Log, options: DraftOptions) -> DraftedInput | None:
    if (mean := options.patience) is not None:
        summary = f"Mean patience {mean:g} {options.time_unit}, as given; assumed exponential."
        return DraftedInput({"distribution": "exponential", "mean": mean}, summary)
    found = _logged_patience(log)
    if options.max_abandoned is not None and not (found and found.value):
        raise InputError(
            "--max-abandoned needs the customers' patience, which the log does not show. Give "
            "--patience, their mean wait before abandoning."
        )
    return found


def _logged_patience(log: Log) -> DraftedInput | None:
    observed, customers = log.patience, log.customers
    if customers is None or not customers.abandoned.any():
        return None
    share = f"{customers.abandoned.sum():,} of {len(customers.abandoned):,} abandoned"
    if observed is None or len(observed.values) < MIN_OBSERVATIONS or not observed.values.any():
        return DraftedInput(
            None, f"{share}, which shows too little of their patience. All now wait."
        )
    found = _from_log(fit_input(observed, _patience_family(observed)))
    summary = f"{share}. The others' patience is censored: it outlasted their wait."
    return replace(found, summary=summary, detail=found.summary)


def _patience_family(observed: Observations) -> str:
    """Few customers show a long patience, so a shape needs strong evidence."""
    ranked = {each.name: each.aic for each in ranked_candidates(observed)}
    best = next(iter(ranked), "fit")
    is_thin = observed.diagnostics or len(observed.values) < _ENOUGH_FOR_SHAPE
    gap = ranked["exponential"] - ranked[best] if "exponential" in ranked else None
    return "exponential" if gap is not None and (is_thin or gap < _DECISIVE_AIC_GAP) else best


def _from_log(input_model: InputModel) -> DraftedInput:
    value = {"source": "log", "distribution": input_model.family}
    return DraftedInput(value, input_model.summary, mean=input_model.distribution.mean)


def arrivals(log: Log, profile: RateProfile) -> DraftedInput:
    summary = fit_input(log.arrivals, "schedule", as_arrivals=True).summary
    rates = profile.hourly_by_label()
    is_flat = len(set(rates.values())) == 1
    steady = "No change in the rate was found." if is_flat else "The rate seems to change a little."
    listed = [
        f"{label}={float(f'{rate:.3g}'):g}".replace(" ", "\xa0")  # so that it is not wrapped
        for label, rate in rates.items()
    ]
    summary += f" {profile.describe_change() or steady}"
    return DraftedInput({"source": "log"}, summary, f"Arrivals an hour: {', '.join(listed)}")


def staff(log: Log, schedule: Schedule, options: DraftOptions) -> DraftedInput:
    is_open = np.array(schedule.values) > 0
    if options.staff is not None:
        if len(options.staff) not in (1, is_open.sum()) or min(options.staff) < 1:
            raise InputError(
                f"--staff needs one number above 0, or one for each of {is_open.sum()} intervals."
            )
        given = np.zeros(len(is_open), int)
        given[is_open] = options.staff
        return DraftedInput(given.tolist(), "Today's staff, as given.")
    if (seen := infer_staffing(log)) is None:
        return DraftedInput(
            {"erlang_c": options.service_level},
            "The log does not show today's staff, so this is the Erlang C plan.",
            "To compare with today, list a number for each interval.",
        )
    counts, sure = seen.counts, seen.share_with_queues
    span = " to ".join(map(str, dict.fromkeys([counts[is_open].min(), counts.max()])))
    caveat = f" In {1 - sure:.0%} of the intervals nobody queued, so more may have been on duty."
    comment = f"Today's staff: {span}, by the most in service at once.{caveat * (sure < 1)}"
    return DraftedInput(counts.tolist(), comment, "Correct it if you know better.")
