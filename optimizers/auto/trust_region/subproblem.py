"""The trust-region subproblem: minimize the model within the region and the constraints."""

from typing import NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray
from optimizers.auto.trust_region.model import QuadraticModel
from optimizers.geometry.polytope import Polytope
from optimizers.geometry.solvers import minimize_quadratic, multipliers

MAX_STEP = 2.0  # the longest step in any variable, in radii
_ITERATIONS, _TOLERANCE = 12, 1e-3  # the most passes, and the change in radii that ends them
_TOWARD_UNSTABLE = 0.3  # of the way to an unstable point
# If the constraints cannot be met in the region, these shares of their excess are left, in turn.
_RELAXATIONS = 0, 0.3, 0.6, 0.8, 0.9, 0.97, 1.0001


class ModelStep(NamedTuple):
    """`duals` are the constraints' multipliers, and `hessian` is the Lagrangian's."""

    move: Array
    duals: Array
    hessian: Array


def model_step(
    model: QuadraticModel,
    excess: Array,
    polytope: Polytope,
    x: Array,
    radius: Array,
    unstable: Array,
    slope_errors: Array,
) -> ModelStep:
    """Sequential quadratic programming on the model, where the constraints start at `excess`.

    `unstable` holds moves that failed; the step goes only a little way toward any of them.
    """
    basis = polytope.directions(radius) / radius[:, np.newaxis]
    normals, rhs = polytope.within(x - MAX_STEP * radius, x + MAX_STEP * radius).inequalities
    rhs = np.r_[(rhs - normals @ x).clip(min=0), _TOWARD_UNSTABLE * (unstable**2).sum(axis=1)]
    normals = np.vstack([normals * radius, unstable]) @ basis

    # The first multipliers supply the curvature that a linear objective lacks.
    move, hessian = np.zeros(len(x)), model.hessian[0]
    may_bind = excess + MAX_STEP * np.abs(model.gradient[1:]).sum(axis=1) > 0
    duals = _duals(model.gradient @ basis, may_bind, normals[rhs <= 0])
    for _ in range(_ITERATIONS):
        slopes = model.slopes(move)
        hessian = np.tensordot(np.r_[1, duals], model.curvatures(move), 1)
        at_centre = excess + model.change(move)[1:] - slopes[1:] @ move
        rows = np.vstack([slopes[1:] @ basis, normals])
        gradient = basis.T @ (slopes[0] - hessian @ move)
        # Damping by the slopes' error keeps a slope that may be only noise from sending us far.
        damping = 2 * float(np.linalg.norm(np.r_[1, duals] * slope_errors))
        for relaxation in _RELAXATIONS:
            room = np.r_[relaxation * at_centre.clip(min=0) - at_centre, rhs]
            found = minimize_quadratic(gradient, basis.T @ hessian @ basis, damping, rows, room)
            if found is not None:
                break
        else:
            break
        earlier, move = move, basis @ found
        if not (len(excess) or model.pole.any()):
            break
        tight = room - rows @ found <= 1e-6 * np.linalg.norm(rows, axis=1)
        binding, faces = np.split(tight, [len(excess)])
        duals = _duals(model.slopes(move) @ basis, binding, normals[faces])
        if np.abs(move - earlier).max() < _TOLERANCE:
            break
    return ModelStep(move, duals, hessian)


def _duals(slopes: Array, binding: BoolArray, faces: Array) -> Array:
    """The multipliers of the binding constraints, given the faces that hold the step back too."""
    duals = np.zeros(len(binding))
    if binding.any():
        normals = np.vstack([slopes[1:][binding], faces])
        duals[binding] = multipliers(slopes[0], normals)[: binding.sum()]
    return duals
