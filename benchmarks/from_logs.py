"""From a call log to a staffing plan, judged on synthetic centres by an independent simulator.

A centre passes if every interval's true service level is at least 0.77, against a target of 0.8,
with at most 7% more staff than the best plan. At least 18 of 20 should pass, and nothing should be
invented: no lost time, day variation or redials drafted for a centre that has none.

CENTRES picks the centres, as in 0-19 (the default) or 3,7. KEEP names a folder for each centre's
files. Logs and best staffings there are reused, so empty it after changing the simulator.
Studies and outputs are written afresh.
"""

import json
import os
import subprocess
import sys
import tempfile
import tomllib
from functools import partial
from pathlib import Path

import numpy as np
from common import for_each, run_sections
from reporting import show
from synthetic_centres import (
    INTERVAL,
    TARGET,
    Centre,
    best_staffing,
    centre,
    log_of,
    true_service_levels,
)

SHORTFALL, EXCESS = 0.03, 0.07
COLUMNS = ["Centre", "IDs", "Planted", "Drafted", "Invented", "Do not act", "Worst interval"]
COLUMNS += ["Staff / best", "Result"]


class NoPlan(Exception):
    """desim gave nothing that can be judged."""


def plans() -> None:
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(os.environ.get("KEEP") or temporary).resolve()
        rows = list(for_each(partial(judge, folder), _chosen(os.environ.get("CENTRES") or "0-19")))
    cells = ([row.get(column, "") for column in COLUMNS] for row in rows)
    show("Plans from the logs of synthetic centres", COLUMNS, cells)
    tests = {
        "Passed": lambda row: row["Result"] == "pass",
        "Service level held": lambda row: row.get("held", False),
        "Staff within 7%": lambda row: row.get("lean", False),
        "Invented something": lambda row: bool(row.get("Invented")),
        'Said "Do not act"': lambda row: row.get("Do not act") == "yes",
    }
    show(
        f"Of {len(rows)} centres", list(tests), [[sum(map(test, rows)) for test in tests.values()]]
    )


def prepare(root: Path, k: int) -> tuple[Path, list[int]]:
    """A centre's folder, with its log, and its best staffing."""
    folder = root / f"centre_{k}"
    folder.mkdir(parents=True, exist_ok=True)
    best = folder / "best.json"
    # The best staffing is written last, so an interrupted log is never reused.
    if not (best.exists() and (folder / "log.csv").exists()):
        log_of(centre(k), folder / "log.csv")
        best.write_text(json.dumps(best_staffing(centre(k)).tolist()))
    return folder, json.loads(best.read_text())


def judge(root: Path, k: int) -> dict:
    truth, (folder, best) = centre(k), prepare(root, k)
    row = {"Centre": k, "IDs": "yes" if truth.has_ids else "no", "Planted": _planted(truth)}
    study_file, result_file = folder / "study.toml", folder / "result.json"
    for stale in (study_file, result_file, folder / "optimize.txt"):
        stale.unlink(missing_ok=True)
    try:
        options = ["--wait-limit", "20s", "--target", TARGET, "--every", INTERVAL]
        said = _desim(study_file, "draft", folder / "log.csv", study_file, *options)
        study = tomllib.loads(study_file.read_text(encoding="utf-8"))
        row |= _drafted(truth, study["network"])
        options = ["--json", result_file, "--resamples", 0, "--workers", 1]
        said += _desim(result_file, "optimize", study_file, *options)
        row["Do not act"] = "yes" if "Do not act" in " ".join(said.split()) else "no"
        staff = json.loads(result_file.read_text(encoding="utf-8"))["x"]["staff"]
        days = _by_day(truth, study["log"], staff)
    except NoPlan as reason:
        return row | {"Result": f"fail: {reason}"}
    levels = np.min([true_service_levels(truth, day)[0] for day in set(days)], axis=0)
    total = np.sum(days) / len(days)
    held, lean = levels.min() >= TARGET - SHORTFALL, total <= (1 + EXCESS) * sum(best)
    hour, minute = divmod(truth.opens + INTERVAL * levels.argmin(), 60)
    return row | {
        "Worst interval": f"{levels.min():.3f} at {hour:02}:{minute:02}",
        "Staff / best": f"{total:g} / {sum(best)} ({total / sum(best) - 1:+.1%})",
        "Result": "pass" if held and lean else "fail",
        "held": held,
        "lean": lean,
    }


