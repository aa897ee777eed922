"""A result's validation and input uncertainty, gathered for the terminal and the report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from desim.app.study import Study
from desim.app.units import with_unit
from desim.app.validation.finding import ValidationCheck
from desim.app.validation.input_uncertainty import InputUncertainty, input_uncertainty
from desim.app.validation.metrics import Metric, interval_metrics, network_metrics, scalar_metrics
from desim.app.validation.replay import RunRange
from desim.diagnostics import Diagnostic, formatted
from desim.display.tables import Table
from desim.estimate import Estimate
from desim.files import to_json
from desim.outputs import Settings
from optimizers import Front

_NOTICEABLE = 1.2  # times the width of the simulation's own confidence interval
_SLACK = 0.01  # by which a service level may fall short without a warning


@dataclass(frozen=True)
class Review:
    """headline: the leading metric with its input uncertainty. advice: what to measure next.

    dropped: what was left out of the data.
    """

    diagnostics: Sequence[Diagnostic] = ()
    checks: Sequence[ValidationCheck] = ()
    stations: int = 1
    uncertainty: Sequence[InputUncertainty] = ()
    advice: str = "Input uncertainty adds little."
    headline: str = ""
    dropped: Sequence[str] = ()

    @property
    def critical(self) -> list[Diagnostic]:
        return [each for each in self.diagnostics if each.severity == "critical"]

    @property
    def tables(self) -> list[Table]:
        found = [check.table for check in self.checks]
        return [*found, self.uncertainty_table] if self.uncertainty else found

    @property
    def uncertainty_table(self) -> Table:
        rows = [
            [
                with_unit(each.metric.label, each.metric.unit),
                _number(each.metric, each.metric.estimate.mean),
                *(_range(each.metric, ends) for ends in (each.metric.estimate, each.interval)),
            ]
            for each in self.uncertainty
        ]
        level = f"{self.uncertainty[0].interval.level:.0%} confidence interval"
        return Table(["", "estimate", level, "with input uncertainty"], rows, [self.advice])

    def to_json(self) -> str:
        intervals = [
            {
                "figure": each.metric.json_name or each.metric.label,
                "simulation": each.metric.estimate,
                "with_data": each.interval,
                "measure": each.cause and each.cause.in_words(self.stations),
            }
            for each in self.uncertainty
        ]
        replays = [
            {"finding": check.finding, "passed": check.passed}
            | {
                side: own and {k: _fields(v) for k, v in own.items()}
                for side, own in check.figures.items()
            }
            for check in self.checks
        ]
        warnings = formatted(self.diagnostics)
        return to_json("checks", {"replays": replays, "intervals": intervals, "warnings": warnings})


NO_REVIEW = Review()  # of a model that rests on no data


def review_settings(
    study: Study, settings: Settings, outputs: Mapping[str, Estimate], seed: int, resamples: int
) -> Review:
    """`outputs` are the estimates at these `settings`. 0 `resamples` skips input uncertainty."""
    if not outputs:  # the search was not confirmed
        return Review(study.diagnostics, dropped=study.dropped)
    network, problem = study.network, study.problem
    stations = len(network.stations) if network else 1
    diagnostics, checks = study.data_diagnostics(settings, seed), study.checks(settings, seed)
    review = Review(diagnostics, checks, stations, dropped=study.dropped)
    inputs = [each for each in study.fitted_inputs if each.input_model.is_uncertain]
    if not (inputs and resamples):
        return review
    metrics, by_interval = list(scalar_metrics(outputs)), []
    if network:
        metrics = list(network_metrics(network, problem, outputs, study.time_unit or ""))
        by_interval = list(interval_metrics(network, problem, outputs))
    found = input_uncertainty(study.model, inputs, settings, metrics + by_interval, seed, resamples)
    overall = found[: len(metrics)]
    at_risk = _targets_at_risk(overall) or _intervals_at_risk(found[len(metrics) :])
    review = replace(review, uncertainty=overall, diagnostics=[*review.diagnostics, *at_risk])

    # The objective leads if it is a metric, and otherwise the first metric that the data move.
    objective = (problem.objective.text if problem else "", ())
    moved = [each for each in overall if each.cause]
    lead = min(moved, key=lambda e: (e.metric.output, e.metric.index) != objective, default=None)
    if lead is None or lead.interval.half_width < _NOTICEABLE * lead.metric.estimate.half_width:
        return review
    assert lead.cause is not None
    advice = (
        f"More data on {lead.cause.in_words(stations)} would narrow this most. There are "
        f"{lead.cause.input_model.count:,} observations now, and four times as many would halve "
        "their part."
    )
    return replace(review, advice=advice, headline="" if _could_miss(lead) else _in_words(lead))


def review_front(study: Study, front: Front, resamples: int) -> Review:
    """Input uncertainty takes many more runs, so only the middle point is reviewed."""
    middle = len(front.points) // 2
    point, name = front.points[middle], f"point {middle + 1}"
    settings = {**front.problem.settings, **point.x}
    review = merged({name: review_settings(study, settings, point.outputs, front.seed, resamples)})
    headline = review.headline and f"{review.headline} That was estimated for {name} only."
    return replace(review, headline=headline)


def merged(reviews: Mapping[str, Review]) -> Review:
    """One review of several scenarios, with the checks and the advice of the first."""
    uncertainty = []
    for name, review in reviews.items():
        for each in review.uncertainty:
            label, json_name = each.metric.label, each.metric.json_name or each.metric.label
            metric = replace(
                each.metric, label=f"{name}: {label}", json_name=f"{name}: {json_name}"
            )
            uncertainty.append(replace(each, metric=metric))
    return replace(next(iter(reviews.values())), uncertainty=uncertainty)


def _could_miss(each: InputUncertainty) -> bool:
    target = each.metric.target
    return target is not None and each.interval.low < target - _SLACK <= each.metric.estimate.low


def _targets_at_risk(overall: list[InputUncertainty]) -> list[Diagnostic]:
    text = "There are too few data to be sure of the target of {:.0%}. {}"
    return [
        Diagnostic("input_uncertainty", text.format(each.metric.target, _in_words(each)), "on_time")
        for each in filter(_could_miss, overall)
    ]


def _intervals_at_risk(intervals: list[InputUncertainty]) -> list[Diagnostic]:
    if not (unsure := list(filter(_could_miss, intervals))):
        return []
    worst = min(unsure, key=lambda each: each.interval.low)
    text = (
        f"With input uncertainty, {len(unsure)} of the {len(intervals)} intervals might miss a "
        "target that they seem to meet, as each rests on few data. The service level at "
        f"{worst.metric.label} might fall to {worst.interval.low:.0%}."
    )
    return [Diagnostic("input_uncertainty", text, worst.metric.output)]


def _fields(value: RunRange | float) -> object:
    return value._asdict() if isinstance(value, RunRange) else value


def _in_words(each: InputUncertainty) -> str:
    metric, low, high = each.metric, each.interval.low, each.interval.high
    opening, unit = f"With input uncertainty, the {metric.label} is", f" {metric.unit}".rstrip()
    if metric.is_share:
        return f"{opening} {low:.0%} to {high:.0%}."
    if np.isinf(high):
        return f"{opening} {_number(metric, low)}{unit} or more, and may grow without limit."
    return f"{opening} {_range(metric, each.interval)}{unit}."


def _number(metric: Metric, value: float) -> str:
    if metric.is_share:
        return f"{np.clip(value, 0, 1):.1%}"
    if not np.isfinite(value):
        return "no limit"
    return f"{value:,.0f}" if abs(value) >= 100 else f"{max(value, metric.minimum):.3g}"


def _range(metric: Metric, interval: Estimate) -> str:
    return f"{_number(metric, interval.low)} to {_number(metric, interval.high)}"
