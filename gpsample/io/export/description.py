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
from gpsample.io.export.original import Original
from gpsample.io.export.predictor.crashes import Crash
from gpsample.io.export.predictor.distributions import Mixture, Normal, untransformed
from gpsample.io.export.predictor.inputs import Query
from gpsample.io.export.predictor.models import moments
from gpsample.outputs.predictions import exponential_moments, form_of
from gpsample.space.descriptions import described
from gpsample.space.inputs import Choice
from gpsample.space.space import Space
from gpsample_kernels import Stream

QUANTITIES = "mean", "std", "low", "high", "median"  # low and high end the 95% interval
_CHECK_POINTS = 3
_CHECK_STEP = 0.3  # of the way from a sample to a random point, as at a sample the std is nil
_LEAST_RANGE = 1e-6  # of an output's size, for one whose results hardly vary
_HOW_TO_LEAVE_OUT = " To do without it, name the others with --output (in Python, outputs=)."


class Predicted(NamedTuple):
    """What is predicted of one output.

    Attributes:
        shape, axis: Those of a curve; empty and None for a number.
        nodes: By the name of each of the `QUANTITIES` that was asked for, its values [1, p].
        skewed: Whether its mean is not its median: under a warp or a logarithm, or if it `jumps`.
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
    """What the original predicts at some points `x` [m, d], and how far a copy may be off.

    Attributes:
        expected: For "mean" and any "std", each output's values [m, p].
        tolerances: One for each output, in its units.
    """

    x: Matrix
    expected: dict[str, list[Matrix]]
    tolerances: list[float]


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
        """Return the description of some of the `QUANTITIES`, for all outputs or those `names`."""
        query = Query(original.space, original.in_cube)
        outputs, left_out = _describe_outputs(original, quantities, names, query)
        extrapolated = query.beyond(original.samples)
        crash_probability = None
        if original.crashes is not None:
            crash = Crash(original.crashes, query.unit)
            crash_probability = where(query.valid, crash.probability, math.nan)
            extrapolated = where(crash.expected, 1, extrapolated)
        return cls(
            original=original,
            outputs=outputs,
            extrapolated=extrapolated,
            crash_probability=crash_probability,
            left_out=left_out,
        )

    @property
    def space(self) -> Space:
        """The inputs."""
        return self.original.space

    @property
    def choices(self) -> dict[str, Choice]:
        """The inputs that are choices, by name."""
        inputs = self.space.inputs
        return {name: entry for name, entry in inputs.items() if isinstance(entry, Choice)}

    @property
    def quantities(self) -> list[str]:
        """Those of the `QUANTITIES` that were asked for."""
        return list(self.outputs[0].nodes)

    def nodes(self, *quantities: str) -> list[Node]:
        """Return every output's node for the first of these `quantities`, then for the next."""
        return [output.nodes[quantity] for quantity in quantities for output in self.outputs]

    @property
    def crash_nodes(self) -> list[Node]:
        """The `crash_probability`, as a list of one node or none."""
        return [] if self.crash_probability is None else [self.crash_probability]

    @cached_property
    def checks(self) -> CheckPoints:
        """Points among the samples, and what the original's own `predict` gives there."""
        x = self._check_points()
        means = []
        stds = []
        tolerances = []
        for output in self.outputs:
            mean, std = self._original_moments(output.name, x)
            means.append(mean)
            stds.append(std)
            scale = self._range_of_results(output.name)
            if output.skewed:  # between the samples its std can be many times that range
                scale = max(scale, std.max().item())
            tolerances.append(self.tolerance * scale)
        expected = {"mean": means}
        if "std" in self.quantities:
            expected["std"] = stds
        return CheckPoints(x=x.numpy(), expected=expected, tolerances=tolerances)

    @cached_property
    def notes(self) -> list[str]:
        """Lines that say where it came from, what it takes and gives, and how accurate it is."""
        today = datetime.date.today().isoformat()
        return [
            f"A surrogate model, written by gpsample {__version__} on {today}.",
            *self.original.origin,
            *self._notes_on_inputs(),
            *self._notes_on_outputs(),
            *self._notes_on_crashes(),
            f"Its check points hold to within {self.tolerance:.1g} of each output's range.",
        ]

    def _notes_on_inputs(self) -> list[str]:
        lines = ["", "Inputs, in order:"]
        for name, entry in self.space.inputs.items():
            values = described(entry)
            if isinstance(entry, Choice) and not entry.is_numeric:
                values += f"; given as {codes_in_words(entry)}"
            lines.append(f"  {_label(name, self.original.units.get(name, ''))}: {values}")
        return lines

    def _notes_on_outputs(self) -> list[str]:
        lines = ["", "Outputs, in order, and how well each run is predicted from the others:"]
        for output in self.outputs:
            lines.append(f"  {_label(output.name, output.unit)}{_size_in_words(output)}")
            lines += [f"    {line[0].upper()}{line[1:]}" for line in self._accuracy(output)]
        lines += [f"{name} is left out: {reason}." for name, reason in self.left_out.items()]
        return lines

    def _notes_on_crashes(self) -> list[str]:
        if self.original.crashes is None:
            return []
        crashed = self.original.crashes.crashed
        return [
            "",
            f"The simulator crashed in {int(crashed.sum())} of {crashed.numel()} runs, and "
            "crash_probability gives the chance that it does so at a point. Where that is "
            "above a half, extrapolated is true: no output is to be expected there, and the "
            "predictions only continue those of the runs that succeeded.",
        ]

    def _accuracy(self, output: Predicted) -> list[str]:
        summary, doubts = self.original.validate(output.name)
        if output.name in self.original.logged:
            summary = f"of its logarithm, {summary}"
        lines = [f"{summary}."]
        lines += [f"Do not rely on it: {doubt}." for doubt in doubts]
        if output.jumps:
            lines.append(
                "It jumps between two branches. Where the border is uncertain, its mean lies "
                "between them and its median on the likelier one."
            )
        elif output.skewed:
            lines.append("Its distribution is skewed, so its mean is not its median.")
        return lines

    def _check_points(self) -> Tensor:
        """Return a few points [m, d] in the user's units, which are the same every time."""
        samples = self.original.samples
        starts = samples[torch.linspace(0, len(samples) - 1, _CHECK_POINTS, device=CPU).long()]
        targets = Stream.from_seeds(torch.tensor(0, device=CPU)).uniform(*starts.shape)
        return self.space.from_unit(starts.lerp(targets, _CHECK_STEP))

    def _original_moments(self, name: str, x: Tensor) -> list[Matrix]:
        """Return the mean and std [m, p] that the original gives at `x` [m, d]."""
        model = self.original.models[name]
        is_logged = name in self.original.logged
        prediction = exponential_moments(model, x) if is_logged else model.predict(x)
        return [moment.detach().reshape(len(x), -1).numpy() for moment in prediction]

    def _range_of_results(self, name: str) -> float:
        results = self.original.models[name].results.detach()
        results = results[results.isfinite()]
        if name in self.original.logged:
            results = results.exp()
        low, high = results.aminmax()
        return max((high - low).item(), _LEAST_RANGE * high.abs().item()) or 1.0


