"""The record of every point of a study, in the order in which they were asked for."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import repeat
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
from gpsample.space.inputs import Choice, Input, Levels
from gpsample.space.space import Space
from gpsample.study.storage.matching import pairs

if TYPE_CHECKING:
    import pandas as pd

# A told point answers a pending one within this share of each range, so that it may be rounded.
_SAME_POINT = 1e-3


@dataclass
class Record:
    """One point and what became of it."""

    id: int
    x: list[float]
    batch: int
    status: Literal["pending", "ok", "partial", "failed"] = "pending"
    outputs: dict[str, float] = field(default_factory=dict)
    error: str = ""
    propose_seconds: float = math.nan
    simulate_seconds: float = math.nan
    noise: dict[str, float] = field(default_factory=dict)  # the known std of each output
    gradients: Gradients = field(default_factory=dict)
    curves: dict[str, Curve] = field(default_factory=dict)  # whose means are among the `outputs`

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
            self.status, self.error = "ok", ""
        elif fault := reader.fault(self.outputs, self.asked):
            self.status, self.error = "failed", fault if CODE_FAULT in fault else error or fault
        else:
            self.status, self.error = "partial", error

    def reopen(self) -> None:
        """Forget the result, so that the point is pending again."""
        self.status, self.error = "pending", ""
        self.outputs, self.noise, self.gradients, self.curves = {}, {}, {}, {}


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

    def points(self, records: Iterable[Record]) -> Tensor:
        """The inputs [n, d] of `records`."""
        rows = np.array([record.x for record in records], np.float64)  # quicker than torch's own
        return torch.from_numpy(rows.reshape(-1, self.space.dim))

    def as_meant(self, records: list[Record]) -> Tensor:
        """The inputs [n, d] of `records`, with a proposal that was told rounded kept in bounds."""
        x = self.points(records)
        nearest, asked = self.space.nearest(x), x.new_tensor([r.asked for r in records]).bool()
        return nearest.where(asked[:, None] & ((nearest - x).abs() <= self._rounding(nearest)), x)

    def values(self, names: Sequence[str]) -> Columns:
        """These outputs [n] of the finished points. A failure code voids all of a run's."""
        return _columns([{} if CODE_FAULT in r.error else r.outputs for r in self.finished], names)

    def sources(self, outputs: Outputs, derived: Derived) -> dict[str, Sampled]:
        """The values [n, p] of the modelled curves, and of what numbers are derived from."""
        runs = [record for record in self.finished if record.status != "failed"]
        names = [name for name in outputs.names if any(name in r.curves for r in runs)]
        whole = (r for r in runs if r.outputs.keys() >= derived.functions.keys())
        if derived and (first := next(whole, None)) is not None:
            given = first.told.keys() - derived.functions.keys()
            told = {name: Sampled.of(y) for name, y in first.told.items() if name in given}
            inputs = columns_of(self.space.names, self.points([first])[0])
            names += derived.sources(Scope(told, inputs))
        return {name: self.sampled(name, derived.axes.get(name)) for name in names}

    def sampled(self, name: str, axis: Any = None) -> Sampled:
        """One output [n, p] of the finished points; on this `axis`, if theirs differ."""
        usable = (r if r.status != "failed" and name in r.outputs else None for r in self.finished)
        return Sampled.gathered([None if r is None else r.told[name] for r in usable], axis)

    def noise(self, names: Sequence[str]) -> Columns:
        """The finished points' known stds [n] by output; empty if none is known."""
        known = any(record.noise for record in self.all)
        return _columns([record.noise for record in self.finished], names) if known else {}

    def gradients(self, names: Sequence[str]) -> Columns:
        """The finished points' gradients [n, d] by output; empty if none is known."""
        known, unknown = any(record.gradients for record in self.all), [math.nan] * self.space.dim
        return _columns([r.gradients for r in self.finished], names, unknown) if known else {}

    def add(self, x: Tensor, batch: int, propose_seconds: float = math.nan) -> list[Record]:
        """Record `x` [m, d] as pending."""
        rows = enumerate(x.tolist(), self.last_id + 1)
        added = [Record(i, row, batch, propose_seconds=propose_seconds) for i, row in rows]
        self.last_id += len(added)
        self.all += added
        return added

    def match(self, x: Tensor, records: list[Record]) -> list[Record | None]:
        """The one of `records` that each of `x` [m, d] stands for, closest pairs first."""
        if not (records and len(x)):
            return [None] * len(x)
        told, own = (self._in_tolerances(each).numpy() for each in (x, self.points(records)))
        return [None if row is None else records[row] for row in pairs(told, own)]

    def _in_tolerances(self, x: Tensor) -> Tensor:
        """Coordinates of `x` [m, d] in which points are the same if none differs by more than 1."""
        columns, entries = [self.space.to_unit(x) / _SAME_POINT], self.space.inputs.values()
        nearest = self.space.as_indices(self.space.nearest(x))
        x = self.space.as_indices(x)
        for column, entry in enumerate(entries):
            if entry.width == 0:  # a fixed value is the same up to rounding, and a level exactly
                own, exact = x[:, column, None], isinstance(entry, Choice)
                columns.append(2 * own if exact else (1e12 * own).asinh() / _SAME_POINT)
        # The next step is another point, however wide the range.
        if whole := [i for i, e in enumerate(entries) if e.discrete and e.width]:
            listed = [*entries]
            gaps = [_least_gap(listed[column]) for column in whole]
            columns.append(2 * nearest[:, whole] / x.new_tensor(gaps))
        return torch.cat(columns, -1)

    def to_frame(self, output: str, cheap: Mapping[str, list[float]]) -> "pd.DataFrame":
        """A row per record. `output` is the first output column, even before any result.

        `cheap` holds the values of the cheap functions, which stand where nothing was told.
        """
        import pandas as pd  # slow to import, and often not needed

        points = [self.space.point(record.x) for record in self.all]
        columns = {name: [point[name] for point in points] for name in self.space.names}
        for name, entry in self.space.inputs.items():
            if entry.when and entry.discrete:  # or whole numbers beside gaps would become floats
                columns[name] = pd.Series(columns[name], dtype=object)  # type: ignore[assignment]
        told = (name for record in self.all for name in record.outputs)
        curves = {name for record in self.all for name in record.curves}
        for name in (name for name in dict.fromkeys([output, *told, *cheap]) if name not in curves):
            pairs = zip(self.all, cheap.get(name, repeat(math.nan)), strict=False)
            columns[unused(name, columns)] = [r.outputs.get(name, other) for r, other in pairs]
        for name in dict.fromkeys(name for record in self.all for name in record.noise):
            stds = [record.noise.get(name, math.nan) for record in self.all]
            columns[unused(f"{name}_noise", columns)] = stds
        for name in dict.fromkeys(name for record in self.all for name in record.gradients):
            rows = (r.gradients.get(name, [math.nan] * self.space.dim) for r in self.all)
            for own, slopes in zip(self.space.names, zip(*rows, strict=True), strict=True):
                columns[unused(column_name(name, own), columns)] = [*slopes]
        for name in ("status", "batch", "propose_seconds", "simulate_seconds", "error"):
            columns[unused(name, columns)] = [getattr(record, name) for record in self.all]
        return pd.DataFrame(columns)

    def _rounding(self, x: Tensor) -> Tensor:
        """How far [n, d] each of `x` may be off from having been rounded."""
        entries = self.space.inputs.values()
        widths = x.new_tensor([0 if isinstance(e, Choice) else e.width or 1 for e in entries])
        relative = x.new_tensor([entry.log or not entry.width for entry in entries]).bool()
        return _SAME_POINT * widths * x.abs().where(relative, 1)


def _least_gap(entry: Input) -> float:
    """The least distance between two values of a discrete input."""
    return np.diff(entry.values).min().item() if isinstance(entry, Levels) else entry.spacing


def _columns(rows: list[dict[str, Any]], names: Sequence[str], unknown: Any = math.nan) -> Columns:
    return {k: as_tensor([row.get(k, unknown) for row in rows], k, CPU) for k in names}
