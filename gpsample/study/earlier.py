"""The runs that a study has set aside because its simulator or its units have changed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from gpsample.core import CPU
from gpsample.core.curve import Curve
from gpsample.space.inputs import Choice
from gpsample.space.space import Space
from gpsample.study.related import source_of
from gpsample.study.storage.previous import Previous
from gpsample.study.storage.records import Records
from gpsample.transfer.sources import FEWEST_RUNS, Source

if TYPE_CHECKING:
    import pandas as pd


class EarlierRuns(NamedTuple):
    """The runs from before one change, as JSON data.

    Attributes:
        columns: Their table, with the failed runs too, in the `units` of that time.
        curves: By output, each run's axis and values, or None.
        source: The fields of the related study that they make; None if they cannot guide.
    """

    columns: dict[str, list[Any]]
    curves: dict[str, list[Any]]
    units: dict[str, str]
    source: Sequence[Any] | None

    @classmethod
    def of(cls, study: Previous, output: str, number: int) -> "EarlierRuns":
        """The finished runs of a `study` with this `output`, at its change of this `number`."""
        runs = Records(study.space, study.records).finished
        frame = Records(study.space, runs).to_frame(output, {})
        names = dict.fromkeys(name for run in runs for name in run.curves)
        curves = {name: [_as_lists(run.curves.get(name)) for run in runs] for name in names}
        source = source_of(f"the study before change {number}", study)
        enough = len(next(iter(source.inputs.values()))) >= FEWEST_RUNS
        plain = study.space.fidelity is None and not any(run.gradients for run in runs)
        columns: Any = frame.to_dict("list")
        return cls(columns, curves, study.stored["units"], source if enough and plain else None)

    def rescaled(self, name: str, before: Space, after: Space) -> "EarlierRuns":
        """The same once the input `name` has a new unit, in which its range means what it did."""
        entries = [space.inputs.get(name) for space in (before, after)]
        if self.source is None or any(e is None or isinstance(e, Choice) for e in entries):
            return self
        source = Source(*self.source)
        if name not in source.inputs:
            return self
        shares = torch.tensor([0.0, 1.0], dtype=torch.float64, device=CPU)[:, None]
        old, new = (
            space.from_shares(shares.expand(-1, len(space.free)))[
                :, space.names.index(name)
            ].numpy()
            for space in (before, after)
        )
        scale = np.ptp(new).item() / (np.ptp(old).item() or 1)
        shift = new[0].item() - scale * old[0].item()
        values = [None if value is None else scale * value + shift for value in source.inputs[name]]
        return self._replace(source=source._replace(inputs=source.inputs | {name: values}))

    def to_frame(self) -> "pd.DataFrame":
        """A row for each run, with a `Curve` in each cell of an output that is one."""
        import pandas as pd  # slow to import

        frame = pd.DataFrame(self.columns)
        for name, curves in self.curves.items():
            frame[name] = pd.Series([*map(_as_curve, curves)], dtype=object)
        frame.attrs["units"] = dict(self.units)
        return frame


def _as_lists(curve: Curve | None) -> list[Any] | None:
    if curve is None:
        return None
    return [None if curve.axis is None else curve.axis.tolist(), curve.values.tolist()]


def _as_curve(lists: list[Any] | None) -> Curve | None:
    return None if lists is None else Curve(*lists)
