"""The metrics of a region."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from gpsample import metrics
from gpsample.bench.comparison.metrics import (
    Columns,
    Measure,
    Metrics,
)
from gpsample.core import InputError
from gpsample.engine.search.scene import Scene
from gpsample.study.analysis import particles
from gpsample_kernels.distances import squared_distances


class RegionMetrics(Metrics):
    """How much of the true region has been sampled, and how well the model draws it."""

    signs: ClassVar = {"recall": -1, "share": -1, "f1": -1, "fill_distance": 1}

    def usual(self) -> Measure:
        """A recall of 0.95; or with a fidelity, where few samples count, that F1."""
        return Measure("f1" if self.problem.space.levels else "recall", -1, 0.95)

    @cached_property
    def _test(self) -> tuple[Tensor, dict[str, Tensor]]:
        count = max(2048, min(16384, 2**21 // self.dim))
        unit = self.test_points(lambda: self.stream.fork("test").uniform(count, self.dim))
        return unit, self.problem.exactly(self.problem.space.from_unit(unit))

    @cached_property
    def _limits(self) -> list[tuple[str, Tensor, Tensor, Tensor]]:
        """Each bounded output's name, true limits and std.

        A best value that the problem does not know is taken from the test points.
        """
        unit, outputs = self._test
        feasible, zero = self.feasible(self.problem.space.from_unit(unit)), unit.new_zeros(())
        limits = [(name, zero - math.inf, zero) for name in self.problem.limits]
        for part in self.plan.goal.parts:
            y = outputs[name := part.output or "y"].where(feasible, math.nan)
            y = torch.cat([y, y.new_tensor([self.problem.optimum if name == "y" else math.nan])])
            low, high = part.limits(y, zero)
            limits.append((name, low, high))
        return [(*row, outputs[row[0]].nan_to_num(0, 0, 0).std()) for row in limits]

    def outside(self, x: Tensor) -> Tensor:
        """How far [...] `x` [..., d] is from the true region; at most 0 inside."""
        y = self.problem.exactly(x)
        gaps = [(low - y[k]).maximum(y[k] - high) / unit for k, low, high, unit in self._limits]
        return torch.stack(gaps).amax(0).nan_to_num(math.inf)

    @cached_property
    def reference(self) -> Tensor:
        """Uniform points [m, a] of the true region, in the inputs that matter."""

        def chances(unit: Tensor) -> Callable[[float], Tensor]:
            gap = self.outside(self.problem.space.from_unit(unit))
            return lambda slack: (gap <= slack).double().log()

        if self.problem.candidates is None:
            drawn = particles.draw(chances, self.dim, self.stream)
        else:
            drawn = particles.among(self._test[0], chances(self._test[0])(0), self.stream)
        if drawn.integral == 0:
            raise InputError(f"No point of {self.problem.name} was found in the goal's region.")
        return self.problem.active_unit(self.problem.space.from_unit(drawn.x))

    def of_samples(self, x: Tensor, y: Tensor, old: int, kept: Columns) -> Columns:
        """Share inside, recall and fill distance."""
        new, inside = self.problem.active_unit(x[:, old:]), self.outside(x[:, old:]) <= 0
        inside &= self.problem.space.cost_of(x[:, old:]) == 1
        gaps = squared_distances(new, self.reference).where(inside[..., None], math.inf)
        gaps = gaps.cummin(1).values.minimum(kept.get("gaps", gaps.new_tensor(math.inf)))
        count = inside.cumsum(-1) + kept.get("count", 0)
        kept.update(gaps=gaps[:, -1:], count=count[:, -1:])
        return {
            "share": count / torch.arange(old + 1, x.shape[1] + 1, device=x.device).double(),
            "recall": (gaps <= self.plan.radius**2).double().mean(-1),
            "fill_distance": gaps.amax(-1).clamp_min(0).sqrt(),
        }

    def of_model(self, scene: Scene) -> Columns:
        """F1 of the region as the study has it, its own threshold included."""
        unit = self.problem.space.snap(self._test[0])
        predicted = scene.limits.holds(scene.model.predict_median(unit)) & scene.rules.allows(unit)
        return {"f1": metrics.f1(predicted, self.outside(self.problem.space.from_unit(unit)) <= 0)}
