"""Trace-driven replay: simulate with the log's own arrival times in place of random ones.

A log is one short sample, so it is compared with the range of the model's runs of the same length.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.random import Generator

from desim.app.fitted_inputs import FittedInput, with_distributions
from desim.arrays import Array
from desim.clock import SECONDS_IN
from desim.data.observations import Observations
from desim.data.options import UNITS
from desim.errors import UnstableError
from desim.execution.jobs import Job
from desim.execution.runner import Runner
from desim.outputs import Outputs, Settings, point_values
from desim.schedule import LoggedArrivals, Schedule
from desim.streams import Streams

VALIDATED_OUTPUTS = ("on_time", "wait_served", "abandoned")
_MAX_ARRIVALS = 400_000  # beyond that, days from throughout the log stand for it
_CUSTOMER_BUDGET, _RUNS = 3_000_000, (8, 99)
_FIRST_REPLICATION = 5 * 10**12  # far from those of the result, so that the streams are independent


class RunRange(NamedTuple):
    """An output's mean over runs as long as the log, and the lowest and highest of them."""

    mean: float
    low: float
    high: float


# For each station and output. None if the staff cannot keep up with the arrivals at all.
Ranges: TypeAlias = list[dict[str, RunRange]] | None


class Replayer:
    def __init__(self, network: Any, fitted_inputs: Sequence[FittedInput]) -> None:
        self._network = network
        self._sources = [
            each
            for each in fitted_inputs
            if each.key == "arrivals"
            and each.station in network.labels
            and each.input_model.is_uncertain
            and not each.input_model.observed.latest  # the plan is not for those days
            and isinstance(each.input_model.distribution, Schedule) == bool(network.intervals)
        ]
        self._done: dict[str, tuple[Ranges, Ranges]] = {}

    @property
    def stations(self) -> list[int]:
        """Those whose arrivals can be replayed."""
        return list(dict.fromkeys(self._network.labels.index(s.station) for s in self._sources))

    def replay(self, settings: Settings, seed: int) -> tuple[Ranges, Ranges]:
        """With the log's arrivals, and with the model's."""
        key = repr((seed, {k: np.asarray(v).tolist() for k, v in settings.items()}))
        if key not in self._done:
            logged = self._with_arrivals(self._days)
            self._done[key] = (
                self._run_ranges(lambda _: logged, settings, seed),
                self._run_ranges(self._as_modelled, settings, seed),
            )
        return self._done[key]

    @cached_property
    def _days(self) -> dict[FittedInput, list[Array]]:
        """Arrival times by day of the schedule. Without a schedule, the whole log is one day."""
        days = {
            each: _days_of(each.input_model.observed, each.input_model.distribution)
            for each in self._sources
        }
        if self._network.intervals:
            return days
        return {each: [own[0] - own[0][0]] for each, own in days.items()}

    def _with_arrivals(self, days: Mapping[FittedInput, list[Array]]) -> Any:
        distributions: dict[FittedInput, LoggedArrivals] = {}
        for each, own in days.items():
            distribution = each.input_model.distribution
            if isinstance(distribution, Schedule):
                distributions[each] = LoggedArrivals(
                    distribution.values, distribution.every, distribution.repeat, own
                )
            else:
                length = min(times[-1] for [times] in days.values()) * (1 + 1e-6)
                kept = own[0][own[0] < length]
                distributions[each] = LoggedArrivals([1 / distribution.mean], length, False, [kept])
        return self._with_log_length(distributions, day_variation=0)

    def _with_log_length(self, distributions: Mapping[FittedInput, Any], **changes: Any) -> Any:
        changes |= {"days": max(map(len, self._days.values())), "percentiles": ()}
        if not self._network.intervals:
            changes |= {"horizon": "auto", "warmup": None, "engine": "auto"}
        return with_distributions(self._network, distributions, **changes)

    def _as_modelled(self, stream: Generator) -> Any:
        if self._network.intervals:
            return self._scheduled
        drawn = {}
        for each, [times] in self._days.items():
            distribution, gaps = each.input_model.distribution, np.diff(times)
            assert not isinstance(distribution, Schedule)
            observed = each.input_model.observed
            longest = (
                30 * distribution.mean
                if observed.count_table
                else observed.values.max() * (1 + 1e-6)
            )
            is_closure = gaps > longest
            fresh = np.where(is_closure, gaps, distribution.sample(stream, len(gaps)))
            drawn[each] = [np.r_[0, fresh.cumsum()]]
        return self._with_arrivals(drawn)

    @cached_property
    def _scheduled(self) -> Any:
        return self._with_log_length({})

    def _run_ranges(
        self, network_for: Callable[[Generator], Any], settings: Settings, seed: int
    ) -> Ranges:
        def model(streams: Streams) -> Any:
            return network_for(streams["log"])(streams, **settings)

        arrivals = sum(len(day) for days in self._days.values() for day in days)
        runs = int(np.clip(_CUSTOMER_BUDGET // arrivals, *_RUNS))
        numbers = range(_FIRST_REPLICATION, _FIRST_REPLICATION + runs)
        values = run_replications(model, {}, seed, numbers)
        if not all(values):
            return None
        samples = {name: np.array([each[name] for each in values]) for name in VALIDATED_OUTPUTS}
        return [
            {name: _run_range(own[:, station]) for name, own in samples.items()}
            for station in range(len(self._network.stations))
        ]


def run_replications(model: Any, settings: Settings, seed: int, numbers: range) -> list[Outputs]:
    """Each one's outputs, in this process and out of any journal; none if it is unstable."""
    with Runner(model, seed) as runner:
        outcomes = list(runner.run(Job(settings, i, keep_cycles=False) for i in numbers))
    return [{} if isinstance(each, UnstableError) else point_values(each) for each in outcomes]


def _run_range(values: Array) -> RunRange:
    known = values[np.isfinite(values)]
    if not len(known):
        return RunRange(np.nan, np.nan, np.nan)
    return RunRange(float(known.mean()), float(known.min()), float(known.max()))


def _days_of(observed: Observations, distribution: object) -> list[Array]:
    profile, timestamps = observed.profile, observed.timestamps
    if timestamps is not None and profile is None:  # in the study's own unit, whatever that is
        return [np.sort(timestamps.times)[:_MAX_ARRIVALS]]
    assert profile is not None
    seconds = np.sort(
        timestamps.seconds if timestamps else profile.bins.sample_times(Streams(0)["log"])
    )
    unit = UNITS[observed.unit or "seconds"]
    if not isinstance(distribution, Schedule):
        return [seconds[:_MAX_ARRIVALS] / unit]
    _, periods, times = profile.locate(seconds)
    count = len(profile.bins.days) if not profile.by_weekday else periods.max() + 1
    days = np.split(
        times / SECONDS_IN[observed.unit or ""], periods.searchsorted(np.arange(1, count))
    )
    kept = max(round(len(days) * min(_MAX_ARRIVALS / len(times), 1)), 1)
    return [days[i] for i in ((np.arange(kept) + 0.5) * len(days) / kept).astype(int)]
