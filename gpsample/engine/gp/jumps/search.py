"""Sorting samples into two branches, by the step that best explains them.

The results are taken for a smooth function plus a constant on one branch. With the precision Q of
a smooth kernel, the labels s then leave the misfit yᵀQy − (sᵀQy)²/(sᵀQs). That is cheap to work out
for every threshold along a direction, and for every change of one label. The letters are e entries,
v kernels, r directions, c candidates and n samples.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from gpsample_kernels import Stream, linalg, plain
from gpsample_kernels import radial_kernels as radial_kernels
from gpsample_kernels.distances import exact_distances
from gpsample_kernels.transfers import constant

FEWEST = 3  # samples on a branch
GAIN = 10.0  # in log-likelihood, of a split that is worth fitting
# Each kernel's lengthscale, as a share of the samples' extent and as a multiple of the fitted one,
# of which the longer counts; and its nugget. The last is the fit that a jump has to beat.
_KERNELS = ((1.5, 0, 1e-7), (0.3, 2, 1e-6), (0.7, 0, 1e-2), (0, 1, 1e-4))
_DIRECTIONS, _CANDIDATES, _FLIPS = 16, 4, 30
_CUT = 1.5  # in log-likelihood, for a sample whose neighbours are all on the other branch


class Split(NamedTuple):
    """The samples [e, n] on the `second` branch, and the log-likelihood [e] that this gains.

    `clarity` [e] is the size of the step, in errors of predicting a branch at its border.
    """

    second: Tensor
    gain: Tensor
    clarity: Tensor


class _Quadratics(NamedTuple):
    """What scores labels s: sᵀ`pull`, sᵀ`precision`s and sᵀ`laplacian`s."""

    precision: Tensor  # Q [e, v, n, n]
    pull: Tensor  # Qy [e, v, 1, n]
    laplacian: Tensor  # [e, 1, n, n], of the graph of nearest neighbours
    misfit: Tensor  # yᵀQy [e, v, 1, 1]
    half_log_det: Tensor  # [e, v, 1, 1]
    results: Tensor  # their number [e, 1, 1, 1]

    def score(self, along: Tensor, size: Tensor, cut: Tensor) -> Tensor:
        """The log-likelihood of labels that have these three values, with its prior."""
        misfit = (self.misfit - along.square() / size.clamp_min(1e-9)).clamp_min(1e-12)
        return -self.results / 2 * misfit.log() - self.half_log_det - _CUT * cut


def likeliest_split(x: Tensor, y: Tensor, lengthscale: Tensor, start: Tensor) -> Split:
    """For results `y` [e, n] at `x` [e, n, d], of which NaN are left out.

    `lengthscale` [e, d] is that of a smooth model of them all. `start` [e, n] is a guess at the
    second branch, such as that of an earlier fit.
    """
    used = y.isfinite()
    y = _standardised(y)
    matrices, distances = _kernels(x, used, lengthscale)
    neighbours = _neighbours(distances, used, x.shape[-1])
    forms = _quadratics(matrices, y, used, neighbours)
    labels = _thresholded(forms, _keys(x, y, used, lengthscale))
    labels = torch.cat([labels, start.to(y)[:, None, None].expand_as(labels[:, :, :1])], 2)
    labels, scores = _flipped(forms, labels * used[:, None, None])
    score, best = scores.flatten(1).max(-1)
    second = labels.flatten(1, 2).take_along_dim(best[:, None, None], 1)[:, 0] > 0
    sizes = torch.stack([(second & used).sum(-1), (~second & used).sum(-1)])
    second = (second ^ (sizes[0] > sizes[1])[:, None]) & used
    nothing = torch.zeros_like(forms.misfit)
    gain = score - forms.score(nothing, nothing, nothing).flatten(1).amax(-1)
    gain = gain.nan_to_num(0).where(sizes.amin(0) >= FEWEST, 0)
    across = _across(neighbours, distances, used & ~second, second)
    return Split(second, gain, _clarity(matrices, y, used, second, across))


def clarity_of(x: Tensor, y: Tensor, lengthscale: Tensor, second: Tensor) -> Tensor:
    """The `clarity` [e] of the `Split` that has these samples [e, n] on the `second` branch."""
    used = y.isfinite()
    matrices, distances = _kernels(x, used, lengthscale)
    neighbours = _neighbours(distances, used, x.shape[-1])
    across = _across(neighbours, distances, used & ~second, second)
    return _clarity(matrices, _standardised(y), used, second, across)


def _standardised(y: Tensor) -> Tensor:
    centred = y - y.nanmean(-1, keepdim=True)
    return (centred / centred.square().nanmean(-1, keepdim=True).sqrt()).nan_to_num(0, 0, 0)


def _kernels(x: Tensor, used: Tensor, lengthscale: Tensor) -> tuple[Tensor, Tensor]:
    """The matrices [e, v, n, n], in which unused samples stand alone; and the distances."""
    extent = 3.5 * math.sqrt(x.shape[-1]) * x.std(-2).clamp_min(1e-3)
    share, multiple, nugget = constant(_KERNELS, x).T[..., None]
    lengths = (share * extent[:, None]).maximum(multiple * lengthscale[:, None])
    scaled = x[:, None] / lengths[:, :, None]
    identity = torch.ones_like(x[..., 0]).diag_embed()[:, None]
    matrices = (
        plain.radial(scaled, scaled, radial_kernels.matern52, False) + nugget[..., None] * identity
    )
    both = (used[:, None] & used[..., None])[:, None]
    return matrices.where(both, identity), exact_distances(scaled[:, 1], scaled[:, 1])


def _neighbours(distances: Tensor, used: Tensor, dim: int) -> Tensor:
    """Symmetric weights [e, n, n] between near samples, of which each sample has about 1."""
    count = min(2 * dim, 6)
    apart = (used[:, None] & used[..., None]) & (distances > 0)
    nearest = distances.where(apart, math.inf).topk(count, largest=False).indices
    links = torch.zeros_like(distances).scatter(-1, nearest, 1) * apart
    return (links + links.mT) / (2 * count)


def _across(neighbours: Tensor, distances: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """The weights [e, n, n] of the `neighbours` that lie on different branches.

    Runs in rows along a border may have no such neighbour, and then the closest pairs count.
    """
    parted = first[:, None] & second[..., None]
    gaps = distances.where(parted, math.inf)
    closest = parted & (gaps <= gaps.flatten(1).topk(FEWEST, largest=False).values[:, -1:, None])
    links = neighbours * parted + 1e-6 * closest
    return links + links.mT


def _precision(matrices: Tensor, used: Tensor) -> tuple[Tensor, Tensor]:
    """Q [..., n, n] of the `used` samples [..., n] with a constant trend, and ½ ln det [...]."""
    identity = torch.ones_like(matrices[..., 0]).diag_embed()
    both = used[..., None, :] & used[..., None]
    factor = torch.linalg.cholesky_ex(matrices.where(both, identity)).L
    inverse = linalg.cholesky_inverse(factor) * both
    sums = inverse.sum(-1, keepdim=True)
    precision = inverse - sums * sums.mT / sums.sum(-2, keepdim=True)
    return precision, factor.diagonal(0, -2, -1).log().sum(-1)


def _quadratics(matrices: Tensor, y: Tensor, used: Tensor, neighbours: Tensor) -> _Quadratics:
    precision, half_log_det = _precision(matrices, used[:, None])
    pull = y[:, None, None] @ precision
    return _Quadratics(
        precision=precision,
        pull=pull,
        laplacian=(neighbours.sum(-1).diag_embed() - neighbours)[:, None],
        misfit=(pull * y[:, None, None]).sum(-1, keepdim=True),
        half_log_det=half_log_det[..., None, None],
        results=used.sum(-1).to(y)[:, None, None, None],
    )


def _keys(x: Tensor, y: Tensor, used: Tensor, lengthscale: Tensor) -> Tensor:
    """Values [e, r, n] of which a threshold may part the branches.

    They are the results, a plane through those, its residuals, and the inputs along the axes that
    matter most and along random directions.
    """
    dim = x.shape[-1]
    z = (x - x.mean(-2, keepdim=True)) / lengthscale[:, None] * used[..., None]
    gram = z @ z.mT
    ridge = 1e-6 * gram.diagonal(0, -2, -1).sum(-1, keepdim=True) + 1e-12
    weights = linalg.solve_positive(gram + ridge.expand_as(y).diag_embed(), y)
    plane = (gram @ weights[..., None])[..., 0]
    axes = lengthscale.topk(min(dim, 6), largest=False).indices
    stream = Stream.from_seeds(torch.zeros((), dtype=torch.long, device=x.device))
    directions = stream.normal((_DIRECTIONS - axes.shape[-1]) * (dim > 1), dim)
    # A jump shortens the lengthscales across it unevenly, so half of the directions ignore them.
    spread = x / x.std(-2, keepdim=True).clamp_min(1e-12)
    oblique = [z @ directions[::2].T, spread @ directions[1::2].T]
    along = torch.cat([x.take_along_dim(axes[:, None], -1), *oblique], -1)
    return torch.cat([torch.stack([y, plane, y - plane], 1), along.mT], 1)


def _thresholded(forms: _Quadratics, keys: Tensor) -> Tensor:
    """The labels [e, v, c, n] of the best thresholds of the best `keys` [e, r, n]."""
    order = keys.argsort(stable=True)
    ranks = order.argsort(stable=True)
    earlier = (ranks[..., None, :] < ranks[..., None]).to(keys)  # [e, r, n, n]

    def running(values: Tensor) -> Tensor:
        return values.take_along_dim(order[:, None], -1).cumsum(-1)

    def quadratic(matrix: Tensor) -> Tensor:
        before = torch.einsum("evij,erij->evri", matrix, earlier)
        return running(2 * before + matrix.diagonal(0, -2, -1)[:, :, None])

    along = running(forms.pull.expand(-1, -1, keys.shape[1], -1))
    scores = forms.score(along, quadratic(forms.precision), quadratic(forms.laplacian))
    best, last = scores.nan_to_num(-math.inf).max(-1)
    chosen = best.topk(_CANDIDATES).indices
    ranks = ranks[:, None].take_along_dim(chosen[..., None], -2)
    return (ranks <= last.gather(-1, chosen)[..., None]).to(keys)


def _flipped(forms: _Quadratics, labels: Tensor) -> tuple[Tensor, Tensor]:
    """The `labels` [e, v, c, n] once no change of one gains, and their scores [e, v, c]."""
    diagonal, degree = (
        m.diagonal(0, -2, -1)[:, :, None] for m in (forms.precision, forms.laplacian)
    )
    for turn in range(_FLIPS):
        change = 1 - 2 * labels
        weighted, linked = labels @ forms.precision, labels @ forms.laplacian
        along, size, cut = ((labels * f).sum(-1, True) for f in (forms.pull, weighted, linked))
        now = forms.score(along, size, cut)
        best, row = forms.score(
            along + change * forms.pull,
            size + 2 * change * weighted + diagonal,
            cut + 2 * change * linked + degree,
        ).max(-1, keepdim=True)
        gains = best > now + 1e-6
        labels = labels.scatter(-1, row, labels.gather(-1, row) + change.gather(-1, row) * gains)
        if turn % 3 == 2 and not gains.any():
            break
    return labels, best.where(gains, now)[..., 0].nan_to_num(-math.inf)


def _clarity(matrices: Tensor, y: Tensor, used: Tensor, second: Tensor, across: Tensor) -> Tensor:
    """[e]: at the border, the step over the error of the branch that is predicted less well.

    A peak or a kink also gains from two branches. But the samples of a peak do not predict each
    other, and at a kink the branches meet.
    """
    branches = torch.stack([used & ~second, second])[:, :, None]  # [2, e, 1, n]
    precision, _ = _precision(matrices, branches)
    weights = (precision @ y[:, None, :, None])[..., 0]
    errors = (weights / precision.diagonal(0, -2, -1)).abs()
    fitted = (matrices @ weights[..., None])[..., 0]
    level = (y[:, None] - fitted).where(branches, math.nan).nanmean(-1, keepdim=True)
    step = (fitted + level).diff(dim=0)[0]  # [e, v, n], from the first branch to the second
    border = (across.sum(-1)[:, None] * branches).clamp_min(0)

    def at_border(values: Tensor) -> Tensor:
        return (values.nan_to_num(0, 0, 0) * border).sum(-1) / border.sum(-1)

    steps = at_border(step)
    least_step = steps.abs().amin(0) * (steps[0] * steps[1] > 0)
    return (least_step / at_border(errors).amax(0).clamp_min(1e-9)).nan_to_num(0).amax(-1)
