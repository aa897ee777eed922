"""How often the intervals cover the truth, and what common random numbers gain."""

import numpy as np
from common import OPTIMUM, for_each, network_minimum, run_sections
from reporting import show

import desim
import models

METHODS = ("classical", "jackknife", "corrected")


def mm1() -> None:
    def covered(task: tuple[float, int, int]) -> list[bool]:
        load, count, trial = task
        rng, size = desim.Streams(1, trial)["queue"], int(4 * count / (1 - load)) + 2000
        walk = np.r_[0, np.cumsum(rng.exponential(1, size) - rng.exponential(1 / load, size))]
        waits = walk - np.minimum.accumulate(walk)  # Lindley's recursion
        starts = np.flatnonzero(waits == 0)[: count + 1]
        cycles = desim.Cycles.from_totals(
            {"wait": np.add.reduceat(waits, starts)[:-1]}, np.diff(starts)
        )
        return [
            cycles.estimate("wait", 0.9, method).covers(load / (1 - load)) for method in METHODS
        ]

    rows = [
        [load, count, *for_each(covered, ((load, count, i) for i in range(2000))).mean(axis=0)]
        for load in (0.5, 0.8)
        for count in (100, 1000)
    ]
    show(
        "M/M/1 mean wait: coverage of 90% intervals, 2,000 trials",
        ["load", "cycles", *METHODS],
        rows,
    )


def network() -> None:
    def trial(seed: int) -> tuple[bool, int]:
        cycles = models.seven_node_network(109_000)(desim.Streams(seed), rates=OPTIMUM)
        return cycles.estimate("in_system").covers(network_minimum()), cycles.count

    covered, counts = for_each(trial, range(1, 301)).mean(axis=0)
    show(
        "Seven nodes at the optimum, 300 trials",
        ["mean cycles", "95% intervals cover"],
        [[counts, covered]],
    )

    rows = []
    for engine in ("compiled", "uniformized"):
        factors = []
        for origin in range(7):
            moved = np.array(OPTIMUM) + 0.1 * (np.eye(7)[(origin + 1) % 7] - np.eye(7)[origin])
            scenarios = {"best": {"rates": OPTIMUM}, "moved": {"rates": moved}}
            both = desim.compare(models.seven_node_network(engine=engine), scenarios, n=200, seed=1)
            factors.append(both.difference("moved", "best").variance_reduction["in_system"])
        rows.append([engine, min(factors), np.median(factors), max(factors)])
    show(
        "Variance reduction when 0.1 of rate moves to the next node",
        ["engine", "least", "median", "most"],
        rows,
    )


if __name__ == "__main__":
    run_sections(mm1, network)
