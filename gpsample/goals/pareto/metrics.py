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

_SIZE, _ROUNDS = 1000, 150


class FrontMetrics(Metrics):
    """The hypervolume, its gap to the largest, and IGD+ (Ishibuchi et al. 2015)."""

    signs: ClassVar = {"hypervolume_gap": 1, "hypervolume": -1, "igd_plus": 1}

    @property
    def throughout(self) -> bool:
        return False

    @property
    def goal(self) -> Pareto:
        """The objectives."""
        return cast(Pareto, self.plan.goal)

    def usual(self) -> Measure:
        """Within 1% of the largest hypervolume."""
        return Measure("hypervolume_gap", 1, 0.01 * self.largest)

    @cached_property
    def front(self) -> Tensor:
        """Points [g, m] on the true front, from an evolution on the problem itself."""
        problem, stream = self.problem, self.stream[None]
        with computing():
            rules = SpaceRules.of((), self.goal, problem.space, stream.device)
            listed = problem.candidates is not None
            allowed = Pool(rules, problem.candidates) if listed else SpaceDomain(rules, stream)
            size, start = int(allowed.size) if listed else _SIZE, allowed.sample(1, stream)
            _, front = evolve(
                lambda x: self._losses(allowed.from_unit(x)), allowed, start, stream, size, _ROUNDS
            )
        if front.shape[-1] == 0:
            raise InputError(f"No feasible point of {problem.name} was found.")
        return front

    @cached_property
    def reference(self) -> Tensor:
        """[g]: the goal's, or else the problem's, or else one just beyond the true front."""
        own = {k: v for k, v in (self.problem.reference or {}).items() if k in self.goal.minimize}
        goal = Pareto(self.goal.minimize, self.goal.maximize, own | dict(self.goal.reference))
        return goal.reference_for(self.front[:, None], self.front[:1].isfinite()).flatten()

    @cached_property
    def largest(self) -> float:
        """The hypervolume of the true front: as the problem states it, unless more was found."""
        if (found := hypervolume(self.front, self.reference)) == 0:
            raise InputError(f"No point of {self.problem.name} was found to beat the reference.")
        point = dict(zip(self.goal.outputs, self.reference.tolist(), strict=True))
        stated = point == self.problem.reference and not self.goal.maximize
        return max(found, self.problem.optimum) if stated else found

    def of_samples(self, x: Tensor, y: Tensor, old: int, kept: Columns) -> Columns:
        """IGD+ counts each objective as a share of the true front's range."""
        new, violation = self._losses(x[:, old:])
        new = new.where((violation == 0) & new.isfinite().all(0), math.inf)
        kept["losses"] = losses = torch.cat([kept.get("losses", new[..., :0]), new], -1)
        counts = range(old + 1, x.shape[1] + 1)
        each = losses.unbind(1)
        volumes = y.new_tensor(
            [[hypervolume(own[:, :n], self.reference) for n in counts] for own in each]
        )
        extent = (self.front.amax(-1) - self.front.amin(-1))[:, None, None, None]
        behind = (new[..., None] - self.front[:, None, None]).relu() / extent.where(extent > 0, 1)
        gaps = behind.norm(dim=0).cummin(1).values.minimum(kept.get("gaps", y.new_tensor(math.inf)))
        kept["gaps"] = gaps[:, -1:]
        gap = (self.largest - volumes).clamp_min(0)
        return {"hypervolume": volumes, "hypervolume_gap": gap, "igd_plus": gaps.mean(-1)}

    def _losses(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The objectives [g, ...] at `x` [..., d], and by how much [...] it is infeasible."""
        outputs = self.problem.exactly(x)
        violation = sum((outputs[name].relu() for name in self.problem.limits), 0 * x[..., 0])
        return self.goal.losses(
            torch.stack([outputs[name] for name in self.goal.outputs])
        ), violation
