"""How often calibration's intervals cover planted parameters, and how often its verdicts are right.

The observed figures are synthetic: the means and standard errors of runs at the planted values.
In even trials all figures come from the same runs, and in odd ones each has runs of its own.
"""

import os
import time
from typing import Any, NamedTuple

import numpy as np
from common import for_each, run_sections
from reporting import show

import desim
import models
from optimizers import Integer, Real, calibrate

TRIALS = int(os.environ.get("TRIALS", 200))
BUDGET = 1000


class Case(NamedTuple):
    model: Any
    variables: dict[str, Any]
    planted: dict[str, Any]
    figures: list[str]
    records: int = 40


def one_draw(streams, care):
    return {"wait": streams["care"].exponential(care)}


def lindley(streams, care, gap):
    """A day of 100 customers at one server."""
    services = streams["care"].exponential(care, 100)
    walk = np.r_[0, np.cumsum(services - streams["gap"].exponential(gap, 100))]
    waits = (walk - np.minimum.accumulate(walk))[:-1]
    return {"wait": waits.mean(), "delayed": (waits > 0).mean(), "stay": (waits + services).mean()}


def hopper(streams, rate, capacity):
    return models.OreHopper(capacity=capacity, periods=2000)(streams, rate)


def product(streams, rate, share):
    return lindley(streams, care=rate * share, gap=10)


def station(name, mean, **options):
    return models.Station(name, desim.Exponential(mean=mean), **options)


ARRIVALS = desim.Exponential(rate=1)
LINE = models.QueueNetwork(
    [station("a", 0.5, arrivals=ARRIVALS), station("b", 0.5), station("c", 0.5)],
    {"a": {"b": 1}, "b": {"c": 1}},
    horizon=1000,
)
DESK = models.QueueNetwork([station("desk", 1, arrivals=ARRIVALS, servers=3)], horizon=1000)
DAY = models.QueueNetwork(
    [
        station(
            "phones",
            4,
            arrivals=desim.Schedule([0.8, 1.3, 1.7, 1.2, 1.5, 0.9], every=60),
            servers=desim.Schedule([4, 6, 7, 6, 6, 4], every=60),
            patience=desim.Exponential(mean=5),
            wait_limit=1,
        )
    ],
    days=2,
)
CASES = {
    "One exponential draw": Case(one_draw, {"care": Real(1, 20)}, {"care": 10}, ["wait"], 600),
    "A day at one server": Case(
        lindley,
        {"care": Real(1, 20), "gap": Real(2, 30)},
        {"care": 8, "gap": 10},
        ["wait", "delayed", "stay"],
    ),
    "Three stations in a line": Case(
        LINE,
        {"rates": Real(0.5, 5, size=3)},
        {"rates": [1.25, 2, 3]},
        ["wait", "time_in_system"],
    ),
    "Servers and their rate": Case(
        DESK,
        {"servers": Integer(1, 8, size=1), "rates": Real(0.1, 2, size=1)},
        {"servers": [3], "rates": [0.45]},
        ["wait", "utilization", "in_system"],
    ),
    "A day with abandonment": Case(
        DAY,
        {"demand": Real(0.5, 2), "rates": Real(0.1, 0.6, size=1)},
        {"demand": 1.1, "rates": [0.27]},
        ["on_time_by_interval", "abandoned", "throughput"],
    ),
    "The hopper": Case(
        hopper,
        {"rate": Real(4.5, 8), "capacity": Real(30, 200)},
        {"rate": 5.5, "capacity": 80},
        ["stock", "overflow", "cost"],
    ),
    "The inventory": Case(
        models.Inventory(months=12),
        {"s": Real(0, 45), "S": Real(45, 120)},
        {"s": 20, "S": 60},
        ["ordering", "holding", "fill_rate"],
    ),
}
PRODUCT = Case(
    product,
    {"rate": Real(2, 30), "share": Real(0.1, 1)},
    {"rate": 14, "share": 0.5},
    ["wait", "delayed"],
)


def observe(case: Case, trial: int) -> dict[str, tuple[Any, Any]]:
    seeds = [10**6 + 10 * trial + i * (trial % 2) for i in range(len(case.figures))]
    runs = {
        s: desim.replicate(case.model, case.planted, n=case.records, seed=s) for s in set(seeds)
    }
    found = {name: runs[seed][name] for name, seed in zip(case.figures, seeds, strict=True)}
    return {name: (each.mean, each.se) for name, each in found.items()}


def fitted(case: Case, trial: int, **changed: Any) -> Any:
    observed = observe(case, trial) | changed
    return calibrate(case.model, case.variables, observed, budget=BUDGET, seed=trial)


def coverage() -> None:
    def measure(task: tuple[str, int]) -> list[float]:
        case, began = CASES[task[0]], time.process_time()
        fit = fitted(case, task[1])
        each = [(fit.intervals[k], np.array(planted)) for k, planted in case.planted.items()]
        covered = np.hstack([interval.covers(planted) for interval, planted in each])
        widths = np.hstack([interval.half_width / planted for interval, planted in each])
        identified = np.hstack(list(fit.identified.values())).all()
        seconds = time.process_time() - began
        return [not fit.matches, identified, widths.mean(), seconds, *covered]

    def row(name: str) -> list[Any]:
        found = for_each(measure, [(name, trial) for trial in range(TRIALS)])
        mismatch, identified, _, _, *covered = found.mean(axis=0)
        width, seconds = np.median(found[:, 2:4], axis=0)
        shares = [f"{each:.1%}" for each in (mismatch, identified, width)]
        return [name, ", ".join(f"{each:.1%}" for each in covered), *shares, f"{seconds:.1f}"]

    columns = ["covered", "called a mismatch", "identified", "half-width", "seconds"]
    title = f"95% intervals of planted parameters: {TRIALS} trials of {BUDGET:,} calls"
    show(title, ["model", *columns], (row(name) for name in CASES))


def verdicts() -> None:
    def of_product(trial: int) -> list[bool]:
        fit = fitted(PRODUCT, trial)
        fixed = fit.combinations.get("rate * share")
        named = fixed is not None
        return [not any(fit.identified.values()), named, named and fixed.covers(7), not fit.matches]

    def of_pair(trial: int) -> list[bool]:
        # Three stations that each hold a customer for over a minute, in two minutes in all.
        fit = fitted(CASES["Three stations in a line"], trial, time_in_system=(2, 0.1))
        return [not fit.matches, "time_in_system" in fit.at_odds]

    for title, columns, measure in [
        (
            "A product of two unknowns",
            ["both unidentified", "product named", "product covered", "called a mismatch"],
            of_product,
        ),
        ("An impossible pair of figures", ["called a mismatch", "figure named"], of_pair),
    ]:
        shares = for_each(measure, range(TRIALS // 2)).mean(axis=0)
        show(f"{title}: {TRIALS // 2} trials", columns, [[f"{each:.0%}" for each in shares]])


if __name__ == "__main__":
    run_sections(coverage, verdicts)
