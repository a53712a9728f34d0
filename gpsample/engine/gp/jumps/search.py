"""Sorting samples into two branches, by the step that best explains them.

The results are taken for a smooth function plus a constant on one branch. `gpsample_kernels.steps`
searches for the labels; here are the kernels, the graph of neighbours and the directions that it
goes by. The letters are e batch entries, v kernels, r directions, n samples and d inputs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import Stream, correlations, linalg
from gpsample_kernels.cholesky import add_diagonal, half_log_det, nugget_cholesky
from gpsample_kernels.distances import exact_distances
from gpsample_kernels.radial_kernels import matern52
from gpsample_kernels.steps import StepModels, likeliest_labels
from gpsample_kernels.transfers import constant

FEWEST_ON_BRANCH = 3  # samples
LEAST_GAIN = 10.0  # in log-likelihood, of a split that is worth fitting

# Each kernel's lengthscale, as a share of the samples' extent and as a multiple of the fitted one,
# of which the longer counts; and its nugget. The last is the fit that a jump has to beat.
_KERNELS = ((1.5, 0, 1e-7), (0.3, 2, 1e-6), (0.7, 0, 1e-2), (0, 1, 1e-4))
_DISTANCE_KERNEL = 1  # the one in whose lengthscales samples are neighbours
_RANGE_IN_STDS = 3.5  # of a uniform input, for which it is √12

_MOST_NEIGHBOURS = 6  # of a sample
_DIRECTIONS = 16  # through the inputs, along which thresholds are tried
_MOST_AXES = 6  # among those directions


class Split(NamedTuple):
    """A division of the samples into two branches.

    Attributes:
        second: [e, n], true for the samples on the second branch, which is the smaller.
        gain: [e], the log-likelihood that it gains over a smooth function.
        clarity: [e], the step's signal-to-noise ratio: its size at the border, over the error of
            predicting a branch there. It is 0 unless the gain is above `LEAST_GAIN`.
    """

    second: Tensor
    gain: Tensor
    clarity: Tensor


def likeliest_split(x: Tensor, y: Tensor, lengthscale: Tensor, start: Tensor) -> Split:
    """Return the best split found of `y` [e, n] at `x` [e, n, d]. A NaN in `y` is left out.

    Args:
        lengthscale: [e, d], that of a smooth model of all the results.
        start: [e, n], a guess at the second branch, such as that of an earlier fit.
    """
    used = y.isfinite()
    y = _standardised(y)
    matrices, distances = _kernel_matrices(x, used, lengthscale)
    neighbours = _neighbour_graph(distances, used, x.shape[-1])
    precision, half_log_det = _precision(matrices, used[:, None])
    models = StepModels(
        precision=precision,
        half_log_det=half_log_det,
        laplacian=neighbours.sum(-1).diag_embed() - neighbours,
        y=y,
        sample_count=used.sum(-1).to(y),
    )
    second, gain = likeliest_labels(models, _projections(x, y, used, lengthscale), guess=start)

    second_size = (second & used).sum(-1)
    first_size = (~second & used).sum(-1)
    second = (second ^ (second_size > first_size)[:, None]) & used
    gain = gain.nan_to_num(0).where(first_size.minimum(second_size) >= FEWEST_ON_BRANCH, 0)

    clarity = torch.zeros_like(gain)
    worthwhile = (gain > LEAST_GAIN).nonzero()[:, 0]
    if len(worthwhile):
        used = used[worthwhile]
        of_second = second[worthwhile]
        across = _links_across(
            neighbours[worthwhile], distances[worthwhile], used & ~of_second, of_second
        )
        clarity[worthwhile] = _clarity(matrices[worthwhile], y[worthwhile], used, of_second, across)
    return Split(second, gain, clarity)


def clarity_of(x: Tensor, y: Tensor, lengthscale: Tensor, second: Tensor) -> Tensor:
    """Return the `clarity` [e] of the `Split` with these samples [e, n] on the `second` branch."""
    used = y.isfinite()
    matrices, distances = _kernel_matrices(x, used, lengthscale)
    neighbours = _neighbour_graph(distances, used, x.shape[-1])
    across = _links_across(neighbours, distances, used & ~second, second)
    return _clarity(matrices, _standardised(y), used, second, across)


# The kernels and the graph


def _standardised(y: Tensor) -> Tensor:
    """`y` [e, n] with a mean of 0 and a variance of 1, and 0 for NaN."""
    centred = y - y.nanmean(-1, keepdim=True)
    return (centred / centred.square().nanmean(-1, keepdim=True).sqrt()).nan_to_num(0, 0, 0)


def _kernel_matrices(x: Tensor, used: Tensor, lengthscale: Tensor) -> tuple[Tensor, Tensor]:
    """The matrices [e, v, n, n], in which unused samples stand alone; and distances [e, n, n]."""
    extent = _RANGE_IN_STDS * math.sqrt(x.shape[-1]) * x.std(-2).clamp_min(1e-3)
    share, multiple, nugget = constant(_KERNELS, x).T[..., None]
    lengthscales = (share * extent[:, None]).maximum(multiple * lengthscale[:, None])
    scaled = x[:, None] / lengthscales[:, :, None]
    identity = torch.ones_like(x[..., 0]).diag_embed()[:, None]
    matrices = correlations.radial_matrix(scaled, matern52)
    _diagonal(matrices).add_(nugget)
    both_used = (used[:, None] & used[..., None])[:, None]
    distances = exact_distances(scaled[:, _DISTANCE_KERNEL], scaled[:, _DISTANCE_KERNEL])
    return matrices.where(both_used, identity), distances


def _precision(matrices: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Q [..., n, n] of the `used` samples [..., n] with a constant trend, and ½ ln det [...]."""
    both_used = used[..., None, :] & used[..., None]
    factor = nugget_cholesky(matrices, 0.0, used)
    inverse = linalg.cholesky_inverse(factor).mul_(both_used)
    row_sums = inverse.sum(-1, keepdim=True)
    precision = inverse.addcmul_(row_sums / row_sums.sum(-2, keepdim=True), row_sums.mT, value=-1)
    return precision, half_log_det(factor)


