"""Each command's report: its finding and warnings first, then the evidence, then an appendix."""

import hashlib
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import desim
from desim.app import goals
from desim.app.report import front as fronts
from desim.app.report import html
from desim.app.report.before_after import before_and_after
from desim.app.report.recommendation import recommendation
from desim.app.report.staffing import MAX_DRAWN_STATIONS, day_figures, staffing_sections
from desim.app.report.words import NETWORK_TERMS, TERMS, Phrase, capitalized, constraint_words
from desim.app.review import Review
from desim.app.study import Study
from desim.app.summaries import comparison_table, verdicts_of
from desim.app.units import with_units
from desim.comparison import Comparison
from desim.data.fitting import Fit
from desim.diagnostics import Diagnostic
from desim.display.tables import Table
from desim.estimate import Estimate
from desim.run import Run
from optimizers import Front, Problem, Result
from optimizers.confirmation.budget import SMALL_BUDGET

_VERDICTS = {"met": "met", "violated": "NOT met", "unclear": "too close to call"}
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


def result_page(study: Study, result: Result, command: Sequence[str], review: Review) -> str:
    sentences, caution = result_finding(study, result, review)
    effort = f"{result.calls:,} simulations. {result.message}"
    search = html.figure(lambda figure: result.plot(figure.add_subplot()), effort)
    sections = [
        lead(sentences, review, result.diagnostics, caution),
        html.section("Before and after", *map(html.table, before_and_after(study, result))),
        *staffing_sections(study, result),
        html.section("The constraints", html.table(constraints_table(study, result))),
        _diagram(study, goals.answer_settings(result), "The network, with the best settings found"),
    ]
    return study_page(study, command, review, sections, _search(result.problem, search))


def front_page(study: Study, front: Front, command: Sequence[str], review: Review) -> str:
    sentences = [*fronts.findings(study, front), review.headline]  # which is about one point only
    sections = [
        lead(_advised(sentences, review), review, front.diagnostics, not front.points[0].outputs),
        html.figure(partial(fronts.draw, study, front), fronts.CAPTION, 3.8),
        html.section("The points", html.table(fronts.table(study, front))),
    ]
    search = html.paragraph(f"{front.calls:,} simulations. {front.message}")
    return study_page(study, command, review, sections, _search(front.problem, search))


def run_page(study: Study, run: Run, command: Sequence[str], review: Review) -> str:
    finding = []
    if main := _main_output(study, run):
        finding = [
            f"In this simulation, {main.phrase.words} is {main.phrase.estimate(main.of(run))}."
        ]
    sections = [
        lead([*finding, review.headline], review, run.diagnostics),
        html.section("The day", *day_figures(study, run)),
        _diagram(study, run.settings, "The network"),
    ]
    return study_page(study, command, review, sections, _all_outputs(study, run.table()))


def comparison_page(
    study: Study, comparison: Comparison, command: Sequence[str], review: Review
) -> str:
    base, *others = comparison
    sentences, plot = [review.headline], ""
    if main := _main_output(study, comparison[base]):
        value = main.phrase.estimate(main.of(comparison[base]))
        sentences.insert(0, f"With “{base}”, {main.phrase.words} is {value}.")
        for other in others:
            change = main.of(comparison.difference(other, base))
            clear = "" if change.low > 0 or change.high < 0 else ", which may be chance"
            amount = main.phrase.estimate(change, brief=True, percent=" points")
            sentences.append(f"“{other}” changes it by {amount}{clear}.")
        plot = html.figure(partial(main.draw, comparison), "Each scenario's confidence interval.")
    sections = [
        lead(sentences, review, comparison.diagnostics),
        plot,
        _diagram(study, comparison[base].settings, f"The network with “{base}”"),
    ]
    outputs = _all_outputs(study, comparison_table(study, comparison))
    return study_page(study, command, review, sections, outputs)


