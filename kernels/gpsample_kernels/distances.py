"""Euclidean distances between sets of points, with no [m, n, d] intermediate."""

import math

import numpy as np
import torch
from torch import Tensor

from gpsample_kernels import fused, trees
from gpsample_kernels.autodiff import tracked
from gpsample_kernels.chunks import IN_CACHE, chunk_rows, common_shape, in_pieces, map_rows
from gpsample_kernels.loops import nearest
from gpsample_kernels.native.functions import is_native
from gpsample_kernels.native.lanes import WIDTH

MOST_PAIRED = 5000  # points, whose distances to each other are all worked out
_FAR = 1e30  # the squared distance of a masked sample
_MOST_AT_ONCE = 2**30  # distances; CUDA gives each a block, and has fewer than 2³¹ of those
_MOST_FOR_LOOP = 2000  # samples, beyond which a tree or float32 does better
_FEW = 2**14  # distances, below which the number of calls matters more than their work


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Return ‖aᵢ − bⱼ‖² [..., m, n] for `a` [..., m, d] and `b` [..., n, d], by a matrix product.

    The absolute error is about ε·‖a‖², so centre the points first. Near-duplicates can come out
    slightly negative; `exact_distances` keeps their digits.
    """
    a_norm = (a * a).sum(-1, keepdim=True)
    b_norm = a_norm if b is a else (b * b).sum(-1, keepdim=True)
    return (a @ (-2 * b).mT).add_(a_norm).add_(b_norm.mT)


def exact_distances(a: Tensor, b: Tensor, p: float = 2) -> Tensor:
    """Return ‖aᵢ − bⱼ‖ₚ [..., m, n] from the differences, which is right for near-duplicates."""
    batch = common_shape(a.shape[:-2], b.shape[:-2])
    if batch.numel() * a.shape[-2] * b.shape[-2] <= _MOST_AT_ONCE:
        return torch.cdist(a, b, p, "donot_use_mm_for_euclid_dist")
    if a.shape[-2] < b.shape[-2]:
        return exact_distances(b, a, p).mT
    if a.shape[-2] == 1:
        return torch.linalg.vector_norm(a - b, p, dim=-1, keepdim=True)
    return torch.cat([exact_distances(half, b, p) for half in a.tensor_split(2, -2)], -2)


def is_repeat(points: Tensor) -> Tensor:
    """Return whether [..., n] each of `points` [..., n, d] equals an earlier one."""
    n = points.shape[-2]
    if _suits_loop(points, points):  # of equally near points, it finds the first
        return _nearest_by_loop(points, points)[1] < torch.arange(n, device=points.device)
    if n <= MOST_PAIRED:
        return exact_distances(points, points).eq(0).tril(-1).any(-1)
    rows = torch.arange(points.shape[:-1].numel(), device=points.device)
    with_entry = torch.cat([points.flatten(0, -2), (rows // n)[:, None]], -1)
    _, group = with_entry.unique(dim=0, return_inverse=True)
    first_of_group = rows.scatter_reduce(0, group, rows, "amin", include_self=False)
    return (first_of_group[group] < rows).view(points.shape[:-1])


def take_rows(points: Tensor, index: Tensor) -> Tensor:
    """Return the rows `index` [..., k] of `points` [..., n, d], as [..., k, d]."""
    points = points.expand(*index.shape[:-1], -1, -1)
    return points.gather(-2, index[..., None].expand(*index.shape, points.shape[-1]))


def take_groups(points: Tensor, index: Tensor) -> Tensor:
    """Return the rows `index` [..., m, k] of `points` [..., n, d], as [..., m, k, d]."""
    return take_rows(points, index.flatten(-2)).unflatten(-2, index.shape[-2:])


def least(table: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the `count` least values along the last dimension in order, and their places."""
    if not table.is_cpu or table.numel() < _FEW:
        return table.topk(count, largest=False)
    # NumPy's selection is vectorised, and three times as fast.
    places = torch.from_numpy(np.argpartition(table.detach().numpy(), count - 1)[..., :count])
    values, order = table.gather(-1, places).sort(stable=True)
    return values, places.gather(-1, order)


def nearest_index(points: Tensor, samples: Tensor, mask: Tensor | None = None) -> Tensor:
    """Return which [..., m] of `samples` [..., n, d] is nearest to each of `points` [..., m, d].

    Only samples where `mask` [..., n] is true count. Squared distances within rounding of the
    inputs' dtype are not told apart.
    """
    if mask is None and _suits_loop(points, samples):
        return _nearest_by_loop(points, samples)[1]
    fused_nearest = fused.kernel("nearest", points)
    if fused_nearest:
        usable = torch.ones_like(samples[..., 0]) if mask is None else mask
        return fused_nearest(points, samples, usable)
    if torch.compiler.is_compiling() or (
        mask is None and points.numel() * samples.shape[-2] <= _FEW
    ):
        table = exact_distances(points.detach(), samples.detach())
        if mask is not None:
            table = table.where(mask[..., None, :], math.inf)
        return table.argmin(-1)
    if mask is None and trees.pays(points, samples):
        return trees.nearest_index(points, samples)
    return _nearest_by_blocks(points.detach(), samples.detach(), mask)


