"""The reports of a calibration and of a sensitivity analysis."""

import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from desim.app.report import html
from desim.app.report.pages import lead, study_page
from desim.app.report.words import setting_value
from desim.app.review import NO_REVIEW, Review
from desim.app.study import Study
from desim.comparison import Sweep
from desim.display.tables import Table, entries
from desim.labels import axes_of
from optimizers import Calibration, Sensitivity
from optimizers.calibration.result import VERDICT_CODES

_MOST_PLOTS, _MOST_NAMED = 4, 5
_FIGURES = "Each figure as observed, and as simulated at the best fit, with confidence intervals."
_TERMS = {
    "confidence interval": "the range for the true value, given the errors of data and simulation",
    "identified": "pinned down by the observed figures",
}
_CAPTIONS = {
    "tornado": (
        "The change when one input goes to an end of its range, and the others stay as they are. "
        "Each bar bears the input's value, and its confidence interval."
    ),
    "morris": (
        "How far the output moves across each input's range, on average over the other inputs. "
        "A large σ means that the effect is curved, or depends on the others."
    ),
    "sobol": (
        "The share of the variance that each input explains alone (first-order), and together "
        "with others (total). The simulation's noise is left out."
    ),
}


def calibration_page(
    study: Study,
    fit: Calibration,
    command: Sequence[str] = (),
    review: Review = NO_REVIEW,
    across: Table | None = None,
) -> str:
    from optimizers.calibration.plots import height_for

    variables, naming = fit.variables_table(), study.naming
    known = [
        f"{naming.label(row[0])} is {setting_value(study, row[0], row[1])} ({row[2]})"
        for row in variables.rows
        if row[-1] == "yes"
    ]
    sentences = [str(each) for each in fit.diagnostics if each.code in VERDICT_CODES]
    sentences = [fit.verdict(), *sentences] if fit.matches else [*sentences, fit.message]
    if fit.matches and 0 < len(known) <= _MOST_NAMED:
        sentences.insert(1, f"The best fit, with its confidence interval: {'; '.join(known)}.")
    others = [each for each in fit.diagnostics if each.code not in VERDICT_CODES]
    is_doubtful = not (fit.matches and all(map(np.all, fit.identified.values())))
    height = height_for(len(fit.problem.entries)) if len(fit.observed) > 1 else 3.2
    plots = [html.figure(partial(_draw, study, fit, None), _FIGURES, height)]
    arrays = [
        k for k, each in fit.observed.items() if np.size(each.mean) > 1 and len(fit.observed) > 1
    ]
    plots += [
        html.figure(
            partial(_draw, study, fit, k), f"The figure {naming.label(k)}, in its own units."
        )
        for k in arrays[:_MOST_PLOTS]
    ]
    sections = [
        lead(
            study, [naming.in_text(each) for each in sentences if each], review, others, is_doubtful
        ),
        html.section("The fitted settings", html.table(naming.in_rows(variables))),
        html.section(
            "Observed and simulated", *plots, html.table(naming.in_rows(fit.figures_table()))
        ),
        html.section("Across the plausible settings", html.table(across) if across else ""),
    ]
    effort = html.paragraph(f"{fit.calls:,} simulations. {fit.message}")
    return study_page(
        study,
        fit,
        command,
        review,
        sections,
        html.section("The search", effort),
        _TERMS,
        "Calibration",
    )


def across_table(scenario: str, runs: Sweep) -> Table:
    """Each output of a scenario: at the best fit, and its extremes over the plausible settings."""
    labels = runs[0].labels
    names = [name for name in runs[0] if len(axes_of(name, labels)) == 1]
    each_run = [dict(entries({name: run[name] for name in names}, labels)) for run in runs]
    rows = []
    for name, best in each_run[0].items():
        ordered = sorted((own[name] for own in each_run), key=lambda each: each.mean)
        rows.append([name, best, ordered[0], ordered[-1]])
    caption = f'The scenario "{scenario}" at each of {len(runs)} plausible settings.'
    notes = list({each.key: str(each) for each in runs.diagnostics}.values())
    return Table(
        ["output", "at the best fit", "lowest", "highest"], rows, notes, headline=[caption]
    )


def sensitivity_page(
    study: Study, found: Sensitivity, command: Sequence[str] = (), review: Review = NO_REVIEW
) -> str:
    from optimizers.sensitivity_analysis.plots import height_for

    shown, height = found.leading(), height_for(len(found.inputs))
    sections = [
        lead(
            study,
            [_drivers(study, found, name) for name in shown[:_MOST_PLOTS]],
            review,
            found.diagnostics,
        )
    ]
    for number, name in enumerate(shown):
        plot = ""
        if number < _MOST_PLOTS:
            plot = html.figure(partial(_draw, study, found, name), _CAPTIONS[found.method], height)
        table, heading = study.naming.in_rows(found.table_of(name)), study.naming.heading(name)
        table = replace(table, headline=[_renamed(each, name, heading) for each in table.headline])
        sections.append(
            html.section(f"What drives {study.naming.label(name)}", plot, html.table(table))
        )
    effort = f"{found.calls:,} simulations." + " It was interrupted." * found.interrupted
    return study_page(
        study,
        found,
        command,
        review,
        sections,
        html.section("The design", html.paragraph(effort)),
        kind="Sensitivity",
    )


def _drivers(study: Study, found: Sensitivity, output: str) -> str:
    name, *inputs = map(study.naming.label, [output, *found.important(output)])
    if not inputs:
        return f"No input was shown to change {name} within these ranges."
    first, *others = inputs[:_MOST_NAMED]
    more = f", and {len(inputs) - _MOST_NAMED} more" * (len(inputs) > _MOST_NAMED)
    then = f" Next: {', '.join(others)}{more}." * bool(others)
    return f"Within these ranges, {name} changes most with {first}.{then}"


def _draw(study: Study, result: Calibration | Sensitivity, name: str | None, figure: Any) -> None:
    from desim.display.plots import literal

    ax = result.plot(name, ax=figure.add_subplot())
    study.naming.in_axes(ax)
    if name and isinstance(result, Sensitivity):
        label = _renamed(ax.get_xlabel(), literal(name), literal(study.naming.heading(name)))
        ax.set_xlabel(textwrap.fill(label, 50))


def _renamed(text: str, name: str, heading: str) -> str:
    """In a sentence that mentions the name once."""
    return re.sub(rf"(?<!\S){re.escape(name)}(?![^\s,])", lambda _: heading, text, count=1)
