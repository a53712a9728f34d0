"""The record of every point of a study, in the order in which they were asked for."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import torch
from torch import Tensor

from gpsample.core import CPU, as_tensor
from gpsample.core.curve import Curve
from gpsample.core.names import unused
from gpsample.core.scrubbing import scrubbed
from gpsample.engine.data.dataset import Columns
from gpsample.engine.data.quantities import Outputs
from gpsample.engine.data.sampled import Sampled, Value
from gpsample.outputs.derived import Derived
from gpsample.outputs.results import CODE_FAULT, Result, ResultReader
from gpsample.outputs.scope import Scope, columns_of
from gpsample.space.derivatives import Gradients, column_name
from gpsample.space.space import Space
from gpsample.study.storage.matching import matching_rows, rounding_tolerance

if TYPE_CHECKING:
    import pandas as pd

_BOOKKEEPING = ("status", "batch", "propose_seconds", "simulate_seconds", "error")


@dataclass
class Record:
    """One point and what became of it.

    Attributes:
        batch: The strategy's step at which it came, which is 0 for the initial design.
        status: A "partial" run has not failed, but lacks an output that the question needs.
        noise: The known std of each output.
        curves: The outputs that are curves. Their means are among the `outputs`.
    """

    id: int
    x: list[float]
    batch: int
    status: Literal["pending", "ok", "partial", "failed"] = "pending"
    outputs: dict[str, float] = field(default_factory=dict)
    error: str = ""
    propose_seconds: float = math.nan
    simulate_seconds: float = math.nan
    noise: dict[str, float] = field(default_factory=dict)
    gradients: Gradients = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)

    @property
    def asked(self) -> bool:
        """Whether the study proposed it."""
        return not math.isnan(self.propose_seconds)

    @property
    def told(self) -> dict[str, Value]:
        """The outputs by name, with each curve in place of its mean."""
        return {**self.outputs, **self.curves}

    def take(self, result: Result, reader: ResultReader, error: str = "") -> None:
        """Finish with this `result`. `error` is the simulator's own."""
        self.outputs = {name: value for name, value in result.items() if not math.isnan(value)}
        self.curves = result.curves
        self.classify(reader, result.flaw or error)

    def classify(self, reader: ResultReader, error: str = "") -> None:
        """Set the status of a finished point by its outputs. `error` is the simulator's own."""
        error = scrubbed(error)
        if reader.is_whole(self.outputs):
            self.status = "ok"
            self.error = ""
            return
        fault = reader.fault(self.outputs, self.asked)
        self.status = "failed" if fault else "partial"
        # A failure code is always named, since the error is how such a run is known later.
        self.error = fault if CODE_FAULT in fault else error or fault

    def reopen(self) -> None:
        """Forget the result, so that the point is pending again."""
        self.status = "pending"
        self.error = ""
        self.outputs = {}
        self.noise = {}
        self.gradients = {}
        self.curves = {}


