"""Reading new outputs from the files that a program's earlier runs left."""

import json
import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from gpsample.core import InputError, warn
from gpsample.running.command import Command
from gpsample.study.study import Study


def folder_beside(path: Path) -> Path:
    """Where the evaluations of the study in the file `path` go."""
    return path.with_name("evaluations" if path.stem == "study" else f"{path.stem}-evaluations")


def reparse(study: Study, command: Any) -> None:
    """Give each run that succeeded the `command`'s outputs that it lacks. Nothing is run."""
    if not (isinstance(command, Command) and command.outputs):
        raise InputError("reparse needs a program with outputs, whose patterns it looks for.")
    homes = [command.folder] if command.folder else [*map(folder_beside, study.paths)]
    results, faults = dict[int, Any](), []
    for row, (number, point, known) in study.told().items():
        if wanted := [name for name in command.outputs if not {name, f"{name}.real"} & known]:
            folder = next(_folders(homes, number, point), None)
            found, fault = (
                ({}, f"run {number} left no folder")
                if folder is None
                else command.reread(folder, wanted)
            )
            faults += [fault] * bool(fault)
            results |= {row: found} if found else {}
    if faults and not results:
        raise InputError(f"No new output could be read again; {faults[0].rstrip('.')}.")
    study.amend([*results], [*results.values()])
    if faults:
        warn(f"{len(faults)} runs still lack an output. The first: {faults[0].rstrip('.')}.")


def _folders(homes: list[Path], number: int, point: Mapping[str, Any]) -> Iterator[Path]:
    """Those of the run with this `number` that were of this `point`, the last try first."""
    for home in homes:
        tries = [*home.glob(f"{number:05}"), *home.glob(f"{number:05}-*")]
        for folder in sorted(tries, key=lambda own: (len(own.name), own.name), reverse=True):
            try:
                given = json.loads((folder / "inputs.json").read_text("utf-8"))
            except (OSError, ValueError):
                continue
            if all(_same(value, point.get(name, value)) for name, value in given.items()):
                yield folder


def _same(one: Any, other: Any) -> bool:
    return (
        math.isclose(one, other) if isinstance(one, float) and other is not None else one == other
    )