def _neighbour_graph(distances: Tensor, used: Tensor, dim: int) -> Tensor:
    """Symmetric weights [e, n, n] between near samples, which add up to about 1 for each sample."""
    count = min(2 * dim, _MOST_NEIGHBOURS)
    may_link = (used[:, None] & used[..., None]) & (distances > 0)
    nearest = distances.where(may_link, math.inf).topk(count, largest=False).indices
    links = torch.zeros_like(distances).scatter(-1, nearest, 1) * may_link
    return (links + links.mT) / (2 * count)


def _links_across(neighbours: Tensor, distances: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The weights [e, n, n] of the `neighbours` that lie on different branches.

    Runs in rows along a border may have no such neighbour, and then the closest pairs count.
    """
    is_across = first[:, None] & second[..., None]
    gaps = distances.where(is_across, math.inf)
    smallest_gaps = gaps.flatten(1).topk(FEWEST_ON_BRANCH, largest=False).values
    is_closest = is_across & (gaps <= smallest_gaps[:, -1:, None])
    links = neighbours * is_across + 1e-6 * is_closest
    return links + links.mT


# The directions, and the clarity of a split


def _projections(x: Tensor, y: Tensor, used: Tensor, lengthscale: Tensor) -> Tensor:
    """Values [e, r, n] of which a threshold may part the branches.

    They are the results, a plane through those, its residuals, and the inputs along the axes that
    matter most and along random directions.
    """
    dim = x.shape[-1]
    in_lengthscales = (x - x.mean(-2, keepdim=True)) / lengthscale[:, None] * used[..., None]
    plane = _ridge_fit(in_lengthscales, y)

    axes = lengthscale.topk(min(dim, _MOST_AXES), largest=False).indices
    stream = Stream.from_seeds(torch.zeros((), dtype=torch.long, device=x.device))
    directions = stream.normal(_DIRECTIONS - axes.shape[-1] if dim > 1 else 0, dim)
    # A jump shortens the lengthscales across it unevenly, so half of the directions ignore them.
    in_stds = x / x.std(-2, keepdim=True).clamp_min(1e-12)
    of_inputs = [
        x.take_along_dim(axes[:, None], -1),
        in_lengthscales @ directions[::2].T,
        in_stds @ directions[1::2].T,
    ]
    return torch.cat([torch.stack([y, plane, y - plane], 1), torch.cat(of_inputs, -1).mT], 1)


def _ridge_fit(x: Tensor, y: Tensor) -> Tensor:
    """The values [e, n] of a plane through the origin that fits `y`, by the smaller system."""
    has_few_inputs = x.shape[-1] < x.shape[-2]
    gram = x.mT @ x if has_few_inputs else x @ x.mT
    ridge = 1e-6 * _diagonal(gram).sum(-1, keepdim=True) + 1e-12
    if has_few_inputs:
        slope = linalg.solve_positive(add_diagonal(gram, ridge), (y[:, None] @ x)[:, 0])
        return (x @ slope[..., None])[..., 0]
    return (gram @ linalg.solve_positive(add_diagonal(gram, ridge), y)[..., None])[..., 0]


def _clarity(matrices: Tensor, y: Tensor, used: Tensor, second: Tensor, across: Tensor) -> Tensor:
    """[e]: at the border, the step over the error of the branch that is predicted less well.

    A peak or a kink also gains from two branches. But the samples of a peak do not predict each
    other, and at a kink the branches meet.
    """
    branches = torch.stack([used & ~second, second])[:, :, None]  # [2, e, 1, n]
    weights, loo_errors = _fit_branches(matrices, y, branches)
    fitted = (matrices @ weights[..., None])[..., 0]
    trend = (y[:, None] - fitted).where(branches, math.nan).nanmean(-1, keepdim=True)
    step = (fitted + trend).diff(dim=0)[0]  # [e, v, n], from the first branch to the second
    at_border = (across.sum(-1)[:, None] * branches).clamp_min(0)

    def mean_at_border(values: Tensor) -> Tensor:
        """[2, e, v], on either side of it."""
        return (values.nan_to_num(0, 0, 0) * at_border).sum(-1) / at_border.sum(-1)

    steps = mean_at_border(step)
    least_step = steps.abs().amin(0) * (steps[0] * steps[1] > 0)
    worse_error = mean_at_border(loo_errors).amax(0).clamp_min(1e-9)
    return (least_step / worse_error).nan_to_num(0).amax(-1)


def _fit_branches(matrices: Tensor, y: Tensor, branches: Tensor) -> tuple[Tensor, Tensor]:
    """The weights and the sizes of the leave-one-out errors [2, e, v, n], by Kriging each branch.

    With no correlation across them, one factor serves both of the `branches` [2, e, 1, n].
    """
    together = (branches[..., None] & branches[..., None, :]).any(0)
    factor = torch.linalg.cholesky_ex(add_diagonal(matrices * together, ~branches.any(0))).L
    identity = torch.ones_like(y[0]).diag_embed()
    whitening = linalg.solve_triangular(factor, identity, upper=False)
    columns = torch.stack([y, torch.ones_like(y)], -1)[:, None]
    of_y, of_ones = (whitening.mT @ (whitening @ columns) * branches[..., None]).unbind(-1)

    gram = of_ones.sum(-1, keepdim=True)
    weights = of_y - of_ones * of_y.sum(-1, keepdim=True) / gram
    precision = torch.linalg.vecdot(whitening, whitening, dim=-2) - of_ones.square() / gram
    return weights, (weights / precision).abs()


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)
