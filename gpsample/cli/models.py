"""`gpsample fit`, `predict` and `export`: a model of a table, its answers, and a file of it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

import gpsample as gs
from gpsample.cli.common import DeviceOption, OverwriteOption, require_writable_out, say
from gpsample.cli.table_options import Columns, Form, TableArgument, explain_reading

if TYPE_CHECKING:
    import pandas as pd

    from gpsample.io.tables import Table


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
    from gpsample.cli.row_per_run import by_run, with_curves
    from gpsample.io.tables import to_csv
    from gpsample.io.tables.columns import names
    from gpsample.io.tables.writing import rounded

    require_writable_out(out, table, overwrite)
    cells, columns, curves = by_run(form.read(table, columns), columns)
    roles, _ = roles_of(cells, columns)
    runs = settled_runs(cells, roles)
    logged = [name for name in names(cells, columns.log or ()) if name in runs.y]
    may_warp = kernel == "flexible" if warp is None else warp
    kriging = gs.Kriging(
        kernel,
        trend,
        window=_read_window(window),
        warp="auto" if may_warp else None,
        objective=objective,
    )
    crashed = runs.y.isna().all(axis=1) & ~runs.pending
    model = gs.Emulator.fit(
        runs.space,
        runs.x,
        with_curves(runs.y, curves),
        log=logged,
        kriging=kriging,
        units=cells.units,
        device=device,
        noise=runs.noise,
        failed=columns.failed,
        gradients=runs.gradients or None,
        by_row=columns.by_row,
        joint=columns.groups,
        crashed=crashed.to_numpy(),
    )
    explain_reading(cells, runs)
    print(to_csv(rounded(model.summary())), end="")
    for name in model.models:
        is_plain_number = not may_warp and name not in logged and name not in curves
        _say_accuracy(model, name, may_advise_log=is_plain_number)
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

    emulator = _load_emulator(model, device)
    cells = form.read(table)
    predictions = emulator.predict(points_of(cells, emulator.space, emulator.units))
    # The predictions of an earlier command make way for the new ones.
    given = {name: cells.values(name) for name in cells.cells if not is_prediction(cells, name)}
    print(to_csv(beside(pd.DataFrame(given), rounded(predictions, emulator.spans))), end="")
    for remark in cells.remarks:
        say(remark)
    _warn_of_guesses(predictions, cells)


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

    subject: gs.Study | gs.Emulator
    if is_study(model):
        subject = gs.Study.load(model, device="cpu")
    else:
        subject = gs.Emulator.load(model, device="cpu")
    subject.export(to, std=std, outputs=output or None, binary=binary, overwrite=overwrite)
    say(f"Wrote {to}.")


def _read_window(window: int | None) -> int | Literal["auto"] | None:
    """Return the value of --window as `Kriging` takes it, where None means all the rows."""
    if window is None:
        return "auto"
    return None if window == 0 else window


def _say_accuracy(model: "gs.Emulator", name: str, may_advise_log: bool) -> None:
    say(f"{model.describe(name)}.")
    diagnosis = model.diagnose(name)
    for doubt in diagnosis.doubts():
        say(f"Warning: Do not trust the model of {name}: {doubt}.")
    if may_advise_log and diagnosis.skewed:
        say(f"{name} is skewed, so a log transform may suit it better: add --log '{name}'.")


def _load_emulator(path: Path, device: str) -> "gs.Emulator":
    """Return the model in a file, or that of the study in a folder or a file."""
    from gpsample.study.storage.database import is_study

    if is_study(path):
        return gs.Study.load(path, device=device).emulator()
    return gs.Emulator.load(path, device)


def _warn_of_guesses(predictions: "pd.DataFrame", table: "Table") -> None:
    """Warn of the rows of the `table` that would crash, and of those that are extrapolated."""
    is_guess = predictions.extrapolated
    is_crash = is_guess & (predictions.get("crash_probability", 0) > 0.5)
    rows_by_reason = {
        "are likelier than not to crash, so no result is to be expected there": is_crash,
        "lie away from the model's samples, so their predictions are extrapolation": (
            is_guess & ~is_crash
        ),
    }
    for reason, rows in rows_by_reason.items():
        if rows.any():
            first_line = table.lines[int(rows.argmax())]
            say(
                f"Warning: {rows.sum()} of {len(predictions)} rows, from line {first_line}, "
                f"{reason}; the column extrapolated marks them."
            )
