"""The `desim` command. Exit codes: 0 for success, 1 for a failed run, 2 for bad input."""

import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Argument, Option

import desim
from desim.app import bundled, summaries
from desim.app.output import Destinations, progress_bar, remark, show
from desim.app.report import pages
from desim.app.study import Study, load_study
from desim.errors import InputError, JournalError, ModelError, SimulationWarning
from desim.tables import Table

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyName = Annotated[
    str, Argument(metavar="STUDY", help="A study file, or a bundled study's name.")
]
Seed = Annotated[int | None, Option(min=0, help="Use this seed and not the study's.")]
Workers = Annotated[int, Option(min=1, max=512, help="Processes to simulate on.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Simulate on this Dask cluster.")]
Journal = Annotated[Path | None, Option(help="Keep every replication here, and resume from it.")]
ModelVersion = Annotated[
    str | None, Option(help="For a journal: change this text whenever the model changes.")
]
Timeout = Annotated[
    float | None, Option(metavar="SECONDS", help="The longest that one model call may take.")
]
Json = Annotated[Path | None, Option("--json", help="Write the result as JSON; - for stdout.")]
Csv = Annotated[Path | None, Option("--csv", help="Write the result as CSV; - for stdout.")]
Report = Annotated[Path | None, Option(help="Write a self-contained HTML report.")]
Replications = Annotated[
    int | None, Option(min=1, help="Run this many and not the study's number.")
]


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
def check(study_name: StudyName) -> None:
    """Validate a study without simulating it, and show each station's load."""
    study = _load(study_name)
    if study.network:
        show(summaries.load_table(study))
    study.check()
    print("The study is valid.")


@app.command()
def simulate(
    study_name: StudyName,
    scenario: Annotated[str | None, Option(help="Simulate this scenario and not today.")] = None,
    replications: Replications = None,
    seed: Seed = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    journal: Journal = None,
    json: Json = None,
    csv: Csv = None,
    report: Report = None,
    timeout: Timeout = None,
    model_version: ModelVersion = None,
) -> None:
    """Estimate every output at today's settings."""
    study, to = _load(study_name), Destinations(json, csv, report)
    to.check([*study.files, journal])
    with _running(
        "simulating", replications or study.replications, workers, scheduler, journal
    ) as how:
        run = study.simulate(
            scenario, n=replications, seed=seed, timeout=timeout, version=model_version, **how
        )
    command = _command(
        "simulate", study_name, scenario=scenario, replications=replications, seed=run.seed
    )
    to.deliver(run.table(), run.to_json, run.records, lambda: pages.run_page(study, run, command))


@app.command()
def compare(
    study_name: StudyName,
    replications: Replications = None,
    seed: Seed = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    journal: Journal = None,
    json: Json = None,
    csv: Csv = None,
    report: Report = None,
    timeout: Timeout = None,
    model_version: ModelVersion = None,
) -> None:
    """Set the study's scenarios against its first, under common random numbers."""
    study, to = _load(study_name), Destinations(json, csv, report)
    to.check([*study.files, journal])
    calls = (replications or study.replications) * len(study.scenarios)
    with _running("comparing", calls, workers, scheduler, journal) as how:
        found = study.compare(
            n=replications, seed=seed, timeout=timeout, version=model_version, **how
        )
    command = _command("compare", study_name, replications=replications, seed=found.seed)
    to.deliver(
        found.table(),
        found.to_json,
        found.records,
        lambda: pages.comparison_page(study, found, command),
    )


