"""`gpsample run`: a whole study of a built-in problem."""

from pathlib import Path
from typing import Annotated

import typer

import gpsample as gs
from gpsample.cli.common import (
    BatchOption,
    BudgetOption,
    CheapOption,
    DeviceOption,
    GoalOption,
    InitialOption,
    SeedOption,
    StrategyOption,
    read_initial,
    say,
)


def run(
    problem: Annotated[str, typer.Argument(help="A built-in problem; see `gpsample list`.")],
    goal: GoalOption,
    budget: BudgetOption,
    batch: BatchOption = None,
    initial: InitialOption = None,
    strategy: StrategyOption = None,
    stop: Annotated[
        list[str] | None, typer.Option(help="A rule that ends the run early, such as target:0.4.")
    ] = None,
    cheap: CheapOption = False,
    seed: SeedOption = 0,
    device: DeviceOption = "auto",
    out: Annotated[
        Path | None, typer.Option(help="A folder for samples.csv and samples.png.")
    ] = None,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace an earlier run.")] = False,
) -> None:
    """Sample a built-in problem. Without --out, the samples go to standard output."""
    from gpsample.tables import write_csv

    function = gs.problems.get(problem)
    design = read_initial(initial)
    constraints = function.cheap_constraints if cheap else function.constraints
    study = gs.Study(function.space, goal, strategy, constraints, design, seed, device)
    if out is not None and (out / "samples.csv").exists() and not overwrite:
        raise gs.InputError(f"{out} already holds a run; choose another --out, or add --overwrite.")

    def save(study: gs.Study) -> None:
        if out is not None:
            out.mkdir(parents=True, exist_ok=True)
            write_csv(study.to_frame(), out / "samples.csv")

    gs.advance(
        study,
        function.simulate,
        budget=budget,
        batch=batch,
        vectorized=True,
        stop=stop,
        callback=save,
    )
    say(study.summary())
    if out is None:
        print(study.to_frame().to_csv(index=False, lineterminator="\n"), end="")
    else:
        study.plot().savefig(out / "samples.png")
        say(f"Wrote samples.csv and samples.png in {out}.")
