"""`gpsample compare`: strategies against each other, over many seeds."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

import gpsample as gs
from gpsample.cli import common
from gpsample.cli.common import executor_at, read_initial, say
from gpsample.core import InputError

_FILES = ["report.html", "runs.csv", "summary.csv", "tests.csv", "convergence.png"]
_SUITE_FILES = ["suite.pdf", "suite.tex"]


def compare(
    problem: Annotated[list[str], typer.Option(help="Such as branin, bbob:dim=5, or a table.")],
    strategy: Annotated[list[str], typer.Option(help="Such as ei or lcb:b=1|2; repeat for more.")],
    budget: common.BudgetOption,
    goal: common.GoalOption = "min",
    seeds: Annotated[int, typer.Option(help="How many seeds each strategy runs.")] = 20,
    batch: common.BatchOption = None,
    initial: common.InitialOption = None,
    surrogate: common.SurrogateOption = None,
    metric: Annotated[str | None, typer.Option(help="The one that ranks, such as nad.")] = None,
    target: Annotated[float | None, typer.Option(help="Count samples to this value of it.")] = None,
    until_target: Annotated[
        bool, typer.Option("--until-target", help="End there, and rank by samples.")
    ] = False,
    cheap: common.CheapOption = False,
    gradients: Annotated[
        bool, typer.Option("--gradients", help="Each run gives them too.")
    ] = False,
    candidates: common.CandidatesOption = None,
    output: Annotated[
        str | None, typer.Option(help="A table's result; by default its last.")
    ] = None,
    ignore: Annotated[
        list[str] | None, typer.Option(help="Its columns that are no inputs.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(help="Processes; by default all, if it is long.")
    ] = None,
    scheduler: common.SchedulerOption = None,
    device: common.DeviceOption = "auto",
    style: Annotated[str, typer.Option("--format", help="csv, markdown, latex or text.")] = "csv",
    columns: Annotated[str | None, typer.Option(help="Of the table, as in mean,std_error.")] = None,
    statistic: Annotated[str, typer.Option(help="Of the plot: median or mean.")] = "median",
    out: Annotated[Path | None, typer.Option(help="A folder; the same command resumes.")] = None,
    ioh: Annotated[Path | None, typer.Option(help="A new folder, for IOHanalyzer's files.")] = None,
    overwrite: common.OverwriteOption = False,
) -> None:
    """Compare strategies on built-in problems or tables of results, and print the summary."""
    from gpsample.bench.comparison.cells import check_style
    from gpsample.bench.comparison.ioh_format import check_folder
    from gpsample.cli.results_folder import ResultsFolder

    check_style(style)
    if statistic not in ("median", "mean"):
        raise InputError(f"--statistic must be median or mean, not {statistic!r}.")
    if ioh is not None:
        check_folder(ioh)
    folder = None if out is None else ResultsFolder(out, overwrite)
    if folder is not None:
        folder.claim(_FILES, perhaps=_SUITE_FILES)
    problems = _read_problems(problem, output=output, ignore=ignore)
    with executor_at(scheduler) as executor:
        result = gs.compare(
            problems,
            strategy,
            goal,
            seeds=seeds,
            budget=budget,
            batch=batch,
            initial=read_initial(initial),
            surrogate=surrogate,
            metric=metric,
            target=target,
            until_target=until_target,
            cheap=cheap,
            gradients=gradients,
            candidates=candidates,
            workers=workers,
            executor=executor,
            device=device,
            path=out,
        )
    print(result.table(style, columns.split(",") if columns else None), end="")
    if folder is not None:
        # The files also cover what earlier commands have put in the folder.
        contents = _contents(gs.Comparison.load(folder.path), statistic)
        folder.write(contents)
        say(f"Wrote {', '.join(contents)} in {out}.")
    if ioh is not None:
        result.to_ioh(ioh)


def _read_problems(names: list[str], output: str | None, ignore: list[str] | None) -> list[Any]:
    """Return the `names`, with the problem of each table in place of its file's name."""
    from gpsample.bench.problems.catalogue import names_a_table

    tables = [name for name in names if names_a_table(name)]
    if (output or ignore) and not tables:
        raise InputError("--output and --ignore are for a problem that is a table's file.")
    return [
        gs.problems.from_table(name, output=output, ignore=ignore or ()) if name in tables else name
        for name in names
    ]


def _contents(result: "gs.Comparison", statistic: str) -> dict[str, Callable[[], bytes]]:
    """Return what makes each of the folder's files, by its name."""
    from gpsample.bench.comparison.page import suite_of
    from gpsample.cli.results_folder import picture
    from gpsample.io.tables import csv_file

    contents = {
        "report.html": lambda: gs.report.html(result).encode(errors="replace"),
        "runs.csv": lambda: csv_file(result.runs),
        "summary.csv": lambda: csv_file(result.summary()),
        "tests.csv": lambda: csv_file(result.tests()),
        "convergence.png": lambda: picture(result.plot(None, statistic), "png"),
    }
    suite = suite_of(result)
    if suite is not None:
        contents["suite.pdf"] = lambda: picture(suite.plot(), "pdf")
        contents["suite.tex"] = lambda: suite.table("latex").encode()
    return contents
