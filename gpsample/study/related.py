"""Reading related studies."""

import math
import os
from collections.abc import Mapping, Sequence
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


def read_related(
    related: Any,
    space: Space,
    units: Mapping[str, str],
    own: Path | None,
    stored: Sequence[Source] = (),
) -> list[Source]:
    """Each of `related`: `Previous` studies, paths and frames, in a list or by label.

    One whose files have gone is taken from the sources that the study has `stored`.
    """
    if isinstance(related, Mapping):
        labels = [*map(str, related)]
        listed = [*related.values()]
    else:
        is_list = isinstance(related, list | tuple) and not isinstance(related, Previous)
        listed = [*related] if is_list else [related]
        labels = [
            str(k) if isinstance(k, str | os.PathLike) else f"source {i}"
            for i, k in enumerate(listed, 1)
        ]
    found = []
    for label, given in zip(short_labels(labels), listed, strict=True):
        namesakes = [source for source in stored if source.label == label]
        namesakes = namesakes or [s for s in stored if Path(s.label).name == Path(label).name]
        if len(namesakes) == 1 and _has_gone(given):
            found += namesakes
            continue
        source, theirs = _read(label, given, space, units, own)
        for name in (k for k in theirs.keys() & units if k in source.inputs and k in space.inputs):
            if theirs[name] and units[name] and not same_unit(theirs[name], units[name]):
                raise InputError(
                    f"{label} has {name} in {theirs[name]}, not {units[name]}; convert it."
                )
        if not any(space.inputs[name].width for name in source.inputs.keys() & space.inputs):
            raise InputError(
                f"{label} has none of the inputs {', '.join(space.names)}; rename its own."
            )
        if len(next(iter(source.inputs.values()))) < FEWEST_RUNS:
            raise InputError(f"{label} has under {FEWEST_RUNS} results, too few to learn from.")
        found.append(source)
    return found


def require_outputs(sources: Sequence[Source], names: Sequence[str]) -> None:
    """Refuse a source that has none of the outputs `names`."""
    for source in (own for own in sources if own.outputs.keys().isdisjoint(names)):
        raise InputError(
            f"{source.label} has none of the outputs {', '.join(names)}, but only "
            f"{', '.join(source.outputs) or 'inputs'}; outputs are matched by name."
        )


def _has_gone(given: Any) -> bool:
    """Whether `given` is a path with no study or table at it."""
    if not isinstance(given, str | os.PathLike):
        return False
    path = Path(given)
    if database.is_study(path):
        return not database.locate(path).exists()
    table = path.with_name(path.name.partition(":")[0])  # less the reader's options
    return not (path.exists() or table.exists())


def _read(
    label: str, given: Any, space: Space, units: Mapping[str, str], own: Path | None
) -> tuple[Source, Mapping[str, str]]:
    """A source, and its units."""
    if isinstance(given, str | os.PathLike):
        if not database.is_study(Path(given)):
            return _of_file(label, Path(given), space, units)
        if database.locate(Path(given)) == own:
            raise InputError(f"{given} cannot be related to itself; its own runs count already.")
        given = Previous.read(Path(given))
    if isinstance(given, Previous):
        return source_of(label, given), given.stored.get("units", {})
    if not hasattr(given, "select_dtypes"):
        raise InputError(
            f"related takes studies, their folders, tables and frames, not {given!r:.80}."
        )
    inputs = {
        k: [*given[k].astype(object).where(given[k].notna(), None)]
        for k in space.names
        if k in given
    }
    numbers = given.select_dtypes(["number", "bool"]).astype(float)
    outputs = {str(k): _numbers(numbers[k]) for k in numbers if k not in inputs}
    return Source(
        label, {k: [*map(_plain, own)] for k, own in inputs.items()}, outputs, {}
    ), units_of(given)


def source_of(label: str, study: Previous) -> Source:
    """The runs of a `study` that succeeded, at its last level of fidelity."""
    space = study.space
    runs = [r for r in study.records if r.status in ("ok", "partial")]
    costs = space.cost_of(Records(space).points(runs)).tolist()
    runs = [run for run, cost in zip(runs, costs, strict=True) if cost == 1]
    points, names = (
        [space.point(r.x) for r in runs],
        dict.fromkeys(k for r in runs for k in r.outputs if k not in r.curves),
    )
    inputs = {name: [point[name] for point in points] for name in space.names}
    outputs = {k: _numbers(r.outputs.get(k, math.nan) for r in runs) for k in names}
    return Source(label, inputs, outputs, _senses(study.stored))


def _of_file(
    label: str, path: Path, space: Space, units: Mapping[str, str]
) -> tuple[Source, Mapping[str, str]]:
    from gpsample.io.tables import load_table  # pandas is slow to import

    table = load_table(path)
    columns = table.columns_for(space.names, units)
    table.warn_of_omissions()
    inputs: dict[str, list[Any]] = {}
    for name, column in columns.items():
        if isinstance(space.inputs[name], Choice):
            inputs[name] = [cell or None for cell in table.text(column)]
        else:
            inputs[name] = _numbers(table.numbers(column, ""))
    others = [k for k in table.cells if k not in columns.values() and not table.is_text(k)]
    outputs = {column: _numbers(table.results(column, "")) for column in others}
    # `mass [g]` stands for mass. Its unit does not matter, as an output's scale is fitted.
    bare = matched([parts_of(column)[0] for column in others], others)
    outputs = {name: outputs[column] for name, column in bare.items()} | outputs
    theirs = {name: table.unit_of(column) for name, column in columns.items()}
    return Source(label, inputs, outputs, {}), theirs


def _senses(stored: Mapping[str, Any]) -> dict[str, int]:
    try:
        senses = settings.decode(stored["goal"]).senses
    except (KeyError, settings.NotStoredError):
        return {}
    return dict(zip(stored.get("named", ()), senses, strict=False))


def _numbers(values: Any) -> list[float | None]:
    return [float(value) if math.isfinite(value) else None for value in values]


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value
