"""How often a constrained search ends "met", how often that is false, and what the margin costs."""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from common import for_each, run_sections, two_constraint_problem, two_constraint_truth
from reporting import show
from scipy.special import ndtr, ndtri
from suite import family
from suite.case import Case, Disguised, RunNoise
from suite.parts import polished

import models
from desim import Exponential, Streams
from desim.arrays import Array
from optimizers import Integer, Problem, Real, Result, solve

SEEDS = range(1, 21)
DECIDING = 2000


class Known(NamedTuple):
    """`at(seed)` gives a problem, and a judge of an answer's excess cost and its feasibility."""

    name: str
    kind: str
    budget: int
    at: Callable[[int], tuple[Problem, Callable[[Any], tuple[float, bool]]]]


def from_suite(case: Case, kind: str, budget: int) -> Known:
    def at(seed: int) -> tuple[Problem, Callable[[Any], tuple[float, bool]]]:
        disguised = Disguised(case, seed)

        def judge(x: Any) -> tuple[float, bool]:
            found = case.truth(disguised.own(np.array(list(x.values()), float)))
            least = case.truth(case.optimum)[0]
            return (found[0] - least) / abs(least), bool((found[1:] <= 1e-9).all())

        return disguised.problem(), judge

    return Known(case.name, kind, budget, at)


def synthetic() -> Iterator[tuple[Case, str, int]]:
    sizes, prices = np.linspace(4, 15, 12), np.resize([3, 1, 2], 12)

    def twelve(x: Array, rng: RunNoise | None = None) -> Array:
        met = (
            (rng.shared.normal(50, sizes, (100, 12)) < x).mean(axis=0)
            if rng
            else ndtr((x - 50) / sizes)
        )
        return np.r_[prices @ x, 0.9 - met]

    best = 50 + sizes * ndtri(0.9)
    yield (
        Case("depots12", 0, "r" * 12, 40, 110, 95, best, twelve, twelve),
        "12 reals, 12 shares",
        2000,
    )

    def flood(x: Array, rng: RunNoise | None = None) -> Array:
        chance = rng.shared.normal(100, 10) > x[0] if rng else ndtr((100 - x[0]) / 10)
        return np.array([x[0], chance - 0.02])

    best = [100 + 10 * ndtri(0.98)]
    yield Case("dike1", 0, "r", 90, 160, 150, best, flood, flood), "1 real, a 2% event", 2000

    def loss(x: Array, rng: RunNoise | None = None) -> Array:
        mean = math.exp(-x[0] / 2) + 2 * math.exp(-x[1] / 3)
        return np.array([x[0] + 2 * x[1], mean * (rng.factor(0.8, 0.8) if rng else 1) - 0.01])

    best = polished(loss, [12, 17], 0, 40)
    yield Case("losses2", 0, "rr", 5, 40, 30, best, loss, loss), "2 reals, lognormal", 1000


def seven_nodes(seed: int) -> tuple[Problem, Callable[[Any], tuple[float, bool]]]:
    network = models.seven_node_network()
    arrivals = float(
        network.exact(rates=[7] * 7)["in_system"] / network.exact(rates=[7] * 7)["time_in_system"]
    )
    least = network.traffic.sum() + np.sqrt(network.traffic).sum() ** 2 / arrivals
    problem = Problem(
        network,
        {"rates": Real(0, 20, size=7)},
        start={"rates": [7] * 7},
        minimize="sum(rates)",
        subject_to=["time_in_system <= 1"],
    )
    return problem, lambda x: (
        x["rates"].sum() / least - 1,
        network.exact(**x)["time_in_system"] <= 1,
    )


