"""Rerun a curve's points and the start on fresh common streams, and drop any that do not hold."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby, islice, pairwise
from typing import NamedTuple

import numpy as np

from desim.arrays import Array
from desim.errors import UnstableError
from desim.estimate import Estimate
from desim.execution.jobs import Job
from desim.execution.runner import Runner
from optimizers.auto.neighbourhood import distinct
from optimizers.confirmation import Trial, difference
from optimizers.evaluator import CONFIRMATION
from optimizers.fallback import Evidence
from optimizers.front.choosing import Draft
from optimizers.front.objectives import SeveralObjectives
from optimizers.front.point import ByObjective, Point
from optimizers.problem import objective_at
from optimizers.verdicts import verdicts


class Curve(NamedTuple):
    points: list[Point]
    start: Point | None
    notes: list[str]
    warnings: list[str]
    left_out: bool = False  # whether a limit or a failure, and not just a better point, cut it down


def fresh_trials(
    problem: SeveralObjectives,
    runner: Runner,
    points: Array,
    calls: int,
    evidence: Evidence,
    *,
    common: bool,
    level: float,
) -> list[Trial]:
    """All in one batch, so that workers share it. A start that the user gave comes last."""
    start = [problem.space.start] * problem.has_start
    points = distinct([*(x for x in points if not np.array_equal([x], start)), *start])
    runs = calls // len(points)
    outcomes = runner.run(
        Job(settings, CONFIRMATION + run + (0 if common else place * runs))
        for place, settings in enumerate(map(problem.settings_at, points))
        for run in range(runs)
    )
    flat = iter(list(outcomes))
    return [
        Trial(problem, x, list(islice(flat, runs)), runner.seed, level, level, evidence)
        for x in points
    ]


def confirmed(problem: SeveralObjectives, draft: Draft, trials: list[Trial]) -> Curve:
    found = {x.tobytes() for x in draft.points}
    drafted = [each for each in trials if each.x.tobytes() in found]
    points = {id(each): _point(problem, each) for each in trials if each.is_usable}
    usable = [each for each in drafted if each.is_usable]
    if not usable:
        raise UnstableError(f"No point had a result in most of its runs. {drafted[0].failures[0]}")
    holding = [each for each in usable if not each.is_rejected]
    spare = [each for each in trials if id(each) not in map(id, drafted) and each.seems_to_hold]

    def beats(one: Trial, other: Trial) -> bool:
        return _clearly_beats(problem, one, other, points[id(one)], points[id(other)])

    # The start joins the curve only where the fresh runs show that the search did worse.
    rivals = holding + [
        each for each in spare if not holding or any(beats(each, h) for h in holding)
    ]
    kept = [each for each in rivals if not any(beats(other, each) for other in rivals)] or usable[
        :1
    ]
    kept.sort(key=lambda each: points[id(each)].values[0].mean)
    curve = [points[id(kept[0])]] + [
        _with_step(problem, points[id(after)], before, after) for before, after in pairwise(kept)
    ]

    dropped = {
        "had no result": len(drafted) - len(usable),
        "broke a limit": len(usable) - len(holding) if rivals else 0,
        "lost to another on every objective": max(len(rivals) - len(kept), 0),
    }
    notes = [
        f"Left out: {count} point{'s' * (count > 1)} that {why} on fresh runs."
        for why, count in dropped.items()
        if count
    ]
    if 2 * sum(not each.distinct for each in curve) > len(curve):
        notes.append("Most steps are unclear. Ask for fewer points, or raise the budget.")
    start = points.get(id(trials[-1])) if problem.has_start else None
    warnings = _gathered(curve, start)
    if not rivals:
        broken = [text for text, each in curve[0].constraints.items() if each.status == "violated"]
        warnings.insert(
            0, f'No setting was confirmed to meet the limits. The one shown breaks "{broken[0]}".'
        )
    if problem.has_start and start is None:
        notes.append("The model is unstable at the start.")
    return Curve(curve, start, notes, warnings, len(holding) < len(drafted))


def unconfirmed(problem: SeveralObjectives, draft: Draft, level: float) -> Curve:
    """Stand in for a confirmation that was not run: the search's figures, with no intervals."""
    points = []
    for x, signed in zip(*draft, strict=True):
        values = [
            Estimate.exactly(aim.sign * exact(x[np.newaxis])[0], level)
            if (exact := problem.formula(aim))
            else Estimate.unbounded(aim.sign * value, level)
            for aim, value in zip(problem.aims, signed, strict=True)
        ]
        limits = verdicts(problem, problem.settings_at(x), None, level)
        points.append(Point(problem.layout.decode(x), _named(problem, values), constraints=limits))
    points.sort(key=lambda each: each.values[0].mean)
    return Curve(points, None, ["The points were not confirmed, so they have no intervals."], [])


