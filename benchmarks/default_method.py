"""How good, and how honest, the answers of method="auto" are. Seeds count from 1."""

import itertools
import time
from pathlib import Path
from typing import Any

import numpy as np
import scipy.optimize
from common import (
    START,
    for_each,
    hopper_problem,
    network_minimum,
    network_problem,
    run_sections,
    two_constraint_problem,
    two_constraint_truth,
)
from reporting import show

import desim
import models
import optimizers
from desim import Exponential
from optimizers import Integer, Problem, Real, solve


def cobyla(seed: int) -> Any:
    """SciPy's COBYLA on averages of three common replications, for 1,000 calls."""
    network = models.seven_node_network()
    floor = network.traffic + 0.01

    def average(rates: Any) -> float:
        settings = {"rates": np.maximum(rates, floor)}
        return float(desim.replicate(network, settings, n=3, seed=seed)["in_system"].mean)

    total = scipy.optimize.LinearConstraint(np.ones(7), ub=35)
    bounds = scipy.optimize.Bounds(floor, 35)
    options = {"maxiter": 333}
    found = scipy.optimize.minimize(
        average, START, method="COBYLA", bounds=bounds, constraints=total, options=options
    )
    return found.x * min(35 / found.x.sum(), 1)


def network() -> None:
    rows = []
    for objective, method, budget in [
        ("in_system", "auto", 1000),
        ("in_system", "auto", 300),
        ("in_system", "auto", 100),
        ("in_system", "COBYLA", 1000),
        ("sum_sqrt", "auto", 1000),
        ("sum_squares", "auto", 1000),
    ]:
        problem, least = network_problem(objective), network_minimum(objective)

        def ours(seed: int, problem: Problem = problem, budget: int = budget) -> Any:
            return solve(problem, budget=budget, seed=seed).x["rates"]

        answers = for_each(
            cobyla if method == "COBYLA" else ours,
            range(1, 61 if objective == "in_system" and method == "auto" else 21),
        )
        gaps = np.array([problem.model.exact(rates=x)[objective] - least for x in answers])  # type: ignore[attr-defined]
        rows.append(
            [
                objective,
                method,
                budget,
                len(gaps),
                np.median(gaps),
                gaps.max(),
                f"{np.median(gaps) / least:.3%}",
            ]
        )
    columns = ["objective", "method", "budget", "seeds", "median gap", "worst gap", "relative"]
    show("Seven nodes", columns, rows)


def picture() -> None:
    """Draw the README's picture."""
    methods = ["auto", "spsa", "rsa", "rps", "g1"]
    race = optimizers.race(network_problem(), methods, budget=1000, seeds=10, workers=2)
    axes = race.plot(network_minimum())
    axes.figure.savefig(Path(__file__).parents[1] / "docs" / "race.png", dpi=100)


def fifty_stations() -> None:
    rng, size = np.random.default_rng(0), 50
    routing = np.zeros((size, size))
    for row in routing:
        row[rng.choice(size, 3, replace=False)] = rng.uniform(0.05, 0.25, 3)
    stations = [
        models.Station(str(i), Exponential(rate=9), arrivals=Exponential(rate=rate))
        for i, rate in enumerate(rng.uniform(0.2, 1, size))
    ]
    model = models.QueueNetwork(stations, routing, horizon=250)
    total, shares = 1.5 * model.traffic.sum(), rng.uniform(0.2, 1.8, size)
    start = model.traffic + shares / shares.sum() * (total - model.traffic.sum())
    variables, limit = {"rates": Real(0, total, size=size)}, [f"sum(rates) <= {total}"]
    problem = Problem(
        model, variables, start={"rates": start}, minimize="in_system", subject_to=limit
    )
    seeds = range(1, 7)
    answers = for_each(lambda seed: solve(problem, budget=10_000, seed=seed).x["rates"], seeds)
    least = model.exact(models.square_root_allocation(model.traffic, total))["in_system"]
    excess = [f"{model.exact(rates)['in_system'] / least - 1:.2%}" for rates in [start, *answers]]
    show(
        "50 stations, horizon 250, budget 10,000: above the optimum",
        ["start", *(f"seed {seed}" for seed in seeds)],
        [excess],
    )


