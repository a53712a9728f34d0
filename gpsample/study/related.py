"""Reading related studies."""

import math
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from gpsample.core import InputError
from gpsample.core.names import same_unit, units_of
from gpsample.models.related.sources import FEWEST_RUNS, Source
from gpsample.question import Choice, Space
from gpsample.storage import database, settings
from gpsample.storage.previous import Previous
from gpsample.storage.records import Records


def read_related(
    related: Any, space: Space, units: Mapping[str, str], own: Path | None
) -> list[Source]:
    """Each of `related`: `Previous` studies, paths and frames, in a list or by label."""
    if not isinstance(related, Mapping):
        listed = (
            related
            if isinstance(related, list | tuple) and not isinstance(related, Previous)
            else [related]
        )
        labels = [
            str(k) if isinstance(k, str | os.PathLike) else f"source {i}"
            for i, k in enumerate(listed, 1)
        ]
        related = dict(zip(labels, listed, strict=True))
    found = []
    for label, given in related.items():
        source, theirs = _read(str(label), given, space, own)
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


def _read(
    label: str, given: Any, space: Space, own: Path | None
) -> tuple[Source, Mapping[str, str]]:
    """A source, and its units."""
    if isinstance(given, str | os.PathLike):
        if not database.is_study(Path(given)):
            return _of_file(label, Path(given), space)
        if database.locate(Path(given)) == own:
            raise InputError(f"{given} cannot be related to itself; its own runs count already.")
        given = Previous.read(Path(given))
    if isinstance(given, Previous):
        return _of_study(label, given), given.stored.get("units", {})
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


def _of_study(label: str, study: Previous) -> Source:
    """Its runs that succeeded, at its last level of fidelity."""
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


def _of_file(label: str, path: Path, space: Space) -> tuple[Source, Mapping[str, str]]:
    from gpsample.tables import load_table  # pandas is slow to import

    table = load_table(path)
    columns, inputs = table.columns_for(space.names), dict[str, list[Any]]()
    for name, column in columns.items():
        is_choice = isinstance(space.inputs[name], Choice)
        inputs[name] = (
            [own or None for own in table.text(column)]
            if is_choice
            else _numbers(table.numbers(column, ""))
        )
    others = (k for k in table.cells if k not in columns.values() and not table.is_text(k))
    outputs = {name: _numbers(table.results(name, "")) for name in others}
    return Source(label, inputs, outputs, {}), {
        k: table.units.get(own, "") for k, own in columns.items()
    }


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
