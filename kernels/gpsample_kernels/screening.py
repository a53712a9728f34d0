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
from gpsample_kernels.prediction import RadialPredictor
from gpsample_kernels.profiles import exponential, kinds_of

_UNIT = 2.0**-24  # float32's relative rounding error
_STEEPEST = 1.5  # no smooth profile's logarithm changes faster with the squared distance
_FLOOR = 1e-18  # above the correlation at which the profiles stop in float32


def rough_mean(model: RadialPredictor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The mean [..., m] at `x` [..., m, d], and how far it may be from the one in float64."""
    a, n = (x - model.centre) / model.lengthscale, model.z.shape[-2]
    weights = model.readout[..., 0]
    size = weights.abs().amax(-1, keepdim=True).clamp_min(1e-300)
    shares = torch.stack([weights, weights.abs()], -2).div_(size[..., None]).float()
    if kernel := fused.kernel("mean", single := a.float()):
        given = single, model.z.float(), kinds_of(model.profile, x)
        total, magnitude = (kernel(*given, row) for row in shares.unbind(-2))
    else:
        total, magnitude = _over_pairs(
            lambda squared: (shares @ model.profile(squared, False)[0]).unbind(-2),
            a,
            model.lifted.mT,
        )
    moved = _error_in_squares(a, model.z.where(weights[..., None] != 0, 0))
    relative = (_STEEPEST * moved).expm1() + _UNIT * (n + 64)
    error = (2 * relative * magnitude + _FLOOR * n) * size
    error = error.where((relative < 0.1) & (model.profile is not exponential), torch.inf)
    return total * size + model.offset[..., 0], error


def most_gap(points: Tensor, samples: Tensor) -> Tensor:
    """A close upper bound [..., m] on the distance from `points` to the nearest of `samples`."""
    if trees.pays(points, samples[..., ::2, :]):
        return nearest_distance(points, samples)
    centre = samples.mean(-2, keepdim=True)
    a, z = points - centre, samples - centre
    if fused.kernel("nearest", single := a.float()):  # the distance to any sample is such a bound
        return (a - take_rows(z, nearest_index(single, z.float()))).norm(dim=-1)
    norm = z.square().sum(-1, keepdim=True)
    sites = torch.cat([-2 * z, torch.ones_like(norm), norm], -1)
    (least,) = _over_pairs(lambda squared: (squared.amin(-2),), a, sites)
    return (least + _error_in_squares(a, z)).sqrt()


def _over_pairs(
    reduce: Callable[[Tensor], tuple[Tensor, ...]], a: Tensor, sites: Tensor
) -> tuple[Tensor, ...]:
    """`reduce` the squared distances [..., n, m] to `a`. The `sites` are rows (−2z, 1, ‖z‖²)."""
    norm, sites = (a * a).sum(-1, keepdim=True), sites.clamp_max(1e30).float().contiguous()
    lifted = torch.cat([a, norm, torch.ones_like(norm)], -1).float()
    entries = common_shape(a.shape[:-2], sites.shape[:-2]).numel()
    rows = chunk_rows(2 * entries * sites.shape[-2], a.device, at_least=64)
    return map_rows(lambda chunk: reduce(sites @ chunk.mT), lifted, rows)


def _error_in_squares(a: Tensor, z: Tensor) -> Tensor:
    """The most [..., m] by which a squared distance from `a` to any of `z` can be off."""
    reach = a.norm(dim=-1) + z.norm(dim=-1).amax(-1, keepdim=True)
    return _UNIT * (a.shape[-1] + 6) * reach.square()
