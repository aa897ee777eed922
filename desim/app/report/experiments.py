"""The reports of a sweep, of a selection among candidates, and of a warm-up."""

from functools import partial
from typing import Any

import numpy as np

from desim.app.report import html
from desim.app.report.outputs import MainOutput, intervals_figure, main_outputs, outputs_table
from desim.app.report.pages import lead, scenarios_table, study_page
from desim.app.report.words import Phrase, capitalized, setting_value
from desim.app.review import NO_REVIEW
from desim.app.study import Study
from desim.comparison import Sweep
from desim.display.tables import Table, show_value
from desim.run import Run
from desim.warmup import Warmup
from optimizers import Selection

_MAX_LINES = 8


def sweep_page(study: Study, sweep: Sweep) -> str:
    main, naming = main_outputs(study, sweep), study.naming
    points = [[run.settings[name] for name in sweep.varied] for run in sweep]

    def place(run: Run) -> str:
        return " and ".join(
            f"{naming.label(k)} at {setting_value(study, k, run.settings[k])}" for k in sweep.varied
        )

    sentences: list[str] = []
    for output in main:
        runs = [run for run in sweep if not np.isnan(output.of(run).mean)]
        if runs := sorted(runs, key=lambda run: output.of(run).mean):
            low, high = (
                f"{output.phrase.estimate(output.of(run), brief=bool(sentences))} with {place(run)}"
                for run in (runs[0], runs[-1])
            )
            sentences.append(f"{capitalized(output.phrase.words)} goes from {low}, to {high}.")
    lines = {show_value(point[1:]) for point in points}
    plots = [
        html.figure(partial(_draw_sweep, study, sweep, each), "The bars are confidence intervals.")
        for each in main * (len(lines) <= _MAX_LINES)
    ]
    columns = [*map(naming.heading, sweep.varied), *(each.phrase.heading for each in main)]
    rows = [
        [*point, *(each.phrase.cell(each.of(run)) for each in main)]
        for point, run in zip(points, sweep, strict=True)
    ]
    sections = [
        lead(
            study, sentences or ["Each setting's outputs are below."], NO_REVIEW, sweep.diagnostics
        ),
        *plots,
        html.section("The settings", html.table(Table(columns, rows))),
    ]
    each_run = [html.folded(f"With {place(r)}", outputs_table(study, r.table())) for r in sweep]
    return study_page(study, sweep, (), NO_REVIEW, sections, html.section("All outputs", *each_run))


def _draw_sweep(study: Study, sweep: Sweep, output: MainOutput, figure: Any) -> None:
    """Against the first setting, with a line for each value of the others."""
    from desim.display.plots import literal, plot_intervals

    (across, *others), ax = sweep.varied, figure.add_subplot()
    lines: dict[str, tuple[list[Any], list[Any]]] = {}
    for run in sweep:
        label = ", ".join(show_value(run.settings[name]) for name in others)
        places, estimates = lines.setdefault(label, ([], []))
        places.append(run.settings[across])
        estimates.append(output.of(run))
    plot_intervals(lines, study.naming.heading(across), "", None, ax)
    output.phrase.label_axis(ax.yaxis)
    if others:
        title = literal(", ".join(map(study.naming.heading, others)))
        ax.legend(title=title, fontsize="small", frameon=False)


def selection_page(study: Study, selection: Selection) -> str:
    options, table = selection.origin.options, selection.table()
    objective = Phrase(study, options["minimize"] or options["maximize"])
    value = objective.estimate(selection.values[selection.best])
    extreme = "lowest" if options["minimize"] else "highest"
    is_sure = selection.probability >= options.get("probability", 0.95)
    opening = "Choose" if is_sure else "No candidate was shown to be best. The best guess is"
    sentences = [
        f"{opening} “{selection.best}”, where {objective.words} is {extreme}: {value}.",
        _chance(selection),
    ]
    rows = [[name, objective.cell(each), count] for name, each, count in table.rows]
    sections = [
        lead(study, sentences, NO_REVIEW, selection.diagnostics, not is_sure),
        intervals_figure(objective, selection.values),
        html.section(
            "The candidates",
            html.table(Table(["candidate", objective.heading, "replications"], rows)),
            html.table(scenarios_table(study, selection.origin.scenarios)),
        ),
    ]
    effort = html.paragraph(f"{selection.calls:,} simulations. {selection.message}")
    return study_page(
        study, selection, (), NO_REVIEW, sections, html.section("The selection", effort)
    )


def _chance(selection: Selection) -> str:
    opening, chance = "The probability that it is the best is", selection.probability
    if np.isnan(chance):
        return f"{opening} unknown."
    if selection.guaranteed:
        return f"{opening} at least {chance:.1%}."
    figure = "over 99%" if chance > 0.99 else f"about {chance:.0%}"
    return f"{opening} {figure}. Both figures are optimistic where candidates are close."


def warmup_page(study: Study, warmup: Warmup) -> str:
    others = [each for each in warmup.diagnostics if each.text != warmup.message]
    sections = [
        lead(study, [study.naming.in_text(warmup.message)], NO_REVIEW, others, not warmup.settled),
        html.figure(
            lambda figure: study.naming.in_axes(warmup.plot(figure.add_subplot())),
            "Welch's plot: the mean over the replications at each time, and its moving average.",
        ),
    ]
    return study_page(study, warmup, (), NO_REVIEW, sections, "")
