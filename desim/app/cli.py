"""The `desim` command. Exit codes: 0 for success, 1 for a failed run, 2 for bad input."""

import sys
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from copy import copy
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import desim
from desim.app import bundled, data_commands, flags, goals, run_time, staff_command, summaries
from desim.app.output import Destinations, print_note, progress_bar, show, warning_lines
from desim.app.report import pages
from desim.app.report.workbook import plan_sheets
from desim.app.review import Review, merged, review_front, review_settings
from desim.app.roster import roster_records
from desim.app.study import Study, load_study
from desim.app.units import with_units
from desim.app.validation.input_uncertainty import DEFAULT_RESAMPLES, MIN_RESAMPLES
from desim.display.tables import Table
from desim.errors import InputError, JournalError, ModelError, SimulationWarning
from desim.execution.backends import worker_count
from optimizers.confirmation.budget import SMALL_BUDGET

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(desim.__version__)
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Simulate a system, and find its best settings. Try: desim optimize seven-node"""


@app.command()
def new(
    name: Annotated[str | None, Argument(help="A bundled study, or a new file's name.")] = None,
    file: Annotated[Path | None, Argument(help="Where to write it. By default NAME.toml.")] = None,
) -> None:
    """Write a commented, working study to start from, or list the bundled ones."""
    if name is None:
        hint = "Copy one with `desim new NAME`, or run it with `desim optimize NAME`."
        show(Table(["study", "question"], list(bundled.titles().items()), [hint]))
        return
    if file is None and name.endswith(".toml"):
        stem = Path(name).stem
        name, file = stem if stem in bundled.bundled_studies() else "clinic", Path(name)
    target = file or Path(f"{name}.toml")
    target = target / f"{name}.toml" if target.is_dir() or not target.suffix else target
    written = bundled.copy_study(name, target)
    print(f"Wrote {', '.join(map(str, written))}. Next: desim check {target}")


@app.command()
def check(study_name: flags.StudyName) -> None:
    """Check a study without simulating it, and show each station's load."""
    study = _load(study_name)
    if study.network:
        show(summaries.load_table(study))
    uncovered = study.check_cover()
    study.check()
    for line in warning_lines([*study.diagnostics, *uncovered]):
        print(line)
    if text := run_time.forecast(study.model, study.budget or study.replications):
        print(text)
    print("The study is valid.")


@app.command()
@flags.with_groups
def simulate(
    study_name: flags.StudyName,
    shared: flags.RunFlags,
    scenario: Annotated[str | None, Option(help="Simulate this scenario and not today.")] = None,
    replications: flags.Replications = None,
    events: Annotated[
        Path | None, Option(help="Write one run's events as CSV; - for stdout.")
    ] = None,
) -> None:
    """Estimate every output at today's settings."""
    study = _load(study_name)
    command = _StudyCommand(study, ["simulate", study_name], shared, events=events)
    with command.running("simulating", replications or study.replications) as options:
        run = study.simulate(scenario, n=replications, **options)
    review = review_settings(study, run.settings, run, run.seed, command.resamples)
    words = command.words(scenario=scenario, replications=replications, seed=run.seed)
    command.deliver(
        run,
        _without_warnings(run).table(),
        review,
        report=lambda: pages.run_page(study, run, words, review),
        events=lambda: study.network.event_log(run.seed, **run.settings).records(),
    )


@app.command()
@flags.with_groups
def compare(
    study_name: flags.StudyName, shared: flags.RunFlags, replications: flags.Replications = None
) -> None:
    """Compare the study's scenarios with its first, under common random numbers."""
    study = _load(study_name)
    command = _StudyCommand(study, ["compare", study_name], shared)
    calls = (replications or study.replications) * len(study.scenarios)
    with command.running("comparing", calls) as options:
        runs = study.compare(n=replications, **options)
    reviews = {
        name: review_settings(study, run.settings, run, runs.seed, command.resamples)
        for name, run in runs.items()
    }
    review, words = merged(reviews), command.words(replications=replications, seed=runs.seed)
    table = summaries.comparison_table(study, _without_warnings(runs))
    command.deliver(
        runs, table, review, report=lambda: pages.comparison_page(study, runs, words, review)
    )


@app.command()
@flags.with_groups
def optimize(
    study_name: flags.StudyName,
    shared: flags.RunFlags,
    budget: Annotated[int | None, Option(min=1, help="Model calls, confirmation included.")] = None,
    method: Annotated[str | None, Option(help="Use this method and not the study's.")] = None,
    scenario: Annotated[str | None, Option(help="Plan for this scenario and not today.")] = None,
    roster: Annotated[
        Path | None, Option(help="Write the staff as an .xlsx workbook, or CSV; - for stdout.")
    ] = None,
    decide: Annotated[
        int | None, Option(min=1, help="Further calls, to settle what the search leaves unclear.")
    ] = None,
) -> None:
    """Find the best settings, or the Pareto front of several objectives, and confirm them."""
    study = _load(study_name).for_scenario(scenario)
    for line in warning_lines(study.check_cover()):
        print_note(line)
    if roster and study.is_tradeoff:
        raise InputError("--roster cannot apply to a Pareto front. --csv has each point's staff.")
    command = _StudyCommand(study, ["optimize", study_name], shared, roster=roster)
    with command.running("optimizing", (budget or study.budget) + (decide or 0)) as options:
        result = study.optimize(budget=budget, method=method, decide=decide, **options)
    words = command.words(
        budget=budget, decide=decide, method=method, scenario=scenario, seed=result.seed
    )
    if study.is_tradeoff:
        review = review_front(study, result, command.resamples)
        table = summaries.front_table(study, result)
        command.deliver(
            result, table, review, report=lambda: pages.front_page(study, result, words, review)
        )
    else:
        settings = goals.answer_settings(result)
        review = review_settings(study, settings, result.outputs, result.seed, command.resamples)
        command.deliver(
            result,
            summaries.answer_table(study, result),
            review,
            csv=lambda: summaries.answer_records(result),
            report=lambda: pages.result_page(study, result, words, review),
            roster=lambda: roster_records(study, result),
            roster_sheets=lambda: plan_sheets(study, result, words, review),
        )
    if result.interrupted:
        raise typer.Exit(1)


