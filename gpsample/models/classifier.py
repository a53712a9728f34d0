"""A Gaussian process classifier of runs that pass or fail, by expectation propagation.

A run passes where a latent function is positive, with no noise, so the border can be pinned down as
closely as runs bracket it (Rasmussen and Williams 2006, 3.6). The letters are v kernels, b seeds, n
samples and d inputs of the unit cube.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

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
    """

    x: Tensor  # [b, n, d]
    settings: Tensor  # [b, 2]: the chosen row of `_KERNELS`
    weights: Tensor  # [b, n, 1], of the kernel's values in the mean
    whitening: Tensor  # [b, n, n]: W, where WᵀW is the inverse of the kernel plus the sites' noise
    evidence: Tensor

    @classmethod
    def fit(cls, x: Tensor, failed: Tensor, pardon: int = 0) -> "Classifier":
        """Of the runs at `x` [b, n, d], of which some [b, n] have `failed`.

        A kernel is not judged by its `pardon` worst predictions: none can foresee a lone failure.
        """
        if x.shape[-2] > _MOST_SAMPLES:
            gap = nearest_distance(x, x, ~failed).where(failed, nearest_distance(x, x, failed))
            rows = leading_rows(gap, _MOST_SAMPLES)  # those at the border first
            x, failed = take_rows(x, rows), failed.gather(-1, rows)
        sign, kernels = 1 - 2 * failed.to(x), constant(_KERNELS, x)
        matrix = _kernel(x, x, kernels[:, None])
        precision, shift = matrix.new_zeros(2, *matrix.shape[:-1])
        for _ in range(_ROUNDS):
            weights, whitening = _solved(matrix, precision, shift)
            mean, variance = _cavities(matrix, weights, whitening, precision, shift)
            z = sign * mean / (total := variance + _NUGGET).sqrt()
            log_chance = torch.special.log_ndtr(z)
            hazard = (-z.square() / 2 - math.log(2 * math.pi) / 2 - log_chance).exp()
            curvature = hazard * (z + hazard) / total
            kept = (1 - variance * curvature).clamp_min(1e-6)
            precision = precision.lerp(curvature / kept, _DAMPING)
            shift = shift.lerp((sign * hazard / total.sqrt() + mean * curvature) / kept, _DAMPING)

        excused = log_chance.topk(pardon, largest=False).values.sum(-1)
        score, best = (log_chance.sum(-1) - excused).nan_to_num(-math.inf).max(0)
        n, alike = sign.shape[-1], (sign[..., None] == sign[..., None, :]).sum(-1).to(x)
        coin = (alike / (n + 1)).log().sum(-1)  # by Laplace's rule of succession
        weights, whitening = (
            field.take_along_dim(best[None, :, None, None], 0)[0].nan_to_num()
            for field in (weights, whitening)
        )
        return cls(x, kernels[best], weights, whitening, score - coin)

    @property
    def slope(self) -> Tensor:
        """[b, d], of the latent function's plane; 0 where the border is far from flat."""
        return 4 * (self.weights * (self.x - 0.5)).sum(-2) * (self.settings[:, :1] < 1)

    def moments(self, x: Tensor) -> tuple[Tensor, ...]:
        """The latent function's mean and std [b, m] at `x` [b, m, d]. P(pass) is Φ(mean/std)."""

        def predict(chunk: Tensor) -> tuple[Tensor, Tensor]:
            cross = _kernel(self.x, chunk, self.settings)
            prior = 1 + 4 * (chunk - 0.5).square().sum(-1) + self.settings[:, :1]
            variance = prior - (self.whitening @ cross).square().sum(-2)
            return (cross * self.weights).sum(-2), variance.clamp_min(_NUGGET).sqrt()

        return (*map_rows(predict, x, chunk_rows(self.weights.numel(), x.device)),)

    def covariance(self, x: Tensor) -> Tensor:
        """The latent function's covariance [b, m, m] at `x` [b, m, d]."""
        explained = self.whitening @ _kernel(self.x, x, self.settings)
        return _kernel(x, x, self.settings) - explained.mT @ explained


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
