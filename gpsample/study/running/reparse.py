"""Reading outputs again from the files that a program's earlier runs left."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from gpsample.core import InputError, warn
from gpsample.core.scrubbing import scrubbed
from gpsample.study.ledger import Ledger
from gpsample.study.rereading import Rereading
from gpsample.study.running.command import Command
from gpsample.study.running.execution import ended_badly
from gpsample.study.running.identity import identity_of
from gpsample.study.study import Study


@dataclass
class _Readings:
    """What the folders of a study's runs gave.

    Attributes:
        outputs: By the row of a finished run, the outputs that were read, by name.
        faults: Why runs still lack an output.
        outdated: How many runs have no folder, and so still have a value from an old pattern.
    """

    outputs: dict[int, dict[str, Any]] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    outdated: int = 0


def folder_beside(path: Path) -> Path:
    """Return where the evaluations of the study in the file `path` go."""
    return path.with_name("evaluations" if path.stem == "study" else f"{path.stem}-evaluations")


def reparse(study: Study, command: Command, accepted: bool) -> None:
    """Read the outputs that each run lacks, and those whose patterns have changed. Nothing is run.

    A run that has no folder keeps a value from an old pattern only if that is `accepted`.
    """
    ledger = study._ledger
    identity = identity_of(command)
    stale = ledger.provenance.changed_patterns(identity, ledger.told_outputs)
    readings = _read_folders(study, command, stale)
    faults = readings.faults
    outdated = readings.outdated

    names_read = {name for outputs in readings.outputs.values() for name in outputs}
    if faults and not (names_read and names_read.issuperset(stale)):
        raise InputError(f"No new output could be read again; {faults[0].rstrip('.')}.")
    if outdated and not accepted:
        raise InputError(
            f"{outdated} runs left no folder to read {', '.join(stale)} from again; add "
            'changed="accept" (--changed accept) if their values still hold.'
        )

    _replace_outputs(ledger, readings.outputs, stale)
    ledger.provenance.adopt(identity)
    if outdated:
        caveat = f"{outdated} results have {', '.join(stale)} from an earlier pattern."
        ledger.provenance.note(caveat)
    incomplete = len(faults) - outdated
    if incomplete > 0:
        warn(f"{incomplete} runs still lack an output. The first: {faults[0].rstrip('.')}.")


def _read_folders(study: Study, command: Command, stale: list[str]) -> _Readings:
    """Look in each run's folder for the `stale` outputs, and for those that it lacks."""
    homes = [command.folder] if command.folder else [folder_beside(path) for path in study._paths]
    readings = _Readings()
    for row, run in enumerate(study._ledger.records.finished):
        known = [name for name in command.outputs if {name, f"{name}.real"} & run.outputs.keys()]
        wanted = [name for name in command.outputs if name in stale or name not in known]
        if not wanted or ended_badly(run.error):
            continue
        folder = _folder_of(homes, run.id, study.space.point(run.x))
        if folder is None:
            if any(name in known for name in stale):
                readings.outdated += 1
            if run.status != "failed":
                readings.faults.append(f"run {run.id} left no folder")
            continue
        outputs, fault = command.reread(folder, wanted)
        if fault and run.status == "failed":
            continue
        readings.outputs[row] = outputs
        if fault:
            readings.faults.append(scrubbed(fault))
    return readings


def _replace_outputs(ledger: Ledger, outputs: dict[int, dict[str, Any]], stale: list[str]) -> None:
    """Give finished runs, by row, these `outputs` in place of their `stale` ones.

    All are read before any run changes, and they are stored with the next commit.
    """
    finished = ledger.records.finished
    reader = replace(ledger.reader, settled=ledger.reader.settled or bool(ledger.told_outputs))
    if stale:
        reader = replace(reader, forms={})
    rereading = Rereading.of(ledger.records, reader)
    results = {
        row: rereading.result(finished[row], more=values, without=stale)
        for row, values in outputs.items()
    }
    for row, result in results.items():
        rereading.take(finished[row], result)
        rereading.changed.append(finished[row])  # a curve may have changed, and kept its mean
    rereading.mark_partial()
    ledger.adopt(rereading)


def _folder_of(homes: list[Path], number: int, point: Mapping[str, Any]) -> Path | None:
    """The folder of the last try of the run with this `number` and this `point`."""
    for home in homes:
        tries = [*home.glob(f"{number:05}"), *home.glob(f"{number:05}-*")]
        for folder in sorted(tries, key=lambda path: (len(path.name), path.name), reverse=True):
            try:
                inputs = json.loads((folder / "inputs.json").read_text("utf-8"))
            except (OSError, ValueError):
                continue
            if all(_is_same(value, point.get(name, value)) for name, value in inputs.items()):
                return folder
    return None


def _is_same(written: Any, recorded: Any) -> bool:
    if isinstance(written, float) and recorded is not None:
        return math.isclose(written, recorded)
    return written == recorded
