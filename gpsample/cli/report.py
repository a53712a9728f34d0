"""`gpsample report`: one page about a run, a comparison or a table."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import gpsample as gs
from gpsample.cli.common import GOAL_HELP, DeviceOption, OverwriteOption, require_other, say
from gpsample.cli.sheets import (
    Columns,
    ConstraintOption,
    DerivedOption,
    Form,
    MeasuredOption,
    RelationsOption,
    ScatterOption,
    tell_of,
)


def report(
    source: Annotated[str, Argument(help="A run's or a comparison's folder, or a table.")],
    *,
    out: Annotated[Path | None, Option(help="The page; by default beside the source.")] = None,
    title: Annotated[str | None, Option(help="The heading; by default the question.")] = None,
    brief: Annotated[bool, Option("--brief", help="The first screen alone, fit to print.")] = False,
    goal: Annotated[str | None, Option(help=GOAL_HELP)] = None,
    constraint: ConstraintOption = None,
    relations: RelationsOption = True,
    derived: DerivedOption = None,
    measured: MeasuredOption = None,
    scatter: ScatterOption = None,
    columns: Columns,
    form: Form,
    device: DeviceOption = "auto",
    overwrite: OverwriteOption = False,
) -> None:
    """Write an HTML page that works offline. A study may still be running."""
    from gpsample.cli.from_table import study_of
    from gpsample.study.storage.database import is_study

    require_other(out, source, overwrite)
    path = Path(source)
    subject: gs.Study | gs.Comparison
    if is_study(path):
        if constraint or derived or measured or scatter or columns != Columns():
            raise gs.InputError(f"Columns and constraints are for a table, but {source} is a run.")
        if (path / "settings.json").exists():
            subject = gs.Comparison.load(path)
        else:
            subject = gs.Study.load(path, device=device, **{"goal": goal} if goal else {})
    else:
        table = form.read(source, columns)
        goal = goal or ("match" if measured else "approximate")
        more: dict[str, Any] = {"derived": derived, "measured": measured, "scatter": scatter}
        subject, results = study_of(
            table, columns, goal, constraint, relations, device=device, **more
        )
        tell_of(table, results)
    name = "brief" if brief else "report"
    if out is None and path.is_dir():
        out = path / f"{name}.html"
    stem = name if path.stem in ("study", "-") else path.stem + "-brief" * brief
    out = out or path.with_name(f"{stem}.html")
    gs.report.write(subject, out, title=title, brief=brief, overwrite=overwrite)
    say(f"Wrote {out}.")
