"""The reports of a calibration and of a sensitivity analysis."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from desim.app.report import html
from desim.app.report.pages import lead, study_page
from desim.app.review import Review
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
    study: Study, fit: Calibration, across: Table | None, command: Sequence[str], review: Review
) -> str:
    from optimizers.calibration.plots import height_for

    variables = fit.variables_table()
    known = [f"{row[0]} is {row[1]} ({row[2]})" for row in variables.rows if row[-1] == "yes"]
    sentences = [str(each) for each in fit.diagnostics if each.code in VERDICT_CODES]
    sentences = [fit.verdict(), *sentences] if fit.matches else [*sentences, fit.message]
    if fit.matches and 0 < len(known) <= _MOST_NAMED:
        sentences.insert(1, f"The best fit, with its confidence interval: {'; '.join(known)}.")
    others = [each for each in fit.diagnostics if each.code not in VERDICT_CODES]
    is_doubtful = not (fit.matches and all(map(np.all, fit.identified.values())))
    height = height_for(len(fit.problem.entries)) if len(fit.observed) > 1 else 3.2
    plots = [html.figure(partial(_draw, fit, None), _FIGURES, height)]
    arrays = [
        k for k, each in fit.observed.items() if np.size(each.mean) > 1 and len(fit.observed) > 1
    ]
    plots += [
        html.figure(partial(_draw, fit, k), f"The figure {k}, in its own units.")
        for k in arrays[:_MOST_PLOTS]
    ]
    sections = [
        lead([each for each in sentences if each], review, others, is_doubtful),
        html.section("The fitted settings", html.table(variables)),
        html.section("Observed and simulated", *plots, html.table(fit.figures_table())),
        html.section("Across the plausible settings", html.table(across) if across else ""),
    ]
    effort = html.paragraph(f"{fit.calls:,} simulations. {fit.message}")
    return study_page(
        study, command, review, sections, html.section("The search", effort), _TERMS, "Calibration"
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
    study: Study, found: Sensitivity, command: Sequence[str], review: Review
) -> str:
    from optimizers.sensitivity_analysis.plots import height_for

    shown, height = found.leading(), height_for(len(found.inputs))
    sections = [
        lead([_drivers(found, name) for name in shown[:_MOST_PLOTS]], review, found.diagnostics)
    ]
    for number, name in enumerate(shown):
        plot = ""
        if number < _MOST_PLOTS:
            plot = html.figure(partial(_draw, found, name), _CAPTIONS[found.method], height)
        sections.append(html.section(f"What drives {name}", plot, html.table(found.table_of(name))))
    effort = f"{found.calls:,} simulations." + " It was interrupted." * found.interrupted
    return study_page(
        study,
        command,
        review,
        sections,
        html.section("The design", html.paragraph(effort)),
        kind="Sensitivity",
    )


def _drivers(found: Sensitivity, name: str) -> str:
    if not (inputs := found.important(name)):
        return f"No input was shown to change {name} within these ranges."
    first, *others = inputs[:_MOST_NAMED]
    more = f", and {len(inputs) - _MOST_NAMED} more" * (len(inputs) > _MOST_NAMED)
    then = f" Next: {', '.join(others)}{more}." * bool(others)
    return f"Within these ranges, {name} changes most with {first}.{then}"


def _draw(result: Calibration | Sensitivity, name: str | None, figure: Any) -> None:
    result.plot(name, ax=figure.add_subplot())
