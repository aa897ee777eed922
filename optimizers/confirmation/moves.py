"""Move a point as cheaply as possible, so that each constraint's mean excess falls to a target.

The means at the point are known far better than any model of the responses knows them, so a model
is asked only for differences from there. It is the method's own, if it left one; or a Gaussian
process on the runs so far; or, for many integers, finite differences; or else interpolation toward
a point that was seen to be safe.
"""

import numpy as np

from desim.arrays import Array
from optimizers.auto.bayesian.model import SingleObjectiveSurrogate, TrustBox
from optimizers.auto.integer.differences import FiniteDifferences
from optimizers.auto.integer.iterate import best_move
from optimizers.auto.integer.search import has_free_integers
from optimizers.auto.integer.slopes import OneSidedSlopes
from optimizers.confirmation.fallback import SearchSummary
from optimizers.evaluator import Evaluator, Move
from optimizers.geometry.points import unique_rows
from optimizers.geometry.space import Space
from optimizers.gp.dataset import EVERY_RUN
from optimizers.gp.loop import free_variables, is_small_enough, one_thread
from optimizers.gp.variation import offspring

_ROWS = 140
_MIN_LENGTH = 0.02  # of each range, for the box of the fit and for the steps
_GENERATIONS, _CHILDREN, _PARENTS, _ELITE = 20, 80, 6, 25
_CAUTION, _SLIGHT_CAUTION = 1.0, 0.25  # posterior sds of a difference, added to each response
_UNDERSTATED = 0.5  # a smooth model understates how fast a constraint worsens, by about this share
_SHARES_OF_THE_WAY = np.geomspace(0.01, 1, 60)
_MIN_RELIEF = 0.5  # a move that cannot reach the targets must remove this share of the shortfall
_MIN_GAIN = 0.001  # of the objective, for a move that feasibility does not need
_STENCIL_SHARE, _STENCIL_SEEDS = 0.25, (2, 8)  # of the calls, for finite differences
_MODEL_ERROR = 0.3  # of a predicted change


