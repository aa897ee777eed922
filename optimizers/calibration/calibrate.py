"""`calibrate`: the budget, the steps in order, and the result that they give."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from desim import checks
from desim.arrays import Array
from desim.diagnostics import Diagnostic, warn_of
from desim.errors import InputError, UnstableError
from desim.execution.backends import Workers
from desim.execution.jobs import require_stable
from desim.execution.runner import Runner
from desim.files import FilePath
from desim.outputs import Model, Settings
from optimizers.auto.starts import pilot_run
from optimizers.calibration import findings
from optimizers.calibration.errors import Anchor
from optimizers.calibration.figures import CalibrationProblem
from optimizers.calibration.inference import Inference
from optimizers.calibration.result import Calibration
from optimizers.calibration.search import search, tolerances
from optimizers.confirmation.runs import ConfirmationRuns
from optimizers.confirmation.testing import Tester
from optimizers.evaluator import BudgetExhausted, Evaluator, SampleMeans
from optimizers.experiment import Experiment
from optimizers.gp.emulator import MIN_WAVES, Emulator, WavePlan, smallest_wave
from optimizers.gp.loop import one_thread
from optimizers.paired_calls import search_diagnostics
from optimizers.variables import Variable

_CONFIRMATION_SHARE = 0.4
_MIN_CONFIRMATION, _CONFIRMATION_IF_NOISELESS = 20, 2
_PILOT_CALLS = 14  # with the check that equal streams give equal results
_POINTS_PER_SEED = 3
_MAX_VARIABLES = 30


def calibrate(
    model: Model,
    variables: Mapping[str, Variable],
    observed: Mapping[str, Any],
    *,
    settings: Settings | None = None,
    start: Settings | None = None,
    subject_to: Sequence[str] = (),
    budget: int = 2000,
    seed: int | None = None,
    common: bool = True,
    level: float = 0.95,
    workers: Workers = 1,
    executor: Executor | None = None,
    journal: FilePath | None = None,
    progress: Callable[[int], None] | None = None,
    timeout: float | None = None,
    version: str | None = None,
) -> Calibration:
    """Fit variables so that the model's mean outputs match observed figures.

    Ctrl-C returns the best fit so far, without intervals.

    Args:
        model, settings, start: As for `Problem`.
        variables: A `Real`, `Integer` or `Choice` for each unknown, with a finite range.
        observed: For an output's name, or an expression such as "wait[0]", its value and that
            value's standard error; or an `Estimate`. In arrays, NaN marks an entry not observed.
        subject_to: Inequalities among the variables.
        budget: The most model calls to make. Up to two fifths go to fresh runs at the best fit.
        seed, common, level, workers, executor, journal, progress, timeout, version: As for `solve`.

    Returns:
        A `Calibration`.

    Example:
        >>> from optimizers import Real, calibrate
        >>> def desk(streams, care):
        ...     return {"stay": 2 + streams["care"].exponential(care, size=100).mean()}
        >>> fit = calibrate(desk, {"care": Real(1, 20)}, {"stay": (10, 0.4)}, budget=300, seed=1)
        >>> fit.intervals["care"].covers(8), fit.identified["care"], fit.matches
        (True, True, True)
    """
    problem = CalibrationProblem(
        model, variables, observed, settings=settings, start=start, subject_to=subject_to
    )
    budget, level = checks.whole("budget", budget), checks.fraction("level", level)
    _check_size(problem, budget)
    calibrator = _Calibrator(
        problem,
        seed,
        workers=workers,
        executor=executor,
        journal=journal,
        progress=progress,
        timeout=timeout,
        version=version,
    )
    return calibrator.calibrate(budget, common, level)


def _free_variables(problem: CalibrationProblem) -> int:
    return int(np.less(*problem.space.box).sum())


def _check_size(problem: CalibrationProblem, budget: int) -> None:
    size = _free_variables(problem)
    if size > _MAX_VARIABLES:
        raise InputError(
            f"calibrate fits at most {_MAX_VARIABLES} variables, not {size}. Find those that "
            'matter with sensitivity(method="morris"), and fix the others.'
        )
    searching = MIN_WAVES * smallest_wave(size) + _PILOT_CALLS
    least = max(searching + _MIN_CONFIRMATION, int(np.ceil(searching / (1 - _CONFIRMATION_SHARE))))
    if budget < least:
        raise InputError(
            f"A budget of {budget} is too small to calibrate {size} variable{'s' * (size > 1)}. "
            f"It takes at least {least} calls, and {10 * least} would do well."
        )


class _Calibrator(Experiment):
    def __init__(self, problem: CalibrationProblem, seed: int | None, **options: Any) -> None:
        super().__init__(problem.model, problem.identity(), seed, **options)
        self._problem, self._x = problem, problem.space.start
        self._trial: ConfirmationRuns | None = None

    def calibrate(self, budget: int, common: bool, level: float) -> Calibration:
        problem, inference = self._problem, None
        self.record(budget=budget, common=common, level=level)
        with self.running(budget) as runner:
            self._evaluator = evaluator = Evaluator(problem, runner, budget - 1, common=common)
            emulator = self._search(runner, budget)
            anchor = self._confirm(runner, budget, level)
            with one_thread():
                inference = Inference(emulator, problem, anchor, level, evaluator.rng)
        with one_thread():
            fields, found = findings.of(problem, inference, self._x, level)
        diagnostics: list[Diagnostic] = [*found, *self.call_diagnostics]
        diagnostics += search_diagnostics(problem, evaluator)
        diagnostics += self._trial.diagnostics() if self._trial else []
        warn_of(diagnostics)
        notes = ["Interrupted: this is the best fit so far."] * self.interrupted
        assert self.seed is not None
        return Calibration(
            **fields,
            calls=self.calls,
            seed=self.seed,
            message=" ".join([*notes, *evaluator.scorer.notes()]),
            diagnostics=diagnostics,
            interrupted=self.interrupted,
            problem=problem,
            origin=self.origin,
        )

    def _search(self, runner: Runner, budget: int) -> Emulator:
        problem, evaluator = self._problem, self._evaluator
        try:
            self._x = pilot_run(evaluator)
        except BudgetExhausted:
            raise UnstableError(
                "The model was unstable wherever it was tried. Give a stable start or other ranges."
            ) from None
        evaluator.noisy = self._check_figures()
        runner.check_determinism()
        reserve = _CONFIRMATION_SHARE * budget if evaluator.noisy else _MIN_CONFIRMATION
        calls = evaluator.remaining - min(int(reserve), evaluator.remaining // 2)
        plan = WavePlan.within(calls, _free_variables(problem), noisy=evaluator.noisy)
        # A fit that has not settled gains more from further waves than from confirming runs.
        evaluator.budget -= min(
            max(int(reserve) // 3, _MIN_CONFIRMATION), evaluator.remaining - calls
        )
        spare = min(
            (evaluator.remaining - (plan.waves + 1) * plan.points * plan.runs)
            // (plan.points * plan.runs),
            plan.waves,
        )
        emulator = Emulator(evaluator, _POINTS_PER_SEED)
        for x in search(emulator, problem, plan, max(spare, 0), self._x, evaluator.rng):
            self._x = x
        return emulator

    def _check_figures(self) -> bool:
        """Refuse figures that do not suit the model, by its first runs. Say if any is noisy."""
        problem, evaluator = self._problem, self._evaluator
        samples, is_noisy = evaluator.samples(), np.zeros(len(problem.values), bool)
        first: dict[bytes, Array] = {}
        for x, number in zip(samples.points, samples.replications, strict=True):
            if means := evaluator.term_means(x, [number]):
                for figure in problem.figures:
                    figure.check_shape(means[figure.key])
                flat = np.concatenate([np.ravel(each) for each in means.values()])[problem.seen]
                is_noisy |= np.abs(flat - first.setdefault(x.tobytes(), flat)) > 1e-9 * np.abs(flat)
        problem.refuse_zero_errors(is_noisy)
        return bool(is_noisy.any())

    def _confirm(self, runner: Runner, budget: int, level: float) -> Anchor:
        """Simulate the best fit afresh; or, if that is unstable, the nearest stable setting."""
        problem, evaluator = self._problem, self._evaluator
        tester = Tester(problem, evaluator, level, 0, ConfirmationRuns)
        tester.attach(runner, budget - runner.calls)
        [trial] = tester.paired([self._x], _CONFIRMATION_IF_NOISELESS)
        if not trial.is_usable:
            seen = SampleMeans(evaluator.samples())
            points = seen.points[seen.usable]
            self._x = points[np.abs((points - self._x) / problem.space.scale).sum(axis=1).argmin()]
        runs = len(tester.paired([self._x], _CONFIRMATION_IF_NOISELESS)[0].outcomes)
        runs += (budget - runner.calls) * evaluator.noisy
        [trial] = tester.paired([self._x], runs)
        if not trial.is_usable:
            require_stable(trial.outcomes)
        anchor = Anchor.of(problem, self._x, trial.run, tolerances(problem))
        self._trial = trial
        return anchor
