"""The plans and rosters that the search finds, from Erlang C's and from a poor start.

Every plan is judged on runs that neither the search nor its confirmation saw, and is written to
the standard error so that it can be checked by other means.
"""

import resource
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from common import for_each, run_sections
from reporting import show
from scipy.optimize import LinearConstraint, milp
from staffing_cases import ROSTERS, SERVICE_LEVEL, RosterCase, bundled, week

import desim
from desim.arrays import Array
from models import QueueNetwork
from optimizers import Integer, Problem, Result, solve

SEEDS = range(1, 11)
STARTS = "Erlang C", "poor"
HALF_EACH = [(STARTS[seed % 2], seed) for seed in SEEDS]  # for the cases that take longer
FRESH_RUNS, AMPLE_BUDGET = 80, 1000
FIGURES = ["median", "most", "lowest service level", 'all "met"', "CPU seconds"]


def search(
    network: QueueNetwork,
    start: dict[str, Array],
    objective: str,
    budget: int,
    seed: int,
    output: str = SERVICE_LEVEL,
    **options: Any,
) -> Result:
    variables = {name: Integer(0, 80, size=len(own)) for name, own in start.items()}
    goal = {"minimize": objective, "subject_to": [f"{output} >= 0.8"]}
    return solve(
        Problem(network, variables, start=start, **goal), budget=budget, seed=seed, **options
    )


def lowest_level(network: QueueNetwork, plan: Any, output: str = SERVICE_LEVEL) -> float:
    return float(np.nanmin(desim.replicate(network, plan, n=FRESH_RUNS, seed=0)[output].mean))


def judged(network: QueueNetwork, *arguments: Any) -> list[float]:
    """The cost, the lowest service level, whether all is met, CPU seconds, and peak MB."""
    began = time.process_time()
    result = search(network, *arguments)
    seconds, peak = time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    is_met = all(each.status == "met" for each in result.constraints.values())
    level = lowest_level(network, result.x, *arguments[4:])
    print(
        arguments[1:4],
        result.value.mean,
        *(each.tolist() for each in result.x.values()),
        file=sys.stderr,
    )
    return [result.value.mean, level, is_met, seconds, peak / 1024]


def figures(found: Array) -> Iterator[str]:
    cost, level, is_met, seconds, _ = found.T
    yield from (f"{np.median(cost):.5g}", f"{cost.max():.5g}", f"{level.min():.3f}")
    yield from (f"{is_met.sum():.0f} of {len(found)}", f"{np.median(seconds):.0f}")


def staff_hours(network: QueueNetwork) -> str:
    return "sum(staff_time)" + " / 60" * (network.time_unit == "minutes")


