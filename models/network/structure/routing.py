"""Routing matrices: validating them, solving the traffic equations, and sampling routes."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from desim import checks
from desim.arrays import Array, BoolArray, IntArray
from desim.distributions import Empirical
from desim.errors import InputError, unknown_name

Routing: TypeAlias = ArrayLike | Mapping[str, Any] | None

LEAVE, RETURN = -1, -2
_ROUNDING = 1e-9
_FEW_OUTCOMES = 8


def routing_matrix(routing: Routing, names: Sequence[str]) -> Array:
    """Check routing given as a matrix, as {from: {to: share}}, or as None for no transfers."""
    size = len(names)
    if routing is None or isinstance(routing, Mapping):
        matrix = _from_names(routing or {}, names)
    else:
        matrix = checks.numbers("routing", routing)
    if matrix.shape != (size, size):
        raise InputError(
            f"routing must be a {size} by {size} matrix, a row and a column for each station, "
            f"but its shape is {matrix.shape}."
        )
    for name, row in zip(names, matrix, strict=True):
        check_row(row, f'station "{name}"')
    return matrix


def check_row(row: Array, origin: str) -> None:
    if not (row >= 0).all():
        raise InputError(f"The routing row of {origin} has a negative or NaN share.")
    if row.sum() > 1 + _ROUNDING:
        raise InputError(
            f"The routing row of {origin} sums to {row.sum():.10g}, more than 1. "
            "Its entries are the shares of customers sent to each station."
        )


def exit_shares(matrix: Array) -> Array:
    rest = 1 - matrix.sum(axis=1)
    return np.where(rest > _ROUNDING, rest, 0.0)


def traffic_rates(matrix: Array, arrival_rates: Array) -> Array:
    """Solve the traffic equations: a station's flow is what enters plus what others send it."""
    return np.asarray(np.linalg.solve(np.eye(len(matrix)) - matrix.T, arrival_rates).clip(min=0))


def destinations(matrix: Array) -> list[Empirical]:
    """For each station, the distribution of the next station's index, or LEAVE."""
    return [
        Empirical(values=[LEAVE, *np.flatnonzero(row)], weights=[leaving, *row[row > 0]])
        for row, leaving in zip(matrix, exit_shares(matrix), strict=True)
    ]


class Router:
    """Samples routes. Pairs are taken in `order`, so that their listing changes nothing.

    returns: the share of each row that does not leave, but returns to its population's start.
    """

    def __init__(self, routing: Array, order: Sequence[int], returns: Array) -> None:
        self.any_transfers = bool(routing.any())
        leaving = exit_shares(np.column_stack([routing, returns]))
        shares = np.column_stack([leaving, returns, routing[:, order]])
        ends = shares.cumsum(axis=1)
        # All rows in one sorted table: pair i's outcomes divide the range from i to i + 1.
        origins, outcomes = shares.nonzero()
        self._ends = origins + (ends / ends[:, -1:])[origins, outcomes]
        self._targets = np.r_[LEAVE, RETURN, order][outcomes]
        self._firsts = origins.searchsorted(np.arange(len(routing)))
        self._widest = int(np.bincount(origins).max())

    def following(self, pairs: IntArray, draws: Array) -> IntArray:
        """The next pair after each, or LEAVE or RETURN, from uniform draws."""
        keys = pairs + draws.clip(min=1e-10)  # so as not to round to 0
        if self._widest > _FEW_OUTCOMES:
            return np.asarray(self._targets.take(self._ends.searchsorted(keys)))
        # A speed trick: stepping along short rows beats a binary search, whose branches are random.
        found = self._firsts.take(pairs)
        for _ in range(self._widest - 1):
            found += self._ends.take(found) < keys
        return np.asarray(self._targets.take(found))


def reached_from(matrix: Array, marked: BoolArray) -> BoolArray:
    """The marked nodes, and all that are reachable from them."""
    reached, frontier = marked.copy(), marked
    while frontier.any():
        frontier = matrix[frontier].any(axis=0) & ~reached
        reached |= frontier
    return reached


def _from_names(routing: Mapping[str, Mapping[str, float]], names: Sequence[str]) -> Array:
    index = {name: i for i, name in enumerate(names)}
    matrix = np.zeros((len(names), len(names)))
    for origin, shares in routing.items():
        if not isinstance(shares, Mapping):
            raise InputError(f'The routing from "{origin}" must map station names to shares.')
        for name in (origin, *shares):
            if name not in index:
                raise unknown_name("station in routing", name, names)
        for target, share in shares.items():
            what = f'The routing share from "{origin}" to "{target}"'
            matrix[index[origin], index[target]] = checks.finite(what, share)
    return matrix
