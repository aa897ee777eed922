"""Discrete-event simulation with honest statistics: streams, recording, estimates, replications."""

from desim.comparison import compare, sweep
from desim.cycles import Cycles
from desim.data.fitting import fit
from desim.distributions import (
    Deterministic,
    Distribution,
    Empirical,
    Exponential,
    Gamma,
    Lognormal,
    Triangular,
    Uniform,
    Weibull,
)
from desim.errors import InputError, JournalError, ModelError, SimulationWarning, UnstableError
from desim.estimate import Estimate
from desim.global_seeding import seed_globals
from desim.recording.recorder import Recorder
from desim.replication import replicate
from desim.schedule import Schedule
from desim.series import batch_means, mser5
from desim.streams import Streams

__version__ = "0.1.0"

__all__ = [
    "Cycles",
    "Deterministic",
    "Distribution",
    "Empirical",
    "Estimate",
    "Exponential",
    "Gamma",
    "InputError",
    "JournalError",
    "Lognormal",
    "ModelError",
    "Recorder",
    "Schedule",
    "SimulationWarning",
    "Streams",
    "Triangular",
    "Uniform",
    "UnstableError",
    "Weibull",
    "batch_means",
    "compare",
    "fit",
    "mser5",
    "replicate",
    "seed_globals",
    "sweep",
]
