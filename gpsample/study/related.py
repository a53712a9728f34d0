"""Reading related studies from other studies, tables and frames."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from gpsample.core import InputError
from gpsample.core.names import matched, parts_of, same_unit, units_of
from gpsample.space.inputs import Choice
from gpsample.space.space import Space
from gpsample.study.storage import database, settings
from gpsample.study.storage.previous import Previous
from gpsample.study.storage.records import Records
from gpsample.study.storage.secrets import short_labels
from gpsample.transfer.sources import FEWEST_RUNS, Source

Units = Mapping[str, str]


def read_related(
    related: Any,
    space: Space,
    units: Units,
    study_file: Path | None,
    stored: Sequence[Source] = (),
) -> list[Source]:
    """Return a source for each of `related`: `Previous` studies, paths and frames.

    They come in a list or by label. One whose files have gone is taken from the sources that the
    study has `stored`.
    """
    sources = []
    for label, given in _labelled(related):
        namesakes = _namesakes(label, stored)
        if len(namesakes) == 1 and _has_gone(given):
            sources.append(namesakes[0])
            continue
        source, source_units = _read(label, given, space, units, study_file)
        _require_usable(source, source_units, space, units)
        sources.append(source)
    return sources


def require_outputs(sources: Sequence[Source], names: Sequence[str]) -> None:
    """Refuse a source that has none of the outputs `names`."""
    for source in sources:
        if source.outputs.keys().isdisjoint(names):
            raise InputError(
                f"{source.label} has none of the outputs {', '.join(names)}, but only "
                f"{', '.join(source.outputs) or 'inputs'}; outputs are matched by name."
            )


def source_of(label: str, study: Previous) -> Source:
    """Return the runs of a `study` that succeeded, at its last level of fidelity."""
    space = study.space
    records = Records(space, study.records)
    runs = records.with_results
    costs = space.cost_of(records.points(runs)).tolist()
    runs = [run for run, cost in zip(runs, costs, strict=True) if cost == 1]

    points = [space.point(run.x) for run in runs]
    inputs = {name: [point[name] for point in points] for name in space.names}
    names = dict.fromkeys(name for run in runs for name in run.outputs if name not in run.curves)
    outputs = {name: _numbers(run.outputs.get(name, math.nan) for run in runs) for name in names}
    return Source(label, inputs, outputs, senses=_senses(study.stored))


def has_enough_runs(source: Source) -> bool:
    """Return whether a model can be learnt from the `source`, which has at least one input."""
    first_column = next(iter(source.inputs.values()))
    return len(first_column) >= FEWEST_RUNS


def _labelled(related: Any) -> list[tuple[str, Any]]:
    """Each of `related` after its label: its key, its path, or else its place in the list."""
    if isinstance(related, Mapping):
        entries = list(related.values())
        labels = [str(key) for key in related]
    else:
        is_list = isinstance(related, list | tuple) and not isinstance(related, Previous)
        entries = list(related) if is_list else [related]
        labels = [
            str(entry) if isinstance(entry, str | os.PathLike) else f"source {place}"
            for place, entry in enumerate(entries, 1)
        ]
    return list(zip(short_labels(labels), entries, strict=True))


def _namesakes(label: str, sources: Sequence[Source]) -> list[Source]:
    """The `sources` with this `label`, or failing that with its file name."""
    exact = [source for source in sources if source.label == label]
    return exact or [source for source in sources if Path(source.label).name == Path(label).name]


def _has_gone(given: Any) -> bool:
    """Whether `given` is a path with no study or table at it."""
    if not isinstance(given, str | os.PathLike):
        return False
    path = Path(given)
    if database.is_study(path):
        return not database.locate(path).exists()
    table = path.with_name(path.name.partition(":")[0])  # less the reader's options
    return not (path.exists() or table.exists())


def _require_usable(source: Source, source_units: Units, space: Space, units: Units) -> None:
    """Refuse a `source` in other units, with no input in common, or with too few runs."""
    common = [name for name in source.inputs if name in space.inputs]
    for name in common:
        theirs = source_units.get(name)
        ours = units.get(name)
        if theirs and ours and not same_unit(theirs, ours):
            raise InputError(f"{source.label} has {name} in {theirs}, not {ours}; convert it.")
    if not any(space.inputs[name].width for name in common):
        raise InputError(
            f"{source.label} has none of the inputs {', '.join(space.names)}; rename its own."
        )
    if not has_enough_runs(source):
        raise InputError(f"{source.label} has under {FEWEST_RUNS} results, too few to learn from.")


def _read(
    label: str, given: Any, space: Space, units: Units, study_file: Path | None
) -> tuple[Source, Units]:
    """A source, and its units."""
    if isinstance(given, str | os.PathLike):
        path = Path(given)
        if not database.is_study(path):
            return _from_table(label, path, space, units)
        if database.locate(path) == study_file:
            raise InputError(f"{given} cannot be related to itself; its own runs count already.")
        given = Previous.read(path)
    if isinstance(given, Previous):
        return source_of(label, given), given.stored.get("units", {})
    if hasattr(given, "select_dtypes"):
        return _from_frame(label, given, space), units_of(given)
    raise InputError(f"related takes studies, their folders, tables and frames, not {given!r:.80}.")


def _from_frame(label: str, frame: Any, space: Space) -> Source:
    """A pandas frame's columns for the inputs of `space`, with its other numbers as outputs."""
    inputs = {name: _cells(frame[name]) for name in space.names if name in frame}
    numeric = frame.select_dtypes(["number", "bool"]).astype(float)
    outputs = {str(name): _numbers(numeric[name]) for name in numeric if name not in inputs}
    return Source(label, inputs, outputs, senses={})


def _from_table(label: str, path: Path, space: Space, units: Units) -> tuple[Source, Units]:
    from gpsample.io.tables import load_table  # pandas is slow to import

    table = load_table(path)
    input_columns = table.columns_for(space.names, units)
    table.warn_of_omissions()
    inputs: dict[str, list[Any]] = {}
    for name, column in input_columns.items():
        if isinstance(space.inputs[name], Choice):
            inputs[name] = [cell or None for cell in table.text(column)]
        else:
            inputs[name] = _numbers(table.numbers(column, ""))

    output_columns = [
        column
        for column in table.cells
        if column not in input_columns.values() and not table.is_text(column)
    ]
    outputs = {column: _numbers(table.results(column, "")) for column in output_columns}
    # `mass [g]` stands for mass. Its unit does not matter, as an output's scale is fitted.
    bare_names = matched([parts_of(column)[0] for column in output_columns], output_columns)
    outputs = {name: outputs[column] for name, column in bare_names.items()} | outputs

    table_units = {name: table.unit_of(column) for name, column in input_columns.items()}
    return Source(label, inputs, outputs, senses={}), table_units


def _senses(stored: Mapping[str, Any]) -> dict[str, int]:
    """By output, 1 if the `stored` goal minimised it and −1 if it maximised it."""
    try:
        senses = settings.decode(stored["goal"]).senses
    except (KeyError, settings.NotStoredError):
        return {}
    return dict(zip(stored.get("named", ()), senses, strict=False))


def _numbers(values: Iterable[Any]) -> list[float | None]:
    return [float(value) if math.isfinite(value) else None for value in values]


def _cells(series: Any) -> list[Any]:
    """The values of a pandas series as plain Python ones, with None for a gap."""
    cells = series.astype(object).where(series.notna(), None)
    return [cell.item() if hasattr(cell, "item") else cell for cell in cells]
