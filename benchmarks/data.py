"""Coverage of intervals from inputs fitted to small samples, and the speed of reading a log."""

import heapq
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from common import for_each, run_sections
from reporting import show

import desim
import models
from desim.app import load_study
from desim.app.draft.drafting import draft_study
from desim.app.draft.findings import DraftOptions
from desim.app.review import review_settings
from desim.app.schema import LogTable
from desim.app.validation.input_uncertainty import DEFAULT_RESAMPLES

LOAD, OBSERVATIONS, TRIALS = 0.85, 200, 200
KNOWN_ARRIVALS = 'distribution = "exponential", rate = 1'
FITTED_ARRIVALS = 'file = "log.csv", column = "gap", distribution = "exponential"'
# What is measured, how its services are described, and their true coefficient of variation.
CASES = {
    "arrivals and services, both fitted as exponential": (FITTED_ARRIVALS, "exponential", 1.0),
    "services alone, fitted as exponential": (KNOWN_ARRIVALS, "exponential", 1.0),
    "arrivals, and lognormal services as empirical": (FITTED_ARRIVALS, "empirical", 0.7),
}
COVERS = ["covered, simulation error only", "covered, with input uncertainty"]
HOURLY, SERVERS, WAIT_LIMIT = [10, 26, 36, 28, 16, 24, 32, 18, 8], 3, 3
SERVICE = desim.Lognormal(mean=5, sd=3)
LOG_ROWS = 1_000_000
# In a process of its own, so that the peak memory is that of reading. Linux gives it in kB.
READING = """
import sys, time
from pathlib import Path
from desim.app.draft.columns import infer_columns
from desim.app.draft.findings import DraftOptions
from desim.app.schema import LogTable
from desim.app.study_log import log_of, open_log

path, table, began = Path(sys.argv[1]), LogTable(file="log"), time.perf_counter()
layout = open_log(path, table)
table, _ = infer_columns(layout, table, DraftOptions(wait_limit=1))
log_of(path, table, "minutes", layout)
peak = Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]
print(time.perf_counter() - began, peak)
"""
STUDY = """
[network]
horizon = 10000
[[network.stations]]
name = "desk"
arrivals = {{ {arrivals} }}
service = {{ file = "log.csv", column = "service", distribution = "{family}" }}
"""


def trial(task: tuple[str, int]) -> list[bool]:
    """Whether each interval covers the true mean wait, and whether there was one at all."""
    (arrivals, family, variation), seed = CASES[task[0]], task[1]
    warnings.simplefilter("ignore", desim.SimulationWarning)
    service = desim.Lognormal(mean=LOAD, sd=LOAD * variation)
    if variation == 1:
        service = desim.Exponential(mean=LOAD)
    rng = np.random.default_rng(seed)
    data = np.c_[rng.exponential(1, OBSERVATIONS), service.sample(rng, OBSERVATIONS)]
    true = LOAD**2 * (1 + variation**2) / (2 * (1 - LOAD))  # Pollaczek and Khinchine
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "log.csv", data, "%.6f", ",", header="gap,service", comments="")
        (folder / "study.toml").write_text(STUDY.format(arrivals=arrivals, family=family))
        study = load_study(folder / "study.toml")
    try:
        run = study.simulate(seed=seed)
    except desim.UnstableError:  # the sample's own load is 1 or more
        return [False, False, True, False]
    wait = review_settings(study, {}, run, seed, DEFAULT_RESAMPLES).uncertainty[0]
    return [
        wait.metric.estimate.covers(true),
        wait.interval.covers(true),
        False,
        np.isinf(wait.interval.high),
    ]


def coverage() -> None:
    rows = []
    for case in CASES:
        shares = for_each(trial, ((case, i) for i in range(TRIALS))).mean(axis=0)
        rows.append([case, *(f"{share:.1%}" for share in shares)])
    show(
        f"One server at load {LOAD}, {OBSERVATIONS} observations, {TRIALS} trials",
        ["data", *COVERS, "refused as unstable", "no upper limit"],
        rows,
    )


