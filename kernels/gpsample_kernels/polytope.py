"""The points of a box that obey m linear equalities, A·x = b, where A has orthonormal rows.

Each point may have a box of its own, and a coordinate whose bounds are equal is held.
"""

import torch
from torch import Tensor

from gpsample_kernels import linalg
from gpsample_kernels.streams import Stream

_MOST_STEPS = 40


def project(x: Tensor, a: Tensor, b: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The nearest such point to each of `x` [..., d], differentiably. If none exists, a near miss.

    It is x − Aᵀλ cut to the box, and Newton's method finds λ. The line search is exact, so a single
    equality takes a single step.
    """
    shifted, low, high = x.detach(), low.detach(), high.detach()
    nearest = shifted.clamp(low, high)
    for _ in range(_MOST_STEPS if len(a) else 0):
        residual = nearest @ a.T - b
        direction = _solve(a, (shifted > low) & (shifted < high), residual, 1e-9)
        direction = direction / direction.norm(dim=-1, keepdim=True).clamp_min(1e-300)
        move = (move := direction @ a) * (move.abs() > 1e-12)
        fall = (direction * residual).sum(-1, keepdim=True)
        shifted = shifted - move * _line_search(shifted, move, fall, low, high)
        nearest, before = shifted.clamp(low, high), nearest
        if len(a) == 1 or not ((nearest - before).abs() > 1e-14).any():
            break
    if not x.requires_grad:
        return nearest
    # A point on a face counts as free to leave it, or no climb could start from there.
    free = (shifted > low - 1e-12) & (shifted < high + 1e-12) & (low < high)
    return nearest + tangent(x - x.detach(), a, free)


def tangent(step: Tensor, a: Tensor, free: Tensor) -> Tensor:
    """The part of `step` [..., d] that moves only the `free` [..., d] and keeps A·x as it is."""
    step = step * free
    return step - _solve(a, free, step @ a.T, 1e-13) @ a * free if len(a) else step


def hit_and_run(x: Tensor, a: Tensor, free: Tensor, stream: Stream, steps: int) -> Tensor:
    """`x` [..., n, d] of the unit cube, after `steps` that keep a uniform spread (Smith 1984).

    Each goes to a random place on a chord through the point. The chords change as few of the `free`
    coordinates as they can, which mixes in about d steps where random directions take d².
    """
    moved = min(len(a) + 1, x.shape[-1])
    for step in range(steps):
        order, signs, places = stream.fork(step).uniform(3, *x.shape[-2:]).unbind(-3)
        few = (order := order * free) >= order.topk(moved).values[..., -1:]
        direction = tangent(signs - 0.5, a, few & free)
        still = direction.abs() < 1e-9 + (direction.norm(dim=-1, keepdim=True) < 1e-3)
        direction = direction.masked_fill(still, 0)
        ends = torch.stack([-x / direction, (1 - x) / direction])
        back = ends.amin(0).masked_fill(still, -1e6).amax(-1, keepdim=True)
        forth = ends.amax(0).masked_fill(still, 1e6).amin(-1, keepdim=True)
        x = (x + direction * back.lerp(forth, places[..., :1])).clamp(0, 1)
    return x


def _solve(a: Tensor, free: Tensor, right: Tensor, jitter: float) -> Tensor:
    """(A·F·Aᵀ)⁻¹ `right` [..., m], where F keeps the `free` [..., d] coordinates."""
    gram = (free.to(a) @ (a[:, None] * a).flatten(0, 1).T).unflatten(-1, (len(a), len(a)))
    if len(a) == 1:
        return right / (gram[..., 0] + jitter)
    gram.diagonal(dim1=-2, dim2=-1).add_(jitter)
    return linalg.solve_positive(gram, right)


def _line_search(x: Tensor, move: Tensor, fall: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The t [..., 1] at which move·clamp(x − t·move) has dropped by `fall`, or as far as it can.

    That is piecewise linear in t: each coordinate adds move² to the slope while it is in the box.
    """
    ends = torch.stack([(x - high) / move, (x - low) / move]).where(move != 0, 0).clamp_min(0)
    times, order = torch.cat([ends.amin(0), ends.amax(0)], -1).sort(stable=True)
    slopes = torch.cat([move.square(), -move.square()], -1).gather(-1, order).cumsum(-1)[..., :-1]
    lengths = times.diff()
    drops = (slopes := slopes.clamp_min(1e-30)) * lengths
    left = fall - (drops.cumsum(-1) - drops)
    return times[..., :1] + (left / slopes).clamp_min(0).minimum(lengths).sum(-1, keepdim=True)
