"""The report of each command: its finding first, then the evidence, then how to reproduce it."""

import hashlib
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import desim
from desim.app.report import html
from desim.app.report.wording import output_words, recommendation, with_interval
from desim.app.study import Study
from desim.app.summaries import day_tables, on_time_target, setting_rows
from desim.comparison import Comparison
from desim.data.fitting import Fit
from desim.estimate import Estimate
from desim.run import Run
from desim.tables import Table, entries
from optimizers import Result

MOST_DRAWN_STATIONS = 24
_VERDICTS = {"met": "met", "violated": "NOT met", "unclear": "too close to call"}


def result_page(study: Study, result: Result, command: Sequence[str]) -> str:
    problem, before = result.problem, "today" if study.starts_today else "start"
    settings = Table(
        ["setting", before, "best found"], setting_rows(problem, problem.start, result.x)
    )
    if days := day_tables(study, result, before):
        settings = replace(
            settings, rows=[r for r in settings.rows if not r[0].startswith("staff[")]
        )
    verdicts = [
        [text, _VERDICTS[each.status], each.value] for text, each in result.constraints.items()
    ]
    effort = f"{result.calls:,} simulations. {result.message}"
    return html.page(
        study.title,
        [
            html.lead(*recommendation(study, result)),
            html.section(
                "Before and after",
                html.table(settings),
                *_outputs_before_and_after(study, result, before),
            ),
            html.section(
                "The day, with the best settings found",
                *_day_figures(study, result.outputs),
                *map(html.table, days),
            ),
            _diagram(
                study, problem.settings | result.x, "The network, with the best settings found"
            ),
            html.section(
                "Constraints", html.table(Table(["constraint", "verdict", "value"], verdicts))
            ),
            html.section(
                "The search", html.figure(lambda figure: result.plot(figure.add_subplot()), effort)
            ),
            *_closing(study, result.warnings, command),
        ],
    )


def run_page(study: Study, run: Run, command: Sequence[str]) -> str:
    name = _headline(study, run)
    finding = (
        f"In this simulation, {output_words(study, name)} is {with_interval(run[name])}."
        if name
        else ""
    )
    return html.page(
        study.title,
        [
            finding and html.lead(finding, bool(run.warnings)),
            html.section("The day", *_day_figures(study, run)),
            html.section("All outputs", html.table(_without_notes(run.table()))),
            _diagram(study, run.settings, "The network"),
            *_closing(study, run.warnings, command),
        ],
    )


def comparison_page(study: Study, comparison: Comparison, command: Sequence[str]) -> str:
    base, *others = comparison
    name, opening = _headline(study, comparison[base]), []
    if name:
        sentences = [
            f"With “{base}”, {output_words(study, name)} is "
            f"{with_interval(comparison[base][name])}."
        ]
        for other in others:
            change = comparison.difference(other, base)[name]
            clear = "" if change.low > 0 or change.high < 0 else ", which may be chance"
            sentences.append(f"“{other}” changes it by {with_interval(change)}{clear}.")
        plot = html.figure(
            lambda figure: comparison.plot(name, ax=figure.add_subplot()),
            "Each scenario's interval.",
        )
        opening = [html.lead(" ".join(sentences), bool(comparison.warnings)), plot]
    return html.page(
        study.title,
        [
            *opening,
            html.section("All outputs", html.table(_without_notes(comparison.table()))),
            _diagram(study, comparison[base].settings, f"The network with “{base}”"),
            *_closing(study, comparison.warnings, command),
        ],
    )


def fit_page(fit: Fit, file: Path, command: Sequence[str]) -> str:
    family, summary = type(fit.best).__name__.lower(), fit.summary
    finding = (
        f"The {family} distribution fits these {summary['count']:,} observations best, "
        f"with mean {fit.best.mean:.4g}."
    )
    caption = "A good fit follows the histogram, and its quantiles lie on the line."
    return html.page(
        f"Distribution of {fit.name}",
        [
            html.lead(finding, bool(fit.warnings)),
            html.figure(fit.plot, caption, height=6),
            html.section("Candidates", html.table(_without_notes(fit.table()))),
            html.section("For a study", html.code(f"service = {fit.study_line}")),
            html.section("Warnings", html.bullets(fit.warnings)),
            html.section("Data", html.bullets(fit.notes)),
            _reproduction(command, [file]),
        ],
    )