def fit_page(fit: Fit, file: Path, command: Sequence[str]) -> str:
    family, summary = fit.family, fit.summary
    finding = (
        f"The {family} distribution fits these {summary['count']:,} observations best, "
        f"with mean {fit.best.mean:.4g} {fit.unit or ''}".strip()
        + "."
    )
    caption, height = "A good fit follows the histogram, and its quantiles lie on the line.", 6.0
    if fit.schedule:
        finding = "These arrivals are best described by a rate for each interval."
        caption, height = "The rate of arrivals in each interval.", 3.2
    return html.page(
        f"{'The arrivals in column' if fit.schedule else 'Distribution of'} {fit.name}",
        [
            html.lead([finding], fit.diagnostics),
            html.figure(fit.plot, caption, height),
            html.section("The fit", html.table(_without_notes(fit.table()))),
            html.section("For a study", html.code(fit.study_text)),
            html.section("Data", html.bullets(fit.notes)),
            _reproduction(command, [file]),
        ],
    )


def study_page(
    study: Study,
    command: Sequence[str],
    review: Review,
    sections: list[str],
    details: str,
    terms: Mapping[str, str] = {},
    kind: str = "",
) -> str:
    """Add what all pages share. The appendix opens with the `details`."""
    notes = html.bullets([*study.notes, *getattr(study.model, "notes", ())])
    sources = html.section("Data and assumptions", notes), _reproduction(command, study.files)
    parts = [*sections, _validation(study, review), html.appendix(details, *sources)]
    return html.page(
        f"{kind}: " * bool(kind) + study.title,
        parts,
        {**(NETWORK_TERMS if study.network else {}), **TERMS, **terms},
    )


def _advised(sentences: list[str], review: Review) -> list[str]:
    """A recommendation from a model that the data contradict says so first."""
    return [f"{_DO_NOT_ACT} {sentences[0]}", *sentences[1:]] if review.critical else sentences


def lead(
    sentences: Sequence[str], review: Review, own: Sequence[Diagnostic], caution: bool = False
) -> str:
    # The first sentence says so already, if the answer is infeasible.
    own = [each.aside(each.context) if each.code == "infeasible" else each for each in own]
    short = [each for each in own if each.code == SMALL_BUDGET]
    first = " ".join([*map(str, short), *sentences[:1]])
    sentences, own, caution = (
        [first, *sentences[1:], " ".join(review.dropped)],
        [d for d in own if d not in short],
        caution or bool(short),
    )
    return html.lead(sentences, list(dict.fromkeys([*review.diagnostics, *own])), caution)


def _search(problem: Problem, account: str) -> str:
    lines = [f"constraint {i}: {each.text}" for i, each in enumerate(problem.constraints, 1)]
    question = html.section("The question", html.code("\n".join([problem.goal, *lines])))
    return question + html.section("The search", account)


def _without_notes(table: Table) -> Table:
    """Keep the caption; warnings stand beside the headline."""
    return replace(table, notes=table.notes[:1])


def _all_outputs(study: Study, table: Table) -> str:
    shown = with_units(table, study.time_unit) if study.network else table
    return html.section("All outputs", html.table(_without_notes(shown)))


@dataclass(frozen=True)
class _MainOutput:
    """The output that a page leads with, or one station's entry of it."""

    name: str
    phrase: Phrase
    index: int | None = None

    def of(self, outputs: Mapping[str, Estimate]) -> Estimate:
        return outputs[self.name] if self.index is None else outputs[self.name][self.index]

    def draw(self, comparison: Comparison, figure: Any) -> None:
        ax = comparison.plot(self.name, index=self.index, ax=figure.add_subplot())
        self.phrase.label_axis(ax.yaxis)


def _main_output(study: Study, run: Run) -> _MainOutput | None:
    """The objective if it is an output; or a service level; or else the first single number."""
    single = [name for name, estimate in run.items() if not np.ndim(estimate.mean)]
    wanted = study.problem.objective.text if study.problem else ""
    level = next((name for name in ("on_time", "late") if name in run), None)
    if wanted not in single and study.network and level:
        for index in goals.stations_with_wait_limit(study.network, study.problem)[:1]:
            return _MainOutput(level, Phrase(study, f"{level}[{index}]"), index)
    name = wanted if wanted in single else next(iter(single), "")
    return _MainOutput(name, Phrase(study, name)) if name else None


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


def _reproduction(command: Sequence[str], files: Sequence[Path]) -> str:
    digests = [
        f"{path.name}: SHA-256 {hashlib.sha256(path.read_bytes()).hexdigest()[:12]}…"
        for path in dict.fromkeys(files)
    ]
    versions = f"desim {desim.__version__}, numpy {np.__version__}"
    return html.section(
        "To reproduce", html.code(shlex.join(command)), html.bullets([versions, *digests])
    )
