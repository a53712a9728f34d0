"""A Gaussian process classifier of runs that pass or fail, by expectation propagation.

A run passes where a latent function is positive, with no noise, so the border can be pinned down as
closely as runs bracket it (Rasmussen and Williams 2006, 3.6). The letters are v kernels, b seeds, n
samples and d inputs of the unit cube.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from gpsample.core import map_tensors
from gpsample.models.subsets import leading_rows
from gpsample_kernels import chunk_rows, linalg, map_rows, take_rows
from gpsample_kernels.distances import nearest_distance, squared_distances
from gpsample_kernels.transfers import constant

# The kernel is that of a plane, plus a Matérn 5/2 term. These are its variance and its lengthscale
# over √d, from a nearly flat border to one that encloses small islands.
_KERNELS = ((1e-3, 0.5), (0.05, 0.5), (1, 0.4), (10, 0.15))
_NUGGET = 1e-7
_ROUNDS, _DAMPING = 25, 0.7
_MOST_SAMPLES = 200


@dataclass(frozen=True, eq=False)
class Classifier:
    """For each seed, the kernel that best predicts each sample's outcome from the others.

    Attributes:
        evidence: [b], the log-likelihood of those predictions, less that of a biased coin.
        left_out: [b, n], the latent mean over its std at each run, as the other runs predict it.
    """

    x: Tensor  # [b, n, d]
    settings: Tensor  # [b, 2]: the chosen row of `_KERNELS`
    weights: Tensor  # [b, n, 1], of the kernel's values in the mean
    whitening: Tensor  # [b, n, n]: W, where WᵀW is the inverse of the kernel plus the sites' noise
    evidence: Tensor
    left_out: Tensor

    @classmethod
    def fit(
        cls, x: Tensor, failed: Tensor, pardon: int = 0, used: Tensor | None = None
    ) -> "Classifier":
        """Of the runs at `x` [b, n, d], of which some [b, n] have `failed`, and some are `used`.

        A kernel is not judged by its `pardon` worst predictions: none can foresee a lone failure.
        """
        used = torch.ones_like(failed) if used is None else used
        if x.shape[-2] > _MOST_SAMPLES:
            to_passed, to_failed = (nearest_distance(x, x, k & used) for k in (~failed, failed))
            gap = to_passed.where(failed, to_failed).where(used, math.inf)
            rows = leading_rows(gap, _MOST_SAMPLES)  # those at the border first
            some = cls.fit(
                take_rows(x, rows), failed.gather(-1, rows), pardon, used.gather(-1, rows)
            )
            mean, std = some.moments(x)
            return replace(some, left_out=(mean / std).scatter(-1, rows, some.left_out))
        sign, kernels = 1 - 2 * failed.to(x), constant(_KERNELS, x)
        matrix = _kernel(x, x, kernels[:, None])
        precision, shift = matrix.new_zeros(2, *matrix.shape[:-1])
        for _ in range(_ROUNDS):
            weights, whitening = _solved(matrix, precision, shift)
            mean, variance = _cavities(matrix, weights, whitening, precision, shift)
            z = sign * mean / (total := variance + _NUGGET).sqrt()
            log_chance = torch.special.log_ndtr(z) * used
            hazard = _hazard(z) * used
            curvature = hazard * (z + hazard) / total
            kept = (1 - variance * curvature).clamp_min(1e-6)
            precision = precision.lerp(curvature / kept, _DAMPING)
            shift = shift.lerp((sign * hazard / total.sqrt() + mean * curvature) / kept, _DAMPING)

        excused = log_chance.topk(pardon, largest=False).values.sum(-1)
        score, best = (log_chance.sum(-1) - excused).nan_to_num(-math.inf).max(0)
        alike = ((sign[..., None] == sign[..., None, :]) & used[:, None]).sum(-1).to(x)
        chance = alike / (used.sum(-1, keepdim=True) + 1)  # by Laplace's rule of succession
        coin = chance.log().where(used, 0).sum(-1)
        left_out = (sign * z).take_along_dim(best[None, :, None], 0)[0].nan_to_num()
        weights, whitening = (
            field.take_along_dim(best[None, :, None, None], 0)[0].nan_to_num()
            for field in (weights, whitening)
        )
        return cls(x, kernels[best], weights, whitening, score - coin, left_out)

    @property
    def slope(self) -> Tensor:
        """[b, d], of the latent function's plane; 0 where the border is far from flat."""
        return 4 * (self.weights * (self.x - 0.5)).sum(-2) * (self.settings[..., :1] < 1)

    def moments(self, x: Tensor) -> tuple[Tensor, ...]:
        """The latent function's mean and std [b, m] at `x` [b, m, d]. P(pass) is Φ(mean/std)."""

        def predict(chunk: Tensor) -> tuple[Tensor, Tensor]:
            cross = _kernel(self.x, chunk, self.settings)
            prior = 1 + 4 * (chunk - 0.5).square().sum(-1) + self.settings[..., :1]
            variance = prior - (self.whitening @ cross).square().sum(-2)
            return (cross * self.weights).sum(-2), variance.clamp_min(_NUGGET).sqrt()

        return (*map_rows(predict, x, chunk_rows(self.weights.numel(), x.device)),)

    def covariance(self, x: Tensor, other: Tensor | None = None) -> Tensor:
        """The latent function's covariance [b, m, k] of `x` [b, m, d] with `other`, or itself."""
        ours = self.whitening @ _kernel(self.x, x, self.settings)
        theirs = ours if other is None else self.whitening @ _kernel(self.x, other, self.settings)
        return _kernel(x, x if other is None else other, self.settings) - ours.mT @ theirs

    def condition(self, x: Tensor, failed: Tensor) -> "Classifier":
        """The classifier that has also seen which [..., m] runs at `x` [..., m, d] have `failed`.

        Each is taken in once, in turn (assumed density filtering). The kernel stays.
        """
        batch, rank = failed.shape[:-1], self.evidence.ndim
        grown = map_tensors(lambda field: field.expand((*batch, *field.shape[rank:])), self)
        for point, outcome in zip(x.split(1, -2), failed.split(1, -1), strict=True):
            mean, std = grown.moments(point)
            sign = 1 - 2 * outcome.to(x)
            hazard = _hazard(z := sign * mean / std)
            cross = _kernel(grown.x, point, grown.settings)
            column = pad(-grown.whitening.mT @ (grown.whitening @ cross), (0, 0, 0, 1), value=1)
            shrink = (hazard * (z + hazard)).clamp(0, 1).sqrt() / std
            grown = replace(
                grown,
                x=torch.cat([grown.x, point], -2),
                weights=pad(grown.weights, (0, 0, 0, 1))
                + column * (sign * hazard / std)[..., None],
                whitening=torch.cat(
                    [pad(grown.whitening, (0, 1)), column.mT * shrink[..., None]], -2
                ),
                left_out=torch.cat([grown.left_out, mean / std], -1),
            )
        return grown


