"""`sensitivity`: lays out a method's design within the budget, runs it, and analyses it."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor

from desim import checks
from desim.diagnostics import warn_of
from desim.errors import InputError, UnstableError, unknown_name
from desim.execution.backends import Workers
from desim.execution.jobs import Job, require_stable
from desim.execution.runner import MIN_BUDGET_FOR_RERUN, Runner
from desim.files import FilePath
from desim.outputs import Model, Settings, point_values
from desim.streams import Streams
from optimizers.evaluator import METHOD_STREAM, SEARCH
from optimizers.experiment import Experiment
from optimizers.sensitivity_analysis.counts import CountProbe
from optimizers.sensitivity_analysis.design import Design
from optimizers.sensitivity_analysis.inputs import InputRanges, Ranges
from optimizers.sensitivity_analysis.morris import Morris
from optimizers.sensitivity_analysis.responses import Responses
from optimizers.sensitivity_analysis.result import Sensitivity
from optimizers.sensitivity_analysis.sobol import Sobol
from optimizers.sensitivity_analysis.tornado import Tornado

METHODS: dict[str, type[Design]] = {"tornado": Tornado, "morris": Morris, "sobol": Sobol}


def sensitivity(
    model: Model,
    variables: Ranges,
    method: str = "tornado",
    *,
    outputs: str | Sequence[str] | None = None,
    base: Settings | None = None,
    settings: Settings | None = None,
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
) -> Sensitivity:
    """Find which inputs drive the model's mean outputs.

    Ctrl-C analyses the calls made so far, if they are enough.

    Args:
        model: A function `model(streams, **settings)`.
        variables: For each input a `Real`, `Integer` or `Choice`, or a range around its base:
            "±10%". "each ±10%" varies all the numbers in `base`, or else all the model's defaults.
            Two calls tell whether such a number, if it is an int, may be a fraction.
        method: "tornado" moves one input at a time from the base. "morris" screens many inputs.
            "sobol" gives each one's share of the variance, with all drawn uniformly at once.
        outputs: Their names, or expressions such as "wait[0]". By default all.
        base: The inputs' usual values. By default the model's own, or the middle of a range.
        settings: Further settings, passed to the model unchanged.
        budget, seed, common, level, workers, executor, journal, progress, timeout, version: As for
            `solve`.

    Returns:
        A `Sensitivity`.

    Example:
        >>> from optimizers import sensitivity
        >>> def desk(streams, care=8.0, walk=1.0):
        ...     return {"stay": care + walk + streams["wait"].exponential(3)}
        >>> found = sensitivity(desk, "each ±10%", budget=100, seed=1)
        >>> found.effects["stay"]["care"], found.ranking("stay")
        (1.6, ['care', 'walk'])
    """
    if method not in METHODS:
        raise unknown_name("method", method, METHODS)
    budget, level = checks.whole("budget", budget), checks.fraction("level", level)
    probe = CountProbe(model, timeout)
    inputs = InputRanges(model, variables, base, settings, probe)
    responses = Responses(model, outputs, [*inputs.variables, *inputs.settings])
    design = METHODS[method](model, inputs, responses)
    blocks = _blocks_within(design, budget, probe.calls)
    task = {
        "method": method,
        "variables": inputs.variables,
        "settings": inputs.settings_at(inputs.base),
    }
    experiment = Experiment(
        model,
        task,
        seed,
        workers=workers,
        executor=executor,
        journal=journal,
        progress=progress,
        timeout=timeout,
        version=version,
    )
    done, experiment.calls = 0, probe.calls
    experiment.record(method=method, budget=budget, common=common, level=level)
    with experiment.running(budget) as runner:
        for _ in _run(design, runner, blocks, common):
            done += 1
        if common and probe.calls + runner.calls < budget:
            runner.check_determinism()
    if done < design.min_blocks * design.block_size or not responses.names:
        raise KeyboardInterrupt
    found = design.analyse(done // design.block_size, level)
    diagnostics = [*found.diagnostics, *experiment.call_diagnostics, *inputs.diagnostics]
    warn_of(diagnostics)
    return Sensitivity(method, inputs, responses, found, experiment, diagnostics)


def _blocks_within(design: Design, budget: int, spent: int) -> int:
    least, size = spent + design.min_blocks * design.block_size, len(design.inputs)
    if budget < least:
        cheaper = ' method="morris" needs fewer.' * isinstance(design, Sobol)
        raise InputError(
            f"A budget of {budget:,} is too small for {design.title} of {size} "
            f"input{'s' * (size > 1)}. It takes at least {least:,} calls, and "
            f"{design.good_blocks * design.block_size + spent + 1:,} would do well.{cheaper}"
        )
    spare = budget > max(least, MIN_BUDGET_FOR_RERUN)  # for the check of determinism
    return (budget - spent - spare) // design.block_size


def _run(design: Design, runner: Runner, blocks: int, common: bool) -> Iterator[None]:
    """Yield after each call."""
    points, seeds = design.lay_out(blocks, Streams(runner.seed, METHOD_STREAM)["method"])
    # A point's jobs share one dict, by which the runner knows to skip them if one times out.
    settings: dict[bytes, Settings] = {}
    jobs = []
    for call, x in enumerate(points.reshape(-1, points.shape[-1])):
        place = call % len(seeds)
        if (key := x.tobytes()) not in settings:
            settings[key] = design.inputs.settings_at(x)
        number = call - place + int(seeds[place]) if common else call
        jobs.append(Job(settings[key], SEARCH + number, keep_cycles=False))
    for outcome, job in zip(runner.run(jobs), jobs, strict=True):
        if not isinstance(outcome, UnstableError):
            design.responses.see(job.settings, point_values(outcome))
        design.record(job, outcome)
        yield
    if isinstance(outcome, UnstableError) and not design.responses.names:
        outcome.add_note("No call had a result. Give other ranges.")
        require_stable([outcome])