def random_network(seed: int) -> tuple[models.QueueNetwork, Any, Any]:
    """Three to six stations of up to four servers; their least stable rates; and a rate's price."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 7))
    routing, servers = np.zeros((size, size)), rng.integers(1, 5, size)
    for row in routing:
        row[rng.choice(size, 2, replace=False)] = rng.uniform(0.05, 0.35, 2)
    stations = [
        models.Station(
            str(i), Exponential(rate=20), servers=int(count), arrivals=Exponential(rate=outside)
        )
        for i, (count, outside) in enumerate(zip(servers, rng.uniform(0.3, 1.5, size), strict=True))
    ]
    model = models.QueueNetwork(stations, routing, horizon=500)
    return model, model.traffic / servers, rng.uniform(1, 5, size) * servers


def tuned_rates(seed: int, budget: int, constrained: bool) -> tuple[float, float, bool]:
    """The cost above the least, the time above its limit, and whether that is called met."""
    model, least, prices = random_network(seed)
    limit = float(model.exact(rates=1.6 * least)["time_in_system"]) if constrained else np.inf
    delay_price = 0 if constrained else 3

    def cost(rates: Any) -> float:
        return float(prices @ rates + delay_price * model.exact(rates=rates)["in_system"])

    def room(rates: Any) -> float:
        return float(1 - model.exact(rates=rates)["time_in_system"] / limit)

    problem = Problem(
        model,
        {"rates": Real(0, 30 * least.max(), size=len(least))},
        start={"rates": 3 * least},
        minimize=f"dot({prices.tolist()}, rates)" + " + 3*in_system" * (not constrained),
        subject_to=[f"time_in_system <= {limit}"] * constrained,
    )
    result = solve(problem, budget=budget, seed=seed)
    bounds, inside = scipy.optimize.Bounds(1.02 * least, np.inf), {"type": "ineq", "fun": room}
    best = scipy.optimize.minimize(cost, 2 * least, bounds=bounds, constraints=inside)
    met = all(each.status == "met" for each in result.constraints.values())
    return cost(result.x["rates"]) / best.fun - 1, -room(result.x["rates"]), met


def service_rates() -> None:
    rows = []
    for constrained, budget in itertools.product([False, True], [100, 400]):
        gaps, over, met = for_each(
            lambda seed, b=budget, lim=constrained: tuned_rates(seed, b, lim), range(201, 301)
        ).T
        figures = [f"{each:.2%}" for each in (np.median(gaps), gaps.max(), max(over.max(), 0))]
        counts = [int((over > 0).sum()), int(met[over > 0].sum())]
        rows.append(["a constraint" if constrained else "a price", budget, *figures, *counts])
    columns = ["delay has", "budget", "median", "worst", "most over", "over", "and called met"]
    show("100 random networks: cost above the least", columns, rows)


def hopper() -> None:
    rows = []
    for capacity, periods, budget, seeds, least in [
        (100, 10**5, 1000, 10, 312.792),
        (4200, 10**7, 300, 4, 12536.5),
        (4200, 10**7, 1000, 4, 12536.5),
    ]:
        model, began = models.OreHopper(capacity=capacity, periods=periods), time.perf_counter()
        problem = hopper_problem(model)
        rates = for_each(
            lambda seed, p=problem, b=budget: solve(p, budget=b, seed=seed).x["rate"],
            range(1, seeds + 1),
        )
        excess = np.array([model.exact(rate)["cost"] / least - 1 for rate in rates])
        seconds = (time.perf_counter() - began) * 2 / seeds
        rows.append(
            [
                f"{capacity} t",
                f"{periods:,}",
                budget,
                seeds,
                f"{np.median(excess):.3%}",
                f"{excess.max():.3%}",
                seconds,
            ]
        )
    campaign, began = (
        hopper_problem(models.OreHopper(initial_stock=500, periods=2000), 3, 5),
        time.perf_counter(),
    )
    errors = np.abs(
        for_each(lambda seed: solve(campaign, budget=4000, seed=seed).x["rate"], range(1, 11))
        - 4.275
    )
    rows.append(
        [
            "campaign (error in rate)",
            "2,000",
            4000,
            10,
            np.median(errors),
            errors.max(),
            (time.perf_counter() - began) / 5,
        ]
    )
    show(
        "The hopper: cost above the best",
        ["case", "periods", "budget", "seeds", "median", "worst", "seconds"],
        rows,
    )


def constraints_and_integers() -> None:
    desk = models.Station("desk", Exponential(rate=0.5), arrivals=Exponential(rate=2))
    staffing = Problem(
        models.QueueNetwork([desk]), {"servers": Integer(1, 20)}, minimize="100*servers + 6000*wait"
    )
    nines = for_each(lambda seed: solve(staffing, seed=seed).x["servers"] == 9, range(1, 201))
    rows = [["server count is 9", 1000, 200, f"{nines.mean():.1%}"]]

    for common in (False, True):
        found = for_each(
            lambda seed, c=common: two_constraint_truth(
                solve(two_constraint_problem(), budget=500, seed=seed, common=c).x["x"]
            ),
            range(1, 41),
        )
        result = f"median {np.median(found[:, 0]):.2%} above; {found[:, 1].mean():.1%} feasible"
        rows.append(
            [f"two constraints, {'common' if common else 'independent'} noise", 500, 40, result]
        )

    show("Integers and constraints", ["case", "budget", "seeds", "result"], rows)


def honesty() -> None:
    problem = network_problem()

    def covers(seed: int) -> bool:
        result = solve(problem, budget=1000, seed=seed)
        return bool(result.value.covers(models.seven_node_network().exact(**result.x)["in_system"]))

    def noise(streams: desim.Streams, x: Any) -> float:
        return float(streams[repr(x.tolist())].standard_normal())

    flat = Problem(noise, {"x": Real(0, 1, size=3)}, minimize="value")
    claims = for_each(
        lambda seed: solve(flat, budget=500, seed=seed).improvement.low > 0, range(1, 201)
    )
    rows = [
        [
            "seven nodes: the 95% interval covers the true value at the answer",
            f"{for_each(covers, range(1, 201)).mean():.1%}",
        ],
        ["pure noise: an improvement is claimed", f"{claims.mean():.1%}"],
    ]
    show("Honesty, 200 seeds", ["case", "share"], rows)


if __name__ == "__main__":
    run_sections(
        network, picture, fifty_stations, service_rates, hopper, constraints_and_integers, honesty
    )
