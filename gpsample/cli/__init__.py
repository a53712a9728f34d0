"""The command line: argument parsing and printing. Commands import torch only when they run."""

import io
import sys
import warnings
from collections.abc import Sequence

import typer

from gpsample import __version__
from gpsample.cli import catalogue, compare, doctor, init, models, report, run, suggest
from gpsample.cli.common import after_imports, say
from gpsample.cli.sheets import with_groups
from gpsample.core.errors import GpsampleError

app = typer.Typer(add_completion=False, rich_markup_mode=None, pretty_exceptions_enable=False)
app.command("init")(init.init)
_HEAVY = run.run, suggest.suggest, models.fit, models.predict, models.export
for _command in (*_HEAVY, report.report, compare.compare):
    app.command(_command.__name__)(after_imports(with_groups(_command)))
app.command("doctor")(doctor.doctor)
app.command("list")(catalogue.list_names)


@app.callback(invoke_without_command=True)
def _top(
    context: typer.Context, version: bool = typer.Option(False, "--version", help="Print it.")
) -> None:
    """Decide where to run an expensive simulator next."""
    if version or context.invoked_subcommand is None:
        print(f"gpsample {__version__}" if version else context.get_help())
        raise typer.Exit


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A user's mistake gets one sentence and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # tables are UTF-8 whatever the locale
        sys.stdout.reconfigure(encoding="utf-8", errors="replace")
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: say(f"Warning: {message}")
        try:
            app(arguments, prog_name="gpsample")
        except (GpsampleError, OSError) as error:
            say(f"Error: {error}")
            sys.exit(2)