@app.command()
def optimize(
    study_name: StudyName,
    budget: Annotated[int | None, Option(min=1, help="Model calls, confirmation included.")] = None,
    method: Annotated[str | None, Option(help="Use this method and not the study's.")] = None,
    seed: Seed = None,
    workers: Workers = 1,
    scheduler: Scheduler = None,
    journal: Journal = None,
    json: Json = None,
    csv: Csv = None,
    report: Report = None,
    timeout: Timeout = None,
    model_version: ModelVersion = None,
) -> None:
    """Find the best settings, and confirm them on fresh random numbers."""
    study, to = _load(study_name), Destinations(json, csv, report)
    to.check([*study.files, journal])
    with _running("optimizing", budget or study.budget, workers, scheduler, journal) as how:
        result = study.optimize(
            budget=budget, method=method, seed=seed, timeout=timeout, version=model_version, **how
        )
    command = _command("optimize", study_name, budget=budget, method=method, seed=result.seed)
    to.deliver(
        summaries.answer_table(study, result, summaries.exact_answer(result)),
        result.to_json,
        lambda: summaries.answer_records(result),
        lambda: pages.result_page(study, result, command),
    )
    if result.interrupted:
        raise typer.Exit(1)


@app.command()
def fit(
    file: Annotated[Path, Argument(help="A CSV, TSV or spreadsheet file.")],
    column: Annotated[str | None, Option(help="The column's header, or its number from 1.")] = None,
    sheet: Annotated[str | None, Option(help="Which sheet of a workbook.")] = None,
    kind: Annotated[
        str | None, Option(help="durations, or timestamps whose gaps are the data.")
    ] = None,
    unit: Annotated[
        str, Option(help="For clock times: seconds, minutes, hours or days.")
    ] = "minutes",
    decimal: Annotated[str | None, Option(help='The decimal mark, "." or ",".')] = None,
    dates: Annotated[str | None, Option(help="day-first or month-first.")] = None,
    clock: Annotated[str | None, Option(help="What 12:30 means: h:mm or m:ss.")] = None,
    max_gap: Annotated[float | None, Option(help="Leave out longer gaps, such as nights.")] = None,
    json: Json = None,
    csv: Csv = None,
    report: Report = None,
) -> None:
    """Fit distributions to a column of observed times. The report has a histogram and Q-Q plot."""
    to = Destinations(json, csv, report)
    to.check([file])
    reading = {
        "sheet": sheet,
        "kind": kind,
        "unit": unit,
        "decimal": decimal,
        "dates": dates,
        "clock": clock,
        "max_gap": max_gap,
    }
    found = desim.fit(file, column, **reading)
    command = _command("fit", str(file), column=column, **reading)
    to.deliver(
        found.table(), found.to_json, found.records, lambda: pages.fit_page(found, file, command)
    )


def main() -> None:
    warnings.simplefilter("ignore", SimulationWarning)  # results carry them, and they are printed
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda errors: None)(errors="replace")
    try:
        app(prog_name="desim")
    except (InputError, ModelError, JournalError, OSError) as error:
        if isinstance(error, ModelError) and error.__cause__:
            remark("".join(traceback.format_exception(error.__cause__)))
        remark("\n".join([f"Error: {error}", *getattr(error, "__notes__", ())]))
        sys.exit(2 if isinstance(error, InputError) else 1)


def _load(name: str) -> Study:
    study = load_study(name)
    for note in study.notes:
        remark(note)
    return study


def _command(verb: str, subject: str, **options: Any) -> list[str]:
    """The words of a command that gives the same numbers."""
    given = [
        (f"--{name.replace('_', '-')}", str(v)) for name, v in options.items() if v is not None
    ]
    return ["desim", verb, subject, *(word for pair in given for word in pair)]


@contextmanager
def _running(
    task: str, calls: int, workers: int, scheduler: str | None, journal: Path | None
) -> Iterator[dict[str, Any]]:
    """The options that say where the calls run, and how their progress is shown."""
    with ExitStack() as stack:
        executor = (
            stack.enter_context(_dask_client(scheduler)).get_executor() if scheduler else None
        )
        progress = stack.enter_context(progress_bar(task, calls))
        yield {"workers": workers, "executor": executor, "journal": journal, "progress": progress}


def _dask_client(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: install desim with its "dask" extra.') from None
    try:
        return Client(address, timeout=10)
    except ValueError as error:
        raise InputError(f'--scheduler "{address}" is not an address: {error}') from None
