"""The one description of a predictor that every format is written from."""

import datetime
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor

from gpsample import __version__
from gpsample.core import CPU, InputError, figure, unknown
from gpsample.export.graph import Matrix, Node, where
from gpsample.export.predictor.inputs import Query
from gpsample.export.predictor.models import Z95, Moments, moments
from gpsample.export.source import Original
from gpsample.models.curves.model import CurveModel
from gpsample.question import Choice, Space
from gpsample.question.inputs import described
from gpsample_kernels import Stream

TOLERANCE = 1e-6  # of an output's range
_CHECKS = 3


class Predicted(NamedTuple):
    """An output: its nodes [1, p] by quantity, and the `shape` and `axis` of a curve."""

    name: str
    unit: str
    shape: tuple[int, ...]
    axis: NDArray[Any] | None
    nodes: dict[str, Node]
    warped: bool

    @property
    def width(self) -> int:
        """The number p of its values."""
        return math.prod(self.shape)


class CheckPoints(NamedTuple):
    """What the original predicts at some points `x` [m, d], and how far a copy may be off."""

    x: Matrix
    expected: dict[str, list[Matrix]]  # for "mean" and any "std", each output's [m, p]
    tolerances: list[float]  # by output


@dataclass(frozen=True, eq=False)
class Description:
    """The `outputs` of an `original` as functions of one point.

    Attributes:
        extrapolated: [1, 1], true for a point beyond the data.
        left_out: By name, why some outputs are not among the `outputs`.
    """

    original: Original
    outputs: list[Predicted]
    extrapolated: Node
    left_out: dict[str, str]

    @classmethod
    def of(cls, original: Original, std: bool, names: Sequence[str] | None = None) -> "Description":
        """Of each output, or of those `names`. With `std` comes the 95% interval too."""
        query = Query(original.space, original.in_cube)
        quantities = ("mean", "std", "low", "high") if std else ("mean",)
        outputs, left_out = [], {}
        for name in dict.fromkeys(original.models if names is None else names):
            if name not in original.models:
                raise unknown("modelled output", name, original.models)
            try:
                own: Moments = moments(model := original.models[name], query.modelled, query)
                own = own.then(Node.exp) if name in original.logged else own
                nodes = {k: where(query.valid, getattr(own, k), math.nan) for k in quantities}
            except InputError as reason:
                if names is not None or name not in original.derived:
                    raise InputError(f"{name} cannot be exported: {reason}.") from None
                left_out[name] = str(reason)
                continue
            shape, axis = (model.shape, model.axis) if isinstance(model, CurveModel) else ((), None)
            unit, warped = original.units.get(name, ""), own.unwarp is not None
            outputs.append(Predicted(name, unit, shape, axis, nodes, warped))
        if not outputs:
            raise InputError("There is no output to export.")
        return cls(original, outputs, query.beyond(original.samples), left_out)

    @property
    def space(self) -> Space:
        """The inputs."""
        return self.original.space

    @property
    def quantities(self) -> list[str]:
        """The "mean", and if they were asked for, "std", "low" and "high"."""
        return [*self.outputs[0].nodes]

    def nodes(self, *quantities: str) -> list[Node]:
        """Those of every output for the first of these `quantities`, then for the next."""
        return [output.nodes[quantity] for quantity in quantities for output in self.outputs]

    @cached_property
    def checks(self) -> CheckPoints:
        """Points among the samples, and what the original's own `predict` gives there."""
        original, stream = self.original, Stream.from_seeds(torch.tensor(0, device=CPU))
        samples = original.samples[torch.linspace(0, len(original.samples) - 1, _CHECKS).long()]
        x = self.space.from_unit(samples.lerp(stream.uniform(*samples.shape), 0.3))
        found = [self._predicted(output.name, x) for output in self.outputs]
        expected = {k: [own[i] for own in found] for i, k in enumerate(self.quantities[:2])}
        tolerances = [TOLERANCE * self._range(output.name) for output in self.outputs]
        return CheckPoints(x.numpy(), expected, tolerances)

    @cached_property
    def notes(self) -> list[str]:
        """Lines that say where it came from, what it takes and gives, and how accurate it is."""
        today, units = datetime.date.today().isoformat(), self.original.units
        lines = [f"A surrogate model, written by gpsample {__version__} on {today}."]
        lines += [*self.original.origin, "", "Inputs, in order:"]
        for name, entry in self.space.inputs.items():
            values = described(entry)
            if isinstance(entry, Choice):
                values += f"; as its index, 0 to {entry.count - 1}"
            lines.append(f"  {_label(name, units.get(name, ''))}: {values}")
        lines += ["", "Outputs, in order, and how well each run is predicted from the others:"]
        for output in self.outputs:
            lines += [
                f"  {_label(output.name, output.unit)}{_form(output)}",
                *self._accuracy(output),
            ]
        lines += [f"{name} is left out: {reason}." for name, reason in self.left_out.items()]
        return lines

    def _accuracy(self, output: Predicted) -> list[str]:
        found = self.original.diagnose(output.name)
        lines = [f"{'of its logarithm, ' * (output.name in self.original.logged)}{found}."]
        lines += [f"Do not rely on it: {why}." for why in found.doubts()]
        if output.warped:
            lines.append("Its distribution is skewed, and what is called its mean is the median.")
        return [f"    {line[0].upper()}{line[1:]}" for line in lines]

    def _predicted(self, name: str, x: Tensor) -> list[Matrix]:
        mean, std = self.original.models[name].predict(x)
        if name in self.original.logged:
            mean, std = mean.exp(), mean.exp() * (Z95 * std).sinh() / Z95
        return [field.detach().reshape(len(x), -1).numpy() for field in (mean, std)]

    def _range(self, name: str) -> float:
        y = self.original.models[name].results.detach()
        low, high = (y.exp() if name in self.original.logged else y)[y.isfinite()].aminmax()
        return max((high - low).item(), 1e-6 * high.abs().item()) or 1.0


def _label(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def _form(output: Predicted) -> str:
    if not output.shape:
        return ""
    size = " × ".join(map(str, output.shape))
    if output.axis is None:
        return f", {size} values"
    return f", {size} values at places from {figure(output.axis[0])} to {figure(output.axis[-1])}"
