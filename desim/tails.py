"""A distribution's upper tail, as a short table of sizes and their probabilities.

Each row has half the probability of the one before, so that thirty rows reach one in a billion.
The sizes come from the distribution's atoms or its quantiles. One that declares neither is sampled
apart from any run, until the sample accounts for the variance that it declares.
"""

import math
import pickle
import random
from contextlib import suppress
from copy import deepcopy
from typing import NamedTuple

import numpy as np

from desim.arrays import Array
from desim.distributions import Distribution, declared_sd
from desim.streams import Streams

HEAVY = 10  # a draw is an event from so many times the ordinary
_NOTABLE_SHARE = 0.45  # of the second moment, in the draws beyond that
_CHANCES: Array = np.geomspace(
    1, 2**-30, 31, dtype=np.float64
)  # of exceeding each row's lower edge
_FIRST_DRAWS, _MOST_DRAWS, _DRAWS_WITHOUT_SD = 2**12, 2**20, 2**18
_TOLERANCE = 0.1  # of a sample's second moment
_HEAVY_INDEX, _HILL_ROWS = 2.5, slice(8, 15)  # from one draw in 256 to one in 32,768
_MOST_REMEMBERED = 256


class Tail(NamedTuple):
    """moments: how many of the first four are finite, as far as is known."""

    sizes: Array
    chances: Array
    moments: int

    def is_heavy(self, ordinary: float, weight: float = 1) -> bool:
        """Whether draws far beyond the `ordinary` hold much of the second moment.

        The further out they lie, the less they need to hold. A lognormal is heavy from a
        coefficient of variation of about 1.5. `weight` is these draws' share of all at their queue.
        """
        sizes = self.sizes / (ordinary or 1)
        beyond = (weight * self.chances * sizes**2)[::-1].cumsum()[::-1]
        shares = beyond / max(beyond.max(initial=0), 2)  # an exponential's is 2
        is_far = (sizes > HEAVY) & (shares * (sizes / HEAVY) ** 1.5 > _NOTABLE_SHARE)
        return bool(is_far.any()) or self.moments < 4


_sampled: dict[object, Tail] = {}  # a model may build an equal distribution anew in every call


def tail_of(distribution: Distribution) -> Tail:
    moments = distribution.finite_moments()
    if (atoms := distribution.atoms()) is not None:
        return Tail(*_tabulated(atoms[0], np.diff(np.r_[0, atoms[1], 1])), moments)
    if (sizes := distribution._isf(_CHANCES[:-1] * 0.7)) is not None:
        return Tail(sizes[np.isfinite(sizes)], _CHANCES[1:][np.isfinite(sizes)], moments)
    try:
        key: object = type(distribution), distribution.mean, pickle.dumps(vars(distribution))
    except Exception:  # any of a user's objects may refuse
        return _from_sample(distribution, moments)
    if key not in _sampled:
        if len(_sampled) >= _MOST_REMEMBERED:
            _sampled.clear()
        _sampled[key] = _from_sample(distribution, moments)
    return _sampled.get(key) or _from_sample(distribution, moments)


def _tabulated(values: Array, chances: Array) -> tuple[Array, Array]:
    """Merge sorted values into rows, keeping their second moment."""
    rows = (-np.log2(chances[::-1].cumsum()[::-1].clip(1e-300, 1))).astype(int)
    if len(values) < len(_CHANCES):
        rows = np.arange(len(values))
    mass, squares = np.bincount(rows, chances), np.bincount(rows, chances * values**2)
    return np.sqrt(squares[mass > 0] / mass[mass > 0]), mass[mass > 0].astype(float)


def _from_sample(distribution: Distribution, moments: int) -> Tail:
    second = distribution.mean**2 + declared_sd(distribution) ** 2
    values = np.sort(_draws(distribution, second))
    if not len(values):
        return Tail(np.array([distribution.mean]), np.ones(1), moments)
    sizes, chances = _tabulated(values, np.full(len(values), 1 / len(values)))
    missing = second - np.mean(values**2)
    if _TOLERANCE * second < missing < math.inf:  # it lies in events that were too rare to be drawn
        sizes, chances = np.r_[sizes, math.sqrt(missing * len(values))], np.r_[chances, chances[-1]]
    elif math.isnan(second) and len(values) == _DRAWS_WITHOUT_SD and _is_power_law(values):
        moments = min(moments, 2)
    return Tail(sizes, chances, moments)


def _is_power_law(values: Array) -> bool:
    """Whether the far quantiles keep rising as those of a heavy Pareto tail do.

    The median step is taken, since a mixture with one rare component has a single large one.
    """
    quantiles = values[-(len(values) * _CHANCES[_HILL_ROWS]).astype(int)]
    return bool(
        quantiles[0] > 0 and np.median(quantiles[1:] / quantiles[:-1]) > 2 ** (1 / _HEAVY_INDEX)
    )


def _draws(distribution: Distribution, second_moment: float) -> Array:
    """From a copy, and with the global generators put back, so that no run's numbers change."""
    states, values = (random.getstate(), np.random.get_state()), np.empty(0)  # noqa: NPY002
    stream = Streams(0)["tail"]
    most = _MOST_DRAWS if math.isfinite(second_moment) else _DRAWS_WITHOUT_SD
    with suppress(Exception):  # one that cannot be copied, or that replays a log, stays unknown
        own = deepcopy(distribution)
        while len(values) < most:
            state = str(stream.bit_generator.state)
            values = np.r_[values, own.sample(stream, max(len(values), _FIRST_DRAWS))]
            squares = values**2
            is_settled = squares.max() <= _TOLERANCE**2 * 3 * squares.sum()
            if is_settled and squares.mean() >= (1 - _TOLERANCE) * second_moment:
                break
            if state == str(stream.bit_generator.state):
                break
    random.setstate(states[0])
    np.random.set_state(states[1])  # noqa: NPY002
    return values
