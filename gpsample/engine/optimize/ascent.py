"""Multistart gradient ascent in the unit cube, under constraints, for b seeds at once.

Constraints enter through an augmented Lagrangian, which finds the active ones and the place along
them. Newton steps then put each point just inside those, so that a corner is hit exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import lbfgsb, linalg, take_rows
from gpsample_kernels.autodiff import with_graph
from gpsample_kernels.repeatable import kth_least, median
from gpsample_kernels.rounds import Minimum
from gpsample_kernels.transfers import constant

_NEWTON_STEPS = 3
_INSIDE = 1e-8  # how far within an active constraint a point is put, as a distance
_REACH = 0.2  # the longest step
_LATER_REACH = 0.03  # the same under constraints, once the first climb has come near them
_FIRST_GAIN = 2.0  # in scaled score, which keeps a first step from leaping over a narrow peak
_MOST_LENGTH_RATIO = 10  # between two inputs, since a long lengthscale is a rough estimate
_MEMORY = 8  # steps from which L-BFGS learns the curvature


class SearchBudget(NamedTuple):
    """How hard a search works."""

    rounds: int = 40  # evaluations of each climb; 0 only scores the candidates
    tolerance: float = 1e-4  # the gain, in scaled score, at which a climb ends
    race: bool = True  # whether to give up a climb that cannot catch up with the best
    reach: float = _REACH
    box: tuple[Tensor, Tensor] | None = None  # corners [b, 1, d], in place of the cube's
    lengths: Tensor | None = None  # [b, 1, d], over which each axis changes the score, if known
    frozen: Tensor | None = None  # [d], true for the axes along which nothing moves
    penalties: tuple[float, ...] = (1e2, 3e3)  # under constraints, there is a climb with each
    later_rounds: int = 15  # evaluations of each of those climbs but the first


FULL = SearchBudget()
SCORE_ONLY = SearchBudget(rounds=0)  # scores the candidates, and climbs from none


class Evaluation(NamedTuple):
    """How good m points are."""

    score: Tensor  # [b, m]; larger is better
    excess: Tensor  # [b, m, c]; a point is acceptable where none is positive


Evaluator = Callable[[Tensor], Evaluation]


class Maxima(NamedTuple):
    """Every point that a search looked at closely, from which the caller picks."""

    x: Tensor  # [b, m, d]
    score: Tensor  # [b, m]
    violation: Tensor  # [b, m]: the sum of the scaled positive excesses

    def best(self, eligible: Tensor | None = None) -> Tensor:
        """Return the index [b, 1] of the best `eligible` [b, m] point.

        That is the one with the highest score among those with the least violation.
        """
        violation = self.violation
        if eligible is not None:
            violation = violation.clamp_max(1e300).where(eligible, constant(torch.inf, violation))
        is_worse = violation > violation.amin(-1, keepdim=True)
        score = self.score.nan_to_num(nan=-1e300, posinf=1e300, neginf=-1e300)
        return score.masked_fill_(is_worse, -torch.inf).max(-1, keepdim=True).indices

    def first(self, count: int) -> "Maxima":
        """Return the first `count` points. The points that have climbed come first."""
        return Maxima(self.x[:, :count], self.score[:, :count], self.violation[:, :count])

    def followed_by(self, other: "Maxima") -> "Maxima":
        """Return these points, and then the `other` ones."""
        return Maxima(
            x=torch.cat([self.x, other.x], 1),
            score=torch.cat([self.score, other.score], 1),
            violation=torch.cat([self.violation, other.violation], 1),
        )


def maximise(
    evaluate: Evaluator,
    candidates: Tensor,
    logarithmic: Tensor | bool = False,
    budget: SearchBudget = FULL,
) -> Maxima:
    """Score `candidates` [b, s, g, d], and climb from the best in each of the s groups.

    It returns the s points that climbed, and then all the candidates.

    Args:
        logarithmic: Whether the score is a logarithm, for all seeds or for each [b].
    """
    points = candidates.flatten(1, 2)
    score, excess = evaluate(points)
    score = score.to(points)  # a criterion may work in float32
    excess_scale = usual_size(excess)
    raw = Maxima(points, score, total_violation(excess / excess_scale))
    if budget.rounds == 0:
        return raw
    groups = candidates.shape[1:3]
    grouped = Maxima(candidates, score.unflatten(1, groups), raw.violation.unflatten(1, groups))
    start_rows = grouped.best()
    starts = take_rows(candidates, start_rows)[:, :, 0]

    top = score.gather(-1, raw.best())
    unit = _score_unit(score, top, logarithmic)
    loss = _Loss(evaluate, top=top, unit=unit, excess_scale=excess_scale)

    # A limit that never binds changes nothing, so one seed's failed run cannot affect another seed.
    if excess.shape[-1] == 0:
        x, least, _ = _descend(loss, starts, budget)
        # A start whose loss or gradient is not finite has stayed where it was.
        score = top.addcmul(unit, least.sinh(), value=-1)
        score = score.where(least < torch.inf, grouped.score.gather(-1, start_rows)[..., 0])
        return Maxima(x, score, torch.zeros_like(score)).followed_by(raw)
    x = _climb_within(loss, starts, budget, count=excess.shape[-1])
    score, excess = evaluate(x)
    return Maxima(x, score, total_violation(excess / excess_scale)).followed_by(raw)


@dataclass(frozen=True)
class _Loss:
    """What a climb minimises: asinh of how far the score is below the `top` [b, 1] candidate's.

    That has the same optima, and tames the tails of a logarithm, which fall like −z². The chain
    rule is written out, since a node of a graph costs as much as three plain operations.
    """

    evaluate: Evaluator
    top: Tensor
    unit: Tensor  # [b, 1], of the score
    excess_scale: Tensor  # [b, 1, c]

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the loss [b, s] at `x` [b, s, d], and its gradient."""
        x, (score, _) = with_graph(self._at_copy, x)
        value, by_score = self._of_score(score)
        return value, lbfgsb.pull_back([(score, by_score)], x)

    def lagrangian(self, multipliers: Tensor, penalty: float, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return the augmented Lagrangian [b, s] at `x` [b, s, d], and its gradient."""
        x, (score, excess) = with_graph(self._at_copy, x)
        value, by_score = self._of_score(score)
        force = multipliers.addcdiv(excess, self.excess_scale, value=penalty).relu_()
        value.add_(torch.linalg.vecdot(force, force), alpha=1 / (2 * penalty))
        return value, lbfgsb.pull_back([(score, by_score), (excess, force / self.excess_scale)], x)

    def excess(self, x: Tensor) -> Tensor:
        """Return the scaled excess [b, s, c] at `x` [b, s, d]."""
        return self.evaluate(x).excess / self.excess_scale

    def _at_copy(self, x: Tensor) -> tuple[Tensor, Evaluation]:
        x = x.clone().requires_grad_()
        return x, self.evaluate(x)

    def _of_score(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """The loss, and its slope in the `score`."""
        shortfall = self.top - score
        slope = shortfall.hypot(self.unit).reciprocal_().neg_()
        return shortfall.div_(self.unit).asinh_(), slope


def relative_lengths(lengthscale: Tensor) -> Tensor:
    """Return a budget's `lengths` for a model with this `lengthscale` [..., d]."""
    return (lengthscale / lengthscale.amin(-1, keepdim=True)).clamp_max(_MOST_LENGTH_RATIO)


def usual_size(excess: Tensor) -> Tensor:
    """Return a scale [b, 1, c] for each constraint, from its `excess` [b, m, c] at some points."""
    if excess.shape[-1] == 0:
        return excess[:, :1]
    return median(excess.abs(), -2, True).nan_to_num(1).clamp_min(1e-150)


def total_violation(excess: Tensor) -> Tensor:
    """Return the sum [b, m] of the positive parts of a scaled `excess`; infinite if one is NaN."""
    if excess.shape[-1] == 0:
        return excess.new_zeros(excess.shape[:-1])
    return excess.relu().sum(-1).nan_to_num(torch.inf, torch.inf)


def _score_unit(score: Tensor, top: Tensor, logarithmic: Tensor | bool) -> Tensor:
    """A scale [b, 1] for gains: from the upper quartile of `score` [b, m] to the `top` one.

    For a logarithm it is at most 1.
    """
    rank = 3 * (score.shape[-1] - 1) // 4 + 1
    unit = (top - kth_least(score.nan_to_num(-torch.inf), rank, True)).abs()
    unit = unit.masked_fill(((unit[:, 0] > 1) & logarithmic)[:, None], 1)
    return unit.where((unit > 0) & (unit < torch.inf), 1)


def _descend(
    loss: Callable[[Tensor], tuple[Tensor, Tensor]],
    start: Tensor,
    budget: SearchBudget,
    moving: Tensor | None = None,
) -> Minimum:
    """Minimise `loss`, from [b, s, d] to [b, s] and its gradient, from the `moving` starts."""
    low, high = budget.box or (constant(0, start), constant(1, start))
    if budget.frozen is not None:
        moving = ~budget.frozen if moving is None else moving & ~budget.frozen
    if moving is not None:
        low = low.where(moving, start)
        high = high.where(moving, start)
    return lbfgsb.minimize(
        lambda points, _: loss(points.view(start.shape)),
        start,
        low,
        high,
        sparse=False,  # finished starts keep their slots, as a seed's points must meet its model
        tolerance=budget.tolerance,
        rounds=budget.rounds,
        memory=_MEMORY,
        race=0.0 if budget.race else None,
        reach=budget.reach,
        first_gain=_FIRST_GAIN,
        lengths=budget.lengths,
    )


def with_jacobian(
    function: Callable[[Tensor], Tensor], x: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """Return the c = `count` values [b, s, c] of `function` at `x`, and gradients [b, s, c, d]."""
    with torch.enable_grad():
        # One copy of each point per value gives the whole Jacobian from one backward pass.
        copies = x[:, :, None].repeat(1, 1, count, 1).requires_grad_()
        table = function(copies.flatten(1, 2)).unflatten(1, copies.shape[1:3])
        values = table.diagonal(dim1=-2, dim2=-1)
        return values.detach(), lbfgsb.gradient_of(values, copies)


def _climb_within(loss: _Loss, x: Tensor, budget: SearchBudget, count: int) -> Tensor:
    """Climb from `x` [b, s, d] under `count` constraints, with each of the budget's penalties."""
    multipliers = x.new_zeros(*x.shape[:-1], count)
    constrained = torch.ones_like(x[..., :1], dtype=torch.bool)  # the starts that a limit holds
    for penalty in budget.penalties:
        lagrangian = partial(loss.lagrangian, multipliers, penalty)
        x = _descend(lagrangian, x, budget, moving=constrained).x
        budget = budget._replace(rounds=budget.later_rounds, reach=_LATER_REACH)
        multipliers = (multipliers + penalty * loss.excess(x)).relu().nan_to_num(0, 0)
        constrained = constrained & (multipliers > 0).any(-1, keepdim=True)
        if not constrained.any():
            return x
    active = multipliers > 0
    for _ in range(_NEWTON_STEPS):
        x, active = _step_onto_constraints(loss, x, active, budget.frozen)
    return x


def _step_onto_constraints(
    loss: _Loss, x: Tensor, active: Tensor, frozen: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Take the shortest step from `x` that zeroes the `active` [b, s, c] and broken constraints.

    It returns the new points, and the constraints that are now active.
    """
    excess, jacobian = with_jacobian(loss.excess, x, active.shape[-1])
    active = active | (excess > 0)
    free_axes = (x > 0) & (x < 1)
    if frozen is not None:
        free_axes &= ~frozen
    jacobian = (jacobian * free_axes[:, :, None]).where(active[..., None], 0).nan_to_num(0, 0, 0)

    slope = jacobian.norm(dim=-1, keepdim=True).clamp_min(1e-150)
    normals = jacobian / slope
    distance = excess[..., None] / slope + _INSIDE
    distance = distance.where(active[..., None], 0).nan_to_num(0).clamp(-_REACH, _REACH)

    gram = normals @ normals.mT
    gram.diagonal(dim1=-2, dim2=-1).add_(1e-10)
    step = normals.mT @ linalg.solve_positive(gram, distance[..., 0])[..., None]
    return (x - step[..., 0].nan_to_num(0).clamp(-_REACH, _REACH)).clamp(0, 1), active
