"""`gpsample compare`: strategies against each other, over many seeds."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import gpsample as gs
from gpsample.cli import common
from gpsample.cli.common import executor_at, read_initial, say, write_results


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
    compile: Annotated[
        bool, typer.Option("--compile", help="Use torch.compile; slow at first.")
    ] = False,
    scheduler: common.SchedulerOption = None,
    device: common.DeviceOption = "auto",
    style: Annotated[str, typer.Option("--format", help="csv, markdown, latex or text.")] = "csv",
    columns: Annotated[str | None, typer.Option(help="Of the table, as in mean,std_error.")] = None,
    statistic: Annotated[str, typer.Option(help="Of the plot: median or mean.")] = "median",
    out: Annotated[Path | None, typer.Option(help="A folder; the same command resumes.")] = None,
    ioh: Annotated[Path | None, typer.Option(help="A new folder, for IOHanalyzer's files.")] = None,
) -> None:
    """Compare strategies on built-in problems or tables of results, and print the summary."""
    from gpsample.comparison.cells import check_style
    from gpsample.comparison.ioh_format import check_folder
    from gpsample.report.of_comparison import suite_of
    from gpsample.tables import write_csv

    check_style(style)
    if statistic not in ("median", "mean"):
        raise gs.InputError(f"--statistic must be median or mean, not {statistic!r}.")
    if ioh is not None:
        check_folder(ioh)
    tabled = [name for name in problem if Path(name).is_file()]
    if (output or ignore) and not tabled:
        raise gs.InputError("--output and --ignore are for a problem that is a table's file.")
    from_table = partial(gs.problems.from_table, output=output, ignore=ignore or ())
    problems = [from_table(name) if name in tabled else name for name in problem]
    with executor_at(scheduler) as executor:
        given: dict[str, Any] = {"seeds": seeds, "budget": budget, "batch": batch, "path": out}
        given |= {"initial": read_initial(initial), "surrogate": surrogate, "cheap": cheap}
        given |= {"metric": metric, "target": target, "until_target": until_target}
        given |= {"gradients": gradients, "candidates": candidates, "device": device}
        given |= {"workers": workers, "compile": compile}
        result = gs.compare(problems, strategy, goal, executor=executor, **given)
    print(result.table(style, columns.split(",") if columns else None), end="")
    if out is not None:
        tables = {"runs": result.runs, "summary": result.summary(), "tests": result.tests()}
        files: dict[str, Any] = {"report.html": partial(gs.report.write, result)}
        files |= {f"{name}.csv": partial(write_csv, table) for name, table in tables.items()}
        if suite := suite_of(result):
            files["suite.pdf"] = suite.plot().savefig
            files["suite.tex"] = lambda file: file.write_text(suite.table("latex"), "utf-8")
        written = write_results(
            out, files | {"convergence.png": result.plot(None, statistic).savefig}
        )
        say(f"Wrote {', '.join(written) or 'only the runs'} in {out}.")
    if ioh is not None:
        result.to_ioh(ioh)
