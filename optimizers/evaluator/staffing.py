"""A problem seen as one of staffing, if its model declares a `Coverage`.

A *measure* is an entry of an output by interval, turned so that less is better: a wait, a share who
abandon, or one minus the service level. A *total* is an entry of any other output, such as the
day's service level. It is taken to move with the measures that it sums up. Every response must be
linear in the variables, the measures and the totals, and is analysed here without simulating.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from desim.arrays import Array, BoolArray, IntArray
from desim.coverage import Coverage
from desim.errors import InputError
from desim.labels import output_name, parse_name
from desim.outputs import Outputs
from optimizers.problem import Problem

_STAND_INS = "wait", "queue", "on_time"  # for a total that has no counterpart by interval


class NotStaffing(Exception):
    """The problem does not have this form. The message completes "..., because"."""


class _Output(NamedTuple):
    """axis: that of its intervals, if any. is_share: more is better, up to 1."""

    name: str
    shape: tuple[int, ...]
    axis: int | None
    is_share: bool

    def flat(self, value: Any) -> Array:
        """Less is better, and the intervals run fastest."""
        array = np.asarray(value, float).reshape(self.shape)
        array = array if self.axis is None else np.moveaxis(array, self.axis, -1)
        return 1 - array.ravel() if self.is_share else array.ravel()

    def restored(self, flat: Array) -> Array:
        flat = 1 - flat if self.is_share else flat
        if self.axis is None:
            return flat.reshape(self.shape)
        moved = np.moveaxis(np.empty(self.shape), self.axis, -1).shape
        return np.moveaxis(flat.reshape(moved), -1, self.axis)


@dataclass(frozen=True, eq=False)
class StaffingProblem:
    """responses = constant + by_variable @ x + by_value @ values, with the objective first.

    Values are `measures` measures, in blocks of one for each interval, and then the totals.

    cover: the people on duty for one unit of each variable, as sparse [team × interval, variable].
    summing: the weight of each measure in each total, as [total, measure].
    needs_someone: the intervals with arrivals, if no service level would show a lack of staff.
    """

    cover: Any
    intervals: int
    repeat: bool
    constant: Array
    by_variable: Array
    by_value: Array
    summing: Array
    outputs: tuple[_Output, ...]
    needs_someone: BoolArray

    @property
    def measures(self) -> int:
        return int(self.summing.shape[1])

    @property
    def interval_of(self) -> IntArray:
        return np.arange(self.measures) % self.intervals

    def staff(self, x: Array) -> Array:
        """As [team, interval]."""
        return np.reshape(self.cover @ x, (-1, self.intervals))

    def check_staff(self, x: Array, seen: Outputs) -> None:
        """Against a watched resource's, to which staff that no variable sets may add."""
        if len(recorded := _recorded_staff(seen)) == len(staff := self.staff(x)) == 1:
            name, own = recorded.popitem()
            if len(short := np.flatnonzero(own < staff[0] - 1e-6)):
                raise NotStaffing(
                    f"the coverage puts {staff[0, short[0]]:g} on duty in interval {short[0]}, "
                    f'where "{name}" shows {own[short[0]]:g}: check its rows and columns'
                )

    def values(self, outputs: Mapping[str, Any]) -> Array:
        return np.concatenate(
            [
                each.flat(outputs.get(each.name, np.full(each.shape, np.nan)))
                for each in self.outputs
            ]
        )


def declared_coverage(problem: Problem) -> Coverage | None:
    """That of the model, if it covers any of the variables."""
    coverage = getattr(problem.model, "coverage", None)
    if (
        not isinstance(coverage, Coverage)
        or not coverage.settings.keys() & problem.variables.keys()
    ):
        return None
    return coverage


def analyse(problem: Problem, x: Array, seen: Outputs, steady: bool) -> StaffingProblem:
    """From the outputs `seen` in one call at `x`. It raises NotStaffing if it cannot."""
    coverage = declared_coverage(problem)
    assert coverage is not None
    cover = _cover(problem, coverage)
    recorded = _recorded_staff(seen)
    if recorded and all(each.size != coverage.intervals for each in recorded.values()):
        name, own = recorded.popitem()
        raise InputError(
            f'The coverage has {coverage.intervals} intervals, but "{name}" has {own.size}.'
        )
    planned = coverage.planned or (lambda **settings: {})
    fixed = planned(**problem.settings_at(x)).keys() | problem.settings_at(x).keys()
    names = sorted((problem.names & seen.keys()) - fixed)
    by_name = hasattr(problem.model, "output_names")

    def respond(at: Array, outputs: Outputs) -> Array:
        settings = problem.settings_at(at)
        of_plan = planned(**settings) if problem.names & (fixed - settings.keys()) else {}
        objective, excess = problem.score(settings, {**outputs, **of_plan}, steady=steady)
        return np.concatenate([[objective], excess])

    def described(name: str) -> _Output:
        shape, is_share = np.shape(seen[name]), parse_name(name)[0].endswith("on_time")
        found = _Output(
            name, shape, _interval_axis(name, shape, coverage.intervals, by_name), False
        )
        if name in names and not is_share:
            middle = {each: np.full(np.shape(seen[each]), 0.5) for each in names}
            change = respond(x, middle | {name: middle[name] + 0.1}) - respond(x, middle)
            is_share = bool((change < 0).any() and not (np.asarray(seen[name]) > 1).any())
        return found._replace(is_share=is_share)

    totals = [each for each in map(described, names) if each.axis is None]
    parts = {each.name: _counterpart(each.name, seen) for each in totals}
    by_interval = [
        each
        for each in map(described, dict.fromkeys([*names, *parts.values()]))
        if each.axis is not None
    ]
    if not by_interval:
        raise NotStaffing(f"no constraint is on an output with {coverage.intervals} intervals")
    outputs = (*by_interval, *totals)
    sizes = [int(np.prod(each.shape)) for each in outputs]

    def of_values(at: Array, values: Array) -> Array:
        pieces = np.split(values, np.cumsum(sizes)[:-1])
        return respond(at, {o.name: o.restored(v) for o, v in zip(outputs, pieces, strict=True)})

    constant, by_variable, by_value = _linear_form(of_values, x, sum(sizes))
    if (by_value < 0).any() or not by_value[1:].any():
        raise NotStaffing("a constraint must cap a wait or the like, or ask for a share at least")
    starts = dict(zip((each.name for each in outputs), np.cumsum([0, *sizes]), strict=False))
    summing = np.zeros((sum(sizes[len(by_interval) :]), sum(sizes[: len(by_interval)])))
    for total in totals:
        part = next(each for each in by_interval if each.name == parts[total.name])
        own = _weights(total, part, seen, coverage.intervals)
        row, column = starts[total.name] - summing.shape[1], starts[part.name]
        summing[row : row + len(own), column : column + own.shape[1]] = own
    has_arrivals = np.zeros(coverage.intervals, bool)
    for name in (each for each in seen if each.endswith("arrivals_by_interval")):
        has_arrivals |= (np.reshape(seen[name], (-1, coverage.intervals)) > 0).any(axis=0)
    has_arrivals &= not any(each.is_share and each.name in names for each in by_interval)
    linear, day = (constant, by_variable, by_value), (cover, coverage.intervals, coverage.repeat)
    return StaffingProblem(*day, *linear, summing, outputs, has_arrivals)


