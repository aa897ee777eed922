"""Draws routes, which may fork, offer a choice, or come back to their start.

All customers take a step at a time. After a choice a customer may be at any of several places, and
one draw moves it on from all of them, so that the ways soon meet again. Ways that have met share
their rows. A customer follows only one, so each of its steps still has a draw of its own.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from desim.arrays import IntArray
from desim.errors import InputError
from models.network.routing import RETURN, Router
from models.network.structure.places import Place

ENDS, RETURNS_HOME = 0, -1
_MOST_ROWS = 50_000_000


class Ways(NamedTuple):
    """The columns of Visits that routing decides, and each customer's first row."""

    firsts: IntArray
    places: IntArray
    onward: Any


def straight_ways(entries: IntArray, router: Router, stream: Generator) -> Ways:
    """With no junctions and no returns, a customer's rows simply follow each other."""
    if not router.any_transfers:
        return Ways(np.arange(len(entries)), entries, np.full(len(entries), ENDS, np.int32))
    visited, counts = router.routes(entries, stream)
    ends, onward = counts.cumsum(), np.ones(len(visited), np.int32)
    onward[ends - 1] = ENDS
    return Ways(ends - counts, visited, onward)


def branching_ways(
    entries: IntArray, places: Sequence[Place], router: Router, stream: Generator
) -> Ways:
    sizes = np.array([1 + len(place.branches) for place in places])
    forks, chooses = (np.array([getattr(p, k) for p in places]) for k in ("forks", "chooses"))
    members = np.concatenate([[index, *place.branches] for index, place in enumerate(places)])
    first_member = sizes.cumsum() - sizes

    # A walker is a customer or a task. Each is `at` one place, or at several after a choice.
    walkers, at, next_walker = np.arange(len(entries)), entries, len(entries)
    layers: list[IntArray] = []
    links: list[tuple[IntArray, IntArray]] = []
    rows_so_far, came_from = 0, None
    while len(at):
        which = np.arange(len(at))
        if chooses.any():
            keys, which = np.unique(walkers * len(places) + at, return_inverse=True)
            walkers, at = np.divmod(keys, len(places))
        heads = sizes[at].cumsum() - sizes[at]
        if came_from is None:
            firsts = heads[which]
        else:
            links.append((came_from, rows_so_far + heads[which] - came_from))

        head = np.arange(len(at)).repeat(sizes[at])
        within = np.arange(len(head)) - heads[head]
        layers.append(members[first_member[at][head] + within])
        walkers, tasks = walkers[head], forks[at][head] & (within > 0)
        walkers[tasks] = next_walker + np.arange(tasks.sum())
        next_walker += int(tasks.sum())

        moving = np.flatnonzero(~chooses[layers[-1]])
        walkers = walkers[moving]
        own_draw = np.r_[0, (np.diff(walkers) != 0).cumsum()]
        targets = router.following(layers[-1][moving], stream.random(own_draw[-1] + 1)[own_draw])
        moving += rows_so_far
        links.append((moving[targets == RETURN], np.array(RETURNS_HOME)))
        walkers, at, came_from = (each[targets >= 0] for each in (walkers, targets, moving))
        rows_so_far += len(head)
        if rows_so_far > _MOST_ROWS:
            raise InputError(
                "Customers' routes are too long to draw: nearly all go round a loop again. Let "
                "more of them leave, or describe the loop as a closed population."
            )
    onward = np.full(rows_so_far, ENDS, np.int32)
    for rows, steps in links:
        onward[rows] = steps
    return Ways(firsts, np.concatenate(layers), onward)
