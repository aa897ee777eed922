"""How often the intervals of a study cover the truth when its inputs are fitted to few data."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
from common import for_each, run_sections
from reporting import show

import desim
from desim.app import load_study
from desim.app.trust.review import review
from desim.app.trust.uncertainty import USUAL_RESAMPLES

LOAD, OBSERVATIONS, TRIALS = 0.85, 200, 200
KNOWN_ARRIVALS = 'distribution = "exponential", rate = 1'
FITTED_ARRIVALS = 'file = "log.csv", column = "gap", distribution = "exponential"'
# What is measured, how its services are described, and their true coefficient of variation.
CASES = {
    "gaps and services, both fitted as exponential": (FITTED_ARRIVALS, "exponential", 1.0),
    "services alone, fitted as exponential": (KNOWN_ARRIVALS, "exponential", 1.0),
    "gaps, and lognormal services drawn as they are": (FITTED_ARRIVALS, "empirical", 0.7),
}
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
    law = (
        desim.Exponential(mean=LOAD)
        if variation == 1
        else desim.Lognormal(mean=LOAD, sd=LOAD * variation)
    )
    rng = np.random.default_rng(seed)
    data = np.c_[rng.exponential(1, OBSERVATIONS), law.sample(rng, OBSERVATIONS)]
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
    wait = review(study, {}, run, seed, USUAL_RESAMPLES).widened[0]
    return [wait.figure.plain.covers(true), wait.wide.covers(true), False, np.isinf(wait.wide.high)]


def coverage() -> None:
    rows = [
        [
            case,
            *(
                f"{share:.1%}"
                for share in for_each(trial, ((case, i) for i in range(TRIALS))).mean(axis=0)
            ),
        ]
        for case in CASES
    ]
    show(
        f"One server at load {LOAD}, {OBSERVATIONS} observations, {TRIALS} trials",
        [
            "data",
            "plain interval covers",
            "wider interval covers",
            "refused as unstable",
            "no upper limit",
        ],
        rows,
    )


if __name__ == "__main__":
    run_sections(coverage)