def _recorded_staff(seen: Outputs) -> dict[str, Array]:
    return {k: np.asarray(v) for k, v in seen.items() if k.endswith("_staff_by_interval")}


def _cover(problem: Problem, coverage: Coverage) -> Any:
    from scipy.sparse import block_diag, csr_array

    for name in problem.variables.keys() - coverage.settings.keys():
        raise NotStaffing(f'the variable "{name}" is not one of staff')
    if not problem.space.is_integer.all() or problem.space.is_categorical.any():
        raise NotStaffing("the staff must be Integer variables")
    if problem.space.nonlinear:
        raise NotStaffing("a constraint on the variables is not linear")
    blocks = []
    for name, variable in problem.variables.items():
        own = coverage.of(name)
        if own.shape[2] != (variable.size or 1):
            raise InputError(
                f'The coverage of "{name}" has {own.shape[2]} entries, but the variable has '
                f"{variable.size or 1}."
            )
        blocks.append(csr_array(own[own.any(axis=(1, 2))].reshape(-1, own.shape[2])))
    return csr_array(block_diag(blocks))


def _interval_axis(name: str, shape: tuple[int, ...], intervals: int, by_name: bool) -> int | None:
    split = parse_name(name)[1]
    if (
        "interval" in split
        and shape[axis := len(shape) - len(split) + split.index("interval")] == intervals
    ):
        return axis
    return len(shape) - 1 if not by_name and shape[-1:] == (intervals,) else None


def _counterpart(name: str, seen: Outputs) -> str:
    """The output by interval that a total moves with. A watched resource's have its prefix."""
    measure, split = parse_name(name)
    prefixes = [measure[: i + 1] for i, letter in enumerate(measure) if letter == "_"][::-1]
    for own in [measure, *(prefix + each for prefix in [*prefixes, ""] for each in _STAND_INS)]:
        for candidate in (output_name(own, ("interval", *split)), output_name(own, ("interval",))):
            if candidate in seen:
                return candidate
    raise NotStaffing(f'"{name}" has no counterpart by interval')


def _weights(total: _Output, part: _Output, seen: Outputs, intervals: int) -> Array:
    """Each interval counts by its arrivals, and at the total's own station if it has one."""
    measure = parse_name(part.name)[0]
    counts = np.ones(part.shape)
    for name in (each for each in seen if each.endswith("arrivals_by_interval")):
        arrivals = np.asarray(seen[name], float)
        if (
            measure.startswith(name.removesuffix("arrivals_by_interval"))
            and arrivals.shape == part.shape[: arrivals.ndim]
        ):
            counts = counts * np.nan_to_num(arrivals).reshape(
                arrivals.shape + (1,) * (len(part.shape) - arrivals.ndim)
            )
    blocks = part._replace(is_share=False).flat(counts).reshape(-1, intervals)
    size = int(np.prod(total.shape))
    own = np.eye(size) if size == len(blocks) else np.ones((size, len(blocks)))
    weights = (own[..., np.newaxis] * blocks).reshape(size, -1)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True).clip(min=1e-300))


def _linear_form(
    respond: Callable[[Array, Array], Array], x: Array, size: int
) -> tuple[Array, Array, Array]:
    """The constant, and the slopes in `x` and in the values; checked at one further point."""
    values = np.full(size, 0.5)
    base = respond(x, values)
    by_variable = np.column_stack([respond(x + axis, values) - base for axis in np.eye(len(x))])
    by_value = np.column_stack(
        [4 * (respond(x, values + axis / 4) - base) for axis in np.eye(size)]
    )
    by_value[np.abs(by_value) < 1e-9 * np.abs(by_value).max(axis=1, keepdims=True)] = 0
    constant = base - by_variable @ x - by_value @ values
    rng = np.random.default_rng(0)
    other_x, others = x + rng.integers(3, size=len(x)), rng.random(size)
    expected = constant + by_variable @ other_x + by_value @ others
    if not np.allclose(respond(other_x, others), expected, rtol=1e-6, atol=1e-9):
        raise NotStaffing(
            "the objective and the constraints must be linear in the staff and outputs"
        )
    return constant, by_variable, by_value
