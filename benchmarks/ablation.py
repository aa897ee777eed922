"""What each heuristic is worth: switch it off, and compare with the full method on paired seeds.

    python benchmarks/ablation.py results.csv --seeds 1 2 --studies auto --heuristics polish

The studies `auto` and `tradeoff` are those methods, on the suite and on the known fronts. Three
more reach what those do not: `local` is the suite without the Gaussian process, `rates` has the
random networks of default_method.py, and `staff` those of tradeoffs.py.

Heuristics can stand in for one another, so `a+b` switches both off together.

Each run is appended to the file and never repeated, so start a new file when the method changes. A
run in which a heuristic never fired is not repeated without it.

A heuristic's worth is the mean change in log(gap + 0.01) without it, so +0.10 means gaps about a
tenth larger. A front's gap is the share of the true hypervolume that it misses. The networks' gaps
are shares of the optimum, and 0.001 is added to those.
"""

import argparse
import csv
import hashlib
import pickle
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache, partial, reduce
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import fronts
import numpy as np
import suite
from default_method import tuned_rates
from reporting import show
from suite import heuristics
from suite.case import Case, Disguised
from suite.heuristics import Heuristic
from tradeoffs import NETWORKS, staff_front

import desim
import optimizers
from desim.arrays import Array

FULL = "full method"
STUDIES = {
    "auto": heuristics.GAUSSIAN_PROCESS | heuristics.ONE_OBJECTIVE | heuristics.INTEGER_SEARCH,
    "local": heuristics.LOCAL_SEARCH | heuristics.INTEGER_SEARCH,
    "tradeoff": heuristics.GAUSSIAN_PROCESS | heuristics.SEVERAL_OBJECTIVES,
    "rates": heuristics.LOCAL_SEARCH,
    "staff": heuristics.SEVERAL_OBJECTIVES,
}


class Task(NamedTuple):
    study: str
    problem: str
    seed: int
    without: str


class Outcome(NamedTuple):
    """`digest` is of the calls and the answer. `silent` names the heuristics that never fired."""

    gap: float
    seconds: float
    digest: str
    silent: str


Scored = tuple[float, list[Array]]  # a gap, and what tells the run from another


def _case(case: Case, seed: int) -> Scored:
    task = Disguised(case, seed)
    result = optimizers.solve(task.problem(), budget=task.budget, seed=seed, confirm=0)
    answer = np.array(list(result.x.values()), float)
    return suite.counted(*task.judge(answer)), [*result.samples[:2], answer]


def _front(known: fronts.KnownFront, seed: int) -> Scored:
    result = known.solve(seed)
    answer = np.array([point.x["x"] for point in result.points])
    return 1 - known.share(answer), [*result.samples[:2], answer]


def _rates(budget: int, constrained: bool, seed: int) -> Scored:
    gap, excess, _ = tuned_rates(seed, budget, constrained)
    return suite.counted(gap, excess <= 0), [np.array(gap)]


def _staff(size: int, heaviest: float, seed: int) -> Scored:
    gap, points, _, *coverage = staff_front(size, heaviest, seed)
    return min(gap, 1), [np.array([gap, points, *coverage])]


@cache
def problems(study: str) -> dict[str, Callable[[int], Scored]]:
    if study == "tradeoff":
        return {known.name: partial(_front, known) for known in fronts.problems()}
    if study == "staff":
        return {
            f"{size} stations at {load}": partial(_staff, size, load) for size, load in NETWORKS
        }
    if study == "rates":
        kinds = {"priced": False, "constrained": True}
        return {f"{k} {b}": partial(_rates, b, v) for k, v in kinds.items() for b in (100, 400)}
    return {c.name: partial(_case, c) for family in suite.FAMILIES for c in suite.family(family)}


@contextmanager
def patched(patches: dict[str, Any]) -> Iterator[None]:
    with ExitStack() as stack:
        for target, value in patches.items():
            module, path = target.split(":")
            *classes, name = path.split(".")
            owners = [reduce(getattr, classes, sys.modules[f"optimizers.{module}"])]
            original = getattr(owners[0], name)
            if callable(value):
                value = _wrapped(value, original)
                modules = (m for key, m in sys.modules.items() if key.startswith("optimizers."))
                owners += [m for m in modules if vars(m).get(name) is original]  # its importers
            for owner in dict.fromkeys(owners):
                stack.enter_context(mock.patch.object(owner, name, value))
        yield


def _wrapped(wrapper: Callable[..., Any], original: Any) -> Callable[..., Any]:
    return lambda *args, **kwargs: wrapper(original, *args, **kwargs)


def watcher(name: str, heuristic: Heuristic, silent: set[str]) -> dict[str, Any]:
    """A patch that changes nothing, but takes `name` out of `silent` once the heuristic fires."""
    site = heuristic.site or next(iter(heuristic.patches))
    others = {target: value for target, value in heuristic.patches.items() if target != site}

    def watch(original: Any, *args: Any, **kwargs: Any) -> Any:
        result = original(*args, **kwargs)
        if name not in silent:
            return result
        if heuristic.fires:
            fired = heuristic.fires(result, *args, **kwargs)
        else:
            ablated = heuristic.patches.get(site)
            with patched(others):
                other = (_wrapped(ablated, original) if ablated else original)(*args, **kwargs)
            fired = pickle.dumps(other) != pickle.dumps(result)
        if fired:
            silent.discard(name)
        return result

    return {site: watch}


