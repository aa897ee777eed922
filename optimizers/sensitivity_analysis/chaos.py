"""A sparse polynomial chaos expansion: a response as a sum of orthonormal polynomials.

Each term is a product of polynomials in one input each. Terms are orthonormal for uniform inputs,
so the variance that a set of inputs explains is a sum of squared coefficients (Sudret, 2008). Terms
are chosen by orthogonal matching pursuit, and their number by cross-validation.
"""

from collections.abc import Iterator
from itertools import combinations, islice, product
from typing import NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from optimizers.sensitivity_analysis.inputs import InputRanges

FOLDS = 8
_MAX_DEGREE, _MAX_ORDER = 10, 3  # of a term in all; and the most inputs in one
_MAX_TERMS, _MAX_CELLS = 800, 2 * 10**7  # the second bounds the memory of the terms' values
_MAX_LEVELS = 1000  # an integer with more is as good as continuous
_GROWTH, _PATIENCE = 0.4, 3  # of the number of terms in a step; steps without a better fit


class Expansion(NamedTuple):
    terms: IntArray
    coefficients: Array


class Chaos:
    """The candidate terms at `points[block, call, input]`, with the blocks split into folds.

    values: as [block, call, term]. involves: as [term, input]. The first term is the constant.
    """

    def __init__(self, inputs: InputRanges, points: Array) -> None:
        calls = points.shape[0] * points.shape[1]
        most = max(min(_MAX_TERMS, calls, _MAX_CELLS // calls), 2 * len(inputs))
        degree = int(np.clip(most // (2 * len(inputs)), 1, _MAX_DEGREE))
        own = [_polynomials(inputs, i, points[..., i], degree) for i in range(len(inputs))]
        terms = _terms([each.shape[-1] - 1 for each in own], inputs.is_categorical, most)
        self.values = np.ones((*points.shape[:2], len(terms)))
        self.involves: BoolArray = np.zeros((len(terms), len(inputs)), bool)
        for k, term in enumerate(terms):
            for i, power in term:
                self.values[..., k] *= own[i][..., power]
                self.involves[k, i] = True
        edges = np.linspace(0, len(points), FOLDS + 1).astype(int).tolist()
        self.folds = list(map(slice, edges, edges[1:]))
        self._flat = [self.values[fold].reshape(-1, len(terms)) for fold in self.folds]
        self._grams = np.array([each.T @ each for each in self._flat])
        self._others = self._grams.sum(axis=0) - self._grams

    def cross_fit(self, responses: Array, is_active: BoolArray) -> list[Expansion]:
        """For each fold, an expansion in the active inputs that was fitted to the other folds."""
        held_out = np.array(
            [responses[f].ravel() @ own for f, own in zip(self.folds, self._flat, strict=True)]
        )
        allowed = ~np.asarray(self.involves[:, ~is_active].any(axis=1))
        most = min(allowed.sum(), responses.size // 4)
        paths = [
            _pursuit(gram, held_out.sum(axis=0) - own, allowed, most)
            for gram, own in zip(self._others, held_out, strict=True)
        ]
        best, least, misses = list[Expansion](), np.inf, 0
        for fits in zip(*paths, strict=True):
            error = sum(
                c @ gram[np.ix_(terms, terms)] @ c - 2 * c @ own[terms]
                for (terms, c), gram, own in zip(fits, self._grams, held_out, strict=True)
            )
            best, least, misses = (
                (list(fits), error, 0) if error < least else (best, least, misses + 1)
            )
            if misses == _PATIENCE:
                break
        return best


def _pursuit(gram: Array, moments: Array, allowed: BoolArray, most: int) -> Iterator[Expansion]:
    """Least-squares fits of ever more terms. Each step adds those most like the residual."""
    terms, sizes = np.zeros(1, int), gram.diagonal() + 1e-9
    while True:
        own = gram[np.ix_(terms, terms)] + 1e-9 * gram[0, 0] * np.eye(len(terms))
        coefficients = np.linalg.solve(own, moments[terms])
        yield Expansion(terms, coefficients)
        if (room := most - len(terms)) <= 0:
            return
        gains = np.where(allowed, (moments - coefficients @ gram[terms]) ** 2 / sizes, -1)
        gains[terms] = -1
        terms = np.r_[terms, np.argsort(-gains)[: min(int(_GROWTH * len(terms)) + 1, room)]]


def _polynomials(inputs: InputRanges, index: int, values: Array, degree: int) -> Array:
    """Orthonormal ones, along a last axis: Legendre's, or their like for a few levels."""
    low, high = inputs.lower[index], inputs.upper[index]
    levels = int(high - low) + 1
    if not inputs.is_integer[index] or levels > _MAX_LEVELS:
        centred = 2 * (values - low) / (high - low) - 1
        return np.polynomial.legendre.legvander(centred, degree) * np.sqrt(
            2 * np.arange(degree + 1) + 1
        )
    table = np.polynomial.legendre.legvander(np.linspace(-1, 1, levels), min(degree, levels - 1))
    if inputs.is_categorical[index]:
        table = np.c_[np.ones(levels), np.eye(levels)[:, 1:]]
    return np.asarray((np.linalg.qr(table)[0] * np.sqrt(levels))[(values - low).astype(int)])


def _terms(degrees: list[int], is_categorical: BoolArray, most: int) -> list[list[tuple[int, int]]]:
    """Each as (input, degree) pairs: all of one input, then interactions by their total degree."""

    def interactions(total: int) -> Iterator[list[tuple[int, int]]]:
        for order in range(2, min(total, _MAX_ORDER) + 1):
            for chosen in combinations(range(len(degrees)), order):
                ranges = [
                    range(1, 1 + (degrees[i] if is_categorical[i] else min(degrees[i], total)))
                    for i in chosen
                ]
                for powers in product(*ranges):
                    pairs = list(zip(chosen, powers, strict=True))
                    if sum(1 if is_categorical[i] else power for i, power in pairs) == total:
                        yield pairs

    found = [[], *([(i, power + 1)] for i, own in enumerate(degrees) for power in range(own))]
    for total in range(2, _MAX_DEGREE + 1):
        more = list(islice(interactions(total), most))
        if len(found) + len(more) > most:
            break
        found += more
    return found
