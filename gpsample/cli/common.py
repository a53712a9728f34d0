"""What the commands share."""

import sys
from typing import Annotated

import typer

GoalOption = Annotated[
    str,
    typer.Option(help="min, max, band:LOW:HIGH, near-min:SHARE, near-max:SHARE or approximate."),
]
StrategyOption = Annotated[
    str | None, typer.Option(help="A name with options, such as qor:distance=0.7.")
]
SeedOption = Annotated[int, typer.Option(help="The same seed gives the same points.")]
DeviceOption = Annotated[str, typer.Option(help="auto, cpu or cuda.")]


def say(message: str) -> None:
    """Print to standard error, which leaves standard output to tables."""
    print(message, file=sys.stderr)
