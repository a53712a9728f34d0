"""`gpsample suggest`: the next designs, from a table of past results."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import gpsample as gs
from gpsample.cli.common import DeviceOption, GoalOption, SeedOption, StrategyOption, say
from gpsample.errors import InputError, unknown

if TYPE_CHECKING:
    import pandas as pd


def suggest(
    table: Annotated[Path, typer.Argument(help="A CSV file with a header and a row per run.")],
    output: Annotated[str, typer.Option(help="The result's column. The others are inputs.")],
    goal: GoalOption,
    count: Annotated[int, typer.Option(help="How many designs to suggest.")] = 10,
    bounds: Annotated[
        list[str] | None,
        typer.Option(help="NAME=LOW:HIGH or NAME=LOW:HIGH:log; by default the data's range."),
    ] = None,
    strategy: StrategyOption = None,
    seed: SeedOption = 0,
    device: DeviceOption = "auto",
) -> None:
    """Print the designs to run next, from a table of results."""
    import pandas as pd

    from gpsample import tables
    from gpsample.goals import RegionGoal

    cells = tables.read_table(table)
    x, y, pending = tables.split_results(cells, output)
    if y.isna().all():
        raise InputError(f"The column {output!r} of {table} holds no result to learn from.")
    space = _space(x, bounds or [])
    study = gs.Study(space, goal, strategy, initial=0, seed=seed, device=device)
    study.tell(x[~pending], y[~pending])
    study.add_pending(x[pending])
    points = study.ask(count)

    failed = (y.isna() & ~pending).sum()
    say(f"Read {y.count()} results, {failed} failed runs and {pending.sum()} pending ones.")
    ranges = (f"{name}={entry.low:g}:{entry.high:g}" for name, entry in space.inputs.items())
    say(f"Bounds: {', '.join(ranges)}.")
    if study.model.uninformative:
        say("Warning: The results show no pattern yet, so the predictions say little.")
    designs = pd.DataFrame(points.numpy(), columns=space.names).assign(**{output: ""})
    designs = designs[[name for name in cells.columns if name in designs.columns]]
    expected = [*study.model.predict(points)]
    expected += [study.probability(points)] if isinstance(study.goal, RegionGoal) else []
    for name, values in zip(tables.PREDICTIONS, expected, strict=False):
        designs[name] = [f"{value:.6g}" for value in values.tolist()]
    print(designs.to_csv(index=False, lineterminator="\n"), end="")


def _space(x: "pd.DataFrame", bounds: list[str]) -> "gs.Space":
    inputs = {name: gs.Real(x[name].min(), x[name].max()) for name in x.columns}
    for text in bounds:
        name, equals, limits = text.rpartition("=")
        if equals and name not in inputs:
            raise unknown("input", name, inputs)
        try:
            low, high = map(float, limits.removesuffix(":log").split(":") if equals else ())
        except ValueError:
            raise InputError(f"--bounds must look like NAME=LOW:HIGH, not {text!r}.") from None
        try:
            inputs[name] = gs.Real(low, high, log=limits.endswith(":log"))
        except InputError as error:
            raise InputError(f"--bounds {text}: {error}") from None
    if all(entry.width == 0 for entry in inputs.values()):
        raise InputError("No input varies in the table; give a range with --bounds NAME=LOW:HIGH.")
    return gs.Space(inputs)
