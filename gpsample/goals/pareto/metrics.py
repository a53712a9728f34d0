"""The metrics of a trade-off. They are of the samples' true values, without noise."""

import math
from functools import cached_property
from typing import ClassVar, cast

import torch
from torch import Tensor

from gpsample.bench.comparison.metrics import Columns, Measure, Metrics
from gpsample.core import InputError, computing
from gpsample.goals.pareto.evolution import evolve
from gpsample.goals.pareto.goal import Pareto
from gpsample.goals.pareto.trade_off import hypervolume
from gpsample.space.domain import SpaceDomain
from gpsample.space.pool import Pool
from gpsample.space.rules import SpaceRules

# Of the evolution that finds the true front.
_POPULATION = 1000
_GENERATIONS = 150


class FrontMetrics(Metrics):
    """The hypervolume, its gap to the largest, and IGD+ (Ishibuchi et al. 2015)."""

    signs: ClassVar = {"hypervolume_gap": 1, "hypervolume": -1, "igd_plus": 1}
    linear = ("hypervolume",)

    def usual(self) -> Measure:
        """Return a gap of 1% of the largest hypervolume."""
        return Measure("hypervolume_gap", 1, 0.01 * self._largest_hypervolume)

    def of_samples(self, x: Tensor, y: Tensor, old: int, kept: Columns) -> Columns:
        """Return the three metrics [b, n − old]. Only feasible samples count."""
        new, violation = self._losses(x[:, old:])
        new = new.where((violation == 0) & new.isfinite().all(0), math.inf)
        kept["losses"] = torch.cat([kept["losses"], new], -1) if "losses" in kept else new

        counts = range(old + 1, x.shape[1] + 1)
        volumes = y.new_tensor(
            [
                [hypervolume(losses[:, :n], self._reference) for n in counts]
                for losses in kept["losses"].unbind(1)
            ]
        )
        return {
            "hypervolume": volumes,
            "hypervolume_gap": (self._largest_hypervolume - volumes).clamp_min(0),
            "igd_plus": self._igd_plus(new, kept),
        }

    @property
    def throughout(self) -> bool:
        return False

    @property
    def _goal(self) -> Pareto:
        return cast(Pareto, self.plan.goal)

    @cached_property
    def _true_front(self) -> Tensor:
        """The losses [g, m] of points on the true front, by an evolution on the problem itself."""
        problem = self.problem
        stream = self.stream[None]
        with computing():
            rules = SpaceRules.of((), self._goal, problem.space, stream.device)
            if problem.candidates is None:
                domain = SpaceDomain(rules, stream)
                size = _POPULATION
            else:
                domain = Pool(rules, problem.candidates)
                size = int(domain.size)
            _, front = evolve(
                lambda unit: self._losses(domain.from_unit(unit)),
                domain,
                start=domain.sample(1, stream),
                stream=stream,
                size=size,
                rounds=_GENERATIONS,
            )
        if front.shape[-1] == 0:
            raise InputError(f"No feasible point of {problem.name} was found.")
        return front

    @cached_property
    def _reference(self) -> Tensor:
        """The reference [g]: the goal's, or the problem's, or one just beyond the true front."""
        goal = self._goal
        of_problem = self.problem.reference or {}
        stated = {name: value for name, value in of_problem.items() if name in goal.minimize}
        completed = Pareto(goal.minimize, goal.maximize, stated | dict(goal.reference))
        front = self._true_front
        return completed.reference_for(front[:, None], front[:1].isfinite()).flatten()

    @cached_property
    def _largest_hypervolume(self) -> float:
        """That of the true front: as the problem states it, unless the evolution found more."""
        evolved = hypervolume(self._true_front, self._reference)
        if evolved == 0:
            raise InputError(f"No point of {self.problem.name} was found to beat the reference.")
        reference = dict(zip(self._goal.outputs, self._reference.tolist(), strict=True))
        is_as_stated = reference == self.problem.reference and not self._goal.maximize
        return max(evolved, self.problem.optimum) if is_as_stated else evolved

    def _igd_plus(self, new: Tensor, kept: Columns) -> Tensor:
        """Return IGD+ [b, q] after each of the losses `new` [g, b, q].

        It is the mean over the true front of how far the nearest sample trails that point, with
        each objective as a share of the front's range.
        """
        front = self._true_front
        extent = (front.amax(-1) - front.amin(-1))[:, None, None, None]
        behind = (new[..., None] - front[:, None, None]).relu() / extent.where(extent > 0, 1)
        gaps = behind.norm(dim=0).cummin(1).values
        if "gaps" in kept:
            gaps = gaps.minimum(kept["gaps"])
        kept["gaps"] = gaps[:, -1:]
        return gaps.mean(-1)

    def _losses(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the losses [g, ...] at `x` [..., d], and its constraint violation [...]."""
        outputs = self.problem.exactly(x)
        objectives = torch.stack([outputs[name] for name in self._goal.outputs])
        violation = sum((outputs[name].relu() for name in self.problem.limits), 0 * x[..., 0])
        return self._goal.losses(objectives), violation
