"""`gpsample fit`, `predict` and `export`: a model of a table, its answers, and a file of it."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import gpsample as gs
from gpsample.cli.common import DeviceOption, OverwriteOption, require_other, say
from gpsample.cli.sheets import Columns, Form, TableArgument, tell_of


def fit(
    table: TableArgument,
    *,
    columns: Columns,
    out: Annotated[Path | None, Option(help="Where to save the model, such as model.npz.")] = None,
    kernel: Annotated[str, Option(help="Such as auto, gaussian or matern52.")] = "flexible",
    warp: Annotated[
        bool | None, Option(help="Whether an output may be warped; by default with flexible.")
    ] = None,
    trend: Annotated[str, Option(help="constant, linear or quadratic.")] = "constant",
    window: Annotated[
        int | None,
        Option(help="Predict from so many nearest rows, or 0 for all. Past 5,000 rows it is 100."),
    ] = None,
    objective: Annotated[
        str, Option(help="likelihood; or with --kernel, loo or variogram.")
    ] = "likelihood",
    form: Form,
    device: DeviceOption = "auto",
    overwrite: OverwriteOption = False,
) -> None:
    """Fit a model, and print its accuracy, its noise and each input's importance."""
    from gpsample.cli.from_table import roles_of
    from gpsample.cli.roles import settled_runs
    from gpsample.cli.shapes import by_run, with_curves
    from gpsample.io.tables import to_csv
    from gpsample.io.tables.columns import names
    from gpsample.io.tables.writing import rounded

    require_other(out, table, overwrite)
    cells, columns, curves = by_run(form.read(table, columns), columns)
    results = settled_runs(cells, roles_of(cells, columns)[0])
    logged = [name for name in names(cells, columns.log or ()) if name in results.y]
    warped = kernel == "flexible" if warp is None else warp
    how: dict[str, Any] = {"warp": "auto" if warped else None, "objective": objective}
    kriging = gs.Kriging(kernel, trend, window="auto" if window is None else window or None, **how)
    settings: dict[str, Any] = {
        "log": logged,
        "kriging": kriging,
        "units": cells.units,
        "noise": results.noise,
    }
    settings |= {"gradients": results.gradients or None, "by_row": columns.by_row}
    settings["failed"] = columns.failed
    settings["crashed"] = (results.y.isna().all(axis=1) & ~results.pending).to_numpy()
    y, settings["joint"] = with_curves(results.y, curves), columns.groups
    model = gs.Emulator.fit(results.space, results.x, y, device=device, **settings)
    tell_of(cells, results)
    print(to_csv(rounded(model.summary())), end="")
    for name in model.models:
        say(f"{model.describe(name)}.")
        for doubt in (found := model.diagnose(name)).doubts():
            say(f"Warning: Do not trust the model of {name}: {doubt}.")
        if found.skewed and name not in (*logged, *curves) and not warped:
            say(f"{name} is skewed, so a log transform may suit it better: add --log '{name}'.")
    if out is not None:
        model.save(out, overwrite=overwrite)
        say(f"Wrote {out}.")


def predict(
    model: Annotated[Path, Argument(help="A file that `gpsample fit` wrote, or a study.")],
    table: TableArgument,
    *,
    form: Form,
    device: DeviceOption = "auto",
) -> None:
    """Print a table with a model's predictions added. Columns are matched by name."""
    import pandas as pd

    from gpsample.io.tables import to_csv
    from gpsample.io.tables.columns import is_prediction
    from gpsample.io.tables.points import points_of
    from gpsample.io.tables.writing import beside, rounded

    emulator, cells = _emulator(model, device), form.read(table)
    answers = emulator.predict(points_of(cells, emulator.space, emulator.units))
    given = pd.DataFrame({n: cells.values(n) for n in cells.cells if not is_prediction(cells, n)})
    print(to_csv(beside(given, rounded(answers, emulator.spans))), end="")
    for remark in cells.remarks:
        say(remark)
    crashing = answers.extrapolated & (answers.get("crash_probability", 0) > 0.5)
    warnings = {
        "are likelier than not to crash, so no result is to be expected there": crashing,
        "lie away from the model's samples, so their predictions are extrapolation": (
            answers.extrapolated & ~crashing
        ),
    }
    for words, rows in warnings.items():
        if rows.any():
            line = cells.lines[int(rows.argmax())]
            say(
                f"Warning: {rows.sum()} of {len(answers)} rows, from line {line}, {words}; the "
                "column extrapolated marks them."
            )


def export(
    model: Annotated[Path, Argument(help="A study, or a file that `gpsample fit` wrote.")],
    *,
    to: Annotated[Path, Option(help="A file that ends in .py, .c, .onnx or .fmu.")],
    std: Annotated[bool, Option("--std", help="Give the stds and 95% intervals too.")] = False,
    output: Annotated[list[str] | None, Option(help="Only this output; repeat for more.")] = None,
    binary: Annotated[
        bool, Option(help="Whether an FMU gets a binary, which needs a C compiler.")
    ] = True,
    overwrite: OverwriteOption = False,
) -> None:
    """Write a model as a file that predicts without gpsample, for another tool."""
    from gpsample.study.storage.database import is_study

    subject = (
        gs.Study.load(model, device="cpu") if is_study(model) else gs.Emulator.load(model, "cpu")
    )
    subject.export(to, std=std, outputs=output or None, binary=binary, overwrite=overwrite)
    say(f"Wrote {to}.")


def _emulator(path: Path, device: str) -> "gs.Emulator":
    """The model in a file, or that of the study in a folder or a file."""
    from gpsample.study.storage.database import is_study

    if is_study(path):
        return gs.Study.load(path, device=device).emulator()
    return gs.Emulator.load(path, device)