def run(task: Task) -> Outcome:
    warnings.simplefilter("ignore", desim.SimulationWarning)
    problem, switches, silent = problems(task.study)[task.problem], STUDIES[task.study], set()
    began = time.process_time()
    with ExitStack() as stack:
        if task.study == "local":
            stack.enter_context(patched({"auto.method:suits_surrogate": lambda *_: False}))
        if task.without == FULL:
            silent.update(switches)
            for name, heuristic in switches.items():
                stack.enter_context(patched(watcher(name, heuristic, silent)))
        else:
            for name in task.without.split("+"):
                stack.enter_context(patched(switches[name].patches))
        gap, parts = problem(task.seed)
    digest = hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()[:12]
    return Outcome(gap, round(time.process_time() - began, 2), digest, " ".join(sorted(silent)))


def load(path: Path) -> dict[Task, Outcome]:
    if not path.exists():
        path.write_text(",".join(Task._fields + Outcome._fields) + "\n")
    rows = csv.reader(path.read_text().splitlines()[1:])
    return {
        Task(study, problem, int(seed), without): Outcome(float(gap), float(seconds), *rest)
        for study, problem, seed, without, gap, seconds, *rest in rows
    }


def applicable(study: str, names: list[str]) -> list[str]:
    return [name for name in names if set(name.split("+")) <= STUDIES[study].keys()]


def ablations(full: Task, names: list[str], done: dict[Task, Outcome]) -> list[Task]:
    """Those that could differ from the `full` method's run."""
    fired = STUDIES[full.study].keys() - done[full].silent.split()
    return [
        full._replace(without=name)
        for name in applicable(full.study, names)
        if fired & set(name.split("+"))
    ]


def report(study: str, fulls: list[Task], names: list[str], done: dict[Task, Outcome]) -> None:
    rows, cost = [], sum(done[full].seconds for full in fulls)
    negligible = 0.001 if study in ("rates", "staff") else 0.01
    for name in applicable(study, names):
        by_problem: dict[str, list[float]] = {}
        fired = changed = 0
        for full in fulls:
            tasks = ablations(full, [name], done)
            fired += len(tasks)
            if other := done.get(tasks[0] if tasks else full):
                gaps = np.clip([done[full].gap, other.gap], 0, None) + negligible
                by_problem.setdefault(full.problem, []).append(float(np.log(gaps[1] / gaps[0])))
                changed += other.digest != done[full].digest
            cost += len(tasks) * (other or done[full]).seconds
        changes = np.concatenate([[], *by_problem.values()])
        figures = ["", "", ""]
        if changed and len(changes) > 1:
            worst = max(by_problem, key=lambda problem: np.mean(by_problem[problem]))
            error = changes.std(ddof=1) / np.sqrt(len(changes))
            most = f"{worst} ({loss:+.2f})" if (loss := np.mean(by_problem[worst])) > 0 else ""
            figures = [f"{changes.mean():+.3f}", f"{error:.3f}", most]
        rows.append([name, fired, len(changes), changed, *figures])
    columns = ["heuristic", "fired in", "pairs", "changed", "worth", "standard error"]
    title = f"{study}: {len(fulls)} runs of the full method; {cost / 60:.1f} core-minutes in all"
    show(title, [*columns, "missed most by"], rows)


def main() -> None:
    names = list(dict.fromkeys(name for switches in STUDIES.values() for name in switches))
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("file", type=Path)
    parser.add_argument("--studies", nargs="+", choices=STUDIES, default=list(STUDIES))
    parser.add_argument("--heuristics", nargs="*", default=names, metavar="NAME")
    parser.add_argument("--problems", nargs="+", metavar="NAME")
    parser.add_argument("--seeds", nargs="+", type=int, default=[1])
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--report", action="store_true", help="only print what the file holds")
    options = parser.parse_args()
    known = [(study, name) for study in options.studies for name in problems(study)]
    if unknown := set(options.problems or ()) - {name for _, name in known}:
        parser.error(f"unknown problems: {', '.join(sorted(unknown))}")
    if unknown := {name for each in options.heuristics for name in each.split("+")} - set(names):
        parser.error(f"unknown heuristics: {', '.join(sorted(unknown))}")
    chosen = [each for each in known if not options.problems or each[1] in options.problems]
    fulls = [Task(*each, seed, FULL) for seed in options.seeds for each in chosen]
    done = load(options.file)

    def complete(tasks: list[Task], mapping: Any) -> None:
        tasks = [] if options.report else [task for task in tasks if task not in done]
        for task, outcome in zip(tasks, mapping(run, tasks), strict=True):
            done[task] = outcome
            with options.file.open("a", newline="") as file:
                csv.writer(file).writerow([*task, *outcome])

    with ProcessPoolExecutor(options.processes) as pool:
        finish = partial(complete, mapping=map if options.processes == 1 else pool.map)
        finish(fulls)
        fulls = [full for full in fulls if full in done]
        finish([task for full in fulls for task in ablations(full, options.heuristics, done)])
    for study in options.studies:
        report(study, [full for full in fulls if full.study == study], options.heuristics, done)


if __name__ == "__main__":
    main()