class Mover:
    """The first `objectives` responses are objectives, and the rest are excesses."""

    def __init__(self, evaluator: Evaluator, objectives: int) -> None:
        self._evaluator, self._objectives = evaluator, objectives
        self._slopes: OneSidedSlopes | None = None

    def move(self, x: Array, means: Array, targets: Array, calls: int) -> Move | None:
        """From `x`, with these `means` of its responses, to the excesses' `targets`, if it can.

        If `x` meets them already, it moves only for a clear gain. It takes a share of `calls`.
        """
        evaluator, targets = self._evaluator, np.r_[np.full(self._objectives, np.inf), targets]
        summary, is_short = SearchSummary(evaluator.samples()), (means > targets).any()
        found = None
        if evaluator.local_model:
            found = evaluator.local_model.move(x, means, targets)
        elif (
            is_small_enough(evaluator) and summary.usable.sum() > 2 * free_variables(evaluator) > 0
        ):
            with one_thread():
                found = self._by_surrogate(x, means, targets, summary)
        elif is_short and has_free_integers(evaluator.space):
            found = self._by_differences(x, means, targets, calls)
        if found is None and is_short:
            found = self._by_interpolation(x, means, targets, summary)
        is_real = found and (np.abs(found.x - x) > 1e-9 * evaluator.space.scale).any()
        return found if is_real else None

    def _by_surrogate(
        self, x: Array, means: Array, targets: Array, summary: SearchSummary
    ) -> Move | None:
        evaluator, space = self._evaluator, self._evaluator.space
        fitted = TrustBox(space)
        fitted.length = _MIN_LENGTH
        surrogate = SingleObjectiveSurrogate(evaluator, _ROWS, fitted)
        surrogate.fit(space, x, EVERY_RUN)
        near = surrogate.stable_points[: len(surrogate.stable_points) // 2 + 1]
        radius = np.maximum(np.abs(near - x).max(axis=0), fitted.radius(x))
        region = space.within(*space.safe_box(x))
        units = summary.means[summary.usable].std(axis=0).clip(min=1e-150)

        def scored(points: Array, caution: float = _CAUTION) -> Array:
            """A row for each: its shortfall, its worst loss in an objective, and itself."""
            _, cautious = _differences(surrogate, x, means, points, caution)
            bounds = means + cautious + _UNDERSTATED * cautious.clip(min=0)
            shortfall = ((bounds - targets).clip(min=0) / units).sum(axis=1)
            loss = (cautious / units)[:, : self._objectives].max(axis=1)
            return np.column_stack([shortfall, loss, points])

        ranked = scored(np.vstack([x, surrogate.stable_points]))
        shortfall = ranked[0, 0]
        for _ in range(_GENERATIONS):
            ranked = _best_rows(ranked, _ELITE)
            elite = ranked[:, 2:]
            new = offspring(region, elite[:_PARENTS], elite, radius, _CHILDREN, evaluator.rng)
            ranked = np.vstack([ranked, scored(new[surrogate.predicted_stable(new)])])
        [best] = _best_rows(ranked, 1)
        if shortfall > 0:
            # Caution picks a direction that the model knows well. It would also overshoot along it.
            way = [_toward(space, x, best[2:], share) for share in _SHARES_OF_THE_WAY]
            [best] = _best_rows(scored(np.array(way), _SLIGHT_CAUTION), 1)
        if best[0] > (1 - _MIN_RELIEF) * shortfall:
            return None
        [change], [cautious] = _differences(surrogate, x, means, best[np.newaxis, 2:], 1)
        if not shortfall and (2 * cautious - change)[0] > -_MIN_GAIN * abs(means[0]):
            return None
        return Move(best[2:], change, (cautious - change) ** 2 + (_MODEL_ERROR * change) ** 2)

    def _by_differences(self, x: Array, means: Array, targets: Array, calls: int) -> Move | None:
        evaluator, (fewest, most) = self._evaluator, _STENCIL_SEEDS
        if self._slopes is None:
            if (seeds := min(int(_STENCIL_SHARE * calls) // (2 * len(x) + 1), most)) < fewest:
                return None
            differences = FiniteDifferences(evaluator)
            self._slopes = differences.measure(x, np.ones(len(x)), evaluator.fresh(seeds))
        slopes = self._slopes
        move = best_move(evaluator.space, x, slopes.without_gains(), (means - targets)[1:], len(x))
        self._slopes = slopes.after(move)
        return Move(x + move, slopes.additive_change(move), slopes.variance(move))

    def _by_interpolation(
        self, x: Array, means: Array, targets: Array, summary: SearchSummary
    ) -> Move | None:
        """It errs on the safe side if the constraints are convex."""
        space, short = self._evaluator.space, means > targets
        upper = summary.means + summary.half_widths
        safe = summary.usable & (upper <= targets).all(axis=1)
        if not safe.any():  # a few runs a point show none to be, but the start is meant to be
            upper, is_start = summary.means, (summary.points == space.start).all(axis=1)
            safe = summary.usable & is_start & (upper <= targets).all(axis=1)
        if not safe.any():
            return None
        points, changes = summary.points[safe], summary.means[safe] - means
        shares = ((means - targets)[short] / (means - upper[safe])[:, short]).max(axis=1)
        shares[(points != x)[:, space.is_categorical].any(axis=1)] = 1
        row = (shares * changes[:, 0]).argmin()
        point = _toward(space, x, points[row], shares[row])
        change = changes[row] * (1 if np.array_equal(point, points[row]) else shares[row])
        return Move(point, change, (_MODEL_ERROR * change) ** 2)


def _toward(space: Space, x: Array, end: Array, share: float) -> Array:
    """At least this share of the way to `end`, and all of it if the space has no such point."""
    move = share * (end - x)
    point = x + np.where(space.is_integer, np.sign(move) * np.ceil(np.abs(move)), move)
    point = np.where(space.is_categorical, end, point)
    return point if space.contains(point) else end


def _best_rows(scores: Array, count: int) -> Array:
    ranked = scores[np.lexsort([scores[:, 1], scores[:, 0]])]
    return np.asarray(ranked[unique_rows(ranked[:, 2:])[:count]])


def _differences(
    surrogate: SingleObjectiveSurrogate, x: Array, means: Array, points: Array, caution: float
) -> tuple[Array, Array]:
    """Each response's change from `x` as [point, response]: predicted, and cautiously so."""
    inputs, found = surrogate.encode(np.vstack([x, points])), []
    for i, model in surrogate.models.items():
        latent, cov = model.gp.mean_and_covariance(inputs)
        sds = np.sqrt((cov.diagonal() + cov[0, 0] - 2 * cov[0]).clip(min=0))
        found.append(model.change(means[i], latent[0], latent + np.outer([0, caution], sds)))
    predicted, cautious = np.stack(found, axis=-1)[:, 1:] * (points != x).any(axis=1)[:, np.newaxis]
    return predicted, cautious
