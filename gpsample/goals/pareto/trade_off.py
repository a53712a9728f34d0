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

# Of the evolution that finds the model's front.
_POPULATION = 256
_GENERATIONS = 40

_STEEPEST = 200  # rate of exchange worth having between objectives, as shares of their ranges
_TIE_BREAK = 1e-3  # the weight of the sum of a design's objectives, beside that of its worst


@dataclass(frozen=True, eq=False)
class SampledFront:
    """The front of samples with the objectives `y` [g, n]. Only the `feasible` [n] count."""

    goal: Pareto
    y: Tensor
    feasible: Tensor

    @cached_property
    def losses(self) -> Tensor:
        """The objectives [g, n] to minimise; infinite for the samples that do not count."""
        return self.goal.losses(self.y).where(self.feasible & self.y.isfinite().all(0), torch.inf)

    @cached_property
    def rows(self) -> Tensor:
        """The rows [m] of the samples that none dominates, from the best in the first objective."""
        counted = self.losses[0].isfinite().nonzero()[:, 0]
        rows = counted[front_rows(self.losses[:, counted])]
        return rows[self.losses[0, rows].argsort(stable=True)]

    @cached_property
    def balanced(self) -> int | None:
        """The row of the front's most balanced sample, if there is a front."""
        if len(self.rows) == 0:
            return None
        return int(self.rows[balanced(self.goal, self.losses[:, self.rows])])

    def reference(self, given: Any = None) -> dict[str, float]:
        """Return a reference by objective: as `given`, or the goal's, or else from the front."""
        stated = dict(self.goal.reference) | self.goal.read_reference(given)
        if len(self.rows) == 0:
            return stated
        goal = Pareto(self.goal.minimize, self.goal.maximize, reference=stated)
        is_on_front = torch.zeros_like(self.feasible).index_fill(0, self.rows, True)
        as_losses = goal.reference_for(self.losses[:, None], is_on_front[None])
        point = goal.losses(as_losses).flatten().tolist()
        return dict(zip(goal.outputs, point, strict=True))

    def hypervolume(self, reference: dict[str, float], count: int | None = None) -> float:
        """Return the volume that the first `count` samples, or all, dominate up to `reference`."""
        if len(self.rows) == 0:
            return 0.0
        point = self.y.new_tensor([reference[name] for name in self.goal.outputs])
        return hypervolume(self.losses[:, :count], self.goal.losses(point))


def hypervolume(losses: Tensor, reference: Tensor) -> float:
    """Return the volume that `losses` [g, n] dominate below `reference` [g]."""
    import moocore

    beats_reference = (losses < reference[:, None]).all(0)
    points = losses[:, beats_reference].T.to(CPU).contiguous().numpy()
    return float(moocore.hypervolume(points, ref=reference.tolist())) if len(points) else 0.0


def balanced(goal: Pareto, losses: Tensor) -> Tensor:
    """Return the index of the point of a front [g, m] whose worst objective is nearest its best.

    Each objective counts as a share of its range, over the part that beats the goal's reference.
    """
    whole_front = torch.ones_like(losses[:1]).bool()
    rows = goal.wanted(losses[:, None], whole_front)[0].nonzero()[:, 0]
    rows = rows[_properly_efficient(losses[:, rows])]
    scaled = shares(losses[:, rows])
    return rows[(scaled.amax(0) + _TIE_BREAK * scaled.sum(0)).argmin()]


def predicted_front(goal: Pareto, scene: Scene) -> tuple[Tensor, Tensor]:
    """Return points [m, d] of the cube on the model's front, and their predicted losses [g, m].

    They are predicted to be feasible, and keep clear of the borders of crashes and jumps.
    """

    def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
        predicted = scene.model.predict_median(x)
        return goal.losses(scene.rules.of_goal(predicted)), _violation(scene, x, predicted)

    with computing():
        x, losses = evolve(
            evaluate,
            allowed=scene.allowed,
            start=scene.observed.x,
            stream=scene.lasting,
            size=_POPULATION,
            rounds=_GENERATIONS,
        )
    if len(x) == 0:
        return x, losses
    rows = _properly_efficient(losses)
    return x[rows], losses[:, rows]


def spread_along(losses: Tensor, count: int) -> Tensor:
    """Return up to `count` indices into a front [g, m]: its ends, then the middles of its gaps."""
    scaled = shares(losses)
    distances = exact_distances(scaled.T, scaled.T)
    rows = scaled.argmin(-1).unique()[:count]
    while len(rows) < min(count, len(distances)):
        farthest = distances[rows].amin(0).argmax(0, keepdim=True)
        rows = torch.cat([rows, farthest])
    return rows[losses[0, rows].argsort(stable=True)]


def _violation(scene: Scene, x: Tensor, predicted: Tensor) -> Tensor:
    """How far [1, m] the points `x` [1, m, d] with these `predicted` outputs are from feasible."""
    constraints = scene.rules.modelled
    excess = constraints.excess(predicted) / constraints.by_side(scene.ranges + 1e-300)
    violation = excess.relu().sum(-1) + scene.failure_excess(x).relu()
    violation = violation + crash_excess(scene, x).relu()
    if scene.model.branched is not None:
        violation = violation + jump_excess(scene.model.branched, x).relu()
    return violation


def _properly_efficient(losses: Tensor) -> Tensor:
    """The indices of a front [g, m], less its tails that give up much for next to nothing."""
    scaled = shares(losses)
    return front_rows(scaled + scaled.sum(0) / _STEEPEST)
