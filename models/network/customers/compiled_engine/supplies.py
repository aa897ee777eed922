"""Keeps the kernel in customers, random numbers and room."""

import numpy as np

from models.network.customers.compiled_engine import world as records
from models.network.customers.compiled_engine.world import NO_EVENT, World
from models.network.customers.itineraries import Itineraries, Visits
from models.network.customers.plan import Chances

_FIRST_ROOM = 128
NOBODY = Itineraries(
    np.zeros(0, np.int64),
    np.zeros(0),
    np.zeros(0, np.int64),
    Visits(np.zeros(0, np.int64), np.zeros(0, np.int32), np.zeros(0), np.zeros(0), np.zeros(0)),
)


class Supplies:
    """The world has one table of visits: those from outside, and then each population's."""

    def __init__(self, chances: Chances) -> None:
        self._blocks, self._reserves = [chances.outside, *chances.rounds], chances.reserves.all
        self._ends = [0] * len(self._blocks)  # of each one's part of the table

    def top_up(self, world: World) -> World:
        state = world.state[0]
        if state["spare"] < state["margin"]:
            world = _with_more_room(world, max(len(world.customers), _FIRST_ROOM, state["margin"]))
        unused = [(int(state["arrival"]), len(world.block.times))]
        if world.rules is not None:
            unused += world.rules.sources[["next", "end"]].tolist()
            self._refill_reserves(world)
        if any(first == end for first, end in unused):
            world = self._with_next_blocks(world, unused)
        state["paused"] = 0
        return world

    def _refill_reserves(self, world: World) -> None:
        """Any that is half used, so that the kernel seldom pauses."""
        reserves, draws = world.rules.reserves, world.rules.draws
        for index in np.flatnonzero(reserves["next"] > (reserves["first"] + reserves["low"]) // 2):
            first, used, _, end = reserves[index].tolist()
            law, stream = self._reserves[index]
            draws[first:end] = np.r_[draws[used:end], law.sample(stream, used - first)]
            reserves["next"][index] = first

    def _with_next_blocks(self, world: World, unused: list[tuple[int, int]]) -> World:
        """Each new block's visits follow those of the old that somebody may still need."""
        old, held = world.block, world.customers["visit"]
        before, days, times = held.copy(), old.days, old.times
        parts: list[Visits] = []
        firsts, start, size = [], 0, 0
        for source, ((first, last), end) in enumerate(zip(unused, self._ends, strict=True)):
            present, coming = (start <= before) & (before < end), old.firsts[first:last]
            oldest = int(before.min(where=present, initial=coming.min() if len(coming) else end))
            held[present] += size - oldest
            firsts.append(coming + (size - oldest))
            parts.append(Visits._make(column[oldest:end] for column in old.visits))
            size += end - oldest
            if source == 0:
                days, times = days[first:], times[first:]
            if first == last:
                block = next(self._blocks[source])
                firsts[-1] = np.add(block.firsts, size, out=block.firsts)
                parts.append(block.visits)
                size += len(block.visits.places)
                days, times = (block.days, block.times) if source == 0 else (days, times)
            start, self._ends[source] = end, size
        world.state["arrival"] = 0
        if len(firsts) > 1:
            edges = np.cumsum([len(own) for own in firsts])
            world.rules.sources["next"], world.rules.sources["end"] = edges[:-1], edges[1:]
        joined = np.concatenate(firsts) if len(firsts) > 1 else firsts[0]
        visits = Visits._make(map(np.concatenate, zip(*parts, strict=True)))
        return world._replace(block=Itineraries(days, times, joined, visits))


def _with_more_room(world: World, extra: int) -> World:
    state, first = world.state[0], len(world.customers)
    customers = np.zeros(first + extra, records.CUSTOMER)
    calendar = np.zeros(len(customers), records.EVENT)
    customers[:first], calendar[:first] = world.customers, world.calendar
    added = customers[first:]
    added["after"] = np.arange(first + 1, first + extra + 1)
    added["after"][-1] = state["free"]
    added["event"], added["visit"] = NO_EVENT, -1
    state["free"], state["spare"] = first, state["spare"] + extra
    return world._replace(
        customers=customers,
        calendar=calendar,
        tied=np.empty_like(calendar),
        ledger=world.ledger.with_room_for(len(customers)),
    )
