"""`gpsample init`: a study file that works, to start from."""

from importlib import resources
from pathlib import Path
from typing import Annotated

import typer

from gpsample.cli.common import say
from gpsample.core import InputError


def init(folder: Annotated[Path, typer.Argument(help="Where to write them.")] = Path()) -> None:
    """Write an example study.toml, and the small simulator that it runs."""
    from gpsample.core.files import write_file

    names, source = ("study.toml", "sim.py"), resources.files("gpsample.cli") / "example"
    if taken := [folder / name for name in names if (folder / name).exists()]:
        raise InputError(f"{taken[0]} exists already; choose another folder.")
    for name in names:
        write_file(folder / name, (source / name).read_bytes())
    say(f"Wrote study.toml and sim.py. Next: gpsample run {folder / names[0]} --out runs/beam")
