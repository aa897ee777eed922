"""Runs the kernel to the end, refilling its inputs, or diagnoses why it has stalled."""

from collections import Counter

import numpy as np

from desim.execution.gil import call_nogil
from models.network.engines.customers import stalls
from models.network.engines.customers.itineraries import ENDS_CYCLE, Itineraries, VisitTable
from models.network.engines.customers.kernel import event_loop
from models.network.engines.customers.kernel import state as records
from models.network.engines.customers.kernel.state import Simulation
from models.network.engines.customers.kernel.tables import initial_state
from models.network.engines.customers.plan import CustomerPlan, RandomInputs
from models.network.outputs.accumulators import Accumulators

_MOST_PRESENT = 2**22
_FIRST_SLOTS = 128
_NO_CUSTOMERS = Itineraries(
    np.zeros(0, np.int64),
    np.zeros(0),
    np.zeros(0, np.int64),
    VisitTable(np.zeros(0, np.int64), np.zeros(0, np.int32), *np.zeros((4, 0))),
)


def simulate(plan: CustomerPlan, inputs: RandomInputs) -> Accumulators:
    refiller = Refiller(inputs)
    sim = refiller.refill(initial_state(plan, _NO_CUSTOMERS, inputs.samplers))
    state = sim.state[0]
    while True:
        status = call_nogil(event_loop.advance, sim)
        is_hopeless = state["now"] > plan.deadline or state["present"] >= _MOST_PRESENT
        if status == event_loop.STALLED or is_hopeless:
            raise stalls.diagnose(plan, _snapshot(plan, sim))
        if state["check_deadlock"]:
            stalls.check_deadlock(plan, _snapshot(plan, sim))
            state["check_deadlock"] = 0
        if status == event_loop.FINISHED:
            return sim.stats
        sim = refiller.refill(sim)


def _snapshot(plan: CustomerPlan, sim: Simulation) -> stalls.Stall:
    customers = sim.customers
    status, has_event = customers["status"], customers["event"] != records.NO_EVENT
    blocked = []
    for customer in customers[status == records.BLOCKED]:
        if customer["next_offset"] == ENDS_CYCLE:
            target = plan.policy.sources[customer["source"] - 1]
        else:
            target = sim.block.visits.pairs[customer["visit"]]
        targets = plan.layout.target_stations(target)
        station, group, since = customer[["station", "group", "mark"]].tolist()
        blocked.append(stalls.Blocked(station, group, targets, since))
    is_shared = sim.nodes["discipline"].take(customers["station"], mode="clip") == records.SHARING
    is_working = np.isin(status, (records.WORKING, records.WRAPPING_UP))
    waits = np.isin(status, (records.WAITING, records.SUSPENDED)) | (is_working & is_shared)
    moving = customers["station"][is_working | (waits & has_event)]
    waiting = Counter(customers["pair"][waits].tolist())
    return stalls.Stall(int(sim.state[0]["day"]), blocked, waiting, set(moving.tolist()))


class Refiller:
    """Refills the kernel's one table of visits: external arrivals', and then each population's."""

    def __init__(self, inputs: RandomInputs) -> None:
        self._blocks, self._samplers = [inputs.external, *inputs.cycles], inputs.samplers.all
        self._ends = [0] * len(self._blocks)  # of each one's part of the table

    def refill(self, sim: Simulation) -> Simulation:
        state = sim.state[0]
        if state["spare"] < state["margin"]:
            sim = _with_more_slots(sim, max(len(sim.customers), _FIRST_SLOTS, state["margin"]))
        unused = [(int(state["arrival"]), len(sim.block.times))]
        if sim.rules is not None:
            unused += sim.rules.sources[["next", "end"]].tolist()
            self._refill_buffers(sim)
        if any(first == end for first, end in unused):
            sim = self._with_next_blocks(sim, unused)
        state["paused"] = 0
        return sim

    def _refill_buffers(self, sim: Simulation) -> None:
        """Refill any buffer that is half used, so that the kernel seldom pauses."""
        samplers, draws = sim.rules.samplers, sim.rules.draws
        for index in np.flatnonzero(samplers["next"] > (samplers["first"] + samplers["low"]) // 2):
            first, used, _, end = samplers[index].tolist()
            distribution, stream = self._samplers[index]
            draws[first:end] = np.r_[draws[used:end], distribution.sample(stream, used - first)]
            samplers["next"][index] = first

    def _with_next_blocks(self, sim: Simulation, unused: list[tuple[int, int]]) -> Simulation:
        """Each new block's visits follow those of the old that somebody may still need."""
        old, held = sim.block, sim.customers["visit"]
        before, days, times = held.copy(), old.days, old.times
        parts: list[VisitTable] = []
        firsts, start, size = [], 0, 0
        for source, ((first, last), end) in enumerate(zip(unused, self._ends, strict=True)):
            present, coming = (start <= before) & (before < end), old.firsts[first:last]
            oldest = int(before.min(where=present, initial=coming.min() if len(coming) else end))
            held[present] += size - oldest
            firsts.append(coming + (size - oldest))
            parts.append(VisitTable._make(column[oldest:end] for column in old.visits))
            size += end - oldest
            if source == 0:
                days, times = days[first:], times[first:]
            if first == last:
                block = next(self._blocks[source])
                firsts[-1] = np.add(block.firsts, size, out=block.firsts)
                parts.append(block.visits)
                size += len(block.visits.pairs)
                days, times = (block.days, block.times) if source == 0 else (days, times)
            start, self._ends[source] = end, size
        sim.state["arrival"] = 0
        if len(firsts) > 1:
            edges = np.cumsum([len(own) for own in firsts])
            sim.rules.sources["next"], sim.rules.sources["end"] = edges[:-1], edges[1:]
        joined = np.concatenate(firsts) if len(firsts) > 1 else firsts[0]
        visits = VisitTable._make(map(np.concatenate, zip(*parts, strict=True)))
        return sim._replace(block=Itineraries(days, times, joined, visits))


def _with_more_slots(sim: Simulation, extra: int) -> Simulation:
    state, first = sim.state[0], len(sim.customers)
    customers = np.zeros(first + extra, records.CUSTOMER)
    event_list = np.zeros(len(customers), records.EVENT)
    customers[:first], event_list[:first] = sim.customers, sim.event_list
    added = customers[first:]
    added["after"] = np.arange(first + 1, first + extra + 1)
    added["after"][-1] = state["free"]
    added["event"], added["visit"] = records.NO_EVENT, -1
    state["free"], state["spare"] = first, state["spare"] + extra
    return sim._replace(
        customers=customers,
        event_list=event_list,
        tied=np.empty_like(event_list),
        stats=sim.stats.with_room_for(len(customers)),
    )
