"""Bounds worked out in float32, which tell the candidates that cannot win from the finalists.

Most GPUs are dozens of times slower in float64, and a CPU about twice. Each bound allows for the
worst that rounding can do (Higham 2002, ch. 3), so screening by it changes no choice. A variance
has no useful bound of this kind, as its error grows with the matrix's condition number.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gpsample_kernels import fused, trees
from gpsample_kernels.chunks import chunk_rows, common_shape, map_rows
from gpsample_kernels.distances import nearest_distance, nearest_index, take_rows
from gpsample_kernels.mixed import kinds_of
from gpsample_kernels.prediction import RadialPredictor
from gpsample_kernels.radial_kernels import KINDS

_UNIT_ROUNDOFF = 2.0**-24  # float32's relative rounding error
_FORMULA_ROUNDINGS = 64  # the most that a kernel's formula adds, in those units
_FLOOR = 1e-18  # above the correlation at which the kernels stop falling in float32
_LARGEST_SQUARED = 1e30  # which float32 can still hold

# No smooth kernel's logarithm changes faster with r². Each is steepest at r = 0.
_STEEPEST = max(kernel.at_zero(order=1)[1] / 2 for kernel in KINDS if not kernel.has_cusp)


def rough_mean(model: RadialPredictor, x: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean [..., m] at `x` [..., m, d], and how far it may be from that in float64."""
    n = model.z.shape[-2]
    a = (x - model.centre) / model.lengthscale
    weights = model.readout[..., 0]
    size = weights.abs().amax(-1, keepdim=True).clamp_min(1e-300)
    scaled_weights = torch.stack([weights, weights.abs()], -2).div_(size[..., None]).float()
    total, magnitude = _weighted_sums(model, a, scaled_weights)

    error_in_squares = _error_in_squares(a, model.z.where(weights[..., None] != 0, 0))
    relative = (_STEEPEST * error_in_squares).expm1() + _UNIT_ROUNDOFF * (n + _FORMULA_ROUNDINGS)
    error = (2 * relative * magnitude + _FLOOR * n) * size
    # The bound is of first order, so it holds only while the relative error is small.
    error = error.where((relative < 0.1) & (not model.kernel.has_cusp), torch.inf)
    return total * size + model.offset[..., 0], error


def most_gap(points: Tensor, samples: Tensor) -> Tensor:
    """Return a close upper bound [..., m] on the distance from `points` to the nearest sample."""
    if trees.pays(points, samples[..., ::2, :]):
        return nearest_distance(points, samples)
    centre = samples.mean(-2, keepdim=True)
    a = points - centre
    z = samples - centre
    single = a.float()
    if fused.kernel("nearest", single):  # the distance to any sample is such a bound
        return (a - take_rows(z, nearest_index(single, z.float()))).norm(dim=-1)
    norm = z.square().sum(-1, keepdim=True)
    sites = torch.cat([-2 * z, torch.ones_like(norm), norm], -1)
    (least,) = _reduce_pairs(lambda squared: (squared.amin(-2),), a, sites)
    return (least + _error_in_squares(a, z)).sqrt()


def _weighted_sums(model: RadialPredictor, a: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
    """For each row of `weights` [..., k, n], its sums [..., m] over the correlations of `a`."""
    single = a.float()
    fused_mean = fused.kernel("mean", single)
    if fused_mean:
        z = model.z.float()
        kinds = kinds_of(model.kernel, a)
        return tuple(fused_mean(single, z, kinds, row) for row in weights.unbind(-2))

    def sums(squared: Tensor) -> tuple[Tensor, ...]:
        return (weights @ model.kernel(squared, with_decay=False)[0]).unbind(-2)

    return _reduce_pairs(sums, a, model.lifted.mT)


def _reduce_pairs(
    reduce: Callable[[Tensor], tuple[Tensor, ...]], a: Tensor, sites: Tensor
) -> tuple[Tensor, ...]:
    """`reduce` the squared distances [..., n, m] to `a`. The `sites` are rows (−2z, 1, ‖z‖²)."""
    norm = (a * a).sum(-1, keepdim=True)
    lifted = torch.cat([a, norm, torch.ones_like(norm)], -1).float()
    sites = sites.clamp_max(_LARGEST_SQUARED).float().contiguous()
    entries = common_shape(a.shape[:-2], sites.shape[:-2]).numel()
    rows = chunk_rows(2 * entries * sites.shape[-2], a.device, at_least=64)
    return map_rows(lambda chunk: reduce(sites @ chunk.mT), lifted, rows)


def _error_in_squares(a: Tensor, z: Tensor) -> Tensor:
    """The most [..., m] by which a squared distance from `a` to any of `z` can be off."""
    longest = a.norm(dim=-1) + z.norm(dim=-1).amax(-1, keepdim=True)
    roundings = a.shape[-1] + 6
    return _UNIT_ROUNDOFF * roundings * longest.square()