def _without_notes(table: Table) -> Table:
    """Keep the caption; warnings have a section of their own."""
    return replace(table, notes=table.notes[:1])


def _headline(study: Study, run: Run) -> str:
    """The objective if it is an output, and otherwise the first single number."""
    single = [name for name, estimate in run.items() if not np.ndim(estimate.mean)]
    wanted = study.problem.objective.text if study.problem else ""
    return wanted if wanted in single else next(iter(single), "")


def _outputs_before_and_after(study: Study, result: Result, before: str) -> list[str]:
    old, new = result.start_outputs, result.outputs
    if not new:
        return []
    note = (
        "From fresh simulations that played no part in the search. "
        f"± gives a {result.value.level:.0%} interval."
    )
    if not study.network:
        earlier = dict(entries(old))
        rows = [[name, earlier.get(name), each] for name, each in entries(new)]
        return [
            html.paragraph(""),
            html.table(Table(["output", before, "best found"], rows, [note])),
        ]
    rows = [
        [
            label,
            *(_share(side, i) for side in (old, new)),
            *(side["wait"][i] if side else None for side in (old, new)),
        ]
        for i, label in enumerate(study.network.labels)
    ]
    columns = [
        "station",
        f"busy, {before}",
        "busy, after",
        f"mean wait, {before}",
        "mean wait, after",
    ]
    return [html.paragraph(""), html.table(Table(columns, rows, [note]))]


def _share(outputs: Mapping[str, Estimate], station: int) -> str:
    return f"{outputs['utilization'].mean[station]:.0%}" if outputs else ""


def _day_figures(study: Study, outputs: Mapping[str, Estimate]) -> list[str]:
    if "on_time_by_interval" not in outputs or not study.network:
        return []

    def draw(station: int, figure: Any) -> None:
        target, name = on_time_target(study, station), study.network.labels[station]
        study.network.plot_day(outputs, target, station=name, figure=figure)

    caption = "Arrivals in each interval, the servers on duty, and the share of arrivals on time."
    shown = range(min(len(study.network.labels), MOST_DRAWN_STATIONS))
    return [html.figure(partial(draw, station), caption, height=5.2) for station in shown]


def _diagram(study: Study, settings: Mapping[str, Any], heading: str) -> str:
    from desim.app.report.diagram import draw_network

    if not study.network:
        return ""
    if len(study.network.stations) > MOST_DRAWN_STATIONS:
        return html.section(
            heading,
            html.paragraph(f"It has over {MOST_DRAWN_STATIONS} stations, too many to draw."),
        )
    caption = (
        "Blue arrows are customers who arrive, and dotted ones those who leave. "
        "Load is the share of a station's capacity that is asked for."
    )
    return html.section(
        heading,
        html.figure(lambda figure: draw_network(figure, study.network, settings), caption, 4.6),
    )


def _closing(study: Study, warnings: Sequence[str], command: Sequence[str]) -> list[str]:
    limit = "Intervals cover the simulation's randomness only, not errors in the model or its data."
    notes = [*study.notes, *getattr(study.model, "notes", ()), limit]
    return [
        html.section("Warnings", html.bullets(warnings)),
        html.section("Data and assumptions", html.bullets(notes)),
        _reproduction(command, study.files),
    ]


def _reproduction(command: Sequence[str], files: Sequence[Path]) -> str:
    digests = [
        f"{path.name}: SHA-256 {hashlib.sha256(path.read_bytes()).hexdigest()[:12]}…"
        for path in dict.fromkeys(files)
    ]
    versions = f"desim {desim.__version__}, numpy {np.__version__}"
    return html.section(
        "To reproduce", html.code(shlex.join(command)), html.bullets([versions, *digests])
    )
