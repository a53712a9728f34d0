"""Taking an earlier study's results into a new one, which may have other bounds."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpsample.core import InputError
from gpsample.question import Choice, Fidelity, Input, Space
from gpsample.storage import database, settings
from gpsample.storage.records import Record, Records

_CARRIED: tuple[str, ...] = (
    "units",
    "failed",
    "named",
    "last_id",
    "simulator",
    "fingerprint",
    "caveats",
)
_CARRIED += ("derived_names",)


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
        return cls(settings.decode(stored["space"]), records, stored)

    def widened(self, space: Space) -> Space:
        """`space`, with each option that it has dropped kept as a former one."""
        if odd := sorted({*space.names} ^ {*self.space.names}):
            raise InputError(
                f"A study goes on with the same inputs, but only one of the two has {odd[0]!r}; to "
                "stop varying an input, give it equal bounds."
            )
        choices: dict[str, Input] = {}
        for name, new in space.inputs.items():
            old = self.space.inputs[name]
            if isinstance(old, Choice) and isinstance(new, Choice) and type(new) is not Fidelity:
                known = dict.fromkeys([*new.former, *old.options, *old.former])
                choices[name] = Choice(new.options, [o for o in known if o not in new.options])
        return space.with_inputs(choices)

    def records_in(self, space: Space) -> list[Record]:
        """Its records with the columns of `space`, less the pending ones that now lie outside."""
        if not self.records:
            return []
        x = space.read([self.space.point(record.x) for record in self.records], "previous")
        records, order = copy.deepcopy(self.records), [*map(self.space.names.index, space.names)]
        for record, row in zip(records, x.tolist(), strict=True):
            record.x = row
            record.gradients = {k: [v[i] for i in order] for k, v in record.gradients.items()}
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
