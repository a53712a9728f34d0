"""Keeping the samples and the metrics of the seeds on one problem, step by step."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from gpsample.bench.comparison.metrics import Columns
from gpsample.bench.comparison.samples import Evaluations, further_objectives
from gpsample.bench.comparison.trace import OUTPUT, Arrays, Trace
from gpsample.core import CPU
from gpsample.engine.data.observed import Observed
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy


@dataclass(eq=False)
class MeasuredRuns(Evaluations):
    """The b seeds of a batch that are on one problem: their samples, and what was measured.

    Attributes:
        steps: For each step its columns [b, q], and its points "x" [b, q, d].
        metrics_state: What the metrics carry from one step to the next.
        reached: [b], true for the seeds that have reached the target.
    """

    steps: list[Columns] = field(default_factory=list)
    metrics_state: Columns = field(default_factory=dict)
    reached: Tensor = field(init=False, repr=False)

    def start(self, strategy: Strategy) -> Tensor:
        design = super().start(strategy)
        self.reached = torch.zeros_like(self.sampler.seeds, dtype=torch.bool)
        return design

    def points(self, unit: Tensor, levels: Tensor) -> Tensor:
        """Return the proposals `unit` [b, q, d] in the problem's units, at these `levels`."""
        return self.metrics.problem.space.at_level(self.sampler.allowed.from_unit(unit), levels)

    def run(self, new: Tensor, step: int, seconds: float, shared_by: int) -> Observed:
        """Simulate and measure the points `new` [b, q, d], and return all the samples so far.

        Args:
            seconds: Each seed's share of the time that it took to choose them.
            shared_by: How many seeds the whole batch has.
        """
        old = self.x.shape[1]
        outputs = self.add(new, step)
        observed = self.observed
        y = self.sampler.rules.target.of(observed.outputs)
        new_y = y[:, old:]

        columns = {"x": new, "y": new_y, "step": torch.full_like(new_y, step)}
        for column, name in further_objectives(self.sampler).items():
            columns[column] = outputs[name]
        columns["seconds"] = torch.full_like(new_y, seconds)
        columns["shared_by"] = torch.full_like(new_y, shared_by)
        columns |= {OUTPUT + name: values for name, values in outputs.items()}
        if self.metrics.problem.space.levels:
            columns["cost"] = self.cost.round(decimals=10).where(self.afforded, math.nan)

        self.steps.append({})
        self._record(columns | self.metrics.of_samples(self.x, y, old, self.metrics_state))
        self._record_user_metrics(y, old)
        return observed

    def measure_model(self, scene: Scene) -> None:
        """Record the metrics of the model in `scene`."""
        self._record_at_last_point(self.metrics.of_model(scene))
        self._record_at_last_point(self.user_metrics_of_model(scene))

    def measure_recommended(self, unit: Tensor) -> None:
        """Record the metrics of the model's best designs `unit` [b, 1, d]."""
        x = self.sampler.allowed.from_unit(unit)
        self._record_at_last_point(self.metrics.of_recommended(x[:, 0]))

    def traces(self, error: str) -> Iterator[Trace]:
        """Yield each seed's trace. A metric is NaN where it was not measured."""
        steps = [step for step in self.steps if step]  # an error may have left the last one empty
        names = dict.fromkeys(name for step in steps for name in step)
        columns = {
            name: torch.cat([step.get(name, step["y"] * math.nan) for step in steps], 1).to(CPU)
            for name in names
        }
        no_points = np.empty((0, self.metrics.problem.space.dim))
        for row, seed in enumerate(self.seeds):
            arrays = {name: values[row].numpy() for name, values in columns.items()}
            if "cost" in arrays:
                arrays = _within_budget(arrays)
            yield Trace.from_arrays(seed, {"x": no_points, **arrays, "error": np.array(error)})

    def _record_user_metrics(self, y: Tensor, old: int) -> None:
        """Record those that need no model, after each of the samples but the first `old`."""
        for metric in self.metrics.plan.metrics:
            if not metric.needs_model:
                values = [
                    metric.of(self.metrics.problem, self.seeds, x=self.x[:, :n], y=y[:, :n])
                    for n in range(old + 1, y.shape[1] + 1)
                ]
                self._record({metric.name: torch.stack(values, 1)})

    def _record_at_last_point(self, measured: Columns) -> None:
        """Record metrics [b] that were taken once, after the latest step."""
        unmeasured = torch.full_like(self.steps[-1]["y"][:, 1:], math.nan)
        self._record(
            {name: torch.cat([unmeasured, last[:, None]], 1) for name, last in measured.items()}
        )

    def _record(self, columns: Columns) -> None:
        self.steps[-1].update(columns)
        measure = self.metrics.measure
        if measure.name in columns:
            self.reached = self.reached | measure.reached(columns[measure.name]).any(-1)


def _within_budget(columns: Arrays) -> Arrays:
    """Return the rows that one seed could afford. The last gets the metrics of its final model."""
    count = int(np.isfinite(columns["cost"]).sum())
    afforded = {name: values[:count].copy() for name, values in columns.items()}
    for name, values in afforded.items():
        is_metric = name not in ("x", "y", "seconds") and not name.startswith(OUTPUT)
        if is_metric and np.isnan(values[-1]):
            values[-1] = columns[name][-1]
    return afforded
