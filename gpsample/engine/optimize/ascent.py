"""Multistart gradient ascent in the unit cube, under constraints, for b seeds at once.

Constraints enter through an augmented Lagrangian, which finds the active ones and the place along
them. Newton steps then put each point just inside those, so that a corner is hit exactly.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import lbfgsb, linalg, take_rows
from gpsample_kernels.repeatable import kth_least, median
from gpsample_kernels.transfers import constant

_NEWTON_STEPS = 3
_INSIDE = 1e-8  # how far within an active constraint a point is put, as a distance
_REACH = 0.2  # the longest step


class SearchBudget(NamedTuple):
    """How hard a search works."""

    rounds: int = 40  # evaluations of each climb; 0 only scores the candidates
    tolerance: float = 1e-4  # the gain, in scaled score, at which a climb ends
    race: bool = True  # whether to give up a climb that cannot catch the leader
    reach: float = _REACH
    box: tuple[Tensor, Tensor] | None = None  # corners [b, 1, d], in place of the cube's
    frozen: Tensor | None = None  # [d], true for the axes along which nothing moves
    penalties: tuple[float, ...] = (1e2, 3e3)  # under constraints, there is a climb with each
    later_rounds: int = 15  # evaluations of each of those climbs but the first


FULL, LOOK = SearchBudget(), SearchBudget(0)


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
        """The index [b, 1] of the best `eligible` [b, m] point: by breach first, then by score."""
        violation = self.violation.clamp_max(1e300)
        violation = violation if eligible is None else violation.where(eligible, torch.inf)
        least = violation == violation.amin(-1, keepdim=True)
        score = self.score.nan_to_num(-1e300, 1e300, -1e300)
        return score.masked_fill(~least, -torch.inf).argmax(-1, keepdim=True)


def maximise(
    evaluate: Evaluator,
    candidates: Tensor,
    logarithmic: Tensor | bool = False,
    budget: SearchBudget = FULL,
) -> Maxima:
    """Score `candidates` [b, s, g, d], and climb from the best in each of the s groups.

    The result holds the climbed points first, then all the candidates.
    """
    groups, flat = candidates.shape[1:3], candidates.flatten(1, 2)
    score, excess = evaluate(flat)
    scale = usual_size(excess)
    raw = Maxima(flat, score, total_violation(excess / scale))
    if budget.rounds == 0:
        return raw
    chosen = Maxima(candidates, *(field.unflatten(1, groups) for field in raw[1:])).best()
    x = take_rows(candidates, chosen)[:, :, 0]

    # Scores count from the best candidate, in units of its lead over the top quarter. Their asinh
    # has the same maxima, and tames the tails of a logarithm, which fall like −z².
    top = score.gather(-1, raw.best())
    quartile = kth_least(score.nan_to_num(-torch.inf), 3 * (score.shape[-1] - 1) // 4 + 1, True)
    lead = (top - quartile).abs()
    unit = lead.masked_fill(((lead[:, 0] > 1) & logarithmic)[:, None], 1)
    unit = unit.where((unit > 0) & (unit < torch.inf), 1)

    def scaled(x: Tensor) -> Evaluation:
        score, excess = evaluate(x)
        return Evaluation(((score - top) / unit).asinh(), excess / scale)

    # A limit that never binds changes nothing, so one seed's failed run cannot affect another seed.
    if excess.shape[-1] == 0:
        x = _descend(lambda x: ((top - evaluate(x).score) / unit).asinh(), x, budget)
    else:
        x = _climb_within(scaled, x, budget, excess.shape[-1])
    score, excess = evaluate(x)
    climbed = x, score, total_violation(excess / scale)
    return Maxima(*(torch.cat(pair, 1) for pair in zip(climbed, raw, strict=True)))


def usual_size(excess: Tensor) -> Tensor:
    """A scale [b, 1, c] for each constraint, from its `excess` [b, m, c] at some points."""
    if excess.shape[-1] == 0:
        return excess[:, :1]
    return median(excess.abs(), -2, True).nan_to_num(1).clamp_min(1e-150)


def total_violation(excess: Tensor) -> Tensor:
    """The sum [b, m] of the positive parts of a scaled `excess`; infinite if one is unknown."""
    if excess.shape[-1] == 0:
        return excess.sum(-1)
    return excess.relu().sum(-1).nan_to_num(torch.inf, torch.inf)


def _descend(
    loss: Callable[[Tensor], Tensor],
    start: Tensor,
    budget: SearchBudget,
    moving: Tensor | None = None,
) -> Tensor:
    """Minimise `loss`, which maps [b, s, d] to [b, s], from the starts that are `moving`."""

    def values(points: Tensor, _: Tensor) -> Tensor:
        return loss(points.view(shape)).flatten()

    shape = start.shape
    bounds = budget.box or (constant(0, start), constant(1, start))
    if budget.frozen is not None:
        moving = ~budget.frozen if moving is None else moving & ~budget.frozen
    if moving is not None:
        bounds = bounds[0].where(moving, start), bounds[1].where(moving, start)
    limits: dict[str, Any] = {"tolerance": budget.tolerance, "rounds": budget.rounds, "memory": 8}
    limits |= {"race": 0.0 if budget.race else None, "reach": budget.reach}
    # Finished starts keep their slots, since each seed's points must meet that seed's model.
    return lbfgsb.minimize(lbfgsb.differentiate(values), start, *bounds, sparse=False, **limits).x


def with_jacobian(
    function: Callable[[Tensor], Tensor], x: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The c = `count` values [b, s, c] of `function` at `x` [b, s, d], and their gradients."""
    with torch.enable_grad():
        # One copy of each point per value gives the whole Jacobian from one backward pass.
        copies = x[:, :, None].repeat(1, 1, count, 1).requires_grad_()
        table = function(copies.flatten(1, 2)).unflatten(1, copies.shape[1:3])
        values = table.diagonal(dim1=-2, dim2=-1)
        return values.detach(), lbfgsb.gradient_of(values, copies)


