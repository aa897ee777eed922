"""What the statistical benchmarks share: the test problems, and two processes to run seeds on."""

import argparse
import warnings
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any

import numpy as np
import scipy.optimize
from loky import get_reusable_executor

import desim
import models
from optimizers import Problem, Real

START = [6, 3, 4, 5, 5, 4, 8]
OPTIMUM = [3.6092, 4.5499, 5.8895, 4.6648, 5.6332, 6.1539, 4.4995]


def for_each(function: Callable[[Any], Any], items: Iterable[Any]) -> Any:
    """An array of `function(item)`."""
    pool = get_reusable_executor(2, initializer=_quiet, env={"OMP_NUM_THREADS": "1"})
    return np.array(list(pool.map(function, items)))


def run_sections(*sections: Callable[[], None]) -> None:
    """Run the sections named on the command line, or all of them."""
    named = {section.__name__: section for section in sections}
    parser = argparse.ArgumentParser()
    parser.add_argument("sections", nargs="*", help=f"any of: {', '.join(named)}")
    _quiet()
    for name in parser.parse_args().sections or named:
        named[name]()


def network_problem(objective: str = "in_system", nodes: int = 7) -> Problem:
    """Seven nodes start where the thesis does. The variants start from uneven spare capacity."""
    network = models.seven_node_network(nodes=nodes)
    shares = np.resize([4.0, 0.5, 0.5, 2.0], nodes)
    uneven = network.traffic + shares / shares.sum() * (35 - network.traffic.sum())
    return Problem(
        network,
        {"rates": Real(0, 35, size=nodes)},
        start={"rates": START if nodes == 7 else uneven},
        minimize=objective,
        subject_to=["sum(rates) <= 35"],
    )


@cache
def network_minimum(objective: str = "in_system", nodes: int = 7) -> float:
    network = models.seven_node_network(nodes=nodes)
    found = scipy.optimize.minimize(
        lambda rates: network.exact(rates=rates)[objective],
        models.square_root_allocation(network.traffic, 35),
        bounds=scipy.optimize.Bounds(network.traffic + 0.1, 35),
        constraints=scipy.optimize.LinearConstraint(np.ones(nodes), ub=35),
        tol=1e-12,
    )
    return float(found.fun)


def hopper_problem(hopper: models.OreHopper, low: float = 4, start: float = 6) -> Problem:
    return Problem(hopper, {"rate": Real(low, 8)}, start={"rate": start}, minimize="cost")


def two_constraint_problem() -> Problem:
    return Problem(
        models.TwoConstraints(),
        {"x": Real([0, -2], [3, 1])},
        start={"x": [2.4, -1.1]},
        minimize="value",
        subject_to=["first <= 4", "second <= 9"],
    )


def two_constraint_truth(x: Any) -> tuple[float, bool]:
    """How far above 22.959 the true objective is, as a share, and whether `x` is feasible."""
    truth = models.TwoConstraints().exact(x)
    return truth["value"] / 22.959 - 1, truth["first"] <= 4 and truth["second"] <= 9


def _quiet() -> None:
    warnings.simplefilter("ignore", desim.SimulationWarning)
