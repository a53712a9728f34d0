"""`gpsample compare`: strategies against each other, over many seeds."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import gpsample as gs
from gpsample.cli import common
from gpsample.cli.common import executor_at, read_initial, say

_FILES = ["report.html", "runs.csv", "summary.csv", "tests.csv", "convergence.png"]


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
    from gpsample.bench.problems.catalogue import names_a_table
    from gpsample.cli.results_folder import ResultsFolder

    check_style(style)
    if statistic not in ("median", "mean"):
        raise gs.InputError(f"--statistic must be median or mean, not {statistic!r}.")
    if ioh is not None:
        check_folder(ioh)
    folder = None if out is None else ResultsFolder(out, overwrite)
    if folder is not None:
        folder.claim(_FILES, perhaps=["suite.pdf", "suite.tex"])
    tabled = [name for name in problem if names_a_table(name)]
    if (output or ignore) and not tabled:
        raise gs.InputError("--output and --ignore are for a problem that is a table's file.")
    from_table = partial(gs.problems.from_table, output=output, ignore=ignore or ())
    problems = [from_table(name) if name in tabled else name for name in problem]
    with executor_at(scheduler) as executor:
        given: dict[str, Any] = {"seeds": seeds, "budget": budget, "batch": batch, "path": out}
        given |= {"initial": read_initial(initial), "surrogate": surrogate, "cheap": cheap}
        given |= {"metric": metric, "target": target, "until_target": until_target}
        given |= {"gradients": gradients, "candidates": candidates, "device": device}
        given |= {"workers": workers}
        result = gs.compare(problems, strategy, goal, executor=executor, **given)
    print(result.table(style, columns.split(",") if columns else None), end="")
    if folder is not None:
        contents = _contents(gs.Comparison.load(folder.path), statistic)  # of every call
        folder.write(contents)
        say(f"Wrote {', '.join(contents)} in {out}.")
    if ioh is not None:
        result.to_ioh(ioh)


def _contents(result: "gs.Comparison", statistic: str) -> dict[str, Callable[[], bytes]]:
    """What makes each of the folder's files."""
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
    if suite := suite_of(result):
        contents["suite.pdf"] = lambda: picture(suite.plot(), "pdf")
        contents["suite.tex"] = lambda: suite.table("latex").encode()
    return contents
