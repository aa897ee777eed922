"""`desim staff`: how many agents one interval needs, by Erlang C or, with patience, Erlang A.

Nothing is simulated. Both formulas take the interval to be in a steady state of its own.
"""

import math
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from typer import Option

from desim import checks
from desim.app import flags
from desim.app.data_commands import _duration
from desim.app.output import Destinations
from desim.clock import SECONDS_IN, Clock
from desim.diagnostics import Diagnostic, formatted
from desim.display.tables import Table, Tabular
from desim.errors import InputError
from desim.files import to_json

_NEIGHBOURS = 2  # counts shown on each side of the answer
_DEFAULT_TARGET = "0.8"
_MOST_AGENTS = 1_000_000  # the formulas take time and memory in proportion
_NOTABLE_ABANDONMENT = 0.1
_LABELS = {
    "service_level": "service level",
    "asa": "ASA",
    "abandonment": "abandonment",
    "occupancy": "occupancy",
}


class Demand(NamedTuple):
    """So many `arrivals` in an interval of length `every`. Times are in `time_unit`."""

    arrivals: float
    every: float
    service_mean: float
    wait_limit: float | None
    patience: float | None
    shrinkage: float
    time_unit: str

    @property
    def offered_load(self) -> float:
        return self.arrivals / self.every * self.service_mean


@dataclass(frozen=True, repr=False)
class StaffAnswer(Tabular):
    """The fewest `agents` that meet all `targets`, and a row for each count near that."""

    demand: Demand
    targets: dict[str, float]
    agents: int
    rows: list[dict[str, Any]]

    @property
    def formula(self) -> str:
        return "Erlang C" if self.demand.patience is None else "Erlang A"

    @property
    def chosen(self) -> dict[str, Any]:
        return next(row for row in self.rows if row["agents"] == self.agents)

    def diagnostics(self) -> list[Diagnostic]:
        found, abandonment = [], self.chosen["abandonment"]
        if abandonment > _NOTABLE_ABANDONMENT and "abandonment" not in self.targets:
            text = f"At this staffing {abandonment:.0%} abandon. Cap that with --max-abandoned."
            found.append(Diagnostic("high_abandonment", text))
        if self.demand.service_mean > self.demand.every:
            text = (
                "A service outlasts the interval, so work carries over from earlier ones, and this "
                "answer holds only if the volume is steady for much longer. Check the units, or "
                "simulate the day: desim draft."
            )
            found.append(Diagnostic("long_service", text))
        return found

    def table(self) -> Table:
        demand = self.demand
        hidden = {"service_level": demand.wait_limit is None, "abandonment": not demand.patience}
        figures = [name for name in _LABELS if not hidden.get(name)]
        counts = ["agents", "people"] if demand.shrinkage else ["agents"]
        rows = [
            [
                *(f"{row[name]:,}" for name in counts),
                *(self._shown(name, row[name]) for name in figures),
                "the answer" if row is self.chosen else row["misses"] and f"misses {row['misses']}",
            ]
            for row in self.rows
        ]
        columns = [*counts, *map(_LABELS.__getitem__, figures), ""]
        notes = [*self._assumptions(), *map(self._definitions().__getitem__, figures + counts[1:])]
        return Table(columns, rows, notes, headline=[self._headline()])

    def records(self) -> list[dict[str, Any]]:
        return self.rows

    def to_json(self) -> str:
        content = {
            "agents": self.agents,
            "people": self.chosen["people"],
            "formula": self.formula,
            **self.demand._asdict(),
            "offered_load": self.demand.offered_load,
            "targets": self.targets,
            "rows": self.rows,
            "warnings": formatted(self.diagnostics()),
        }
        return to_json("staff", content)

    def _headline(self) -> str:
        goals = [
            f"{_LABELS[name]} {'at least' if name == 'service_level' else 'at most'} "
            + (self._words(bound) if name == "asa" else _percent(bound))
            for name, bound in self.targets.items()
        ]
        people = f", or {self.chosen['people']:,} to schedule," if self.demand.shrinkage else ""
        return f"{self.agents:,} agent{'s' * (self.agents != 1)}{people} for {', '.join(goals)}."

    def _assumptions(self) -> list[str]:
        demand = self.demand
        callers = (
            f"callers who abandon after an exponential time with mean {self._words(patience)}"
            if (patience := demand.patience)
            else "callers who never abandon (--patience lets them)"
        )
        return [
            f"By {self.formula}, for {demand.arrivals:,.10g} arrivals in "
            f"{self._words(demand.every)} and a mean handle time (AHT) of "
            f"{self._words(demand.service_mean)}: an offered load of {demand.offered_load:,.6g} "
            "erlangs.",
            "It assumes Poisson arrivals at a steady rate, exponential handle times, one "
            f"first-come, first-served queue, and {callers}.",
        ]

    def _definitions(self) -> dict[str, str]:
        limit = self.demand.wait_limit
        within = f"within {self._words(limit)}" if limit else "at once"
        return {
            "service_level": f"Service level: the share of all arrivals answered {within}.",
            "asa": "ASA, the average speed of answer: the mean wait of those who are answered.",
            "abandonment": "Abandonment: the share of arrivals who leave unanswered.",
            "occupancy": "Occupancy: the share of agents' time spent on calls.",
            "people": "People: how many to schedule, when shrinkage (breaks, training and absence) "
            f"takes {_percent(self.demand.shrinkage)} of their time.",
        }

    def _shown(self, name: str, value: float) -> str:
        if name != "asa":
            return f"{value:.1%}"
        if math.isinf(value):
            return "unbounded"
        seconds = value * SECONDS_IN[self.demand.time_unit]
        return "under 0.1 seconds" if seconds < 0.1 else self._words(value)

    def _words(self, duration: float) -> str:
        return Clock(self.demand.time_unit).in_words(duration)


