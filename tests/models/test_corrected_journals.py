"""A journal of format 1 does not serve a network's results from before they were corrected."""

import shutil
from pathlib import Path

import desim
import models


def test_a_network_with_ties_is_simulated_again(tmp_path):
    every, takes = desim.Deterministic(value=0.1), desim.Deterministic(value=0.3)
    station = models.Station("a", takes, arrivals=every, capacity=3)
    network = models.QueueNetwork([station], horizon=100)
    journal = shutil.copy(Path(__file__).parents[1] / "released" / "journal-1-ties.db", tmp_path)
    run = desim.replicate(network, n=4, journal=journal)
    assert run["in_system"] == desim.replicate(network, n=4, seed=1)["in_system"]
    assert "simulated again" in run.warnings[-1]