def _suits_loop(points: Tensor, samples: Tensor) -> bool:
    """Whether the compiled search is the quickest: for samples that stay in the cache."""
    count, dim = samples.shape[-2:]
    return 0 < count <= _MOST_FOR_LOOP and count * dim <= IN_CACHE and is_native(points, samples)


def _nearest_by_loop(points: Tensor, samples: Tensor) -> tuple[Tensor, Tensor]:
    """The `nearest_distance`, without a gradient, and the `nearest_index`."""
    batch = points.shape[:-2]
    if samples.shape[:-2] != batch:
        batch = common_shape(batch, samples.shape[:-2])
        points = points.expand(*batch, -1, -1)
        samples = samples.expand(*batch, -1, -1)
    distances = points.new_empty(points.shape[:-1])
    rows = torch.empty_like(distances, dtype=torch.long)
    blocks = batch.numel() * -(-points.shape[-2] // WIDTH)
    work = points.numel() * samples.shape[-2]
    nearest.nearest(blocks, points.contiguous(), samples.contiguous(), distances, rows, work=work)
    return distances, rows


def _nearest_by_blocks(points: Tensor, samples: Tensor, mask: Tensor | None) -> Tensor:
    """`nearest_index` by matrix products, a chunk of points at a time.

    torch finds a minimum many times faster than its place, so the place is sought among the minima
    of blocks, and then within one block.
    """
    n = samples.shape[-2]
    centre = samples.mean(-2, keepdim=True)
    centred = samples - centre
    norm = centred.square().sum(-1, keepdim=True)
    if mask is not None:
        norm = norm.where(mask[..., None], _FAR)
    # Times (a, 1), these rows give the squared distances less ‖a‖².
    lifted = torch.cat([-2 * centred.expand(*norm.shape[:-1], -1), norm], -1)
    width = math.isqrt(n)
    lifted = torch.cat([lifted, lifted[..., : -n % width, :]], -2)  # repeats fill the last block
    offsets = torch.arange(width, device=points.device)[:, None]

    def locate(chunk: Tensor) -> tuple[Tensor]:
        table = lifted @ torch.nn.functional.pad(chunk - centre, (0, 1), value=1).mT
        if table.numel() < _FEW:
            return (table.min(-2).indices,)
        block_minima = table.unflatten(-2, (-1, width)).amin(-2)
        block_start = block_minima.min(-2, keepdim=True).indices * width
        within = table.gather(-2, block_start + offsets).min(-2).indices
        return (block_start[..., 0, :] + within,)

    batch = common_shape(points.shape[:-2], lifted.shape[:-2])
    rows = chunk_rows(batch.numel() * n, points.device, at_least=64)
    return map_rows(locate, points, rows)[0] % n


def nearest_distance(points: Tensor, samples: Tensor, mask: Tensor | None = None) -> Tensor:
    """Return the distance [..., m] from each of `points` [..., m, d] to the nearest of `samples`.

    Only samples where `mask` [..., n] is true count; with none, the distance is infinite. The
    result is exact for near-duplicates, and differentiable in `points`.
    """
    if samples.shape[-2] == 0:
        batch = common_shape(points.shape[:-2], samples.shape[:-2])
        return points.new_full((*batch, points.shape[-2]), math.inf)
    if mask is None and _suits_loop(points, samples) and not tracked(points, samples):
        return _nearest_by_loop(points, samples)[0]
    nearest_samples = take_rows(samples, nearest_index(points, samples, mask))
    distance = torch.linalg.vector_norm(points - nearest_samples, dim=-1)
    return distance if mask is None else distance.where(mask.any(-1, keepdim=True), math.inf)


def nearest_better(points: Tensor, loss: Tensor) -> Tensor:
    """Return the distance [..., n] from each of `points` to the nearest one of lower `loss`.

    It takes n² operations, so all but the 5,000 best points get 0.
    """
    if loss.shape[-1] > MOST_PAIRED:
        best_losses, best_rows = least(loss, MOST_PAIRED)
        distances = nearest_better(take_rows(points, best_rows), best_losses)
        return torch.zeros_like(loss).scatter(-1, best_rows, distances)

    def least_squared(chunk: Tensor) -> tuple[Tensor]:
        """The `chunk` holds some points, with their loss as a last column."""
        squared = squared_distances(chunk[..., :-1], points)
        is_no_better = loss[..., None, :] >= chunk[..., -1:]
        return (squared.masked_fill_(is_no_better, math.inf).amin(-1),)

    rows = chunk_rows(loss.numel(), points.device)
    (squared,) = map_rows(least_squared, torch.cat([points, loss[..., None]], -1), rows)
    return squared.clamp_min(0).sqrt()


def nearest_few(points: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Return the distances and indices [..., n, ≤ count] of the others nearest to each point."""
    n = points.shape[-2]
    centred = points - points.mean(-2, keepdim=True)
    with_itself = min(count + 1, n)

    def nearest_rows(piece: slice) -> Tensor:
        table = squared_distances(centred[..., piece, :], centred)
        return table.topk(with_itself, largest=False).indices

    index = points.new_empty(*points.shape[:-1], with_itself, dtype=torch.long)
    rows = chunk_rows(points[..., 0].numel(), points.device)
    for piece, places in in_pieces(nearest_rows, n, rows):
        index[..., piece, :] = places
    index = index[..., 1:]
    return (take_groups(points, index) - points[..., None, :]).norm(dim=-1), index
