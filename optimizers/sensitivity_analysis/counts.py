"""Tells a count from a quantity that only happens to be whole, for a range such as "±10%".

`nurses = 5` cannot be 5.5, while `care = 8` can be 8.8, and Python gives both the same type. So the
model is tried with two fractions. The setting is a count if the model refuses them, makes them the
capacity of a SimPy resource, or gives the same results for both.
"""

from dataclasses import dataclass
from typing import Any

import simpy
from simpy.resources.base import BaseResource

from desim.adapting.patching import patched
from desim.errors import InputError, ModelError
from desim.execution.jobs import Job, same_outcome
from desim.execution.runner import Runner
from desim.outputs import Model, Settings
from desim.streams import Streams

_FRACTIONS = 0.25, 0.75


class CountProbe:
    """`calls` counts those that it has made."""

    def __init__(self, model: Model, timeout: float | None) -> None:
        self._model, self._timeout, self.calls = _WithWholeCapacities(model), timeout, 0

    def is_count(self, name: str, value: int, others: Settings) -> bool:
        jobs = [Job({**others, name: value + each}, 0, keep_cycles=False) for each in _FRACTIONS]
        self.calls += len(jobs)
        try:
            with Runner(self._model, 0, timeout=self._timeout) as runner:
                return same_outcome(*runner.run(jobs))
        except (InputError, ModelError):
            return True


@dataclass(frozen=True)
class _WithWholeCapacities:
    model: Model

    def __call__(self, streams: Streams, /, **settings: Any) -> Any:
        construct = BaseResource.__init__

        def checked(resource: Any, env: simpy.Environment, capacity: float) -> None:
            if capacity % 1 > 0 and not isinstance(resource, simpy.Container):
                raise InputError("A capacity must be whole.")
            construct(resource, env, capacity)

        with patched(BaseResource, "__init__", checked):
            return self.model(streams, **settings)
