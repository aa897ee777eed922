"""Search directions from a fitted plane that do not depend on the units of the inputs."""

import numpy as np

from desim.arrays import Array


def adapted_step(slopes: Array, unscaled: Array, margin: float, longest: float) -> Array:
    """The point that maximizes a plane's lower confidence bound (Kleijnen and others, heuristic 1).

    `unscaled` is (XᵀX)⁻¹, and `margin` is tσ. Where the slopes are so clear that the bound rises
    for ever, the step stops where the prediction's error is `longest` times its least.
    """
    a, b, c = unscaled[0, 0], unscaled[1:, 0], unscaled[1:, 1:]
    surest, direction = -np.linalg.solve(c, b), np.linalg.solve(c, slopes)
    signal, least_variance = float(slopes @ direction), a + b @ surest
    if signal <= 0:
        return np.asarray(surest, float)
    room = max(margin**2 - signal, signal / (longest**2 - 1))
    return np.asarray(surest + np.sqrt(least_variance / room) * direction)


def steepest_step(slopes: Array, unscaled: Array, margin: float, longest: float) -> Array:
    """The point along the slopes that maximizes the same bound (heuristic 2)."""
    if not slopes.any():
        return slopes
    line = np.zeros((len(slopes) + 1, 2))
    line[0, 0], line[1:, 1] = 1, slopes
    length = adapted_step(np.array([slopes @ slopes]), line.T @ unscaled @ line, margin, longest)
    return np.asarray(length[0] * slopes)


def generalized_direction(gradient: Array, normals: Array, slacks: Array) -> Array:
    """Angün's affine-scaling direction (3.7), −(BᵀS⁻²B + R⁻² + V⁻²)⁻¹ b₀.

    `normals` has a row for each constraint and each bound, so R and V are part of S. Descent is
    bent away from whichever of them is near.
    """
    weighted = normals / slacks[:, np.newaxis]
    sizes = np.linalg.norm(weighted, axis=0)
    inverse = np.linalg.pinv(weighted / sizes) / sizes[:, np.newaxis]
    return np.asarray(-inverse @ (inverse.T @ gradient))
