"""The responses near a plan, from the fit of its measures, and the best plan that they allow."""

import numpy as np

from desim.arrays import Array, BoolArray
from optimizers.auto.staffing.iterative import equal_targets
from optimizers.auto.staffing.program import Cuts, Sums, cheapest_plan
from optimizers.auto.staffing.regression import Data, LocalFit, root
from optimizers.evaluator import Move
from optimizers.evaluator.staffing import StaffingProblem
from optimizers.geometry.space import Space

_MEMORY = 0.5  # the weight of the last plan's runs in a total's level, beside this plan's
_MOST_RATIO = 3.0  # by which a total may outpace the measures that it sums up
_RISE = 3  # times the fall that a trust region allows
_PLAUSIBLE = 2.0  # standard errors


class StaffingModel:
    """At the plan `x`: each response's `mean`, its standard `error`, and the sd of one run.

    bounds: the most that a response's measure may be, if it has just one.
    noise_share: of the `noise` and the `error`, which a measure well within its bound has.
    """

    def __init__(self, problem: StaffingProblem, space: Space, data: Data, x: Array) -> None:
        self._problem, self._space, self._data, self.x = problem, space, data, x
        self.test_runs, count, latest = 0, problem.measures, np.nan_to_num(data.samples[-1].mean)
        targets = equal_targets(problem, x, latest)
        usual = np.median(latest[:count].reshape(-1, problem.intervals), axis=1).repeat(
            problem.intervals
        )
        self._sizes = root(np.where(np.isfinite(targets), targets, usual)).clip(min=1e-3)
        self._fit = fit = LocalFit(problem, data, x, self._sizes)

        of_measures, of_totals = np.split(problem.by_value, [count], axis=1)
        summing, totals, total_noise = self._totals()
        self._weights = of_measures + of_totals @ summing
        values = np.r_[fit.roots**3, totals]
        self.mean = problem.constant + problem.by_variable @ x + problem.by_value @ values
        rates = 3 * np.maximum(fit.roots, self._sizes) ** 2
        # Measures that are summed err together, more or less, so their errors are added.
        self.noise = of_measures @ (rates * fit.noise) + of_totals @ total_noise
        spread = self._weights @ (rates * fit.noise)
        self.error = self.noise * (self._weights @ (rates * fit.errors)) / spread.clip(min=1e-300)
        self.is_single = (self._weights != 0).sum(axis=1) == 1
        self.is_single &= ~problem.by_variable.any(axis=1) & (np.arange(len(self.mean)) > 0)
        self._rates = rates
        # The noise is that at the target. A measure's variance is about in proportion to its mean.
        self.bounds = np.where(self.is_single, self._weights @ fit.roots**3 - self.mean, np.nan)
        highest = self._weights @ (fit.roots + _PLAUSIBLE * fit.errors) ** 3
        self.noise_share = np.sqrt(np.fmin(highest / self.bounds.clip(min=1e-300), 1))

    @property
    def steps(self) -> Array:
        """The most that one person changes each response by."""
        from scipy.sparse import csr_array

        by_cell = abs(csr_array(self._weights * self._rates) @ self._fit.slopes)
        return np.asarray(by_cell.max(axis=1).toarray().ravel())

    def best_plan(self, room: Array, radius: float, caution: float) -> Array:
        """The best at which no excess has risen by more than its `room`.

        radius: in roots of the staff, which may also fall as far as in any plan so far.
        caution: standard errors of each slope to allow for.
        """
        problem, fit, room = self._problem, self._fit, np.r_[np.inf, room]
        single, own = self.is_single, self._weights[self.is_single].argmax(axis=1)
        most = fit.roots[own] ** 3 + room[single] / self._weights[single].max(axis=1)
        most = np.maximum(root(most), self._sizes[own] / 4)  # a margin cannot go below nothing
        cuts = Cuts(fit.slopes[own], caution * fit.doubts[own], most - fit.roots[own])
        sums = Sums(
            problem.by_variable[~single],
            self._weights[~single],
            fit.roots,
            fit.slopes,
            room[~single][1:],
        )
        staff = problem.staff(self.x)
        lowest = np.min([problem.staff(each.x) for each in self._data.samples], axis=0)
        fall = np.maximum(1 + radius * np.sqrt(staff.sum(axis=0)), staff - lowest)
        return cheapest_plan(problem, self._space, self.x, cuts, sums, (fall, _RISE * fall))

    def predicted(self, plans: Array) -> tuple[Array, Array]:
        """Each response's change and its standard error, as [plan, response]."""
        problem, fit = self._problem, self._fit
        change = problem.cover @ (plans - self.x).T
        roots = ((fit.slopes @ change).T + fit.roots).clip(min=0)
        errors = np.sqrt(fit.doubts.power(2) @ change**2).T * 3 * roots**2
        direct = (plans - self.x) @ problem.by_variable.T
        return direct + (roots**3 - fit.roots**3) @ self._weights.T, np.sqrt(
            errors**2 @ self._weights.T**2
        )

    def runs_for(self, x: Array) -> int:
        return self.test_runs * np.array_equal(x, self.x)

    def move(self, x: Array, means: Array, targets: Array) -> Move | None:
        model = self._at(x)
        plan = model.best_plan((targets - means)[1:], radius=0, caution=1)
        [change], [error] = model.predicted(plan[np.newaxis])
        is_short = (means > targets).any()
        return Move(plan, change, error**2) if is_short or change[0] < 0 else None

    def may_beat(self, x: Array, others: Array) -> BoolArray:
        model = self._at(x)
        changes, errors = model.predicted(others)
        least = model.mean + changes - _PLAUSIBLE * np.hypot(errors, model.error)
        return np.asarray((changes[:, 0] < 0) & (least[:, 1:] < 0).all(axis=1))

    def _at(self, x: Array) -> "StaffingModel":
        is_here = np.array_equal(x, self.x)
        return self if is_here else StaffingModel(self._problem, self._space, self._data, x)

    def _totals(self) -> tuple[Array, Array, Array]:
        """How the totals move with the measures; their levels at `x`; and their noise."""
        problem, samples, count = self._problem, self._data.samples, self._problem.measures
        means, variances = (
            np.nan_to_num([getattr(s, k) for s in samples]) for k in ("mean", "variance")
        )
        sums = means[:, :count] @ problem.summing.T
        weights = (
            np.array([each.runs for each in samples]) * _MEMORY ** np.arange(len(samples))[::-1]
        )
        weights = weights / weights.sum()
        ratios = weights @ means[:, count:] / (weights @ sums).clip(min=1e-300)
        # A percentile or a sojourn time is not in proportion to the mean wait: regress it.
        products, squares = np.zeros((2, len(ratios)))
        for _, values, _ in self._data.experiments:
            centred = np.nan_to_num(values - values.mean(axis=0))
            own = centred[:, :count] @ problem.summing.T
            products, squares = (
                products + (own * centred[:, count:]).sum(axis=0),
                squares + (own**2).sum(axis=0),
            )
        slopes = np.divide(products, squares, out=ratios.copy(), where=squares > 0).clip(
            0, _MOST_RATIO * np.abs(ratios)
        )
        levels = weights @ (
            means[:, count:] + slopes * (problem.summing @ self._fit.roots**3 - sums)
        )
        return (
            slopes[:, np.newaxis] * problem.summing,
            levels,
            np.sqrt(weights @ variances[:, count:]),
        )
