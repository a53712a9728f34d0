"""Taking an earlier study's results into a new one, which may have other bounds."""

import copy
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from gpsample.core import InputError
from gpsample.space.inputs import Choice, Fidelity, Input
from gpsample.space.space import Space
from gpsample.study.storage import database, indices, secrets, settings
from gpsample.study.storage.records import Record, Records

# The settings that describe the records, and so go with them into a new study.
_CARRIED = (
    "units",
    "failed",
    "named",
    "last_id",
    "retried",
    "simulator",
    "fingerprint",
    "caveats",
    "derived_names",
    "came_from",
    "baseline",
    "related",
    "earlier_runs",
)


class Previous(NamedTuple):
    """An earlier study: its inputs, its records, and the settings that describe those."""

    space: Space
    records: list[Record]
    stored: Mapping[str, Any]

    @classmethod
    def read(cls, path: str | Path) -> "Previous":
        """Return the study stored at `path`, which is only read."""
        if not isinstance(path, str | Path):
            raise InputError(f"previous must be a Study or the path of one, not {path!r}.")
        file = database.locate(path)
        stored, records = database.read(file)
        if not stored:
            raise InputError(f"There is no study at {file}.")
        secrets.clean_errors(stored, records)
        stored |= secrets.cleaned_settings(stored)
        space = settings.decode(stored["space"])
        return cls(space, indices.records_from(records, space), came_from(stored, file))

    def widened(self, space: Space) -> Space:
        """Return `space`, with each option that it has dropped kept as a former one."""
        for name in self.space.names:
            if name not in space.inputs:
                raise InputError(
                    f"A study goes on with the same inputs, but only the earlier one has {name!r}; "
                    "to stop varying an input, give it equal bounds."
                )
        choices: dict[str, Input] = {
            name: _with_former_options(entry, self.space.inputs.get(name))
            for name, entry in space.inputs.items()
            if isinstance(entry, Choice) and type(entry) is not Fidelity
        }
        return space.with_inputs(choices)

    def records_in(self, space: Space) -> list[Record]:
        """Return its records with the columns of `space`, less the pending ones now outside."""
        if not self.records:
            return []
        x = self._points_in(space)
        records = copy.deepcopy(self.records)
        for record, row in zip(records, x.tolist(), strict=True):
            record.x = row
            record.gradients = {
                output: self._gradient_in(space, gradient)
                for output, gradient in record.gradients.items()
            }
        if not space.to_unit(x).isfinite().all():
            raise InputError("The earlier samples must be positive in every input on a log scale.")
        inside = space.takes(Records(space).as_meant(records)).all(-1).tolist()
        return [
            record
            for record, is_inside in zip(records, inside, strict=True)
            if is_inside or record.status != "pending"
        ]

    @property
    def state(self) -> dict[str, Any]:
        """What a file would hold that had these records, and no strategy's memory."""
        steps = max((record.batch for record in self.records), default=0)
        return {
            **{name: self.stored[name] for name in _CARRIED if name in self.stored},
            "inherited": True,
            "design": None,
            "sampler": {"counts": np.array([steps, 0, 0, 0, 0])},  # as `Progress.read` takes them
        }

    def _points_in(self, space: Space) -> Tensor:
        """The records' points [n, d] in `space`. An input that one lacks has its value `was`."""
        was = {name: entry.was for name, entry in space.inputs.items() if entry.was is not None}
        points = [self.space.point(record.x) for record in self.records]
        for name, value in was.items():
            if name in self.space.inputs and not self.space.inputs[name].when:
                continue  # every run had a value of its own
            for point in points:
                if point.get(name) is None:
                    point[name] = value
        try:
            return space.read(points, "previous")
        except InputError:
            for name in space.names:
                if name not in self.space.inputs and name not in was:
                    raise InputError(
                        f"A study goes on with the same inputs, but the earlier one has no "
                        f"{name!r}; give that input was=, its value in the earlier runs."
                    ) from None
            raise

    def _gradient_in(self, space: Space, gradient: list[float]) -> list[float]:
        """A `gradient` in the order of the inputs of `space`, with NaN for a new one."""
        by_input = dict(zip(self.space.names, gradient, strict=True))
        return [by_input.get(name, math.nan) for name in space.names]


def came_from(stored: Mapping[str, Any], file: Path | None) -> dict[str, Any]:
    """Return the settings, with the study's own `file` first among those its runs are from."""
    files = files_of(stored.get("came_from", ()), file)
    return {**stored, "came_from": [str(path) for path in files]}


def files_of(earlier: Iterable[str], file: Path | None) -> list[Path]:
    """Return a study's `file`, if any, and the `earlier` ones, which are named relative to it."""
    if file is None:
        return [Path(name) for name in earlier]
    return [file] + [(file.parent / name).resolve() for name in earlier]


def _with_former_options(new: Choice, old: Input | None) -> Choice:
    """The choice `new`, knowing every option that earlier runs may have had."""
    known = list(new.former)
    if isinstance(old, Choice):
        known += [*old.options, *old.former]
    if new.was is not None:
        known.append(new.was)
    former = [option for option in dict.fromkeys(known) if option not in new.options]
    return Choice(new.options, former, when=new.when, was=new.was)