def _climb_within(evaluate: Evaluator, x: Tensor, budget: SearchBudget, count: int) -> Tensor:
    """Climb from `x` [b, s, d] under `count` constraints."""
    multipliers = x.new_zeros(*x.shape[:-1], count)

    def lagrangian(x: Tensor) -> Tensor:
        score, excess = evaluate(x)
        return (multipliers + penalty * excess).relu().square().sum(-1) / (2 * penalty) - score

    pressed = torch.ones_like(x[..., :1], dtype=torch.bool)
    for penalty in budget.penalties:
        x = _descend(lagrangian, x, budget, pressed)
        budget = budget._replace(rounds=budget.later_rounds, reach=0.03)
        multipliers = (multipliers + penalty * evaluate(x).excess).relu().nan_to_num(0, 0)
        pressed = pressed & (multipliers > 0).any(-1, keepdim=True)
        if not pressed.any():
            return x
    active = multipliers > 0
    for _ in range(_NEWTON_STEPS):
        x, active = _settle(evaluate, x, active, budget.frozen)
    return x


def _settle(
    evaluate: Evaluator, x: Tensor, active: Tensor, frozen: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The shortest step from `x` that zeroes the `active` [b, s, c] and broken constraints."""
    excess, jacobian = with_jacobian(lambda at: evaluate(at).excess, x, active.shape[-1])
    active = active | (excess > 0)
    free = ((x > 0) & (x < 1) & (frozen is None or ~frozen))[:, :, None]
    jacobian = (jacobian * free).where(active[..., None], 0).nan_to_num(0, 0, 0)
    slope = jacobian.norm(dim=-1, keepdim=True).clamp_min(1e-150)
    normals, distance = jacobian / slope, excess[..., None] / slope + _INSIDE
    gram = normals @ normals.mT
    gram.diagonal(dim1=-2, dim2=-1).add_(1e-10)
    distance = distance.where(active[..., None], 0).nan_to_num(0).clamp(-_REACH, _REACH)
    step = normals.mT @ linalg.solve_positive(gram, distance[..., 0])[..., None]
    return (x - step[..., 0].nan_to_num(0).clamp(-_REACH, _REACH)).clamp(0, 1), active
