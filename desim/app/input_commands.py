"""The commands that ask about a model's inputs: `desim calibrate` and `desim sensitivity`."""

import json
from dataclasses import replace
from typing import Annotated, Any

import typer
from typer import Option

from desim.app import flags
from desim.app.report import inputs as pages
from desim.app.review import Review
from desim.app.study_command import StudyCommand, load
from desim.arrays import plain
from desim.display.tables import Table
from desim.errors import InputError


def calibrate(
    study_name: flags.StudyName,
    shared: flags.CallFlags,
    budget: flags.Budget = None,
    scenario: Annotated[
        str | None, Option(help="Then simulate this scenario at each plausible setting.")
    ] = None,
) -> None:
    """Fit settings so that the mean outputs match observed figures."""
    study = load(study_name)
    command = StudyCommand(study, ["calibrate", study_name], shared)
    changes = None if scenario is None else study.changes_in(scenario)
    with command.running("calibrating", budget or study.budget_for("calibrate")) as options:
        fit = study.calibrate(budget=budget, **options)
    table, across = _with_headline_only(fit), None
    if changes is not None and fit.plausible:
        with command.running("checking", len(fit.plausible) * study.replications) as options:
            # A journal keeps one question, and the calibration has this one.
            runs = fit.sweep(
                changes, n=study.replications, **options | {"seed": fit.seed, "journal": None}
            )
        across = pages.across_table(str(scenario), runs)
    notes = list(table.notes)
    if fit.matches:
        notes += ["To use the best fit, put this under [settings]:"]
        notes += [f"{name} = {_as_toml(value)}" for name, value in fit.x.items()]
    table = replace(table, notes=notes, details=[*table.details, *filter(None, [across])])
    words = command.words(budget=budget, scenario=scenario, seed=fit.seed)
    review = Review(study.diagnostics)
    command.deliver(
        fit, table, review, report=lambda: pages.calibration_page(study, fit, words, review, across)
    )
    if fit.interrupted:
        raise typer.Exit(1)


def sensitivity(
    study_name: flags.StudyName,
    shared: flags.CallFlags,
    budget: Annotated[int | None, Option(min=1, help="Model calls.")] = None,
    method: Annotated[str | None, Option(help="tornado, morris or sobol.")] = None,
    each: Annotated[
        float | None, flags.share_option("Vary every setting by this much either way, as in 10%.")
    ] = None,
    output: Annotated[list[str] | None, Option(help="Look at this one. May be repeated.")] = None,
    scenario: Annotated[str | None, Option(help="Vary around this scenario and not today.")] = None,
) -> None:
    """Show which settings drive the outputs."""
    study = load(study_name)
    command = StudyCommand(study, ["sensitivity", study_name], shared)
    if each is not None and not 0 < each <= 1:
        raise InputError(f"--each must be a share such as 10% or 0.1, not {each:g}.")
    percent = None if each is None else f"{100 * each:g}%"
    with command.running("varying", budget or study.budget_for("sensitivity")) as options:
        options |= {"budget": budget, "method": method, "outputs": output}
        found = study.sensitivity(scenario, variables=percent and f"each ±{percent}", **options)
    words = command.words(
        budget=budget,
        method=method,
        each=percent,
        output=output,
        scenario=scenario,
        seed=found.seed,
    )
    review = Review(study.diagnostics)
    command.deliver(
        found,
        _with_headline_only(found),
        review,
        report=lambda: pages.sensitivity_page(study, found, words, review),
    )
    if found.interrupted:
        raise typer.Exit(1)


def _with_headline_only(result: Any) -> Table:
    """Its table with no warnings but those in the headline, as the command places the others."""
    table: Table = result.table()
    return replace(table, notes=[each for each in table.notes if each not in result.warnings])


def _as_toml(value: Any) -> str:
    value = plain(value)
    if isinstance(value, list):
        return f"[{', '.join(map(_as_toml, value))}]"
    return repr(float(f"{value:.5g}")) if isinstance(value, float) else json.dumps(value)
