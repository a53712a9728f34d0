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
from gpsample.io.export.graph import Matrix, Node, where
from gpsample.io.export.predictor.crashes import Crash
from gpsample.io.export.predictor.distributions import Mixture, Normal, untransformed
from gpsample.io.export.predictor.inputs import Query
from gpsample.io.export.predictor.models import moments
from gpsample.io.export.source import Original
from gpsample.outputs.curve_model import CurveModel
from gpsample.space.inputs import Choice, described
from gpsample.space.space import Space
from gpsample.study.analysis.predictions import exponential_moments
from gpsample_kernels import Stream

QUANTITIES = "mean", "std", "low", "high", "median"  # low and high end the 95% interval
_CHECKS = 3
_LEAVING_OUT = " To do without it, name the others with --output (in Python, outputs=)."


class Predicted(NamedTuple):
    """An output: its nodes [1, p] by quantity, and the `shape` and `axis` of a curve.

    It is `skewed` if its mean is not its median: under a warp or a logarithm, or if it `jumps`.
    """

    name: str
    unit: str
    shape: tuple[int, ...]
    axis: NDArray[Any] | None
    nodes: dict[str, Node]
    skewed: bool
    jumps: bool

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
        extrapolated: [1, 1], true for a point beyond the data, or where a crash is expected.
        crash_probability: [1, 1]; None if no run crashed.
        left_out: By name, why some outputs are not among the `outputs`.
        tolerance: The share of an output's range by which a copy may differ at the `checks`.
    """

    original: Original
    outputs: list[Predicted]
    extrapolated: Node
    crash_probability: Node | None
    left_out: dict[str, str]
    tolerance: float = 1e-6

    @classmethod
    def of(
        cls, original: Original, quantities: Sequence[str], names: Sequence[str] | None = None
    ) -> "Description":
        """These of the `QUANTITIES`, for each output or for those `names`."""
        query = Query(original.space, original.in_cube)
        every = [*original.models, *original.unmodelled]
        outputs = []
        left_out = {}
        for name in dict.fromkeys(every if names is None else names):
            if name not in every:
                raise unknown("output", name, every)
            try:
                outputs.append(_described(original, name, quantities, query))
            except InputError as reason:
                if names is None and name in original.optional:
                    left_out[name] = str(reason)
                    continue
                advice = _LEAVING_OUT if names is None and len(every) > 1 else ""
                raise InputError(f"{name} cannot be exported: {reason}.{advice}") from None
        if not outputs:
            raise InputError("There is no output to export.")
        extrapolated = query.beyond(original.samples)
        if original.crashes is None:
            return cls(original, outputs, extrapolated, None, left_out)
        crash = Crash(original.crashes, query.unit)
        probability = where(query.valid, crash.probability, math.nan)
        return cls(original, outputs, where(crash.expected, 1, extrapolated), probability, left_out)

    @property
    def space(self) -> Space:
        """The inputs."""
        return self.original.space

    @property
    def quantities(self) -> list[str]:
        """Those of the `QUANTITIES` that were asked for."""
        return [*self.outputs[0].nodes]

    def nodes(self, *quantities: str) -> list[Node]:
        """Those of every output for the first of these `quantities`, then for the next."""
        return [output.nodes[quantity] for quantity in quantities for output in self.outputs]

    @property
    def crash_nodes(self) -> list[Node]:
        """The `crash_probability`, as a list of one node or none."""
        return [] if self.crash_probability is None else [self.crash_probability]

    @cached_property
    def checks(self) -> CheckPoints:
        """Points among the samples, and what the original's own `predict` gives there."""
        original, stream = self.original, Stream.from_seeds(torch.tensor(0, device=CPU))
        samples = original.samples[torch.linspace(0, len(original.samples) - 1, _CHECKS).long()]
        x = self.space.from_unit(samples.lerp(stream.uniform(*samples.shape), 0.3))
        found = [self._predicted(output.name, x) for output in self.outputs]
        expected = {k: [pair[i] for pair in found] for i, k in enumerate(self.quantities[:2])}
        # Between the samples a skewed output's std can be many times the range of its results.
        scales = [
            max(self._range(output.name), std.max().item() if output.skewed else 0)
            for output, (_, std) in zip(self.outputs, found, strict=True)
        ]
        tolerances = [self.tolerance * scale for scale in scales]
        return CheckPoints(x.numpy(), expected, tolerances)

    @cached_property
    def notes(self) -> list[str]:
        """Lines that say where it came from, what it takes and gives, and how accurate it is."""
        today, units = datetime.date.today().isoformat(), self.original.units
        lines = [f"A surrogate model, written by gpsample {__version__} on {today}."]
        lines += [*self.original.origin, "", "Inputs, in order:"]
        for name, entry in self.space.inputs.items():
            values = described(entry)
            if isinstance(entry, Choice) and not entry.is_numeric:
                values += f"; given as {codes_of(entry)}"
            lines.append(f"  {_label(name, units.get(name, ''))}: {values}")
        lines += ["", "Outputs, in order, and how well each run is predicted from the others:"]
        for output in self.outputs:
            lines += [
                f"  {_label(output.name, output.unit)}{_form(output)}",
                *self._accuracy(output),
            ]
        lines += [f"{name} is left out: {reason}." for name, reason in self.left_out.items()]
        if self.original.crashes is not None:
            crashed = self.original.crashes.crashed
            lines += [
                "",
                f"The simulator crashed in {int(crashed.sum())} of {crashed.numel()} runs, and "
                "crash_probability gives the chance that it does so at a point. Where that is "
                "above a half, extrapolated is true: no output is to be expected there, and the "
                "predictions only continue those of the runs that succeeded.",
            ]
        lines.append(
            f"Its check points hold to within {self.tolerance:.1g} of each output's range."
        )
        return lines

    def _accuracy(self, output: Predicted) -> list[str]:
        found = self.original.diagnose(output.name)
        lines = [f"{'of its logarithm, ' * (output.name in self.original.logged)}{found}."]
        lines += [f"Do not rely on it: {why}." for why in found.doubts()]
        if output.jumps:
            lines.append(
                "It jumps between two branches. Where the border is uncertain, its mean lies "
                "between them and its median on the likelier one."
            )
        elif output.skewed:
            lines.append("Its distribution is skewed, so its mean is not its median.")
        return [f"    {line[0].upper()}{line[1:]}" for line in lines]

    def _predicted(self, name: str, x: Tensor) -> list[Matrix]:
        model = self.original.models[name]
        found = exponential_moments(model, x) if name in self.original.logged else model.predict(x)
        return [field.detach().reshape(len(x), -1).numpy() for field in found]

    def _range(self, name: str) -> float:
        y = self.original.models[name].results.detach()
        low, high = (y.exp() if name in self.original.logged else y)[y.isfinite()].aminmax()
        return max((high - low).item(), 1e-6 * high.abs().item()) or 1.0


