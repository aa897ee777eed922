import io
import os
import subprocess
import sys

import pytest

import desim
import models
import optimizers


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_results_print_on_a_console_without_unicode(encoding, monkeypatch):
    model, scenarios = models.Quadratic(1), {"now": {"x": [1]}, "Łódź": {"x": [2]}}
    problem = optimizers.Problem(model, {"x": optimizers.Real(0, 1)}, minimize="value")
    both = desim.compare(model, scenarios, seed=1)
    results = [
        *(both, both["now"], both["now"]["value"], both.difference("Łódź", "now")),
        optimizers.solve(problem, budget=20, seed=1),
        optimizers.select_best(model, scenarios, minimize="value", budget=20, seed=1),
        desim.fit([1, 2, 3, 4, 6]),
    ]
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    print(*results, sep="\n")
    shown = console.buffer.getvalue().decode(encoding)
    assert " - now" in shown
    assert ("+/-" if encoding == "ascii" else "±") in shown


def test_data_on_standard_output_is_utf8_as_in_a_file():
    words = [
        sys.executable,
        "-m",
        "desim",
        "compare",
        "clinic",
        "--replications",
        "2",
        "--csv",
        "-",
    ]
    printed = subprocess.check_output(words, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert " − " in printed.decode()
