"""A watched resource's figures by time of day, gathered from the outputs of a run."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from desim.estimate import Estimate
from desim.pooling import Counts
from desim.tables import Table, narrow_tables

SUFFIX = "_by_interval"
FIGURES = (
    "arrivals",
    "staff",
    "utilization",
    "level",
    "queue",
    "wait",
    "delayed",
    "abandoned",
    "on_time",
)


@dataclass(frozen=True)
class Profile:
    """Each of the `figures` has an entry for each interval, `every` units of time long."""

    name: str
    every: float
    figures: dict[str, Estimate]

    @property
    def outputs(self) -> list[str]:
        return [f"{self.name}_{figure}{SUFFIX}" for figure in self.figures]

    @property
    def starts(self) -> list[float]:
        intervals = len(next(iter(self.figures.values())).mean)
        return [index * self.every for index in range(intervals)]

    def tables(self) -> Iterator[Table]:
        return narrow_tables(f"{self.name}, from", self.starts, self.figures)


def profiles(pooled: Mapping[str, Counts], estimates: Mapping[str, Estimate]) -> dict[str, Profile]:
    """By the name that each resource was watched under. A renamed output stays a plain array."""
    found: dict[str, Profile] = {}
    for figure in FIGURES:
        for output, counts in pooled.items():
            name = output.removesuffix(f"_{figure}{SUFFIX}")
            if counts.every and name != output:
                profile = found.setdefault(name, Profile(name, counts.every, {}))
                profile.figures[figure] = estimates[output]
    return found
