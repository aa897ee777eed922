"""What a log shows of each of a station's inputs, and what the user has to add."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from desim import checks
from desim.app.plans import DEFAULT_TARGET
from desim.app.schema import LogTable
from desim.app.units import in_unit
from desim.app.validation.observed import observed_tallies
from desim.arrays import Array
from desim.clock import SECONDS_IN, Clock
from desim.data.fitting import MIN_OBSERVATIONS, fits_poorly, ranked_candidates
from desim.data.input_models import InputModel, fit_input
from desim.data.likelihood import FAMILIES
from desim.data.log import Log
from desim.data.observations import Observations
from desim.data.rate_profile import RateProfile
from desim.data.staffing import infer_staffing
from desim.distributions import Distribution, Exponential, Lognormal, declared_sd
from desim.errors import InputError

_ENOUGH_FOR_EMPIRICAL = 200  # observations, which then describe themselves better than a fit does
_ENOUGH_FOR_SHAPE = 30
_DECISIVE_AIC_GAP = 6  # in AIC
_LONG_SERVICE = 0.25  # of an interval
_STAFF_SOURCES = {
    "column": "as the log gives it, on average",
    "ids": "by the servers' ids, from each one's first service to the last",
    "services": "by the number in service at once",
}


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
    shrinkage: float | None = None
    wrap_up: float | None = None
    redial: float | None = None
    redial_delay: float | None = None
    day_variation: float | None = None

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
            (checks.positive, "--wrap-up", self.wrap_up),
            (checks.positive, "--redial-delay", self.redial_delay),
            (checks.positive, "The service mean", self.service_mean),
            (checks.positive, "The service sd", self.service_sd),
        ):
            if value is not None:
                check(what, value)
        for key in ("shrinkage", "redial", "day_variation"):
            if not 0 <= (getattr(self, key) or 0) < 1:
                flag = key.replace("_", "-")
                raise InputError(f"--{flag} must be a share from 0 to under 1, such as 0.3 or 30%.")

    @property
    def service_level(self) -> float:
        return self.target or DEFAULT_TARGET


@dataclass(frozen=True)
class DraftedInput:
    """A key of the study: its value, two comments on it, and the object that it stands for."""

    value: Any
    summary: str
    detail: str = ""  # for the file only
    distribution: Any = None
    column: str = ""  # the header that it came from, if that column has no role

    @classmethod
    def of(cls, times: Distribution, summary: str, detail: str = "") -> Self:
        """For an exponential distribution, or a lognormal with the same mean and sd."""
        value = {"distribution": "exponential", "mean": float(f"{times.mean:.4g}")}
        if not times.is_exponential:
            value |= {"distribution": "lognormal", "sd": float(f"{declared_sd(times):.4g}")}
        return cls(value, summary, detail, times)


def stated_service(mean: float, options: DraftOptions, source: str) -> DraftedInput:
    opening = f"Average handle time (AHT) {mean:g} {options.time_unit}, {source}"
    if options.service_sd is None:
        value = {"distribution": "exponential", "mean": mean}
        summary = f"{opening}; assumed exponential, as no sd was given."
        return DraftedInput(value, summary, distribution=Exponential(mean=mean))
    value = {"distribution": "lognormal", "mean": mean, "sd": options.service_sd}
    times = Lognormal(mean=mean, sd=options.service_sd)
    return DraftedInput(value, f"{opening}; assumed lognormal.", distribution=times)


def shift_end(service: DraftedInput, profile: RateProfile, options: DraftOptions) -> str:
    every = profile.bins.every / SECONDS_IN[options.time_unit]
    return "handover" if service.distribution.mean > _LONG_SERVICE * every else "finish"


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


def patience(log: Log, options: DraftOptions, service: DraftedInput) -> DraftedInput | None:
    if (mean := options.patience) is not None:
        summary = f"Mean patience {mean:g} {options.time_unit}, as given; assumed exponential."
        value = {"distribution": "exponential", "mean": mean}
        return DraftedInput(value, summary, distribution=Exponential(mean=mean))
    found = _logged_patience(log) if log.customers else _exported_patience(log, service)
    if options.max_abandoned is not None and not (found and found.value):
        raise InputError(
            "--max-abandoned needs the customers' patience, which the log does not show. Give "
            "--patience, their mean wait before abandoning."
        )
    return found


def _exported_patience(log: Log, service: DraftedInput) -> DraftedInput | None:
    """If patience is exponential, its mean is the mean wait over the abandonment rate."""
    observed = observed_tallies(log, 0)
    if "abandoned" not in observed:
        return None
    share, unit = observed["abandoned"].mean, log.arrivals.unit
    mean, source = (
        service.distribution.mean,
        "is assumed, as the AHT, and any lost time rests on that",
    )
    if "wait_served" in observed and observed["wait_served"].mean:
        mean, source = observed["wait_served"].mean / share, "follows from the ASA"
    summary = f"{share:.1%} abandoned. A mean patience of {in_unit(mean, unit)} {source}."
    return DraftedInput.of(Exponential(mean=mean), summary)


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
    return DraftedInput(value, input_model.summary, distribution=input_model.distribution)


def staff(log: Log, options: DraftOptions) -> tuple[DraftedInput, Array | None]:
    """Today's usual staff; and that of each day and interval, unless the log does not show it."""
    profile = log.arrivals.profile
    assert profile is not None
    is_open = np.array(profile.schedule(options.time_unit).values) > 0
    if options.staff is not None:
        if len(options.staff) not in (1, is_open.sum()) or min(options.staff) < 1:
            raise InputError(
                f"--staff needs one number above 0, or one for each of {is_open.sum()} intervals."
            )
        given = np.zeros(len(is_open), int)
        given[is_open] = options.staff
        return DraftedInput(given.tolist(), "Today's staff, as given."), profile.each_day(given)
    if (seen := infer_staffing(log)) is None:
        summary = (
            "The log does not show today's staff, so this is the Erlang C plan, and no lost time "
            "can be found. Measure the staff on duty, and give it as --staff."
        )
        detail = "To compare with today, list a number for each interval."
        return DraftedInput({"erlang_c": options.service_level}, summary, detail), None
    counts, sure = seen.counts, seen.share_with_queues
    span = " to ".join(map(str, dict.fromkeys([counts[is_open].min(), counts.max()])))
    caveat = f" In {1 - sure:.0%} of the intervals nobody queued, so more may have been on duty."
    comment = f"Today's staff: {span}, {_STAFF_SOURCES[seen.source]}.{caveat * (sure < 1)}"
    by_day = profile.each_day(counts) if seen.by_day is None else seen.by_day
    return DraftedInput(counts.tolist(), comment, "Correct it if you know better."), by_day