def answer(demand: Demand, targets: dict[str, float]) -> StaffAnswer:
    """`targets` has a least service level, and a most for each other figure, if it has any."""
    from models.erlang import fewest_servers

    row = cache(partial(_row, demand, targets))
    guess = math.ceil(min(demand.offered_load, _MOST_AGENTS + 1))
    agents = fewest_servers(lambda count: not row(count)["misses"], guess) if demand.arrivals else 0
    counts = range(max(agents - _NEIGHBOURS, min(agents, 1)), agents + _NEIGHBOURS + 1)
    return StaffAnswer(demand, targets, agents, list(map(row, counts)))


def _row(demand: Demand, targets: dict[str, float], agents: int) -> dict[str, Any]:
    figures = dict(zip(_LABELS, _figures(demand, agents), strict=True))
    misses = [_LABELS[name] for name in targets if not _meets(name, figures[name], targets[name])]
    if math.isinf(figures["asa"]):
        misses = ["a steady state"]
    people = math.ceil(round(agents / (1 - demand.shrinkage), 6))
    row = {"agents": agents, "people": people, **figures, "misses": ", ".join(misses)}
    return row | ({"service_level": None} if demand.wait_limit is None else {})


def _meets(name: str, value: float, bound: float) -> bool:
    """A tie counts, whatever the rounding: 17 erlangs on 20 agents meet a cap of 85%."""
    is_tie = math.isclose(value, bound, rel_tol=1e-12)
    return is_tie or (value > bound if name == "service_level" else value < bound)


def _figures(demand: Demand, agents: int) -> tuple[float, float, float, float]:
    """In the order of `_LABELS`."""
    from models import erlang_a, mmc

    if agents > _MOST_AGENTS:
        raise InputError(
            f"This would take over {_MOST_AGENTS:,} agents, for an offered load of "
            f"{demand.offered_load:,.6g} erlangs. Check the targets, and the units of --every and "
            "--service-mean."
        )
    if not demand.arrivals:
        return 1.0, 0.0, 0.0, 0.0
    rates: dict[str, Any] = {
        "arrival_rate": demand.arrivals / demand.every,
        "service_rate": 1 / demand.service_mean,
        "servers": agents,
    }
    if demand.patience:
        found = erlang_a(**rates, patience=demand.patience, wait_limit=demand.wait_limit or 0)
        return found.on_time, found.wait_served, found.abandoned, found.utilization
    if agents <= demand.offered_load * (1 + 1e-12):  # the queue grows without bound
        return 0.0, math.inf, 0.0, 1.0
    queue = mmc(**rates)
    return 1 - queue.late(demand.wait_limit or 0), queue.wait, 0.0, queue.utilization


