"""Each command's report: its finding and warnings first, then the evidence, then an appendix."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from desim.app import goals
from desim.app.naming import Naming
from desim.app.report import front as fronts
from desim.app.report import html, provenance
from desim.app.report.before_after import before_and_after
from desim.app.report.outputs import intervals_figure, main_outputs, outputs_table
from desim.app.report.recommendation import recommendation
from desim.app.report.staffing import MAX_DRAWN_STATIONS, day_figures, staffing_sections
from desim.app.report.words import NETWORK_TERMS, TERMS, Phrase, capitalized, constraint_words
from desim.app.review import NO_REVIEW, Review
from desim.app.study import Study
from desim.app.summaries import comparison_table, verdicts_of, with_columns
from desim.app.units import with_unit
from desim.comparison import Comparison
from desim.data.fitting import Fit
from desim.diagnostics import Diagnostic
from desim.display.tables import Table, show_value
from desim.outputs import Settings, default_settings
from desim.run import Run
from optimizers import Front, Problem, Result
from optimizers.confirmation.budget import SMALL_BUDGET

_VERDICTS = {"met": "met", "violated": "NOT met", "unclear": "too close to call"}
_MAX_CELL = 60  # characters
_DO_NOT_ACT = "Do not act on this yet. The model alone says:"


def result_finding(study: Study, result: Result, review: Review) -> tuple[list[str], bool]:
    """The sentences that head a result, and whether they call for caution."""
    sentences, caution = recommendation(study, result)
    sentences.insert(2, review.headline)  # after the service level, which it usually qualifies
    shown = (
        review.checks if any(c.code == "backtest" for c in review.checks) else review.checks[-1:]
    )
    sentences += [check.finding for check in shown if check.passed]
    return _advised(sentences, review), caution or bool(review.critical)


def decision(study: Study, result: Result, review: Review) -> list[str]:
    """For the terminal: what to do, and the service that it gives."""
    sentences = recommendation(study, result)[0]
    short = [str(each) for each in result.diagnostics if each.code == SMALL_BUDGET]
    return [*short, *_advised(sentences, review)]


def result_page(
    study: Study, result: Result, command: Sequence[str] = (), review: Review = NO_REVIEW
) -> str:
    sentences, caution = result_finding(study, result, review)
    effort = f"{result.calls:,} simulations. {result.message}"
    objective = Phrase(study, result.problem.objective.text)

    def draw(figure: Any) -> None:
        ax = result.plot(figure.add_subplot())
        if objective.noun or objective.unit:
            objective.label_axis(ax.yaxis)

    search = html.figure(draw, effort)
    sections = [
        lead(study, sentences, review, result.diagnostics, caution),
        before_and_after(study, result),
        *staffing_sections(study, result),
        html.section("The constraints", html.table(constraints_table(study, result))),
        _diagram(study, goals.answer_settings(result), "The network, with the best settings found"),
    ]
    return study_page(study, result, command, review, sections, _search(result.problem, search))


def front_page(
    study: Study, front: Front, command: Sequence[str] = (), review: Review = NO_REVIEW
) -> str:
    sentences = [*fronts.findings(study, front), review.headline]  # which is about one point only
    sections = [
        lead(
            study,
            _advised(sentences, review),
            review,
            front.diagnostics,
            not front.points[0].outputs,
        ),
        html.figure(partial(fronts.draw, study, front), fronts.CAPTION, 3.8),
        html.section("The points", html.table(fronts.table(study, front))),
    ]
    search = html.paragraph(f"{front.calls:,} simulations. {front.message}")
    return study_page(study, front, command, review, sections, _search(front.problem, search))


def run_page(
    study: Study, run: Run, command: Sequence[str] = (), review: Review = NO_REVIEW
) -> str:
    figures = [
        f"{each.phrase.words} is {each.phrase.estimate(each.of(run), brief=i > 0)}."
        for i, each in enumerate(main_outputs(study, [run]))
    ] or ["every output is an array. They are listed below."]
    finding = [f"In this simulation, {figures[0]}", *map(capitalized, figures[1:])]
    sections = [
        lead(study, [*finding, review.headline], review, run.diagnostics),
        html.section("The day", *day_figures(study, run)),
        _diagram(study, run.settings, "The network"),
    ]
    outputs = html.section("All outputs", outputs_table(study, run.table()))
    return study_page(study, run, command, review, sections, outputs)


def comparison_page(
    study: Study, comparison: Comparison, command: Sequence[str] = (), review: Review = NO_REVIEW
) -> str:
    base, *others = comparison
    sentences, plots = list[str](), list[str]()
    for main in main_outputs(study, list(comparison.values())):
        value = main.phrase.estimate(main.of(comparison[base]), brief=bool(plots))
        own = [f"With “{base}”, {main.phrase.words} is {value}."]
        for other in others:
            change = main.of(comparison.difference(other, base))
            clear = "" if change.low > 0 or change.high < 0 else ", which may be chance"
            amount = main.phrase.estimate(change, brief=True, percent=" points")
            is_same = change.low == change.high == 0
            effect = "does not change it" if is_same else f"changes it by {amount}{clear}"
            own.append(f"“{other}” {effect}.")
        sentences += [" ".join(own)] if plots else own
        estimates = {name: main.of(run) for name, run in comparison.items()}
        plots.append(intervals_figure(main.phrase, estimates))
    sentences = sentences or ["Every output is an array. They are compared below."]
    settings = {name: run.settings for name, run in comparison.items()}
    sections = [
        lead(study, [*sentences, review.headline], review, comparison.diagnostics),
        *plots,
        html.section("The scenarios", html.table(scenarios_table(study, settings))),
        _diagram(study, comparison[base].settings, f"The network with “{base}”"),
    ]
    table = comparison_table(study, comparison)
    parts = [table]
    if len(others) > 1:  # too wide for one table
        split = 1 + len(comparison)
        parts = [
            with_columns(table, range(1, split)),
            with_columns(table, range(split, len(table.columns))),
        ]
    outputs = html.section("All outputs", *(outputs_table(study, each) for each in parts))
    return study_page(study, comparison, command, review, sections, outputs)


def scenarios_table(study: Study, scenarios: Mapping[str, Settings]) -> Table:
    """The settings that differ between them."""
    defaults = default_settings(study.model)
    cells = {
        name: [show_value(each.get(name, defaults.get(name))) for each in scenarios.values()]
        for given in scenarios.values()
        for name in given
    }
    rows = [
        [name, *(textwrap.shorten(cell, _MAX_CELL, placeholder=" …") or "default" for cell in own)]
        for name, own in cells.items()
        if len(set(own)) > 1
    ]
    return study.naming.in_rows(Table(["setting", *map(str, scenarios)], rows))


def fit_page(
    fit: Fit,
    files: Sequence[Path] = (),
    command: Sequence[str] = (),
    title: str | None = None,
    naming: Naming = Study.naming,
) -> str:
    label, unit = naming.label(fit.name), naming.unit(fit.name) or fit.unit or ""
    finding = (
        f"The {fit.family} distribution fits these {fit.summary['count']:,} observations best, "
        f"with mean {fit.best.mean:.4g} {unit}".strip()
        + "."
    )
    caption, height = "A good fit follows the histogram, and its quantiles lie on the line.", 6.0
    if fit.schedule:
        finding = "These arrivals are best described by a rate for each interval."
        caption, height = "The rate of arrivals in each interval.", 3.2
    shown = replace(fit, name=label if fit.unit else with_unit(label, unit))
    table = fit.table()
    return html.page(
        title or f"{'The arrivals in column' if fit.schedule else 'Distribution of'} {label}",
        [
            html.lead([finding], fit.diagnostics),
            html.figure(shown.plot, caption, height),
            html.section("The fit", html.table(replace(table, notes=table.notes[:1]))),
            html.section("For a study", html.code(fit.study_text)),
            html.section("Data", html.bullets(fit.notes)),
            provenance.section(None, command, files),
        ],
    )


def study_page(
    study: Study,
    result: Any,
    command: Sequence[str],
    review: Review,
    sections: list[str],
    details: str,
    terms: Mapping[str, str] = {},
    kind: str = "",
) -> str:
    """Add what all pages share. The appendix opens with the `details`."""
    notes = html.bullets([*study.notes, *getattr(study.model, "notes", ())])
    repeat = provenance.section(result, command, study.files)
    appendix = html.appendix(details, html.section("Data and assumptions", notes), repeat)
    return html.page(
        f"{kind}: " * bool(kind and command)
        + study.title,  # all of a study's pages share its title
        [*sections, _validation(study, review), appendix],
        {**(NETWORK_TERMS if study.network else {}), **TERMS, **terms},
    )


def _advised(sentences: list[str], review: Review) -> list[str]:
    """A recommendation from a model that the data contradict says so first."""
    return [f"{_DO_NOT_ACT} {sentences[0]}", *sentences[1:]] if review.critical else sentences


def lead(
    study: Study,
    sentences: Sequence[str],
    review: Review,
    own: Sequence[Diagnostic],
    caution: bool = False,
) -> str:
    # The first sentence says so already, if the answer is infeasible.
    shared = list(review.diagnostics)
    own = [each for each in own if each not in shared]
    own = [each.aside(each.context) if each.code == "infeasible" else each for each in own]
    own = [replace(each, text=study.naming.in_text(each.text)) for each in own]
    short = [each for each in own if each.code == SMALL_BUDGET]
    parts = [str(each).partition(". About ") for each in short]  # the advice is no headline
    first = " ".join([*(fact.removesuffix(".") + "." for fact, _, _ in parts), *sentences[:1]])
    advice = " ".join(f"About {rest}" for _, _, rest in parts if rest)
    sentences, own, caution = (
        [first, *sentences[1:], advice, " ".join(review.dropped)],
        [d for d in own if d not in short],
        caution or bool(short),
    )
    return html.lead(sentences, list(dict.fromkeys([*shared, *own])), caution)


def _search(problem: Problem, account: str) -> str:
    lines = [f"constraint {i}: {each.text}" for i, each in enumerate(problem.constraints, 1)]
    question = html.section("The question", html.code("\n".join([problem.goal, *lines])))
    return question + html.section("The search", account)


def constraints_table(study: Study, result: Result) -> Table:
    """A constraint with many entries gets a count, and a row for each that is not met."""
    rows = []
    for number, constraint in enumerate(result.problem.constraints, start=1):
        words, phrase = constraint_words(study, constraint.text, number)
        verdicts = verdicts_of(study, result, constraint)
        if len(verdicts) > 1:
            met = sum(each.status == "met" for each in verdicts.values())
            rows.append([capitalized(words), f"met in {met} of {len(verdicts)}", ""])
            verdicts = {f"… {k}": each for k, each in verdicts.items() if each.status != "met"}
        else:
            verdicts = {capitalized(words): each for each in verdicts.values()}
        rows += [
            [k, _VERDICTS[v.status], phrase.estimate(v.value, brief=True)]
            for k, v in verdicts.items()
        ]
    return Table(["constraint", "verdict", "value"], rows)


def _diagram(study: Study, settings: Mapping[str, Any], heading: str) -> str:
    from desim.app.report.diagram import draw_network

    if not study.network or len(study.network.stations) == 1:
        return ""
    if len(study.network.stations) > MAX_DRAWN_STATIONS:
        text = f"It has over {MAX_DRAWN_STATIONS} stations, too many to draw."
        return html.section(heading, html.paragraph(text))
    caption = (
        "Blue arrows are customers who arrive, and dotted ones those who leave. "
        "Load is the share of a station's capacity that is asked for."
    )
    drawn = html.figure(partial(draw_network, study.network, settings), caption, 4.6)
    return html.section(heading, drawn)


def _validation(study: Study, review: Review) -> str:
    parts = [html.paragraph(check.finding) + html.table(check.table) for check in review.checks]
    caveats = []
    if review.uncertainty:
        parts.append(html.table(review.uncertainty_table))
    elif study.fitted_inputs:
        caveats.append("The confidence intervals leave out input uncertainty.")
    if study.network and study.fitted_inputs and all(c.code != "validation" for c in review.checks):
        caveats.append("The model has not been validated, which takes today's waits and staff.")
    caveats.append(
        "No confidence interval allows for a mistake in how the model describes the system."
    )
    return html.section("Validation and uncertainty", *parts, *map(html.paragraph, caveats))