def codes_of(entry: Choice) -> str:
    """The options in words, with the number that stands for each one that is no number itself."""
    pairs = zip(entry.options, entry.codes, strict=False)
    each = (
        f"{code:.15g}" if option == code else f"{code:g} for {option}" for option, code in pairs
    )
    return ", ".join(each)


def _described(original: Original, name: str, quantities: Sequence[str], query: Query) -> Predicted:
    """One output at the `query`; or an `InputError` with the reason why it cannot be exported."""
    if name in original.unmodelled:
        raise InputError(original.unmodelled[name])
    model = original.models[name]
    found = moments(model, query.modelled, query)
    if name in original.logged:
        found = untransformed(found).exponential()
    is_curve = isinstance(model, CurveModel)
    return Predicted(
        name=name,
        unit=original.units.get(name, ""),
        shape=model.shape if is_curve else (),
        axis=model.axis if is_curve else None,
        nodes={k: where(query.valid, getattr(found, k), math.nan) for k in quantities},
        skewed=not isinstance(found, Normal),
        jumps=isinstance(found, Mixture),
    )


def _label(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def _form(output: Predicted) -> str:
    if not output.shape:
        return ""
    size = " × ".join(map(str, output.shape))
    if output.axis is None:
        return f", {size} values"
    return f", {size} values at places from {figure(output.axis[0])} to {figure(output.axis[-1])}"
