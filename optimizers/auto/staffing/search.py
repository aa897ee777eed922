"""The staffing search: a rough plan, then rounds of simulating, refitting and re-solving.

Later rounds have more runs and a smaller trust region. Each constraint keeps the margin with which
the whole plan is likely to pass its confirmation. Once a safe plan cannot be bettered with those
margins, the runs go to a bolder one, and the next round repairs whatever it broke.
"""

from collections.abc import Generator, Iterable
from statistics import NormalDist

import numpy as np

from desim.arrays import Array, BoolArray
from optimizers.auto.staffing.iterative import iterative_staffing
from optimizers.auto.staffing.model import StaffingModel
from optimizers.auto.staffing.reach import check_reach, check_targets
from optimizers.auto.staffing.regression import Data, Sample
from optimizers.auto.successive_halving import t_quantile
from optimizers.evaluator import BUDGET_SPENT, Evaluator
from optimizers.evaluator.staffing import NotStaffing, StaffingProblem
from optimizers.geometry.points import distinct
from optimizers.gp.variation import repair
from optimizers.method import Search

_MIN_CALLS = 12
_ROUGH_SHARE, _CALLS_PER_ROUGH_RUN = 0.25, 200
# For each round: its share of the calls for perturbations and for the plan itself; the trust
# region's radius in roots of the staff; and the standard errors allowed for in each slope.
_ROUNDS = [
    (0.12, 0.02, 0.5, 0), (0.06, 0.02, 0.4, 0), (0.06, 0.03, 0.3, 0), (0, 0.05, 0.2, 0),
    (0, 0.08, 0, 0), (0, 0.11, 0, 0.25), (0, 0.13, 0, 0.5), (0, 0.15, 0, 1), (0, 0.17, 0, 1),
]  # fmt: skip
_PLANS_PER_SEED, _MOST_SEEDS = 4, 12
_PERTURBED = 1.0  # people in each interval of a team, on average
_RISK, _TOLERATED = 0.06, 2.0  # that any constraint fails; and times that, for a plan in hand
_LEAST_Z = 1.3  # so that a constraint with no more than its margin is still a tolerated risk
_CARRIED = 0.6  # of the runs to come will still count for the last plan
_MENDING = 2, 0  # further standard errors of each slope, since a bold plan has just failed
_OPTIMISM = 0.1, 0.25  # of one person's effect, by which the slopes may be wrong
_TEST_SHARES, _SLIGHT_RISK, _FEWEST_TEST_RUNS = (0.25, 0.5), 0.002, 20
_CLEAR = 4.0  # standard errors
_WIDE_MARGIN = 0.08  # of what a constraint allows
_NOISY = (
    "The calls are noisy, so the safety margins cost staff: more days in each, or a larger budget, "
    "would save some."
)
_STRATEGY = (
    "Strategy: iterative staffing, then cutting planes in an integer program, because the model "
    "declares which intervals the variables staff."
)


