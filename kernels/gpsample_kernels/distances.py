"""Euclidean distances between sets of points, with no [m, n, d] intermediate."""

import math

import torch
from torch import Tensor

from gpsample_kernels.chunks import chunk_rows, common_shape, map_rows


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """‖aᵢ − bⱼ‖² as [..., m, n], from `a` [..., m, d] and `b` [..., n, d], by one matrix product.

    The absolute error is about ε·‖a‖², so centre the points first. Near-duplicates can come out
    slightly negative; `exact_distances` keeps their digits.
    """
    a_norm = (a * a).sum(-1, keepdim=True)
    b_norm = a_norm if b is a else (b * b).sum(-1, keepdim=True)
    return (a @ (-2 * b).mT).add_(a_norm).add_(b_norm.mT)


def exact_distances(a: Tensor, b: Tensor) -> Tensor:
    """‖aᵢ − bⱼ‖ as [..., m, n], from the differences: slower, and right for near-duplicates."""
    return torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")


def take_rows(points: Tensor, index: Tensor) -> Tensor:
    """The rows `index` [..., k] of `points` [..., n, d], as [..., k, d]."""
    points = points.expand(*index.shape[:-1], -1, -1)
    return points.gather(-2, index[..., None].expand(*index.shape, points.shape[-1]))


def nearest_distance(points: Tensor, samples: Tensor, mask: Tensor | None = None) -> Tensor:
    """The distance [..., m] from each of `points` [..., m, d] to the nearest of `samples`.

    Only samples where `mask` [..., n] is true count; with none, the distance is infinite. The
    result is exact for near-duplicates, and differentiable in `points`.
    """
    batch = common_shape(points.shape[:-2], samples.shape[:-2])
    if samples.shape[-2] == 0:
        return points.new_full((*batch, points.shape[-2]), math.inf)
    centre = samples.mean(-2, keepdim=True)
    centred = samples - centre

    def measure(chunk: Tensor) -> tuple[Tensor]:
        rough = squared_distances(chunk.detach() - centre, centred)
        if mask is not None:
            rough.masked_fill_(~mask[..., None, :], math.inf)
        nearest = take_rows(samples, rough.min(-1).indices)
        return (torch.linalg.vector_norm(chunk - nearest, dim=-1),)

    rows = chunk_rows(batch.numel() * samples.shape[-2], points.device)
    (distance,) = map_rows(measure, points, rows)
    return distance if mask is None else distance.where(mask.any(-1, keepdim=True), math.inf)


def nearest_better(points: Tensor, loss: Tensor) -> Tensor:
    """The distance [..., n] from each of `points` [..., n, d] to the nearest of lower `loss`."""

    def measure(chunk: Tensor) -> tuple[Tensor]:
        squared = squared_distances(chunk[..., :-1], points)
        return (squared.masked_fill_(loss[..., None, :] >= chunk[..., -1:], math.inf).amin(-1),)

    rows = chunk_rows(loss.numel(), points.device)
    return map_rows(measure, torch.cat([points, loss[..., None]], -1), rows)[0].clamp_min(0).sqrt()
