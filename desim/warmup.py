"""The length of the initial transient, by Welch's procedure (1983).

Welch averages the replications at each time, smooths that curve, and reads off where it flattens.
Here the reading is by rule. The curve has settled once it has come to the level of the run's second
half, and does not stray from it again by more than chance explains. Noise makes it touch that level
early, so the recommended warm-up is twice as long.
"""

import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from desim import checks
from desim.arrays import Array
from desim.console import for_console
from desim.diagnostics import Diagnosed, Diagnostic, transient, warn_of
from desim.diagnostics.transient import SamplePaths
from desim.execution.backends import Workers
from desim.execution.jobs import Job, require_stable
from desim.execution.runner import Runner
from desim.files import FilePath
from desim.origin import Origin
from desim.outputs import Model, Settings, checked_settings
from desim.recording.sample_paths import Traced, combined_paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARGIN = 2
_CLOSE_ENOUGH = 0.01  # of the curve's greatest distance from its level
_EXCURSION = 6  # standard errors: many points are looked at, and a queue's noise has a long tail
_WINDOW_TO_JUDGE, _WINDOW_TO_SHOW = 1 / 80, 1 / 25  # of the run, on each side


@dataclass(frozen=True, eq=False, repr=False)
class Warmup(Diagnosed):
    """What `find_warmup` returns.

    Attributes:
        length: the recommended warm-up, or None if the runs do not show that the model settles.
        settled, message: whether they show it; and that finding, as a sentence.
        times, means: the output at each time, averaged over the replications.
        smoothed: Welch's moving average of that.
        level: its mean in the second half of the run.
        name, n, seed: those of the call.
        warnings, diagnostics: reasons to distrust it, as sentences and as data.

    Example:
        >>> import desim
        >>> desim.find_warmup(lambda streams: {"stock": list(range(60))}, "stock").settled
        False
    """

    name: str
    length: float | None
    message: str
    times: Array
    means: Array
    smoothed: Array
    level: float
    n: int
    seed: int
    diagnostics: list[Diagnostic]
    origin: Origin = field(default_factory=Origin)

    @property
    def settled(self) -> bool:
        return self.length is not None

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw Welch's plot."""
        from desim.display.plots import plot_warmup

        level = self.level if self.settled else None
        curves = self.times, self.means, self.smoothed
        return plot_warmup(*curves, self.name, self.n, level, self.length, ax)

    def __repr__(self) -> str:
        basis = f"From {self.n:,} replications, seed {self.seed}."
        others = self.warnings if self.settled else self.warnings[:-1]  # the last is the message
        return for_console("\n".join([self.message, basis, *others]))


def find_warmup(
    model: Model,
    output: str,
    settings: Settings | None = None,
    *,
    n: int = 20,
    seed: int | None = None,
    period: float | None = None,
    workers: Workers = 1,
    executor: Executor | None = None,
    journal: FilePath | None = None,
    progress: Callable[[int], None] | None = None,
    timeout: float | None = None,
    version: str | None = None,
) -> Warmup:
    """Find how long a warm-up must be, by following one output from the start of `n` runs.

    Args:
        output: a level or a tally of the model's Recorder, such as "nurse_queue", whatever warm-up
            it has now; or an array that the model returns, with an entry for each period.
        period: the length of a pattern that repeats, such as a day. Only whole ones are compared.
            That of a watched ScheduledResource or profile is known already.
        model, settings, n, seed, workers, executor, journal, progress, timeout, version: as for
            `replicate`.

    Returns:
        A `Warmup`.

    Example:
        >>> import desim, numpy as np
        >>> def model(streams):
        ...     return {"stock": 9 * 0.5 ** np.arange(200) + streams["noise"].random(200)}
        >>> 10 <= desim.find_warmup(model, "stock", seed=1).length <= 20
        True
    """
    settings, n = checked_settings(model, settings), checks.whole("n", n, minimum=5)
    period = None if period is None else checks.positive("period", period)
    traced, task = Traced(model, output, period), {"settings": settings}
    with Runner(
        traced, seed, workers, executor, journal, task, progress, timeout=timeout, version=version
    ) as runner:
        outcomes = require_stable(runner.run(Job(settings, i) for i in range(n)))
        runner.check_state_leaks()
    paths = combined_paths(outcomes, output)
    found = [*runner.diagnostics(), *transient.identical(output, paths)]
    judged = _warmup_length(paths, output)
    if isinstance(judged, Diagnostic):
        length, message = None, judged.text
        found.append(judged)
    else:
        length = judged
        message = (
            f'Use a warm-up of {length:g}. In runs of {paths.length:.4g}, "{output}" has settled '
            f"by then near {paths.level:.3g}."
        )
        found += transient.short_runs(length, paths)
    warn_of(found)
    curves = paths.times, paths.means, _welch(paths)
    origin = Origin(model, {"n": n, "period": period}, {"": settings})
    return Warmup(output, length, message, *curves, paths.level, n, runner.seed, found, origin)


def _warmup_length(paths: SamplePaths, name: str) -> float | Diagnostic:
    """The recommended length, or why there is none."""
    if diagnostic := transient.drifting(name, paths) or transient.wandering(name, paths):
        return diagnostic
    length = _rounded_up(_MARGIN * _points_to_settle(paths) * paths.step, paths)
    is_late = length > paths.length / 2
    return transient.too_late(name, length / _MARGIN, paths) if is_late else length


def _points_to_settle(paths: SamplePaths) -> int:
    away = paths.means - paths.level
    known = np.flatnonzero(~np.isnan(away))
    close = max(_CLOSE_ENOUGH * np.abs(away[known]).max(), 1e-9 * abs(paths.level))
    if (np.abs(away[known]) <= close).all():
        return 0
    has_reached = away * np.sign(away[known[0]]) <= close
    # An overshoot counts too, if it is more than the noise of the second half can explain.
    early, late = np.array_split(_smoothed(paths.residuals, _WINDOW_TO_JUDGE), 2, axis=1)
    error = math.sqrt(late.var(axis=0, ddof=1).mean() / len(late))
    excursions = np.flatnonzero(np.abs(early.mean(axis=0)) > close + _EXCURSION * error)
    return int(max(has_reached.argmax(), excursions.max(initial=0))) + 1


def _welch(paths: SamplePaths) -> Array:
    sums = (each.sum(axis=0) for each in (paths.totals, paths.weights))
    totals, weights = (_smoothed(each, _WINDOW_TO_SHOW) for each in sums)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(totals / weights)


def _smoothed(values: Array, window: float) -> Array:
    """A moving average along the last axis. Near the start its window shrinks, to stay centred."""
    count = values.shape[-1]
    places = np.arange(count)
    half_window = np.minimum(round(window * count), places)
    first, last = places - half_window, np.minimum(places + half_window + 1, count)
    sums = np.concatenate([np.zeros_like(values[..., :1]), values.cumsum(axis=-1)], axis=-1)
    return np.asarray((sums[..., last] - sums[..., first]) / (last - first))


def _rounded_up(length: float, paths: SamplePaths) -> float:
    """To two digits, unless it is in whole periods."""
    if paths.is_in_periods or not length:
        return length
    unit = 10.0 ** (math.floor(math.log10(length)) - 1)
    return float(f"{math.ceil(length / unit - 1e-9) * unit:.3g}")
