"""A day with changing arrivals and staff: the engine against Ciw, and its memory."""

import time
import tracemalloc
from collections.abc import Callable
from dataclasses import replace
from statistics import median

import ciw
from common import run_sections
from reporting import show

import desim
from desim.app import load_study

TURNS = 9


def per_cpu_second(run: Callable[[int], float], seed: int) -> float:
    began = time.process_time()
    return run(seed) / (time.process_time() - began)


def speed() -> None:
    """Ciw's time includes building its network, which is where it draws the day's arrivals."""
    study = load_study("call-centre").model
    [station] = study.stations
    ends = [30.0 * (i + 1) for i in range(len(study.intervals))]

    def with_ciw(seed: int, days: int = 4) -> float:
        customers = 0
        for day in range(days):
            ciw.seed(seed * days + day)
            staff = ciw.Schedule(list(map(int, station.servers.values)), [*ends[:-1], 1000.0])
            network = ciw.create_network(
                arrival_distributions=[
                    ciw.dists.PoissonIntervals(list(station.arrivals.values), ends, ends[-1])
                ],
                service_distributions=[ciw.dists.Exponential(1 / station.service.mean)],
                reneging_time_distributions=[ciw.dists.Exponential(1 / station.patience.mean)],
                number_of_servers=[staff],
            )
            simulation = ciw.Simulation(network)
            simulation.simulate_until_max_time(ends[-1] + 60)
            customers += len(simulation.get_all_records())
        return customers

    def with_desim(**options: object) -> Callable[[int], float]:
        network = replace(study, **options)
        return lambda seed: network(desim.Streams(seed)).divisors["lost"].sum()

    simulators = {
        "Ciw": with_ciw,
        'desim, "simpy"': with_desim(engine="simpy", days=4, percentiles=()),
        'desim, "compiled"': with_desim(days=500, percentiles=()),
        "the same, with percentiles": with_desim(days=500),
    }
    for run in simulators.values():
        run(0)
    turns = [
        {k: per_cpu_second(run, seed) for k, run in simulators.items()} for seed in range(TURNS)
    ]
    rows = [
        [
            name,
            median(turn[name] for turn in turns),
            median(turn[name] / turn["Ciw"] for turn in turns),
        ]
        for name in simulators
    ]
    show("The call-centre day", ["simulator", "customers per CPU second", "× Ciw"], rows)


def memory() -> None:
    """The kernel allocates nothing, so Python's own tracing sees all that a call uses."""

    def peak(study: str, days: int) -> float:
        network = replace(load_study(study).model, days=days)
        tracemalloc.start()
        network(desim.Streams(1))
        used = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        return used

    rows = []
    for study, days in [("call-centre", 100), ("emergency", 2000)]:
        peak(study, 1)  # so that compiling is not counted
        rows.append([study, f"{days:,}", peak(study, days), peak(study, 100 * days)])
    show("Peak memory of one call", ["study", "days", "MB", "at a hundred times the days"], rows)


if __name__ == "__main__":
    run_sections(speed, memory)
