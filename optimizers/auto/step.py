"""The step that a local model recommends, within the region and the constraints."""

from typing import NamedTuple

import numpy as np

from desim.arrays import Array
from optimizers.auto.local_model import LocalModel
from optimizers.polytope import Polytope
from optimizers.quadratic_program import minimize_quadratic, multipliers

REACH = 2.0  # the longest step in any variable, in radii


class Step(NamedTuple):
    """`prices` are the constraints' multipliers, and `hessian` is the Lagrangian's."""

    move: Array
    prices: Array
    hessian: Array


def best_step(
    model: LocalModel,
    excess: Array,
    polytope: Polytope,
    x: Array,
    radius: Array,
    unstable: Array,
    damping: float,
) -> Step:
    """Sequential quadratic programming on the model, where the constraints start at `excess`.

    `unstable` holds moves that failed; the step goes only a little way toward any of them.
    """
    basis = polytope.directions(radius) / radius[:, np.newaxis]
    normals, limits = polytope.within(x - REACH * radius, x + REACH * radius).inequalities
    limits = np.r_[(limits - normals @ x).clip(min=0), 0.3 * (unstable**2).sum(axis=1)]
    normals = np.vstack([normals * radius, unstable]) @ basis

    move, prices, hessian = np.zeros(len(x)), np.zeros(len(excess)), model.hessian[0]
    for _ in range(4 if len(excess) else 1):
        slopes = model.slopes(move)
        hessian = model.hessian[0] + np.tensordot(prices, model.hessian[1:], 1)
        at_centre = excess + model.change(move)[1:] - slopes[1:] @ move
        rows = np.vstack([slopes[1:] @ basis, normals])
        gradient = basis.T @ (slopes[0] - hessian @ move)
        # If the constraints cannot be met within reach, settle for part of the way.
        for forgiven in (0, 0.3, 0.6, 0.8, 0.9, 0.97, 1.0001):
            room = np.r_[forgiven * at_centre.clip(min=0) - at_centre, limits]
            found = minimize_quadratic(gradient, basis.T @ hessian @ basis, damping, rows, room)
            if found is not None:
                break
        else:
            break
        move = basis @ found
        if len(excess):
            tight = room - rows @ found <= 1e-6 * np.linalg.norm(rows, axis=1)
            pull = basis.T @ model.slopes(move)[0]
            weights = np.zeros(len(rows))
            weights[tight] = multipliers(pull, rows[tight])
            prices = weights[: len(excess)]
    return Step(move, prices, hessian)