app.command()(staff_command.staff)
app.command()(flags.with_groups(data_commands.fit))
app.command()(flags.with_groups(data_commands.draft))


def main() -> None:
    warnings.simplefilter("ignore", SimulationWarning)  # results carry them, and they are printed
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="desim")
    except (InputError, ModelError, JournalError, OSError) as error:
        if isinstance(error, ModelError) and error.__cause__:
            print_note("".join(traceback.format_exception(error.__cause__)))
        print_note("\n".join([f"Error: {error}", *getattr(error, "__notes__", ())]))
        sys.exit(2 if isinstance(error, InputError) else 1)
    except MemoryError:
        print_note(
            "Error: there is not enough memory for this. Use a smaller file, or a smaller study."
        )
        sys.exit(1)


def _load(name: str) -> Study:
    study = load_study(name)
    for note in study.notes:
        print_note(note)
    return study


def _without_warnings(result: Any) -> Any:
    """A copy whose table leaves them out, as the command places them itself."""
    bare = copy(result)
    bare.warnings = []
    return bare


class _StudyCommand:
    """The steps that simulate, compare and optimize share. `network_files` are their own flags."""

    def __init__(
        self, study: Study, words: list[str], shared: flags.RunFlags, **network_files: Path | None
    ) -> None:
        self._study, self._words, self._flags = study, words, shared
        for flag, path in network_files.items():
            if path and not study.network:
                raise InputError(
                    f"--{flag} cannot apply, as the study is not of a network. Leave it out."
                )
        files = {name: getattr(shared, name) for name in ("json", "csv", "report", "checks")}
        self._to = Destinations([*study.files, shared.journal], **files, **network_files)
        if shared.resamples and not study.fitted_inputs:
            raise InputError("--resamples cannot apply, as the study reads no data. Leave it out.")
        if shared.resamples and shared.resamples < MIN_RESAMPLES:
            raise InputError(
                f"--resamples must be 0, or at least {MIN_RESAMPLES} for a 95% confidence interval."
            )
        wanted = DEFAULT_RESAMPLES if shared.resamples is None else shared.resamples
        self.resamples = wanted if self._to.shows_table or shared.report or shared.checks else 0

    def words(self, **options: Any) -> list[str]:
        return flags.command_words(self._words, **options, resamples=self._flags.resamples)

    @contextmanager
    def running(self, task: str, calls: int) -> Iterator[dict[str, Any]]:
        """Give the options of the run, and show its progress."""
        model, shared = self._study.model, self._flags
        is_built_in = run_time.is_built_in(model)
        workers = flags.workers_for(shared.workers, is_built_in=is_built_in)
        if is_built_in:
            run_time.tune_process()
        if notice := run_time.forecast(model, calls // worker_count(workers) + 1):
            print_note(notice)
        watch = run_time.pace_watcher(calls, print_note)
        options = {name: getattr(shared, name) for name in ("seed", "journal", "timeout")}
        with ExitStack() as stack:
            if shared.scheduler:
                client = stack.enter_context(_dask_client(shared.scheduler))
                options["executor"] = client.get_executor()
            advance = stack.enter_context(progress_bar(task, calls))

            def progress(done: int) -> None:
                advance(done)
                if not notice:
                    watch(done)

            yield dict(options, workers=workers, version=shared.model_version, progress=progress)

    def deliver(
        self, result: Any, table: Table, review: Review, **makers: Callable[[], Any]
    ) -> None:
        """The review's diagnostics and a small budget go above the table, and others below it."""
        study = self._study
        above = [*review.diagnostics, *(d for d in result.diagnostics if d.code == SMALL_BUDGET)]
        below = [each for each in result.diagnostics if each not in above]
        notes = [*table.notes, *warning_lines(below)]
        notes += [check.finding for check in review.checks if check.passed]
        if study.network:
            table = with_units(table, study.time_unit)
        elif study.time_unit:
            notes.append(f"Times are in {study.time_unit}.")
        table = replace(table, notes=notes, details=[*table.details, *review.tables])
        self._to.deliver(result, table, above, checks=review.to_json, **makers)


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: install desim with its "dask" extra.') from None
    try:
        return Client(address, timeout=10)
    except ValueError as error:
        raise InputError(f'--scheduler "{address}" is not an address: {error}') from None
