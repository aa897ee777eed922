"""The waves of a calibration: each simulates settings that could still match the figures."""

from collections.abc import Iterator

import numpy as np
from numpy.random import Generator

from desim.arrays import Array
from optimizers.calibration.figures import CalibrationProblem
from optimizers.calibration.least_squares import LeastSquares, Solutions
from optimizers.gp.emulator import Emulator, WavePlan
from optimizers.gp.loop import on_one_thread

_PARTICLES = 100
_REMOTE_SHARE = 0.25  # of a wave, which tests fits that only extrapolation suggests
_SPREAD = 2.5  # of a wave, in standard errors of the fit. Slopes are learned from points set apart.
_RULED_OUT = 0.01  # the chance of dropping a particle that fits as well as the best
_SETTLED = 4  # times the chi-square that chance would give
_INTEGER_JITTER = 0.8


def search(
    emulator: Emulator,
    problem: CalibrationProblem,
    plan: WavePlan,
    spare: int,
    start: Array,
    rng: Generator,
) -> Iterator[Array]:
    """Yield the best fit after each wave. Until it has settled, up to `spare` more follow."""
    emulator.explore(start, plan)
    focus, best = emulator.points, start
    for wave in range(1, plan.waves + spare + 1):
        focus, best, points, is_settled = _next_wave(emulator, problem, plan, focus, best, rng)
        yield problem.space.project(best, start)
        if wave >= plan.waves + (0 if is_settled else spare):
            return
        emulator.add_wave(_with_neighbours(points, problem, rng), plan.runs)


@on_one_thread
def _next_wave(
    emulator: Emulator,
    problem: CalibrationProblem,
    plan: WavePlan,
    focus: Array,
    earlier: Array,
    rng: Generator,
) -> tuple[Array, Array, Array, bool]:
    """The particles, the best fit, the points to simulate, and whether the fit has settled.

    focus, earlier: the last wave's particles, and its best fit.
    """
    variances = tolerances(problem) ** 2 + _typical(emulator.variances(focus), problem)
    spread = _SPREAD**2 * variances + _typical(emulator.noise(focus), problem) / plan.runs

    def particles_for(targets: Array, count: int) -> Array:
        found = LeastSquares(emulator, problem.seen, targets, np.diag(spread)).particles(count, rng)
        kept = plausible(found, emulator, problem, spread)
        return kept if len(kept) else emulator.points

    focus = particles_for(problem.values, _PARTICLES)
    narrow = LeastSquares(emulator, problem.seen, problem.values, np.diag(variances))
    minima = narrow.polished(focus[: plan.points])
    best = minima.points[minima.chi_squares.argmin()]
    # Figures that are out of reach press every particle against a bound, where no slope shows.
    is_pressed = (best <= problem.space.box[0]) | (best >= problem.space.box[1])
    near = focus
    if (is_pressed & ~problem.space.is_integer).any():
        near = particles_for(emulator.means(best[np.newaxis])[0, problem.seen], 2 * plan.points)
    remote = emulator.least_explored(focus, int(_REMOTE_SHARE * plan.points))
    others = near[np.resize(rng.permutation(len(near)), plan.points - len(remote))]
    is_settled = narrow.chi_squares(earlier[np.newaxis])[0] <= _SETTLED * (len(variances) + 2)
    return focus, best, rng.permutation(np.vstack([remote, others])), bool(is_settled)


def tolerances(problem: CalibrationProblem) -> Array:
    """The figures' standard errors. One that is given as exact is matched to six digits."""
    sizes = np.where(problem.values == 0, 1, np.abs(problem.values))
    return np.where(problem.errors > 0, problem.errors, 1e-6 * sizes)


def plausible(
    particles: Solutions, emulator: Emulator, problem: CalibrationProblem, variances: Array
) -> Array:
    """Those that are not stuck in a poor local minimum, allowing for the emulator's error there."""
    from scipy.special import chdtri

    points, chi_squares = (each[np.isfinite(particles.chi_squares)] for each in particles)
    if not len(points):
        return points
    local = emulator.variances(points)[:, problem.seen]
    discounted = chi_squares / np.maximum((local / variances).mean(axis=1), 1)
    least, entries = np.quantile(chi_squares, 0.1), len(variances)
    allowed = chdtri(entries, _RULED_OUT) * max(1, np.sqrt(least / entries))
    return np.asarray(points[discounted <= least + allowed])


def _typical(variances: Array, problem: CalibrationProblem) -> Array:
    return np.asarray(np.median(variances[:, problem.seen], axis=0))


def _with_neighbours(points: Array, problem: CalibrationProblem, rng: Generator) -> Array:
    """Move some integers by one, so that the emulator can tell a value from the next."""
    space = problem.space
    jitter = rng.uniform(-_INTEGER_JITTER, _INTEGER_JITTER, points.shape).round()
    moved = (points + jitter * (space.is_integer & ~space.is_categorical)).clip(*space.box)
    return np.array([y if space.contains(y) else x for x, y in zip(points, moved, strict=True)])