def _option(metavar: str, text: str) -> object:
    return Option(metavar=metavar, help=text)


def staff(
    arrivals: Annotated[float, _option("COUNT", "How many arrive in one interval.")],
    every: Annotated[str, _option("TIME", "The length of that interval, as in 30 or 1h.")],
    service_mean: Annotated[str, _option("TIME", "The mean handle time (AHT), as in 3 or 180s.")],
    wait_limit: Annotated[str | None, _option("TIME", "The service level's limit.")] = None,
    target: Annotated[str | None, _option("SHARE", "The service level; 0.8 by default.")] = None,
    asa: Annotated[str | None, _option("TIME", "The most that the ASA may be.")] = None,
    max_abandoned: Annotated[str | None, _option("SHARE", "The most who may abandon.")] = None,
    max_occupancy: Annotated[str | None, _option("SHARE", "A cap on agents' busy time.")] = None,
    patience: Annotated[str | None, _option("TIME", "The mean time to abandon.")] = None,
    shrinkage: Annotated[str, _option("SHARE", "Paid time not available for calls.")] = "0",
    time_unit: Annotated[str, Option(help="What plain times are in.")] = "minutes",
    json: Annotated[Path | None, Option("--json", help="Write it as JSON; - for stdout.")] = None,
    csv: Annotated[Path | None, Option("--csv", help="Write it as CSV; - for stdout.")] = None,
) -> None:
    """Say how many agents one interval needs, by Erlang C or A, with no study."""
    to, unit = Destinations([], json=json, csv=csv), Clock(time_unit).unit

    def time(flag: str, text: str) -> float:
        return checks.positive(flag, _duration(flag, text, unit))

    limit = _duration("--wait-limit", wait_limit, unit)
    demand = Demand(
        checks.non_negative("--arrivals", arrivals),
        time("--every", every),
        time("--service-mean", service_mean),
        None if limit is None else checks.finite("--wait-limit", limit),
        None if patience is None else time("--patience", patience),
        _share("--shrinkage", shrinkage, unreachable=1),
        unit,
    )
    targets = {}
    if wait_limit is not None:
        given = _DEFAULT_TARGET if target is None else target
        targets["service_level"] = _share("--target", given, unreachable=1)
    elif target is not None:
        raise InputError(
            "--target is a share answered within a limit. Add --wait-limit, as in 20s."
        )
    if asa is not None:
        targets["asa"] = time("--asa", asa)
    if max_abandoned is not None:
        if patience is None:
            raise InputError("--max-abandoned needs --patience, the mean time to abandon.")
        targets["abandonment"] = _share("--max-abandoned", max_abandoned, unreachable=0)
    if max_occupancy is not None:
        targets["occupancy"] = _share("--max-occupancy", max_occupancy, unreachable=0)
    if not targets:
        raise InputError(
            "Give a target: --wait-limit with --target, --asa, --max-abandoned or --max-occupancy."
        )
    found = answer(demand, targets)
    to.deliver(found, found.table(), found.diagnostics())


def _share(flag: str, text: str, *, unreachable: int) -> float:
    """A number from 0 to 1, or a percentage. No staffing would do for the end `unreachable`."""
    try:
        share = flags.share(text)
    except ValueError:
        share = math.nan
    if not 0 <= share <= 1:
        raise InputError(f"{flag} must be a share such as 0.25 or 25%, not {text!r}.")
    if share == unreachable:
        side = "less" if unreachable else "more"
        raise InputError(f"No staff is enough for {flag} {text}. Give {side} than {share:.0%}.")
    return share


def _percent(share: float) -> str:
    return f"{100 * share:.10g}%"
