"""A Pareto front in the report: in sentences, as a picture, and as a table."""

from dataclasses import replace
from typing import Any

from desim.app.report.words import START_WORDS, Phrase, capitalized
from desim.app.study import Study
from desim.app.summaries import with_columns
from desim.display.tables import Table
from desim.estimate import Estimate
from optimizers import Front
from optimizers.confirmation.runs import difference
from optimizers.front import display
from optimizers.front.point import Point

CAPTION = (
    "The Pareto front that the search found. The bars are confidence intervals, from fresh "
    "simulations that played no part in it."
)


def findings(study: Study, front: Front) -> list[str]:
    first, last, count = front.points[0], front.points[-1], len(front.points)
    if not first.outputs:
        return ["This trade-off curve is the search's best guess, and has not been confirmed."]
    if any(each.status == "violated" for each in first.constraints.values()):
        return ["No setting was confirmed to meet the constraints. The nearest is shown below."]
    if count == 1:
        return [f"One setting was found, and no trade-off: {_state(study, front, first)}."]
    sentences = [
        f"There is a trade-off, with {count} settings to choose from on the Pareto front below.",
        f"At one end, {_state(study, front, first)}. At the other, {_state(study, front, last)}.",
        *_against_start(study, front),
    ]
    if indistinct := sum(not each.distinct for each in front.points):
        sentences.append(
            f"Of the {count - 1} steps from one point to the next, {indistinct} showed no clear "
            "trade."
        )
    return sentences


def draw(study: Study, front: Front, figure: Any) -> None:
    ax = front.plot(figure.add_subplot(), start_name=study.start_name)
    for axis, text in zip((ax.xaxis, ax.yaxis), front.objectives, strict=False):
        Phrase(study, text).label_axis(axis)
    for bar, text in zip(figure.axes[1:], front.objectives[2:], strict=False):
        Phrase(study, text).label_axis(bar.yaxis)


def table(study: Study, front: Front) -> Table:
    shown = display.table(front.problem, front.points, front.start, [], study.start_name)
    names = {text: Phrase(study, text).heading for text in front.objectives}
    names |= {f"change in {text}": f"change in {names[text]}" for text in front.objectives}
    names = {name: study.naming.heading(name) for name in front.problem.variables} | names
    shown = replace(
        shown,
        columns=[names.get(each, each) for each in shown.columns],
        details=list(map(study.naming.in_columns, shown.details)),
    )
    # Beside the settings themselves, a column of steps would only widen the table.
    kept = [i for i, name in enumerate(shown.columns) if i and (name != "step" or shown.details)]
    return with_columns(shown, kept)


def _state(study: Study, front: Front, point: Point) -> str:
    settings, figures = [], []
    for text, value in zip(front.objectives, point.values, strict=True):
        phrase = Phrase(study, text)
        amount = phrase.estimate(value, brief=True)
        if text in point.x:  # its name may be a plural
            settings.append(f"{phrase.noun or text} at {amount}")
        else:
            figures.append(f"{phrase.words} is {amount}")
    *earlier, last = figures or [""]
    listed = " and ".join(filter(None, [", ".join(earlier), last]))
    return ", ".join(filter(None, [f"with {' and '.join(settings)}" * bool(settings), listed]))


def _against_start(study: Study, front: Front) -> list[str]:
    """What the front offers for no more of the first objective than the start takes."""
    if (start := front.start) is None:
        return []
    when = capitalized(START_WORDS[study.start_name][1])
    for number, point in enumerate(front.points, 1):
        if point.outputs is start.outputs:
            return [f"{when}, the settings are those of point {number}."]
    sentence = f"{when}, {_state(study, front, start)}."
    first, second, *others = front.problem.goals
    affordable = [
        each
        for each in front.points[:: first.sign]
        if first.sign * (each.values[0].mean - start.values[0].mean) <= 0
    ]
    if others or not affordable or front.problem.formula(second):
        return [sentence]
    point = affordable[-1]
    name, gain = f"point {front.points.index(point) + 1}", _gain(front, point, start)
    if gain is None or gain.low <= 0:
        return [f"{sentence} No point was shown to do better for as much."]
    amount = Phrase(study, second.text).estimate(gain, brief=True, percent=" points")
    return [
        f"{sentence} {capitalized(name)} is no worse in {Phrase(study, first.text).words}, and "
        f"better in {Phrase(study, second.text).words} by {amount}."
    ]


def _gain(front: Front, point: Point, start: Point) -> Estimate | None:
    """The paired difference in the second objective."""
    goal = front.problem.goals[1]
    worse, better = (start.trial, point.trial)[:: goal.sign]
    if point.failures or start.failures or not (worse and better):
        return None
    return difference(worse, better, goal.expression)