def four_stations(seed: int = 0) -> tuple[Problem, Callable[[Any], tuple[float, bool]]]:
    figures = [("a", 1, 3), ("b", 0.6, 0), ("c", 1.5, 1), ("d", 0.8, 0)]
    stations = [
        models.Station(
            name, Exponential(rate=rate), arrivals=Exponential(rate=outside) if outside else None
        )
        for name, rate, outside in figures
    ]
    routing = {"a": {"b": 0.6, "c": 0.3}, "b": {"c": 0.2, "d": 0.5}, "c": {"d": 0.4}}
    model, costs = models.QueueNetwork(stations, routing), np.array([3, 5, 2, 4])

    def holds(servers: Any) -> bool:
        return bool(model.exact(servers=servers)["wait"].max() <= 0.2)

    grid = itertools.product(*(range(int(low), 8) for low in model.limits()["servers"][0]))
    least = min(costs @ each for each in grid if holds(each))
    goal = {"minimize": f"dot({costs.tolist()}, servers)", "subject_to": ["wait <= 0.2"]}
    problem = Problem(model, {"servers": Integer(1, 15, size=4)}, **goal)
    return problem, lambda x: (costs @ x["servers"] / least - 1, holds(x["servers"]))


def problems() -> list[Known]:
    suite = {
        c.name: c for kind in ("reals", "integers") for c in family(f"{kind} with constraints")
    }
    chosen = [
        ("disc2", "2 reals", 500),
        ("capacity5", "5 reals", 500),
        ("two fences4", "4 reals, 2 constraints", 500),
        ("stock-outs3", "3 reals, a 10% event", 1000),
        ("fill rates6", "6 reals, 6 shares", 1000),
        ("desks5", "5 integers, 5 constraints", 300),
        ("shifts8", "8 integers, 10 constraints", 1000),
        ("stations6", "6 integers", 500),
        ("depot8", "8 integers", 500),
    ]
    return [
        *(from_suite(suite[name], kind, budget) for name, kind, budget in chosen),
        *itertools.starmap(from_suite, synthetic()),
        Known(
            "TwoConstraints",
            "2 reals, 2 constraints",
            500,
            lambda seed: (two_constraint_problem(), lambda x: two_constraint_truth(x["x"])),
        ),
        Known("seven nodes", "7 rates, a mean time", 600, seven_nodes),
        Known("four stations", "4 server counts, 4 waits", 500, lambda seed: four_stations()),
    ]


def is_met(result: Result) -> bool:
    return all(each.status == "met" for each in result.constraints.values())


def one_search(place: int, seed: int) -> list[tuple[bool, float, bool]]:
    """At once and after `decide`: whether it is met, its excess cost, and its feasibility."""
    known = problems()[place]
    problem, judge = known.at(seed)
    result = solve(problem, budget=known.budget, seed=seed)
    return [(is_met(each), *judge(each.x)) for each in (result, result.decide(DECIDING))]


def _figures(found: Array) -> Iterator[str]:
    for met, cost, feasible in found.transpose(1, 2, 0):
        yield from (f"{met.mean():.1%}", f"{(met > feasible).sum()}", f"{np.median(cost):.1%}")


def searches() -> None:
    found = [for_each(partial(one_search, place), SEEDS) for place in range(len(problems()))]
    rows = [[*known[:3], *_figures(own)] for known, own in zip(problems(), found, strict=True)]
    rows.append(["All", "", "", *_figures(np.concatenate(found))])
    columns = ["problem", "kind", "budget", *["met", "falsely", "median cost"] * 2]
    show(f"At once, and after decide({DECIDING}); {len(SEEDS)} seeds", columns, rows)


NOISES = {
    "normal": lambda rng: 1.001 + 0.2 * rng.normal(),
    "exponential": lambda rng: 1.001 * rng.exponential(),
    "a 5% event": lambda rng: 20.02 * (rng.random() < 0.05),
}


def ever_met(noise: str, seed: int) -> bool:
    def model(streams: Streams, x: int) -> dict[str, float]:
        return {"load": NOISES[noise](streams["noise"])}

    problem = Problem(model, {"x": Integer(1, 1)}, minimize="x", subject_to=["load <= 1"])
    result = solve(problem, budget=100, seed=seed)
    for _ in range(10):
        if is_met(result):
            break
        result = result.decide(200)
    return is_met(result)


def repeated_looks() -> None:
    rows = [[k, f"{for_each(partial(ever_met, k), range(1, 401)).mean():.1%}"] for k in NOISES]
    show("A mean 0.1% over its limit, decided ten times; 400 seeds", ["noise", "ever met"], rows)


if __name__ == "__main__":
    run_sections(searches, repeated_looks)
