"""Sobol indices against exact ones and beside SALib's, and screening of many inputs."""

import os
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from common import for_each, run_sections
from reporting import show

import desim
import models
from optimizers import Real, sensitivity

TRIALS = int(os.environ.get("TRIALS", 100))
TOLERANCE = 0.03
NETWORK = models.seven_node_network()


class Case(NamedTuple):
    model: Any
    setting: str
    output: str
    bounds: list[tuple[float, float]]
    budgets: list[int]
    trials: int = TRIALS


def ishigami(x):
    return np.sin(x[0]) + 7 * np.sin(x[1]) ** 2 + 0.1 * x[2] ** 4 * np.sin(x[0])


def with_common_noise(streams, x):
    return ishigami(x) + streams["noise"].normal()


def with_own_noise(streams, x):
    """Common random numbers do nothing for it."""
    return ishigami(x) + streams[repr(x)].normal()


def threshold(streams, x):
    """No polynomial fits it well."""
    return 4.0 * (x[0] + x[1] > 1) + x[2] + streams[repr(x)].normal()


def waits(x, care, gaps):
    """By Lindley's recursion, from unit exponentials as [customer, ...]."""
    walk = np.cumsum(x[0] * care + x[2] - x[1] * gaps, axis=0)
    return (walk - np.minimum.accumulate(walk.clip(max=0))).mean(axis=0)


def one_server(streams, x):
    """Its noise is skewed, and larger than what the inputs explain."""
    return waits(x, streams["care"].exponential(size=50), streams["gaps"].exponential(size=50))


def by_quadrature(bounds: list[tuple[float, float]]) -> np.ndarray:
    """Its indices, from 20,000 days at each point of a Gauss-Legendre grid."""
    nodes, weights = np.polynomial.legendre.leggauss(5)
    draws, w = np.random.default_rng(0).exponential(size=(2, 50, 20_000)), weights / 2
    axes = [low + (high - low) * (nodes + 1) / 2 for low, high in bounds]
    f = np.reshape([waits(x, *draws).mean() for x in product(*axes)], (5, 5, 5))
    f -= w @ (f @ w) @ w
    variance, turned = w @ (f**2 @ w) @ w, [np.moveaxis(f, i, 0) for i in range(3)]
    first = [w @ (each @ w @ w) ** 2 for each in turned]
    total = [variance - w @ np.tensordot(w, each, 1) ** 2 @ w for each in turned]
    return np.r_[first, total] / variance


