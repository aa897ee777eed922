"""The inputs of a study's model that were estimated from data, and how to replace them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from desim.data.input_models import InputDistribution, InputModel

_WORDS = {
    "arrivals": "the arrivals",
    "service": "the service times",
    "wrap_up": "the wrap-up times",
    "delay": "the delays before redials",
    "patience": "the patience",
    "batch": "the batch sizes",
    "uptime": "the times between breakdowns",
    "repair": "the repair times",
}


class Slot(NamedTuple):
    """Where a distribution goes in the model: the first three fields of a FittedInput."""

    key: str
    station: str | None = None
    of_class: str | None = None


@dataclass(frozen=True, eq=False)
class FittedInput:
    """`key` is the field that it fills: of the model, or of its `station`, pool or junction.

    unit_assumed: its plain numbers were taken to be in the study's unit, on no evidence.
    """

    key: str
    station: str | None
    of_class: str | None
    input_model: InputModel
    unit_assumed: bool = False

    def in_words(self, stations: int) -> str:
        whose = f" of {self.of_class}" * (self.of_class is not None)
        place = f" at {self.station}" * (self.station is not None and stations > 1)
        return _WORDS.get(self.key, f"the {self.key.replace('_', ' ')}") + whose + place


def with_distributions(
    model: Any, distributions: Mapping[FittedInput, InputDistribution], **changes: Any
) -> Any:
    """The same built-in model, with other distributions for these inputs."""
    if own := {
        each.key: distribution
        for each, distribution in distributions.items()
        if each.station is None
    }:
        return replace(model, **own, **changes)

    def changed(part: Any) -> Any:
        for each, distribution in distributions.items():
            if each.station == part.name:
                part = _with_distribution(part, each, distribution)
        return part

    kinds = ("stations", "pools", "junctions")
    return replace(model, **{k: list(map(changed, getattr(model, k))) for k in kinds}, **changes)


def _with_distribution(part: Any, fitted: FittedInput, distribution: InputDistribution) -> Any:
    key, name = fitted.key, fitted.of_class
    if key == "delay":
        return replace(part, redial=replace(part.redial, delay=distribution))
    if key in ("uptime", "repair"):
        return replace(part, breakdowns=replace(part.breakdowns, **{key: distribution}))
    return replace(
        part, **{key: distribution if name is None else {**getattr(part, key), name: distribution}}
    )
