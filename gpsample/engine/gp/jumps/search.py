"""Sorting samples into two branches, by the step that best explains them.

The results are taken for a smooth function plus a constant on one branch. With the precision Q of
a smooth kernel, labels s of 0 or 1 then leave the misfit yᵀQy − (sᵀQy)²/(sᵀQs). A prior favours a
short border, by the cut sᵀLs in the graph of nearest neighbours, whose Laplacian is L.

All that is cheap to work out for every threshold along a direction, and for every change of one
label. So the search takes the best thresholds, and improves them label by label. The letters are e
batch entries, v kernels, r directions, c candidates, n samples and d inputs.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import Stream, linalg, plain
from gpsample_kernels.cholesky import half_log_det, nugget_cholesky
from gpsample_kernels.distances import exact_distances
from gpsample_kernels.likelihood import profiled
from gpsample_kernels.radial_kernels import matern52
from gpsample_kernels.transfers import constant

FEWEST_ON_BRANCH = 3  # samples
LEAST_GAIN = 10.0  # in log-likelihood, of a split that is worth fitting

# Each kernel's lengthscale, as a share of the samples' extent and as a multiple of the fitted one,
# of which the longer counts; and its nugget. The last is the fit that a jump has to beat.
_KERNELS = ((1.5, 0, 1e-7), (0.3, 2, 1e-6), (0.7, 0, 1e-2), (0, 1, 1e-4))
_DISTANCE_KERNEL = 1  # the one in whose lengthscales samples are neighbours
_RANGE_IN_STDS = 3.5  # of a uniform input, for which it is √12

_MOST_NEIGHBOURS = 6  # of a sample
_CUT_PENALTY = 1.5  # in log-likelihood, for a sample whose neighbours are all on the other branch
_DIRECTIONS = 16  # through the inputs, along which thresholds are tried
_MOST_AXES = 6  # among those directions
_CANDIDATES = 4  # thresholds for each kernel, whose labels are then improved
_MOST_FLIPS = 30  # of single labels


class Split(NamedTuple):
    """A division of the samples into two branches.

    Attributes:
        second: [e, n], true for the samples on the second branch, which is the smaller.
        gain: [e], the log-likelihood that it gains over a smooth function.
        clarity: [e], the step's signal-to-noise ratio: its size at the border, over the error of
            predicting a branch there.
    """

    second: Tensor
    gain: Tensor
    clarity: Tensor


class _StepModel(NamedTuple):
    """All that the likelihood of labels needs, for each kernel."""

    precision: Tensor  # Q [e, v, n, n]
    weights: Tensor  # Qy [e, v, 1, n]
    laplacian: Tensor  # L [e, 1, n, n]
    misfit: Tensor  # yᵀQy [e, v, 1, 1]
    half_log_det: Tensor  # [e, v, 1, 1], of the kernel's matrix
    sample_count: Tensor  # [e, 1, 1, 1]

    @classmethod
    def of(cls, matrices: Tensor, y: Tensor, used: Tensor, neighbours: Tensor) -> "_StepModel":
        """Return it for the kernels' `matrices` [e, v, n, n] and standardised `y` [e, n]."""
        precision, half_log_det = _precision(matrices, used[:, None])
        weights = y[:, None, None] @ precision
        return cls(
            precision=precision,
            weights=weights,
            laplacian=(neighbours.sum(-1).diag_embed() - neighbours)[:, None],
            misfit=(weights * y[:, None, None]).sum(-1, keepdim=True),
            half_log_det=half_log_det[..., None, None],
            sample_count=used.sum(-1).to(y)[:, None, None, None],
        )

    def score(self, overlap: Tensor, norm: Tensor, cut: Tensor) -> Tensor:
        """Return the log-posterior of labels with this `overlap` sᵀQy, `norm` sᵀQs and `cut`."""
        misfit = (self.misfit - overlap.square() / norm.clamp_min(1e-9)).clamp_min(1e-12)
        return profiled(misfit.log(), self.sample_count, self.half_log_det) - _CUT_PENALTY * cut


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
    model = _StepModel.of(matrices, y, used, neighbours)

    labels = _best_thresholds(model, _projections(x, y, used, lengthscale))
    guess = start.to(y)[:, None, None].expand_as(labels[:, :, :1])
    labels, scores = _flip_greedily(model, torch.cat([labels, guess], 2) * used[:, None, None])
    score, best = scores.flatten(1).max(-1)
    second = labels.flatten(1, 2).take_along_dim(best[:, None, None], 1)[:, 0] > 0

    second_size = (second & used).sum(-1)
    first_size = (~second & used).sum(-1)
    second = (second ^ (second_size > first_size)[:, None]) & used
    zero = torch.zeros_like(model.misfit)
    without_step = model.score(overlap=zero, norm=zero, cut=zero).flatten(1).amax(-1)
    has_enough = first_size.minimum(second_size) >= FEWEST_ON_BRANCH
    gain = (score - without_step).nan_to_num(0).where(has_enough, 0)

    across = _links_across(neighbours, distances, used & ~second, second)
    return Split(second, gain, clarity=_clarity(matrices, y, used, second, across))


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
    matrices = plain.radial(scaled, scaled, matern52, exact=False) + nugget[..., None] * identity
    both_used = (used[:, None] & used[..., None])[:, None]
    distances = exact_distances(scaled[:, _DISTANCE_KERNEL], scaled[:, _DISTANCE_KERNEL])
    return matrices.where(both_used, identity), distances


