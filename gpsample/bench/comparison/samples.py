"""The samples of some seeds on one problem, as their strategy is told them."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from gpsample.bench.comparison.metrics import Columns, Metrics
from gpsample.bench.comparison.reduced import Reduced
from gpsample.bench.problems.problem import Problem
from gpsample.engine.data.observed import Observed
from gpsample.engine.data.sampled import Sampled
from gpsample.engine.models.units import in_units
from gpsample.engine.search.fidelity import ROUNDING
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample.space.cheap import Cheap
from gpsample.study.sampler import StudySampler


def simulate(
    problem: Problem, sampler: StudySampler, x: Tensor, step: int, first: int = 0
) -> tuple[Columns, dict[str, Sampled]]:
    """Every output [b, q] at `x` [b, q, d], and the curves [b, q, p] behind the modelled ones.

    The noise is that of the sampler's seeds, for the points of this `step` from its `first` on.
    """
    noise = sampler.stream.fork("noise").fork(step)
    if isinstance(problem, Reduced):
        return problem.run(x, noise, sampler.rules.outputs.names, first)
    outputs = problem.exactly(x)
    for name in ("y", *(problem.objectives or ())) if problem.noise else ():
        draws = (noise if name == "y" else noise.fork(name)).normal(first + x.shape[1])
        outputs[name] = outputs[name] + problem.noise * draws[:, first:]
    return outputs, {}


@dataclass(eq=False)
class Evaluations:
    """The points and results so far of b `seeds`, on the problem that `metrics` judges."""

    metrics: Metrics
    seeds: list[int]
    y: Columns = field(default_factory=dict)  # [b, n], by modelled output
    gradients: Columns = field(default_factory=dict)  # [b, n, d]
    sources: dict[str, Sampled] = field(default_factory=dict)  # [b, n, p]

    def start(self, strategy: Strategy) -> Tensor:
        """Make the `sampler`, and return the initial design [b, n, d]."""
        numbers = torch.tensor(self.seeds, device=self.metrics.stream.device)
        self.sampler, design = self.metrics.plan.start(self.metrics.problem, strategy, numbers)
        self.x = design[:, :0]
        self.cost = design.new_zeros(len(design), 1)
        return design

    @property
    def observed(self) -> Observed:
        """The samples so far, in the unit cube."""
        observed = self.sampler.rules.observe(self.x, self.y, gradients=self.gradients)
        return replace(observed, sources=self.sources) if self.sources else observed

    @property
    def left(self) -> Tensor:
        """The cost [b] that each seed may still spend."""
        return self.metrics.plan.budget - self.cost[:, -1]

    @property
    def afforded(self) -> Tensor:
        """[b, q], true for the points of the latest step that were within the budget."""
        return self.cost <= self.metrics.plan.budget + ROUNDING

    def add(self, new: Tensor, step: int, outputs: Columns | None = None) -> Columns:
        """Simulate the points `new` [b, q, d], unless their `outputs` are given. Return those."""
        problem = self.metrics.problem
        if outputs is None:
            outputs, curves = simulate(problem, self.sampler, new, step)
            self.sources = {k: curve.after(self.sources.get(k)) for k, curve in curves.items()}
        self.x = torch.cat([self.x, new], 1)
        # Seeds spend at different rates. One that is done goes on in the batch, but learns nothing.
        self.cost = self.cost[:, -1:] + problem.space.cost_of(new).cumsum(-1)
        outputs = {name: values.where(self.afforded, math.nan) for name, values in outputs.items()}
        modelled = {name: outputs[name] for name in self.sampler.rules.outputs.names}
        self.y = _appended(self.y, modelled)
        self.gradients = _appended(self.gradients, self._differentiate(new))
        return outputs

    def of_model(self, scene: Scene) -> Columns:
        """Those of the user's metrics [b] that take the model of `scene`."""
        problem = self.metrics.problem
        found = {}
        for metric in (each for each in self.metrics.plan.metrics if each.needs_model):
            y = self.y[scene.rules.target.name]
            space = self.sampler.rules.space
            models = (in_units(scene.marginal[row], space) for row in range(len(y)))
            found[metric.name] = metric.of(problem, self.seeds, self.x, y, models)
        return found

    @cached_property
    def _differentiable(self) -> list[Cheap]:
        problem, names = self.metrics.problem, self.sampler.rules.outputs.names
        return [Cheap(problem.functions[n], n, problem.space, self.x.device) for n in names]

    def _differentiate(self, x: Tensor) -> Columns:
        """The gradients [b, q, d], if the plan has them; NaN in the discrete inputs."""
        if not self.metrics.plan.gradients:
            return {}
        space = self.metrics.problem.space
        discrete = x.new_tensor([entry.discrete for entry in space.inputs.values()]).bool()
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            values = {f.name: f(space.to_unit(x)).sum() for f in self._differentiable}
            slopes = {name: torch.autograd.grad(y, x)[0] for name, y in values.items()}
        return {name: slope.masked_fill(discrete, math.nan) for name, slope in slopes.items()}


def _appended(old: Columns, new: Columns) -> Columns:
    return {name: torch.cat([old[name], more], 1) if old else more for name, more in new.items()}
