"""The runs that a study has set aside because its simulator or its units have changed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from gpsample.core import CPU
from gpsample.core.curve import Curve
from gpsample.space.inputs import Choice
from gpsample.space.space import Space
from gpsample.study.related import has_enough_runs, source_of
from gpsample.study.storage.previous import Previous
from gpsample.study.storage.records import Records
from gpsample.transfer.sources import Source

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
        """Return the finished runs of a `study` with this `output`, at its change `number`."""
        runs = Records(study.space, study.records).finished
        columns: Any = Records(study.space, runs).to_frame(output, {}).to_dict("list")
        curve_names = dict.fromkeys(name for run in runs for name in run.curves)
        curves = {name: [_as_lists(run.curves.get(name)) for run in runs] for name in curve_names}
        source = source_of(f"the study before change {number}", study)
        is_plain = study.space.fidelity is None and not any(run.gradients for run in runs)
        return cls(
            columns=columns,
            curves=curves,
            units=study.stored["units"],
            source=source if has_enough_runs(source) and is_plain else None,
        )

    def rescaled(self, name: str, before: Space, after: Space) -> "EarlierRuns":
        """Return the runs once the input `name` has a new unit, in which its range is the same."""
        if self.source is None or not (_is_numeric(name, before) and _is_numeric(name, after)):
            return self
        source = Source(*self.source)
        if name not in source.inputs:
            return self
        old_start, old_width = _start_and_width(name, before)
        new_start, new_width = _start_and_width(name, after)
        scale = new_width / (old_width or 1)
        shift = new_start - scale * old_start
        values = [None if value is None else scale * value + shift for value in source.inputs[name]]
        return self._replace(source=source._replace(inputs=source.inputs | {name: values}))

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each run, with a `Curve` in each cell of an output that is one."""
        import pandas as pd  # slow to import

        frame = pd.DataFrame(self.columns)
        for name, curves in self.curves.items():
            frame[name] = pd.Series([_as_curve(lists) for lists in curves], dtype=object)
        frame.attrs["units"] = dict(self.units)
        return frame


def _is_numeric(name: str, space: Space) -> bool:
    return name in space.inputs and not isinstance(space.inputs[name], Choice)


def _start_and_width(name: str, space: Space) -> tuple[float, float]:
    """Where the range of the input `name` starts, and how wide it is."""
    shares = torch.tensor([[0.0], [1.0]], dtype=torch.float64, device=CPU)
    corners = space.from_shares(shares.expand(-1, len(space.free)))
    start, end = corners[:, space.names.index(name)].tolist()
    return start, abs(end - start)


def _as_lists(curve: Curve | None) -> list[Any] | None:
    if curve is None:
        return None
    return [None if curve.axis is None else curve.axis.tolist(), curve.values.tolist()]


def _as_curve(lists: list[Any] | None) -> Curve | None:
    return None if lists is None else Curve(*lists)
