"""The event kernel's buffers of random variates. It refills some itself, and Python the rest."""

import ctypes
from functools import cache, lru_cache
from typing import Any

import numpy as np

from desim.arrays import Array, IntArray
from desim.distributions import Distribution, Exponential
from desim.streams import Streams, note_drawn, unopened_seeds
from models.network.engines.counting import rng_kernel
from models.network.engines.counting.event_kernel import NODE, ROUTE, WORK, draw_first_gaps
from models.network.engines.counting.rng_kernel import BUFFER, CHUNK, KernelRng
from models.network.engines.counting.running import CountingPlan
from models.network.structure.fifo_network import FifoNetwork
from models.network.structure.routing import LEAVE

# The table of draws opens with the kernel's scratch space, a zero, and each source's station.
_ZERO_AT = CHUNK
_PADDING = 9  # keeps the buffers from competing for the same cache lines


class RandomBuffers:
    def __init__(self, plan: CountingPlan, horizon: float, nodes: Any) -> None:
        self._streams, self._nodes, size = plan.streams, nodes, len(plan.servers)
        self._table = table = _table(plan.network, use_kernel_rng=_matches_numpy())
        seeds = unopened_seeds(plan.streams, table.kernel_streams)
        if seeds is None:
            self._table = table = _table(plan.network, use_kernel_rng=False)
        buffers = np.frombuffer(bytearray(table.buffers), BUFFER)
        if seeds is not None:
            buffers["words"][table.in_kernel, :3] = seeds
        buffers["rate"][: 2 * size] = plan.traffic.repeat(2)
        buffers["time_scale"][WORK : 2 * size : 2] = plan.time_scale
        draws = np.empty(table.length + 1)
        targets = draws.view(np.int64)
        targets[_ZERO_AT : _ZERO_AT + len(table.constants)] = table.constants
        for name, column in table.cursors.items():
            nodes[name] = column
        tables = buffers, draws, targets, table.routes, table.cdf
        self.rng = KernelRng(*tables, horizon, table.longest, *_logarithm())
        self.refill(0.0)

    def refill(self, now: float) -> None:
        """Refill the empty buffers that Python samples."""
        for purpose, field in ((WORK, "work"), (ROUTE, "route")) if self._table.in_python else ():
            cursors = self._nodes[field]
            for index in (cursors == self._nodes[f"{field}_end"]).nonzero()[0].tolist():
                if 2 * index + purpose in self._table.in_python:
                    cursors[index] = self._draw(2 * index + purpose, now)

    def flush(self) -> None:
        """Advance the streams past what the kernel has drawn, for whoever uses them next."""
        drawn = self.rng.buffers["drawn"][self._table.in_kernel]
        note_drawn(self._streams, zip(self._table.kernel_streams, drawn.tolist(), strict=True))

    def _draw(self, number: int, now: float) -> int:
        rng, (name, distribution) = self.rng, self._table.in_python[number]
        rate, time_scale, end = (
            rng.buffers[each].item(number) for each in ("rate", "time_scale", "end")
        )
        size = rng_kernel.block_size(rng, rate, now)
        values = distribution.sample(self._streams[name], size)
        if number % 2 == ROUTE:
            rng.targets[end - size : end] = _as_nodes(values, self._table.stations)
        else:
            np.multiply(values, time_scale, out=rng.draws[end - size : end], dtype=float)
        return int(end - size)


