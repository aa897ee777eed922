"""An input of a study's model that came from data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from desim.data.laws import Law, Measured

_WORDS = {"arrivals": "the arrivals", "service": "the service times", "patience": "the patience"}


@dataclass(frozen=True, eq=False)
class Measurement:
    """`key` is the field that it fills: of the `station` with that name, or else of the model.

    names_no_unit: its plain numbers were taken to be in the study's unit, on no evidence.
    """

    key: str
    station: str | None
    measured: Measured
    names_no_unit: bool = False

    def in_words(self, stations: int) -> str:
        place = f" at {self.station}" * (self.station is not None and stations > 1)
        return _WORDS.get(self.key, f"the {self.key.replace('_', ' ')}") + place


def with_laws(model: Any, laws: Mapping[Measurement, Law], **changes: Any) -> Any:
    """The same built-in model, with other laws in the places of these measurements."""
    by_owner: dict[str | None, dict[str, Law]] = {}
    for measurement, law in laws.items():
        by_owner.setdefault(measurement.station, {})[measurement.key] = law
    if None in by_owner:
        return replace(model, **by_owner[None], **changes)
    stations = [replace(s, **by_owner[s.name]) if s.name in by_owner else s for s in model.stations]
    return replace(model, stations=stations, **changes)
