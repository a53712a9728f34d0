"""The command line: argument parsing and printing. Commands import torch only when they run."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Any

import typer

from gpsample import __version__
from gpsample.cli import catalogue, compare, doctor, init, models, report, run, suggest
from gpsample.cli.common import after_imports, say, with_groups
from gpsample.core.errors import GpsampleError

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
app.command("init")(init.init)
for _command in (
    run.run,
    suggest.suggest,
    models.fit,
    models.predict,
    models.export,
    report.report,
    compare.compare,
):
    app.command(_command.__name__)(after_imports(with_groups(_command)))
app.command("doctor")(doctor.doctor)
app.command("list")(catalogue.list_names)


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context, version: bool = typer.Option(False, "--version", help="Print it.")
) -> None:
    """Decide where to run an expensive simulator next."""
    if version:
        print(f"gpsample {__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        print(context.get_help())
        raise typer.Exit


def _show_warning(message: Warning | str, *location: Any, **details: Any) -> None:
    """Print a warning without its place in our code, which means nothing at the command line."""
    say(f"Warning: {message}")


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake gets one sentence and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # tables are UTF-8 whatever the locale
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="gpsample")
        except (GpsampleError, OSError) as error:
            say(f"Error: {error}")
            sys.exit(2)