def drafted_trial(true: float, seed: int) -> list[bool]:
    """A five-day log of a known desk. Is its service level covered? Does validation fail?"""
    warnings.simplefilter("ignore", desim.SimulationWarning)
    rng = np.random.default_rng(seed)
    hours = np.concatenate(
        [24 * day + 8 + np.arange(len(HOURLY)).repeat(rng.poisson(HOURLY)) for day in range(5)]
    )
    came, free, rows = np.sort(60 * (hours + rng.random(len(hours)))), [0.0] * SERVERS, []
    for arrival, work in zip(came, SERVICE.sample(rng, len(came)), strict=True):
        start = max(arrival, free[0])
        heapq.heapreplace(free, start + work)
        rows.append([arrival, start, start + work])
    stamps = np.datetime64("2026-04-13") + (60 * np.array(rows)).astype("timedelta64[s]")
    with tempfile.TemporaryDirectory() as name:
        log, file = Path(name, "log.csv"), Path(name, "study.toml")
        np.savetxt(log, stamps.astype(str), "%s", ",", header="came,began,left", comments="")
        brief = DraftOptions(wait_limit=WAIT_LIMIT, target=0.8, staff=[SERVERS])
        file.write_text(draft_study(log, file, LogTable(file=log.name), brief).text)
        study = load_study(file)
    seen = review_settings(study, {}, study.simulate(seed=seed), seed, DEFAULT_RESAMPLES)
    level = seen.uncertainty[0]
    return [level.metric.estimate.covers(true), level.interval.covers(true), bool(seen.critical)]


def true_level() -> float:
    rates = desim.Schedule(np.divide(HOURLY, 60), every=60, repeat=False)
    desk = models.Station("desk", SERVICE, arrivals=rates, servers=SERVERS, wait_limit=WAIT_LIMIT)
    return desim.replicate(models.QueueNetwork([desk]), n=500, seed=0)["on_time"].mean[0]


def drafted() -> None:
    shares = for_each(partial(drafted_trial, true_level()), range(TRIALS)).mean(axis=0)
    show(
        f"The service level, from a drafted study of a five-day log, {TRIALS} trials",
        [*COVERS, "wrongly said not to reproduce today"],
        [[f"{share:.1%}" for share in shares]],
    )


def write_calls(path: Path, rows: int) -> None:
    """A synthetic year of calls, of which a twentieth are abandoned."""
    rng = np.random.default_rng(1)
    came = np.sort(86_400 * rng.integers(365, size=rows) + rng.integers(28_800, 72_000, rows))
    began, lost = came + rng.exponential(15, rows).astype(int), rng.random(rows) < 0.05
    ended = began + ~lost * rng.exponential(240, rows).astype(int)
    stamps = [
        (np.datetime64("2031-01-01T00:00:00") + t).astype("U19") for t in (came, began, ended)
    ]
    stamps[1][lost] = ""
    cells = zip(*stamps, np.where(lost, "ABANDONED", "ANSWERED"), strict=True)
    with path.open("w") as file:
        file.write("arrived,answered,ended,result\n")
        file.writelines(",".join(row).replace("T", " ") + "\n" for row in cells)


def reading() -> None:
    with tempfile.TemporaryDirectory() as name:
        write_calls(log := Path(name, "log.csv"), LOG_ROWS)
        said = subprocess.check_output([sys.executable, "-c", READING, log], text=True)
    seconds, kilobytes = map(float, said.split())
    show(
        f"Reading a synthetic log of {LOG_ROWS:,} calls, on Linux",
        ["seconds", "peak MB"],
        [[f"{seconds:.1f}", f"{kilobytes / 1000:.0f}"]],
    )


if __name__ == "__main__":
    run_sections(coverage, drafted, reading)