CIRCLE = [(-np.pi, np.pi)] * 3
CASES = {
    "Ishigami, common noise": Case(with_common_noise, "x", "value", CIRCLE, [500, 1000, 2000]),
    "Ishigami, own noise": Case(with_own_noise, "x", "value", CIRCLE, [1000, 2000, 4000]),
    "A threshold": Case(threshold, "x", "value", [(0, 1)] * 3, [2000, 8000]),
    "A day at one server": Case(
        one_server, "x", "value", [(5, 9), (9, 14), (0, 2)], [4000, 32_000]
    ),
    "Seven nodes": Case(NETWORK, "rates", "in_system", [(4.5, 5.5)] * 7, [2000, 8000], TRIALS // 4),
}


def exact_indices(name: str) -> np.ndarray:
    """The first-order ones, and then the totals."""
    if name.startswith("Ishigami"):
        first, second = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8
        both = 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
        return np.array([first, second, 0, first + both, second, both]) / (first + second + both)
    if name == "A threshold":
        return np.array([16, 16, 1, 32, 32, 1]) / 49
    if name == "A day at one server":
        return by_quadrature(CASES[name].bounds)
    # By Jackson's formula the number present is a sum of one term for each node.
    rates = 4.5 + (np.arange(10_000)[:, np.newaxis] + 0.5) / 10_000
    variances = (NETWORK.traffic / (rates - NETWORK.traffic)).var(axis=0)
    return np.tile(variances / variances.sum(), 2)


def ours(exact: np.ndarray, task: tuple[str, int, int]) -> np.ndarray:
    """Each index's error, and whether its interval covers."""
    (_, budget, seed), case = task, CASES[task[0]]
    ranges = {case.setting: Real(*np.transpose(case.bounds))}
    found = sensitivity(case.model, ranges, "sobol", outputs=case.output, budget=budget, seed=seed)
    both = [each[case.output][case.setting] for each in (found.first_order, found.total)]
    mean, low, high = np.hstack([[each.mean, each.low, each.high] for each in both])
    return np.array([np.abs(mean - exact), (low <= exact) & (exact <= high), (high - low) / 2])


def salib(exact: np.ndarray, task: tuple[str, int, int]) -> np.ndarray:
    """The calls of one of its blocks share a seed, which suits it better than a seed for each."""
    from SALib.analyze import sobol as analyze
    from SALib.sample import sobol as sample

    (_, blocks, seed), case = task, CASES[task[0]]
    size = len(case.bounds)
    problem = {"num_vars": size, "names": [f"x{i}" for i in range(size)], "bounds": case.bounds}
    values = []
    for call, x in enumerate(sample.sample(problem, blocks, calc_second_order=False, seed=seed)):
        found = case.model(desim.Streams(seed, call // (size + 2)), **{case.setting: x})
        values.append(found.means()[case.output] if isinstance(found, desim.Cycles) else found)
    found = analyze.analyze(problem, np.array(values), calc_second_order=False, seed=seed + 1)
    errors = np.abs(np.r_[found["S1"], found["ST"]] - exact)
    widths = np.r_[found["S1_conf"], found["ST_conf"]]
    return np.array([errors, errors <= widths, widths])


def summary(found: np.ndarray) -> list[Any]:
    worst = found[:, 0].max(axis=1)
    shares = np.mean(worst <= TOLERANCE), found[:, 1].mean(), found[:, 1].mean(axis=0).min()
    return [
        float(np.median(worst)),
        *(f"{s:.0%}" for s in shares),
        float(np.median(found[:, 2].max(axis=1))),
    ]


COLUMNS = ["calls", "worst error", "all within 0.03", "covered", "least covered", "widest"]


def trials(method: Any, name: str, size: int, count: int) -> list[Any]:
    return summary(
        for_each(partial(method, exact_indices(name)), [(name, size, s) for s in range(count)])
    )


def sobol() -> None:
    rows = [
        [name, budget, *trials(ours, name, budget, case.trials // (1 + 3 * (budget > 10_000)))]
        for name, case in CASES.items()
        for budget in case.budgets
    ]
    show("Sobol indices", ["function", *COLUMNS], rows)


def against_salib() -> None:
    rows = [
        [name, blocks * (len(case.bounds) + 2), *trials(salib, name, blocks, case.trials // 2)]
        for name, case in CASES.items()
        if name.startswith(("Ishigami", "Seven"))
        for blocks in ((256, 1024) if case.model is NETWORK else (256, 1024, 4096))
    ]
    show("SALib's", ["function", *COLUMNS], rows)


def thirty_inputs(seed: int, noise: float) -> tuple[Any, set[str]]:
    """Five matter: by a line, a curve, a threshold and a product. The rest have slight slopes."""
    rng = np.random.default_rng(seed)
    chosen, slopes = rng.permutation(30)[:5], rng.uniform(-0.1, 0.1, 30)

    def model(streams, x):
        a, b, c, d, e = x[chosen]
        signal = 3 * a + 8 * (b - 0.5) ** 2 - 2 * (c > 0.5) + 5 * d * e
        return signal + slopes @ x + noise * streams[repr(x)].normal()

    return model, {f"x[{i}]" for i in chosen}


def screening() -> None:
    def trial(task: tuple[int, float]) -> list[bool]:
        model, chosen = thirty_inputs(*task)
        found = sensitivity(model, {"x": Real(0, 1, size=30)}, "morris", budget=1000, seed=task[0])
        return [set(found.ranking()[:5]) == chosen, set(found.important()) == chosen]

    rows = [
        [noise, *(f"{s:.0%}" for s in for_each(trial, [(s, noise) for s in range(TRIALS)]).mean(0))]
        for noise in (0.1, 0.5, 1.0)
    ]
    show(
        "Five of 30 inputs, in 1,000 calls",
        ["noise's sd", "ranked first", "called important"],
        rows,
    )


if __name__ == "__main__":
    run_sections(sobol, against_salib, screening)