def _precision(matrices: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Q [..., n, n] of the `used` samples [..., n] with a constant trend, and ½ ln det [...]."""
    both_used = used[..., None, :] & used[..., None]
    factor = nugget_cholesky(matrices, 0.0, used)
    inverse = linalg.cholesky_inverse(factor) * both_used
    row_sums = inverse.sum(-1, keepdim=True)
    precision = inverse - row_sums * row_sums.mT / row_sums.sum(-2, keepdim=True)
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


# The search for labels


def _projections(x: Tensor, y: Tensor, used: Tensor, lengthscale: Tensor) -> Tensor:
    """Values [e, r, n] of which a threshold may part the branches.

    They are the results, a plane through those, its residuals, and the inputs along the axes that
    matter most and along random directions.
    """
    dim = x.shape[-1]
    in_lengthscales = (x - x.mean(-2, keepdim=True)) / lengthscale[:, None] * used[..., None]
    gram = in_lengthscales @ in_lengthscales.mT
    ridge = 1e-6 * _diagonal(gram).sum(-1, keepdim=True) + 1e-12
    weights = linalg.solve_positive(gram + ridge.expand_as(y).diag_embed(), y)
    plane = (gram @ weights[..., None])[..., 0]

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


def _best_thresholds(model: _StepModel, projections: Tensor) -> Tensor:
    """The labels [e, v, c, n] of the best thresholds of the best `projections` [e, r, n].

    As a threshold rises, samples pass it one by one, so each term of the score is a running sum.
    """
    order = projections.argsort(stable=True)
    ranks = order.argsort(stable=True)
    is_earlier = (ranks[..., None, :] < ranks[..., None]).to(projections)  # [e, r, n, n]

    def running_sum(values: Tensor) -> Tensor:
        return values.take_along_dim(order[:, None], -1).cumsum(-1)

    def running_quadratic_form(matrix: Tensor) -> Tensor:
        with_earlier = torch.einsum("evij,erij->evri", matrix, is_earlier)
        return running_sum(2 * with_earlier + _diagonal(matrix)[:, :, None])

    scores = model.score(
        overlap=running_sum(model.weights.expand(-1, -1, projections.shape[1], -1)),
        norm=running_quadratic_form(model.precision),
        cut=running_quadratic_form(model.laplacian),
    )
    best_scores, last_rank = scores.nan_to_num(-math.inf).max(-1)
    chosen = best_scores.topk(_CANDIDATES).indices
    ranks = ranks[:, None].take_along_dim(chosen[..., None], -2)
    return (ranks <= last_rank.gather(-1, chosen)[..., None]).to(projections)


def _flip_greedily(model: _StepModel, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The `labels` [e, v, c, n] once no change of one gains, and their scores [e, v, c]."""
    precision_diagonal = _diagonal(model.precision)[:, :, None]
    degree = _diagonal(model.laplacian)[:, :, None]
    for flip in range(_MOST_FLIPS):
        times_precision = labels @ model.precision
        times_laplacian = labels @ model.laplacian
        overlap = (labels * model.weights).sum(-1, keepdim=True)
        norm = (labels * times_precision).sum(-1, keepdim=True)
        cut = (labels * times_laplacian).sum(-1, keepdim=True)
        score = model.score(overlap, norm, cut)

        change = 1 - 2 * labels
        best_score, row = model.score(
            overlap + change * model.weights,
            norm + 2 * change * times_precision + precision_diagonal,
            cut + 2 * change * times_laplacian + degree,
        ).max(-1, keepdim=True)
        gains = best_score > score + 1e-6
        labels = labels.scatter(-1, row, labels.gather(-1, row) + change.gather(-1, row) * gains)
        if flip % 3 == 2 and not gains.any():  # to look waits for the device, so it is done seldom
            break
    return labels, best_score.where(gains, score)[..., 0].nan_to_num(-math.inf)


def _clarity(matrices: Tensor, y: Tensor, used: Tensor, second: Tensor, across: Tensor) -> Tensor:
    """[e]: at the border, the step over the error of the branch that is predicted less well.

    A peak or a kink also gains from two branches. But the samples of a peak do not predict each
    other, and at a kink the branches meet.
    """
    branches = torch.stack([used & ~second, second])[:, :, None]  # [2, e, 1, n]
    precision, _ = _precision(matrices, branches)
    weights = (precision @ y[:, None, :, None])[..., 0]
    loo_errors = (weights / _diagonal(precision)).abs()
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


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)
