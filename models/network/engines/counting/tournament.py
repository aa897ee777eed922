"""The event kernel's future event list: a tournament tree, with the earliest event at the root.

A speed trick: a match compares just two integers. Each key is a time's bits, which sort as the
times do, followed by the slot's number, so that the lower slot wins a tie. To make room for that
number, times are offsets from a base. Offsets that are too large saturate, and the base is moved
up before such an event is taken.
"""

from typing import Any, NamedTuple

import numpy as np

from desim.arrays import Array
from models.compiling import inline, noinline
from models.compiling.intrinsics import branchless_min
from models.network.engines.ties import TIE

KEY: Any = np.uint64
IDLE, _ONE = KEY(2**64 - 1), KEY(1)
_BASE, _ROOT = 0, 1  # positions among the keys. The children of p are at 2p and 2p + 1


class Tournament(NamedTuple):
    """A tournament tree of the busy slots' `times`. A slot's number takes `shift` bits."""

    keys: Any
    times: Array
    scratch: Any
    shift: np.uint64


def empty(slots: int) -> Tournament:
    shift = (slots - 1).bit_length()
    keys = np.full(2 << shift, IDLE)
    keys[_BASE] = 0
    return Tournament(keys, np.empty(slots), np.empty(slots, KEY), KEY(shift))


@inline
def bits(time: float) -> Any:
    return np.float64(time).view(np.uint64)


@inline
def key_of(tree: Tournament, slot: Any, time: float) -> Any:
    return min(bits(time) - tree.keys[_BASE], _saturated(tree)) << tree.shift | KEY(slot)


@inline
def slot_of(tree: Tournament, key: Any) -> Any:
    return key & _last_slot(tree)


@inline
def time_of(tree: Tournament, key: Any) -> Any:
    """Valid unless the key has saturated."""
    return np.uint64((key >> tree.shift) + tree.keys[_BASE]).view(np.float64)


@inline
def update(tree: Tournament, slot: Any, key: Any) -> Any:
    """Give a slot its key, and return the root's."""
    position = (_ONE << tree.shift) + KEY(slot)
    while True:
        tree.keys[position] = key
        key, position = branchless_min(key, tree.keys[position ^ _ONE]), position >> _ONE
        if position == _ONE:
            tree.keys[_ROOT] = key
            return key


@inline
def activate(tree: Tournament, slot: Any, key: Any) -> None:
    """`update` for a slot that was idle: its key only falls, so the matches are independent."""
    position = (_ONE << tree.shift) + KEY(slot)
    while position:
        tree.keys[position] = branchless_min(key, tree.keys[position])
        position >>= _ONE


@inline
def schedule(tree: Tournament, slot: Any, time: float) -> None:
    tree.times[slot], key = time, key_of(tree, slot, time)
    update(tree, slot, key)


@inline
def first(tree: Tournament) -> Any:
    """The root's key, after moving the base if it, or a time that ties with it, saturates."""
    edge = tree.times[slot_of(tree, tree.keys[_ROOT])] * (1 + TIE)
    if bits(edge) - tree.keys[_BASE] >= _saturated(tree):
        _move_base(tree)
    return tree.keys[_ROOT]


@inline
def merge_ties(tree: Tournament, until: float) -> Any:
    """Give one time to all the events that only rounding keeps apart from the first."""
    key = tree.keys[_ROOT]
    now = time_of(tree, key)
    edge = key_of(tree, _last_slot(tree), now * (1 + TIE))
    position, runner_up = (_ONE << tree.shift) + slot_of(tree, key), key_of(tree, 0, until)
    while position > _ONE:
        runner_up = branchless_min(runner_up, tree.keys[position ^ _ONE])
        position >>= _ONE
    if runner_up <= edge and now < until:
        for index in range(_pop_until(tree, edge)):
            schedule(tree, tree.scratch[index], until if until <= now * (1 + TIE) else now)
    return tree.keys[_ROOT]


@inline
def count_due(tree: Tournament, first_slot: int, slots: int, now: float) -> int:
    start, count = (_ONE << tree.shift) + KEY(first_slot), 0
    for index in range(slots):
        count += int(tree.keys[start + KEY(index)] <= key_of(tree, _last_slot(tree), now))
    return count


@noinline
def _move_base(tree: Tournament) -> None:
    slots = tree.scratch[: _pop_until(tree, IDLE - _ONE)]
    tree.keys[_BASE] = IDLE
    for slot in slots:
        tree.keys[_BASE] = min(tree.keys[_BASE], bits(tree.times[slot]))
    for slot in slots:
        schedule(tree, slot, tree.times[slot])


@inline
def _pop_until(tree: Tournament, last_key: Any) -> int:
    """Remove the events up to `last_key`, list their slots in `scratch`, and count them."""
    count = 0
    while tree.keys[_ROOT] <= last_key:
        slot = tree.scratch[count] = slot_of(tree, tree.keys[_ROOT])
        update(tree, slot, IDLE)
        count += 1
    return count


@inline
def _saturated(tree: Tournament) -> Any:
    return (IDLE >> tree.shift) - _ONE


@inline
def _last_slot(tree: Tournament) -> Any:
    return (_ONE << tree.shift) - _ONE
