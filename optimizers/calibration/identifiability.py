"""Which variables the figures identify, and which combinations of the others they fix.

If the figures depend on two variables only through their product, every pair with the right product
fits equally well. The plausible settings then lie along a valley, which ends only at the bounds.
Their principal components of least variance are the combinations that are fixed.
"""

from collections.abc import Sequence

import numpy as np

from desim.arrays import Array, BoolArray
from desim.estimate import Estimate
from optimizers.calibration.errors import correlations
from optimizers.calibration.inference import Inference

_WIDE, _WIDE_IF_OPEN = 0.8, 0.5  # shares of a range, at which an interval says next to nothing
_CUT_SHORT = 1.5  # the factor by which bounds must have narrowed an interval
_TIED = 0.75  # a squared correlation
_GAP = 0.4  # of an interval, that separates two solutions
_TIGHT = 0.3  # a combination's sd, as a share of what it would be if its variables were unrelated
_NEGLIGIBLE, _ROUNDING_COST = 0.1, 1.3  # a weight's share; the factor by which an sd may grow
_MIN_PARTICLES = 20


def identified(inference: Inference) -> BoolArray:
    space, profile = inference.space, inference.profile
    widths = np.ptp(profile.limits, axis=0)
    is_wide = widths > np.where(profile.is_open.any(axis=0), _WIDE_IF_OPEN, _WIDE) * space.scale
    is_cut_short = profile.is_open.all(axis=0) & (inference.wald_widths > _CUT_SHORT * widths)
    found = ~(is_wide | (is_cut_short & (widths > 0)) | np.isfinite(gaps(inference)[0]))
    # One that trades off against an unidentified variable is held in only by that one's range.
    is_tied = (correlations(inference.particles)[:, ~found] ** 2 > _TIED).any(axis=1)
    found &= ~(is_tied & profile.is_open.any(axis=0))
    return np.asarray(np.where(space.is_categorical, widths == 0, found))


def gaps(inference: Inference) -> Array:
    """For each real variable with separate solutions, the ends of the gap between them; or NaN."""
    space, (points, rises) = inference.space, inference.candidates
    found = np.full((2, space.size), np.nan)
    for i in np.flatnonzero(~space.is_integer):
        inside = np.vstack([points[rises <= inference.thresholds[i]], inference.profile.ends[:, i]])
        inside = inside[inside[:, i].argsort()]
        widest = np.diff(inside[:, i]).argmax()
        sides = inside[widest : widest + 2]
        if np.ptp(sides[:, i]) > _GAP * np.ptp(inside[:, i]):
            middle, own = sides.mean(axis=0, keepdims=True), np.arange(space.size) == i
            middle = np.where(space.is_integer, sides[:1], middle)
            lower, upper = (np.where(own, middle, each) for each in space.box)
            between = inference.least_squares.solve(middle, (lower, upper)).chi_squares[0]
            if between > inference.chi_square + 2 * inference.thresholds[i]:
                found[:, i] = sides[:, i]
    return found


def combinations(
    names: Sequence[str], best: Array, particles: Array, widening: float, level: float
) -> dict[str, Estimate]:
    """Sums, or products of powers, that are nearly constant over the particles.

    All are in the variables' own units. An interval is so many of the particles' sds each way.
    """
    if len(names) < 2 or len(particles) < _MIN_PARTICLES:
        return {}
    logs = np.log(
        np.where((particles > 0).all(axis=0) & (best > 0), np.vstack([best, particles]), 1)
    )
    forms = [(False, np.vstack([best, particles])), (True, logs)]
    is_product, values = max(
        forms,
        key=lambda form: -sum(np.log(_tightness(form[1], w)) for w in _fixed_directions(form[1])),
    )
    found = {}
    for weights in (_rounded(values, each) for each in _fixed_directions(values)):
        centre, sd = values[0] @ weights, (values @ weights).std()
        ends = centre + np.array([0, -widening, widening]) * sd
        mean, low, high = np.exp(ends) if is_product else ends
        text = (_product if is_product else _sum)(names, weights)
        found[text] = Estimate(mean, sd * mean if is_product else sd, low, high, level)
    return found


def _fixed_directions(values: Array) -> list[Array]:
    """In reduced row echelon form, so that each has as few variables as it can."""
    from scipy.linalg import qr

    sds = np.where(np.ptp(values, axis=0) > 0, values.std(axis=0), np.inf)
    variances, vectors = np.linalg.eigh(correlations(values))
    if not len(rows := vectors.T[variances < _TIGHT**2]):
        return []
    pivots = np.sort(qr(rows, pivoting=True)[2][: len(rows)])
    rows = np.linalg.solve(rows[:, pivots], rows)
    rows *= np.abs(rows) > _NEGLIGIBLE * np.abs(rows).max(axis=1, keepdims=True)
    return [each / each[np.flatnonzero(each)[0]] for each in rows / sds]


def _tightness(values: Array, weights: Array) -> float:
    return float((values @ weights).std() / np.linalg.norm(weights * values.std(axis=0))) + 1e-12


def _rounded(values: Array, weights: Array) -> Array:
    """The simplest weights that serve nearly as well."""
    allowed = max(_ROUNDING_COST * _tightness(values, weights), 0.01)
    simple = [weights.round(), (2 * weights).round() / 2]
    digits = [np.array([float(f"{each:.{n}g}") for each in weights]) for n in (1, 2, 3)]
    return next(
        (each for each in simple + digits if _tightness(values, each) <= allowed), digits[-1]
    )


def _product(names: Sequence[str], weights: Array) -> str:
    terms = [
        (" / " if w < 0 else " * ") + (name if abs(w) == 1 else f"{name}**{abs(w):g}")
        for name, w in zip(names, weights, strict=True)
        if w
    ]
    return "".join(terms)[3:]


def _sum(names: Sequence[str], weights: Array) -> str:
    terms = [
        (" - " if w < 0 else " + ") + (name if abs(w) == 1 else f"{abs(w):g}*{name}")
        for name, w in zip(names, weights, strict=True)
        if w
    ]
    return "".join(terms)[3:]
