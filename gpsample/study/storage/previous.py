"""Taking an earlier study's results into a new one, which may have other bounds."""

import copy
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpsample.core import InputError
from gpsample.space.inputs import Choice, Fidelity, Input
from gpsample.space.space import Space
from gpsample.study.storage import database, indices, secrets, settings
from gpsample.study.storage.records import Record, Records

_CARRIED: tuple[str, ...] = (
    "units",
    "failed",
    "named",
    "last_id",
    "retried",
    "simulator",
    "fingerprint",
    "caveats",
)
_CARRIED += ("derived_names", "came_from", "baseline", "related", "earlier_runs")


class Previous(NamedTuple):
    """An earlier study: its inputs, its records, and the settings that describe those."""

    space: Space
    records: list[Record]
    stored: Mapping[str, Any]

    @classmethod
    def read(cls, path: str | Path) -> "Previous":
        """The study stored at `path`, which is only read."""
        if not isinstance(path, str | Path):
            raise InputError(f"previous must be a Study or the path of one, not {path!r}.")
        stored, records = database.read(file := database.locate(path))
        if not stored:
            raise InputError(f"There is no study at {file}.")
        secrets.clean_errors(stored, records)
        stored |= secrets.cleaned_settings(stored)
        space = settings.decode(stored["space"])
        return cls(space, indices.records_from(records, space), came_from(stored, file))

    def widened(self, space: Space) -> Space:
        """`space`, with each option that it has dropped kept as a former one."""
        for name in (name for name in self.space.names if name not in space.inputs):
            raise InputError(
                f"A study goes on with the same inputs, but only the earlier one has {name!r}; to "
                "stop varying an input, give it equal bounds."
            )
        choices: dict[str, Input] = {}
        for name, new in space.inputs.items():
            old = self.space.inputs.get(name)
            if isinstance(new, Choice) and type(new) is not Fidelity:
                earlier = [*old.options, *old.former] if isinstance(old, Choice) else []
                known = dict.fromkeys([*new.former, *earlier, *[new.was] * (new.was is not None)])
                former = [option for option in known if option not in new.options]
                choices[name] = Choice(new.options, former, when=new.when, was=new.was)
        return space.with_inputs(choices)

    def records_in(self, space: Space) -> list[Record]:
        """Its records with the columns of `space`, less the pending ones that now lie outside."""
        if not self.records:
            return []
        was = {name: entry.was for name, entry in space.inputs.items() if entry.was is not None}
        points = [self.space.point(record.x) for record in self.records]
        points = [
            own
            | {
                k: v
                for k, v in was.items()
                if own.get(k) is None and (k not in own or self.space.inputs[k].when)
            }
            for own in points
        ]
        try:
            x = space.read(points, "previous")
        except InputError:
            for name in (k for k in space.names if k not in self.space.inputs and k not in was):
                raise InputError(
                    f"A study goes on with the same inputs, but the earlier one has no {name!r}; "
                    "give that input was=, its value in the earlier runs."
                ) from None
            raise
        records = copy.deepcopy(self.records)
        for record, row in zip(records, x.tolist(), strict=True):
            slopes = {
                k: dict(zip(self.space.names, v, strict=True)) for k, v in record.gradients.items()
            }
            record.gradients = {
                k: [own.get(name, math.nan) for name in space.names] for k, own in slopes.items()
            }
            record.x = row
        if not space.to_unit(x).isfinite().all():
            raise InputError("The earlier samples must be positive in every input on a log scale.")
        inside = space.takes(Records(space).as_meant(records)).all(-1).tolist()
        return [r for r, kept in zip(records, inside, strict=True) if kept or r.status != "pending"]

    @property
    def state(self) -> dict[str, Any]:
        """What a file would hold that had these records, and no strategy's memory."""
        steps = max((record.batch for record in self.records), default=0)
        carried = {name: self.stored[name] for name in _CARRIED if name in self.stored}
        carried["inherited"] = True
        return carried | {"design": None, "sampler": {"counts": np.array([steps, 0, 0, 0, 0])}}


def came_from(stored: Mapping[str, Any], file: Path | None) -> dict[str, Any]:
    """The settings, with the study's own `file` first among those that its runs are from."""
    return {**stored, "came_from": [*map(str, files_of(stored.get("came_from", ()), file))]}


def files_of(earlier: Iterable[str], file: Path | None) -> list[Path]:
    """A study's `file`, if any, and then the `earlier` ones, which it names relative to itself."""
    if file is None:
        return [*map(Path, earlier)]
    return [file, *((file.parent / name).resolve() for name in earlier)]
