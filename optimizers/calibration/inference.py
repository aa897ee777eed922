"""The estimate, its profile-likelihood intervals, and the test of fit.

The emulator supplies only differences from the anchor, whose fresh runs fix the level. A variable's
interval holds each value at which the others can bring the chi-square within a quantile of its
minimum. Unlike a symmetric interval, that follows a curved or flat valley (Raue and others, 2009).
The test of fit is Hansen's (1982) test of overidentifying restrictions.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from desim.arrays import Array, BoolArray, IntArray
from optimizers.calibration.errors import Anchor, ErrorModel
from optimizers.calibration.figures import CalibrationProblem
from optimizers.calibration.least_squares import UNIFORM_PRECISION, LeastSquares, whitening_for
from optimizers.calibration.search import plausible, tolerances
from optimizers.confirmation.spending import z_score
from optimizers.gp.emulator import Emulator

_PARTICLES, _PARTICLES_FOR_ERRORS = 200, 40
_PROFILE_STEPS, _STEPS_AT_EACH = 16, 3
_UNSETTLED = 5  # standard errors
_TIE = 0.05  # in chi-square. Within this of the best, the fit nearest to the anchor is taken.


class ProfileEnds(NamedTuple):
    """The plausible settings with each variable's least and greatest value, as [end, variable].

    is_open: whether a bound or an instability stopped it there, and not the data alone.
    """

    ends: Array
    is_open: BoolArray

    @property
    def limits(self) -> Array:
        return np.asarray(self.ends.diagonal(axis1=1, axis2=2))


class Inference:
    """`x` is the best fit, and `particles` are a sample of the settings that could be true."""

    def __init__(
        self,
        emulator: Emulator,
        problem: CalibrationProblem,
        anchor: Anchor,
        level: float,
        rng: Generator,
    ) -> None:
        self._emulator, self._problem, self._anchor = emulator, problem, anchor
        self.space, self.level = problem.space, level
        self._offset = anchor.means - emulator.means(anchor.x[np.newaxis])[0, problem.seen]
        # The emulator's error matters at the plausible settings, which depend on that error.
        self._weigh(emulator.points)
        self._weigh(self._particles(_PARTICLES_FOR_ERRORS, rng))
        self.particles = self._particles(_PARTICLES, rng)
        starts = np.vstack([anchor.x, self.particles[:_PARTICLES_FOR_ERRORS]])
        self._minima = minima = self.least_squares.polished(starts)
        best = int((minima.chi_squares <= minima.chi_squares.min() + _TIE).argmax())
        self.x: Array = self.space.project(minima.points[best], anchor.x)
        self.residuals: Array = self.least_squares.residuals(self.x[np.newaxis])[0]
        self.chi_square = float(self.residuals @ self.residuals)

    @property
    def simulated(self) -> Array:
        """The figures at the best fit."""
        emulated = self._emulator.means(self.x[np.newaxis])[0, self._problem.seen]
        return np.asarray(emulated + self._offset)

    @cached_property
    def p_value(self) -> float:
        return self._p_value(np.arange(len(self.residuals)))

    @property
    def is_emulated_well(self) -> bool:
        """Whether the emulator predicted the anchor's fresh runs about as well as it claimed."""
        errors = np.hypot(self._anchor.errors, tolerances(self._problem))
        claimed = self._emulator.variances(self._anchor.x[np.newaxis])[0, self._problem.seen]
        is_precise = claimed < (_UNSETTLED * errors) ** 2
        return bool((is_precise & (self._offset**2 < _UNSETTLED**2 * (errors**2 + claimed))).all())

    @property
    def degrees_of_freedom(self) -> int:
        """How many figures are left to test the model, beyond those that fix the variables."""
        J = self._jacobian
        return round(len(J) - float(np.trace(J @ _gain(J))))

    @property
    def matches(self) -> bool:
        return self.p_value >= self._significance

    def at_odds(self) -> list[int]:
        """The figures without any one of which the rest would match; failing that, the worst."""
        entries = np.arange(len(self.residuals))
        if self.matches or len(entries) == 1:
            return [] if self.matches else [0]
        worst = self._deleted_residuals(entries).argsort()[::-1][: self.space.size + 1]
        alone = [i for i in worst if self._p_value(np.delete(entries, i)) >= self._significance]
        kept = entries
        while not alone and len(kept) and self._p_value(kept) < self._significance:
            kept = np.delete(kept, self._deleted_residuals(kept).argmax())
        return [int(i) for i in alone or np.setdiff1d(entries, kept)]

    @cached_property
    def thresholds(self) -> Array:
        """For each variable, how far the chi-square may rise within its interval."""
        gain, whitening = _gain(self._jacobian), self.least_squares.whitening
        assumed = (gain**2).sum(axis=1) + 1e-300
        sandwiches = [
            (gain @ whitening) @ each @ (gain @ whitening).T for each in self.errors.alternatives
        ]
        inflation = np.max([each.diagonal() / assumed for each in sandwiches], axis=0).clip(min=1)
        # Under a mismatch the errors were larger than stated, by Birge's ratio.
        excess = (
            1 if self.matches else self.chi_square / max(len(self.residuals) - self.space.size, 1)
        )
        return np.asarray(z_score(self.level) ** 2 * inflation * max(excess, 1))

    @cached_property
    def wald_widths(self) -> Array:
        """Of the intervals that the slopes alone would give, without the variables' bounds."""
        J = self._jacobian
        variances = np.linalg.inv(J.T @ J + 1e-6 * np.eye(self.space.size)).diagonal()
        return np.asarray(2 * self.space.scale * np.sqrt(self.thresholds * np.abs(variances)))

    def simulation_shares(self) -> Array:
        """For each variable, the share of its variance that more calls could remove."""
        gain = _gain(self._jacobian) @ self.least_squares.whitening
        of_data, whole = (
            gain**2 @ tolerances(self._problem) ** 2,
            gain @ self.errors.for_weights @ gain.T,
        )
        return np.asarray(1 - (of_data + 1e-300) / (whole.diagonal() + 1e-300))

    @cached_property
    def candidates(self) -> tuple[Array, Array]:
        """Settings that have been tried on the emulator, and each one's rise in chi-square."""
        points = np.vstack([self.x, self._minima.points, self.particles])
        return points, (self.least_squares.chi_squares(points) - self.chi_square).clip(min=0)

    @cached_property
    def profile(self) -> ProfileEnds:
        """From the furthest candidates, step outward while other variables can make up for it."""
        space, size, (points, rises) = self.space, self.space.size, self.candidates
        lower, upper = space.box
        signs, own = np.repeat([-1.0, 1.0], size), np.tile(np.eye(size, dtype=bool), (2, 1))
        allowed = np.tile(self.thresholds, 2)
        reach = np.where(
            rises <= allowed[:, np.newaxis], signs[:, np.newaxis] * (own @ points.T), -np.inf
        )
        ends, rise = points[reach.argmax(axis=1)], rises[reach.argmax(axis=1)]
        steps = np.tile(np.minimum(self.wald_widths, self._emulator.box.half_width) / 4, 2)
        growth = np.full(2 * size, 2.0)
        for _ in range(_PROFILE_STEPS):
            moves = signs * np.where(np.tile(space.is_integer, 2), np.ceil(steps), steps)
            starts = (ends + own * ~space.is_categorical * moves[:, np.newaxis]).clip(lower, upper)
            bounds = np.where(own, starts, lower), np.where(own, starts, upper)
            found = self.least_squares.solve(starts, bounds, steps=_STEPS_AT_EACH)
            inside = found.chi_squares - self.chi_square <= allowed
            ends[inside], rise[inside] = (
                found.points[inside],
                found.chi_squares[inside] - self.chi_square,
            )
            growth = np.where(inside, growth, 1)
            steps = np.minimum(steps * np.where(inside, growth, 0.5), np.tile(space.scale, 2))
        at_bound = ((ends <= lower) | (ends >= upper)) & (lower < upper) & ~space.is_categorical
        is_short = (rise < allowed / 2) & ~np.tile(space.is_integer, 2)
        is_open = at_bound.any(axis=1) | is_short
        return ProfileEnds(ends.reshape(2, size, size), is_open.reshape(2, size))

    @property
    def _significance(self) -> float:
        """Half of the usual, since to call a model wrong is a strong claim."""
        return (1 - self.level) / 2

    @cached_property
    def _jacobian(self) -> Array:
        """Of the residuals, for moves across each variable's whole range."""
        slopes = self.least_squares.jacobians(self.x[np.newaxis], self.residuals[np.newaxis])[0]
        return np.asarray(slopes * self.space.scale)

    def _particles(self, count: int, rng: Generator) -> Array:
        found, variances = (
            self.least_squares.particles(count, rng),
            self.errors.for_weights.diagonal(),
        )
        kept = plausible(found, self._emulator, self._problem, variances)
        return kept if len(kept) else self._anchor.x[np.newaxis]

    def _weigh(self, points: Array) -> None:
        """Set the weights, with the emulator's typical error from the anchor to these points."""
        problem, anchor = self._problem, self._anchor
        covariances = self._emulator.covariances(np.vstack([anchor.x, points]))[problem.seen]
        variances = covariances.diagonal(axis1=1, axis2=2)
        of_changes = variances[:, 1:] + variances[:, :1] - 2 * covariances[:, 0, 1:]
        typical = np.quantile(of_changes.clip(min=0), 0.75, axis=1)
        self.errors = ErrorModel(tolerances(problem), anchor, np.sqrt(typical))
        targets, covariance = problem.values - self._offset, self.errors.for_weights
        self.least_squares = LeastSquares(self._emulator, problem.seen, targets, covariance)

    def _refitted(self, kept: IntArray) -> tuple[Array, Array]:
        """For a linearized fit to the `kept` figures: its residuals, and how errors map to them."""
        unwhitening = np.linalg.inv(self.least_squares.whitening)
        covariance = self.errors.for_weights[np.ix_(kept, kept)]
        whitening = whitening_for(covariance) @ np.eye(len(self.residuals))[kept]
        residuals, J = (whitening @ unwhitening @ each for each in (self.residuals, self._jacobian))
        room = (np.array(self.space.box) - self.x) / self.space.scale
        is_free = ~self.space.is_integer & (room[0] < room[1])
        if len(kept) < len(self.residuals) and is_free.any():
            from scipy.optimize import lsq_linear

            refit = lsq_linear(J[:, is_free], -residuals, room[:, is_free], method="bvls")
            residuals = refit.fun
            room[:, is_free] -= refit.x
        J = J * (is_free & (room[0] < 0) & (room[1] > 0))
        return residuals, (np.eye(len(kept)) - J @ _gain(J)) @ whitening

    def _deleted_residuals(self, kept: IntArray) -> Array:
        """By how much the chi-square of the `kept` figures would fall without each of them."""
        residuals, mapping = self._refitted(kept)
        return np.asarray(
            (residuals @ mapping[:, kept]) ** 2 / ((mapping[:, kept] ** 2).sum(axis=0) + 1e-300)
        )

    def _p_value(self, kept: IntArray) -> float:
        """The largest under any of the covariances, by Satterthwaite's approximation."""
        from scipy.special import chdtrc

        residuals, mapping = self._refitted(kept)
        found = [chdtrc(1, chi_square := residuals @ residuals)]
        for covariance in self.errors.alternatives:
            spread = mapping @ covariance @ mapping.T
            if (mean := np.trace(spread)) > 1e-6:
                scale = (spread**2).sum() / mean
                found.append(chdtrc(mean / scale, chi_square / scale))
        return float(max(found))


def _gain(J: Array) -> Array:
    """The fit's response to each residual. A direction that the data leave free gets none."""
    return np.asarray(np.linalg.solve(J.T @ J + UNIFORM_PRECISION * np.eye(J.shape[1]), J.T))
