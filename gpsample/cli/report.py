"""`gpsample report`: one page about a run, a comparison or a table."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import gpsample as gs
from gpsample.cli.common import GOAL_HELP, DeviceOption, OverwriteOption, require_writable_out, say
from gpsample.cli.table_options import (
    Columns,
    ConstraintOption,
    DerivedOption,
    Form,
    MeasuredOption,
    RelationsOption,
    ScatterOption,
    explain_reading,
)
from gpsample.core import InputError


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
    from gpsample.cli.table_question import TableQuestion
    from gpsample.study.storage.database import is_study

    require_writable_out(out, source, overwrite)
    path = Path(source)
    if is_study(path):
        if constraint or derived or measured or scatter or columns != Columns():
            raise InputError(f"Columns and constraints are for a table, but {source} is a run.")
        subject = _load(path, goal, device)
    else:
        table = form.read(source, columns)
        question = TableQuestion(
            goal=goal or ("match" if measured else "approximate"),
            constraints=constraint or (),
            keeps_relations=relations,
            derived=derived or (),
            measured=measured,
            scatter=scatter or (),
        )
        subject, runs = study_of(table, columns, question, device=device)
        explain_reading(table, runs)
    out = out or _page_beside(path, brief)
    gs.report.write(subject, out, title=title, brief=brief, overwrite=overwrite)
    say(f"Wrote {out}.")


def _load(path: Path, goal: str | None, device: str) -> "gs.Study | gs.Comparison":
    """Return the comparison at `path`; or the study, under any other `goal` that is given."""
    if (path / "settings.json").exists():
        return gs.Comparison.load(path)
    if goal:
        return gs.Study.load(path, device=device, goal=goal)
    return gs.Study.load(path, device=device)


def _page_beside(source: Path, brief: bool) -> Path:
    """Return where the page goes by default: in the `source` folder, or beside that file."""
    plain_name = "brief.html" if brief else "report.html"
    if source.is_dir():
        return source / plain_name
    if source.stem in ("study", "-"):  # a study's own file, or standard input
        return source.with_name(plain_name)
    return source.with_name(f"{source.stem}-brief.html" if brief else f"{source.stem}.html")
