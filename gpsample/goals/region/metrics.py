"""The metrics of a region."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from gpsample import metrics
from gpsample.bench.comparison.metrics import Columns, Measure, Metrics
from gpsample.core import InputError
from gpsample.engine.search.scene import Scene
from gpsample.study.analysis import particles
from gpsample_kernels.distances import squared_distances

_FEWEST_TEST_POINTS = 2048
_MOST_TEST_POINTS = 16384
_TEST_COORDINATES = 2**21  # in all, which sets the number of points between those two


class _TrueRange(NamedTuple):
    """The limits of one output in the true region, and the `std` of that output over the space."""

    output: str
    low: Tensor
    high: Tensor
    std: Tensor

    def excess(self, y: Tensor) -> Tensor:
        """Return by how many stds the values `y` lie outside the limits, in their shape."""
        return (self.low - y).maximum(y - self.high) / self.std


class RegionMetrics(Metrics):
    """How much of the true region has been sampled, and how well the model draws it."""

    signs: ClassVar = {"recall": -1, "share": -1, "f1": -1, "fill_distance": 1}
    linear = ("recall", "share", "f1")

    def usual(self) -> Measure:
        """Return a recall of 0.95; or with a fidelity, where few samples count, that F1."""
        return Measure("f1" if self.problem.space.levels else "recall", -1, 0.95)

    def of_samples(self, x: Tensor, y: Tensor, old: int, kept: Columns) -> Columns:
        """Return the share of the samples that is inside, the recall and the fill distance."""
        new = x[:, old:]
        inside = (self._excess(new) <= 0) & (self.problem.space.cost_of(new) == 1)

        # The squared distance [b, q, m] of each reference point from the nearest sample inside.
        gaps = squared_distances(self.active_unit(new), self._reference)
        gaps = gaps.where(inside[..., None], math.inf).cummin(1).values
        if "gaps" in kept:
            gaps = gaps.minimum(kept["gaps"])
        count = inside.cumsum(-1) + kept.get("count", 0)
        kept["gaps"] = gaps[:, -1:]
        kept["count"] = count[:, -1:]

        samples = torch.arange(old + 1, x.shape[1] + 1, device=x.device).double()
        return {
            "share": count / samples,
            "recall": (gaps <= self.plan.radius**2).double().mean(-1),
            "fill_distance": gaps.amax(-1).clamp_min(0).sqrt(),
        }

    def of_model(self, scene: Scene) -> Columns:
        """Return the F1 [b] of the region as the study has it, its own threshold included."""
        unit = self.problem.space.snap(self._test)
        predicted = scene.limits.holds(scene.model.predict_median(unit)) & scene.rules.allows(unit)
        inside = self._excess(self.problem.space.from_unit(unit)) <= 0
        return {"f1": metrics.f1(predicted, inside)}

    @cached_property
    def _test(self) -> Tensor:
        """The test points [m, d] of the unit cube."""
        count = max(_FEWEST_TEST_POINTS, min(_MOST_TEST_POINTS, _TEST_COORDINATES // self.dim))
        return self.test_points(lambda: self.stream.fork("test").uniform(count, self.dim))

    @cached_property
    def _ranges(self) -> list[_TrueRange]:
        """The true limits of each output that a constraint or the goal bounds.

        A best value that the problem does not know is taken from the test points.
        """
        x = self.problem.space.from_unit(self._test)
        outputs = self.problem.exactly(x)
        feasible = self.feasible(x)
        zero = x.new_zeros(())

        def true_range(name: str, low: Tensor, high: Tensor) -> _TrueRange:
            return _TrueRange(name, low, high, std=outputs[name].nan_to_num(0, 0, 0).std())

        ranges = [true_range(name, zero - math.inf, zero) for name in self.problem.limits]
        for part in self.plan.goal.parts:
            name = part.output or "y"
            optimum = x.new_tensor([self.problem.optimum if name == "y" else math.nan])
            values = torch.cat([outputs[name].where(feasible, math.nan), optimum])
            low, high = part.limits(values, zero)
            ranges.append(true_range(name, low, high))
        return ranges

    def _excess(self, x: Tensor) -> Tensor:
        """Return how far [...] `x` [..., d] is from the true region; at most 0 inside."""
        outputs = self.problem.exactly(x)
        excess = [limits.excess(outputs[limits.output]) for limits in self._ranges]
        return torch.stack(excess).amax(0).nan_to_num(math.inf)

    @cached_property
    def _reference(self) -> Tensor:
        """Uniform points [m, a] of the true region, in the inputs that matter."""
        space = self.problem.space

        def log_chances(unit: Tensor) -> Callable[[float], Tensor]:
            excess = self._excess(space.from_unit(unit))
            return lambda slack: (excess <= slack).double().log()

        if self.problem.candidates is None:
            drawn = particles.draw(log_chances, self.dim, self.stream)
        else:
            drawn = particles.among(self._test, log_chances(self._test)(0), self.stream)
        if drawn.integral == 0:
            raise InputError(f"No point of {self.problem.name} was found in the goal's region.")
        return self.active_unit(space.from_unit(drawn.x))