def _desim(written: Path, command: str, *arguments) -> str:
    """What a command says. Its status may be only a warning, so success is writing its file."""
    done = subprocess.run(
        [sys.executable, "-m", "desim", command, *map(str, arguments)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        env=os.environ | {"PYTHONUTF8": "1"},
        check=False,
    )
    written.with_name(f"{command}.txt").write_text(done.stdout, encoding="utf-8")
    if not written.exists():
        raise NoPlan(f"{command} exited with {done.returncode}")
    return done.stdout


def _by_day(truth: Centre, log: dict, staff: list[int]) -> list[tuple[int, ...]]:
    """A plan's staff over the centre's hours: one day, or each weekday of a weekly plan."""
    times = [log["opens"], log["closes"]]
    opens, closes = (60 * int(time[-5:-3]) + int(time[-2:]) for time in times)
    length, days, per_day = truth.intervals, 5 if log.get("weekly") else 1, 24 * 60 // INTERVAL
    if (opens, closes) != (truth.opens, truth.opens + INTERVAL * length):
        raise NoPlan(f"the hours were taken for {' to '.join(times)}")
    if np.size(staff) != (days - 1) * per_day + length:
        raise NoPlan(f"the plan has {np.size(staff)} intervals")
    return [tuple(map(round, staff[day * per_day :][:length])) for day in range(days)]


def _planted(truth: Centre) -> str:
    redial = truth.redial_chance, truth.redial_delay[0]
    effects = _effects(truth.wrap_up[1], truth.break_share, truth.day_factor[2], *redial)
    if truth.break_share:
        effects += "; breaks " + ("by the clock" if truth.breaks_by_clock else "after calls")
    return effects + (f"; {truth.lost:.0%} lost" if truth.lost else "")


def _drafted(truth: Centre, network: dict) -> dict:
    (station,) = network["stations"]
    wrap_up, shrinkage = _mean(station.get("wrap_up", 0)), station.get("shrinkage", 0)
    variation, redial = network.get("day_variation", 0), station.get("redial", {})
    chance, delay = redial.get("chance", 0), _mean(redial.get("delay", 0))
    # A log cannot always tell wrap-up from breaks, so either counts as lost time.
    invented = {
        "lost time": (wrap_up or shrinkage) and not truth.lost,
        "day variation": variation and not truth.day_factor[2],
        "redials": chance and not truth.redial_chance,
    }
    return {
        "Drafted": _effects(wrap_up, shrinkage, variation, chance, delay),
        "Invented": ", ".join(name for name, found in invented.items() if found),
    }


def _effects(wrap_up, shrinkage, variation, chance, delay) -> str:
    parts = [
        wrap_up and f"wrap-up {wrap_up:.2f} min",
        shrinkage and f"shrinkage {shrinkage:.0%}",
        variation and f"days {variation:.0%}",
        chance and f"redials {chance:.0%} after {delay:.1f} min",
    ]
    return ", ".join(filter(None, parts)) or "nothing"


def _mean(duration: dict | float) -> float:
    return duration.get("mean", np.nan) if isinstance(duration, dict) else duration


def _chosen(text: str) -> list[int]:
    spans = [part.split("-") for part in text.split(",")]
    return [k for span in spans for k in range(int(span[0]), int(span[-1]) + 1)]


if __name__ == "__main__":
    run_sections(plans)
