"""The staffing search: a rough plan, then rounds of simulating, refitting and re-solving.

Later rounds have more runs and a smaller trust region. Each constraint keeps the margin with which
the whole plan is likely to pass its confirmation.
"""

from collections.abc import Generator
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
_CARRIED = 0.6  # of the runs to come will still count for the last plan
_CLEAR = 4.0  # standard errors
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
        for number, (perturbing, sampling, radius, caution) in enumerate(_ROUNDS):
            per_share = evaluator.remaining / sum(a + b for a, b, *_ in _ROUNDS[number:])
            runs = min(max(round(sampling * per_share), 2), evaluator.remaining)
            if runs < 2:
                break
            if not self._sample(x, runs):
                x = evaluator.space.project(np.ceil((x + stable) / 2), stable)
                continue
            self._perturb(stable := x, int(perturbing * per_share))
            model = self._model(x)
            yield x
            violated = model.mean[1:] > _CLEAR * model.error[1:]
            if (lasting := violated & was_violated).any() and not is_checked:
                check_reach(evaluator, self._problem, x, model.mean[1:], lasting)
                is_checked = True
            was_violated = violated
            x = model.best_plan(self._room(model, _CARRIED * evaluator.remaining), radius, caution)
            if not (radius or (x != stable).any()) and self._is_settled(model):
                reason = "More runs would not change the plan."
                break
        if self._data.samples:
            yield self._final_plan(stable, x)
        return reason

    def _model(self, x: Array) -> StaffingModel:
        model = StaffingModel(self._problem, self._evaluator.space, self._data, x)
        self._evaluator.local_model = model
        return model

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
            if (
                len(kept := [(each, own.mean(axis=0)) for each, own in found if own is not None])
                > 1
            ):
                points, means = map(np.array, zip(*kept, strict=True))
                self._data.experiments.append((points, means, runs))

    def _spreads(self, model: StaffingModel, further_runs: float) -> tuple[Array, Array]:
        """The width of each excess's interval in the test, and the sd of its distance from ours."""
        noise, error = model.noise[1:], model.error[1:].clip(min=1e-300)
        error = error * noise / np.sqrt(noise**2 + further_runs * error**2 + 1e-300)
        if self._evaluator.planned_test is None:
            return 0 * noise, error
        runs, level = self._evaluator.planned_test
        in_test = noise / np.sqrt(runs)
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

        z = brentq(excess_risk, 0, 10) if excess_risk(0) > 0 else 0
        return np.asarray(-model.mean[1:] - width - z * sd)

    def _risk(self, model: StaffingModel) -> float:
        """The expected number of constraints that would fail."""
        from scipy.special import ndtr

        width, sd = self._spreads(model, 0)
        return float(ndtr((model.mean[1:] + width) / sd.clip(min=1e-300)).sum())

    def _is_settled(self, model: StaffingModel) -> bool:
        """Whether the plan is safe, and even an optimistic view of the errors finds none better."""
        if self._risk(model) > _RISK / 2:
            return False
        room = -model.mean[1:] - self._spreads(model, 0)[0] + model.error[1:]
        other = model.best_plan(room, radius=0, caution=0)
        return bool(model.predicted(other[np.newaxis])[0][0, 0] >= 0)

    def _final_plan(self, simulated: Array, proposed: Array) -> Array:
        """The cheapest that is likely to pass; and if none is, the likeliest."""
        plans = {
            x.tobytes(): x
            for x in [*(each.x for each in self._data.samples[-4:]), simulated, proposed]
        }
        rated = [(self._risk(model), model) for model in map(self._model, plans.values())]
        _, model = min(rated, key=lambda pair: (max(pair[0], _TOLERATED * _RISK), pair[1].mean[0]))
        model.is_aimed, self._evaluator.local_model = True, model
        return model.x