@dataclass(eq=False)
class Records:
    """The records of one study, in the user's units.

    Attributes:
        retried: The ids of the runs that were tried more than once before they were recorded.
    """

    space: Space
    all: list[Record] = field(default_factory=list)
    last_id: int = 0
    retried: set[int] = field(default_factory=set)

    @property
    def pending(self) -> list[Record]:
        """The points that still await a result."""
        return [record for record in self.all if record.status == "pending"]

    @property
    def finished(self) -> list[Record]:
        """The points that succeeded or failed."""
        return [record for record in self.all if record.status != "pending"]

    @property
    def with_results(self) -> list[Record]:
        """The points that succeeded, wholly or in part."""
        return [record for record in self.all if record.status in ("ok", "partial")]

    def points(self, records: Iterable[Record]) -> Tensor:
        """Return the inputs [n, d] of `records`."""
        rows = np.array([record.x for record in records], np.float64)  # quicker than torch's own
        return torch.from_numpy(rows.reshape(-1, self.space.dim))

    def as_meant(self, records: list[Record]) -> Tensor:
        """Return their inputs [n, d], with a proposal that was told rounded kept in bounds."""
        x = self.points(records)
        nearest = self.space.nearest(x)
        if torch.equal(nearest, x):
            return x
        asked = x.new_tensor([record.asked for record in records]).bool()
        is_rounded = (nearest - x).abs() <= rounding_tolerance(nearest, self.space)
        return nearest.where(asked[:, None] & is_rounded, x)

    def values(self, names: Sequence[str]) -> Columns:
        """Return these outputs [n] of the finished points. A failure code voids all of a run's."""
        rows = [{} if CODE_FAULT in record.error else record.outputs for record in self.finished]
        return _columns(rows, names)

    def sources(self, outputs: Outputs, derived: Derived) -> dict[str, Sampled]:
        """Return the values [n, p] of the modelled curves, and of what numbers are derived from."""
        runs = self.with_results
        names = [name for name in outputs.names if any(name in run.curves for run in runs)]
        if derived:
            names += self._derived_from(derived, runs)
        return {name: self.sampled(name, derived.axes.get(name)) for name in names}

    def sampled(self, name: str, axis: Any = None) -> Sampled:
        """Return one output [n, p] of the finished points; on this `axis`, if theirs differ."""
        values = [
            record.told[name] if record.status != "failed" and name in record.outputs else None
            for record in self.finished
        ]
        return Sampled.gathered(values, axis)

    def noise(self, names: Sequence[str]) -> Columns:
        """Return the finished points' known stds [n] by output; empty if none is known."""
        if not any(record.noise for record in self.all):
            return {}
        return _columns([record.noise for record in self.finished], names)

    def gradients(self, names: Sequence[str]) -> Columns:
        """Return the finished points' gradients [n, d] by output; empty if none is known."""
        if not any(record.gradients for record in self.all):
            return {}
        rows = [record.gradients for record in self.finished]
        return _columns(rows, names, unknown=[math.nan] * self.space.dim)

    def add(self, x: Tensor, batch: int, propose_seconds: float = math.nan) -> list[Record]:
        """Record `x` [m, d] as pending, and return the new records."""
        added = [
            Record(number, point, batch, propose_seconds=propose_seconds)
            for number, point in enumerate(x.tolist(), start=self.last_id + 1)
        ]
        self.last_id += len(added)
        self.all += added
        return added

    def match(self, x: Tensor, records: list[Record]) -> list[Record | None]:
        """Return the one of `records` that each of `x` [m, d] stands for, closest pairs first."""
        if not (records and len(x)):
            return [None] * len(x)
        rows = matching_rows(x, self.points(records), self.space)
        return [None if row is None else records[row] for row in rows]

    def unmatched(self, x: Tensor, records: list[Record]) -> Tensor:
        """Return the points [k, d] of `x` [m, d] that stand for none of the `records`."""
        return x[[row for row, match in enumerate(self.match(x, records)) if match is None]]

    def to_frame(self, output: str, cheap: Mapping[str, list[float]]) -> "pd.DataFrame":
        """Return a row per record. `output` is the first output column, even before any result.

        `cheap` holds the values of the cheap functions, which stand where nothing was told.
        """
        import pandas as pd  # slow to import, and often not needed

        points = [self.space.point(record.x) for record in self.all]
        columns: dict[str, Any] = {}
        for name, entry in self.space.inputs.items():
            columns[name] = [point[name] for point in points]
            if entry.when and entry.discrete:  # or whole numbers beside gaps would become floats
                columns[name] = pd.Series(columns[name], dtype=object)
        for name, values in self._result_columns(output, cheap):
            columns[unused(name, columns)] = values
        for name in _BOOKKEEPING:
            columns[unused(name, columns)] = [getattr(record, name) for record in self.all]
        return pd.DataFrame(columns)

    def _result_columns(
        self, output: str, cheap: Mapping[str, list[float]]
    ) -> Iterator[tuple[str, list[float]]]:
        """The name and the values of each output that is a number, known std and derivative."""
        told_names = [name for record in self.all for name in record.outputs]
        curve_names = {name for record in self.all for name in record.curves}
        for name in dict.fromkeys([output, *told_names, *cheap]):
            if name not in curve_names:
                defaults = cheap.get(name, [math.nan] * len(self.all))
                rows = zip(self.all, defaults, strict=False)
                yield name, [record.outputs.get(name, default) for record, default in rows]

        for name in dict.fromkeys(name for record in self.all for name in record.noise):
            yield f"{name}_noise", [record.noise.get(name, math.nan) for record in self.all]

        unknown = [math.nan] * self.space.dim
        for name in dict.fromkeys(name for record in self.all for name in record.gradients):
            gradients = [record.gradients.get(name, unknown) for record in self.all]
            for column, input_name in enumerate(self.space.names):
                yield column_name(name, input_name), [gradient[column] for gradient in gradients]

    def _derived_from(self, derived: Derived, runs: list[Record]) -> list[str]:
        """The outputs that the `derived` numbers read, going by the first run that has them all."""
        for run in runs:
            if run.outputs.keys() >= derived.functions.keys():
                outputs = {
                    name: Sampled.of(value)
                    for name, value in run.told.items()
                    if name not in derived.functions
                }
                inputs = columns_of(self.space.names, self.points([run])[0])
                return list(derived.sources(Scope(outputs, inputs)))
        return []


def _columns(rows: list[dict[str, Any]], names: Sequence[str], unknown: Any = math.nan) -> Columns:
    return {name: as_tensor([row.get(name, unknown) for row in rows], name, CPU) for name in names}