def _point(problem: SeveralObjectives, trial: Trial) -> Point:
    run = trial.run
    values = [
        Estimate.exactly(aim.sign * exact(trial.x[np.newaxis])[0], trial.level)
        if (exact := problem.formula(aim))
        else run.estimate_statistic(objective_at(aim.expression, run.settings))
        for aim in problem.aims
    ]
    return Point(
        problem.layout.decode(trial.x),
        _named(problem, values),
        constraints=trial.verdicts,
        outputs=run,
        warnings=[each.partition(": ")[2] for each in trial.doubts("point")] + trial.guesses,
        failures=len(trial.failures),
    )


def _changes(problem: SeveralObjectives, before: Trial, after: Trial) -> list[Estimate]:
    return [
        Estimate.exactly(aim.sign * np.diff(exact(np.array([before.x, after.x])))[0], after.level)
        if (exact := problem.formula(aim))
        else difference(after, before, aim.expression)
        for aim in problem.aims
    ]


def _bounds(problem: SeveralObjectives, changes: Sequence[Estimate]) -> Array:
    """The least and the most by which each objective got worse, as two rows."""
    signs = [aim.sign for aim in problem.aims]
    return np.sort(np.transpose([(each.low, each.high) for each in changes]) * signs, axis=0)


def _with_step(problem: SeveralObjectives, point: Point, before: Trial, after: Trial) -> Point:
    changes = _changes(problem, before, after)
    least, most = _bounds(problem, changes)
    distinct = bool((least > 0).any() and (most < 0).any())
    return replace(point, step=_named(problem, changes), distinct=distinct)


def _clearly_beats(
    problem: SeveralObjectives, one: Trial, other: Trial, own: Point, others: Point
) -> bool:
    pairs = zip(problem.aims, own.values, others.values, strict=True)
    if (
        one is other
        or not one.seems_to_hold
        or any(a.sign * (v.mean - w.mean) > 0 for a, v, w in pairs)
    ):
        return False
    most = _bounds(problem, _changes(problem, other, one))[1]
    return bool((most <= 0).all() and (most < 0).any())


def _gathered(points: Sequence[Point], start: Point | None) -> list[str]:
    """Warnings that differ only in their figures are said once, with those of the first place."""
    kinds: dict[str, tuple[str, list[int]]] = {}
    for number, point in [*enumerate(points, 1), (0, start)]:
        for warning in point.warnings if point else ():
            kinds.setdefault(re.sub(r"[\d,.]+", "", warning), (warning, []))[1].append(number)
    return [
        f"At {_places(numbers)}{', with the figures of the first' * (len(numbers) > 1)}: {warning}"
        for warning, numbers in kinds.values()
    ]


def _places(numbers: Sequence[int]) -> str:
    """As "points 1 to 3, 7 and the start", where 0 is the start."""
    points = sorted({*numbers} - {0})
    runs = [[n for _, n in run] for _, run in groupby(enumerate(points), lambda p: p[1] - p[0])]
    listed = ", ".join(f"{run[0]}" + f" to {run[-1]}" * (len(run) > 1) for run in runs)
    words = [f"point{'s' * (len(points) > 1)} {listed}"] * bool(points)
    return " and ".join(words + ["the start"] * (0 in numbers))


def _named(problem: SeveralObjectives, estimates: Sequence[Estimate]) -> ByObjective:
    return ByObjective.of([aim.text for aim in problem.aims], estimates)
