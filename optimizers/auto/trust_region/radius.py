"""The radius update, with a radius for each variable.

Too narrow, and noise hides the curvature; too wide, and a quadratic no longer fits. Between the
two, the radius is set for the precision that the whole remaining budget can reach, so that it
settles early and the runs pile up in one model.
"""

from typing import NamedTuple

import numpy as np

from desim.arrays import Array
from optimizers.auto.trust_region.model import QuadraticModel
from optimizers.auto.trust_region.noise import NoiseEstimator
from optimizers.auto.trust_region.subproblem import ModelStep
from optimizers.geometry.space import Space

FIRST_RADIUS = 0.1  # as a share of each variable's scale

# The curvature across the radius should be this many times the final error in a slope.
_OVER_NOISE = 10.0, 30.0  # the paired noise, and the detrended
# Scatter about the model, in multiples of the noise, at which the fit is only fair, and is poor.
_FAIR_FIT, _POOR_FIT = 1.7, 3.0
_MAX_NOISE_RATIO = 1.2
_CURVATURE_ERROR = 3.5  # a curvature's standard error, in those of a slope
# A variable's effect is its curvature, plus a little of its slope and of what is needed, so that a
# linear or inactive one is not widened without end.
_SLOPE_IN_EFFECT, _NEED_IN_EFFECT = 0.03, 0.2
_SLOPE_IN_CORNER = 1 / 3  # stands in for curvature where the search cannot move along any face
# Each round goes only part of the way to the right radius, since that is itself a noisy estimate.
_DAMPING, _SHAPE_DAMPING = 0.3, 0.25
_MAX_GROWTH, _MAX_SHRINKAGE, _GROWTH_IF_FAIR = 1.5, 0.5, 0.85
_MIN_EFFECT = 1e-3  # of the greatest
_ON_LIMIT = 1e-5  # of a variable's scale
_UNBOUNDED = 1e3  # times the size of a variable with no bounds


class RadiusUpdate(NamedTuple):
    """The least factor for the radius, and a further one for each variable."""

    least_growth: float
    shape: Array


def update_radius(
    space: Space,
    model: QuadraticModel,
    step: ModelStep,
    noise: NoiseEstimator,
    tangents: Array,
    calls_left: int,
) -> RadiusUpdate:
    """`tangents` holds the directions in which the search is free to move, in radii."""
    weights, dimension = np.r_[1, step.duals], space.directions.shape[1]
    marginal, paired, detrended, scatter = (
        float(np.linalg.norm(weights * sd))
        for sd in (noise.marginal, noise.paired, noise.detrended, model.residual)
    )
    # Noise beyond the centre's own comes from sampling too far, as toward a queue's saturation, and
    # widening further would only add to it.
    most_noise = _MAX_NOISE_RATIO * marginal
    floors = np.minimum([paired, detrended], most_noise) * _OVER_NOISE
    needed = floors.max() * np.sqrt(dimension / (model.runs + calls_left + 1))
    curvature_error = _CURVATURE_ERROR * detrended * np.sqrt(dimension / (model.runs + 1))

    def beyond_error(curvatures: Array) -> Array:
        return np.asarray(np.sqrt((curvatures**2 - curvature_error**2).clip(min=0)))

    effects = beyond_error(np.diag(step.hessian)) + _SLOPE_IN_EFFECT * np.abs(model.gradient[0])
    shape = _equilibration(effects + _NEED_IN_EFFECT * needed, space)

    # A constraint's level is noisy too, and the next correction to it must be within reach.
    active = np.r_[False, step.duals > 0]
    slopes = np.linalg.norm(model.gradient[active], axis=1)
    shifts = noise.marginal[active] / np.sqrt(noise.rounds) / (slopes + 1e-150)
    for_level = min(float(np.sqrt(shifts.max(initial=0))), _MAX_GROWTH)
    if scatter > _POOR_FIT * paired:
        return RadiusUpdate(for_level, shape)

    if len(tangents):
        signal = beyond_error(np.einsum("ki,ij,kj->k", tangents, step.hessian, tangents)).mean()
    else:
        signal = np.abs(model.gradient[0]).mean() * _SLOPE_IN_CORNER
    most = _MAX_GROWTH if scatter < _FAIR_FIT * min(paired, most_noise) else _GROWTH_IF_FAIR
    for_signal = min((needed / (signal + 1e-150)) ** _DAMPING, most)
    return RadiusUpdate(max(for_level, for_signal), shape)


def clip_radius(radius: Array, space: Space, x: Array, has_poles: bool) -> Array:
    """At most half a finite range, and at least one step of an integer.

    If the responses blow up at the model's limits, the distance to those is the scale that matters,
    however wide a range the user gave.
    """
    lower, upper = space.box
    unbounded = _UNBOUNDED * np.maximum(space.scale, np.abs(x).clip(max=1e12 * space.scale))
    widest = np.where(np.isfinite(upper - lower), space.scale / 2, unbounded)
    if has_poles:
        room = np.abs(x - np.array(space.model_limits)).min(axis=0)
        room[room < _ON_LIMIT * space.scale] = np.inf  # a point right on one shows no scale
        widest = np.minimum(widest, room)
    return np.maximum(np.minimum(radius, widest), np.maximum(space.is_integer, 1e-14 * space.scale))


def _equilibration(effects: Array, space: Space) -> Array:
    """Factors that move toward radii at which all variables have the same effect."""
    free, shape = space.polytope.lower < space.polytope.upper, np.ones(space.size)
    if effects[free].any():
        logs = np.log(effects[free].clip(min=_MIN_EFFECT * effects[free].max()))
        shape[free] = np.exp((logs.mean() - logs) * _SHAPE_DAMPING)
    return shape.clip(_MAX_SHRINKAGE, _MAX_GROWTH)
