"""The samples of some seeds on one problem, as their strategy is told them."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from gpsample.bench.comparison.metrics import Columns, Metrics
from gpsample.engine.data.observed import Observed
from gpsample.engine.data.sampled import Sampled
from gpsample.engine.models.units import in_units
from gpsample.engine.search.fidelity import ROUNDING
from gpsample.engine.search.scene import Scene
from gpsample.engine.search.strategy import Strategy
from gpsample.space.cheap import Cheap
from gpsample.study.sampler import StudySampler


def simulate(
    metrics: Metrics, sampler: StudySampler, x: Tensor, step: int, first: int = 0
) -> tuple[Columns, dict[str, Sampled]]:
    """Return every number [b, q] at `x` [b, q, d], and the sources behind the modelled ones.

    The noise is that of the sampler's seeds, for the points of this `step` from its `first` on.
    """
    noise = sampler.stream.fork("noise").fork(step)
    return metrics.simulation.run(x, noise, first=first, modelled=sampler.rules.outputs.names)


def further_objectives(sampler: StudySampler) -> dict[str, str]:
    """Return the goal's objectives after the first, by their columns "y2", "y3" and so on."""
    names = sampler.rules.outputs.goal[1 : len(sampler.goal.senses)]
    return {f"y{number}": name for number, name in enumerate(names, start=2)}


def no_pending(observed: Observed) -> Tensor:
    """Return no points [b, 0, d]. A comparison finishes each step before it takes the next."""
    return observed.x[:, :0]


@dataclass(eq=False)
class Evaluations:
    """The points and results so far of b `seeds`, on the problem that `metrics` judges.

    `start` sets the last three attributes.

    Attributes:
        y: The results [b, n], by modelled output.
        gradients: Their gradients [b, n, d], if the plan has them.
        sources: The outputs [b, n, p] that are curves, or that a derived number reads.
        x: The points [b, n, d], in the problem's units.
        cost: What each seed had spent [b, q] after each point of the latest step.
    """

    metrics: Metrics
    seeds: list[int]
    y: Columns = field(default_factory=dict)
    gradients: Columns = field(default_factory=dict)
    sources: dict[str, Sampled] = field(default_factory=dict)
    sampler: StudySampler = field(init=False, repr=False)
    x: Tensor = field(init=False, repr=False)
    cost: Tensor = field(init=False, repr=False)

    def start(self, strategy: Strategy) -> Tensor:
        """Make the `sampler`, and return the initial design [b, n, d]."""
        seeds = torch.tensor(self.seeds, device=self.metrics.stream.device)
        self.sampler, design = self.metrics.plan.start(self.metrics.problem, strategy, seeds)
        self.x = design[:, :0]
        self.cost = design.new_zeros(len(design), 1)
        return design

    @property
    def observed(self) -> Observed:
        """The samples so far, in the unit cube."""
        observed = self.sampler.rules.observe(self.x, self.y, gradients=self.gradients)
        return replace(observed, sources=self.sources) if self.sources else observed

    @property
    def budget_left(self) -> Tensor:
        """The cost [b] that each seed may still spend."""
        return self.metrics.plan.budget - self.cost[:, -1]

    @property
    def afforded(self) -> Tensor:
        """[b, q], true for the points of the latest step that were within the budget."""
        return self.cost <= self.metrics.plan.budget + ROUNDING

    def add(self, new: Tensor, step: int, outputs: Columns | None = None) -> Columns:
        """Add the points `new` [b, q, d], and return their outputs [b, q] by name.

        They are simulated unless those `outputs` are given.
        """
        if outputs is None:
            outputs, sources = simulate(self.metrics, self.sampler, new, step)
            self.sources = {
                name: source.after(self.sources.get(name)) for name, source in sources.items()
            }
        self.x = torch.cat([self.x, new], 1)
        # Seeds spend at different rates. One that is done goes on in the batch, but learns nothing.
        self.cost = self.cost[:, -1:] + self.metrics.problem.space.cost_of(new).cumsum(-1)
        outputs = {name: values.where(self.afforded, math.nan) for name, values in outputs.items()}
        modelled = {name: outputs[name] for name in self.sampler.rules.outputs.names}
        self.y = _appended(self.y, modelled)
        if self.metrics.plan.gradients:
            self.gradients = _appended(self.gradients, self._gradients_at(new))
        return outputs

    def user_metrics_of_model(self, scene: Scene) -> Columns:
        """Return those of the user's metrics [b] that take a model, for that of `scene`."""
        space = self.sampler.rules.space
        columns = {}
        for metric in self.metrics.plan.metrics:
            if metric.needs_model:
                y = self.y[scene.rules.target.name]
                models = (in_units(scene.marginal[row], space) for row in range(len(y)))
                columns[metric.name] = metric.of(
                    self.metrics.problem, self.seeds, x=self.x, y=y, models=models
                )
        return columns

    @cached_property
    def _differentiable(self) -> dict[str, Cheap]:
        """The function of each modelled output, on the unit cube."""
        problem = self.metrics.problem
        return {
            name: Cheap(problem.functions[name], name, problem.space, self.x.device)
            for name in self.sampler.rules.outputs.names
        }

    def _gradients_at(self, x: Tensor) -> Columns:
        """Return each modelled output's gradients [b, q, d], with NaN in the discrete inputs."""
        space = self.metrics.problem.space
        discrete = x.new_tensor([entry.discrete for entry in space.inputs.values()]).bool()
        gradients = {}
        with torch.inference_mode(False), torch.enable_grad():
            x = x.clone().requires_grad_()
            for name, function in self._differentiable.items():
                (gradients[name],) = torch.autograd.grad(function(space.to_unit(x)).sum(), x)
        return {name: slope.masked_fill(discrete, math.nan) for name, slope in gradients.items()}


def _appended(old: Columns, new: Columns) -> Columns:
    if not old:
        return new
    return {name: torch.cat([old[name], values], 1) for name, values in new.items()}
