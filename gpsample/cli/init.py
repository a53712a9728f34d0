"""`gpsample init`: a study file that works, to start from."""

from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from gpsample.cli.common import say
from gpsample.core import InputError

_FILES = "study.toml", "sim.py"


def init(folder: Annotated[Path, typer.Argument(help="Where to write them.")] = Path()) -> None:
    """Write an example study.toml, and the small simulator that it runs."""
    from gpsample.core.files import write_file

    for name in _FILES:
        if (folder / name).exists():
            raise InputError(f"{folder / name} exists already; choose another folder.")
    example = resources.files("gpsample.cli") / "example"
    for name in _FILES:
        write_file(folder / name, (example / name).read_bytes())
    say(f"Wrote study.toml and sim.py. Next: gpsample run {folder / 'study.toml'} --out runs/beam")
