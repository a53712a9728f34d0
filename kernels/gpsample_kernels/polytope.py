"""The points of a box that obey m linear equalities, A·x = b, where A has orthonormal rows.

Each point may have a different box, and a coordinate whose bounds are equal is held.
"""

import torch
from torch import Tensor

from gpsample_kernels import linalg
from gpsample_kernels.streams import Stream

_MOST_STEPS = 40
_NEGLIGIBLE = 1e-12  # a coordinate of a unit direction, or a distance from a face
_CONVERGED = 1e-14  # the move of a step after which no more are taken
_UNBOUNDED = 1e6  # the end of a chord, for a coordinate that does not move


def project(x: Tensor, a: Tensor, b: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Return the nearest such point to each of `x` [..., d], differentiably; or else a near miss.

    It is x − Aᵀλ cut to the box, and Newton's method finds λ. The line search is exact, so a single
    equality takes a single step.
    """
    low = low.detach()
    high = high.detach()
    shifted = x.detach()
    nearest = shifted.clamp(low, high)
    for _ in range(_MOST_STEPS if len(a) else 0):
        residual = nearest @ a.T - b
        is_inside = (shifted > low) & (shifted < high)
        direction = _solve(a, is_inside, residual, jitter=1e-9)
        direction = direction / direction.norm(dim=-1, keepdim=True).clamp_min(1e-300)
        move = direction @ a
        move = move * (move.abs() > _NEGLIGIBLE)
        fall = (direction * residual).sum(-1, keepdim=True)
        shifted = shifted - move * _line_search(shifted, move, fall, low=low, high=high)
        before = nearest
        nearest = shifted.clamp(low, high)
        if len(a) == 1 or not ((nearest - before).abs() > _CONVERGED).any():
            break
    if not x.requires_grad:
        return nearest
    # A point on a face counts as free to leave it, or no ascent could start from there.
    free = (shifted > low - _NEGLIGIBLE) & (shifted < high + _NEGLIGIBLE) & (low < high)
    return nearest + tangent(x - x.detach(), a, free)


def tangent(step: Tensor, a: Tensor, free: Tensor) -> Tensor:
    """Return the part of `step` [..., d] that moves only the `free` [..., d] and preserves A·x."""
    step = step * free
    if len(a) == 0:
        return step
    multipliers = _solve(a, free, step @ a.T, jitter=1e-13)
    return step - multipliers @ a * free


def hit_and_run(x: Tensor, a: Tensor, free: Tensor, stream: Stream, steps: int) -> Tensor:
    """Return `x` [..., n, d] of the unit cube after `steps` that keep it uniform (Smith 1984).

    Each goes to a random place on a chord through the point. The chords change as few of the `free`
    coordinates as they can, which mixes in about d steps where random directions take d².
    """
    fewest = min(len(a) + 1, x.shape[-1])
    for step in range(steps):
        priority, heading, position = stream.fork(step).uniform(3, *x.shape[-2:]).unbind(-3)
        priority = priority * free
        is_chosen = priority >= priority.topk(fewest).values[..., -1:]
        direction = tangent(heading - 0.5, a, is_chosen & free)

        # What is left of a direction that the equalities forbid is only rounding error.
        is_forbidden = direction.norm(dim=-1, keepdim=True) < 1e-3
        is_still = direction.abs() < 1e-9 + is_forbidden
        direction = direction.masked_fill(is_still, 0)

        ends = torch.stack([-x / direction, (1 - x) / direction])
        back = ends.amin(0).masked_fill(is_still, -_UNBOUNDED).amax(-1, keepdim=True)
        forth = ends.amax(0).masked_fill(is_still, _UNBOUNDED).amin(-1, keepdim=True)
        x = (x + direction * back.lerp(forth, position[..., :1])).clamp(0, 1)
    return x


def _solve(a: Tensor, free: Tensor, right: Tensor, jitter: float) -> Tensor:
    """(A·F·Aᵀ)⁻¹ `right` [..., m], where F keeps the `free` [..., d] coordinates."""
    outer_products = (a[:, None] * a).flatten(0, 1)
    gram = (free.to(a) @ outer_products.T).unflatten(-1, (len(a), len(a)))
    if len(a) == 1:
        return right / (gram[..., 0] + jitter)
    gram.diagonal(dim1=-2, dim2=-1).add_(jitter)
    return linalg.solve_positive(gram, right)


def _line_search(x: Tensor, move: Tensor, fall: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The t [..., 1] at which move·clamp(x − t·move) has dropped by `fall`, or as far as it can.

    That is piecewise linear in t: each coordinate adds move² to the slope while it is in the box.
    """
    ends = torch.stack([(x - high) / move, (x - low) / move]).where(move != 0, 0).clamp_min(0)
    breakpoints, order = torch.cat([ends.amin(0), ends.amax(0)], -1).sort(stable=True)
    changes = torch.cat([move.square(), -move.square()], -1).gather(-1, order)
    slopes = changes.cumsum(-1)[..., :-1].clamp_min(1e-30)
    lengths = breakpoints.diff()
    drops = slopes * lengths
    still_to_fall = fall - (drops.cumsum(-1) - drops)
    covered = (still_to_fall / slopes).clamp_min(0).minimum(lengths)
    return breakpoints[..., :1] + covered.sum(-1, keepdim=True)