def codes_in_words(entry: Choice) -> str:
    """Return a list of the options, with the number that stands for each that is no number."""
    phrases = [
        f"{code:.15g}" if option == code else f"{code:g} for {option}"
        for option, code in zip(entry.options, entry.codes, strict=False)
    ]
    return ", ".join(phrases)


def _describe_outputs(
    original: Original, quantities: Sequence[str], names: Sequence[str] | None, query: Query
) -> tuple[list[Predicted], dict[str, str]]:
    """Return the outputs that can be exported, and by name why each optional one cannot."""
    available = [*original.models, *original.unmodelled]
    outputs = []
    left_out = {}
    for name in dict.fromkeys(available if names is None else names):
        if name not in available:
            raise unknown("output", name, available)
        try:
            outputs.append(_describe_output(original, name, quantities, query))
        except InputError as reason:
            if names is None and name in original.optional:
                left_out[name] = str(reason)
                continue
            advice = _HOW_TO_LEAVE_OUT if names is None and len(available) > 1 else ""
            raise InputError(f"{name} cannot be exported: {reason}.{advice}") from None
    if not outputs:
        raise InputError("There is no output to export.")
    return outputs, left_out


def _describe_output(
    original: Original, name: str, quantities: Sequence[str], query: Query
) -> Predicted:
    """Return one output at the `query`, or raise an `InputError` that says why it cannot be."""
    if name in original.unmodelled:
        raise InputError(original.unmodelled[name])
    model = original.models[name]
    distribution = moments(model, query.modelled, query)
    if name in original.logged:
        distribution = untransformed(distribution).exponential()
    nodes = {
        quantity: where(query.valid, getattr(distribution, quantity), math.nan)
        for quantity in quantities
    }
    form = form_of(model)
    return Predicted(
        name=name,
        unit=original.units.get(name, ""),
        shape=form.shape,
        axis=form.axis,
        nodes=nodes,
        skewed=not isinstance(distribution, Normal),
        jumps=isinstance(distribution, Mixture),
    )


def _label(name: str, unit: str) -> str:
    return f"{name} [{unit}]" if unit else name


def _size_in_words(output: Predicted) -> str:
    """Return what follows the name of a curve or an array; nothing for a number."""
    if not output.shape:
        return ""
    size = " × ".join(map(str, output.shape))
    if output.axis is None:
        return f", {size} values"
    return f", {size} values at places from {figure(output.axis[0])} to {figure(output.axis[-1])}"