class _BufferLayout:
    """Each buffer's place in the table, and whether it is sampled `in_kernel` or `in_python`."""

    def __init__(self, network: FifoNetwork, use_kernel_rng: bool) -> None:
        self.stations = size = len(network.stations)
        self.longest = min(max(2**23 // (3 * size), 256), 5120) + _PADDING
        self.constants = np.array([0, *network.arrivals])
        self.in_python: dict[int, tuple[str, Distribution]] = {}
        buffers, in_kernel = np.zeros(2 * (size + 1 + len(network.arrivals)), BUFFER), {}
        self.length = _ZERO_AT + len(self.constants)
        for number, (name, distribution) in _streams_of(network).items():
            buffer, is_route = buffers[number], number % 2 == ROUTE
            # The kernel reproduces that very sampler, so being exponential is not enough.
            if use_kernel_rng and (is_route or type(distribution).sample is Exponential.sample):
                buffer["kind"] = rng_kernel.ROUTES if is_route else rng_kernel.EXPONENTIAL
                buffer["mean"] = distribution.mean
                in_kernel[name] = number
            else:
                buffer["kind"], self.in_python[number] = rng_kernel.BY_PYTHON, (name, distribution)
            self.length += CHUNK + _PADDING if name in in_kernel else self.longest
            buffer["end"], buffer["time_scale"] = self.length, 1
        self.in_kernel = np.array(list(in_kernel.values()), np.intp)
        self.kernel_streams = list(in_kernel)
        buffers["rate"][2 * (size + 1) + WORK :: 2] = [
            network.stations[index].arrival_rate for index in network.arrivals
        ]
        steps = [distribution.atoms() for distribution in network.destinations]
        edges = np.cumsum([0, *(len(points) for points, _ in steps)])
        buffers["first_route"][ROUTE : 2 * size : 2] = edges[:-1]
        buffers["end_route"][ROUTE : 2 * size : 2] = edges[1:]
        self.routes = _as_nodes(np.concatenate([points for points, _ in steps]), size)
        self.cdf = np.concatenate([np.r_[cdf, 1] for _, cdf in steps])
        self.buffers = buffers.tobytes()
        work_end, route_end = buffers["end"][WORK::2], buffers["end"][ROUTE::2]
        work, route = work_end.copy(), route_end.copy()
        work[size], route[size:] = _ZERO_AT, _ZERO_AT + np.arange(len(self.constants))
        self.cursors = {"work": work, "work_end": work_end, "route": route, "route_end": route_end}


_table = lru_cache(maxsize=8)(_BufferLayout)


def _streams_of(network: FifoNetwork) -> dict[int, tuple[str, Distribution]]:
    """Each buffer's stream and distribution."""
    found, first_source = {}, len(network.stations) + 1
    for i, station in enumerate(network.stations):
        found[2 * i + WORK] = network.stream_name("service", i), station.service
        found[2 * i + ROUTE] = network.stream_name("routing", i), network.destinations[i]
    for node, (index, distribution) in enumerate(network.arrivals.items(), first_source):
        found[2 * node + WORK] = network.stream_name("arrivals", index), distribution
    return found


def _as_nodes(destinations: Array, sink: int) -> IntArray:
    return np.where(destinations == LEAVE, sink, destinations).astype(np.int64)


class _UFunc(ctypes.Structure):
    """The start of numpy's PyUFuncObject."""

    _fields_ = (
        ("head", ctypes.c_char * object.__basicsize__),
        ("counts", ctypes.c_int * 4),
        ("loops", ctypes.POINTER(ctypes.c_void_p)),
        ("data", ctypes.POINTER(ctypes.c_void_p)),
        ("types", ctypes.c_int),
    )


@cache
def _logarithm() -> tuple[int, int]:
    """The address and data of np.log's loop for floats; zeros if its struct is unfamiliar."""
    function = _UFunc.from_address(id(np.log))
    if list(function.counts[:3]) != [1, 1, 2] or function.types != np.log.ntypes:
        return 0, 0
    if "d->d" not in np.log.types or not function.loops:
        return 0, 0
    index = np.log.types.index("d->d")
    return function.loops[index] or 0, (function.data and function.data[index]) or 0


@cache
def _matches_numpy() -> bool:
    """Whether the kernel's draws equal this numpy's, to the bit. If not, Python samples all."""
    if not _logarithm()[0]:
        return False
    buffers, draws, targets = np.zeros(1, BUFFER), np.empty(CHUNK), np.zeros(1, np.int64)
    buffers["kind"], buffers["mean"], buffers["time_scale"] = rng_kernel.EXPONENTIAL, 3, 1
    buffers["rate"] = buffers["end"] = CHUNK
    buffers["words"][:, :3] = unopened_seeds(Streams(0), ["trial"])
    rng = KernelRng(buffers, draws, targets, targets, draws, 1.0, CHUNK, *_logarithm())
    source = np.zeros(1, NODE)
    source["route_end"] = 1
    draw_first_gaps(source, rng, np.empty(1))
    return np.array_equal(draws, Exponential(mean=3).sample(Streams(0)["trial"], CHUNK))