def plan(network: QueueNetwork, budget: int, trial: tuple[str, int]) -> list[float]:
    """A poor start has the same staff throughout: half of the peak's."""
    (start, seed), staff = trial, np.array(network.defaults["staff"])
    staff = staff if start == STARTS[0] else np.full(len(staff), staff.max() // 2)
    return judged(network, {"staff": staff}, staff_hours(network), budget, seed)


def erlang_c(network: QueueNetwork) -> list[str]:
    hours = desim.replicate(network, n=2, seed=0)["staff_time"].mean.sum()
    hours /= 60 if network.time_unit == "minutes" else 1
    return [f"{hours:.5g}", f"{lowest_level(network, {}):.3f}"]


def days() -> None:
    rows = []
    for name in ("call-centre", "emergency"):
        network = bundled(name)
        for start in STARTS:
            found = for_each(partial(plan, network, 400), [(start, seed) for seed in SEEDS])
            rows.append([name, *erlang_c(network), start, *figures(found)])
    columns = ["study", "Erlang C's hours", "its lowest level", "start", *FIGURES]
    show(f"Staff-hours after 400 calls, {len(SEEDS)} seeds", columns, rows)


def best_known(every: int) -> list[float]:
    """From five times the weeks in each call, and with no margin for a confirmation."""
    network = week(every)
    longer = replace(network, days=5 * network.days)
    start = {"staff": np.array(network.defaults["staff"])}
    result = search(longer, start, staff_hours(network), 400, 0, confirm=0)
    return [result.x["staff"].sum() * every / 60, lowest_level(longer, result.x)]


def weeks() -> None:
    rows, cases = [], {60: 400, 15: 800}
    for (every, budget), best in zip(cases.items(), for_each(best_known, cases), strict=True):
        network = week(every)
        found = for_each(partial(plan, network, budget), HALF_EACH)
        known = f"{best[0]:.5g}", f"{best[1]:.3f}"
        rows.append(
            [every, budget, *erlang_c(network), *known, *figures(found), round(found[:, -1].max())]
        )
    others = ["Erlang C's hours", "its lowest level", "best known", "its lowest level"]
    show("A week's staff-hours", ["minutes", "calls", *others, *FIGURES, "MB"], rows)


def shifts_on_duty(network: QueueNetwork) -> Array:
    """As [team, interval, shift]."""
    on_duty = network.coverage.of("roster")
    return on_duty[on_duty.any(axis=(1, 2))]


def cheapest_cover(network: QueueNetwork, staff: Array) -> Array:
    on_duty = shifts_on_duty(network)
    rows = [LinearConstraint(on_duty.reshape(-1, on_duty.shape[2]), lb=np.ravel(staff) - 1e-9)]
    for _, weights, most, per in network.setting_constraints.values():
        rows.append(LinearConstraint(weights - most * per, ub=0))
    prices = [cost_of(network, one) for one in np.eye(on_duty.shape[2])]
    return milp(prices, constraints=rows, integrality=1, options={"time_limit": 60}).x.round()


def cost_of(network: QueueNetwork, roster: Array) -> float:
    return float(network.coverage.planned(roster=roster)["staff_cost"])


def with_pyworkforce(case: RosterCase) -> Array:
    """Its Erlang C, and then its cheapest cover, for each team alone. It has no part-time cap."""
    from pyworkforce.queuing import ErlangC
    from pyworkforce.scheduling import MinRequiredResources

    network, roster = case.network, []
    for team, on_duty in zip(case.teams, shifts_on_duty(network), strict=True):
        every, own = team.arrivals.every, np.flatnonzero(on_duty.any(axis=0))
        needed = [
            ErlangC(rate * every, team.service_mean, team.wait_limit, every).required_positions(0.8)
            for rate in team.arrivals.values
        ]
        prices = {str(i): round(100 * cost_of(network, np.eye(on_duty.shape[1])[i])) for i in own}
        found = MinRequiredResources(
            num_days=1,
            periods=len(needed),
            shifts_coverage={str(i): (on_duty[:, i] > 0.999).astype(int).tolist() for i in own},
            required_resources=[[each["positions"] for each in needed]],
            max_period_concurrency=1000,
            max_shift_concurrency=100,
            cost_dict=prices,
            max_search_time=20.0,
        ).solve()
        people = {each["shift"]: each["resources"] for each in found["resources_shifts"]}
        roster += [people[str(i)] for i in own]
    return np.array(roster)


def rivals(name: str) -> list[float]:
    """The cost and lowest level of pyworkforce's roster, and of a cover of the best plan."""
    case = ROSTERS[name]()
    network, plain = case.network, case.by_interval
    start = np.array(plain.defaults["staff"])
    prices = np.repeat([team.price for team in case.teams], len(start) // len(case.teams))
    goal = f"dot({prices.tolist()}, staff)"
    best = search(plain, {"staff": start}, goal, AMPLE_BUDGET, 0, case.output).x["staff"]
    return [
        figure
        for roster in (with_pyworkforce(case), cheapest_cover(network, best))
        for figure in (
            cost_of(network, roster),
            lowest_level(network, {"roster": roster}, case.output),
        )
    ]


def roster(name: str, trial: tuple[str, int]) -> list[float]:
    """A poor start has one person on every shift that is not part-time."""
    (start, seed), case = trial, ROSTERS[name]()
    people = np.array([not shift.part_time for team in case.teams for shift in team.shifts], int)
    if start == STARTS[0]:
        people = cheapest_cover(case.network, case.by_interval.defaults["staff"])
    return judged(case.network, {"roster": people}, "staff_cost", 400, seed, case.output)


def rosters() -> None:
    rows = []
    for name, others in zip(ROSTERS, for_each(rivals, ROSTERS), strict=True):
        found = for_each(partial(roster, name), HALF_EACH)
        rows.append([name, *(f"{each:.5g}" for each in others), *figures(found)])
    columns = ["pyworkforce", "its lowest level", "cover of the best plan", "its lowest level"]
    show(f"Costs after 400 calls, {len(SEEDS)} seeds", ["roster", *columns, *FIGURES], rows)


if __name__ == "__main__":
    run_sections(days, weeks, rosters)
