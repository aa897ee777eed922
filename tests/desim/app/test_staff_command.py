"""`desim staff`, against published values and a direct solution of the Markov chain."""

import csv
import json
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm
from typer.testing import CliRunner

import desim
from desim.app import cli
from models.erlang import fewest_servers

CALLS = "--arrivals 100 --every 30 --service-mean 3"


def staff(flags):
    return CliRunner().invoke(cli.app, ["staff", *flags.split()], catch_exceptions=False)


def answer(flags):
    return json.loads(staff(f"{flags} --json -").stdout)


def by_markov_chain(rate, aht, agents, limit, patience, room=150):
    """The service level, ASA, abandonment and occupancy, from an arrival's place in the queue."""
    theta, weights = 1 / patience, [1.0]
    for n in range(1, agents + room):
        weights.append(weights[-1] * rate / (min(n, agents) / aht + max(n - agents, 0) * theta))
    p = np.array(weights) / sum(weights)
    forward = agents / aht + theta * np.arange(room)
    moves = np.diag(forward[1:], -1) - np.diag(forward + theta)
    served = np.linalg.solve(-moves, np.eye(room)[0] * forward[0])
    at_once, waiting = p[:agents].sum(), p[agents:]
    answered = at_once + waiting @ served
    return [
        answered - waiting @ expm(moves * limit) @ served,
        waiting @ np.linalg.solve(-moves, served) / answered,
        1 - answered,
        p @ np.minimum(np.arange(len(p)), agents) / agents,
    ]


def figures(row):
    return [row[name] for name in ("service_level", "asa", "abandonment", "occupancy")]


def test_the_one_line_question():
    shown = staff(f"{CALLS} --wait-limit 20s --target 0.8").stdout
    assert shown.startswith("14 agents")
    assert "Erlang C" in shown
    assert shown.count("average speed of answer") == 1


@pytest.mark.parametrize("patience", [np.inf, 0.2, 2, 30])
def test_each_row_is_that_of_the_markov_chain(patience):
    found = answer(f"{CALLS} --wait-limit 20s" + f" --patience {patience}" * (patience < np.inf))
    for row in found["rows"]:
        exact = by_markov_chain(100 / 30, 3, row["agents"], 1 / 3, patience)
        assert figures(row) == pytest.approx(exact, abs=1e-8)
        assert (row["agents"] >= found["agents"]) == (exact[0] >= 0.8)


@pytest.mark.parametrize(
    ("flag", "index", "cap"),
    [("--asa 2s", 1, 2 / 60), ("--max-abandoned 1%", 2, 0.01), ("--max-occupancy 0.6", 3, 0.6)],
)
def test_a_cap_gives_the_fewest_agents_that_meet_it(flag, index, cap):
    agents = answer(f"{CALLS} --wait-limit 20s --patience 2 {flag}")["agents"]
    fewer, enough = (by_markov_chain(100 / 30, 3, n, 0, 2)[index] for n in (agents - 1, agents))
    assert enough <= cap < fewer


def test_ties_are_not_lost_to_rounding():
    found = answer("--arrivals 170 --every 30 --service-mean 3 --max-occupancy 85%")
    assert found["agents"] == 20
    assert answer(f"{CALLS} --wait-limit 20s --shrinkage 0.3")["people"] == 20
    assert answer(f"{CALLS} --wait-limit 20s --shrinkage 0.25")["people"] == 19


def test_units():
    seconds = "--arrivals 200 --every 1h --service-mean 180 --wait-limit 20 --time-unit seconds"
    assert answer(seconds)["rows"][2]["asa"] == pytest.approx(
        60 * answer(f"{CALLS} --wait-limit 20s")["rows"][2]["asa"]
    )


def test_too_few_for_a_steady_state(tmp_path):
    shown = staff(f"{CALLS} --asa 1h --csv {tmp_path / 'rows.csv'}").stdout
    rows = list(csv.DictReader((tmp_path / "rows.csv").read_text("utf-8-sig").splitlines()))
    assert [row["misses"] for row in rows] == ["a steady state"] * 2 + [""] * 3
    assert shown.startswith("11 agents")
    assert "unbounded" in shown


@pytest.mark.parametrize(("arrivals", "agents"), [(0, 0), (1e-9, 1), (1e6, 100_015)])
def test_extreme_volumes(arrivals, agents):
    # For a large load nearly all wait, so exp(-spare * limit / AHT) <= 0.2 gives 15 spare agents.
    found = answer(f"--arrivals {arrivals} --every 30 --service-mean 3 --wait-limit 20s")
    assert found["agents"] == pytest.approx(agents, abs=arrivals > 1)


@pytest.mark.parametrize(
    ("flags", "warning"),
    [("--asa 20s --patience 10s", "91% abandon"), ("--asa 1 --every 2", "outlasts the interval")],
)
def test_warnings(flags, warning):
    assert warning in answer(f"{CALLS} {flags}")["warnings"][0]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "Give a target"),
        ("--target 0.8", "Add --wait-limit"),
        ("--wait-limit 20s --target 80", "--target must be a share"),
        ("--wait-limit 20s --target 1", "No staff is enough"),
        ("--wait-limit soon", "--wait-limit must be a time"),
        ("--asa 0", "--asa must be positive"),
        ("--asa 1 --every 0", "--every must be positive"),
        ("--asa 1 --arrivals nan", "--arrivals must be a finite"),
        ("--asa 1 --arrivals -1", "--arrivals cannot be negative"),
        ("--asa 1 --arrivals 1e300", "over 1,000,000 agents"),
        ("--asa 1 --shrinkage 100%", "No staff is enough"),
        ("--asa 1 --time-unit weeks", "Unknown time_unit"),
        ("--max-abandoned 0.05", "needs --patience"),
        ("--max-occupancy 0", "No staff is enough"),
    ],
)
def test_bad_input(flags, message):
    with pytest.raises(desim.InputError, match=message):
        staff(f"{CALLS} {flags}")


@given(st.integers(1, 10**6), st.integers(0, 10**6))
def test_the_search_finds_the_least_count_from_any_guess(least, guess):
    assert fewest_servers(lambda count: count >= least, guess) == least


def test_it_imports_nothing_heavy():
    words = f"-X importtime -m desim staff {CALLS} --wait-limit 20s --patience 2".split()
    done = subprocess.run([sys.executable, *words], capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"scipy", "numba", "llvmlite", "matplotlib", "pandas"}
