"""What the compiled counting engines share: calling a kernel, and growing its tables on demand."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from desim.arrays import Array
from desim.cycles import Cycles
from desim.cycles.log import CycleLog
from desim.execution.gil import call_nogil
from models.compiling import INDEX
from models.network.engines.counting.kernel_totals import NEEDS_PYTHON, REGENERATED, STATE
from models.network.engines.counting.running import CountingPlan
from models.network.outputs import totals
from models.network.outputs.ratios import read_rows
from models.network.structure.fifo_network import FifoNetwork

UNLIMITED = np.iinfo(INDEX).max
_FIRST_SIZE = 64  # a power of two, since waiting lines are ring buffers of this length


def stations_as_nodes(network: FifoNetwork, servers: ArrayLike, kind: Any, spare: int) -> Any:
    nodes = np.zeros(len(network.stations) + spare, kind)
    nodes["servers"][:-spare] = servers
    nodes["capacity"][:-spare] = [min(s.capacity or UNLIMITED, UNLIMITED) for s in network.stations]
    return nodes


class KernelEngine(ABC):
    def __init__(self, plan: CountingPlan, nodes: Any) -> None:
        self._size = size = len(plan.servers)
        self._plan, self._nodes = plan, nodes
        self._state = np.zeros(1, STATE)
        self._dwell = np.zeros((_FIRST_SIZE, size + 1))
        self._row = np.zeros(totals.occupancy_start(size) + _FIRST_SIZE)
        self.log = CycleLog(len(self._row))

    def open_row(self) -> Array:
        return self._row.copy()

    def read(self, rows: Array) -> Cycles:
        return read_rows(rows, self._plan.servers, self._plan.outputs)

    def advance(self, until: float, stop_at_regeneration: bool) -> bool:
        state = self._state[0]
        while True:
            status = call_nogil(
                self._run,
                self._state,
                self._nodes,
                self._dwell,
                self._row,
                self.log.free_rows,
                self.log.group,
                float(until),
                stop_at_regeneration,
            )
            self.log.commit(int(state["rows_written"]), int(state["cycles"]))
            state["rows_written"] = 0
            if status != NEEDS_PYTHON:
                return status == REGENERATED
            self._refill(float(state["changed"]))
            self._grow(int(state["present"]))

    @abstractmethod
    def _run(self, *shared: Any) -> int:
        """Call the kernel with the arguments that both kernels take, and then its own."""

    @abstractmethod
    def _refill(self, now: float) -> None:
        """Replace the blocks of draws that are spent."""

    def _grow(self, present: int) -> None:
        states = len(self._row) - totals.occupancy_start(self._size)
        if present + 1 >= states:
            self._row = np.concatenate([self._row, np.zeros(states)])
            self.log.widen(len(self._row))
        room = len(self._dwell)
        if present + 1 >= room and self._nodes["count"].max() + 1 >= room:
            self._double_size()

    def _double_size(self) -> None:
        self._dwell = np.vstack([self._dwell, np.zeros_like(self._dwell)])
