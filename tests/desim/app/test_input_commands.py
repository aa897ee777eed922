"""`desim calibrate` and `desim sensitivity`, with their study tables and reports."""

import json
import tomllib
from pathlib import Path

import pytest

import models
import optimizers
from desim.app import load_study

DESK = """
seed = 1
[[network.stations]]
name = "desk"
arrivals = { distribution = "exponential", rate = 1 }
service = { distribution = "exponential", rate = 2 }
[scenarios.second]
servers = [2]
[simulate]
replications = 3
"""
CALIBRATE = """
[calibrate]
budget = 200
variables.rates = { low = 1, high = 4 }
observed.wait = { value = 1.333, se = 0.1 }
observed.utilization = [0.667, 0.01]
"""


def test_calibrate_finds_the_rate_that_the_formula_gives(command):
    Path("desk.toml").write_text(DESK + CALIBRATE)
    flags = "--scenario", "second", "--json", "fit.json", "--report", "fit.html", "--csv", "fit.csv"
    out = command("calibrate", "desk.toml", *flags).out
    stored = json.loads(Path("fit.json").read_text())
    interval = stored["intervals"]["rates"]
    assert models.mm1(arrival_rate=1, service_rate=1.5).wait == pytest.approx(1.333, abs=1e-3)
    assert interval["low"][0] < 1.5 < interval["high"][0]
    assert stored["x"]["rates"] == load_study("desk.toml").calibrate().x["rates"].tolist()
    pasted = tomllib.loads(out.partition("under [settings]:\n")[2].splitlines()[0])
    assert pasted["rates"] == pytest.approx(stored["x"]["rates"], rel=1e-4)
    assert 'The scenario "second" at each of' in out
    page = Path("fit.html").read_text()
    assert "The model matches the figures" in page
    assert "desim calibrate desk.toml --scenario second --seed 1" in page


def test_a_mismatch_heads_the_output_once(command):
    Path("desk.toml").write_text(DESK + CALIBRATE.replace("0.667", "0.3"))
    out = command("calibrate", "desk.toml").out
    assert out.startswith("No setting was found")
    assert out.count("No setting was found") == 1
    assert "[settings]" not in out


def test_sensitivity_needs_no_table_and_gives_the_functions_numbers(command):
    Path("desk.toml").write_text(DESK)
    flags = "--budget", 60, "--each", "20%", "--json", "found.json", "--report", "found.html"
    command("sensitivity", "desk.toml", *flags)
    network = load_study("desk.toml").model
    same = optimizers.sensitivity(network, "each ±20%", budget=60, seed=1)
    stored = json.loads(Path("found.json").read_text())
    assert stored["inputs"]["demand"] == {"low": 0.8, "base": 1, "high": 1.2}
    assert (
        stored["effects"]["wait"]["demand"]["mean"] == same.effects["wait"]["demand"].mean.tolist()
    )
    assert "time_in_system changes most with rates[desk]" in Path("found.html").read_text()


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (CALIBRATE.replace("observed.wait", "observed.wiat"), 'Did you mean "wait"'),
        (CALIBRATE.replace("se = 0.1", "sd = 0.1"), 'calibrate.observed.wait: Unknown key "sd"'),
        (CALIBRATE.replace("variables.rates", "variables.rate"), "calibrate.variables.rate:"),
        (CALIBRATE.replace(", high = 4", ""), "finite range"),
        ("[calibrate]\nobserved.wait = [1, 0.1]", "needs [calibrate.variables.NAME]"),
        ('[sensitivity]\nmethod = "sobel"', 'Did you mean "sobol"'),
        ('[sensitivity]\noutputs = ["wiat"]', 'Did you mean "wait"'),
        ("[sensitivity]\nvariables = 10", "variables must be"),
        ("[sensitivity]\nvariables.demand = 10", "sensitivity.variables.demand: Expected a table"),
    ],
)
def test_check_refuses_a_bad_table(command, table, message):
    Path("desk.toml").write_text(DESK + table)
    assert message in command("check", "desk.toml", expect=2).err