def _hazard(z: Tensor) -> Tensor:
    """φ(z)/Φ(z)."""
    return (-z.square() / 2 - math.log(2 * math.pi) / 2 - torch.special.log_ndtr(z)).exp()


def _kernel(a: Tensor, b: Tensor, settings: Tensor) -> Tensor:
    """The covariance [..., n, m] of `a` [b, n, d] and `b` [b, m, d], for `settings` [..., 2]."""
    (variance, length), a, b = settings[..., None, None].unbind(-3), a - 0.5, b - 0.5
    s = (5 / a.shape[-1] * squared_distances(a, b)).clamp_min(1e-30).sqrt() / length
    return 1 + 4 * a @ b.mT + variance * (1 + s + s.square() / 3) / s.exp()


def _solved(matrix: Tensor, precision: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """The `weights` and the `whitening`, from each site's precision and precision times mean."""
    root = precision.sqrt()
    scaled = root[..., None] * matrix * root[..., None, :] + torch.ones_like(root).diag_embed()
    factor = torch.linalg.cholesky_ex(scaled).L
    whitening = linalg.solve_triangular(factor, root.diag_embed(), upper=False)
    return shift[..., None] - whitening.mT @ (whitening @ (matrix @ shift[..., None])), whitening


def _cavities(
    matrix: Tensor, weights: Tensor, whitening: Tensor, precision: Tensor, shift: Tensor
) -> tuple[Tensor, Tensor]:
    """The latent mean and variance [..., n] at each sample, without its own outcome."""
    variance = matrix.diagonal(0, -2, -1) - (whitening @ matrix).square().sum(-2)
    variance = variance.clamp_min(1e-14)
    others = (1 - variance * precision).clamp_min(1e-6)
    return ((matrix @ weights)[..., 0] - variance * shift) / others, variance / others
