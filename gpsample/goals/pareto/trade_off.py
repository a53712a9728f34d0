"""Fronts as tensors: that of the samples, that of the model, and the balanced design on one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gpsample.core import CPU, computing
from gpsample.engine.search.scene import Scene
from gpsample.goals.pareto.evolution import evolve, front_rows, shares
from gpsample.goals.pareto.goal import Pareto
from gpsample.study.analysis.borders import crash_excess, jump_excess
from gpsample_kernels import exact_distances

_SIZE, _ROUNDS = 256, 40
_STEEPEST = 200  # the rate of exchange between objectives, as shares of their ranges


@dataclass(frozen=True, eq=False)
class SampledFront:
    """Of samples with the objectives `y` [g, n], of which the `feasible` [n] count."""

    goal: Pareto
    y: Tensor
    feasible: Tensor

    @cached_property
    def losses(self) -> Tensor:
        """The objectives [g, n] to minimise; infinite for the samples that do not count."""
        return self.goal.losses(self.y).where(self.feasible & self.y.isfinite().all(0), torch.inf)

    @cached_property
    def rows(self) -> Tensor:
        """The samples that no other dominates, from the best in the first objective."""
        counted = self.losses[0].isfinite().nonzero()[:, 0]
        rows = counted[front_rows(self.losses[:, counted])]
        return rows[self.losses[0, rows].argsort(stable=True)]

    @cached_property
    def balanced(self) -> int | None:
        """The row of the front's most balanced sample, if there is a front."""
        rows = self.rows
        return int(rows[balanced(self.goal, self.losses[:, rows])]) if len(rows) else None

    def reference(self, given: Any = None) -> dict[str, float]:
        """A reference for every objective: as `given`, or the goal's, or else from the front."""
        named = dict(self.goal.reference) | self.goal.read_reference(given)
        if len(self.rows) == 0:
            return named
        goal, losses = Pareto(self.goal.minimize, self.goal.maximize, named), self.losses[:, None]
        members = torch.zeros_like(self.feasible).index_fill(0, self.rows, True)[None]
        point = goal.losses(goal.reference_for(losses, members)).flatten().tolist()
        return dict(zip(goal.outputs, point, strict=True))

    def hypervolume(self, reference: dict[str, float], count: int | None = None) -> float:
        """What the first `count` samples, or all, dominate short of the `reference`."""
        if len(self.rows) == 0:
            return 0.0
        corner = self.goal.losses(self.y.new_tensor([reference[k] for k in self.goal.outputs]))
        return hypervolume(self.losses[:, :count], corner)


def hypervolume(losses: Tensor, reference: Tensor) -> float:
    """The volume that `losses` [g, n] dominate below `reference` [g]."""
    import moocore

    points = losses[:, (losses < reference[:, None]).all(0)].T.to(CPU).contiguous().numpy()
    return float(moocore.hypervolume(points, ref=reference.tolist())) if len(points) else 0.0


def balanced(goal: Pareto, losses: Tensor) -> Tensor:
    """The index of the point of a front [g, m] whose worst objective is nearest to its best.

    Each objective counts as a share of its range, over the part that beats the goal's reference.
    """
    rows = goal.wanted(losses[:, None], torch.ones_like(losses[:1]).bool())[0].nonzero()[:, 0]
    rows = rows[_proper(losses[:, rows])]
    behind = shares(losses[:, rows])
    return rows[(behind.amax(0) + 1e-3 * behind.sum(0)).argmin()]


def predicted_front(goal: Pareto, scene: Scene) -> tuple[Tensor, Tensor]:
    """Points [m, d] of the cube on the front of the predicted means, and those losses [g, m].

    They are predicted to be feasible, and keep clear of the borders of crashes and jumps.
    """
    rules = scene.rules

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        mean = scene.model.predict_median(x)
        violation = rules.modelled.excess(mean) / rules.modelled.by_side(scene.ranges + 1e-300)
        violation = (
            violation.relu().sum(-1)
            + scene.failure_excess(x).relu()
            + crash_excess(scene, x).relu()
        )
        if scene.model.branched is not None:
            violation = violation + jump_excess(scene.model.branched, x).relu()
        return goal.losses(rules.of_goal(mean)), violation

    with computing():
        x, losses = evolve(evaluate, scene.allowed, scene.observed.x, scene.lasting, _SIZE, _ROUNDS)
    return (x[rows := _proper(losses)], losses[:, rows]) if len(x) else (x, losses)


def spread_along(losses: Tensor, count: int) -> Tensor:
    """Up to `count` indices into a front [g, m]: its ends, and then the middles of its gaps."""
    place = shares(losses)
    gaps, rows = exact_distances(place.T, place.T), place.argmin(-1).unique()[:count]
    while len(rows) < min(count, len(gaps)):
        rows = torch.cat([rows, gaps[rows].amin(0).argmax(0, keepdim=True)])
    return rows[losses[0, rows].argsort(stable=True)]


def _proper(losses: Tensor) -> Tensor:
    """The indices of a front [g, m], less its tails that give up much for next to nothing."""
    place = shares(losses)
    return front_rows(place + place.sum(0) / _STEEPEST)
