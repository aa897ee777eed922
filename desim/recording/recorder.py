"""The Recorder: time averages, tallies and regenerative cycles for any SimPy model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import simpy
from numpy.typing import ArrayLike

from desim import checks
from desim.arrays import Array, Value, unwrap
from desim.cycles import Cycles
from desim.cycles.log import CycleLog
from desim.doubts import steadiness
from desim.errors import InputError, unknown_name, warn
from desim.outputs import UNDEFINED, Outputs, Recorded
from desim.recording.meters import Level, Tally
from desim.recording.signs import recorded_signs
from desim.recording.watching import watch_contents, watch_resource
from desim.signs import UNSERVED, report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Watched = TypeVar("Watched", bound=simpy.Resource | simpy.Container | simpy.Store)

_ROWS = 2048
_TIME = ("", "time")


class Recorder:
    """Collects a model's statistics in constant memory. Nothing before `warmup` counts.

    With `trace=True` it also keeps every change, for `trace`, `quantile` and `plot`.
    A `terminating` run stands for one day or one job, so it need not reach a steady state.
    """

    def __init__(
        self,
        env: simpy.Environment,
        warmup: float = 0,
        trace: bool = False,
        *,
        terminating: bool = False,
    ) -> None:
        if not isinstance(env, simpy.Environment):
            raise InputError(f"A Recorder needs the model's simpy.Environment, not {env!r}.")
        self.env, self._tracing, self._terminating = env, trace, terminating
        self.warmup = checks.non_negative("warmup", warmup)
        self._began = env.now
        self._counts_from = self._row_from = self._cycle_from = env.now + self.warmup
        self._levels: dict[str, Level] = {}
        self._tallies: dict[str, Tally] = {}
        self._names: list[str] = []
        self._utilizations: dict[str, tuple[str, float]] = {}
        self._resources: dict[str, simpy.Resource] = {}
        self._catch_ups: list[Callable[[], None]] = []
        self._columns: dict[tuple[str, str | int], int] = {_TIME: 0}
        self._log = CycleLog(1, _ROWS)
        self._before_cycles = np.zeros(1)
        self._in_cycle = not warmup
        self._cycles = self._unlogged = 0
        self._regenerations: list[float] = []

    def level(self, name: str, value: float) -> None:
        """From now on `name` has this value. Its output is the time average; it starts at 0."""
        meter = self._levels.get(name) or self._new_level(name)
        meter.set(self.env.now, float(value))

    def tally(self, name: str, value: float) -> None:
        """Add one observation of `name`. Its output is their mean."""
        meter = self._tallies.get(name) or self._new_tally(name)
        meter.add(self.env.now, float(value))

    def watch(self, name: str, resource: Watched) -> Watched:
        """Record a SimPy resource, and return it.

        A Resource of any kind gives `name_busy`, `name_utilization`, `name_queue` and `name_wait`.
        A Container or a Store gives `name_level`.
        """
        if isinstance(resource, simpy.Resource):
            busy = self._new_level(f"{name}_busy")
            self._claim(f"{name}_utilization")
            self._utilizations[f"{name}_utilization"] = f"{name}_busy", resource.capacity
            queue, waits = self._new_level(f"{name}_queue"), self._new_tally(f"{name}_wait")
            watch_resource(self.env, resource, busy, queue, waits)
            self._resources[name] = resource
        elif isinstance(resource, simpy.Container | simpy.Store):
            level = self._new_level(f"{name}_level")
            self._catch_ups.append(watch_contents(self.env, resource, level))
        else:
            raise InputError(f"watch takes a SimPy Resource, Container or Store, not {resource!r}.")
        return resource

    def regenerate(self) -> None:
        """Close a cycle: the model starts afresh now, whatever happened before.

        The start of the run opens the first cycle; after a warm-up, the first call does.
        """
        now = self.env.now
        if now < self._counts_from:
            return
        if self._tracing:
            self._regenerations.append(now)
        if not self._in_cycle:
            self._before_cycles, self._in_cycle = self._take_row(), True
        elif now > self._counts_from or self._cycles or self._has_tallied():
            self._cycles += 1
            self._unlogged += 1
            if self._unlogged == self._log.group:
                self._log.append(self._take_row())
        self._cycle_from = now

    def run(self, horizon: float) -> None:
        """Run for `horizon`, then on to the next regeneration, but for at most twice as long.

        Ending on a regeneration leaves less bias than `env.run(until=...)`.
        """
        end = self.env.now + checks.positive("horizon", horizon)
        self.env.run(until=end)
        cycles = self._cycles
        while self._cycles == cycles and self.env.peek() < end + horizon:
            self.env.step()
        if self._cycles == cycles:
            self.env.run(until=end + horizon)

    def outputs(self) -> Outputs:
        """Every level's time average and every tally's mean, from the warm-up until now."""
        whole_run = self._read([self._before_cycles, self._log.rows, self._open_row()])
        self._report_signs(whole_run, self.warmup)
        means = whole_run.means()
        for name in self._tallies:
            if np.isnan(means[name]):
                warn(f'The tally "{name}" has no observations, so its mean is undefined.')
                means[name] = UNDEFINED
        return Recorded(means, self._tallies)

    def cycles(self) -> Cycles:
        """The cycles so far. An unfinished last one counts toward the means, and is flagged."""
        last = self._open_row()
        unfinished = self.env.now - self._cycle_from
        blocks = [self._log.rows, last] if last.any() or not self._cycles else [self._log.rows]
        cycles = self._read(blocks, unfinished)
        self._report_signs(cycles, None)
        return cycles

    def trace(self, name: str) -> tuple[Array, Array]:
        """The times and values of a level's changes or a tally's observations, warm-up included."""
        meters: dict[str, Level | Tally] = {**self._levels, **self._tallies}
        if name not in meters:
            raise unknown_name("level or tally", name, meters)
        path = meters[name].path
        if path is None:
            raise InputError("This needs a trace: use Recorder(env, trace=True).")
        times, values = np.array(path, float).reshape(-1, 2).T
        if name in self._levels:  # of several changes at one instant, only the last one lasts
            times, values = np.r_[self._began, times], np.r_[0, values]
            lasting = np.diff(times, append=np.inf) > 0
            times, values = times[lasting], values[lasting]
        return times, values

    def quantile(self, name: str, q: ArrayLike) -> Value:
        """Quantiles after the warm-up: weighted by time for a level, plain for a tally."""
        times, values = self.trace(name)
        if name in self._levels:
            weights = np.diff(times.clip(min=self._counts_from), append=self.env.now).clip(min=0)
        else:
            weights = (times >= self._counts_from).astype(float)
        if not weights.any():
            warn(f'"{name}" has no observations, so its quantiles are undefined.')
            return UNDEFINED
        shares = checks.numbers("q", q)
        return unwrap(np.quantile(values, shares, weights=weights, method="inverted_cdf"))

    def plot(self, name: str, ax: "Axes | None" = None) -> "Axes":
        """Draw a sample path, with its warm-up and its regeneration points."""
        from desim.plots import plot_path

        times, values = self.trace(name)
        if name in self._levels:
            times, values = np.r_[times, self.env.now], np.r_[values, values[-1]]
        warmup = self._began, self._counts_from
        return plot_path(times, values, name, name in self._levels, warmup, self._regenerations, ax)

    def _report_signs(self, run: Cycles, warmup: float | None) -> None:
        """Outside `replicate` and its kin, this one run is all that there is to judge by."""
        levels = {name: level.value for name, level in self._levels.items()}
        signs = list(recorded_signs(run, levels, self._resources, warmup))
        if self._terminating:
            signs = [sign for sign in signs if sign.kind == UNSERVED]
        if not report(signs):
            for doubt in steadiness.texts(steadiness.findings([signs])):
                warn(doubt)

    def _claim(self, name: str) -> None:
        if name in self._names:
            raise InputError(f'"{name}" is already recorded as something else. Use another name.')
        self._names.append(name)

    def _new_level(self, name: str) -> Level:
        self._claim(name)
        level = self._levels[name] = Level(self._row_from, trace=self._tracing)
        return level

    def _new_tally(self, name: str) -> Tally:
        self._claim(name)
        tally = self._tallies[name] = Tally(self._counts_from, trace=self._tracing)
        return tally

    def _has_tallied(self) -> bool:
        return any(tally.count for tally in self._tallies.values())

    def _open_row(self) -> Array:
        """The totals since the last logged row, each in the column that its key has been given."""
        now = self.env.now
        cells: dict[tuple[str, str | int], float] = {_TIME: max(now - self._row_from, 0)}
        for catch_up in self._catch_ups:
            catch_up()
        for name, level in self._levels.items():
            level.settle(now)
            cells[name, "total"] = level.area
            cells |= {(name, int(state)): time for state, time in (level.time_in or {}).items()}
        for name, tally in self._tallies.items():
            cells[name, "total"], cells[name, "count"] = tally.total, tally.count
        columns = [self._columns.setdefault(key, len(self._columns)) for key in cells]
        row = np.zeros(len(self._columns))
        row[columns] = list(cells.values())
        return row

    def _take_row(self) -> Array:
        row = self._open_row()
        for level in self._levels.values():
            level.clear()
        for tally in self._tallies.values():
            tally.clear()
        self._row_from, self._unlogged = self.env.now, 0
        return row

    def _read(self, blocks: list[Array], unfinished: float = 0.0) -> Cycles:
        if self.env.now <= self._counts_from and (self._levels or self.warmup):
            raise InputError(
                f"Nothing was recorded: the clock stands at {self.env.now:g}, and counting starts "
                f"at {self._counts_from:g}. Run the model past its warm-up first."
            )
        tables = [np.atleast_2d(block) for block in blocks]
        rows = np.vstack(
            [np.pad(t, ((0, 0), (0, len(self._columns) - t.shape[1]))) for t in tables]
        )
        lengths = rows[:, 0]
        totals = {}
        for name in self._names:
            source, capacity = self._utilizations.get(name, (name, 1))
            totals[name] = rows[:, self._columns[source, "total"]] / capacity
            if not np.isfinite(totals[name]).all():
                raise InputError(f'"{name}" was given a value that is NaN or infinite.')
        divisors = {name: rows[:, self._columns[name, "count"]] for name in self._tallies}
        occupancy = {
            name: self._occupancy(name, rows)
            for name, level in self._levels.items()
            if level.time_in is not None
        }
        return Cycles(
            totals, lengths, self._cycles, divisors, occupancy, int(unfinished > 0), unfinished
        )

    def _occupancy(self, name: str, rows: Array) -> Array:
        columns = {
            key: column
            for (owner, key), column in self._columns.items()
            if owner == name and isinstance(key, int)
        }
        table = np.zeros((len(rows), max(columns, default=0) + 1))
        table[:, list(columns)] = rows[:, list(columns.values())]
        # Whatever time is left was spent at 0, which covers rows from before the level's first use.
        table[:, 0] = (rows[:, 0] - table[:, 1:].sum(axis=1)).clip(min=0)
        return table
