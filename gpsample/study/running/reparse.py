"""Reading outputs again from the files that a program's earlier runs left."""

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gpsample.core import InputError, warn
from gpsample.core.scrubbing import scrubbed
from gpsample.study.running.command import Command, ended_badly
from gpsample.study.running.identity import identity_of
from gpsample.study.study import Study


def folder_beside(path: Path) -> Path:
    """Where the evaluations of the study in the file `path` go."""
    return path.with_name("evaluations" if path.stem == "study" else f"{path.stem}-evaluations")


def reparse(study: Study, command: Command, accepted: bool) -> None:
    """Read the outputs that each run lacks, and those whose patterns have changed. Nothing is run.

    A run that has no folder keeps a value from an old pattern only if that is `accepted`.
    """
    ledger = study._ledger
    identity = identity_of(command)
    stale = ledger.provenance.changed_patterns(identity, ledger.told_outputs)
    homes = [command.folder] if command.folder else [*map(folder_beside, study._paths)]
    results: dict[int, dict[str, Any]] = {}
    faults: list[str] = []
    kept = 0
    for row, run in enumerate(ledger.records.finished):
        known = [name for name in command.outputs if {name, f"{name}.real"} & run.outputs.keys()]
        wanted = [name for name in command.outputs if name in stale or name not in known]
        if not wanted or ended_badly(run.error):
            continue
        folder = _folder_of(homes, run.id, study.space.point(run.x))
        if folder is None:
            kept += any(name in known for name in stale)
            faults += [f"run {run.id} left no folder"] if run.status != "failed" else []
            continue
        found, fault = command.reread(folder, wanted)
        if run.status != "failed" or not fault:
            results[row] = found
            faults += [scrubbed(fault)] if fault else []

    read = {name for found in results.values() for name in found}
    if faults and (not read or not read.issuperset(stale)):
        raise InputError(f"No new output could be read again; {faults[0].rstrip('.')}.")
    if kept and not accepted:
        raise InputError(
            f"{kept} runs left no folder to read {', '.join(stale)} from again; add "
            'changed="accept" (--changed accept) if their values still hold.'
        )
    ledger.reread(results, stale, identity)
    if kept:
        ledger.provenance.note(f"{kept} results have {', '.join(stale)} from an earlier pattern.")
    if len(faults) > kept:
        warn(f"{len(faults) - kept} runs still lack an output. The first: {faults[0].rstrip('.')}.")


def _folder_of(homes: list[Path], number: int, point: Mapping[str, Any]) -> Path | None:
    """That of the last try of the run with this `number` and this `point`."""
    for home in homes:
        tries = [*home.glob(f"{number:05}"), *home.glob(f"{number:05}-*")]
        for folder in sorted(tries, key=lambda path: (len(path.name), path.name), reverse=True):
            try:
                given = json.loads((folder / "inputs.json").read_text("utf-8"))
            except (OSError, ValueError):
                continue
            if all(_same(value, point.get(name, value)) for name, value in given.items()):
                return folder
    return None


def _same(one: Any, other: Any) -> bool:
    return (
        math.isclose(one, other) if isinstance(one, float) and other is not None else one == other
    )
