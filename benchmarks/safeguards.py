"""What journals, time limits and the checks on the model's state add to a call."""

import itertools
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
from common import run_sections
from reporting import show

import desim
import optimizers
from models.studies.help_desk import help_desk

CALLS = 100


def milliseconds(action: Callable[[], Any], calls: int = 1) -> float:
    def once() -> float:
        began = time.perf_counter()
        action()
        return time.perf_counter() - began

    action()
    return 1000 * median(once() for _ in range(5)) / calls


def pick(streams: desim.Streams, data: Any, x: float = 0.0) -> float:
    return float(data[streams["a"].integers(len(data))] * (x - 1) ** 2)


def journals() -> None:
    array = np.random.default_rng(1).random(100_000)
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        files = (Path(folder) / f"{number}.db" for number in itertools.count())
        for name, data in [("3 entries", array[:3]), ("array", array), ("list", array.tolist())]:
            variables = {"x": optimizers.Real(0, 3)}
            problem = optimizers.Problem(pick, variables, minimize="value", settings={"data": data})

            def replicate(journal: Path | None, data: Any = data) -> int:
                return desim.replicate(pick, {"data": data}, n=CALLS, seed=1, journal=journal).n

            def solve(journal: Path | None, problem: Any = problem) -> int:
                return optimizers.solve(problem, budget=CALLS, seed=1, journal=journal).calls

            for run in (replicate, solve):
                calls = run(None)
                plain = milliseconds(lambda run=run: run(None), calls)
                kept = milliseconds(lambda run=run: run(next(files)), calls)
                rows.append([name, run.__name__, plain, kept - plain, kept / plain])
    show(
        "A journal, with a setting of 3 or of 100,000 entries",
        ["setting", "run by", "ms a call without", "ms added", "ratio"],
        rows,
    )


def checks() -> None:
    def bare() -> None:
        for replication in range(CALLS):
            help_desk(desim.Streams(1, replication), agents=10)

    def run(**options: Any) -> None:
        desim.replicate(help_desk, {"agents": 10}, n=CALLS, seed=1, **options)

    base = milliseconds(bare, CALLS)
    ratios = [milliseconds(lambda o=o: run(**o), CALLS) / base for o in ({}, {"timeout": 60})]
    show(
        f"{CALLS} calls of a SimPy model, against a bare loop",
        ["ms a call", "replicate", "with a timeout"],
        [[base, *ratios]],
    )


if __name__ == "__main__":
    run_sections(journals, checks)