def staffing_search(evaluator: Evaluator) -> Search:
    """It raises NotStaffing, after a call or a few, if the problem does not have that form."""
    if evaluator.remaining < _MIN_CALLS:
        raise NotStaffing(f"it needs {_MIN_CALLS} calls")
    x, problem = _stable_start(evaluator)
    check_targets(evaluator, problem)
    evaluator.notes.append(_STRATEGY)
    runs = max(evaluator.remaining // _CALLS_PER_ROUGH_RUN, 1)
    calls = int(_ROUGH_SHARE * evaluator.remaining)
    for x in iterative_staffing(evaluator, problem, x, calls, runs):  # noqa: B020
        yield x
    return (yield from _Rounds(evaluator, problem).run(x))


def _stable_start(evaluator: Evaluator) -> tuple[Array, StaffingProblem]:
    """More staff can only help a queue to keep up."""
    space, x = evaluator.space, evaluator.space.start
    while (problem := evaluator.as_staffing(x)) is None:
        more = space.project((2 * x + 1).clip(*space.box), x)
        if np.array_equal(more, x) or evaluator.remaining < _MIN_CALLS:
            raise NotStaffing("adding staff to the start did not make it stable")
        x = more
    return x, problem


class _Rounds:
    def __init__(self, evaluator: Evaluator, problem: StaffingProblem) -> None:
        self._evaluator, self._problem, self._data = evaluator, problem, Data(evaluator.common)

    def run(self, x: Array) -> Generator[Array, None, str]:
        evaluator, stable, reason = self._evaluator, x, BUDGET_SPENT
        was_violated, is_checked = np.zeros(len(evaluator.excess_names), bool), False
        best: StaffingModel | None = None
        for number, (perturbing, sampling, radius, caution) in enumerate(_ROUNDS):
            per_share = evaluator.remaining / sum(a + b for a, b, *_ in _ROUNDS[number:])
            runs = min(max(round(sampling * per_share), 2), evaluator.remaining)
            if runs < 2:
                break
            if not self._sample(x, runs):
                x = evaluator.space.project(np.ceil((x + stable) / 2), stable)
                continue
            self._perturb(stable := x, int(perturbing * per_share))
            evaluator.local_model = model = self._model(x)
            yield x
            violated = model.mean[1:] > _CLEAR * model.error[1:]
            if (lasting := violated & was_violated).any() and not is_checked:
                check_reach(evaluator, self._problem, x, model.mean[1:], lasting)
                is_checked = True
            was_violated = violated
            rivals = [self._model(best.x)] if best and (best.x != x).any() else []
            best = self._incumbent([model, *rivals])
            room = self._room(model, _CARRIED * evaluator.remaining)
            if perturbing or self._risk(best) > _TOLERATED * _RISK:
                x = model.best_plan(room, radius, caution)
                continue
            x = self._challenger(best, model, room, radius, caution)
            if (x == best.x).all() and self._risk(best) < _RISK / 2:
                reason = "More runs would not change the plan."
                break
        if best:
            earlier = (each.x for each in self._data.samples[-3:])
            evaluator.local_model = best = self._incumbent(
                map(self._model, distinct([best.x, x, *earlier]))
            )
            best.test_runs = self._test_runs(best)
            if _median_margin(self._spreads(best, 0)[0], best) > _WIDE_MARGIN:
                evaluator.notes.append(_NOISY)
            yield best.x
        return reason

    def _model(self, x: Array) -> StaffingModel:
        return StaffingModel(self._problem, self._evaluator.space, self._data, x)

    def _sample(self, x: Array, runs: int) -> bool:
        """Returns whether the plan was stable."""
        values = self._evaluator.staffing_values(x, self._evaluator.fresh(runs))
        if values is not None:
            self._data.samples.append(
                Sample(x, values.mean(axis=0), values.var(axis=0, ddof=1), runs)
            )
        return values is not None

    def _perturb(self, x: Array, calls: int) -> None:
        """Random plans around `x`, in groups that share their seeds."""
        evaluator, cover, rng = self._evaluator, self._problem.cover, self._evaluator.rng
        groups = min(calls // _PLANS_PER_SEED, _MOST_SEEDS * len(self._problem.staff(x)))
        (lower, upper), spans = evaluator.space.box, cover.sum(axis=0).clip(min=1e-9)

        def some(movable: BoolArray) -> Array:
            overlap = cover.T @ (cover @ movable) / spans
            return np.asarray(
                movable * (rng.random(len(x)) < _PERTURBED / 2 / overlap.clip(min=1)), float
            )

        for _ in range(groups):
            runs = min(calls // (groups * _PLANS_PER_SEED), evaluator.remaining // _PLANS_PER_SEED)
            moves = [some(x < upper) - some(x > lower) for _ in range(_PLANS_PER_SEED)]
            plans = repair(evaluator.space, x + np.array(moves), np.ones(len(x)), rng)
            seeds = evaluator.fresh(runs)
            evaluator.evaluate_each(plans.repeat(runs, axis=0), list(seeds) * len(plans))
            found = [(each, evaluator.staffing_values(each, seeds)) for each in plans if runs]
            kept = [(each, own.mean(axis=0)) for each, own in found if own is not None]
            if len(kept) > 1:
                points, means = map(np.array, zip(*kept, strict=True))
                self._data.experiments.append((points, means, runs))

    def _spreads(
        self, model: StaffingModel, further_runs: float, share: float = 1
    ) -> tuple[Array, Array]:
        """The width of each excess's interval in the test, and the sd of its distance from ours.

        share: of the runs that are planned for the test.
        """
        noise, error = model.noise[1:], model.error[1:].clip(min=1e-300)
        error = error * noise / np.sqrt(noise**2 + further_runs * error**2 + 1e-300)
        if self._evaluator.planned_test is None:
            return 0 * noise, error
        runs, level = self._evaluator.planned_test
        in_test = noise / np.sqrt(runs := max(int(share * runs), 2))
        return t_quantile(runs, (1 - level) / 2) * in_test, np.hypot(in_test, error)

    def _room(self, model: StaffingModel, further_runs: float) -> Array:
        """By how much each excess may rise. The margin is z sds, with one z for all.

        Staff are whole people, so a constraint's slack is about uniform over one person's effect,
        and only those that happen to have little are at risk. That gives the normal loss function.
        """
        from scipy.optimize import brentq

        width, sd = self._spreads(model, further_runs)
        exposure = float((2 * sd / model.steps[1:].clip(min=1e-300)).clip(max=2).sum())
        normal = NormalDist()

        def excess_risk(z: float) -> float:
            return exposure * (normal.pdf(z) - z * normal.cdf(-z)) - _RISK

        z = brentq(excess_risk, _LEAST_Z, 10) if excess_risk(_LEAST_Z) > 0 else _LEAST_Z
        return np.asarray(-model.mean[1:] - _needed(width + z * sd, model.bounds[1:]))

    def _risk(self, model: StaffingModel, share: float = 1) -> float:
        """The expected number of constraints that would fail, in a test of that `share`."""
        from scipy.special import ndtr

        width, sd = model.noise_share[1:] * self._spreads(model, 0, share)
        return float(ndtr((model.mean[1:] + width) / sd.clip(min=1e-300)).sum())

    def _incumbent(self, models: Iterable[StaffingModel]) -> StaffingModel:
        """At the cheapest that is likely to pass; and if none is, at the likeliest."""
        return min(models, key=lambda m: (max(self._risk(m), _TOLERATED * _RISK), m.mean[0]))

    def _challenger(
        self, best: StaffingModel, last: StaffingModel, room: Array, radius: float, caution: float
    ) -> Array:
        """The most cautious plan that is cheaper than `best`, or else that one itself.

        It mends the `last` plan, which has so much `room`; or it is new, and may just pass.
        """
        for more in _MENDING if last is not best else [0]:
            if _gains(last, x := last.best_plan(room, radius, caution + more), best):
                return x
        room = -best.mean[1:] - _needed(self._spreads(best, 0)[0], best.bounds[1:]) + best.error[1:]
        for optimism in _OPTIMISM:
            x = best.best_plan(room + optimism * best.steps[1:], radius=0, caution=0)
            if _gains(best, x, best) and not any((x == s.x).all() for s in self._data.samples):
                return x
        return best.x

    def _test_runs(self, model: StaffingModel) -> int:
        """With ample slack a smaller test will do, which leaves calls to screen the neighbours."""
        planned, _ = self._evaluator.planned_test or (0, 0)
        shares = (each for each in _TEST_SHARES if self._risk(model, each) < _SLIGHT_RISK)
        return max(int(planned * next(shares, 1)), min(planned, _FEWEST_TEST_RUNS))


def _needed(margins: Array, bounds: Array) -> Array:
    """Margins shrink with the root of a measure v, so solve v + margin √(v / bound) = bound."""
    half = np.nan_to_num(margins / (2 * bounds.clip(min=1e-9)))
    return np.asarray(margins * (np.sqrt(half**2 + 1) - half))


def _median_margin(widths: Array, model: StaffingModel) -> float:
    """As a share of the bound, among the constraints that have noise."""
    shares = widths / model.bounds[1:].clip(min=1e-9)
    return float(np.median(noisy)) if len(noisy := shares[shares > 1e-3]) else 0


def _gains(model: StaffingModel, x: Array, best: StaffingModel) -> bool:
    """Whether `model` expects the plan `x` to be cheaper than that of `best`."""
    [[change, *_]], _ = model.predicted(x[np.newaxis])
    return bool(model.mean[0] + change < best.mean[0] - 1e-9 * abs(best.mean[0]))
